import jax
import jax.numpy as jnp
from numpy.testing import assert_allclose

from jaxpool.core.logs import complement


def test_the_derivative_rule_of_complement_equals_autodiff(x64):
    points = jnp.array([-1e-9, -0.3, -5.0, -200.0])
    for transform in jax.grad, jax.hessian:
        expected = jax.vmap(transform(lambda x: 1 - jnp.exp(x)))(points)
        assert_allclose(jax.vmap(transform(complement))(points), expected, rtol=1e-14)
