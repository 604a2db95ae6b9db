"""A user's model is simulated from its own likelihood, or refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxpool as jp
from tests import oracles

DESIGN = jp.Pools(4, [3, 3, 3])
DILUTED = jp.Assay(0.95, 0.99, dilution=jp.Dilution(0.2))


def trend(params, pools):
    logits = params["level"] + params["slope"] * jnp.arange(pools.size.shape[0])
    return jnp.trace(pools.cluster_log_likelihood(jax.nn.sigmoid(logits)))


def diluted(params, pools):
    return pools.cluster_log_likelihood(params["p"], assay=DILUTED).sum()


def shared_season(params, pools):
    logs = pools.cluster_log_likelihood(params["p"] * jnp.array([0.2, 1]))
    return jax.nn.logsumexp(logs.sum(1)) - np.log(2)


def free_sensitivity(params, data):
    return data.cluster_log_likelihood(params["p"], assay=jp.Assay(params["sensitivity"])).sum()


def constant(key, params, clusters):
    return jnp.full(clusters, params["p"])


def model_of(function, start, **options):
    bounds = {name: (None, None) if name in ("level", "slope") else (0, 1) for name in start}
    return jp.CustomModel(function, bounds=bounds, start=start, **options)


TREND = model_of(trend, {"level": -2.0, "slope": 0.0})
CASES = {
    "trend": (TREND, {"level": -2.5, "slope": 0.7}),
    "dilution": (model_of(diluted, {"p": 0.1}), {"p": 0.25}),
    "dependent clusters": (model_of(shared_season, {"p": 0.1}), {"p": 0.3}),
}


@pytest.mark.parametrize("case", CASES)
def test_draws_and_information_are_those_of_the_whole_design(case):
    model, params = CASES[case]
    every = jp.Pools(4, DESIGN.count, oracles.all_outcomes([3, 3, 3]))
    pmf = np.exp(model.log_likelihood(params, every))
    drawn = jp.simulate(model, params, DESIGN, key=0, replicates=20_000).positive
    counts = np.bincount(np.ravel_multi_index(drawn.T, (4, 4, 4)), minlength=64)
    assert stats.chisquare(counts, pmf * len(drawn)).pvalue > 1e-3
    scores = np.stack([jp.score(model, params, every)[name] for name in params])
    assert_allclose(jp.fisher_information(model, params, DESIGN), scores * pmf @ scores.T, rtol=1e-9)


def test_a_slope_of_zero_has_its_information_traced_or_not():
    p, x = special.expit(-2), np.stack([np.ones(3), np.arange(3)])
    expected = 3 * (4 * p) ** 2 * (1 - p) ** 4 / (1 - (1 - p) ** 4) * x @ x.T
    params = {"level": -2.0, "slope": 0.0}
    assert_allclose(jp.fisher_information(TREND, params, DESIGN), expected)
    with jax.enable_x64(True):
        assert_allclose(jax.jit(lambda at: jp.fisher_information(TREND, at, DESIGN))(params), expected)


def test_a_flat_trend_keeps_the_data_of_its_seed():
    flat = jp.simulate(jp.Independent(), {"prevalence": special.expit(-2)}, DESIGN, key=5, replicates=50)
    params = {"level": -2.0, "slope": np.array([0, 1.0])}
    found = jp.simulate(TREND, params, DESIGN, key=5, replicates=50)
    assert np.array_equal(found.positive[:, 0], flat.positive)


def test_dependent_clusters_too_many_to_list_together_are_refused():
    with pytest.raises(jp.InputError, match="independent clusters"):
        jp.simulate(*CASES["dependent clusters"], jp.Pools(4, [3] * 12), key=0)


def test_a_free_sensitivity_is_drawn_or_refused():
    start, params = {"p": 0.1, "sensitivity": 0.9}, {"p": 0.5, "sensitivity": 0.7}
    model = model_of(free_sensitivity, start, sample_prevalence=constant)
    drawn = jp.simulate(model, params, jp.Pools(2, 2000), key=0, replicates=100).positive
    assert stats.binomtest(drawn.sum(), 200_000, 0.7 * 0.75).pvalue > 1e-3
    for design in jp.Pools(2, 10**6), jp.Arrays((2, 2)):
        with pytest.raises(jp.InputError, match="does not use sensitivity"):
            jp.simulate(model, params | {"sensitivity": 0.999}, design, key=0)
    matched = model_of(free_sensitivity, start, sample_prevalence=constant, assay=jp.Assay(0.7))
    drawn = jp.simulate(matched, params, jp.Pools(2, 10**6), key=0).positive
    assert stats.binomtest(drawn.sum(), 10**6, 0.7 * 0.75).pvalue > 1e-3


def test_a_sampler_that_contradicts_the_likelihood_is_refused():
    forgotten = model_of(diluted, {"p": 0.1}, sample_prevalence=constant)
    with pytest.raises(jp.InputError, match=r"p = 0\.2 are fitted far better"):
        jp.simulate(forgotten, {"p": 0.2}, jp.Pools(4, 10**5), key=0)
    given = model_of(diluted, {"p": 0.1}, sample_prevalence=constant, assay=DILUTED)
    for p in 0, 1e-12, 0.2, 1:
        own = jp.simulate(given, {"p": p}, jp.Pools(4, 10**5), key=0)
        built_in = jp.simulate(jp.Independent(DILUTED), {"prevalence": p}, jp.Pools(4, 10**5), key=0)
        assert np.array_equal(own.positive, built_in.positive)


@pytest.mark.parametrize("count", [3, 10**5], ids=["listed", "sampled"])
def test_a_function_may_close_over_a_tracer(count):
    def draw(factor):
        model = model_of(
            lambda params, pools: pools.cluster_log_likelihood(factor * params["p"]).sum(),
            {"p": 0.1},
            sample_prevalence=lambda key, params, clusters: jnp.full(clusters, factor * params["p"]),
        )
        return jp.simulate(model, {"p": 0.2}, jp.Pools(4, [count] * 3), key=0, replicates=5).positive

    with jax.enable_x64(True):
        assert np.array_equal(jax.jit(draw)(0.5), draw(0.5))
