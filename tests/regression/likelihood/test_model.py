"""The model on arrays, against enumeration, numerical integration and SciPy's optimiser."""

import itertools
import pickle

import jax
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import jaxpool as jp

INVERSES = {"logit": special.expit, "probit": special.ndtr, "cloglog": lambda x: -np.expm1(-np.exp(x))}
ASSAY = jp.Assay(0.9, 0.97)
X = np.column_stack([np.ones(8), [-1.0, 0.3, 2, 0.5, -0.2, 1.1, 0, -1.5]])
BETA = np.array([-2.0, 0.6])
SIZE, COUNT = np.array([1, 5, 10, 20, 5, 10, 3, 8]), np.array([9, 6, 7, 5, 8, 6, 9, 7])
POSITIVE, CLUSTER = np.array([0, 3, 6, 5, 1, 4, 4, 1]), np.repeat(np.arange(4), 2)
POOLS = jp.Pools(SIZE, COUNT, POSITIVE, CLUSTER)


def chance(p):
    return 0.9 - 0.87 * (1 - p) ** SIZE


def row_logs(p):
    return stats.binom.logpmf(POSITIVE, COUNT, chance(p))


def integrated(prevalence, low, high):
    """Each cluster's likelihood, averaged over a uniform quantile."""

    def likelihoods(u):
        return np.exp(np.bincount(CLUSTER, row_logs(prevalence(u))))

    return np.log(integrate.quad_vec(likelihoods, low, high, epsabs=1e-14, epsrel=1e-10)[0]).sum()


def enumerated(p, members, result):
    total = 0.0
    for state in map(np.array, itertools.product([0, 1], repeat=len(p))):
        positive = np.array([0.9 if state[test].any() else 0.03 for test in members])
        total += np.where(state, p, 1 - p).prod() * np.where(result, positive, 1 - positive).prod()
    return np.log(total)


@pytest.mark.parametrize("link", INVERSES)
def test_pools_are_binomial(link):
    value = jp.Regression(X, link=link, assay=ASSAY).log_likelihood({"coefficients": BETA}, POOLS)
    assert value == pytest.approx(row_logs(INVERSES[link](X @ BETA)).sum(), abs=1e-11)


def test_individuals_in_pools_of_very_different_sizes():
    pool = np.array([0, 2, 0, 0, 1, 0, 0, 3])
    members, result = [np.flatnonzero(pool == i) for i in range(4)], [1, 0, 1, 0]
    model = jp.Regression(X, pool=pool, assay=ASSAY)
    value = model.log_likelihood({"coefficients": BETA}, jp.Pools(np.bincount(pool), 1, result))
    assert value == pytest.approx(enumerated(special.expit(X @ BETA), members, result), abs=1e-11)


def test_nested_and_overlapping_retests():
    members, result = [[0, 1, 2, 3], [0, 1], [2, 3], [0], [4, 5], [5, 6], [4, 6, 7]], [1, 1, 0, 0, 1, 0, 1]
    value = jp.Regression(X, assay=ASSAY).log_likelihood({"coefficients": BETA}, jp.Retests(members, result))
    assert value == pytest.approx(enumerated(special.expit(X @ BETA), members, result), abs=1e-11)


def test_dilution_matches_the_independent_model():
    assay = jp.Assay(0.9, 0.97, dilution=jp.Dilution(0.05))
    value = jp.Regression(X[:, :1], assay=assay).log_likelihood({"coefficients": BETA[:1]}, POOLS)
    assert value == pytest.approx(
        jp.Independent(assay).log_likelihood({"prevalence": special.expit(-2)}, POOLS)
    )


def test_random_intercept_is_the_integral():
    model, sds = jp.Regression(X, assay=ASSAY, clustering="normal", points=100), np.array([0, 0.3, 1.0])
    expected = [
        integrated(lambda u, sd=sd: special.expit(X @ BETA + sd * special.ndtri(u)), 0, 1) for sd in sds
    ]
    np.testing.assert_allclose(
        model.log_likelihood({"coefficients": BETA, "sd": sds}, POOLS), expected, atol=1e-7
    )


@pytest.mark.slow
def test_beta_clustering_is_the_integral():
    shared = X[::2][CLUSTER]
    mean = special.expit(shared @ BETA)
    model = jp.Regression(shared, assay=ASSAY, clustering="beta")
    values = model.log_likelihood({"coefficients": BETA, "correlation": np.array([0, 0.1])}, POOLS)
    expected = integrated(lambda u: special.betaincinv(9 * mean, 9 * (1 - mean), u), 0, 1)
    np.testing.assert_allclose(values, [row_logs(mean).sum(), expected], atol=1e-7)


def test_fit_and_information():
    model = jp.Regression(X, assay=ASSAY)
    fit = jp.fit(model, POOLS)
    best = optimize.minimize(lambda b: -row_logs(special.expit(X @ b)).sum(), BETA, jac="3-point", tol=1e-9)
    np.testing.assert_allclose(fit.params["coefficients"], best.x, atol=1e-6)
    observed = jp.fisher_information(model, fit.params, POOLS, kind="observed")
    np.testing.assert_allclose(fit.covariance, np.linalg.inv(observed), rtol=1e-6)


def test_simulation_and_expected_information():
    model, params, p = jp.Regression(X, assay=ASSAY), {"coefficients": BETA}, special.expit(X @ BETA)
    drawn = jp.simulate(model, params, POOLS, key=0, replicates=4000)
    np.testing.assert_allclose(drawn.positive.mean(0) / COUNT, chance(p), atol=0.012)
    slope = (0.87 * SIZE * (1 - p) ** SIZE * p)[:, None] * X
    expected = slope.T @ (slope * (COUNT / (chance(p) * (1 - chance(p))))[:, None])
    with jax.enable_x64(True):
        np.testing.assert_allclose(model._expected_information(BETA, POOLS), expected, rtol=1e-10)
    simulated = jp.fisher_information(model, params, POOLS, key=0, replicates=4000)
    np.testing.assert_allclose(np.diagonal(simulated), np.diagonal(expected), rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("clustering", "spread"), [("normal", {"sd": 0.8}), ("beta", {"correlation": 0.1})])
def test_simulated_clusters_follow_the_likelihood(clustering, spread):
    model = jp.Regression(X[[0, 0, 2, 2]], clustering=clustering, assay=ASSAY)
    params, outcomes = {"coefficients": BETA} | spread, np.array(list(itertools.product([0, 1], repeat=4)))
    listed = jp.Pools(5, 1, outcomes, [0, 0, 1, 1])
    drawn = jp.simulate(model, params, listed[0], key=1, replicates=20_000).positive
    shares = np.bincount(drawn @ [8, 4, 2, 1], minlength=16) / 20_000
    np.testing.assert_allclose(shares, np.exp(model.log_likelihood(params, listed)), atol=0.012)


@pytest.mark.slow
def test_a_batch_under_jit_with_separated_datasets(x64):
    groups, positive = np.array([[1.0, 0], [1, 1]]), np.array([[4, 12], [4, 0], [4, 40], [0, 7]])
    fits = jax.jit(lambda x, y: jp.fit(jp.Regression(x, link="cloglog"), jp.Pools(10, 40, y)))(
        groups, positive
    )
    eta = np.log(-np.log1p(-positive[0] / 40) / 10)
    np.testing.assert_allclose(fits.params["coefficients"][0], [eta[0], eta[1] - eta[0]], atol=1e-8)
    assert fits.converged.tolist() == [True, False, False, False]


@pytest.mark.slow
def test_many_coefficients_by_lbfgs():
    positive = np.random.default_rng(0).integers(1, 30, 40)
    fit = jp.fit(jp.Regression(np.eye(40)), jp.Pools(10, 40, positive))
    np.testing.assert_allclose(
        fit.params["coefficients"], special.logit(1 - (1 - positive / 40) ** 0.1), atol=1e-7
    )


@pytest.mark.slow
def test_studies_and_posteriors():
    model, design = jp.Regression(X), jp.Pools(SIZE, 10 * COUNT)
    study = jp.studies.run(
        model,
        design,
        scenarios=[{"coefficients": BETA}],
        estimators={"mle": jp.studies.Estimator(model, interval="wald")},
        parameter="coefficients[1]",
        replicates=400,
        key=0,
    )
    assert abs(study["bias"].item()) < 0.02
    assert study["coverage"].item() == pytest.approx(0.95, abs=0.035)
    pools = jp.simulate(model, {"coefficients": BETA}, design, key=0)
    fit, draws = jp.fit(model, pools), jp.bayes.posterior(model, pools, key=0).samples["coefficients"]
    np.testing.assert_allclose(draws.mean(0), fit.params["coefficients"], atol=0.02)
    np.testing.assert_allclose(draws.std(0), fit.standard_errors["coefficients"], rtol=0.1)


def test_pickling():
    model = pickle.loads(pickle.dumps(jp.Regression(X, assay=ASSAY)))
    value = model.log_likelihood({"coefficients": BETA}, POOLS)
    assert value == pytest.approx(row_logs(special.expit(X @ BETA)).sum())


@pytest.mark.parametrize(
    ("covariates", "options", "message"),
    [
        (X[:, 1], {}, "axes"),
        (X[:5], {}, "5 rows"),
        (np.where(X == 2, np.nan, X), {}, "finite, but is nan in row 2"),
        (X, {"link": "log"}, "link"),
        (X, {"pool": np.arange(8)}, "number of members"),
        (X, {"clustering": "beta"}, "one mean"),
    ],
)
def test_bad_input(covariates, options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.fit(jp.Regression(covariates, **options), POOLS)


@pytest.mark.slow
def test_retests_with_a_random_intercept_and_their_simulation():
    members, outcomes = [[0, 1, 2], [0], [1]], np.array(list(itertools.product([0, 1], repeat=3)))
    model, params = jp.Regression(X[:3], assay=ASSAY, clustering="normal"), {"coefficients": BETA, "sd": 0.8}
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    risks = special.expit((X[:3] @ BETA)[None] + 0.8 * z[:, None])
    given = np.exp([[enumerated(p, members, result) for p in risks] for result in outcomes])
    expected = given @ weights / weights.sum()
    np.testing.assert_allclose(np.exp(model.log_likelihood(params, jp.Retests(members, outcomes))), expected)
    drawn = jp.simulate(model, params, jp.Retests(members), key=0, replicates=20_000).result
    np.testing.assert_allclose(np.bincount(drawn @ [4, 2, 1], minlength=8) / 20_000, expected, atol=0.012)
