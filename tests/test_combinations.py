"""Every protocol with every model and assay: the table in docs/choosing.md."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxpool as jp

CLUSTERS = np.repeat(np.arange(8), 3)
PROTOCOLS = {
    "Pools": jp.Pools(size=4, count=[6] * 8),
    "Arrays": jp.Arrays((2, 3), cluster=CLUSTERS),
    "Retests": jp.design.HierarchicalTesting([4, 1]).plan(len(CLUSTERS), cluster=CLUSTERS),
}
ASSAYS = {
    "perfect": jp.Assay(),
    "imperfect": jp.Assay(0.9, 0.98),
    "diluted": jp.Assay(0.95, 0.99, dilution=jp.Dilution(0.05)),
}


def own_model(assay):
    """Half the clusters have none of the trait."""

    def log_likelihood(params, data):
        logs = data.cluster_log_likelihood(jnp.array([0, 2]) * params["prevalence"], assay=assay)
        return (jax.nn.logsumexp(logs, axis=0) - np.log(2)).sum()

    def sample(key, params, clusters):
        return 2 * params["prevalence"] * jax.random.bernoulli(key, 0.5, (clusters,))

    return jp.CustomModel(
        log_likelihood,
        bounds={"prevalence": (0, 0.5)},
        start={"prevalence": 0.1},
        sample_prevalence=sample,
        assay=assay,
    )


MODELS = {
    "Independent": jp.Independent,
    "Clustered": jp.Clustered,
    "ClusteredApprox": jp.ClusteredApprox,
    "CustomModel": own_model,
}


def refusal(protocol, model, assay):
    if model == "ClusteredApprox" and assay != "perfect":
        return "perfect assay"
    if model == "ClusteredApprox" and protocol != "Pools":
        return "takes Pools"
    return "Dilution works with Pools" if assay == "diluted" and protocol != "Pools" else None


EVERY = list(itertools.product(PROTOCOLS, MODELS, ASSAYS))


def truth(model):
    return {name: {"prevalence": 0.15, "correlation": 0.15}[name] for name in model.parameter_names}


@pytest.mark.parametrize(("protocol", "kind", "assay"), [each for each in EVERY if refusal(*each)])
def test_a_combination_that_cannot_work_says_why(protocol, kind, assay):
    data = jp.simulate(jp.Independent(), {"prevalence": 0.15}, PROTOCOLS[protocol], key=0)
    verbs = [
        lambda model: jp.fit(model, data),
        lambda model: jp.interval(model, data),
        lambda model: jp.simulate(model, truth(model), data, key=0),
        lambda model: jp.bayes.posterior(model, data, method="quadrature"),
        lambda model: jp.studies.run(model, data, scenarios=truth(model), estimators={"mle": model}, key=0),
    ]
    for verb in verbs:
        with pytest.raises(jp.InputError, match=refusal(protocol, kind, assay)):
            verb(MODELS[kind](ASSAYS[assay]))


@pytest.mark.slow
@pytest.mark.parametrize(("protocol", "kind", "assay"), [each for each in EVERY if not refusal(*each)])
def test_a_combination_works_through_every_verb(protocol, kind, assay):
    model, design = MODELS[kind](ASSAYS[assay]), PROTOCOLS[protocol]
    data = jp.simulate(model, truth(model), design, key=1, replicates=60)
    fit, interval = jp.fit(model, data), jp.interval(model, data)
    assert fit.converged.all()
    assert_allclose(interval.estimate, fit.params["prevalence"], rtol=1e-7)
    # The simulator and the likelihood agree if the deviance at the truth is of the size of a chi-square.
    deviance = 2 * (fit.log_likelihood - model.log_likelihood(truth(model), data))
    assert deviance.min() > -1e-8
    assert 0.4 < deviance.mean() / len(model.parameter_names) < 1.8
    assert stats.binom.cdf(np.sum((interval.lower < 0.15) & (interval.upper > 0.15)), 60, 0.93) > 1e-3

    one = np.argsort(fit.params["prevalence"])[30]
    median = jp.bayes.posterior(model, data[one], method="quadrature").quantile(0.5)
    assert abs(median - fit.params["prevalence"][one]) < (interval.upper - interval.lower)[one] / 4

    estimators = {"mle": jp.studies.Estimator(model, interval="profile")}
    study = jp.studies.run(
        model, design, scenarios=truth(model), estimators=estimators, replicates=60, key=2
    ).iloc[0]
    assert study.failed == 0
    assert abs(study.bias) < 4 * study.bias_se


@pytest.mark.slow
@pytest.mark.parametrize(("protocol", "assay"), list(itertools.product(PROTOCOLS, ASSAYS)))
def test_a_regression_on_an_intercept_is_the_independent_model(protocol, assay):
    data = jp.simulate(jp.Independent(), {"prevalence": 0.15}, PROTOCOLS[protocol], key=0)
    rows = len(data.individuals) if protocol == "Retests" else 8
    model = jp.Regression(np.ones((rows, 1)), assay=ASSAYS[assay])
    if reason := "takes Pools or Retests" if protocol == "Arrays" else refusal(protocol, "Regression", assay):
        with pytest.raises(jp.InputError, match=reason):
            jp.fit(model, data)
        return
    found = jp.interval(model, data, parameter="coefficients[0]")
    expected = jp.interval(jp.Independent(ASSAYS[assay]), data)
    assert_allclose(special.expit([found.lower, found.upper]), [expected.lower, expected.upper], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("protocol", "assay"), list(itertools.product(PROTOCOLS, ["imperfect", "diluted"])))
def test_the_logit_normal_family_has_a_posterior_and_no_fit(protocol, assay):
    data = jp.simulate(jp.Independent(), {"prevalence": 0.15}, PROTOCOLS[protocol], key=0)
    model = jp.bayes.LogitNormal(ASSAYS[assay])
    with pytest.raises(jp.InputError, match="for posteriors only"):
        jp.fit(model, data)
    if reason := refusal(protocol, "LogitNormal", assay):
        with pytest.raises(jp.InputError, match=reason):
            jp.bayes.posterior(model, data, key=0)
        return
    limits = jp.interval(jp.Independent(ASSAYS[assay]), data)
    assert limits.lower < jp.bayes.posterior(model, data, key=0).quantile(0.5) < limits.upper
