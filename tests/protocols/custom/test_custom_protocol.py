import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import jaxpool as jp
from jaxpool.core.trees import pick
from jaxpool.studies import Estimator, run
from jaxpool.studies.describing import Describer
from tests.protocols.custom import examples
from tests.protocols.custom.examples import INVERSE, POOLS, RETESTED

PLAIN, ASSAY = jp.Independent(), jp.Assay(0.9, 0.97)
TRUTH = {"prevalence": 0.06, "correlation": 0.08}
SIZE, CLUSTER = np.tile([5, 25], 6), np.repeat(np.arange(6), 2)


def assert_same_fits(model, own, built_in, rtol=1e-6):
    first, second = jp.fit(model, own), jp.fit(model, built_in)
    assert np.array_equal(first.status, second.status)
    assert_allclose(first.log_likelihood, second.log_likelihood, rtol=1e-8, atol=1e-9)
    assert_allclose(first.params["prevalence"], second.params["prevalence"], rtol=rtol)


def restated(pools):
    return POOLS(pools.positive, size=pools.size, count=pools.count, cluster=pools.cluster)


def batch(design, datasets):
    """With the two extremes, where the formula as written gives NaN."""
    rng = np.random.default_rng(0)
    p = rng.beta(0.7, 11, (datasets, design.cluster_index.max() + 1))[:, design.cluster_index]
    positive = rng.binomial(design.count, 1 - (1 - p) ** design.size)
    positive[0], positive[1] = 0, design.count
    return jp.Pools(design.size, design.count, positive, design.cluster)


@pytest.mark.parametrize("datasets", [pytest.param(4, marks=pytest.mark.slow), 300])
def test_a_restatement_of_pools_gives_their_fits(datasets):
    pools = batch(jp.Pools(SIZE, 6, cluster=CLUSTER), datasets)
    assert_same_fits(PLAIN, restated(pools), pools)


@pytest.mark.slow
@pytest.mark.parametrize(
    "design",
    [
        jp.Pools(25, [10] * 12),
        jp.Pools(10, 2, cluster=CLUSTER),
        jp.Pools(SIZE, 6, cluster=[0] * 8 + [1, 2, 3, 4]),
    ],
    ids=["listed cases", "listed clusters", "shared cases"],
)
def test_each_layout_of_a_batch_gives_the_clustered_likelihood(design):
    pools, model = batch(design, 300), jp.Clustered(ASSAY)
    assert_allclose(
        model.log_likelihood(TRUTH, restated(pools)), model.log_likelihood(TRUTH, pools), rtol=1e-10
    )


RESULTS = np.array([(0, 0)] * 14 + [(1, 0)] * 2 + [(1, 1)] * 8)[np.random.default_rng(1).permutation(24)]
RESULTS[:6], RESULTS[6:11] = 0, 1
SITES = np.repeat(np.arange(4), 6)


def retest_chances(p):
    clean = (1 - p) ** 8
    return clean * np.array([0.97, 0.03 * 0.97, 0.03**2]) + (1 - clean) * np.array([0.1, 0.09, 0.81])


@pytest.mark.slow
def test_retesting_each_positive_pool_once():
    model, data, counts = jp.Independent(ASSAY), RETESTED(RESULTS, size=8), np.bincount(RESULTS.sum(1))

    def exact(p):
        return counts @ np.log(retest_chances(p))

    found = jp.interval(model, data)
    top = optimize.minimize_scalar(lambda p: -exact(p), bounds=(0, 0.5), options={"xatol": 1e-12})
    assert_allclose(found.estimate, top.x, rtol=1e-6)
    assert_allclose(
        [exact(found.lower), exact(found.upper)], -top.fun - stats.chi2.ppf(0.95, 1) / 2, rtol=1e-8
    )
    slopes = (retest_chances(0.05 + 1e-6) - retest_chances(0.05 - 1e-6)) / 2e-6
    information = jp.fisher_information(model, {"prevalence": 0.05}, data)
    assert_allclose(information, 24 * np.sum(slopes**2 / retest_chances(0.05)), rtol=1e-7)
    drawn = jp.simulate(model, {"prevalence": 0.05}, data, key=0, replicates=500).result
    assert stats.chisquare(np.bincount(drawn.sum(2).ravel()), 12_000 * retest_chances(0.05)).pvalue > 1e-3


def mixed(likelihood, p, d):
    beta = stats.beta(p * (1 / d - 1), (1 - p) * (1 / d - 1))
    return np.log(
        integrate.quad(lambda x: likelihood(x) * beta.pdf(x), 0, 1, points=[0.01, 0.1], epsabs=0)[0]
    )


@pytest.mark.slow
def test_retesting_in_clusters():
    model, data = jp.Clustered(ASSAY), RETESTED(RESULTS, size=8, cluster=SITES)

    def exact(p, d):
        return sum(
            mixed(lambda x, own=own: retest_chances(x)[own].prod(), p, d)
            for own in RESULTS.sum(1).reshape(4, 6)
        )

    fit = jp.fit(model, data)
    p, d = fit.params["prevalence"], fit.params["correlation"]
    assert fit.status == jp.Status.CONVERGED
    assert_allclose(fit.log_likelihood, exact(p, d), rtol=1e-7)
    assert (
        max(exact(p * a, d * b) for a, b in [(1.02, 1), (0.98, 1), (1, 1.02), (1, 0.98)]) < fit.log_likelihood
    )


@pytest.mark.slow
def test_one_pool_in_each_cluster_cannot_measure_a_correlation(x64):
    @jax.jit
    def replicated(tally):
        return pick(tally, 0).replicated()

    tallies = (RETESTED(RESULTS[:12], size=8, cluster=x)._cluster_tally(ASSAY) for x in (None, CLUSTER))
    assert [replicated(each) for each in tallies] == [False, True]


@pytest.mark.slow
def test_inverse_sampling_in_clusters():
    tests = np.array([4, 9, 35, 6, 120, 14])

    def exact(p, d):
        return sum(mixed(lambda x, n=n: stats.nbinom.pmf(n - 3, 3, 1 - (1 - x) ** 10), p, d) for n in tests)

    fit = jp.fit(jp.Clustered(), INVERSE(tests, size=10, r=3))
    p, d = fit.params["prevalence"], fit.params["correlation"]
    assert_allclose(fit.log_likelihood, exact(p, d), rtol=1e-7)
    assert (
        max(exact(p * a, d * b) for a, b in [(1.02, 1), (0.98, 1), (1, 1.02), (1, 0.98)]) < fit.log_likelihood
    )


@pytest.mark.slow
def test_the_posterior_of_inverse_sampling():
    import numpyro.distributions as dist

    found = jp.bayes.credible_interval(
        PLAIN, INVERSE([12, 20], size=10, r=3), prior={"prevalence": dist.Beta(1, 10)}
    )
    # With this prior, a pool's chance of being positive is uniform.
    assert_allclose(found.upper["prevalence"], 1 - (1 - stats.beta.ppf(0.975, 7, 27)) ** 0.1, rtol=1e-4)


def test_the_bias_of_inverse_sampling_is_the_sum_over_the_negative_binomial():
    tests = np.arange(5, 400)
    bias = stats.nbinom.pmf(tests - 5, 5, 1 - 0.98**10) @ (1 - (1 - 5 / tests) ** 0.1) - 0.02
    options = {"scenarios": {"prevalence": 0.02}, "estimators": {"mle": PLAIN}}
    found = run(PLAIN, INVERSE(size=10, r=5), replicates=20_000, key=0, **options).iloc[0]
    assert abs(found.bias - bias) < 4 * found.bias_se < bias / 3
    with pytest.raises(jp.InputError, match="lists its outcomes"):
        run(PLAIN, INVERSE(size=10, r=5), exact=True, **options)


@pytest.mark.slow
def test_an_endless_list_serves_only_where_it_leaves_out_nothing():
    protocol = jp.CustomProtocol(
        examples.inverse, examples.draw_inverse, individuals=examples.tested, outcomes=lambda r: range(r, 400)
    )
    design, tests, hit = protocol(size=10, r=5), np.arange(5, 400), 1 - 0.98**10
    options = {"estimators": {"mle": Estimator(PLAIN)}, "exact": True}
    bias = stats.nbinom.pmf(tests - 5, 5, hit) @ (1 - (1 - 5 / tests) ** 0.1) - 0.02
    assert_allclose(run(PLAIN, design, scenarios={"prevalence": 0.02}, **options).bias, bias, rtol=1e-7)
    information = 5 / (hit**2 * (1 - hit)) * (10 * 0.98**9) ** 2
    assert_allclose(jp.fisher_information(PLAIN, {"prevalence": 0.02}, design), information, rtol=1e-8)
    with pytest.raises(jp.InputError, match="probabilities that sum to 0"):
        run(PLAIN, design, scenarios={"prevalence": 0.001}, **options)
    with pytest.raises(jp.InputError, match="too many outcomes to list"):
        jp.fisher_information(PLAIN, {"prevalence": 0.001}, design)
    with pytest.raises(jp.InputError, match="needs every outcome"):
        jp.interval(PLAIN, protocol(30, size=10, r=5), method="score")


@pytest.mark.slow
def test_the_clustered_information_is_that_of_pools():
    model, pools = jp.Clustered(ASSAY), jp.Pools([5, 5, 25, 5], [2, 2, 3, 2], 0, [0, 0, 0, 1])
    assert_allclose(*(jp.fisher_information(model, TRUTH, x) for x in (restated(pools), pools)), rtol=1e-8)


@pytest.mark.slow
def test_results_can_be_traced(x64):
    def estimate(tests):
        return jp.fit(PLAIN, INVERSE(tests, size=10, r=3)).params["prevalence"]

    assert_allclose(jax.vmap(estimate)(jnp.array([[12, 20], [3, 3]])), [1 - (26 / 32) ** 0.1, 1], rtol=1e-7)


def test_a_checkpoint_and_a_worker_know_the_protocol():
    other = jp.CustomProtocol(examples.inverse, examples.draw_inverse, individuals=1000)
    designs = INVERSE(size=10, r=5), INVERSE(size=10, r=4), INVERSE(size=[10, 10], r=5), other(size=10, r=5)
    assert len({Describer()(x) for x in designs}) == 4
    assert Describer()(pickle.loads(pickle.dumps(designs[0]))) == Describer()(designs[0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: INVERSE(size=10), "give r="),
        (lambda: INVERSE(size=10, r=3, count=2), "takes count from the data"),
        (lambda: INVERSE(size=10, r=[3, 4]), "must be given as one number"),
        (lambda: INVERSE([4.5], size=10, r=3), "whole number"),
        (lambda: INVERSE([4, 5, 6], size=[10, 5], r=3), "do not broadcast"),
        (lambda: RETESTED([0, 1, 1], size=8), r"shape \(2,\)"),
        (lambda: jp.fit(PLAIN, INVERSE([12, 2], size=10, r=3)), "result in row 1 is 2"),
        (lambda: jp.fit(PLAIN, RETESTED([(0, 0), (1, 0)], size=8)), "give the assay's accuracy"),
        (lambda: jp.fit(jp.Independent(ASSAY), INVERSE(9, size=10, r=3)), "would ignore"),
        (lambda: jp.fit(PLAIN, INVERSE(size=10, r=3)), "hold no results"),
        (
            lambda: jp.fit(
                PLAIN,
                jp.CustomProtocol(examples.inverse, examples.draw_inverse, individuals=10)(40, size=10, r=3),
            ),
            "as telling as",
        ),
        (
            lambda: jp.CustomProtocol(examples.binomial, examples.draw_inverse, individuals=1),
            "both take sensitivity",
        ),
        (
            lambda: jp.CustomProtocol(
                lambda x, p: stats.bernoulli.logpmf(x, p), jax.random.bernoulli, individuals=1
            )(),
            "cannot trace",
        ),
    ],
)
def test_mistakes_are_explained(call, message):
    with pytest.raises(jp.InputError, match=message):
        call()
