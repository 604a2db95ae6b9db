import itertools

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.util import log_density
from scipy import stats

import jaxpool as jp

DESIGN = jp.Pools([2, 5, 5], [2, 1, 2], cluster=[0, 0, 1])


def test_samples_follow_log_prob():
    results = jp.bayes.Likelihood(jp.Clustered(), {"prevalence": 0.2, "correlation": 0.3}, DESIGN)
    outcomes = np.array(list(itertools.product(range(3), range(2), range(3))))
    probabilities = np.exp(results.log_prob(outcomes))
    assert probabilities.sum() == pytest.approx(1, abs=1e-10)
    drawn = results.sample(jax.random.key(0), (50, 100))
    assert drawn.shape == (50, 100, 3)
    counts = np.bincount(np.ravel(drawn @ [6, 3, 1]), minlength=18)
    assert stats.chisquare(counts, 5000 * probabilities).pvalue > 0.001


def test_batches_and_impossible_values():
    p = np.array([0.1, 0.2])
    results = jp.bayes.Likelihood(jp.Independent(), {"prevalence": p}, DESIGN)
    assert (results.batch_shape, results.event_shape) == ((2,), (3,))
    expected = stats.binom.logpmf([1, 0, 2], DESIGN.count, 1 - (1 - p[:, None]) ** DESIGN.size).sum(1)
    np.testing.assert_allclose(results.log_prob([1, 0, 2]), expected, rtol=1e-12)
    assert np.all(results.log_prob(np.array([[[3, 0, 0]], [[-1, 0, 0]], [[0.5, 0, 0]]])) == -np.inf)
    with pytest.raises(jp.InputError, match="holds 3 results"):
        results.log_prob([1, 0])


def test_tracing_in_float32_says_what_to_do():
    with pytest.raises(jp.PrecisionError, match="jax_enable_x64"):
        jax.grad(
            lambda p: jp.bayes.Likelihood(jp.Independent(), {"prevalence": p}, DESIGN).log_prob([1, 0, 2])
        )(0.1)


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


@pytest.mark.slow
@pytest.mark.parametrize(
    "data",
    [jp.Arrays((2, 3), [1, 0], [2, 0], count=[1, 2]), jp.Retests([[0, 1, 2], [0], [1], [2]], [1, 0, 1, 0])],
    ids=["arrays", "retests"],
)
def test_other_protocols(data):
    model, params = jp.Independent(jp.Assay(0.9, 0.95)), {"prevalence": 0.2}
    results = jp.bayes.Likelihood(model, params, data)
    assert results.log_prob(results.observed) == pytest.approx(model.log_likelihood(params, data))
    drawn = results.sample(jax.random.key(0), (20_000,))
    hits = int((drawn == results.observed).all(1).sum())
    assert stats.binomtest(hits, 20_000, np.exp(results.log_prob(results.observed))).pvalue > 0.001
