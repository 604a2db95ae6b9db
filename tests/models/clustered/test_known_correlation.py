import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxpool as jp
from tests.oracles import ClusteredSurveys

DROP = stats.chi2.ppf(0.95, 1) / 2
# Surveys of 30 clusters with 0, 1 and 2 positive pools, and one with ten in a single cluster.
POSITIVE = np.array([[0] * 30, [1] + [0] * 29, [1, 1] + [0] * 28, [10, 1] + [0] * 28])
SURVEYS = jp.Pools(25, 10, POSITIVE)
ORACLE = ClusteredSurveys(np.full(30, 25), np.full(30, 10), POSITIVE, np.arange(30))


def test_a_cap_gives_a_clean_survey_the_lowest_limit():
    model = jp.Clustered(largest_correlation=0.005)
    fit, limits = jp.fit(model, SURVEYS), jp.interval(model, SURVEYS)
    assert_allclose(limits.upper[:3], [0.000395, 0.00081, 0.00105], rtol=5e-3)
    assert fit.params["correlation"].tolist() == [0, 0, 0, 0.005]
    assert (fit.status == jp.Status.BOUNDARY).all()
    profile = ORACLE.at(limits.upper, np.linspace(0, 0.005, 501)[:, None]).max(0)
    assert_allclose(fit.log_likelihood - profile, DROP, atol=1e-6)


@pytest.mark.parametrize("correlation", [0, 1e-4, 0.01, 0.6])
def test_a_known_correlation_leaves_the_prevalence_alone(correlation):
    model = jp.Clustered(correlation=correlation)
    fit, limits = jp.fit(model, SURVEYS), jp.interval(model, SURVEYS)
    assert model.parameter_names == ("prevalence",)
    assert fit.status.tolist() == [jp.Status.BOUNDARY] + [jp.Status.CONVERGED] * 3
    for i in range(1, 4):
        best = optimize.minimize_scalar(
            lambda u, i=i: -ORACLE.at(np.exp(u), correlation)[i], bounds=(-12, -1), options={"xatol": 1e-10}
        )
        assert_allclose(fit.params["prevalence"][i], np.exp(best.x), rtol=1e-6)
    assert_allclose(fit.log_likelihood, ORACLE.at(fit.params["prevalence"], correlation), atol=1e-9)
    assert_allclose(fit.log_likelihood - ORACLE.at(limits.upper, correlation), DROP, atol=1e-8)


@pytest.mark.slow
def test_a_known_correlation_is_the_same_distribution():
    known, truth = jp.Clustered(correlation=0.02), {"prevalence": 0.03}
    both = truth | {"correlation": 0.02}
    assert_allclose(
        known.log_likelihood(truth, SURVEYS), jp.Clustered().log_likelihood(both, SURVEYS), rtol=1e-12
    )
    design = jp.Pools(5, [2000, 3000])  # too many outcomes to list
    drawn = (
        jp.simulate(*each, design, key=0, replicates=4) for each in ((known, truth), (jp.Clustered(), both))
    )
    assert np.array_equal(*(each.positive for each in drawn))


@pytest.mark.slow
def test_a_limit_is_differentiable_in_the_known_correlation(x64):
    def upper(correlation):
        return jp.interval(jp.Clustered(correlation=correlation), SURVEYS[2]).upper

    assert_allclose(jax.grad(upper)(0.01), (upper(0.01001) - upper(0.00999)) / 2e-5, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correlation": 0.1, "largest_correlation": 0.2}, "not both"),
        ({"correlation": 1.5}, "correlation must be between 0 and 1"),
        ({"correlation": [0.1, 0.2]}, "single number"),
        ({"largest_correlation": 0}, "give correlation=0"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.Clustered(**options)


def test_a_cluster_too_large_to_integrate_is_refused():
    with pytest.raises(jp.InputError, match=r"about 1e\+12 individuals.*500,000,000,000"):
        jp.fit(jp.Clustered(), jp.Pools(10**6, 10**6, [5, 7]))
    with pytest.raises(jp.InputError, match="500,000,000,000"):
        jp.bayes.posterior(jp.Clustered(), jp.Pools(10**6, 10**6, [5, 7]), key=0)
    with pytest.raises(jp.InputError, match="500,000,000,000"):
        jp.regress("y ~ 1", {"y": [5, 7], "site": [1, 2]}, size=10**6, count=10**6, cluster="site")


def test_a_cap_cannot_be_traced(x64):
    with pytest.raises(jp.InputError, match="cannot be traced"):
        jax.jit(lambda cap: jp.Clustered(largest_correlation=cap))(0.01)


@pytest.mark.slow
def test_vast_clusters_are_still_fitted():
    # Positives this rare are negative binomial, whose estimate is their mean.
    found = jp.fit(jp.Clustered(), jp.Pools(10**6, 64_000, [5, 50, 20]))
    assert_allclose(found.params["prevalence"], 25 / 64e9, rtol=1e-3)


def test_mixed_results_are_impossible_at_correlation_one():
    positive = np.zeros((2, 30), int)
    positive[:, 0] = 10, 4
    fit = jp.fit(jp.Clustered(correlation=1), jp.Pools(25, 10, positive))
    assert fit.converged.tolist() == [True, False]
    assert_allclose(fit.params["prevalence"], [1 / 30, np.nan], rtol=1e-8)
