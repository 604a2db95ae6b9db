import jax
import jax.numpy as jnp
import mpmath
from numpy.testing import assert_allclose

from jaxpool.core.logs import LOG_ZERO, log_complement


def test_log_complement_and_its_derivative_rules(x64):
    points = jnp.array([-1e-100, -1e-9, -0.3, -5.0, -200.0, -1e4])
    with mpmath.workdps(150):
        odds = [1 / mpmath.expm1(-mpmath.mpf(x)) for x in points.tolist()]
        expected = [[float(y) for y in (-mpmath.log1p(x), -x, -x * (1 + x))] for x in odds]
    values, slopes, curvatures = zip(*expected, strict=True)
    assert_allclose(log_complement(points), values, rtol=1e-15)
    assert_allclose(jax.vmap(jax.grad(log_complement))(points), slopes, rtol=1e-14)
    assert_allclose(jax.vmap(jax.hessian(log_complement))(points), curvatures, rtol=1e-14)
    plain = jax.vmap(jax.hessian(lambda x: jnp.log(1 - jnp.exp(x))))(points[2:4])
    assert_allclose(plain, curvatures[2:4], rtol=1e-13)
    assert jax.value_and_grad(log_complement)(0.0) == (LOG_ZERO, 0)
