"""Starting points for a large batch of one design, from a table of its outcomes' log-probabilities.

A dataset's log-likelihood at a grid point is then a short dot product. Newton's method on the polynomial
through nearby points ends so close to the maximum that two exact steps finish the fit, instead of five.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpool.assay import Response
from jaxpool.core.compiling import top_level_jit
from jaxpool.core.elementary import polynomial
from jaxpool.core.trees import Values
from jaxpool.models.clustered.fixed_rule import FixedRule, least_correlation
from jaxpool.protocols.pools.tally import PoolTally

_STEP = 0.125  # between the logits of the prevalences, and of the correlations
_SHAPE = (128, 64)
_TOP = 2.0  # the logit of the highest prevalence
MOST_OUTCOMES = 128


class Atlas(NamedTuple):
    corner: Values
    logs: Values  # (prevalence, correlation, outcome)

    def improve(self, start: Values, weight: Values) -> Values:
        """A better start, or the same one where the table does not reach."""
        u, v = (jnp.log(start / (1 - start)) - self.corner) / _STEP
        for reach, steps in (1, 1), (2, 2):
            u, v, inside = self._climb(u, v, weight, reach, steps)
        return jnp.where(inside, jax.nn.sigmoid(self.corner + _STEP * jnp.stack([u, v])), start)

    def _climb(self, u: Values, v: Values, weight: Values, reach: int, steps: int) -> tuple[Values, ...]:
        """Newton steps, in grid units, on the polynomial through the points within `reach` of the nearest."""
        side = 2 * reach + 1
        row, column = (
            jnp.clip(jnp.round(jnp.nan_to_num(x)), reach, length - reach - 1)
            for x, length in zip((u, v), _SHAPE, strict=True)
        )
        first = (row - reach).astype(int), (column - reach).astype(int), 0
        window = jax.lax.dynamic_slice(self.logs, first, (side, side, len(weight)))
        fit = np.linalg.inv(np.vander(np.arange(side) - reach, increasing=True))
        flat = np.kron(fit, fit) @ (window @ weight).ravel()
        grid = [[flat[i * side + j] for j in range(side)] for i in range(side)]
        u, v = u - row, v - column
        for _ in range(steps):
            across = [[_derivative(v, line, order) for line in grid] for order in range(3)]
            du, dv, uu, uv, vv = (
                _derivative(u, across[j], i) for i, j in ((1, 0), (0, 1), (2, 0), (1, 1), (0, 2))
            )
            determinant = uu * vv - uv * uv
            u, v = u - (vv * du - uv * dv) / determinant, v - (uu * dv - uv * du) / determinant
        return row + u, column + v, (determinant > 0) & (uu < 0) & (jnp.maximum(abs(u), abs(v)) <= reach)


def _derivative(x: Values, coefficients: list[Values], order: int) -> Values:
    for _ in range(order):
        coefficients = [power * each for power, each in enumerate(coefficients) if power]
    return polynomial(x, coefficients)


@functools.lru_cache(8)
def atlas_of(size: float, count: float, positive: tuple[float, ...], nodes: int) -> Atlas:
    """For clusters of `count` pools of one size under a perfect assay, with one entry that a batch shares."""
    from scipy.special import expit

    least, one = least_correlation(size * count), np.ones(1)
    corner = np.array([_TOP - _STEP * _SHAPE[0], np.log(least / (1 - least))])
    grid = expit(corner + _STEP * np.moveaxis(np.indices(_SHAPE), 0, -1))
    hits = np.array(positive)[:, None]
    response = Response(size * one, one, one, True)
    tally = PoolTally(response, hits, np.full_like(hits, count), hits[:, 0], one[0], True, True)
    return Atlas(corner[None], top_level_jit(_tabulate, (2,), quick=True)(tally, grid, nodes))


def _tabulate(tally: PoolTally, grid: Values, nodes: int) -> Values:
    at = functools.partial(FixedRule.of(tally, nodes).log_probabilities, derivatives=False)
    return jax.vmap(jax.vmap(at))(grid)[None]
