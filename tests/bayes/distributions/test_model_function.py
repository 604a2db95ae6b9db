import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, Predictive, log_likelihood
from numpyro.infer.util import log_density
from scipy import stats

import jaxpool as jp


def test_the_model_function_has_the_default_priors(x64):
    pools = jp.Pools([2, 5, 5], [2, 1, 2], [1, 0, 2], cluster=[0, 0, 1])
    function = jp.bayes.numpyro_model(jp.Clustered(), pools)
    found, _ = jax.jit(lambda values: (log_density(function, (), {}, values)[0], None))(
        {"prevalence": 0.2, "spread": 1.25}
    )
    likelihood = jp.Clustered().log_likelihood({"prevalence": 0.2, "correlation": 0.2}, pools)
    assert found == pytest.approx(
        likelihood + stats.beta.logpdf(0.2, 0.5, 0.5) + stats.expon.logpdf(1.25, scale=2)
    )


def run(function):
    sampler = MCMC(
        NUTS(function, target_accept_prob=0.9), num_warmup=400, num_samples=3000, progress_bar=False
    )
    sampler.run(jax.random.key(0))
    return sampler.get_samples()


@pytest.mark.slow
def test_a_likelihood_inside_a_users_model(x64):
    pools = jp.Pools([5, 40], 20, [4, 14])

    def function():
        assay = jp.Assay(sensitivity=numpyro.sample("sensitivity", dist.Beta(18, 2)))
        params = {"prevalence": numpyro.sample("prevalence", dist.Beta(1, 1))}
        numpyro.sample(
            "results", jp.bayes.Likelihood(jp.Independent(assay), params, pools), obs=pools.positive
        )

    prior = {"prevalence": dist.Beta(1, 1), "sensitivity": dist.Beta(18, 2)}
    exact = jp.bayes.posterior(jp.Independent(), pools, prior=prior, method="quadrature")
    for samples in (run(function), run(jp.bayes.numpyro_model(jp.Independent(), pools, prior=prior))):
        for name in prior:
            assert (
                stats.kstest(exact.probability_below(samples[name][::10], parameter=name), "uniform").pvalue
                > 0.001
            )


@pytest.mark.slow
def test_the_nested_model_function_samples_and_predicts(x64):
    pools, levels = jp.Pools(1, 12, [0, 1, 5, 3, 2, 0]), {"village": list("aabbcc"), "site": [1, 2] * 3}
    options = {"prior": {"intercept": dist.Normal(-2, 1), "sd": dist.HalfNormal(1.0)}, "cluster": levels}
    function = jp.bayes.numpyro_model(jp.bayes.LogitNormal(), pools, **options)
    ours = jp.bayes.posterior(jp.bayes.LogitNormal(), pools, key=0, **options)
    assert stats.ks_2samp(run(function)["prevalence"][::10], ours.samples["prevalence"][::5]).pvalue > 0.001
    drawn = Predictive(function, num_samples=2000)(jax.random.key(0), observed=False)
    errors = np.mean(drawn["results"], axis=1) / 12 - np.asarray(drawn["prevalence"])
    assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(2000)


def prior_draws(function, number=4000, **options):
    return jax.device_get(
        Predictive(function, num_samples=number, parallel=True)(jax.random.key(0), **options)
    )


def assert_uniform(values):
    assert stats.kstest(values, "uniform").pvalue > 0.001


def test_the_jeffreys_prior_is_drawn_and_scored_in_closed_form(x64):
    """With one pool size, the chance of a positive pool is Beta(1/2, 1/2)."""
    function = jp.bayes.numpyro_model(jp.Independent(), jp.Pools(100, 60, 3))
    drawn = prior_draws(function, 40_000)["prevalence"]
    assert_uniform(stats.beta.cdf(1 - (1 - drawn) ** 100, 0.5, 0.5))
    assert np.median(drawn) == pytest.approx(0.0069, abs=2e-4)
    found = jax.jit(lambda p: log_density(function, (), {}, {"prevalence": p})[0])(0.01)
    chance = 1 - 0.99**100
    prior = stats.beta.logpdf(chance, 0.5, 0.5) + np.log(100 * 0.99**99)
    assert found == pytest.approx(prior + stats.binom.logpmf(3, 60, chance), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("names", [("sensitivity",), ("sensitivity", "specificity")])
def test_accuracies_are_drawn_better_than_chance(names, x64):
    prior = dict.fromkeys(names, dist.Uniform(0.0, 1.0))
    function = jp.bayes.numpyro_model(jp.Independent(jp.Assay(1, 0.6)), jp.Pools(5, 4, 1), prior=prior)
    drawn = prior_draws(function)
    if len(names) == 1:
        assert_uniform((drawn["sensitivity"] - 0.4) / 0.6)
    else:  # uniform on a triangle
        assert_uniform(drawn["sensitivity"] ** 2)
        assert_uniform((1 - drawn["specificity"]) / drawn["sensitivity"])
    assert set(log_likelihood(function, {name: x[:2] for name, x in drawn.items()})) == {"results"}


@pytest.mark.slow
def test_the_joint_jeffreys_prior_is_drawn_from_its_density(x64):
    pools = jp.Pools(1, [2, 2], [0, 1])
    drawn = prior_draws(jp.bayes.numpyro_model(jp.Clustered(), pools, prior="jeffreys"), 20_000)
    # Two single tests in a cluster have three outcomes, whose probabilities are then
    # Dirichlet(1/2, 1/2, 1/2), kept to where the correlation is positive.
    cells = np.random.default_rng(0).dirichlet([0.5] * 3, 100_000)
    p = cells[:, 2] + cells[:, 1] / 2
    d = (cells[:, 2] - p**2) / (p * (1 - p))
    ours, theirs = (drawn["prevalence"], drawn["correlation"]), (p[d > 0], d[d > 0])
    for statistic in (lambda p, d: p, lambda p, d: d, lambda p, d: d * abs(p - 0.5)):
        assert stats.ks_2samp(statistic(*ours), statistic(*theirs)).pvalue > 0.001


@pytest.mark.slow
@pytest.mark.parametrize("model", [jp.Clustered(), jp.bayes.LogitNormal()], ids=repr)
def test_latent_values_are_drawn_from_the_prior_whatever_the_results(model, x64):
    pools, levels = jp.Pools(1, 12, [0, 1, 9, 3]), {"village": list("aabb"), "site": [1, 2] * 2}
    function = jp.bayes.numpyro_model(model, pools, cluster=levels)
    shares = {"shares": np.array([0.6, 0.4])}
    fixed = shares | (
        {"prevalence": 0.2, "spread": 1.25}
        if isinstance(model, jp.Clustered)
        else {"intercept": -1.0, "sd": 2.0}
    )
    drawn = prior_draws(numpyro.handlers.condition(function, fixed))["cluster_prevalence"]
    generator = np.random.default_rng(0)
    if isinstance(model, jp.Clustered):  # the correlations are 0.12 and 0.2
        village = generator.beta(0.2 * 0.88 / 0.12, 0.8 * 0.88 / 0.12, 40_000)
        site = generator.beta(10 * village, 10 * (1 - village))
    else:
        site = 1 / (1 + np.exp(-generator.normal(-1, 2, 40_000)))
    for column in drawn.T:
        assert stats.ks_2samp(np.maximum(column, 1e-200), np.maximum(site, 1e-200)).pvalue > 0.001

    trace = numpyro.handlers.trace(numpyro.handlers.seed(function, 3)).get_trace()
    assert [name for name, each in trace.items() if each.get("is_observed")] == ["results"]
    values = np.array([[0, 1, 9, 3], [2, 2, 2, 2], [13, 0, 0, 0]])
    expected = stats.binom.logpmf(values, 12, np.asarray(trace["cluster_prevalence"]["value"])[None]).sum(1)
    np.testing.assert_allclose(trace["results"]["fn"].log_prob(values), expected, rtol=1e-8)


@pytest.mark.slow
def test_a_jeffreys_prior_of_three_parameters_is_scored_but_not_drawn(x64):
    def mixture(params, data):
        logs = data.cluster_log_likelihood(jax.numpy.stack([params["low"], params["high"]]))
        return jax.numpy.log(
            jax.numpy.stack([params["share"], 1 - params["share"]]) @ jax.numpy.exp(logs)
        ).sum()

    start = {"low": 0.1, "high": 0.7, "share": 0.5}
    model = jp.CustomModel(mixture, bounds=dict.fromkeys(start, (0, 1)), start=start)
    function = jp.bayes.numpyro_model(model, jp.Pools(1, 4, [0, 1, 4]), prior="jeffreys")
    assert np.isfinite(
        numpyro.infer.util.initialize_model(jax.random.key(0), function).param_info.potential_energy
    )
    with pytest.raises(jp.InputError, match="at most two parameters"):
        prior_draws(function)
