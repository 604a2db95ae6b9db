"""Small symmetric systems. Closed forms for one and two unknowns batch far faster than LAPACK."""

import jax.numpy as jnp
import numpy as np

from jaxpool.core.trees import Values


def restrict(matrix: Values, free: Values) -> Values:
    """Replace the rows and columns that are not free by the identity's."""
    return jnp.where(free[:, None] & free[None, :], matrix, np.eye(len(matrix)))


def _unit_diagonal(matrix: Values) -> tuple[Values, Values]:
    scale = jnp.sqrt(jnp.maximum(abs(jnp.diagonal(matrix)), 1e-30))
    return matrix / (scale[:, None] * scale[None, :]), scale


def solve_uphill(curvature: Values, gradient: Values) -> Values:
    """Newton's direction with each eigenvalue made positive, so that it always climbs."""
    if len(gradient) == 1:
        return gradient / jnp.maximum(abs(curvature[0]), 1e-100)
    scaled, scale = _unit_diagonal(curvature)
    if len(gradient) == 2:
        a, b, c = scaled[0, 0], scaled[0, 1], scaled[1, 1]
        # For a 2 x 2 matrix, |M| = (M² + |det M|) / sqrt(tr M² + 2 |det M|), and det |M| = |det M|.
        determinant = abs(a * c - b * b) + 1e-10
        p, q, r = a * a + b * b + determinant, b * (a + c), c * c + b * b + determinant
        u, v = gradient / scale
        return jnp.stack([r * u - q * v, p * v - q * u]) / (jnp.sqrt(p + r) * determinant * scale)
    values, vectors = jnp.linalg.eigh(scaled)
    return vectors @ (vectors.T @ (gradient / scale) / jnp.maximum(abs(values), 1e-10)) / scale


def inverse(matrix: Values) -> Values:
    if len(matrix) == 1:
        return 1 / matrix
    if len(matrix) == 2:
        a, b, c = matrix[0, 0], matrix[0, 1], matrix[1, 1]
        return jnp.array([[c, -b], [-b, a]]) / (a * c - b * b)
    scaled, scale = _unit_diagonal(matrix)
    return jnp.linalg.inv(scaled) / (scale[:, None] * scale[None, :])


def smallest_eigenvalue(matrix: Values) -> Values:
    """Of the matrix scaled to a unit diagonal, so that the parameters' units do not matter."""
    scaled, _ = _unit_diagonal(matrix)
    if len(matrix) <= 2:
        return jnp.diagonal(scaled).min() - (abs(scaled[0, 1]) if len(matrix) == 2 else 0)
    return jnp.linalg.eigvalsh(scaled)[0]
