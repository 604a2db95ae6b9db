"""Random intercepts, beta clustering and the Bayesian route."""

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import jaxpool as jp
from tests.regression.support import covariates, highest, survey

FRAME, FORMULA = survey(sd=1.0), "Result ~ Region + Year + (1 | Site)"
NEW = {"Region": "B", "Year": 2020}


def log_likelihood(vector):
    """By a dense rule that does not adapt."""
    z = np.linspace(-8, 8, 201)
    clean = -FRAME.Size.to_numpy() * np.logaddexp(0, covariates(FRAME) @ vector[:4] + vector[4] * z[:, None])
    logs = np.where(FRAME.Result, np.log(-np.expm1(clean)), clean).reshape(201, 30, 12).sum(2)
    return np.log(0.08 * stats.norm.pdf(z) @ np.exp(logs)).sum()


@pytest.fixture(scope="module")
def fit():
    return jp.regress(FORMULA, FRAME, size="Size")


def test_random_intercept(fit):
    best = optimize.minimize(lambda x: -log_likelihood(x), [-2, 0, 0, 0, 1], jac="3-point")
    np.testing.assert_allclose([*fit.coefficients.iloc[1:], fit.sd], best.x[1:], atol=1e-4)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-6)


def test_typical_and_average_predictions(fit):
    found, eta = fit.predict(NEW).iloc[0], np.array([1, 1, 0, 2020]) @ fit.coefficients
    mean = integrate.quad(lambda z: special.expit(eta + fit.sd * z) * stats.norm.pdf(z), -12, 12)[0]
    assert (found.typical_prevalence, found.average_prevalence) == pytest.approx((special.expit(eta), mean))
    assert found.typical_lower < found.average_lower < mean < found.average_upper


def test_no_variation_gives_an_sd_of_exactly_zero():
    frame = FRAME.assign(Result=np.tile(FRAME.Result[:36], 10))
    fit = jp.regress(FORMULA, frame, size="Size")
    assert (fit.sd, fit.status, fit.converged) == (0, jp.Status.BOUNDARY, True)
    assert fit.log_likelihood == pytest.approx(highest(frame, covariates(frame))[1], abs=1e-7)


@pytest.mark.slow
def test_profile_and_test_of_the_sd(fit):
    upper = fit.summary(interval="profile").upper["sd"]
    best = optimize.minimize(lambda x: -log_likelihood(np.append(x, upper)), [-2, 0, 0, 0])
    assert 2 * (fit.log_likelihood + best.fun) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)
    statistic = 2 * (fit.log_likelihood - highest(FRAME, covariates(FRAME))[1])
    assert fit.test().p_value["sd"] == pytest.approx(stats.chi2.sf(statistic, 1) / 2, rel=1e-5)


def test_separation_beside_a_random_intercept():
    frame = FRAME.assign(Result=FRAME.Result.where(FRAME.Region != "C", 0))
    with pytest.warns(jp.Notice, match="Region = 'C': no positive"):
        fit = jp.regress(FORMULA, frame, size="Size")
    assert fit.coefficients["Region[T.C]"] == -np.inf
    assert fit.converged


@pytest.mark.slow
def test_beta_clustering_of_an_intercept_is_the_clustered_model():
    fit = jp.regress("Result ~ 1", FRAME, size="Size", cluster="Site")
    plain = jp.fit(jp.Clustered(), jp.Pools(FRAME.Size, 1, FRAME.Result, FRAME.Site))
    p, d = plain.params["prevalence"], plain.params["correlation"]
    found, median = fit.predict(FRAME.head(1)).iloc[0], stats.beta.median(p / d - p, (1 - p) * (1 / d - 1))
    assert (found.average_prevalence, found.typical_prevalence, fit.correlation) == pytest.approx(
        (p, median, d)
    )
    assert fit.summary().standard_error["correlation"] == pytest.approx(
        plain.standard_errors["correlation"], 1e-5
    )


@pytest.mark.slow
def test_nested_intercepts_match_importance_sampling():
    import numpyro.distributions as dist

    frame = FRAME[:72].assign(Village=FRAME.Site // 2, Site=FRAME.Site % 2)
    prior = {
        "Intercept": dist.Normal(-2.5, 1),
        "sd_Village": dist.HalfNormal(0.7),
        "sd_Village:Site": dist.HalfNormal(0.5),
    }
    fit = jp.regress("Result ~ (1 | Village/Site)", frame, size="Size", bayes=True, key=0, prior=prior)
    z = np.random.default_rng(0).normal(size=(12, 100_000))
    draws = np.array([z[0] - 2.5, 0.7 * abs(z[1]), 0.5 * abs(z[2])])
    eta = draws[0] + draws[1] * z[3 + frame.Village] + draws[2] * z[6 + 2 * frame.Village + frame.Site]
    clean = -frame.Size.to_numpy()[:, None] * np.logaddexp(0, eta)
    weights = special.softmax(
        np.where(frame.Result.to_numpy()[:, None], np.log(-np.expm1(clean)), clean).sum(0)
    )
    np.testing.assert_allclose(fit.samples.mean(), draws @ weights, atol=0.04)
    assert fit.summary().r_hat.max() < 1.02
    found = fit.predict(frame.head(1)).iloc[0]
    assert found.typical_prevalence == pytest.approx(special.expit(fit.coefficients["Intercept"]), rel=1e-4)
    assert found.average_prevalence > found.typical_prevalence


@pytest.mark.slow
def test_default_priors_leave_the_coefficients_to_the_data(fit):
    posterior = jp.regress(FORMULA, FRAME, size="Size", bayes=True, key=0)
    assert (abs(posterior.coefficients - fit.coefficients) < 0.3 * fit.standard_errors).all()


def test_the_covariance_inverts_the_curvature(fit):
    centre, steps = np.array([*fit.coefficients, fit.sd]), 1e-3 * np.eye(5)
    centre[0] += 2019 * centre[3]

    def second(a, b):
        return sum(i * j * log_likelihood(centre + i * a + j * b) for i in (1, -1) for j in (1, -1)) / 4e-6

    errors = np.sqrt(np.diagonal(np.linalg.inv([[-second(a, b) for a in steps] for b in steps])))
    np.testing.assert_allclose(fit.summary().standard_error.iloc[1:], errors[1:], rtol=1e-4)
