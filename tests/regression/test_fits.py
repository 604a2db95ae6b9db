"""Estimates, intervals, tests and predictions without clusters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxpool as jp
from tests.regression.support import covariates, highest, survey

FRAME, FORMULA = survey(), "Result ~ Region + Year"
X, DROP = covariates(FRAME), stats.chi2.ppf(0.95, 1) / 2


@pytest.fixture(scope="module")
def fit():
    return jp.regress(FORMULA, FRAME, size="Size")


@pytest.mark.parametrize("number", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 9))])
def test_reference(number, reference, field_file):
    case = reference("regression")["cases"][number]
    options = {name: case[name] for name in ("link", "sensitivity", "specificity")}
    fit = jp.regress(
        case["formula"],
        field_file(case["data"]),
        pool=case.get("pool_id"),
        size=case.get("pool_size"),
        **options,
    )
    tolerance = 1e-3 if "random_sd" in case else 1e-5
    np.testing.assert_allclose(fit.coefficients, case["coef"], atol=tolerance, rtol=0)
    assert fit.log_likelihood == pytest.approx(case["loglik"], abs=tolerance)
    assert fit.sd == pytest.approx(case.get("random_sd"), abs=tolerance)
    if "pool_id" in case or "random_sd" in case:  # the other case's errors are from the expected information
        np.testing.assert_allclose(fit.standard_errors, case["se"], atol=tolerance)


def test_calendar_years_need_no_centring(fit):
    best, value = highest(FRAME, X)
    assert list(fit.coefficients.index) == ["Intercept", "Region[T.B]", "Region[T.C]", "Year"]
    np.testing.assert_allclose(fit.coefficients.iloc[1:], best[1:], atol=1e-6)
    assert fit.coefficients["Intercept"] + 2019 * fit.coefficients["Year"] == pytest.approx(best[0], abs=1e-6)
    assert (fit.log_likelihood, fit.deviance, fit.aic) == pytest.approx((value, -2 * value, 8 - 2 * value))
    assert fit.model.log_likelihood(fit.params, fit.data) == pytest.approx(value)


def test_profile_limits(fit):
    row = fit.summary(interval="profile").loc["Year"]
    for limit in (row.lower, row.upper):
        assert fit.log_likelihood - highest(FRAME, X[:, :3], limit * X[:, 3])[1] == pytest.approx(
            DROP, abs=1e-5
        )


def test_tests(fit):
    statistic = 2 * (fit.log_likelihood - highest(FRAME, X[:, [0, 3]])[1])
    row = fit.test().loc["Region"]
    assert (row.statistic, row.df, row.p_value) == pytest.approx((statistic, 2, stats.chi2.sf(statistic, 2)))
    own, block = fit.coefficients.iloc[1:3], fit.covariance.iloc[1:3, 1:3]
    assert fit.test("Region", method="wald").statistic.item() == pytest.approx(
        own @ np.linalg.solve(block, own)
    )
    assert fit.null_deviance == pytest.approx(-2 * highest(FRAME, X[:, :1])[1])


@pytest.mark.slow
def test_comparison(fit):
    smaller = jp.regress("Result ~ Year", FRAME, size="Size")
    assert fit.compare(smaller).p_value == pytest.approx(fit.test().p_value["Region"])
    with pytest.raises(jp.InputError, match="nested"):
        fit.compare(jp.regress("Result ~ Site", FRAME, size="Size"))


def test_predictions_and_residuals(fit):
    found, row = fit.predict(pd.DataFrame({"Region": ["C"], "Year": [2021]})), np.array([1, 0, 1, 2021])
    half = stats.norm.ppf(0.975) * np.sqrt(row @ fit.covariance @ row)
    expected = special.expit(row @ fit.coefficients + np.array([0, -half, half]))
    np.testing.assert_allclose(found[["prevalence", "lower", "upper"]].iloc[0], expected, rtol=1e-6)
    residuals, chance = fit.residuals(), 1 - (1 - fit.predict(FRAME).prevalence) ** FRAME.Size
    np.testing.assert_allclose(residuals.pearson, (FRAME.Result - chance) / np.sqrt(chance * (1 - chance)))
    assert (residuals.deviance**2).sum() == pytest.approx(fit.deviance)


@pytest.mark.slow
@pytest.mark.parametrize("link", ["logit", "cloglog", "probit"])
def test_an_intercept_alone_is_the_plain_fit(link):
    fit = jp.regress("Result ~ 1", FRAME, size="Size", link=link, sensitivity=0.9, specificity=0.98)
    model, pools = jp.Independent(jp.Assay(0.9, 0.98)), jp.Pools(FRAME.Size, 1, FRAME.Result)
    plain, found = jp.interval(model, pools), fit.predict(FRAME.head(1), interval="profile").iloc[0]
    np.testing.assert_allclose(found, [plain.estimate, plain.lower, plain.upper], rtol=1e-6)
    assert fit.log_likelihood == pytest.approx(jp.fit(model, pools).log_likelihood, abs=1e-9)


def test_separation_is_named_and_the_rest_stands():
    frame = FRAME.assign(Result=FRAME.Result.where(FRAME.Region != "C", 0))
    with pytest.warns(jp.Notice, match="Separation: Region = 'C': no positive pools"):
        fit = jp.regress(FORMULA, frame, size="Size")
    rest = frame.Region != "C"
    best = highest(frame[rest], X[rest][:, [0, 1, 3]])[0]
    np.testing.assert_allclose(fit.coefficients.iloc[1:], [best[1], -np.inf, best[2]], atol=1e-6)
    upper = fit.summary().upper["Region[T.C]"]
    assert fit.log_likelihood - highest(frame, X[:, [0, 1, 3]], upper * X[:, 2])[1] == pytest.approx(
        DROP, abs=1e-5
    )
    assert fit.predict({"Region": "C", "Year": 2020}).prevalence.item() == 0


def test_separation_of_the_baseline_and_by_positives():
    frame = FRAME.assign(Result=FRAME.Region.map({"A": 0, "C": 1}).fillna(FRAME.Result))
    with pytest.warns(jp.Notice, match="'A': no positive pools.*'C': only positive pools"):
        fit = jp.regress(FORMULA, frame, size="Size")
    rest = frame.Region == "B"
    slope = highest(frame[rest], X[rest][:, [0, 3]])[0][1]
    np.testing.assert_allclose(fit.coefficients, [-np.inf, np.inf, np.inf, slope], atol=1e-5)


@pytest.mark.slow
def test_no_positives_at_all():
    with pytest.warns(jp.Notice, match="no positive pools"):
        fit = jp.regress("Result ~ 1", FRAME.assign(Result=0), size="Size")
    found = fit.predict(FRAME.head(1)).iloc[0]
    np.testing.assert_allclose(found, [0, 0, -np.expm1(-DROP / FRAME.Size.sum())], rtol=1e-5)


@pytest.mark.slow
def test_retests_in_a_column_and_in_rows():
    generator, pool = np.random.default_rng(2), np.arange(400) // 4
    age = generator.normal(size=400)
    infected = generator.random(400) < special.expit(-2 + age)
    first = generator.random(100) < np.where(np.bincount(pool, infected) > 0, 0.9, 0.05)
    second = np.where(first[pool], generator.random(400) < np.where(infected, 0.9, 0.05), np.nan)
    wide = pd.DataFrame({"y": first[pool] * 1, "age": age, "pool": pool, "again": second, "id": range(400)})
    long = pd.concat([wide, wide.dropna().assign(y=lambda x: x.again, pool=lambda x: x.id + 1000)])

    def loss(coefficients):
        p = special.expit(coefficients[0] + coefficients[1] * age)
        ill, well = (np.where(np.isnan(second), 1, np.where(second == 1, x, 1 - x)) for x in (0.9, 0.05))
        clean, every = (x.reshape(-1, 4).prod(1) for x in ((1 - p) * well, (1 - p) * well + p * ill))
        return -np.log(
            clean * np.where(first, 0.05, 0.95) + (every - clean) * np.where(first, 0.9, 0.1)
        ).sum()

    best = optimize.minimize(loss, [-2, 1], jac="3-point", tol=1e-9).x
    for frame, option in ((wide, {"retest": "again"}), (long, {"individual": "id"})):
        fit = jp.regress("y ~ age", frame, pool="pool", sensitivity=0.9, specificity=0.95, **option)
        np.testing.assert_allclose(fit.coefficients, best, atol=1e-6)
        assert fit.residuals().fitted.notna().sum() == 100


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Separation", "ignore:There are far fewer")  # the results are at random
def test_an_intercept_alone_finds_the_highest_of_several_maxima():
    size, generator = np.array([1, 10, 200]), np.random.default_rng(0)
    positive = np.vstack([[0, 0, 1], [20, 20, 20], generator.integers(0, 21, (60, 3))])
    plain = jp.fit(jp.Independent(jp.Assay(0.8, 0.9)), jp.Pools(size, 20, positive))
    for row, value, p in zip(positive, plain.log_likelihood, plain.params["prevalence"], strict=True):
        frame = pd.DataFrame({"y": row, "size": size})
        fit = jp.regress("y ~ 1", frame, size="size", count=20, sensitivity=0.8, specificity=0.9)
        assert (fit.log_likelihood, special.expit(fit.coefficients.item())) == pytest.approx(
            (value, p), abs=1e-6
        )


@pytest.mark.parametrize("far", [1e5, 999_999, -1e8])
def test_a_far_covariate_is_no_separation(far):
    frame = pd.DataFrame(
        {"x": [0, 1, 2, 3, far], "n": [40, 40, 40, 40, 1], "y": [4, 8, 14, 22, int(far > 0)]}
    )
    with pytest.warns(jp.Notice, match="in row 4, far from its other values"):
        fit = jp.regress("y ~ x", frame, size=5, count="n")
    # That row is certain at the maximum, so it changes nothing.
    without = jp.regress("y ~ x", frame[:4], size=5, count="n")
    assert fit.status == jp.Status.CONVERGED
    assert_allclose(fit.coefficients, [-3.797975, 0.685575], atol=1e-6)
    for interval in "wald", "profile":
        found, expected = (x.summary(interval=interval)[["lower", "upper"]] for x in (fit, without))
        assert_allclose(found, expected, rtol=1e-5)
