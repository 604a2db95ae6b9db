"""Safeguarded Newton ascent within bounds."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jaxpool.core.arrays import Array
from jaxpool.core.batching import lanes
from jaxpool.core.solvers import linalg
from jaxpool.core.solvers.linalg import largest, least, total
from jaxpool.core.trees import select

_MAX_STEPS = 200
_FIRST_RADIUS = 2.0
_ROUNDING = 1e-14  # a slope this small does not lead off a bound, where a plateau would let it wander


class Point(NamedTuple):
    x: Float[Array, "*point parameter"]
    value: Float[Array, "*point"]
    gradient: Float[Array, "*point parameter"]
    hessian: Float[Array, "*point parameter parameter"]

    @classmethod
    def nowhere(cls, x: Float[Array, "parameter"]) -> "Point":
        return cls(x, jnp.asarray(-jnp.inf, float), jnp.zeros_like(x), jnp.zeros(x.shape * 2))


Expansion = Callable[[Array], Point]


class Summit(NamedTuple):
    point: Point
    free: Bool[Array, "parameter"]  # coordinates that are neither fixed nor held by a bound
    converged: Bool[Array, ""]


class Climb(NamedTuple):
    best: Point
    free: Bool[Array, "parameter"]
    trial: Float[Array, "parameter"]
    radius: Float[Array, ""]
    decrement: Float[Array, ""]  # twice the gain that Newton's step predicts
    done: Bool[Array, ""]
    steps: Int[Array, ""]

    @classmethod
    def begin(cls, start: Float[Array, "parameter"]) -> "Climb":
        radius, infinity = jnp.asarray(_FIRST_RADIUS, float), jnp.asarray(jnp.inf, float)
        free = jnp.ones(start.shape, bool)
        return cls(Point.nowhere(start), free, start, radius, infinity, jnp.asarray(False), jnp.asarray(0))

    def step(self, expansion: Expansion, lower: Array, upper: Array, tolerance: float | Array) -> "Climb":
        # In a batch a finished climb is still stepped. NaN tells the expansion to spend nothing on it.
        new = Point(self.trial, *lanes.once(expansion(jnp.where(self.done, jnp.nan, self.trial))[1:]))
        finite = jnp.isfinite(new.value + total(new.gradient + total(new.hessian)))
        # Near the top, rounding hides the gain.
        better = finite & (new.value >= self.best.value - 1e-11 * (1 + abs(new.value)))
        moved = largest(abs(self.trial - self.best.x))
        # The radius's sign carries the verdict, so that it is reached once.
        radius = lanes.once(jnp.where(better, jnp.maximum(self.radius, 2 * moved), -moved / 4))
        best, radius = select(radius > 0, new, self.best), abs(radius)
        direction, free = _direction(best, lower, upper)
        decrement = lanes.once(jnp.where(best.value > -jnp.inf, total(best.gradient * direction), jnp.inf))
        at_noise = (decrement < 1e-9) & (decrement >= 0.9 * self.decrement)
        done = (decrement < tolerance) | at_noise | (radius < 1e-14) | (self.steps >= _MAX_STEPS)
        trial = _advance(best.x, direction, lower, upper, radius)
        return Climb(best, free, trial, radius, decrement, done, self.steps + 1)

    def ahead(self, taken: bool | Array = True) -> Point:
        """Where the quadratic model puts the next step."""
        best, move = self.best, jnp.where(taken, self.trial - self.best.x, 0)
        change = linalg.times(best.hessian, move)
        value = best.value + total((best.gradient + change / 2) * move)
        return Point(best.x + move, value, best.gradient + change, best.hessian)

    def summit(self, tolerance: float | Array) -> Summit:
        """With Newton's last step taken, but not evaluated."""
        converged = self.decrement < jnp.maximum(1e-8, tolerance)
        # On a plateau a tiny gain can go with a long step, which the quadratic model does not cover.
        return Summit(
            self.ahead(converged & (largest(abs(self.trial - self.best.x)) < 0.01)), self.free, converged
        )


def expand(function: Callable[[Array], Array], x: Float[Array, "parameter"]) -> Point:
    """The value, gradient and Hessian in one pass."""

    def first(x: Array) -> tuple[Array, tuple[Array, Array]]:
        if len(x) <= 3:  # forward mode then makes fewer and simpler kernels
            gradient, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
        else:
            value, gradient = jax.value_and_grad(function)(x)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(first, has_aux=True)(x)
    return Point(x, value, gradient, hessian)


def _direction(point: Point, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Newton's step in the coordinates that may move, and which those are."""

    def blocked(move: Array) -> Array:
        return ((point.x <= lower) & (move <= _ROUNDING)) | ((point.x >= upper) & (move >= -_ROUNDING))

    def solve(free: Array) -> Array:
        step = linalg.solve_uphill(linalg.restrict(-point.hessian, free), jnp.where(free, point.gradient, 0))
        return jnp.where(free, step, 0)

    free = ~blocked(point.gradient)
    step = solve(free)
    if len(step) == 1:
        return step, free
    # The others can drag a coordinate through its bound, although its own slope points inward.
    still = free & ~blocked(step)
    if len(step) > 2:
        return solve(still), still
    alone = point.gradient / jnp.maximum(abs(linalg.diagonal(point.hessian)), 1e-30)
    return lanes.once(jnp.where(still & still[::-1], step, jnp.where(still, alone, 0))), still


def _advance(x: Array, step: Array, lower: Array, upper: Array, radius: Array) -> Array:
    """Go along `step` until it ends, leaves the trust region or meets a bound."""
    wall = jnp.where(step > 0, upper, lower)
    room = jnp.where(step == 0, jnp.inf, (wall - x) / jnp.where(step == 0, 1, step))
    reach = jnp.minimum(
        jnp.minimum(1, radius / largest(abs(step))), least(jnp.where(room > 0, room, jnp.inf))
    )
    return jnp.where(room <= reach, wall, x + reach * step)


def maximize(
    expansion: Expansion,
    start: Float[Array, "parameter"],
    lower: Float[Array, "parameter"],
    upper: Float[Array, "parameter"],
    *,
    tolerance: float = 1e-14,
) -> Summit:
    """The maximum uphill of `start`, to sqrt(tolerance) standard errors. Equal bounds fix a coordinate."""
    first = Climb.begin(jnp.clip(start, lower, upper))
    end = jax.lax.while_loop(lambda x: ~x.done, lambda x: x.step(expansion, lower, upper, tolerance), first)
    return end.summit(tolerance)
