"""Posteriors under a correlation that is held, or capped."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxpool as jp

POSITIVE = np.array([0, 0, 5, 1, 0, 3])
POOLS = jp.Pools(1, 6, POSITIVE)
LEVELS = (np.arange(400) + 0.5) / 400
NESTED = {"village": list("aabbcc"), "site": [1, 2] * 3}


def likelihood(p, total):
    return np.prod([stats.betabinom.pmf(x, 6, p * total, (1 - p) * total) for x in POSITIVE], axis=0)


@pytest.mark.slow
def test_a_held_correlation_reaches_the_posterior_the_clusters_and_the_predictions():
    result = jp.bayes.posterior(jp.Clustered(correlation=0.2), POOLS, method="quadrature")
    grid = stats.beta.ppf(LEVELS, 0.5, 0.5)
    assert result.parameter_names == ("prevalence",)
    assert result.summary()["mean"].item() == pytest.approx(
        np.average(grid, weights=likelihood(grid, 4)), 1e-5
    )
    p = result.samples["prevalence"]
    own = result.cluster_prevalence(key=0)[:, 2]
    assert stats.kstest(stats.beta.cdf(own, 4 * p + 5, 4 * (1 - p) + 1), "uniform").pvalue > 0.001
    chances = stats.betabinom.pmf(np.arange(7)[:, None], 6, 4 * p, 4 * (1 - p))
    np.testing.assert_allclose(np.exp(result.pointwise_log_likelihood()), chances[POSITIVE].T, rtol=1e-7)
    assert (
        stats.chisquare(np.bincount(result.predictive(key=1).positive[:, 0]), chances.sum(1)).pvalue > 0.001
    )


@pytest.mark.slow
def test_a_cap_truncates_the_spread_at_each_prevalence():
    model = jp.Clustered(largest_correlation=0.1)
    p = stats.beta.ppf(LEVELS, 0.5, 0.5)[None]
    largest = np.sqrt(0.1 / 0.9 / (p * (1 - p)))
    total = 1 / (stats.truncexpon.ppf(LEVELS[:, None], largest / 2, scale=2) ** 2 * p * (1 - p))
    result, weights = jp.bayes.posterior(model, POOLS, method="quadrature"), likelihood(p, total)
    expected = [np.average(x, weights=weights) for x in (p + 0 * total, 1 / (1 + total))]
    np.testing.assert_allclose(result.summary()["mean"], expected, rtol=1e-3)
    assert result.summary(side="lower").upper["correlation"] == 0.1
    drawn = jp.bayes.prior_predictive(model, POOLS, key=0, draws=4000).samples["correlation"]
    assert stats.ks_2samp(drawn, np.ravel(1 / (1 + total))).pvalue > 0.001


@pytest.mark.slow
def test_a_cap_bounds_every_level():
    model = jp.Clustered(largest_correlation=0.1)
    drawn = jp.bayes.prior_predictive(model, POOLS, cluster=NESTED, key=0).samples
    assert (drawn["correlation_village"] <= drawn["correlation_site"]).all()
    assert 0.09 < drawn["correlation_site"].max() <= 0.1 + 1e-12


@pytest.mark.parametrize(
    ("setting", "options", "message"),
    [
        ("correlation", {"cluster": NESTED}, "Give largest_correlation"),
        ("correlation", {"prior": {"spread": dist.Exponential()}}, "names 'spread'"),
        ("largest_correlation", {"prior": {"spread": dist.Exponential()}}, "below 0.1"),
        ("largest_correlation", {"prior": {"correlation": dist.Beta(1, 1)}}, "between 0 and 0.1"),
    ],
)
def test_what_contradicts_the_model_is_refused(setting, options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.bayes.posterior(jp.Clustered(**{setting: 0.1}), POOLS, key=0, **options)
