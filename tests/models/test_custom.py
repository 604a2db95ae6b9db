import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxpool as jp
from tests import oracles

SEEDS = jp.datasets.seed_health()
MAIZE = jp.datasets.maize(simulated=True)


def madsen(p, d, xp=jnp):
    return xp.stack([p, 0 * p, 1 + 0 * p]), xp.stack([1 - d, d * (1 - p), d * p])


def morel_neerchal(p, d, xp=jnp):
    return xp.stack([p + (1 - p) * xp.sqrt(d), p - p * xp.sqrt(d)]), xp.stack([p, 1 - p])


def mixture_model(mixture):
    def log_likelihood(params, pools):
        prevalences, weights = mixture(params["prevalence"], params["correlation"])
        clusters = pools.cluster_log_likelihood(prevalences) + jnp.log(weights)[:, None]
        return jax.nn.logsumexp(clusters, axis=0).sum()

    bounds = {"prevalence": (0, 1), "correlation": (0, 1)}
    return jp.CustomModel(log_likelihood, bounds=bounds, start={"prevalence": 0.01, "correlation": 0.1})


MODELS = {mixture: mixture_model(mixture) for mixture in (madsen, morel_neerchal)}


def oracle(mixture, p, d, size, count, positive):
    prevalences, weights = mixture(p, d, np)
    clusters = weights @ stats.binom.pmf(positive, count, oracles.chance(prevalences[:, None], size))
    return np.log(np.maximum(clusters, 1e-300)).sum()


def best_over(function):
    grid = np.linspace(1e-9, 1 - 1e-9, 101) ** 2
    at = np.argmax([function(x) for x in grid])
    bounds = grid[max(at - 1, 0)], grid[min(at + 1, 100)]
    return -optimize.minimize_scalar(lambda x: -function(x), bounds=bounds, options={"xatol": 1e-12}).fun


@pytest.mark.parametrize("mixture", MODELS)
def test_fit_and_profile_interval(mixture):
    def exact(p, d):
        return oracle(mixture, p, d, SEEDS.size, SEEDS.count, SEEDS.positive)

    fit, interval = jp.fit(MODELS[mixture], SEEDS), jp.interval(MODELS[mixture], SEEDS)
    assert fit.status == jp.Status.CONVERGED
    assert_allclose(
        fit.log_likelihood, exact(*(fit.params[name] for name in MODELS[mixture].parameter_names)), rtol=1e-12
    )
    assert_allclose(fit.log_likelihood, best_over(lambda p: best_over(lambda d: exact(p, d))), atol=1e-7)
    for limit in interval.lower, interval.upper:
        assert_allclose(
            2 * (fit.log_likelihood - best_over(lambda d, p=limit: exact(p, d))),
            stats.chi2.ppf(0.95, 1),
            atol=1e-5,
        )


@pytest.mark.parametrize("mixture", MODELS)
def test_bounds_in_a_batch(mixture):
    fit = jp.fit(MODELS[mixture], jp.Pools(10, 6, [[0, 0, 0], [2, 2, 2], [6, 6, 6]]))
    assert fit.status.tolist() == [jp.Status.BOUNDARY] * 3
    assert fit.params["prevalence"][[0, 2]].tolist() == [0, 1]
    assert fit.params["correlation"][1] == 0
    assert_allclose(fit.params["prevalence"][1], 1 - (2 / 3) ** 0.1, rtol=1e-7)


@pytest.mark.parametrize("mixture", MODELS)
def test_information_and_simulation_follow_from_the_likelihood(mixture):
    model, params, design = MODELS[mixture], {"prevalence": 0.1, "correlation": 0.2}, jp.Pools(5, [3, 3])

    def pmf(p, d):
        return np.exp([oracle(mixture, p, d, 5, 3, x) for x in range(4)])

    slopes = (
        np.array([pmf(0.1 + 1e-6, 0.2) - pmf(0.1 - 1e-6, 0.2), pmf(0.1, 0.2 + 1e-6) - pmf(0.1, 0.2 - 1e-6)])
        / 2e-6
    )
    assert_allclose(
        jp.fisher_information(model, params, design), 2 * slopes / pmf(0.1, 0.2) @ slopes.T, rtol=1e-6
    )
    drawn = jp.simulate(model, params, design, key=0, replicates=5000).positive
    assert stats.chisquare(np.bincount(drawn.ravel()), drawn.size * pmf(0.1, 0.2)).pvalue > 1e-3


def test_many_parameters_by_lbfgs():
    positive = np.random.default_rng(0).integers(1, 20, 40)

    def one_prevalence_a_row(params, pools):
        log_clean = pools.size * jax.nn.log_sigmoid(-params["logit"])
        return (
            pools.positive * jnp.log(-jnp.expm1(log_clean)) + (pools.count - pools.positive) * log_clean
        ).sum()

    model = jp.CustomModel(
        one_prevalence_a_row, bounds={"logit": (None, None)}, start={"logit": np.full(40, -2.0)}
    )
    fit = jp.fit(model, jp.Pools(5, 20, positive))
    assert fit.converged
    assert model.parameter_names[3] == "logit[3]"
    assert_allclose(stats.logistic.cdf(fit.params["logit"]), 1 - (1 - positive / 20) ** 0.2, rtol=1e-9)


def test_ridges_and_nan_are_reported():
    def ridge(params, pools):
        return jnp.where(pools.positive[0] == 0, jnp.nan, -((params["a"] + params["b"] - 1) ** 2))

    model = jp.CustomModel(ridge, bounds={"a": (None, None), "b": (0, None)}, start={"a": 3, "b": 2})
    fit = jp.fit(model, jp.Pools(5, 5, [[1], [0]]))
    assert fit.status.tolist() == [jp.Status.NOT_IDENTIFIED, jp.Status.NOT_CONVERGED]
    assert not fit.converged.any()


def test_a_maximum_at_infinity_is_not_identified():
    def by_rate(params, pools):
        return pools.cluster_log_likelihood(-jnp.expm1(-params["rate"])).sum()

    model = jp.CustomModel(by_rate, bounds={"rate": (0, None)}, start={"rate": 0.1})
    assert jp.fit(model, jp.Pools(10, 50, [[50], [20]])).converged.tolist() == [False, True]


def test_a_likelihood_that_is_no_distribution_is_not_simulated():
    def half(params, pools):
        return pools.cluster_log_likelihood(params["p"]).sum() - np.log(2)

    with pytest.raises(jp.InputError, match=r"sum to 0\.5, not 1"):
        jp.simulate(jp.CustomModel(half, bounds={"p": (0, 1)}, start={"p": 0.1}), {"p": 0.1}, MAIZE, key=0)


def test_a_sampler_serves_clusters_too_large_to_list():
    model = jp.CustomModel(
        lambda params, pools: pools.cluster_log_likelihood(params["p"]).sum(),
        bounds={"p": (0, 1)},
        start={"p": 0.1},
        sample_prevalence=lambda key, params, clusters: jnp.full(clusters, params["p"]),
    )
    drawn = jp.simulate(model, {"p": 0.1}, jp.Pools(2, 10**6), key=0)
    assert abs(drawn.positive[0] - 190_000) < 4 * np.sqrt(190_000)


def test_a_new_model_sees_a_changed_outside_value():
    settings = {}

    def log_likelihood(params, data):
        return -((params["mean"] - settings["centre"]) ** 2)

    for settings["centre"] in 1.0, 2.0:
        model = jp.CustomModel(log_likelihood, bounds={"mean": (None, None)}, start={"mean": 0.0})
        assert model.log_likelihood({"mean": 0.0}, jp.Pools(1, 1, 0)) == -(settings["centre"] ** 2)


@pytest.mark.slow
def test_parameters_that_a_bound_leaves_without_effect_are_not_identified():
    def thinned(params, data):
        own = params["mean"] * jnp.array([2 * params["share"], 1]) / 2
        weights = jnp.array([[params["weight"]], [1 - params["weight"]]])
        return jax.nn.logsumexp(data.cluster_log_likelihood(own), axis=0, b=weights).sum()

    start = {"mean": 0.05, "share": 0.2, "weight": 0.3}
    model = jp.CustomModel(thinned, bounds=dict.fromkeys(start, (0, 1)), start=start)
    fit = jp.fit(model, jp.Pools(5, 10, [0] * 20))
    assert fit.status == jp.Status.NOT_IDENTIFIED
    assert_allclose(fit.log_likelihood, 0, atol=1e-9)


@pytest.mark.slow
def test_a_gentle_slope_to_a_bound_counts_beside_a_steep_one():
    def separate(params, data):
        own = {"prevalence": jnp.stack([params[name] for name in "abc"])}
        return jp.Independent().cluster_log_likelihood(own, data, paired=True).sum()

    model = jp.CustomModel(separate, bounds=dict.fromkeys("abc", (0, 1)), start=dict.fromkeys("abc", 0.01))
    fit = jp.fit(model, jp.Pools([100, 1, 5], [10**5, 2, 20], [0, 0, 4]))
    assert fit.status == jp.Status.BOUNDARY
    assert_allclose([fit.params[name] for name in "abc"], [0, 0, 1 - 0.8**0.2], rtol=1e-7)
