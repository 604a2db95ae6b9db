"""Every protocol with every model and assay: the table in docs/choosing.md."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxpool as jp

CLUSTERS = np.repeat(np.arange(8), 3)


def chance(prevalence, size, sensitivity, specificity):
    return sensitivity + (1 - prevalence) ** size * (1 - specificity - sensitivity)


def one_pool(result, prevalence, size, sensitivity, specificity):
    positive = chance(prevalence, size, sensitivity, specificity)
    return jnp.log(jnp.where(result, positive, 1 - positive))


def draw_one_pool(key, prevalence, size, sensitivity, specificity):
    return jax.random.bernoulli(key, chance(prevalence, size, sensitivity, specificity)).astype(int)


OWN = jp.CustomProtocol(one_pool, draw_one_pool, individuals=lambda size: size, outcomes=[0, 1])
PROTOCOLS = {
    "Pools": jp.Pools(size=4, count=[6] * 8),
    "Arrays": jp.Arrays((2, 3), cluster=CLUSTERS),
    "Retests": jp.design.HierarchicalTesting([4, 1]).plan(len(CLUSTERS), cluster=CLUSTERS),
    "CustomProtocol": OWN(size=4, cluster=np.repeat(np.arange(8), 6)),
    "MultiplexPools": jp.MultiplexPools(size=4, count=200),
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
    "Held": functools.partial(jp.Clustered, correlation=0.15),
    "Capped": functools.partial(jp.Clustered, largest_correlation=0.4),
    "ClusteredApprox": jp.ClusteredApprox,
    "CustomModel": own_model,
    "Coinfection": lambda assay: jp.Coinfection(assay, assay),
}
TRUTH = {"prevalence": 0.15, "correlation": 0.15, "first": 0.15, "second": 0.1, "both": 0.05}


def refusal(protocol, model, assay):
    if model == "ClusteredApprox":
        return "perfect assay" if assay != "perfect" else None if protocol == "Pools" else "takes Pools, not"
    if model == "Coinfection" and assay == "diluted":
        return "Dilution works with Pools"
    if (model == "Coinfection") != (protocol == "MultiplexPools"):
        return r"Coinfection takes MultiplexPools, not [^_]|MultiplexPools need the model Coinfection"
    if assay == "diluted" and protocol != "Pools":
        return "takes no dilution" if protocol == "CustomProtocol" else "Dilution works with Pools"
    return None


# A model of MultiplexPools is built from other blocks, and has its own test.
EVERY = [
    each
    for each in itertools.product(PROTOCOLS, MODELS, ASSAYS)
    if each[:2] != ("MultiplexPools", "CustomModel")
]


def shares_its_code(protocol, model, assay):
    """A held or capped correlation changes only the search, so one assay a protocol shows it."""
    tried = {"Held": "imperfect", "Capped": "diluted" if protocol == "Pools" else "perfect"}
    return tried.get(model, assay) != assay


def truth(model):
    return {name: TRUTH[name] for name in model.parameter_names}


def one_dataset(protocol):
    model = jp.Coinfection() if protocol == "MultiplexPools" else jp.Independent()
    return jp.simulate(model, truth(model), PROTOCOLS[protocol], key=0)


@pytest.mark.parametrize(("protocol", "kind", "assay"), [each for each in EVERY if refusal(*each)])
def test_a_combination_that_cannot_work_says_why(protocol, kind, assay):
    data = one_dataset(protocol)
    verbs = [
        lambda model: jp.fit(model, data),
        lambda model: jp.interval(model, data, parameter=model.parameter_names[0]),
        lambda model: jp.simulate(model, truth(model), data, key=0),
        lambda model: jp.bayes.posterior(model, data, key=0),
        lambda model: jp.studies.run(model, data, scenarios=truth(model), estimators={"mle": model}, key=0),
    ]
    for verb in verbs:
        with pytest.raises(jp.InputError, match=refusal(protocol, kind, assay)):
            verb(MODELS[kind](ASSAYS[assay]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("protocol", "kind", "assay"), [each for each in EVERY if not (refusal(*each) or shares_its_code(*each))]
)
def test_a_combination_works_through_every_verb(protocol, kind, assay):
    model, design = MODELS[kind](ASSAYS[assay]), PROTOCOLS[protocol]
    name = model.parameter_names[0]
    data = jp.simulate(model, truth(model), design, key=1, replicates=60)
    fit, interval = jp.fit(model, data), jp.interval(model, data, parameter=name)
    assert fit.converged.all()
    assert_allclose(interval.estimate, fit.params[name], rtol=1e-7)
    # The simulator and the likelihood agree if the deviance at the truth is of the size of a chi-square.
    deviance = 2 * (fit.log_likelihood - model.log_likelihood(truth(model), data))
    assert deviance.min() > -1e-8
    assert 0.4 < deviance.mean() / len(model.parameter_names) < 1.8
    assert stats.binom.cdf(np.sum((interval.lower < 0.15) & (interval.upper > 0.15)), 60, 0.93) > 1e-3

    one = np.argsort(fit.params[name])[30]
    engine = "nuts" if kind == "Coinfection" else "quadrature"
    median = jp.bayes.posterior(model, data[one], method=engine, key=0).quantile(0.5, parameter=name)
    assert abs(median - fit.params[name][one]) < (interval.upper - interval.lower)[one] / 4

    estimators = {"mle": jp.studies.Estimator(model, interval="profile")}
    study = jp.studies.run(
        model, design, scenarios=truth(model), estimators=estimators, parameter=name, replicates=60, key=2
    ).iloc[0]
    assert study.failed == 0
    assert abs(study.bias) < 4 * study.bias_se


@pytest.mark.slow
def test_a_model_of_ones_own_can_tie_two_infections():
    data, joint = one_dataset("MultiplexPools"), jp.Coinfection()

    def unrelated(params, data):
        return joint.log_likelihood({**params, "both": params["first"] * params["second"]}, data)

    names = ("first", "second")
    model = jp.CustomModel(unrelated, bounds=dict.fromkeys(names, (0, 1)), start=dict.fromkeys(names, 0.1))
    neither, first, second, _ = data.readings[0] / 200
    found = jp.fit(model, data).params
    expected = 1 - np.array([neither + second, neither + first]) ** (1 / 4)
    assert_allclose([found[name] for name in names], expected, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("inner", [jp.Independent, jp.Clustered])
@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_huge_validation_study_is_a_known_accuracy(protocol, inner):
    data = one_dataset(protocol)
    model = jp.Validated(inner(), sensitivity=jp.bayes.Validation(correct=9 * 10**7, tested=10**8))
    if protocol not in {"Pools", "CustomProtocol"}:
        with pytest.raises(jp.InputError, match="Validation counts work with Pools"):
            jp.fit(model, data)
        return
    found, expected = jp.interval(model, data), jp.interval(inner(jp.Assay(0.9)), data)
    assert_allclose([found.lower, found.upper], [expected.lower, expected.upper], rtol=1e-5)
    with pytest.raises(jp.InputError, match="cannot simulate"):
        jp.simulate(model, jp.fit(model, data).params, data, key=0)


@pytest.mark.slow
@pytest.mark.parametrize(("protocol", "assay"), list(itertools.product(PROTOCOLS, ASSAYS)))
def test_a_regression_on_an_intercept_is_the_independent_model(protocol, assay):
    data = one_dataset(protocol)
    rows = len(data.individuals) if protocol == "Retests" else 8
    model = jp.Regression(np.ones((rows, 1)), assay=ASSAYS[assay])
    takes = protocol in {"Pools", "Retests"}
    if reason := refusal(protocol, "Regression", assay) if takes else "takes Pools or Retests, not [^_]":
        with pytest.raises(jp.InputError, match=reason):
            jp.fit(model, data)
        return
    found = jp.interval(model, data, parameter="coefficients[0]")
    expected = jp.interval(jp.Independent(ASSAYS[assay]), data)
    assert_allclose(special.expit([found.lower, found.upper]), [expected.lower, expected.upper], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("protocol", "assay"), list(itertools.product(PROTOCOLS, ["imperfect", "diluted"])))
def test_the_logit_normal_family_has_a_posterior_and_no_fit(protocol, assay):
    data = one_dataset(protocol)
    model = jp.bayes.LogitNormal(ASSAYS[assay])
    with pytest.raises(jp.InputError, match="for posteriors only"):
        jp.fit(model, data)
    apart = "for each cluster is not available" if protocol == "MultiplexPools" else None
    if reason := apart or refusal(protocol, "LogitNormal", assay):
        with pytest.raises(jp.InputError, match=reason):
            jp.bayes.posterior(model, data, key=0)
        return
    limits = jp.interval(jp.Independent(ASSAYS[assay]), data)
    assert limits.lower < jp.bayes.posterior(model, data, key=0).quantile(0.5) < limits.upper
