import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxpool as jp

ASSAY, TWO = jp.Assay(0.9, 0.97), {"prevalence": 0.1, "correlation": 0.2}
POOLS = jp.Pools([5, 2, 5, 2], [3, 4, 2, 4], [1, 0, 2, 4], ["b", "a", "b", "c"])
ROWS = [[1], [0, 2], [3]]
COVARIATES = np.array([[1, 0.5], [1, 0], [1, 0.5], [1, 2]])


def cluster(rows):
    return jp.Pools(POOLS.size[rows], POOLS.count[rows], POOLS.positive[rows], 0)


def test_single_individuals_are_beta_binomial():
    pools = jp.Pools(1, [6, 3], [[2, 0], [0, 3]])
    found = jp.Clustered().cluster_log_likelihood({"prevalence": [[0.1], [0]], "correlation": 0.2}, pools)
    assert_allclose(found[0], stats.betabinom.logpmf(pools.positive, pools.count, 0.4, 3.6), rtol=1e-10)
    assert found[1].tolist() == [[-np.inf, 0], [0, -np.inf]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "params"),
    [
        (lambda rows: jp.Independent(ASSAY), {"prevalence": 0.1}),
        (lambda rows: jp.ClusteredApprox(), TWO),
        (lambda rows: jp.Regression(COVARIATES[rows]), {"coefficients": [-2, 0.5]}),
    ],
)
def test_each_term_is_the_likelihood_of_that_cluster_alone(make, params):
    alone = [make(rows).log_likelihood(params, cluster(rows)) for rows in ROWS]
    assert_allclose(make(slice(None)).cluster_log_likelihood(params, POOLS), alone, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "params", "data", "terms"),
    [
        (
            jp.Clustered(ASSAY, correlation=0.2),
            {"prevalence": 0.1},
            jp.Arrays((2, 2), [1, 0], [1, 0], [1, 2]),
            3,
        ),
        (jp.Regression(COVARIATES, clustering="normal"), {"coefficients": [-2, 0.5], "sd": 0.5}, POOLS, 3),
        (
            jp.Regression(COVARIATES, clustering="beta"),
            {"coefficients": [-2, 0.5], "correlation": 0.1},
            POOLS,
            3,
        ),
        (
            jp.Coinfection(),
            {"first": 0.1, "second": 0.2, "both": 0.05},
            jp.MultiplexPools([3, 5], [[4, 1, 2, 1]] * 2),
            2,
        ),
    ],
)
def test_the_terms_add_up(model, params, data, terms):
    found = model.cluster_log_likelihood(params, data)
    assert found.shape == (terms,)
    assert_allclose(found.sum(), model.log_likelihood(params, data), rtol=1e-10)


def test_validation_counts_belong_to_no_cluster():
    model = jp.Validated(jp.Independent(), sensitivity=jp.bayes.Validation(correct=18, tested=20))
    found = model.cluster_log_likelihood({"prevalence": 0.1, "sensitivity": 0.8}, POOLS)
    assert_allclose(found, POOLS.cluster_log_likelihood(0.1, assay=jp.Assay(0.8)), rtol=1e-10)


@pytest.mark.parametrize("assay", [ASSAY, jp.Assay([0.9, 0.8, 0.9, 0.7])])
def test_each_cluster_can_have_parameters_of_its_own(assay):
    model, own = jp.Independent(assay), np.array([0.1, 0.2, 0.3])
    found = model.cluster_log_likelihood({"prevalence": own}, POOLS, paired=True)
    assert_allclose(found, np.diag(POOLS.cluster_log_likelihood(own, assay=assay)), rtol=1e-10)
    with pytest.raises(jp.InputError, match="each of its 3 clusters"):
        model.cluster_log_likelihood({"prevalence": own[:2]}, POOLS, paired=True)


def best(loss, start):
    return optimize.minimize(loss, start, method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12}).x


@pytest.mark.slow
def test_a_zero_inflated_beta():
    def zero_inflated(params, data):
        beta = jp.Clustered().cluster_log_likelihood({name: params[name] for name in TWO}, data)
        weights = jnp.array([[1 - params["free"]], [params["free"]]])
        return jax.nn.logsumexp(jnp.stack([beta, data.cluster_log_likelihood(0)]), axis=0, b=weights).sum()

    start = TWO | {"free": 0.2}
    model = jp.CustomModel(zero_inflated, bounds=dict.fromkeys(start, (0, 1)), start=start)
    positive = np.array([0] * 9 + [1, 2, 3, 3, 5, 7, 9, 12, 4, 14])

    def loss(x):
        beta = stats.betabinom.pmf(positive, 20, x[0] * (1 / x[1] - 1), (1 - x[0]) * (1 / x[1] - 1))
        return -np.log((1 - x[2]) * beta + x[2] * (positive == 0)).sum()

    fit = jp.fit(model, jp.Pools(1, 20, positive))
    assert_allclose([fit.params[name] for name in start], best(loss, [0.3, 0.15, 0.45]), rtol=1e-5)


@pytest.mark.slow
def test_covariates_and_a_free_sensitivity():
    dose, positive = np.arange(6.0), np.array([3, 9, 19, 31, 33, 35])

    def log_likelihood(params, data):
        own = {"prevalence": jax.nn.sigmoid(params["intercept"] + params["slope"] * dose)}
        model = jp.Independent(jp.Assay(params["sensitivity"]))
        return model.cluster_log_likelihood(own, data, paired=True).sum()

    def chance(x):
        return x[2] * (1 - stats.logistic.sf(x[0] + x[1] * dose) ** 5)

    start = {"intercept": -3, "slope": 0.5, "sensitivity": 0.9}
    bounds = {"intercept": (None, None), "slope": (None, None), "sensitivity": (0.5, 1)}
    model, data = jp.CustomModel(log_likelihood, bounds=bounds, start=start), jp.Pools(5, 40, positive)
    expected = best(lambda x: -stats.binom.logpmf(positive, 40, chance(x)).sum(), [-4, 1, 0.85])
    fit = jp.fit(model, data)
    assert_allclose([fit.params[name] for name in start], expected, rtol=1e-5)
    drawn = jp.simulate(model, fit.params, data, key=0, replicates=2000).positive
    assert_allclose(drawn.mean(0), 40 * chance(expected), atol=0.3)
