import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxpool.core import elementary

MAGNITUDES = np.concatenate([np.geomspace(1e-300, 1e-3, 200), np.random.default_rng(0).uniform(0, 3, 400)])
POWERS = np.concatenate([MAGNITUDES, np.linspace(3, 705, 200)])
POWERS = np.concatenate([POWERS, -POWERS, [0]])
POSITIVE = np.concatenate([MAGNITUDES, 1 / MAGNITUDES, 1 + MAGNITUDES, [3e-308, 1.7e308, 0.5**0.5, 2**0.5]])
ABOVE_MINUS_ONE = np.concatenate([MAGNITUDES, 1 / MAGNITUDES, -MAGNITUDES / 3])


@pytest.mark.parametrize(
    ("name", "points"), [("exp", POWERS), ("expm1", POWERS), ("log", POSITIVE), ("log1p", ABOVE_MINUS_ONE)]
)
def test_values_are_within_a_few_units_in_the_last_place(name, points, x64):
    with mpmath.workdps(40):
        expected = [float(getattr(mpmath, name)(mpmath.mpf(x))) for x in points]
    assert_allclose(jax.jit(getattr(elementary, name))(jnp.array(points)), expected, rtol=1e-15)


def test_the_exponential_with_its_excess_over_one(x64):
    points = jnp.append(POWERS[POWERS <= 0], -1e200)
    both = jax.jit(elementary.exp_and_expm1)(points)
    assert_allclose(both, [np.exp(points), np.expm1(points)], rtol=1e-15)
    for transform in jax.jacrev, jax.hessian:
        assert_allclose(transform(elementary.exp_and_expm1)(-2.0), np.exp([-2, -2]), rtol=1e-15)


def test_extremes(x64):
    points = jnp.array([-np.inf, -1e300, -800, np.nan])
    assert_allclose(elementary.exp(points), [0, 0, 0, np.nan], atol=1e-307)
    assert_allclose(elementary.expm1(points), [-1, -1, -1, np.nan], rtol=0)
    assert_allclose(elementary.log(jnp.array([np.inf, np.nan])), [np.inf, np.nan])


@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p"])
def test_derivative_rules_equal_autodiff(name, x64):
    points = jnp.array([1e-9, 0.3, 5.0, 200.0])
    for transform in jax.grad, jax.hessian:
        ours, expected = (jax.vmap(transform(getattr(module, name)))(points) for module in (elementary, jnp))
        assert_allclose(ours, expected, rtol=1e-14)
