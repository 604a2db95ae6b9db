"""Derivatives at a sensitivity or a specificity of exactly 1, and through estimates and limits."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpool as jp
from tests import oracles

SIZE, COUNT = [100, 3], [2, 3]
OUTCOMES = np.array([[2, 3], [1, 3], [2, 2], [1, 2], [0, 0], [1, 0]])


def test_clustered_pools(x64):
    """With one negative pool, the likelihood has a slope at prevalences where it is 0."""

    def value(accuracy, truth):
        model, pools = jp.Clustered(jp.Assay(*accuracy)), jp.Pools(SIZE, COUNT, OUTCOMES, cluster=0)
        return model.log_likelihood({"prevalence": truth[0], "correlation": truth[1]}, pools)

    def slopes(accuracy, truth):
        return (jax.jacfwd(value)(accuracy, truth),) * 2

    both = jax.jit(jax.jacfwd(slopes, has_aux=True))
    for truth, accuracy in ((0.02, 0.05), (1, 1)), ((0.3, 0.6), (1, 1)), ((0.01, 0.0), (1, 0.98)):
        second, first = both(jnp.array(accuracy, float), jnp.array(truth))
        for i, positive in enumerate(OUTCOMES.tolist()):
            with mpmath.workdps(150):
                exact = [
                    float(
                        mpmath.diff(
                            lambda *x, at=(*truth, SIZE, COUNT, positive): oracles.cluster(*at, *x),
                            accuracy,
                            order,
                            h=mpmath.mpf(10) ** -40,
                        )
                    )
                    for order in ((1, 0), (0, 1), (2, 0), (1, 1), (0, 2))
                ]
            assert_allclose([*first[i], *second[i][np.triu_indices(2)]], exact, rtol=1e-7, atol=1e-7)


def overlapping_information(sensitivity, specificity, prevalence=0.1):
    """Of a pool of two and one of its members, from the chances of their four outcomes."""

    def chance(p, pool, member):
        def reads(result, truth):
            positive = sensitivity if truth else 1 - specificity
            return positive if result else 1 - positive

        states = (p, 1, 1), ((1 - p) * p, 1, 0), ((1 - p) ** 2, 0, 0)
        return sum(weight * reads(pool, a) * reads(member, b) for weight, a, b in states)

    p = mpmath.mpf(prevalence)
    return sum(mpmath.diff(lambda p, y=y: chance(p, *y), p) ** 2 / chance(p, *y) for y in np.ndindex(2, 2))


@pytest.mark.slow
def test_outcomes_that_a_perfect_test_rules_out_still_move_the_information(x64):
    def information(*accuracy, data=jp.Retests([[0, 1], [0]])):  # noqa: B008
        return jp.fisher_information(jp.Independent(jp.Assay(*accuracy)), {"prevalence": 0.1}, data)[0, 0]

    for i, slope in enumerate((jax.jit(jax.grad(information, 0)), jax.jit(jax.jacfwd(information, 1)))):
        with mpmath.workdps(60):
            step = mpmath.mpf(10) ** -20
            near, far = (overlapping_information(*(1 - n * step * (j == i) for j in (0, 1))) for n in (1, 2))
            assert_allclose(slope(1.0, 1.0), float((near - far) / step), rtol=1e-9)

    @jax.jit
    def of_arrays(specificity):
        return information(1.0, specificity, data=jp.Arrays((2, 3), count=4))

    now, before, earlier = (of_arrays(1 - 1e-6 * n) for n in range(3))
    assert_allclose(jax.jit(jax.jacfwd(of_arrays))(1.0), (3 * now - 4 * before + earlier) / 2e-6, rtol=1e-6)
    for absent in jax.grad(information, (0, 1)), jax.hessian(information):
        with pytest.raises(jp.InputError, match="one accuracy at a time"):
            absent(1.0, 1.0)
    assert np.isnan(jax.jit(jax.jacfwd(information, (0, 1)))(1.0, 1.0)).all()


POOLS = jp.Pools([5, 20, 20, 5], 8, [1, 6, 0, 0])
ANSWERS = {
    "firth": lambda assay: jp.point_estimate(jp.Independent(assay), POOLS, method="firth").params[
        "prevalence"
    ],
    "profile": lambda assay: jp.interval(jp.Independent(assay), POOLS).upper,
    "score": lambda assay: jp.interval(jp.Independent(assay), POOLS, method="skew-score").lower,
    "gart": lambda assay: jp.point_estimate(jp.Independent(assay), POOLS, method="gart").params["prevalence"],
    "clustered profile": lambda assay: jp.interval(jp.Clustered(assay), POOLS).upper,
    "test": lambda assay: jp.likelihood_test(jp.Independent(assay), POOLS, null=0.1).p_value,
}


@pytest.mark.parametrize(
    "name", [x if x == "profile" else pytest.param(x, marks=pytest.mark.slow) for x in ANSWERS]
)
def test_estimates_and_limits_have_gradients(x64, name):
    def answer(sensitivity):
        return ANSWERS[name](jp.Assay(sensitivity, 0.99))

    slope, step = jax.jit(jax.grad(answer)), 1e-4
    for sensitivity in 0.9, 1.0:
        now, before, earlier = (answer(sensitivity - step * n) for n in range(3))
        assert_allclose(slope(sensitivity), (3 * now - 4 * before + earlier) / (2 * step), rtol=2e-4)
