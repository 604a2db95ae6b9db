"""Derivatives of the likelihood of pools, without carrying a tangent for each coefficient.

The likelihood is a sum of elementwise maps of sums of elementwise maps. Autodiff gives each map's two
derivatives, and the chain rule joins them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.solvers.newton import Point
from jaxpool.regression.likelihood import links
from jaxpool.regression.likelihood.cells import Cells
from jaxpool.regression.likelihood.results import Results

_FLAT, _IDLE = 1e-10, 1e-13


class _Terms(NamedTuple):
    logs: Float[Array, "row"]
    scores: Float[Array, "coefficient row"]
    hessian: Float[Array, "coefficient coefficient"]


def _gram(
    rows: Float[AnyArray, "coefficient row"], weights: Float[Array, "row"]
) -> Float[Array, "coefficient coefficient"]:
    if len(rows) <= 4:  # a matrix product this thin is slower than one for each row
        return jnp.stack([rows @ (row * weights) for row in rows])
    return (jnp.asarray(rows) * weights[None, :]) @ rows.T


def _elementwise(
    function: Callable[[Array], Array], x: Float[Array, "*shape"]
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"], Float[Array, "*shape"]]:
    """The value and two derivatives."""
    ones = jnp.ones_like(x)
    (value, first), (_, second) = jax.jvp(lambda x: jax.jvp(function, (x,), (ones,)), (x,), (ones,))
    return value, first, second


def _terms(
    cells: Cells,
    results: Results,
    covariates: Float[AnyArray, "coefficient depth column"],
    eta: Float[Array, "depth column"],
    weight: Float[Array, "row"] | float,
) -> _Terms:
    own, slope, bend = _elementwise(lambda x: links.log_negative(cells.link, x), eta)
    logs, first, second = _elementwise(results.log_probabilities, cells.total(own))
    moves = jax.vmap(lambda column: cells.total(column * slope))(covariates)
    direct = _gram(covariates.reshape(len(covariates), -1), (cells.spread(first * weight) * bend).ravel())
    return _Terms(logs, moves * first[None, :], _gram(moves, second * weight) + direct)


def expand_pools(cells: Cells, results: Results, coefficients: Float[Array, "coefficient"]) -> Point:
    terms = _terms(cells, results, cells.covariates, cells.predictor(coefficients), 1.0)
    return Point(coefficients, terms.logs.sum() + results.constant, terms.scores.sum(1), terms.hessian)


def mixed_hessian(
    cells: Cells,
    results: Results,
    vector: Float[Array, "parameter"],
    nodes: Float[Array, "node cluster"],
    shares: Float[Array, "node cluster"],
) -> Float[Array, "parameter parameter"]:
    """The posterior mean of the curvature, plus the posterior variance of the score.

    `nodes` are standardised intercepts and `shares` their posterior weights.
    """
    eta, clusters = cells.predictor(vector[:-1]), nodes.shape[1]

    def add(total: tuple[Array, Array], node: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        z, share = jnp.broadcast_to(node[0][cells.cluster][None, :], eta.shape), node[1]
        covariates = jnp.concatenate([cells.covariates, z[None]])
        terms = _terms(cells, results, covariates, eta + vector[-1] * z, share[results.cluster])
        scores = jax.ops.segment_sum(terms.scores.T, results.cluster, clusters).T
        return (total[0] + terms.hessian + _gram(scores, share), total[1] + scores * share[None, :]), None

    start = jnp.zeros((len(vector),) * 2), jnp.zeros((len(vector), clusters))
    (hessian, mean), _ = jax.lax.scan(add, start, (nodes, shares))
    return hessian - mean @ mean.T


def in_coordinates(
    decode: Callable[[Array], Array], x: Float[Array, "parameter"], expand: Callable[[Array], Point]
) -> Point:
    """From derivatives in the parameters to those in a box's coordinates."""
    vector, slope, bend = _elementwise(decode, x)
    _, value, gradient, hessian = expand(vector)
    return Point(x, value, gradient * slope, hessian * jnp.outer(slope, slope) + jnp.diag(gradient * bend))


def flushed(point: Point) -> Point:
    """A coefficient on its way to infinity stops once it changes nothing, and the status then says so."""
    live = ~(abs(jnp.diagonal(point.hessian)) + abs(point.gradient) < _FLAT)
    hessian = jnp.where(live[:, None] & live[None, :], point.hessian, -_IDLE * np.eye(len(live)))
    return point._replace(gradient=jnp.where(live, point.gradient, 0), hessian=hessian)
