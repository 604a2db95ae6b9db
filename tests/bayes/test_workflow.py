"""Prior predictions, the spread's prior, and the way to ArviZ."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jaxpool as jp
from jaxpool.bayes import arviz_export

SEEDS = jp.datasets.seed_health()


def spread_of(samples):
    p, d = samples["prevalence"], samples["correlation"]
    return np.sqrt(d / ((1 - d) * p * (1 - p)))


@pytest.fixture(scope="module")
def seeds():
    return jp.bayes.posterior(jp.Clustered(), SEEDS, method="quadrature")


def test_quadrature_draws_nothing_that_the_data_rule_out(seeds):
    logs = seeds.pointwise_log_likelihood()
    assert logs.sum(1).min() > -21 - 20
    # Leaving one cluster out, by importance sampling, which one impossible draw would ruin.
    assert -(special.logsumexp(-logs, axis=0) - np.log(len(logs))).sum() == pytest.approx(-23.15, abs=0.15)
    for name, drawn in seeds.samples.items():
        assert stats.kstest(seeds.probability_below(drawn, parameter=name), "uniform").pvalue > 0.001


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_quadrature_draws_follow_the_joint_density(seed, cluster_probability):
    """The log-likelihood of the draws has the distribution that a dense grid of exact sums gives it."""
    generator = np.random.default_rng(seed)
    positive = generator.binomial(4, generator.beta(0.4, [20, 2, 0.5, 6][seed], 12))
    prior = dict.fromkeys(("prevalence", "correlation"), dist.Beta(1, 1))
    result = jp.bayes.posterior(
        jp.Clustered(), jp.Pools(3, 4, positive), prior=prior, method="quadrature", key=seed
    )

    def log_likelihood(p, d):
        return sum(
            n * np.log(cluster_probability(x, 4, 3, p, d)) for x, n in enumerate(np.bincount(positive))
        )

    axis = special.expit(np.linspace(-11, 9, 300))
    p, d = np.meshgrid(axis, axis)
    logs = log_likelihood(p, d).ravel()
    order = np.argsort(logs)
    total = np.cumsum((np.exp(logs) * (p * (1 - p) * d * (1 - d)).ravel())[order])
    ranks = np.interp(log_likelihood(*result.samples.values()), logs[order], total / total[-1])
    assert stats.kstest(ranks, "uniform").pvalue > 0.001
    assert ranks.min() > 1e-7


def test_prior_predictions_print_a_summary():
    drawn = jp.bayes.prior_predictive(jp.Independent(), jp.Pools(100, 60), key=0)
    assert f"prevalence: median {np.median(drawn.samples['prevalence']):.3g}, and 95% from" in repr(drawn)


@pytest.mark.slow
def test_prior_predictions_summarise_each_entry_of_a_vector():
    drawn = jp.bayes.prior_predictive(jp.Regression([[1, 0], [1, 1]]), jp.Pools(10, [5, 5]), key=0)
    assert f"coefficients[1]: median {np.median(drawn.samples['coefficients'][:, 1]):.3g}," in repr(drawn)


def test_prior_predictions_need_no_results_and_follow_the_prior():
    prior = {"prevalence": dist.Beta(2, 5), "spread": dist.Uniform(0.5, 1.0)}
    samples, data = jp.bayes.prior_predictive(
        jp.Clustered(), jp.Pools(1, [8, 8]), key=0, prior=prior, absent=0.25, draws=4000
    )
    present = samples["prevalence"] > 0
    assert stats.binomtest(int(present.sum()), 4000, 0.75).pvalue > 0.001
    assert not data.positive[~present].any()
    samples = {name: x[present] for name, x in samples.items()}
    assert stats.kstest(samples["prevalence"], stats.beta(2, 5).cdf).pvalue > 0.001
    assert stats.kstest(spread_of(samples), stats.uniform(0.5, 0.5).cdf).pvalue > 0.001
    p, total = samples["prevalence"][:, None], 1 / samples["correlation"][:, None] - 1
    expected = stats.betabinom.pmf(np.arange(9)[None], 8, p * total, (1 - p) * total).sum(0)
    assert stats.chisquare(np.bincount(data.positive[present, 0], minlength=9), expected).pvalue > 0.001


@pytest.mark.slow
@pytest.mark.parametrize(
    ("given", "oracle", "method"),
    [
        (dist.HalfNormal(0.5), stats.halfnorm(scale=0.5), "quadrature"),
        (dist.Uniform(0.5, 2.0), stats.uniform(0.5, 1.5), "nuts"),
    ],
    ids=["unbounded", "bounded"],
)
def test_the_spread_takes_a_prior(given, oracle, method):
    positive = np.array([0, 0, 5, 1, 0, 3])
    result = jp.bayes.posterior(
        jp.Clustered(), jp.Pools(1, 6, positive), prior={"spread": given}, method=method, key=0
    )
    assert f"correlation set by spread ~ {type(given).__name__}" in result.prior
    levels = (np.arange(200) + 0.5) / 200
    p, spread = np.meshgrid(stats.beta.ppf(levels, 0.5, 0.5), oracle.ppf(levels))
    total = 1 / (spread**2 * p * (1 - p))
    mass = np.prod([stats.betabinom.pmf(x, 6, p * total, (1 - p) * total) for x in positive], axis=0)
    for drawn, values in ((spread_of(result.samples), spread), (result.samples["prevalence"], p)):
        assert abs(drawn.mean() - np.average(values, weights=mass)) < 4 * drawn.std() / np.sqrt(2000)


@pytest.mark.parametrize(
    ("model", "prior", "message"),
    [
        (jp.Clustered(), {"spread": dist.Exponential(), "correlation": dist.Beta(1, 1)}, "only one of them"),
        (jp.Clustered(), {"spread": dist.Normal()}, "spread lies between 0 and inf"),
        (jp.Clustered(), {"spread": "jeffreys"}, "must be a NumPyro distribution"),
        (jp.Clustered(), {"spread": dist.Uniform()}, "from 0 to infinity"),
        (jp.Independent(), {"spread": dist.Exponential()}, "names 'spread'"),
    ],
)
def test_a_bad_prior_of_the_spread_names_its_cause(model, prior, message):
    with pytest.raises(jp.InputError, match=message):
        jp.bayes.posterior(model, SEEDS, prior=prior, method="quadrature")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimated shape parameter", "ignore::DeprecationWarning")
@pytest.mark.parametrize("cluster", [None, SEEDS.size], ids=["rows", "labels"])
def test_arviz_checks_and_compares_the_models(cluster):
    import matplotlib.pyplot as plt

    arviz, data = arviz_export.load_arviz(), jp.Pools(SEEDS.size, SEEDS.count, SEEDS.positive, cluster)
    converted = {
        repr(model): jp.bayes.posterior(model, data, method="quadrature", draws=250).to_arviz()
        for model in (jp.Independent(), jp.Clustered())
    }
    ours = converted["Clustered()"]
    np.testing.assert_array_equal(ours["observed_data"]["results"], SEEDS.positive)
    assert (
        ours["posterior_predictive"]["results"].shape
        == ours["prior_predictive"]["results"].shape
        == (1, 1000, 15)
    )
    assert stats.kstest(np.ravel(ours["prior"]["prevalence"]), stats.beta(0.5, 0.5).cdf).pvalue > 0.001
    assert dict(ours["log_likelihood"].sizes) == {"chain": 1, "draw": 1000, "cluster": data._clusters}
    assert next(iter(arviz.compare(converted).index)) == "Clustered()"
    if arviz.__version__.startswith("0."):
        for group in ("prior", "posterior"):
            arviz.plot_ppc(ours, group=group, num_pp_samples=5, observed=True)
    else:
        for group in ("prior_predictive", "posterior_predictive"):
            arviz.plot_ppc_rootogram(ours, group=group)
    assert len(plt.get_fignums()) == 2
    plt.close("all")


@pytest.mark.slow
def test_a_prior_that_cannot_be_drawn_is_left_out_with_a_notice():
    prior = {"prevalence": dist.ImproperUniform(dist.constraints.unit_interval, (), ())}
    result = jp.bayes.posterior(jp.Independent(), SEEDS, prior=prior, method="quadrature")
    with pytest.warns(jp.Notice, match="prior groups are left out"):
        assert "posterior_predictive" in result.to_arviz()
