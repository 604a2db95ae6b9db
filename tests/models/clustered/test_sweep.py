"""Random designs, from rare to saturated and from no clustering to total, against an independent sum."""

import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxpool as jp
from tests import oracles
from tests.oracles import ClusteredSurveys

DROP = stats.chi2.ppf(0.95, 1) / 2
PREVALENCES = np.r_[0, special.expit(np.linspace(-11, 6, 70)), 1]
CORRELATIONS = np.r_[0, special.expit(np.linspace(-10, 7, 36)), 1]


def random_survey(seed, datasets):
    rng = np.random.default_rng(seed)
    clusters, rows, largest = rng.choice([3, 6, 12]), rng.choice([1, 3]), rng.choice([2, 12, 50])
    cluster = np.repeat(np.arange(clusters), rng.integers(1, rows + 1, clusters))
    size, count = rng.integers(1, largest + 1, len(cluster)), rng.integers(2, 7, len(cluster))
    accuracy = (1.0, 1.0) if seed % 2 else (rng.uniform(0.8, 0.99), rng.uniform(0.95, 0.999))
    p = np.minimum(10 ** rng.uniform(-2, 1, (datasets, 1)) / size.mean(), 0.9)
    total = 10 ** rng.uniform(-0.5, 5, (datasets, 1))
    prevalence = rng.beta(p * total, (1 - p) * total, (datasets, clusters))[:, cluster]
    positive = rng.binomial(count, accuracy[0] - (sum(accuracy) - 1) * (1 - prevalence) ** size)
    return (size, count, positive, cluster), accuracy


def best_correlation(oracle, p):
    """The profile at one prevalence for each dataset, by a grid that closes in on its best point."""
    logits = np.linspace(-20, 20, 41)[:, None] + 0 * p
    for width in 1, 0.1, 0.01, 0.001:
        values = oracle.at(p, special.expit(logits))
        logits = (
            np.take_along_axis(logits, values.argmax(0)[None], 0) + np.linspace(-width, width, 21)[:, None]
        )
    return values.max(0)


def check_survey(seed, datasets):
    rows, accuracy = random_survey(seed, datasets)
    model, pools, oracle = (
        jp.Clustered(jp.Assay(*accuracy)),
        jp.Pools(*rows),
        ClusteredSurveys(*rows, *accuracy),
    )
    fit, limits = jp.fit(model, pools), jp.interval(model, pools)
    surface = oracle.on_grid(PREVALENCES[:, None], CORRELATIONS[None, :])
    p, d = fit.params["prevalence"], fit.params["correlation"]
    assert fit.converged.all()
    assert np.array_equal(limits.status, fit.status)
    assert_allclose(fit.log_likelihood, oracle.at(p, d), atol=1e-8, rtol=0)
    assert np.all(fit.log_likelihood >= surface.max((0, 1)) - 1e-8)
    nearby = np.array([0.999, 1, 1.001])
    around = oracle.at(np.minimum(p * nearby[:, None, None], 1), np.minimum((d + 1e-7) * nearby[:, None], 1))
    assert np.all(fit.log_likelihood >= around.max((0, 1)) - 1e-8)
    accepted = surface.max(1) > fit.log_likelihood - DROP + 1e-7
    assert np.all(
        ~accepted | ((limits.lower <= PREVALENCES[:, None]) & (PREVALENCES[:, None] <= limits.upper))
    )
    for limit in limits.lower, limits.upper:
        inside = (limit > 0) & (limit < 1)
        assert_allclose(
            (fit.log_likelihood - best_correlation(oracle, limit))[inside], DROP, atol=2e-6, rtol=0
        )


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(x, marks=pytest.mark.slow) for x in range(2, 12))])
def test_maximum_and_limits_of_random_designs(seed):
    check_survey(seed, 24)


def test_standard_errors_from_no_clustering_up():
    """Against the exact sum's derivatives, where the nodes move and where the correlation is on its bound."""
    rows, accuracy = random_survey(1, 24)
    size, count, positive, cluster = rows
    fit = jp.fit(jp.Clustered(jp.Assay(*accuracy)), jp.Pools(*rows))
    p, d = fit.params["prevalence"], fit.params["correlation"]
    regular = np.flatnonzero((p > 0) & (p < 1) & (d < 1))
    assert (d[regular] == 0).any()
    assert (d[regular] > 0).any()
    for i in regular[np.argsort(d[regular])[np.linspace(0, len(regular) - 1, 6).astype(int)]]:

        def exact(p, d, i=i):
            each = (np.flatnonzero(cluster == label) for label in np.unique(cluster))
            return sum(
                oracles.cluster(p, d, *(x[at].tolist() for x in (size, count, positive[i]))) for at in each
            )

        with mpmath.workdps(100):
            pp, pd, dd = (
                -float(mpmath.diff(exact, (p[i], d[i]), order, h=mpmath.mpf(10) ** -25))
                for order in ((2, 0), (1, 1), (0, 2))
            )
        variance = 1 / pp if d[i] == 0 else dd / (pp * dd - pd**2)
        assert_allclose(fit.standard_errors["prevalence"][i], np.sqrt(variance), rtol=5e-7)


@pytest.mark.parametrize("own_sizes", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_large_batch_of_many_sizes_in_small_clusters(own_sizes):
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(10), rng.integers(1, 4, 10))
    size, count = rng.permutation(len(cluster)) + 1, rng.integers(1, 4, len(cluster))
    prevalence = rng.beta(2, 30, (256, 10))[:, cluster]
    positive = rng.binomial(count, 0.9 - 0.88 * (1 - prevalence) ** size)
    sizes = np.where(np.arange(256)[:, None] % 2, size[::-1], size) if own_sizes else size
    fit = jp.fit(jp.Clustered(jp.Assay(0.9, 0.98)), jp.Pools(sizes, count, positive, cluster))
    assert fit.converged.all()
    for first, each in enumerate([size, size[::-1] if own_sizes else size]):
        some = slice(first, 40, 2)
        oracle = ClusteredSurveys(each, count, positive[some], cluster, 0.9, 0.98)
        top, p, d = (
            x[some] for x in (fit.log_likelihood, fit.params["prevalence"], fit.params["correlation"])
        )
        assert_allclose(top, oracle.at(p, d), atol=1e-8, rtol=0)
        assert np.all(top >= oracle.on_grid(PREVALENCES[:, None], CORRELATIONS[None, :]).max((0, 1)) - 1e-8)


def test_a_limit_leaves_the_correlation_at_which_its_search_began():
    limits = jp.interval(jp.Clustered(), jp.Pools(3, 5, [5] * 30))
    # At the limit the pools are independent, and all 150 are positive.
    assert_allclose(limits.lower, 1 - (1 - np.exp(-DROP / 150)) ** (1 / 3), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_results_that_fit_no_model_by_either_route(x64, seed):
    """Very unequal clusters and a poor assay give rival maxima, in the prevalence and in the correlation."""
    rng = np.random.default_rng(seed)
    size, count = np.array([1, 2, 5, 20, 60, 60, 5, 1]), np.array([12, 4, 12, 12, 4, 4, 12, 2])
    accuracy = rng.uniform(0.75, 0.99), rng.uniform(0.9, 0.999)
    positive = rng.binomial(count, rng.beta(0.3, 0.5, (256, 8)) * rng.random((256, 1)) ** 0.5)
    model, pools = jp.Clustered(jp.Assay(*accuracy)), jp.Pools(size, count, positive)
    fit, limits = jp.fit(model, pools), jp.interval(model, pools)
    oracle = ClusteredSurveys(size, count, positive, np.arange(8), *accuracy)
    profile = oracle.on_grid(PREVALENCES[:, None], CORRELATIONS[None, :]).max(1)
    assert fit.converged.all()
    assert np.all(fit.log_likelihood >= profile.max(0) - 1e-8)
    inside = (limits.lower <= PREVALENCES[:, None]) & (PREVALENCES[:, None] <= limits.upper)
    assert np.all(inside | (profile < fit.log_likelihood - DROP + 1e-7))
    if not seed:
        mapped = jax.jit(jax.vmap(lambda x, own: jp.fit(model, jp.Pools(own, count, x))))
        other = mapped(positive, np.tile(size, (256, 1)))
        assert np.array_equal(other.status, fit.status)
        errors = np.nan_to_num(fit.standard_errors["prevalence"])  # the solver's tolerance is in these
        assert np.all(abs(other.params["prevalence"] - fit.params["prevalence"]) <= 1e-7 * errors + 1e-12)


def test_a_flat_likelihood_shows_no_clustering():
    assert jp.clustering_test(jp.Pools(1, 1, [0, 1, 0, 0])).p_value == 1
