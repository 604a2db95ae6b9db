"""The profile likelihood: its value at a point, and where it crosses a threshold.

Both are a walk along the ridge of the other parameters, so intervals, tests and curves share a program.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.batching import lanes
from jaxpool.core.batching.datasets import map_datasets, shares_programs
from jaxpool.core.logs import with_value
from jaxpool.core.solvers import implicit, linalg, newton
from jaxpool.core.solvers.roots import Search
from jaxpool.core.solvers.scan import first_largest
from jaxpool.core.trees import is_traced, namespace, select
from jaxpool.inference.fitting import Maxima
from jaxpool.inference.maximum import Modes
from jaxpool.models.base import Model, Problem
from jaxpool.protocols.base import Data

_SIGNS = np.array([-1.0, 1.0])
_MOST_WALKS = 5
_FEW_POINTS = 256


class Ridge(NamedTuple):
    """The best parameters with one held fixed."""

    vector: Float[AnyArray, "*point parameter"]
    log_likelihood: Float[AnyArray, "*point"]
    converged: Bool[AnyArray, "*point"]


def profile_limits(
    model: Model, data: Data, maxima: Maxima, index: int, z: Float[AnyArray, "... 1"]
) -> Ridge:
    """Where the profile falls z²/2 below the maximum, on each side of every mode that is above that."""
    return _ask(model, data, maxima, index, z, _SIGNS, np.zeros(2))


def profile_at(
    model: Model, data: Data, maxima: Maxima, index: int, values: Float[AnyArray, "... point"]
) -> Ridge:
    return _ask(model, data, maxima, index, np.zeros(1), np.zeros(values.shape[-1]), values)


def _ask(
    model: Model, data: Data, maxima: Maxima, index: int, z: AnyArray, signs: AnyArray, values: AnyArray
) -> Ridge:
    modes, points = maxima.modes, len(signs)
    starts = modes.x.reshape(*modes.value.shape[:-1], -1)
    known = starts, modes.value, maxima.log_likelihood[..., None], np.array([index]), z

    def ask(chosen: slice | AnyArray) -> Ridge:
        return map_datasets(_answer, model._bind_search, data, *known, signs[chosen], values[..., chosen])

    few = points * math.prod(np.broadcast_shapes(starts.shape[:-1], values.shape[:-1])) <= _FEW_POINTS
    if not (few and shares_programs(data)) or is_traced(known, values):
        return ask(slice(None))
    pairs = [ask(np.minimum([first, first + 1], points - 1)) for first in range(0, points, 2)]
    axis, xp = pairs[0].converged.ndim - 1, namespace(pairs)
    return jax.tree.map(lambda *parts: xp.concatenate(parts, axis).take(np.arange(points), axis), *pairs)


class _Walk(NamedTuple):
    climb: newton.Climb
    search: Search
    summit: newton.Summit


class _Question(NamedTuple):
    fixed: Bool[Array, "parameter"]
    top: Float[Array, ""]
    z: Float[Array, ""]
    sign: Float[Array, ""]  # the side of the limit, or 0 to stay at one value

    def own(self, vector: Array) -> Array:
        return linalg.total(jnp.where(self.fixed, vector, 0))

    def walk(self, problem: Problem, start: Float[Array, "parameter"]) -> newton.Summit:
        """Outward from `start` to the limit. One loop both climbs and moves on, so that lanes wait less."""
        expansion, (least, most) = problem.expansion(), problem.limits()
        end = self.own(jnp.where(self.sign == 0, start, jnp.where(self.sign > 0, most, least)))
        tolerance = jnp.where(self.sign == 0, 1e-14, 1e-8)

        def step(walk: _Walk) -> _Walk:
            old = walk.search
            lower, upper = (jnp.where(self.fixed, old.x, limit) for limit in (least, most))
            climb = walk.climb.step(expansion, lower, upper, tolerance)
            ridge, drift = _ridge(climb, self.fixed)
            excess, slope = self._excess(ridge, drift, old.steps == 0)
            search = old.step(excess, slope, 1e-4)
            # Far from the limit, the top that Newton's step predicts will do. It closes no bracket.
            hasty = (climb.decrement < 0.1 * jnp.minimum(abs(excess), 1)) & (old.steps < 6) & ~climb.done
            hasty &= (abs(search.x - old.x + excess / slope) < 1e-12) & (
                linalg.largest(abs(ridge.x - climb.best.x)) < 0.5
            )
            search = select(
                hasty, search._replace(outside=old.outside, crossed=old.crossed, done=old.done), search
            )
            move = jnp.clip(drift * (search.x - old.x), -2, 2)
            onward = jnp.where(self.fixed, search.x, jnp.clip(ridge.x + move, least, most))
            following = newton.Climb.begin(onward)._replace(done=~search.unfinished)
            summit = climb.summit(tolerance)
            return _Walk(*select(climb.done | hasty, (following, search), (climb, old)), summit)

        climb, position = newton.Climb.begin(start), self.own(start)
        first = _Walk(climb, Search.begin(position, end, position), climb.summit(tolerance))
        _, search, summit = jax.lax.while_loop(lambda walk: walk.search.unfinished, step, first)
        point = summit.point._replace(x=jnp.where(self.fixed, search.x, summit.point.x))
        return newton.Summit(point, summit.free, summit.converged & search.done)

    def _excess(self, ridge: newton.Point, drift: Array, first: Array) -> tuple[Array, Array]:
        """Of the deviance's root over z, which is near linear, and a slope that allows for its curvature."""
        root = jnp.sqrt(2 * jnp.maximum(self.top - ridge.value, 0))
        rise, bend = self.own(ridge.gradient), -linalg.total(drift * linalg.times(ridge.hessian, drift))
        excess, slope = root - self.z, -rise / root
        halley = slope * jnp.clip(1 - excess * (bend / slope**2 - 1) / (2 * root), 0.5, 2)
        # At a mode the root has no slope, and the first step follows the parabola.
        room = self.z**2 - root**2
        reach = jnp.minimum(room / (abs(rise) + jnp.sqrt(rise**2 + room * abs(bend))), 3)
        return excess, jnp.where(first & (excess < -1e-3), -excess / (self.sign * reach), halley)


def _ridge(climb: newton.Climb, fixed: Array) -> tuple[newton.Point, Array]:
    """The top that the climb expects, and how it moves with the fixed coordinate."""
    point, free = climb.ahead(), climb.free & ~fixed
    pull = jnp.where(free, linalg.times(point.hessian, fixed * 1.0), 0)
    drift = linalg.solve_uphill(linalg.restrict(-point.hessian, free), pull)
    return point, jnp.where(free, drift, fixed * 1.0)


class _Tour(NamedTuple):
    best: newton.Summit
    start: Float[Array, "parameter"]
    tried: Bool[Array, "candidate"]
    wanted: Bool[Array, ""]
    walks: Array


def _best_walk(problem: Problem, question: _Question, index: Array, start: Array) -> newton.Summit:
    """The other parameters can have several maxima, so a walk goes on from any other that lies at its end."""
    box = problem.box()
    candidates = problem.restarts(box.decode(start), index)
    if candidates is None:
        return question.walk(problem, start)

    def visit(tour: _Tour) -> _Tour:
        new = lanes.only_if(tour.wanted, lambda: question.walk(problem, tour.start), tour.best)
        old, here = tour.best.point, new.point
        gain = jnp.where(
            question.sign == 0, here.value - old.value, question.sign * question.own(here.x - old.x)
        )
        better = (tour.walks == 0) | (gain > 1e-9)
        best, tried = select(better, new, tour.best), tour.tried & ~(better & (question.sign != 0))
        others = problem.restarts(box.decode(best.point.x), index)
        assert others is not None
        waiting = jnp.where(tried, -jnp.inf, others.promise)
        number = first_largest(waiting)
        start = jnp.where(question.fixed, best.point.x, box.encode(box.clip(others.point(number))))
        wanted = (waiting.max() > -jnp.inf) & (tour.walks + 1 < _MOST_WALKS)
        return _Tour(best, start, tried | (np.arange(len(tried)) == number), wanted, tour.walks + 1)

    nowhere = newton.Climb.begin(start).summit(0.0)
    first = _Tour(nowhere, start, jnp.zeros(len(candidates.promise), bool), jnp.asarray(True), jnp.asarray(0))
    return jax.lax.while_loop(lambda tour: tour.wanted, visit, first).best


def _answer(
    problem: Problem,
    starts: Array,
    heights: Array,
    top: Array,
    index: Array,
    z: Array,
    signs: Array,
    values: Array,
) -> Ridge:
    problem = problem.holding(index[0])
    frozen = (jax.lax.stop_gradient(problem) if implicit.wanted() else problem).prepare()
    box, modes = frozen.box(), Modes(jax.vmap(frozen.carried)(starts.reshape(len(heights), -1)), heights)
    fixed, bounds = np.arange(len(box.lower)) == index[0], np.array([box.lower, box.upper])

    def answer(asked: tuple[Array, Array]) -> Ridge:
        sign, value = asked
        question, mode = _Question(fixed, top[0], z[0], sign), modes.outermost(index[0], sign, z[0] ** 2 / 2)
        start = jnp.where(fixed & (sign == 0), box.encode(box.clip(jnp.full(len(fixed), value))), mode)
        summit = _best_walk(frozen, *jax.lax.stop_gradient((question, index[0], start)))
        x, height = summit.point[:2]
        vector = box.snap(x)
        if implicit.wanted():
            smooth, near = _differentiable(problem, frozen, question, start, jax.lax.stop_gradient(summit))
            vector, height = with_value(smooth, vector), with_value(near, height)
        # Where another parameter is on a bound that leaves this one without effect, every value fits.
        middle = box.decode(jnp.add(*frozen.limits()) / 2)
        idle = (sign != 0) & problem.degenerate(jnp.where(fixed, middle, box.snap(mode)))
        vector = jnp.where(fixed & idle, jnp.where(sign > 0, bounds[1], bounds[0]), vector)
        vector = jnp.where(fixed & (sign == 0), value, vector)
        on_bound = (sign == 0) & (fixed[None] & (bounds == value)).any()
        return Ridge(
            problem.reported(vector), problem.exact_value(vector, height), summit.converged | idle | on_bound
        )

    return jax.lax.map(answer, (signs, values))


def _differentiable(
    problem: Problem, frozen: Problem, question: _Question, start: Array, summit: newton.Summit
) -> tuple[Array, Array]:
    """The parameters and the log-likelihood, through the equations that hold on the ridge."""
    box = frozen.box()

    def objective(x: Array) -> Array:
        return problem.log_likelihood(box.decode(x))

    def equations(x: Array) -> Array:
        value, gradient = jax.value_and_grad(objective)(x)
        at_limit = value - question.top + question.z**2 / 2
        return jnp.where(question.fixed, jnp.where(question.sign == 0, x - start, at_limit), gradient)

    interior = ~jnp.logical_or(*box.touches(summit.point.x))
    moving = interior & summit.converged & ~frozen.degenerate(box.snap(summit.point.x))
    x = implicit.follow(equations, summit.point.x, moving)
    return box.decode(x), objective(x)
