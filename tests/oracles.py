"""Slow, plain formulas that share no code with jaxpool."""

import itertools
import math

import mpmath
import numpy as np
from scipy import optimize, special, stats


def chance(p, size, sensitivity=1.0, specificity=1.0):
    """Of a positive test."""
    return sensitivity - (sensitivity + specificity - 1) * (1 - p) ** np.asarray(size, float)


def independent(p, size, count, positive, sensitivity=1.0, specificity=1.0):
    p = np.asarray(p, float)[..., None]
    return stats.binom.logpmf(positive, count, np.clip(chance(p, size, sensitivity, specificity), 0, 1)).sum(
        -1
    )


def cluster(p, d, size, count, positive, sensitivity=1, specificity=1):
    """One cluster's log-probability: expand in powers of 1 - P, and take the beta's moments. In mpmath."""
    p, d, sensitivity, specificity = (mpmath.mpf(x) for x in (p, d, sensitivity, specificity))
    gap, terms = sensitivity + specificity - 1, {0: mpmath.mpf(1)}
    for k, n, x in zip(size, count, positive, strict=True):
        for constant, slope in [(sensitivity, -gap)] * x + [(1 - sensitivity, gap)] * (n - x):
            product = {}
            for power, value in terms.items():
                product[power] = product.get(power, 0) + value * constant
                product[power + k] = product.get(power + k, 0) + value * slope
            terms = product
    moments = [mpmath.mpf(1), 1 - p]
    for j in range(1, max(terms)):
        moments.append(moments[-1] * (1 - p * (1 - d) / (1 - d + j * d)))
    ways = math.prod(math.comb(n, x) for n, x in zip(count, positive, strict=True))
    return mpmath.log(ways * sum(value * moments[power] for power, value in terms.items()))


def clustered_rows(p, d, size, count, positive, sensitivity=1.0, specificity=1.0):
    """Each row a small cluster, summed over its number of positive individuals. p and d broadcast."""
    p, d = (np.asarray(x, float)[..., None] for x in np.broadcast_arrays(p, d))
    total = 0
    for k, n, x in np.broadcast(size, count, positive):
        pool = special.comb(k, np.arange(k + 1))
        hit = pool * np.r_[1 - specificity, np.full(k, sensitivity)]
        weights = np.array([special.comb(n, x)])
        for factor in [hit] * x + [pool - hit] * (n - x):
            weights = np.convolve(weights, factor)
        steps = np.arange(k * n) * d / (1 - d)
        up, down, both = (
            np.cumsum(np.log(np.concatenate([1 + 0 * p, x + steps], -1)), -1) for x in (p, 1 - p, 1 + 0 * p)
        )
        total = total + special.logsumexp(up + down[..., ::-1] - both[..., -1:], b=weights + 0 * up, axis=-1)
    return total


def positive_pools(chances):
    """The distribution of their number, by listing every result."""
    pmf = np.zeros(len(chances) + 1)
    for result in itertools.product([0, 1], repeat=len(chances)):
        pmf[sum(result)] += np.prod(np.where(result, chances, 1 - chances))
    return pmf


def root(function, lower, upper):
    return optimize.brentq(function, lower, upper, xtol=1e-18, rtol=1e-14)


def all_outcomes(count):
    return np.array(list(itertools.product(*(range(n + 1) for n in count))))
