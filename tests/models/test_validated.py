"""Intervals that profile over the counts of a validation study."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxpool as jp
from jaxpool.bayes import Validation
from tests import oracles

CUT = stats.chi2.ppf(0.95, 1)
STUDIES = {
    "sensitivity": Validation(correct=45, tested=50),
    "specificity": Validation(correct=97, tested=100),
}
MODEL = jp.Validated(jp.Independent(), **STUDIES)


def studies(se, sp):
    return stats.binom.logpmf(45, 50, se) + stats.binom.logpmf(97, 100, sp)


def profile(p, size, count, positive):
    """At a given prevalence the log-likelihood is concave in the two accuracies."""

    def loss(x):
        se, sp = special.expit(x)
        return -oracles.independent(p, size, count, positive, se, sp) - studies(se, sp)

    return -optimize.minimize(loss, [2.0, 3.0]).fun


def test_the_estimate_and_a_wider_interval():
    model = jp.Validated(
        jp.Independent(), **STUDIES | {"specificity": Validation(correct=10_000, tested=10_000)}
    )
    pools = jp.Pools([5, 5], [60, 0], [29, 0])
    found, known = jp.interval(model, pools), jp.interval(jp.Independent(jp.Assay(0.9)), pools)
    assert_allclose(found.estimate, 1 - (1 - 29 / 60 / 0.9) ** 0.2, rtol=1e-7)
    assert found.lower < known.lower < known.upper < found.upper
    assert jp.fit(model, pools).params["specificity"] == 1


def check_limits(seed, number):
    generator = np.random.default_rng(seed)
    size = np.exp(generator.uniform(0, 4, (number, 2))).astype(int)
    count = generator.integers(2, 60, size.shape)
    prevalence = np.exp(generator.uniform(-7, 0, size.shape))
    prevalence[::2, 1] = prevalence[::2, 0]
    positive = generator.binomial(count, oracles.chance(prevalence, size, 0.9, 0.97))
    pools, grid = jp.Pools(size, count, positive), np.r_[0, special.expit(np.linspace(-9, 3, 25)), 1]
    found, fit = jp.interval(MODEL, pools), jp.fit(MODEL, pools)
    assert (found.status <= jp.Status.BOUNDARY).all(), found.status
    for i, data in enumerate(zip(size, count, positive, strict=True)):
        limits = found.lower[i], found.upper[i]
        deviance = 2 * (fit.log_likelihood[i] - np.array([profile(p, *data) for p in (*limits, *grid)]))
        assert deviance.min() > -1e-5, data
        accepted = grid[deviance[2:] < CUT]
        assert ((accepted >= limits[0]) & (accepted <= limits[1])).all(), data
        for limit, value in zip(limits, deviance, strict=False):
            assert value < CUT if limit in (0, 1) else abs(value - CUT) < 1e-3, data


@pytest.mark.slow
def test_limits_enclose_every_accepted_value():
    check_limits(0, 4)


@pytest.mark.slow
def test_clusters():
    positive = [0, 0, 1, 5, 3, 0, 2, 4]
    model, pools = jp.Validated(jp.Clustered(), **STUDIES), jp.Pools(5, 6, positive)
    found, top = jp.interval(model, pools), jp.fit(model, pools).log_likelihood

    def deviance(p):
        def loss(x):
            d, se, sp = special.expit(x)
            return -oracles.clustered_rows(max(p, 1e-12), d, 5, 6, positive, se, sp) - studies(se, sp)

        return 2 * (
            top + min(optimize.minimize(loss, [d, 2, 3], bounds=[(-20, 15)] * 3).fun for d in (-4, 0, 3))
        )

    assert_allclose([deviance(found.estimate), deviance(found.upper)], [0, CUT], atol=2e-3)
    assert deviance(0) < CUT if found.lower == 0 else abs(deviance(found.lower) - CUT) < 2e-3


def test_it_is_a_pytree_with_a_closed_likelihood(x64):
    params = {"prevalence": 0.0, "sensitivity": 0.8, "specificity": 0.9}
    found = jax.jit(lambda model: model.log_likelihood(params, jp.Pools(5, 60, 4)))(MODEL)
    assert_allclose(found, stats.binom.logpmf(4, 60, 0.1) + studies(0.8, 0.9))


POOLS = jp.Pools(5, 60, 29)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.Validated(jp.Independent()), "needs sensitivity"),
        (lambda: jp.Validated(jp.Independent(), sensitivity=0.9), "must be a jaxpool.bayes.Validation"),
        (lambda: jp.Validated(jp.Independent(jp.Assay(0.9)), **STUDIES), "given twice"),
        (lambda: jp.Validated(jp.Independent(), sensitivity=Validation(correct=0, tested=5)), "beat chance"),
        (lambda: jp.Validated(MODEL, **STUDIES), "takes Independent"),
        (lambda: jp.fit(MODEL, jp.Retests([[0, 1], [0]], [1, 1])), "work with Pools"),
        (lambda: jp.compare(MODEL, POOLS, POOLS), "share"),
        (
            lambda: jp.simulate(MODEL, dict.fromkeys(MODEL.parameter_names, 0.9), POOLS, key=0),
            "cannot simulate",
        ),
        (lambda: jp.fisher_information(MODEL, dict.fromkeys(MODEL.parameter_names, 0.9), POOLS), "observed"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jp.InputError, match=message):
        call()
