"""Root finding: Newton's method inside a bracket, and bisection on the host."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpool.core.arrays import Array, HostArray
from jaxpool.core.solvers import implicit

T = TypeVar("T")

_MAX_STEPS = 120


class Root(NamedTuple, Generic[T]):
    x: Float[Array, ""]
    crossed: Bool[Array, ""]  # false if the function is still negative at the far end, which `x` then equals
    converged: Bool[Array, ""]
    state: T


class Search(NamedTuple):
    """For where a function that is negative at `inside` turns positive on the way to `outside`."""

    x: Float[Array, ""]
    inside: Float[Array, ""]
    outside: Float[Array, ""]
    direction: Float[Array, ""]
    crossed: Bool[Array, ""]
    last_step: Float[Array, ""]
    done: Bool[Array, ""]
    steps: Int[Array, ""]

    @classmethod
    def begin(cls, inside: Array | float, outside: Array | float, guess: Array | float) -> "Search":
        inside, outside, no = jnp.asarray(inside, float), jnp.asarray(outside, float), jnp.asarray(False)
        first = jnp.where(_within(guess, inside, outside), guess, (inside + outside) / 2)
        infinity = jnp.asarray(jnp.inf, float)
        return cls(first, inside, outside, jnp.sign(outside - inside), no, infinity, no, jnp.asarray(0))

    @property
    def unfinished(self) -> Bool[Array, ""]:
        return ~self.done & (self.steps < _MAX_STEPS)

    def step(self, value: Array, slope: Array, tolerance: float, stride: float | None = None) -> "Search":
        """Given the function at `x`. A Newton step shorter than `tolerance` is the last."""
        beyond = ~(value <= 0)  # NaN counts as beyond
        inside, outside = jnp.where(beyond, self.inside, self.x), jnp.where(beyond, self.x, self.outside)
        crossed, move = self.crossed | beyond, -value / slope
        sound = jnp.isfinite(slope) & (slope * self.direction > 0) & _within(self.x + move, inside, outside)
        # Next to a pole the step is short too, so the value must be small as well.
        last = sound & (abs(move) < tolerance) & (abs(value) < 1e-3)
        newton = last | (sound & (abs(move) >= tolerance) & (~crossed | (abs(move) <= 0.7 * self.last_step)))
        x = jnp.where(newton, self.x + move, jnp.where(crossed, (inside + outside) / 2, outside))
        if stride is not None:
            x = jnp.where(crossed, x, jnp.clip(x, inside - stride, inside + stride))
        done = last | (abs(outside - inside) <= 1e-14 * (1 + abs(x)))
        crossed |= last & (inside != outside)
        return Search(x, inside, outside, self.direction, crossed, abs(x - self.x), done, self.steps + 1)


def _within(x: Array | float, inside: Array, outside: Array) -> Array:
    return (x >= jnp.minimum(inside, outside)) & (x <= jnp.maximum(inside, outside))


def find_root_with_state(
    function: Callable[[Array, T], tuple[Array, Array, T]],
    inside: Array | float,
    outside: Array | float,
    guess: Array | float,
    state: T,
    *,
    tolerance: float = 1e-7,
    stride: float | None = None,
) -> Root[T]:
    """Where a function that is negative at `inside` turns positive on the way to `outside`.

    `function(x, state)` gives the value, the slope and the next state. The error is about the square of
    `tolerance`, so `x` and the value should be on scales near 1. If the function may turn negative again,
    `stride` limits each step until the sign has changed.
    """

    def step(carry: tuple[Search, T]) -> tuple[Search, T]:
        value, slope, state = function(carry[0].x, carry[1])
        return carry[0].step(value, slope, tolerance, stride), state

    first = Search.begin(inside, outside, guess), state
    end, state = jax.lax.while_loop(lambda carry: carry[0].unfinished, step, first)
    return Root(end.x, end.crossed, end.done, state)


def value_and_slope(function: Callable[[Array], T], x: Array) -> tuple[T, T]:
    value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
    return value, slope


def find_root(
    function: Callable[[Array], Array], inside: Array | float, outside: Array | float, guess: Array | float
) -> Root[None]:
    """As `find_root_with_state`, with the slope by autodiff. In a kernel the root is differentiable."""

    def with_slope(x: Array, state: None) -> tuple[Array, Array, None]:
        return *value_and_slope(function, x), None

    root = find_root_with_state(with_slope, inside, outside, guess, None)
    if not implicit.wanted():
        return root
    moving = root.crossed & (abs(root.x - inside) > 1e-10)
    return root._replace(x=implicit.follow(lambda x: function(x[0])[None], root.x[None], moving[None])[0])


def bisect(short: Callable[[HostArray], HostArray], low: HostArray, high: HostArray) -> HostArray:
    """On the host, for functions that cannot be traced: the least values at which `short` is false."""
    for _ in range(50):
        middle = (low + high) / 2
        below = short(middle)
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return high
