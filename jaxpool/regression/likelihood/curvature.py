"""Derivatives of the likelihood of pools, without carrying a tangent for each coefficient.

The likelihood is a sum of elementwise maps of sums of elementwise maps. Autodiff gives each map's two
derivatives, and the chain rule joins them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpool.core.newton import Point
from jaxpool.core.trees import Values
from jaxpool.regression.likelihood import links
from jaxpool.regression.likelihood.cells import Cells
from jaxpool.regression.likelihood.results import PoolResults

_FLAT, _IDLE = 1e-10, 1e-13


class _Terms(NamedTuple):
    logs: Values  # of each row of pools
    scores: Values  # (coefficient, row of pools)
    hessian: Values


def _gram(rows: Values, weights: Values) -> Values:
    if len(rows) <= 4:  # a matrix product this thin is slower than one for each row
        return jnp.stack([rows @ (row * weights) for row in rows])
    return (rows * weights[None, :]) @ rows.T


def _elementwise(function: Callable[[Values], Values], x: Values) -> tuple[Values, Values, Values]:
    """The value and two derivatives."""
    ones = jnp.ones_like(x)
    (value, first), (_, second) = jax.jvp(lambda x: jax.jvp(function, (x,), (ones,)), (x,), (ones,))
    return value, first, second


def _terms(cells: Cells, results: PoolResults, covariates: Values, eta: Values, weight: Values) -> _Terms:
    own, slope, bend = _elementwise(lambda x: links.log_negative(cells.link, x), eta)
    logs, first, second = _elementwise(results.log_probabilities, cells.total(own))
    moves = jax.vmap(lambda column: cells.total(column * slope))(covariates)
    direct = _gram(covariates.reshape(len(covariates), -1), (cells.spread(first * weight) * bend).ravel())
    return _Terms(logs, moves * first[None, :], _gram(moves, second * weight) + direct)


def expand_pools(cells: Cells, results: PoolResults, coefficients: Values) -> Point:
    terms = _terms(cells, results, cells.covariates, cells.predictor(coefficients), 1.0)
    return Point(coefficients, terms.logs.sum() + results.constant, terms.scores.sum(1), terms.hessian)


def mixed_hessian(
    cells: Cells, results: PoolResults, vector: Values, nodes: Values, shares: Values
) -> Values:
    """The posterior mean of the curvature, plus the posterior variance of the score.

    `nodes` are standardised intercepts and `shares` their posterior weights, both with axes (node, cluster).
    """
    eta, clusters = cells.predictor(vector[:-1]), nodes.shape[1]

    def add(total: tuple[Values, Values], node: tuple[Values, Values]) -> tuple[tuple[Values, Values], None]:
        z, share = jnp.broadcast_to(node[0][cells.cluster][None, :], eta.shape), node[1]
        covariates = jnp.concatenate([cells.covariates, z[None]])
        terms = _terms(cells, results, covariates, eta + vector[-1] * z, share[results.cluster])
        scores = jax.ops.segment_sum(terms.scores.T, results.cluster, clusters).T
        return (total[0] + terms.hessian + _gram(scores, share), total[1] + scores * share[None, :]), None

    start = jnp.zeros((len(vector),) * 2), jnp.zeros((len(vector), clusters))
    (hessian, mean), _ = jax.lax.scan(add, start, (nodes, shares))
    return hessian - mean @ mean.T


def in_coordinates(decode: Callable[[Values], Values], x: Values, expand: Callable[[Values], Point]) -> Point:
    """From derivatives in the parameters to those in a box's coordinates."""
    vector, slope, bend = _elementwise(decode, x)
    _, value, gradient, hessian = expand(vector)
    return Point(x, value, gradient * slope, hessian * jnp.outer(slope, slope) + jnp.diag(gradient * bend))


def flushed(point: Point) -> Point:
    """A coefficient on its way to infinity stops once it changes nothing, and the status then says so."""
    live = ~(abs(jnp.diagonal(point.hessian)) + abs(point.gradient) < _FLAT)
    hessian = jnp.where(live[:, None] & live[None, :], point.hessian, -_IDLE * np.eye(len(live)))
    return point._replace(gradient=jnp.where(live, point.gradient, 0), hessian=hessian)
