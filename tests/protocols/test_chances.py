"""Derivatives in the accuracy, on and off its bounds, against the likelihood as a plain polynomial."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpool as jp
from tests import enumeration

pytestmark = pytest.mark.usefixtures("x64")

# Prevalence, sensitivity and specificity.
POINTS = np.array([[0.1, 1, 1], [0.3, 1, 0.9], [0.02, 0.8, 1], [0.2, 0.9, 0.95], [0.4, 1 - 1e-12, 1 - 1e-13]])


def polynomial(members, results):
    """The chance of any of these lists of results, from every true status."""
    statuses, chance = enumeration.chances(members, 1, 1)
    positives, size = statuses.sum(1), statuses.shape[1]

    def probability(x):
        positive = jnp.where(chance > 0, x[1], 1 - x[2])
        given = jnp.where(np.array(results)[:, None] == 1, positive[None], 1 - positive[None]).prod(2).sum(0)
        return given @ (x[0] ** positives * (1 - x[0]) ** (size - positives))

    return probability


def expansion(function):
    def slope(x):
        value, gradient = jax.value_and_grad(function)(x)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jit(jax.vmap(jax.jacfwd(slope, has_aux=True)))(POINTS)
    return np.column_stack([value, gradient, hessian.reshape(len(POINTS), -1)])


def ours(data):
    return lambda x: jp.Independent(jp.Assay(x[1], x[2])).log_likelihood({"prevalence": x[0]}, data)


def test_the_slope_at_full_sensitivity():
    data = jp.Retests([[0, 1], [0], [1], [2, 3]], [1, 0, 1, 0])
    slope = jax.grad(ours(data))(jnp.array([0.1, 1, 1]))[1]
    assert slope == pytest.approx(2 - 0.1 / 0.9 - 0.19 / 0.81, rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_retests(seed):
    rng = np.random.default_rng(seed)
    tangled = [rng.choice(5, 3, replace=False).tolist() for _ in range(4)]
    members = [*tangled, [5, 6, 7], [5, 6, 7], [5, 6, 7], [5, 6], [5]]
    positives = {rng.integers(5), rng.integers(5, 8)}
    result = [int(bool(positives & set(test))) for test in members]
    expected = expansion(lambda x: jnp.log(polynomial(members, [result])(x)))
    np.testing.assert_allclose(expansion(ours(jp.Retests(members, result))), expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("master", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_arrays(master):
    members, seen = enumeration.lines(2, 3) + [range(6)] * master, [(0, 0), (1, 2), (2, 1)][master:]
    count = [4.5, 2, 1][master:]

    def exact(x):
        total = 0
        for (rows, columns), number in zip(seen, count, strict=True):
            every = itertools.product([0, 1], repeat=5)
            results = [[*y, *[1] * master] for y in every if (sum(y[:2]), sum(y[2:])) == (rows, columns)]
            total += number * jnp.log(polynomial(members, results)(x))
        return total

    data = jp.Arrays((2, 3), *np.transpose(seen), count, master=1 if master else None)
    np.testing.assert_allclose(expansion(ours(data)), expansion(exact), rtol=1e-9, atol=1e-9)


@pytest.mark.slow
def test_clustered_retests():
    """A correlation this high puts much of the beta's mass where these results are impossible."""
    members, result = [[0, 1], [0], [1], [2, 3], [4]], [1, 0, 1, 0, 0]
    statuses, chance = enumeration.chances(members, 1, 1)
    prior, data = enumeration.prior(statuses, 0.2, 0.7), jp.Retests(members, result, cluster=0)

    def exact(x):
        positive = jnp.where(chance > 0, x[1], 1 - x[2])
        return jnp.log(jnp.where(np.array([result]) == 1, positive, 1 - positive).prod(1) @ prior)

    def clustered(x):
        return jp.Clustered(jp.Assay(x[1], x[2])).log_likelihood(
            {"prevalence": 0.2, "correlation": 0.7}, data
        )

    np.testing.assert_allclose(expansion(clustered), expansion(exact), rtol=1e-7, atol=1e-7)


def test_a_large_pool_keeps_its_value_and_its_slope_in_prevalence():
    value, slope = jax.value_and_grad(ours(jp.Retests([range(10_000)], [0])))(jnp.array([0.5, 1, 1]))
    np.testing.assert_allclose([value, slope[0]], [10_000 * np.log(0.5), -20_000], rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "data",
    [
        jp.Retests([[0, 1], [0], [1], [2, 3]], [1, 0, 1, 0]),
        jp.Arrays((3, 3), [0, 1, 2], [0, 1, 1], [9, 3, 1]),
    ],
    ids=["retests", "arrays"],
)
def test_the_fit_moves_with_a_perfect_assay(data):
    def estimate(accuracy):
        return jp.fit(jp.Independent(jp.Assay(accuracy[0], accuracy[1])), data).params["prevalence"]

    step = 1e-5
    near = [[estimate(1 - k * step * axis) for k in range(3)] for axis in np.eye(2)]
    expected = np.array(near) @ np.array([1.5, -2, 0.5]) / step
    np.testing.assert_allclose(jax.grad(estimate)(jnp.ones(2)), expected, rtol=1e-4, atol=1e-7)
