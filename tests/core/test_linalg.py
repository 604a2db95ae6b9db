import jax
import numpy as np

from jaxpool.core.solvers import linalg


def test_three_unknowns_against_lapack(x64):
    rng = np.random.default_rng(0)
    roots, scale, vector = (
        rng.normal(size=(300, 3, 5)),
        10 ** rng.uniform(-6, 6, (300, 3)),
        rng.normal(size=(300, 3)),
    )
    # A hundred each that are positive definite, indefinite and singular.
    signs = np.repeat(
        [[1, 1, 1, 1, 1], [1, 1, -1, -1, 0], [1, 1, 0, 0, 0], [1, 0, 0, 0, 0]], [100, 100, 50, 50], 0
    )
    matrix = np.einsum("nik,nk,njk,ni,nj->nij", roots, signs, roots, scale, scale)
    step, inverse, least = jax.jit(
        jax.vmap(lambda a, b: (linalg.solve_uphill(a, b), linalg.inverse(a), linalg.smallest_eigenvalue(a)))
    )(matrix, vector * scale)
    size = np.sqrt(abs(np.diagonal(matrix, axis1=1, axis2=2)))
    outer = size[:, None] * size[:, :, None]
    expected = np.linalg.inv((matrix / outer)[:200]) / outer[:200]
    np.testing.assert_allclose(inverse[:200], expected, rtol=1e-8)
    np.testing.assert_allclose(
        step[:100], np.einsum("nij,nj->ni", expected[:100], (vector * scale)[:100]), rtol=1e-8
    )
    np.testing.assert_allclose(least, np.linalg.eigvalsh(matrix / outer)[:, 0], rtol=1e-9, atol=5e-8)
    assert ((step * vector * scale).sum(1) > 0).all()
