"""Starting points from a function's values on a grid."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpool.core.trees import Values


def highest_peaks(values: Values, number: int) -> Values:
    """Positions of the highest local maxima, ends included. The best is repeated if there are fewer."""
    values = jnp.where(jnp.isnan(values), -jnp.inf, values)
    slack = 1e-12 * (1 + abs(values.max()))
    padded = jnp.pad(values, 1, constant_values=-jnp.inf)
    rise = values - jnp.maximum(padded[:-2], padded[2:])
    # A plateau that reaches an end is one peak, at that end.
    on_plateau = jnp.minimum(abs(values - values[0]), abs(values - values[-1])) <= slack
    is_end = np.isin(np.arange(len(values)), [0, len(values) - 1])
    heights = jnp.where(jnp.where(is_end, rise >= -slack, (rise >= 0) & ~on_plateau), values, -jnp.inf)
    top, positions = jax.lax.top_k(heights, number)
    return jnp.where(
        top > -jnp.inf, positions, jnp.where(top[0] > -jnp.inf, positions[0], jnp.argmax(values))
    )


def refine_maximum(values: Values) -> tuple[Values, Values]:
    """The fractional position and the height of the maximum, by a parabola through three values."""
    values = jnp.where(jnp.isnan(values), -jnp.inf, values)
    best = jnp.argmax(values)
    middle = jnp.clip(best, 1, len(values) - 2)
    left, centre, right = values[middle - 1], values[middle], values[middle + 1]
    bend = 2 * centre - left - right
    # Next to an impossible value the parabola would promise far too much.
    smooth = (best == middle) & (bend > 0) & (middle > 1) & (middle < len(values) - 2) & (bend < jnp.inf)
    shift = jnp.where(smooth, (right - left) / (2 * bend), 0)
    return best + shift, values[best] + jnp.where(smooth, bend * shift**2 / 2, 0)


def ridge_peaks(values: Values, number: int) -> Values:
    """Fractional (row, column) positions of the highest peaks along the ridge of each column's maximum."""
    rows, heights = jax.vmap(refine_maximum, 1)(values)
    columns = highest_peaks(heights, number)
    return jnp.stack([rows[columns], columns], axis=-1)
