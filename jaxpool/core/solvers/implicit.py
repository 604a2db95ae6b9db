"""Derivatives of a solution through the equations that define it, and not through the search for it."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxpool.core.arrays import Array
from jaxpool.core.solvers import linalg

_wanted = contextvars.ContextVar("derivatives_wanted", default=False)


@contextlib.contextmanager
def derivatives(wanted: bool) -> Iterator[None]:
    """A kernel is traced again for its derivatives, so that a program that needs none stays small."""
    token = _wanted.set(wanted)
    try:
        yield
    finally:
        _wanted.reset(token)


def wanted() -> bool:
    return _wanted.get()


def follow(
    equations: Callable[[Array], Array], solution: Float[Array, "unknown"], moving: Bool[Array, "unknown"]
) -> Float[Array, "unknown"]:
    """`solution`, with every derivative that keeps the equations of its `moving` entries at 0."""
    solution = jax.lax.stop_gradient(solution)

    def residual(x: Array) -> Array:
        return jnp.where(moving, equations(jnp.where(moving, x, solution)), solution - x)

    def tangent_solve(linear: Callable[[Array], Array], change: Array) -> Array:
        return linalg.inverse(jax.jacfwd(linear)(change)) @ change

    return jax.lax.custom_root(residual, solution, lambda _, x: x, tangent_solve)
