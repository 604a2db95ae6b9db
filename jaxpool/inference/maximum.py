"""The global maximum of one problem, and the driver that applies a kernel to a batch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpool.core import batching, lbfgs, linalg, newton
from jaxpool.core.precision import inside_jit
from jaxpool.core.trees import Values, is_traced, pick
from jaxpool.inference.status import Status
from jaxpool.models.base import Model, Problem
from jaxpool.protocols.base import Data

_STRAGGLER_CHUNK = 8


class Maximum(NamedTuple):
    best: newton.Summit
    rivals: newton.Point  # the local maximum from every start
    vector: Values
    log_likelihood: Values
    interior: Values  # parameters that are not on a bound
    status: Values
    trusted: Values


def each(function: Callable[[Any], Any], rows: Values) -> Any:
    """`vmap`, but with no extra axis inside for a single row, which compiles to faster code."""
    if len(rows) == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(rows[0]))
    return jax.vmap(function)(rows)


def find_maximum(problem: Problem, solver: str = "newton") -> Maximum:
    box, (lower, upper), expansion = problem.box(), problem.limits(), problem.expansion()

    def climb(start: Values) -> newton.Summit:
        x = box.encode(box.clip(start))
        if solver == "lbfgs":
            # Newton's method then settles the bounds, with the Hessian that the covariance needs anyway.
            near = lbfgs.approach(lambda x: problem.log_likelihood(box.decode(x)), x, lower, upper)
            x = jnp.where(problem.degenerate(start), x, near)
        return newton.maximize(expansion, x, lower, upper)

    def merit(point: newton.Point) -> tuple[Values, Values, Values]:
        vector = box.snap(point.x)
        value = point.value + point.gradient @ (box.encode(vector) - point.x)  # from the inset to the bound
        # A tie goes to the simpler answer.
        bonus = (
            4 * problem.degenerate(vector) + (2 * box.touches(point.x)[0] + box.touches(point.x)[1]).mean()
        )
        return vector, value, jnp.nan_to_num(value, nan=-jnp.inf) + bonus * (1e-10 + 1e-14 * abs(value))

    summits = each(climb, problem.starts())
    single = len(summits.converged) == 1
    best = pick(summits, 0 if single else jnp.nanargmax(jax.vmap(merit)(summits.point)[2]))
    vector, value, _ = merit(best.point)
    interior = ~jnp.logical_or(*box.touches(best.point.x)) & ~problem.degenerate(vector)
    status = _status(problem, best, vector, interior)
    trusted = problem.trusted(best.point.x, value, None) & best.converged
    vector = jnp.where(problem.empty() | ~jnp.isfinite(value), jnp.nan, problem.canonical(vector))
    return Maximum(best, summits.point, vector, value, interior, status, trusted)


def _status(problem: Problem, best: newton.Summit, vector: Values, interior: Values) -> Values:
    point, degenerate = best.point, problem.degenerate(vector)
    curvature = linalg.restrict(-point.hessian, interior)
    flattest = linalg.smallest_eigenvalue(curvature)
    # A parameter that changes nothing shows no slope and no curvature. Ties go to the lower bound, so on
    # the upper one it is a plateau that the likelihood has climbed.
    flat = abs(jnp.diagonal(point.hessian)) + abs(point.gradient) < 1e-12
    idle = (flat & ~problem.box().touches(point.x)[1] & ~degenerate).any()
    # If Newton's step is still long when the gain has vanished, the supremum lies at infinity.
    runaway = abs(linalg.solve_uphill(curvature, jnp.where(interior, point.gradient, 0))).max() > 0.01
    ridge = (flattest < 1e-7) | idle | runaway | (~problem.identified() & ~degenerate)
    saddle = (flattest < -1e-3) & ~idle & problem.identified()
    status = jnp.where(
        ridge, Status.NOT_IDENTIFIED, jnp.where(interior.all(), Status.CONVERGED, Status.BOUNDARY)
    )
    status = jnp.where(~best.converged | saddle, Status.NOT_CONVERGED, status)
    return jnp.where(problem.empty(), Status.NOT_IDENTIFIED, status).astype(jnp.int32)


def covariance(problem: Problem, maximum: Maximum) -> Values:
    """The inverse observed information of the interior parameters, and NaN for the rest."""
    point, interior = maximum.best.point, maximum.interior
    slope = jax.jvp(problem.box().decode, (point.x,), (jnp.ones_like(point.x),))[1]
    inverse = linalg.inverse(linalg.restrict(-point.hessian, interior))
    known = interior & (maximum.status <= Status.BOUNDARY)
    return jnp.where(known[:, None] & known[None, :], slope[:, None] * inverse * slope[None, :], jnp.nan)


def map_problems(
    kernel: Callable[..., Any], model: Model, data: Data, *vectors: Values, **options: Any
) -> Any:
    """Apply a kernel that returns `(result, trusted)`. A large batch tries the model's fast form first."""
    fast = None if is_traced(model, data, vectors) or inside_jit() else model._bind_fast(data)
    if fast is None or batching.broadcast_batch(data, *vectors) != data.batch_shape:
        return batching.map_datasets(kernel, model._bind, data, *vectors, **options)[0]
    result, trusted = batching.map_datasets(kernel, fast, data, *vectors, **options)
    # Two are redone even if all are trusted, so that a later batch finds the general form compiled.
    redo = np.union1d(np.flatnonzero(~trusted), [0, 1])
    part = data._take(redo)
    rows = [batching.take_rows(batching.flatten_batch(vector, data.batch_shape), redo) for vector in vectors]
    redone = batching.map_datasets(kernel, model._bind, part, *rows, chunk=_STRAGGLER_CHUNK, **options)[0]
    for whole, leaf in zip(jax.tree.leaves(result), jax.tree.leaves(redone), strict=True):
        whole[np.unravel_index(redo, data.batch_shape)] = leaf
    return result
