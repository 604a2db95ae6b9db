"""Small symmetric systems.

For up to three unknowns everything is written out entry by entry. A reduction, a gather or a call of LAPACK
is a kernel of its own, which costs far more to compile and to run than the arithmetic does.
"""

import functools
import itertools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Shaped

from jaxpool.core.arrays import Array

Vector = Float[Array, "unknown"]
Matrix = Float[Array, "unknown unknown"]

_BITS = np.array([1, 2, 4])  # the sum of two tells which they were


def fold(combine: Callable[[Array, Array], Array], reduce: Callable[..., Array], values: Array) -> Array:
    if values.shape[-1] > 3:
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


def triple(first: ArrayLike, second: ArrayLike, third: ArrayLike) -> Float[Array, "3"]:
    return jnp.where(np.arange(3) == 0, first, jnp.where(np.arange(3) == 1, second, third))


def symmetric_three(entry: Callable[[int, int], Array]) -> Float[Array, "3 3"]:
    """From its entries on and above the diagonal."""
    matrix = jnp.zeros((3, 3))
    for i, j in itertools.combinations_with_replacement(range(3), 2):
        matrix = jnp.where(np.add.outer(_BITS, _BITS) == _BITS[i] + _BITS[j], entry(i, j), matrix)
    return matrix


def times(matrix: Matrix, vector: Vector) -> Vector:
    return total(matrix * vector[None, :])


def diagonal(matrix: Shaped[Array, "unknown unknown"]) -> Shaped[Array, "unknown"]:
    return (
        jnp.diagonal(matrix)
        if len(matrix) > 3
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
    if len(gradient) == 3:
        return _solve_three(scaled, gradient / scale) / scale
    values, vectors = jnp.linalg.eigh(scaled)
    return vectors @ (vectors.T @ (gradient / scale) / jnp.maximum(abs(values), 1e-10)) / scale


def _solve_three(matrix: Float[Array, "3 3"], vector: Float[Array, "3"]) -> Float[Array, "3"]:
    """By elimination, with every pivot made positive. The diagonal is taken as 1."""
    a, b = matrix[0, 1], matrix[0, 2]
    second = jnp.maximum(abs(1 - a * a), 1e-10)
    c = (matrix[1, 2] - a * b) / second
    third = jnp.maximum(abs(1 - b * b - c * c * second), 1e-10)
    left = vector[1] - a * vector[0]
    z = (vector[2] - b * vector[0] - c * left) / third
    y = left / second - c * z
    return triple(vector[0] - a * y - b * z, y, z)


def _cofactor(matrix: Float[Array, "3 3"], i: int, j: int) -> Float[Array, ""]:
    (a, b), (c, d) = (((k + 1) % 3, (k + 2) % 3) for k in (i, j))
    return matrix[a, c] * matrix[b, d] - matrix[a, d] * matrix[b, c]


def _determinant(matrix: Float[Array, "3 3"]) -> Float[Array, ""]:
    return functools.reduce(jnp.add, (matrix[0, j] * _cofactor(matrix, 0, j) for j in range(3)))


def inverse(matrix: Matrix) -> Matrix:
    if len(matrix) == 1:
        return 1 / matrix
    if len(matrix) == 2:
        adjugate = jnp.where(np.eye(2, dtype=bool), matrix[::-1, ::-1], -matrix)
        return adjugate / (matrix[0, 0] * matrix[1, 1] - matrix[0, 1] * matrix[1, 0])
    scaled, scale = _unit_diagonal(matrix)
    if len(matrix) == 3:
        adjugate = symmetric_three(functools.partial(_cofactor, scaled))
        return adjugate / (_determinant(scaled) * scale[:, None] * scale[None, :])
    return jnp.linalg.inv(scaled) / (scale[:, None] * scale[None, :])


def smallest_eigenvalue(matrix: Matrix) -> Float[Array, ""]:
    """Of the matrix scaled to a unit diagonal, so that the parameters' units do not matter."""
    scaled, _ = _unit_diagonal(matrix)
    if len(matrix) <= 2:
        return least(diagonal(scaled)) - (abs(scaled[0, 1]) if len(matrix) == 2 else 0)
    if len(matrix) == 3:  # the cubic's root by cosines, which is good to 1e-8 where the root is double
        mean = total(diagonal(scaled)) / 3
        centred = scaled - mean * np.eye(3)
        spread = jnp.sqrt(jnp.maximum(total(total(centred * centred)) / 6, 1e-60))
        angle = jnp.arccos(jnp.clip(_determinant(centred / spread) / 2, -1, 1))
        return mean + 2 * spread * jnp.cos((angle + 2 * np.pi) / 3)
    return jnp.linalg.eigvalsh(scaled)[0]
