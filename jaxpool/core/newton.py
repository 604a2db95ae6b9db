"""Safeguarded Newton ascent within bounds."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpool.core import linalg
from jaxpool.core.trees import Values, select

_MAX_STEPS = 200
_FIRST_RADIUS = 2.0


class Point(NamedTuple):
    x: Values
    value: Values
    gradient: Values
    hessian: Values


class Summit(NamedTuple):
    point: Point
    free: Values  # coordinates that are neither fixed nor held by a bound
    converged: Values


class _Climb(NamedTuple):
    best: Point
    free: Values
    trial: Values
    radius: Values
    decrement: Values  # twice the gain that Newton's step predicts
    done: Values
    steps: Values


def expand(function: Callable[[Values], Values], x: Values) -> Point:
    """The value, gradient and Hessian in one pass."""

    def first(x: Values) -> tuple[Values, tuple[Values, Values]]:
        if len(x) <= 2:
            gradient, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
        else:
            value, gradient = jax.value_and_grad(function)(x)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(first, has_aux=True)(x)
    return Point(x, value, gradient, hessian)


def _direction(point: Point, lower: Values, upper: Values) -> tuple[Values, Values]:
    """Newton's step in the coordinates that may move, and which those are."""

    def blocked(move: Values) -> Values:
        return ((point.x <= lower) & (move <= 0)) | ((point.x >= upper) & (move >= 0))

    def solve(free: Values) -> Values:
        step = linalg.solve_uphill(linalg.restrict(-point.hessian, free), jnp.where(free, point.gradient, 0))
        return jnp.where(free, step, 0)

    free = ~blocked(point.gradient)
    step = solve(free)
    if len(step) == 1:
        return step, free
    # The others can drag a coordinate through its bound, although its own slope points inward.
    free &= ~blocked(step)
    return solve(free), free


def _advance(x: Values, step: Values, lower: Values, upper: Values, radius: Values) -> Values:
    """Go along `step` until it ends, leaves the trust region or meets a bound."""
    wall = jnp.where(step > 0, upper, lower)
    room = jnp.where(step == 0, jnp.inf, (wall - x) / jnp.where(step == 0, 1, step))
    reach = jnp.minimum(jnp.minimum(1, radius / abs(step).max()), jnp.where(room > 0, room, jnp.inf).min())
    return jnp.where(room <= reach, wall, x + reach * step)


def maximize(
    expansion: Callable[[Values], Point],
    start: Values,
    lower: Values,
    upper: Values,
    *,
    tolerance: float = 1e-14,
) -> Summit:
    """The local maximum uphill of `start`. Equal bounds fix a coordinate.

    It stops within sqrt(tolerance) standard errors, and then takes Newton's step without evaluating it.
    """

    def step(climb: _Climb) -> _Climb:
        new = expansion(climb.trial)
        finite = jnp.isfinite(new.value + new.gradient.sum() + new.hessian.sum())
        # Near the top, rounding hides the gain.
        better = finite & (new.value >= climb.best.value - 1e-11 * (1 + abs(new.value)))
        moved = abs(climb.trial - climb.best.x).max()
        radius = jnp.where(better, jnp.maximum(climb.radius, 2 * moved), moved / 4)
        best = select(better, new, climb.best)
        direction, free = _direction(best, lower, upper)
        decrement = jnp.where(best.value > -jnp.inf, best.gradient @ direction, jnp.inf)
        at_noise = (decrement < 1e-9) & (decrement >= 0.9 * climb.decrement)
        done = (decrement < tolerance) | at_noise | (radius < 1e-14)
        trial = _advance(best.x, direction, lower, upper, radius)
        return _Climb(best, free, trial, radius, decrement, done, climb.steps + 1)

    start = jnp.clip(start, lower, upper)
    infinity = jnp.asarray(jnp.inf, float)
    nowhere = Point(start, -infinity, jnp.zeros_like(start), jnp.zeros(start.shape * 2))
    radius = jnp.asarray(_FIRST_RADIUS, float)
    first = _Climb(nowhere, lower < upper, start, radius, infinity, jnp.asarray(False), jnp.asarray(0))
    end = jax.lax.while_loop(lambda climb: ~climb.done & (climb.steps < _MAX_STEPS), step, first)
    converged = end.decrement < max(1e-8, tolerance)
    # On a plateau a tiny gain can go with a long step, which the quadratic model does not cover.
    move = jnp.where(converged & (abs(end.trial - end.best.x).max() < 0.01), end.trial - end.best.x, 0)
    best, change = end.best, end.best.hessian @ move
    value = best.value + (best.gradient + change / 2) @ move
    return Summit(Point(best.x + move, value, best.gradient + change, best.hessian), end.free, converged)
