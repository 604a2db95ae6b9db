import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxpool as jp
from jaxpool.inference.checking.verdicts import BOUNDS, INDIVIDUALS, SAMPLER, SCORE, TOTAL
from tests.protocols.custom import examples

ASSAY, PLAIN = jp.Assay(0.9, 0.97), jp.Independent()
ONE, TWO = {"prevalence": 0.1}, {"prevalence": 0.1, "correlation": 0.1}
POOLS = jp.Pools([2, 5], [2, 3], cluster=0)
PAIRS = {"first": 0.1, "second": 0.2, "both": 0.05}
SLOPES = {"coefficients": [-2.0, 0.5]}
COVARIATES = [[1, 0], [1, 1]]

BUILT_IN = {
    "independent": (PLAIN, ONE, POOLS),
    "arrays": (jp.Independent(ASSAY), ONE, jp.Arrays((2, 3), master=True)),
    "retests": (jp.Independent(ASSAY), ONE, jp.design.HierarchicalTesting([3, 1]).plan()),
    "clustered": (jp.Clustered(), TWO, POOLS),
    "approximate": (jp.ClusteredApprox(), TWO, jp.Pools(5, [3, 3])),
    "validated": (
        jp.Validated(PLAIN, sensitivity=jp.bayes.Validation(correct=18, tested=20)),
        ONE | {"sensitivity": 0.9},
        POOLS,
    ),
    "coinfection": (jp.Coinfection(ASSAY), PAIRS, jp.MultiplexPools(3, count=5)),
    "regression": (jp.Regression(COVARIATES), SLOPES, POOLS),
    "own retests": (jp.Independent(ASSAY), ONE, examples.RETESTED(size=[4, 8])),
    "own inverse sampling": (PLAIN, ONE, examples.INVERSE(size=5, r=3)),
}


@pytest.mark.parametrize(
    "name",
    [name if name == "independent" else pytest.param(name, marks=pytest.mark.slow) for name in BUILT_IN],
)
def test_correct_models_and_protocols_pass(name):
    found = jp.check(*BUILT_IN[name])
    assert (found.failures, found.skipped) == ({}, {})
    assert found


def plain(params, pools):
    return pools.cluster_log_likelihood(params["prevalence"]).sum()


def own(log_likelihood=plain, scale=None):
    sample = scale and (lambda key, params, clusters: jnp.full(clusters, scale * params["prevalence"]))
    return jp.CustomModel(log_likelihood, bounds={"prevalence": (0, 1)}, start=ONE, sample_prevalence=sample)


def without_coefficients(params, pools):
    return (
        plain(params, pools)
        - plain({"prevalence": 0.5}, jp.Pools(1, pools.count, pools.positive))
        + pools.count.sum() * np.log(0.5)
    )


def half_frozen(params, pools):
    p = params["prevalence"]
    return plain({"prevalence": (p + jax.lax.stop_gradient(p)) / 2}, pools)


FAULTY_MODELS = {
    "no coefficients": (own(without_coefficients), POOLS, {TOTAL}, "sum to 0.43"),
    "a sampler that is off": (own(scale=1.15), POOLS, {SAMPLER, SCORE}, "was drawn"),
    "the same, in a large design": (
        own(scale=1.02),
        jp.Pools(5, 10**5),
        {SAMPLER, SCORE},
        "score of prevalence has mean",
    ),
    "a wrong derivative": (own(half_frozen), POOLS, {SCORE}, "stop_gradient"),
    "a root at the bound": (
        own(lambda params, pools: plain({"prevalence": jnp.sqrt(params["prevalence"])}, pools)),
        POOLS,
        {BOUNDS},
        "At prevalence = 0",
    ),
    "NaN near a bound": (
        own(lambda params, pools: plain(params, pools) + 0 * jnp.log(0.999 - params["prevalence"])),
        POOLS,
        {BOUNDS},
        "Just inside prevalence = 1",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FAULTY_MODELS)
def test_faults_in_a_model_are_named(name):
    model, design, failed, words = FAULTY_MODELS[name]
    found = jp.check(model, ONE, design)
    assert set(found.failures) == failed
    assert words in str(found)
    assert not found


def inverse(
    log_probability=examples.inverse, sample=examples.draw_inverse, individuals=examples.tested, **rest
):
    return jp.CustomProtocol(log_probability, sample, individuals=individuals, **rest)(size=5, r=3)


def reading(shift):
    """0 for a negative pool, and otherwise a continuous reading."""

    def log_probability(x, p, size):
        hit = examples.chance(p, size)
        return jnp.where(x == 0, jnp.log(1 - hit), jnp.log(hit) + norm.logpdf(x, 30, 3))

    def sample(key, p, size):
        first, second = jax.random.split(key)
        return jax.random.bernoulli(first, examples.chance(p, size)) * (
            30 + shift + 3 * jax.random.normal(second)
        )

    return jp.CustomProtocol(log_probability, sample, individuals=lambda size: size)(size=5)


def forgets_errors(key, p, size, sensitivity, specificity):
    return examples.draw_retested(key, p, size, sensitivity, 1)


FAULTY_PROTOCOLS = {
    "a constant": (lambda: inverse(lambda n, p, size, r: examples.inverse(n, p, size, r) - 0.02), TOTAL),
    "one test too many": (
        lambda: inverse(sample=lambda key, p, size, r: examples.draw_inverse(key, p, size, r) + 1),
        SAMPLER,
    ),
    "too few individuals": (lambda: inverse(individuals=5), INDIVIDUALS),
    "a short list": (lambda: inverse(outcomes=range(3, 20)), TOTAL),
    "NaN at 0": (lambda: inverse(lambda n, p, size, r: examples.inverse(n, p, size, r) * (p / p)), BOUNDS),
    "a density that is off": (lambda: reading(0.5), SAMPLER),
    "an accuracy that is ignored": (
        lambda: jp.CustomProtocol(examples.retested, forgets_errors, individuals=8)(size=8),
        SAMPLER,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FAULTY_PROTOCOLS)
def test_faults_in_a_protocol_are_named(name):
    make, failed = FAULTY_PROTOCOLS[name]
    assert failed in jp.check(PLAIN, ONE, make(), replicates=200).failures


@pytest.mark.slow
def test_a_continuous_result_can_pass():
    found = jp.check(PLAIN, ONE, reading(0.0), replicates=200)
    assert (found.failures, found.skipped) == ({}, {})
