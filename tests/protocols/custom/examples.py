"""Protocols as a researcher would write them, with no care for the bounds."""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jax.scipy.stats import nbinom

import jaxpool as jp


def chance(p, size, sensitivity=1, specificity=1):
    return sensitivity - (sensitivity + specificity - 1) * (1 - p) ** size


def binomial(x, p, size, count, sensitivity, specificity):
    hit = chance(p, size, sensitivity, specificity)
    ways = gammaln(count + 1.0) - gammaln(x + 1.0) - gammaln(count - x + 1.0)
    return ways + x * jnp.log(hit) + (count - x) * jnp.log(1 - hit)


def draw_binomial(key, p, size, count, sensitivity, specificity):
    return (jax.random.uniform(key, (12,)) < chance(p, size, sensitivity, specificity)) @ (
        jnp.arange(12) < count
    ).astype(int)


POOLS = jp.CustomProtocol(
    binomial,
    draw_binomial,
    individuals=lambda size, count: size * count,
    outcomes=lambda count: range(count + 1),
)


def retested(result, p, size, sensitivity, specificity):
    """A pool's first result, and its second if the first was positive."""
    first, second = result
    clean = (1 - p) ** size

    def given(hit):
        return jnp.where(first, hit * jnp.where(second, hit, 1 - hit), (1 - hit) * (1 - second))

    return jnp.log(clean * given(1 - specificity) + (1 - clean) * given(sensitivity))


def draw_retested(key, p, size, sensitivity, specificity):
    infected, first, second = jax.random.uniform(key, (3,))
    hit = jnp.where(infected < chance(p, size), sensitivity, 1 - specificity)
    return first < hit, (first < hit) & (second < hit)


RETESTED = jp.CustomProtocol(
    retested, draw_retested, individuals=lambda size: size, outcomes=[(0, 0), (1, 0), (1, 1)]
)


def inverse(tests, p, size, r):
    return nbinom.logpmf(tests - r, r, chance(p, size))


def draw_inverse(key, p, size, r):
    return jax.random.geometric(key, chance(p, size), (r,)).sum()


def tested(result, size):
    return result * size


INVERSE = jp.CustomProtocol(inverse, draw_inverse, individuals=tested)
