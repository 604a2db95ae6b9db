"""Limited-memory BFGS, which needs no Hessian and so suits models with many parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxpool.core.trees import Values

_MAX_STEPS = 1000


def approach(function: Callable[[Values], Values], start: Values, lower: Values, upper: Values) -> Values:
    """A point near the local maximum uphill of `start`, by `optax.lbfgs`."""
    import optax

    def confine(y: Values) -> Values:
        # A smooth clip: the identity away from the bounds, with a slope everywhere.
        return y + jax.nn.softplus(lower - y) - jax.nn.softplus(y - upper)

    def loss(y: Values) -> Values:
        value = -function(confine(y))
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    solver = optax.lbfgs()
    value_and_grad = optax.value_and_grad_from_state(loss)

    def step(carry: tuple[Values, Any, Values]) -> tuple[Values, Any, Values]:
        y, state, _ = carry
        value, gradient = value_and_grad(y, state=state)
        update, state = solver.update(gradient, state, y, value=value, grad=gradient, value_fn=loss)
        gain = value - optax.tree.get(state, "value")
        return jnp.where(gain > 0, y + update, y), state, gain / (1 + abs(value))

    def unfinished(carry: tuple[Values, Any, Values]) -> Values:
        return (carry[2] > 1e-14) & (optax.tree.get(carry[1], "count") < _MAX_STEPS)

    end, _, _ = jax.lax.while_loop(unfinished, step, (start, solver.init(start), jnp.asarray(jnp.inf, float)))
    return confine(end)
