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


class ClusteredSurveys:
    """The likelihoods of a batch of one design, summed over each cluster's number of positive individuals."""

    def __init__(self, size, count, positive, cluster, sensitivity=1.0, specificity=1.0):
        self.chances = []  # of each dataset's results, given that number
        for label in np.unique(cluster):
            rows = np.flatnonzero(cluster == label)
            distinct, which = np.unique(positive[:, rows], axis=0, return_inverse=True)
            each = [
                self._given_number(size[rows], count[rows], x, sensitivity, specificity) for x in distinct
            ]
            self.chances.append(np.array(each)[which.ravel()])

    @staticmethod
    def _given_number(size, count, positive, sensitivity, specificity):
        weights = np.array([special.comb(count, positive).prod()])
        for k, n, x in zip(size, count, positive, strict=True):
            pool = stats.binom.pmf(np.arange(k + 1), k, 0.5)
            hit = pool * np.r_[1 - specificity, np.full(k, sensitivity)]
            for factor in [hit] * x + [pool - hit] * (n - x):
                weights = np.convolve(weights, factor)
        return weights / stats.binom.pmf(np.arange(len(weights)), len(weights) - 1, 0.5)

    @staticmethod
    def _numbers(p, d, individuals):
        """The beta-binomial distribution, by rising products that hold on the bounds too."""
        steps = np.arange(individuals) * d / (1 - d)
        up, down, both = (
            np.cumsum(np.log(np.concatenate([1 + 0 * p, x + steps + 1e-300], -1)), -1)
            for x in (p, 1 - p, 1 + 0 * p)
        )
        numbers = np.arange(individuals + 1)
        ways = -np.log1p(individuals) - special.betaln(numbers + 1, individuals - numbers + 1)
        return np.exp(ways + up + down[..., ::-1] - both[..., -1:])

    def _sum(self, p, d, combine):
        p, d = (np.asarray(x, float)[..., None] for x in np.broadcast_arrays(p, np.minimum(d, 1 - 1e-14)))
        numbers = {n: self._numbers(p, d, n - 1) for n in {each.shape[1] for each in self.chances}}
        return sum(np.log(combine(numbers[each.shape[1]], each) + 1e-300) for each in self.chances)

    def on_grid(self, p, d):
        """With the axes of the parameters, and then the datasets."""
        return self._sum(p, d, lambda numbers, each: numbers @ each.T)

    def at(self, p, d):
        """The parameters' last axis is the dataset."""
        return self._sum(p, d, lambda numbers, each: (numbers * each).sum(-1))
