"""Derivatives of a search's answer, through the equation that defines it."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxpool.core.arrays import Array

T = TypeVar("T")


def follow(
    residual: Callable[[T, Array], Array], inputs: T, root: Float[Array, "*unknown"]
) -> Float[Array, "*unknown"]:
    """`root`, moving with `inputs` so that `residual(inputs, root)` stays as it is, to every order.

    `residual` is traced only under differentiation. It must close over no traced value.
    """
    return _follow(residual, inputs, jax.lax.stop_gradient(root))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _follow(residual: Callable[[T, Array], Array], inputs: T, root: Array) -> Array:
    return root


@_follow.defjvp
def _(
    residual: Callable[[T, Array], Array], primals: tuple[T, Array], tangents: tuple[T, Array]
) -> tuple[Array, Array]:
    inputs, root = primals[0], _follow(residual, *primals)
    _, change = jax.jvp(lambda inputs: residual(inputs, root), (inputs,), (tangents[0],))
    slope = jax.jacfwd(lambda root: residual(inputs, root))(root)
    return root, -change / slope if root.ndim == 0 else -jnp.linalg.solve(slope, change)
