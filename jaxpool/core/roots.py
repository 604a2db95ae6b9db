"""Root finding: Newton's method inside a bracket, and bisection on the host."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpool.core.trees import Values

_MAX_STEPS = 120


class Root(NamedTuple):
    x: Values
    crossed: Values  # false if the function is still negative at the far end, which `x` then equals
    converged: Values
    state: Any


class _Search(NamedTuple):
    x: Values
    inside: Values
    outside: Values
    crossed: Values
    last_step: Values
    done: Values
    steps: Values
    state: Any


def find_root_with_state(
    function: Callable[[Values, Any], tuple[Values, Values, Any]],
    inside: Values,
    outside: Values,
    guess: Values,
    state: Any,
    *,
    tolerance: float = 1e-7,
    stride: float | None = None,
) -> Root:
    """Where a function that is negative at `inside` turns positive on the way to `outside`.

    `function(x, state)` gives the value, the slope and the next state. A Newton step shorter than
    `tolerance` is the last, so the error is about its square. `x` and the value should be on scales near 1.
    If the function may turn negative again, `stride` limits each step until the sign has changed.
    """
    direction = jnp.sign(outside - inside)

    def within(x: Values, inside: Values, outside: Values) -> Values:
        return (x >= jnp.minimum(inside, outside)) & (x <= jnp.maximum(inside, outside))

    def step(search: _Search) -> _Search:
        value, slope, state = function(search.x, search.state)
        beyond = ~(value <= 0)  # NaN counts as beyond
        inside = jnp.where(beyond, search.inside, search.x)
        outside = jnp.where(beyond, search.x, search.outside)
        crossed = search.crossed | beyond
        move = -value / slope
        sound = jnp.isfinite(slope) & (slope * direction > 0) & within(search.x + move, inside, outside)
        # Next to a pole the step is short too, so the value must be small as well.
        last = sound & (abs(move) < tolerance) & (abs(value) < 1e-3)
        newton = last | (
            sound & (abs(move) >= tolerance) & (~crossed | (abs(move) <= 0.7 * search.last_step))
        )
        x = jnp.where(newton, search.x + move, jnp.where(crossed, (inside + outside) / 2, outside))
        if stride is not None:
            x = jnp.where(crossed, x, jnp.clip(x, inside - stride, inside + stride))
        done = last | (abs(outside - inside) <= 1e-14 * (1 + abs(x)))
        crossed |= last & (inside != outside)
        return _Search(x, inside, outside, crossed, abs(x - search.x), done, search.steps + 1, state)

    inside, outside = jnp.asarray(inside, float), jnp.asarray(outside, float)
    first = jnp.where(within(guess, inside, outside), guess, (inside + outside) / 2)
    no = jnp.asarray(False)
    start = _Search(first, inside, outside, no, jnp.asarray(jnp.inf, float), no, jnp.asarray(0), state)
    end = jax.lax.while_loop(lambda search: ~search.done & (search.steps < _MAX_STEPS), step, start)
    return Root(end.x, end.crossed, end.done, end.state)


def value_and_slope(function: Callable[[Values], Values], x: Values) -> tuple[Values, Values]:
    value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
    return value, slope


def find_root(function: Callable[[Values], Values], inside: Values, outside: Values, guess: Values) -> Root:
    """As `find_root_with_state`, with the slope by autodiff."""

    def with_slope(x: Values, state: None) -> tuple[Values, Values, None]:
        return *value_and_slope(function, x), None

    return find_root_with_state(with_slope, inside, outside, guess, None)


def bisect(short: Callable[[Values], Values], low: Values, high: Values) -> Values:
    """On the host, for functions that cannot be traced: the least values at which `short` is false."""
    for _ in range(50):
        middle = (low + high) / 2
        below = short(middle)
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return high
