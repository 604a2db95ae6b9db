"""The beta mixture on nodes that no parameter moves.

One exponential and one matrix product then give every outcome's probability and its derivatives. The rule
is as accurate as the general one, but only down to `least_correlation`.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from jaxpool.core import elementary
from jaxpool.core.trees import Values
from jaxpool.models.clustered import beta_mixture
from jaxpool.protocols.base import Tally

_POWERS = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))


def concentration(individuals: Values) -> Values:
    """The largest sum of the beta's shapes that the rule covers."""
    return individuals / 2 + 60


def least_correlation(individuals: Values) -> Values:
    return 1 / (concentration(individuals) + 1)


class FixedRule(NamedTuple):
    log_positive: Values
    log_negative: Values
    columns: Values  # (nodes, 3 moments + units)
    stacked: Values  # the columns times each of _POWERS of the two logarithms
    ends: Values  # each unit's likelihood at prevalences 0 and 1
    log_scale: Values

    @classmethod
    def of(cls, tally: Tally, number: int) -> "FixedRule":
        individuals = tally.largest_unit()
        nodes = beta_mixture.place_nodes(number, individuals + concentration(individuals), jnp.zeros(2))
        risk = nodes.risk()
        logs = tally.log_probabilities(risk)
        log_scale = logs.max(0)
        likelihood = jnp.exp(logs - log_scale[None, :])
        moments = jnp.stack([nodes.negative, nodes.positive, nodes.positive * nodes.negative], axis=1)
        columns = nodes.width[:, None] * jnp.concatenate([moments, likelihood[:-2]], axis=1)
        up, down = risk.log_positive[:-2], risk.log_negative[:-2]
        stacked = jnp.concatenate([columns * (up**i * down**j)[:, None] for i, j in _POWERS], axis=1)
        return cls(up, down, columns, stacked, likelihood[-2:], log_scale)

    def probabilities(self, vector: Values, *, derivatives: bool = True) -> Values:
        """Each unit's probability, divided by `exp(log_scale)`. `derivatives` makes the first two cheap."""
        prevalence, correlation = vector
        shapes = beta_mixture.shapes_of(prevalence, correlation)
        peak = stop_gradient(shapes[0] * jnp.log(prevalence) + shapes[1] * jnp.log1p(-prevalence))
        if derivatives:
            moments, sums = (_sums((0, 0), part, shapes, peak, self) for part in ((0, 3), (3, None)))
        else:
            moments, sums = jnp.split(_weights(shapes, peak, self) @ self.columns, [3])
        factor, ends = beta_mixture.normalise(prevalence, correlation, moments)
        return factor * sums + ends[0] * self.ends[0] + ends[1] * self.ends[1]

    def log_probabilities(self, vector: Values, *, derivatives: bool = True) -> Values:
        return self.log_scale + jnp.log(self.probabilities(vector, derivatives=derivatives) + 1e-150)


def _weights(shapes: Values, peak: Values, rule: FixedRule) -> Values:
    return elementary.exp(shapes[0] * rule.log_positive + shapes[1] * rule.log_negative - peak)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _sums(power: tuple[int, int], part: tuple, shapes: Values, peak: Values, rule: FixedRule) -> Values:
    # The compiler merges these products across all the powers and parts.
    products = (_weights(shapes, peak, rule) @ rule.stacked).reshape(len(_POWERS), -1)
    return products[_POWERS.index(power), slice(*part)]


@_sums.defjvp
def _sums_jvp(power: tuple[int, int], part: tuple, primals: tuple, tangents: tuple) -> tuple[Values, Values]:
    (i, j), change = power, tangents[0]
    value, up, down = (_sums(each, part, *primals) for each in (power, (i + 1, j), (i, j + 1)))
    return value, up * change[0] + down * change[1]
