"""Starting points from a function's values on a grid."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxpool.core.arrays import AnyArray, Array

_CONTENTION = 10.0
_REACH = 0.6  # of a refinement, in cells: next to an impossible value the polynomial means nothing


class Starts(NamedTuple):
    """Points to climb from. Only those whose promise could matter are made and climbed."""

    promise: Float[Array, "candidate"]  # no less than the height of its maximum, or -inf for no start
    point: Callable[[Array], Array]  # of a candidate, by number
    most: int

    @classmethod
    def all_of(cls, points: Float[AnyArray, "start parameter"]) -> "Starts":
        return cls(jnp.full(len(points), jnp.inf), lambda number: jnp.asarray(points)[number], len(points))


def first_largest(values: Float[Array, "point"]) -> Int[Array, ""]:
    """`argmax` as two plain reductions, which a CPU runs ten times as fast."""
    places = np.arange(len(values), dtype=np.float32)
    return jnp.where(values == values.max(), places, places[-1]).min().astype(jnp.int32)


def promises(values: Float[Array, "point"], rounding: float = 1e-12) -> Float[Array, "point"]:
    """How high each local maximum, ends included, could rise between the points. Others get -inf."""
    values = jnp.where(jnp.isnan(values), -jnp.inf, values)
    slack = rounding * (1 + abs(values.max()))
    padded = jnp.concatenate([values[1:2], values, values[-2:-1]])
    rise, drop = (values - reduce(padded[:-2], padded[2:]) for reduce in (jnp.maximum, jnp.minimum))
    # A plateau that reaches an end is one peak, at that end.
    on_plateau = jnp.minimum(abs(values - values[0]), abs(values - values[-1])) <= slack
    is_end = np.isin(np.arange(len(values)), [0, len(values) - 1])
    # A parabola would gain an eighth of the drop at most.
    return jnp.where(
        jnp.where(is_end, rise >= -slack, (rise >= 0) & ~on_plateau), values + drop / 3, -jnp.inf
    )


def contenders(
    values: Float[Array, "point"], rounding: float = 1e-12, level: float | None = None
) -> Float[Array, "point"]:
    """For values too rough to promise a height: the peaks near the top must all be climbed.

    So must both ends of a stretch that is within `level` of the top.
    """
    promise, top = promises(values, rounding), jnp.nanmax(values)
    if level is not None:
        near = jnp.pad(values >= top - level, 1)
        promise = jnp.where(near[1:-1] & ~(near[:-2] & near[2:]), jnp.maximum(promise, values), promise)
    return jnp.where(promise >= top - _CONTENTION, promise.astype(float) + 1e12, -jnp.inf)


def highest_peaks(values: Float[Array, "point"], number: int) -> Int[Array, "peak"]:
    """Positions of the highest local maxima. The best is repeated if there are fewer."""
    top, positions = jax.lax.top_k(jnp.where(promises(values) > -jnp.inf, values, -jnp.inf), number)
    return jnp.where(top > -jnp.inf, positions, positions[0])


def _polynomial(values: Array, near: Array) -> tuple[Array, list[Array]]:
    """The centre of a window of five round `near`, and the coefficients of the quartic through it."""
    centre = jnp.clip(near, 2, len(values) - 3)
    window = jax.lax.dynamic_slice_in_dim(values, centre - 2, 5, allow_negative_indices=False)
    far_left, left, middle, right, far_right = jnp.unstack(window)
    odd, far_odd = right - left, far_right - far_left
    even, far_even = (right - middle) + (left - middle), (far_right - middle) + (far_left - middle)
    higher = 8 * odd - far_odd, 8 * even - far_even / 2, far_odd - 2 * odd, far_even / 2 - 2 * even
    return centre, [middle, *(x * (1 / 12) for x in higher)]


def refine(values: Float[Array, "point"], peak: Int[Array, ""]) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The fractional position and the height of a local maximum, by the quartic through five values."""
    centre, (middle, a, b, c, d) = _polynomial(values, peak)
    x = origin = (peak - centre).astype(values.dtype)
    low, high = jnp.maximum(origin - _REACH, -2), jnp.minimum(origin + _REACH, 2)
    for _ in range(2):
        bend = -(2 * b + x * (6 * c + 12 * d * x))
        x = jnp.clip(x + (a + x * (2 * b + x * (3 * c + 4 * d * x))) / jnp.maximum(bend, 1e-20), low, high)
    sound = abs(d) < 1e6
    height = jnp.where(sound, middle + x * (a + x * (b + x * (c + x * d))), -jnp.inf)
    return centre + jnp.where(sound, x, origin), height


def follow_curve(values: Float[Array, "point"], near: Int[Array, ""], position: Array) -> Float[Array, ""]:
    """The value at a fractional position, by the quartic through five values."""
    centre, (middle, a, b, c, d) = _polynomial(values, near)
    x = position - centre
    return middle + x * (a + x * (b + x * (c + x * d)))


def interpolate(values: Float[Array, "point *rest"], position: Float[Array, ""]) -> Float[Array, "*rest"]:
    """Along the first axis, in straight lines, and level beyond the ends."""
    position = jnp.clip(position, 0, len(values) - 1)
    below = jnp.minimum(position.astype(jnp.int32), len(values) - 2)
    left, right = jax.lax.dynamic_slice_in_dim(values, below, 2, allow_negative_indices=False)
    share = (position - below).astype(values.dtype)
    return jnp.where(share == 1, right, left + share * (right - left))


def ridge(values: Float[Array, "column row"]) -> tuple[Float[Array, "column"], Float[Array, "column"]]:
    """The fractional row and the height of each column's maximum."""
    rows, heights = jax.vmap(lambda column: refine(column, first_largest(column)))(values)
    return rows, jnp.maximum(heights, values.max(1))
