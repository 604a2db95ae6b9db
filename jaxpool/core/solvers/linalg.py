"""Small symmetric systems.

For one and two unknowns everything is written out entry by entry. A reduction, a gather or a call of LAPACK
is a kernel of its own, which costs far more to compile and to run than the arithmetic does.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Shaped

from jaxpool.core.arrays import Array

Vector = Float[Array, "unknown"]
Matrix = Float[Array, "unknown unknown"]


def fold(combine: Callable[[Array, Array], Array], reduce: Callable[..., Array], values: Array) -> Array:
    if values.shape[-1] > 2:
        return reduce(values, axis=-1)
    return functools.reduce(combine, jnp.unstack(values, axis=-1))


total = functools.partial(fold, jnp.add, jnp.sum)
largest = functools.partial(fold, jnp.maximum, jnp.max)
least = functools.partial(fold, jnp.minimum, jnp.min)


def pair(first: ArrayLike, second: ArrayLike) -> Float[Array, "2"]:
    """As `jnp.stack`, whose branches would keep a kernel from using vector instructions."""
    return jnp.where(np.array([True, False]), first, second)


def symmetric(first: Array, cross: Array, second: Array) -> Float[Array, "2 2"]:
    return jnp.where(np.eye(2, dtype=bool), pair(first, second)[None], cross)


def times(matrix: Matrix, vector: Vector) -> Vector:
    return total(matrix * vector[None, :])


def diagonal(matrix: Shaped[Array, "unknown unknown"]) -> Shaped[Array, "unknown"]:
    return (
        jnp.diagonal(matrix)
        if len(matrix) > 2
        else total(jnp.where(np.eye(len(matrix), dtype=bool), matrix, 0))
    )


def restrict(matrix: Matrix, free: Bool[Array, "unknown"]) -> Matrix:
    """Replace the rows and columns that are not free by the identity's."""
    return jnp.where(free[:, None] & free[None, :], matrix, np.eye(len(matrix)))


def _unit_diagonal(matrix: Matrix) -> tuple[Matrix, Vector]:
    scale = jnp.sqrt(jnp.maximum(abs(diagonal(matrix)), 1e-30))
    return matrix / (scale[:, None] * scale[None, :]), scale


def solve_uphill(curvature: Matrix, gradient: Vector) -> Vector:
    """Newton's direction with the curvature made positive, so that it always climbs."""
    if len(gradient) == 1:
        return gradient / jnp.maximum(abs(curvature[0]), 1e-100)
    if len(gradient) == 2:
        own, cross = jnp.maximum(abs(diagonal(curvature)), 1e-30), curvature[0, 1]
        # On a unit diagonal the eigenvalues are 1 ± r. A shift of 2(r - 1) reflects a negative one.
        r = abs(cross) * jnp.reciprocal(jnp.sqrt(own[0] * own[1]))
        own *= jnp.maximum(2 * r - 1, 1) + 1e-11
        return (own[::-1] * gradient - cross * gradient[::-1]) / (own[0] * own[1] - cross * cross)
    scaled, scale = _unit_diagonal(curvature)
    values, vectors = jnp.linalg.eigh(scaled)
    return vectors @ (vectors.T @ (gradient / scale) / jnp.maximum(abs(values), 1e-10)) / scale


def inverse(matrix: Matrix) -> Matrix:
    if len(matrix) == 1:
        return 1 / matrix
    if len(matrix) == 2:
        adjugate = jnp.where(np.eye(2, dtype=bool), matrix[::-1, ::-1], -matrix)
        return adjugate / (matrix[0, 0] * matrix[1, 1] - matrix[0, 1] * matrix[1, 0])
    scaled, scale = _unit_diagonal(matrix)
    return jnp.linalg.inv(scaled) / (scale[:, None] * scale[None, :])


def smallest_eigenvalue(matrix: Matrix) -> Float[Array, ""]:
    """Of the matrix scaled to a unit diagonal, so that the parameters' units do not matter."""
    scaled, _ = _unit_diagonal(matrix)
    if len(matrix) <= 2:
        return least(diagonal(scaled)) - (abs(scaled[0, 1]) if len(matrix) == 2 else 0)
    return jnp.linalg.eigvalsh(scaled)[0]
