"""Limited-memory BFGS, which needs no Hessian and so suits models with many parameters."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxpool.core.arrays import Array

_MAX_STEPS = 1000


def approach(
    function: Callable[[Array], Array],
    start: Float[Array, "unknown"],
    lower: Float[Array, "unknown"],
    upper: Float[Array, "unknown"],
) -> Float[Array, "unknown"]:
    """A point near the local maximum uphill of `start`, by `optax.lbfgs`."""
    import optax

    def confine(y: Array) -> Array:
        # A smooth clip: the identity away from the bounds, with a slope everywhere.
        return y + jax.nn.softplus(lower - y) - jax.nn.softplus(y - upper)

    def loss(y: Array) -> Array:
        value = -function(confine(y))
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    solver = optax.lbfgs()
    value_and_grad = optax.value_and_grad_from_state(loss)

    def step(carry: tuple[Array, optax.OptState, Array]) -> tuple[Array, optax.OptState, Array]:
        y, state, _ = carry
        value, gradient = value_and_grad(y, state=state)
        update, state = solver.update(gradient, state, y, value=value, grad=gradient, value_fn=loss)
        gain = value - optax.tree.get(state, "value")
        return jnp.where(gain > 0, y + update, y), state, gain / (1 + abs(value))

    def unfinished(carry: tuple[Array, optax.OptState, Array]) -> Array:
        return (carry[2] > 1e-14) & (optax.tree.get(carry[1], "count") < _MAX_STEPS)

    end, _, _ = jax.lax.while_loop(unfinished, step, (start, solver.init(start), jnp.asarray(jnp.inf, float)))
    return confine(end)
