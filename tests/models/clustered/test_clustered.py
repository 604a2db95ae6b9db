import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpool as jp
from jaxpool.core.trees import pick, resolve
from jaxpool.models.base import Problem
from tests import oracles

ASSAY = jp.Assay(sensitivity=0.9, specificity=0.98)
MIXED = jp.Pools([2, 5, 2], [2, 3, 1], oracles.all_outcomes([2, 3, 1]), cluster="a")


def assert_close(actual, expected, tolerance):
    """Absolutely, or relatively beyond 1."""
    assert np.max(abs(actual - np.asarray(expected)) / np.maximum(1, np.abs(expected))) < tolerance


def as_batch(cases):
    pools = jp.Pools.stack([jp.Pools(c["size"], c["count"], c["positive"], cluster=0) for c in cases])
    return {name: np.array([c[name] for c in cases]) for name in ("prevalence", "correlation")}, pools


def test_reference_cases(reference):
    cases = reference("cluster_likelihood")["cases"]
    assert len(cases) == 200
    for accuracy in {(c["sensitivity"], c["specificity"]) for c in cases}:
        group = [c for c in cases if (c["sensitivity"], c["specificity"]) == accuracy]
        model, (params, pools) = jp.Clustered(jp.Assay(*accuracy)), as_batch(group)
        assert_close(model.log_likelihood(params, pools), [c["log_likelihood"] for c in group], 1e-10)
        for name, gradient in jp.score(model, params, pools).items():
            assert_close(gradient, [c[f"d_{name}"] for c in group], 1e-6)


@pytest.mark.slow
def test_reference_cases_one_at_a_time(reference):
    for c in reference("cluster_likelihood")["cases"]:
        model = jp.Clustered(jp.Assay(c["sensitivity"], c["specificity"]))
        params = {name: c[name] for name in model.parameter_names}
        pools = jp.Pools(c["size"], c["count"], c["positive"], cluster=0)
        assert_close(model.log_likelihood(params, pools), c["log_likelihood"], 1e-10)


@pytest.mark.parametrize("accuracy", [(1, 1), pytest.param((0.9, 0.99), marks=pytest.mark.slow)])
def test_value_and_two_derivatives_across_the_range(accuracy):
    rng, cases = np.random.default_rng(1), []
    for _ in range(48):
        count = rng.choice([1, 2, 6], 2)
        size, positive = (
            rng.choice([1, 3, 10, 25], 2).tolist(),
            rng.integers(0, count + 1) * (rng.random() < 0.7),
        )
        prevalence = 10 ** rng.uniform(-5, -0.01)
        correlation = rng.choice(
            [0, 10 ** rng.uniform(-11, -3), 10 ** rng.uniform(-3, -0.01)], p=[0.1, 0.5, 0.4]
        )
        cases.append(
            {
                "size": size,
                "count": count.tolist(),
                "positive": positive.tolist(),
                "prevalence": prevalence,
                "correlation": correlation,
            }
        )
    model, (params, pools) = jp.Clustered(jp.Assay(*accuracy)), as_batch(cases)
    values, scores = model.log_likelihood(params, pools), jp.score(model, params, pools)
    information = jp.fisher_information(model, params, pools, kind="observed")
    for i, c in enumerate(cases):
        with mpmath.workdps(120):

            def derivative(*order, c=c):
                exact = lambda p, d: oracles.cluster(p, d, c["size"], c["count"], c["positive"], *accuracy)  # noqa: E731
                return float(
                    mpmath.diff(exact, (c["prevalence"], c["correlation"]), order, h=mpmath.mpf(10) ** -30)
                )

            assert_close(values[i], derivative(0, 0), 1e-10)
            assert_close(scores["prevalence"][i], derivative(1, 0), 1e-7)
            assert_close(scores["correlation"][i], derivative(0, 1), 1e-6)
            assert_close(information[i, 0, 0], -derivative(2, 0), 1e-4)
            assert_close(information[i, 0, 1], -derivative(1, 1), 1e-3)
            second = -derivative(0, 2)
            # The band in which docs/mathematics.md promises less for this entry.
            rounding = 1e-5 / c["prevalence"] ** 2 + 4e-3 * abs(second) if c["correlation"] < 1e-5 else 0
            assert abs(information[i, 1, 1] - second) < 1e-3 * max(1, abs(second)) + rounding


@pytest.mark.parametrize(
    ("model", "pools"),
    [
        (jp.Independent(ASSAY), MIXED),
        (jp.Clustered(ASSAY), MIXED),
        (jp.ClusteredApprox(), jp.Pools([4, 7], [5, 3], oracles.all_outcomes([5, 3]))),
    ],
)
def test_likelihood_identities(model, pools):
    """Probabilities sum to 1, the score has mean 0, and its variance is the expected information."""
    rng = np.random.default_rng(2)
    params = {name: 10 ** rng.uniform(-3, -0.1, (8, 1)) for name in model.parameter_names}
    probability = np.exp(model.log_likelihood(params, pools))
    scores = np.stack([jp.score(model, params, pools)[name] for name in model.parameter_names], -1)
    assert_allclose(probability.sum(1), 1, rtol=1e-10)
    assert_allclose(np.einsum("po,poi->pi", probability, scores), 0, atol=1e-7)
    variance = np.einsum("po,poi,poj->pij", probability, scores, scores)
    assert_allclose(jp.fisher_information(model, params, pools[0])[:, 0], variance, rtol=1e-7)


def test_bounds_are_exact():
    model = jp.Clustered(ASSAY)
    p, d = np.array([[0, 0.2], [1, 0.2], [0, 0], [1, 0], [0.3, 0], [0.3, 1], [0, 1], [1, 1]]).T[..., None]
    values = model.log_likelihood({"prevalence": p, "correlation": d}, MIXED)
    none, some, every = (
        oracles.independent(x, MIXED.size, MIXED.count, MIXED.positive, 0.9, 0.98) for x in (0, 0.3, 1)
    )
    either = np.logaddexp(np.log(0.7) + none, np.log(0.3) + every)
    assert_allclose(values, [none, every, none, every, some, either, none, every], rtol=1e-12)
    assert all(
        np.isfinite(x).all() for x in jp.score(model, {"prevalence": p, "correlation": d}, MIXED).values()
    )


def test_vanishing_prevalence_and_correlation():
    p, d = np.meshgrid([1e-30, 1e-18, 1e-9], [1e-23, 1e-21, 1e-20, 1e-16])
    pools = jp.Pools([2, 5, 2], [2, 3, 1], [[0, 0, 0], [1, 2, 0]], cluster="a")
    found = jp.Clustered().log_likelihood(
        {"prevalence": p.reshape(-1, 1), "correlation": d.reshape(-1, 1)}, pools
    )
    with mpmath.workdps(150):
        exact = [
            [float(oracles.cluster(*at, [2, 5, 2], [2, 3, 1], x)) for x in pools.positive.tolist()]
            for at in zip(p.flat, d.flat, strict=True)
        ]
    assert_close(found, exact, 1e-10)


def test_impossible_results_have_log_likelihood_minus_infinity():
    pools = jp.Pools(1, 4, [[0], [1], [4]])
    params = {"prevalence": np.array([[0.0], [1.0]])}
    assert jp.Independent().log_likelihood(params, pools).tolist() == [
        [0, -np.inf, -np.inf],
        [-np.inf, -np.inf, 0],
    ]
    score = jp.score(jp.Independent(), params, pools)["prevalence"]
    assert_allclose([score[0, 0], score[1, 2]], [-4, 4])


def test_approximation_is_the_beta_binomial_with_the_pool_moments():
    size, count, positive = np.array([4, 7]), np.array([5, 3]), oracles.all_outcomes([5, 3])
    p, d = 10 ** np.random.default_rng(3).uniform(-3, -0.1, (2, 8, 1, 1))
    one, two = (stats.betabinom.pmf(0, k, p * (1 - d) / d, (1 - p) * (1 - d) / d) for k in (size, 2 * size))
    correlation = (two - one**2) / (one * (1 - one))
    assert_allclose(jp.pool_moments(p, d, size=size), (1 - one, correlation), rtol=1e-7)
    expected = stats.betabinom.logpmf(
        positive, count, (1 - one) * (1 / correlation - 1), one * (1 / correlation - 1)
    )
    params = {"prevalence": p[..., 0], "correlation": d[..., 0]}
    assert_allclose(
        jp.ClusteredApprox().log_likelihood(params, jp.Pools(size, count, positive)),
        expected.sum(-1),
        rtol=1e-7,
    )


def test_approximation_names_the_data_it_cannot_take():
    with pytest.raises(jp.InputError, match=r"cluster north has sizes 5 and 10\. Use Clustered"):
        jp.fit(jp.ClusteredApprox(), jp.Pools([5, 10, 5], 2, 1, cluster=["north", "north", "south"]))
    with pytest.raises(jp.InputError, match="perfect assay"):
        jp.ClusteredApprox(ASSAY)


@pytest.mark.parametrize(
    ("assay", "pools"),
    [
        (None, jp.Pools(25, 10, np.tile(np.arange(11), (256, 1)))),
        (ASSAY, jp.Pools([1, 40, 7, 100, 3], [30, 4, 1, 2, 9], [[3, 4, 0, 2, 0]], cluster=[0, 0, 1, 2, 2])),
    ],
    ids=["listed", "unequal"],
)
def test_the_solvers_derivatives_equal_autodiff_of_the_likelihood(x64, assay, pools):
    """On the lattice, on moving nodes, and in several blocks of those."""
    problem = pick(resolve(jp.Clustered(assay)._bind_search(pools)), 0)
    p, d = np.meshgrid([1e-5, 3e-3, 0.05, 0.5, 0.999], [1e-4, 4e-4, 2e-3, 0.05, 0.99])

    @jax.jit
    @jax.vmap
    def expansions(vector):
        ready = problem.prepare()
        x = ready.box().encode(vector)
        return ready.expansion()(x), Problem.expansion(ready)(x)

    by_sums, by_autodiff = expansions(np.stack([p.ravel(), d.ravel()], axis=1))
    for found, expected, tolerance in zip(by_sums[1:], by_autodiff[1:], (1e-10, 1e-8, 1e-6), strict=True):
        assert_close(found, expected, tolerance)
