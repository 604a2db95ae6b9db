"""With an imperfect assay: the highest maximum, and profile limits that enclose every accepted value."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxpool as jp

pytestmark = pytest.mark.filterwarnings("ignore:Separation")

X, SIZE, SITE = np.linspace(-1.5, 1.5, 30), np.resize([5, 10, 25], 30), np.arange(30) % 10
CUT = stats.chi2.ppf(0.95, 1)
EXAMPLE = np.bincount([2, 11, 26, 29, 5, 5], minlength=30)
Z = np.linspace(-8, 8, 801)


def regress(positive, formula="y ~ x", **accuracy):
    frame = pd.DataFrame({"y": positive, "x": X, "size": SIZE, "site": SITE})
    accuracy = {"sensitivity": 0.9, "specificity": 0.98} | accuracy
    return jp.regress(formula, frame, size="size", count=5, **accuracy)


def chance(eta, sensitivity=0.9, specificity=0.98):
    return sensitivity - (sensitivity + specificity - 1) * np.exp(-SIZE * np.logaddexp(0, eta))


def logs(positive, eta, **accuracy):
    p = np.clip(chance(eta, **accuracy), 1e-300, 1 - 1e-16)
    return positive * np.log(p) + (5 - positive) * np.log1p(-p) + np.log(special.comb(5, positive))


def draws(seed, number):
    """From a few false positives to near saturation."""
    generator = np.random.default_rng(seed)
    eta = generator.uniform(-7.5, 0, (number, 1)) + generator.normal(0, 1, (number, 1)) * X
    return generator.binomial(5, chance(eta))


def cloud():
    """Intercepts and slopes: gentle ones, and cliffs at every row."""
    slopes, heights = np.sinh(np.linspace(-6, 6, 161)), np.linspace(-10, 4, 57)
    slope, height, row = (x.ravel() for x in np.meshgrid(slopes, heights, X))
    return np.column_stack([height - slope * row, slope])


def check_enclosure(positive, points, chances):
    fit = regress(positive)
    constant = np.log(special.comb(5, positive)).sum()
    values = np.log(chances) @ positive + np.log1p(-chances) @ (5 - positive) + constant
    assert fit.converged
    assert fit.log_likelihood > values.max() - 1e-3
    accepted, table = points[2 * (fit.log_likelihood - values) < CUT], fit.summary(interval="profile")
    assert (table.lower <= accepted.min(0)).all()
    assert (table.upper >= accepted.max(0)).all()
    # And no more: at a finite limit, some value of the other coefficient is accepted.
    for index, limit in zip([0, 0, 1, 1], table[["lower", "upper"]].to_numpy().ravel(), strict=True):
        if np.isfinite(limit):
            assert_allclose(2 * (fit.log_likelihood - profile(positive, index, limit)), CUT, atol=2e-3)
        else:
            assert 2 * (fit.log_likelihood - profile(positive, index, 1000 * np.sign(limit))) < CUT


def profile(positive, index, value):
    heights = np.linspace(-14, 8, 441)[:, None]
    other = (heights - value * X if index else (heights - value) / X).ravel()

    def at(other):
        other = np.asarray(other)[..., None]
        return logs(positive, other + value * X if index else value + other * X).sum(-1)

    best = other[at(other).argmax()]
    return -optimize.minimize_scalar(lambda x: -at(x), bounds=(best - 0.5, best + 0.5)).fun


def test_limits_enclose_every_accepted_value():
    points = cloud()
    chances = chance(points[:, :1] + points[:, 1:] * X)
    for positive in EXAMPLE, *draws(0, 5):
        check_enclosure(positive, points, chances)


def test_a_second_stretch_and_a_deviance_that_levels_off():
    fit = regress(EXAMPLE)
    assert_allclose(2 * (fit.log_likelihood - profile(EXAMPLE, 1, 4.5)), 3.786, atol=1e-3)
    assert fit.summary(interval="profile").upper["x"] > 4.5
    level = np.bincount([2, 6, 18, 25], minlength=30)
    fit = regress(level)
    assert 2 * (fit.log_likelihood - profile(level, 1, -1000)) < CUT
    assert fit.summary(interval="profile").lower["x"] == -np.inf


@pytest.mark.slow
def test_the_model_on_arrays_has_the_same_limits_and_their_derivatives(x64):
    def limits(sensitivity, positive):
        model = jp.Regression(np.column_stack([np.ones(30), X]), assay=jp.Assay(sensitivity, 0.98))
        found = jp.interval(model, jp.Pools(SIZE, 5, positive), parameter="coefficients[1]")
        return jax.numpy.stack([found.lower, found.upper], -1)

    batch = np.vstack([EXAMPLE, draws(0, 5)])
    expected = [regress(y).summary(interval="profile").loc["x", ["lower", "upper"]].tolist() for y in batch]
    assert_allclose(limits(0.9, batch), expected, rtol=1e-4)
    slope = (limits(0.901, batch) - limits(0.899, batch))[0] / 0.002
    assert_allclose(jax.jacrev(limits)(0.9, EXAMPLE), slope, rtol=5e-3)


def mixed(positive, vector, **accuracy):
    each = logs(positive, vector[0] + vector[1] * X + vector[2] * Z[:, None], **accuracy)
    return np.log(0.02 * stats.norm.pdf(Z) @ np.exp(each.reshape(-1, 3, 10).sum(1))).sum()


def mixed_draws(seed, number):
    generator = np.random.default_rng(seed)
    eta = generator.uniform(-7, 0, (number, 1)) + generator.normal(0, 1, (number, 1)) * X
    eta += generator.uniform(0, 2.5, (number, 1)) * generator.normal(size=(number, 10))[:, SITE]
    return generator.binomial(5, chance(eta))


def check_highest(positive):
    fit, bounds = regress(positive, "y ~ x + (1 | site)"), [(-60, 60), (-60, 60), (0, 12)]
    starts = [-4, 0, 0.3], [-5, 0, 3], [-8, 4, 0.3], [-8, -4, 0.3], [0, 3, 0.3], [0, -3, 0.3]
    best = min(optimize.minimize(lambda x: -mixed(positive, x), x, bounds=bounds).fun for x in starts)
    assert fit.converged
    assert fit.log_likelihood > -best - 3e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Quadrature with")  # one maximum has a very large spread
def test_a_random_intercept_finds_the_highest_maximum():
    for positive in mixed_draws(0, 10):
        check_highest(positive)


@pytest.mark.slow
def test_profile_limits_of_the_average_prevalence():
    perfect, positive = {"sensitivity": 1, "specificity": 1}, mixed_draws(3, 1)[0]
    fit = regress(positive, "y ~ x + (1 | site)", **perfect)
    found = fit.predict({"x": 0.5}, interval="profile").iloc[0]

    def deviance(average):
        def loss(x):
            def gap(eta):
                return 0.02 * stats.norm.pdf(Z) @ special.expit(eta + x[1] * Z) - average

            return -mixed(positive, [optimize.brentq(gap, -99, 99) - 0.5 * x[0], *x], **perfect)

        return 2 * (fit.log_likelihood + optimize.minimize(loss, [0, 1]).fun)

    assert found.average_lower < found.average_prevalence < found.average_upper
    assert_allclose([deviance(found.average_lower), deviance(found.average_upper)], CUT, atol=2e-3)
