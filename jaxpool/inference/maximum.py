"""The global maximum of one problem."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpool.core.arrays import Array
from jaxpool.core.batching import lanes
from jaxpool.core.logs import with_value
from jaxpool.core.solvers import implicit, lbfgs, linalg, newton
from jaxpool.core.solvers.box import Box
from jaxpool.core.solvers.scan import Starts, first_largest
from jaxpool.core.trees import pick
from jaxpool.inference.status import Status
from jaxpool.models.base import Problem


class Modes(NamedTuple):
    """The local maxima that were climbed. A place that was not used has the value -inf."""

    x: Float[Array, "*batch mode parameter"]
    value: Float[Array, "*batch mode"]

    def outermost(self, index: int | Array, sign: Array, drop: Array) -> Float[Array, "parameter"]:
        """Of those within `drop` of the highest, the farthest in the direction `sign`."""
        if len(self.value) == 1:
            return self.x[0]
        value = jnp.nan_to_num(self.value, nan=-jnp.inf)
        order = jnp.where(sign == 0, value, sign * self.x[:, index])
        return self.x[first_largest(jnp.where(value >= value.max() - drop, order, -jnp.inf))]


class Maximum(NamedTuple):
    best: newton.Summit
    modes: Modes
    vector: Float[Array, "parameter"]
    log_likelihood: Float[Array, ""]
    interior: Bool[Array, "parameter"]  # not on a bound
    status: Int[Array, ""]


def find_maximum(problem: Problem, solver: str = "newton", drop: float | Array = 0.0) -> Maximum:
    """With every other mode that could lie within `drop` of it."""
    if not implicit.wanted():
        return _search(problem.prepare(), solver, drop)
    frozen, drop = jax.lax.stop_gradient((problem, drop))
    found = lanes.unchecked(lambda each: jax.lax.stop_gradient(_search(each.prepare(), solver, drop)), frozen)
    box, summit = frozen.box(), found.best.point

    def objective(x: Array) -> Array:
        return problem.log_likelihood(box.decode(x))

    x = implicit.follow(jax.grad(objective), summit.x, found.interior & (found.status <= Status.BOUNDARY))
    point = jax.tree.map(with_value, newton.expand(objective, x), summit)
    return found._replace(
        best=found.best._replace(point=point),
        vector=with_value(box.decode(x), found.vector),
        log_likelihood=with_value(point.value, found.log_likelihood),
    )


def _inset_cost(box: Box, point: newton.Point) -> Float[Array, ""]:
    """The height that a solver gives up by stopping short of the bounds."""
    return linalg.total(point.gradient * box.overshoot(point.x))


def _on_bounds(box: Box, point: newton.Point) -> tuple[Array, Array]:
    """The parameters and the value, carried from a solver's inset to the bound itself."""
    return box.snap(point.x), point.value + _inset_cost(box, point)


def _merit(problem: Problem, point: newton.Point) -> Float[Array, ""]:
    """The value, with a tie going to the simpler answer."""
    (vector, value), (low, high) = _on_bounds(problem.box(), point), problem.box().touches(point.x)
    bonus = 4 * problem.degenerate(vector) + linalg.total(2.0 * low + high) / len(vector)
    return jnp.where(value > -jnp.inf, value + bonus * (1e-10 + 1e-14 * abs(value)), -jnp.inf)


def _climb_all(
    problem: Problem, climb: Callable[[Array], newton.Summit], starts: Starts, drop: float | Array
) -> tuple[newton.Summit, Modes]:
    """From the most promising start on, while one could end within `drop` of the best.

    Each result is kept as one flat row, since every array in a loop's state costs a kernel or two.
    """

    def flat_climb(number: Array) -> Array:
        summit = climb(number)
        fields = _merit(problem, summit.point), *jax.tree.leaves(summit)
        return lanes.once(jnp.concatenate([jnp.ravel(x).astype(float) for x in fields]))

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        rows, waiting, climbs = state
        promising = (waiting.max() >= rows[:, 0].max() - drop - 1e-6) & (waiting.max() > -jnp.inf)
        return (climbs == 0) | (promising & (climbs < starts.most))

    def visit(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, waiting, climbs = state
        number = first_largest(waiting)
        row = lanes.only_if(unfinished(state), lambda: flat_climb(number), nowhere)
        rows = jnp.where(np.arange(starts.most)[:, None] == climbs, row[None], rows)
        return rows, jnp.where(np.arange(len(waiting)) == number, -jnp.inf, waiting), climbs + 1

    size = len(problem.box().lower)
    ends = np.cumsum([1, size, 1, size, size * size, size])
    nowhere = jnp.asarray(np.where(np.isin(np.arange(ends[-1] + 1), [0, ends[1]]), -np.inf, 0))
    first = jnp.tile(nowhere, (starts.most, 1)), starts.promise.astype(float), jnp.asarray(0)
    rows = jax.lax.while_loop(unfinished, visit, first)[0]
    _, x, value, gradient, hessian, free, converged = jnp.split(rows[first_largest(rows[:, 0])], ends)
    best = newton.Summit(
        newton.Point(x, value[0], gradient, hessian.reshape(size, size)), free > 0, converged[0] > 0
    )
    return best, Modes(rows[:, 1 : ends[1]], rows[:, ends[1]])


def _search(problem: Problem, solver: str, drop: float | Array) -> Maximum:
    box, (lower, upper), expansion, starts = (
        problem.box(),
        problem.limits(),
        problem.expansion(),
        problem.starts(),
    )

    def climb(number: Array) -> newton.Summit:
        start = starts.point(number)
        x = box.encode(box.clip(start))
        if solver == "lbfgs":
            # Newton's method then settles the bounds, with the Hessian that the covariance needs anyway.
            near = lbfgs.approach(lambda x: problem.log_likelihood(box.decode(x)), x, lower, upper)
            x = jnp.where(problem.degenerate(start), x, near)
        return newton.maximize(expansion, x, lower, upper)

    if starts.most == 1:
        best = climb(jnp.asarray(0))
        modes = pick(Modes(best.point.x, best.point.value), None)
    else:
        best, modes = _climb_all(problem, climb, starts, drop)
    vector, value = _on_bounds(box, best.point)
    interior = ~jnp.logical_or(*box.touches(best.point.x)) & ~problem.degenerate(vector)
    status = _status(problem, best, vector, interior)
    vector = jnp.where(problem.empty() | ~jnp.isfinite(value), jnp.nan, problem.canonical(vector))
    return Maximum(best, modes, vector, value, interior, status)


def _status(problem: Problem, best: newton.Summit, vector: Array, interior: Array) -> Array:
    point, degenerate = best.point, problem.degenerate(vector)
    curvature = linalg.restrict(-point.hessian, interior)
    flattest = linalg.smallest_eigenvalue(curvature)
    # A parameter that changes nothing shows no slope and no curvature. Ties go to the lower bound, so on
    # the upper one it is a plateau that the likelihood has climbed.
    # Where another's bound leaves it without effect, an interior one keeps a trace of the inset's cost.
    trace = jnp.where(interior, 4 * abs(_inset_cost(problem.box(), point)), 0)
    flat = abs(linalg.diagonal(point.hessian)) + abs(point.gradient) < 1e-12 + trace
    idle = linalg.largest(flat & ~problem.box().touches(point.x)[1]) & ~degenerate
    # If Newton's step is still long when the gain has vanished, the supremum lies at infinity.
    runaway = (
        linalg.largest(abs(linalg.solve_uphill(curvature, jnp.where(interior, point.gradient, 0)))) > 0.01
    )
    ridge = (flattest < 1e-7) | idle | runaway | (~problem.identified() & ~degenerate)
    saddle = (flattest < -1e-3) & ~idle & problem.identified()
    status = jnp.where(
        ridge, Status.NOT_IDENTIFIED, jnp.where(linalg.least(interior), Status.CONVERGED, Status.BOUNDARY)
    )
    status = jnp.where(~best.converged | saddle, Status.NOT_CONVERGED, status)
    return jnp.where(problem.empty(), Status.NOT_IDENTIFIED, status).astype(jnp.int32)


def covariance(problem: Problem, maximum: Maximum) -> Float[Array, "parameter parameter"]:
    """The inverse observed information of the interior parameters, and NaN for the rest."""
    point, interior = maximum.best.point, maximum.interior
    slope = jax.jvp(jax.lax.stop_gradient(problem).box().decode, (point.x,), (jnp.ones_like(point.x),))[1]
    inverse = linalg.inverse(linalg.restrict(-point.hessian, interior))
    known = interior & (maximum.status <= Status.BOUNDARY)
    return jnp.where(known[:, None] & known[None, :], slope[:, None] * inverse * slope[None, :], jnp.nan)
