"""Dates as covariates, and factors with many levels."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxpool as jp
from jaxpool.regression.formulas.width import check_width
from tests.regression.support import highest, survey

FRAME = survey()
DAYS = pd.Timestamp("2023-01-02") + pd.to_timedelta(FRAME.Site * 9 + (FRAME.Year - 2019) * 3, "D")
NUMBERS = (DAYS - pd.Timestamp("1970-01-01")).dt.days
FORMULA = "Result ~ Region + day"


@pytest.mark.parametrize(
    "day", [DAYS, DAYS.dt.date, *(DAYS.dt.strftime(x) for x in ("%Y-%m-%d", "%d/%m/%Y", "%b %d, %Y 10:30"))]
)
def test_a_date_is_a_number_of_days(day):
    frame = FRAME.assign(day=day)
    matrix = np.column_stack(
        [np.ones(360), frame.Region == "B", frame.Region == "C", (NUMBERS - 19500) / 100]
    )
    best = highest(frame, matrix)[0]
    for source in frame, io.StringIO(frame.to_csv(index=False)):
        fit = jp.regress(FORMULA, source, size="Size")
        assert_allclose(
            fit.coefficients[["Intercept", "day"]], [best[0] - 195 * best[3], best[3] / 100], 1e-4
        )
        # The first row alone does not show the order of day and month.
        for new in frame.head(1), {"Region": "A", "day": datetime.date(2023, 1, 2)}:
            assert_allclose(fit.predict(new).prevalence, special.expit(matrix[0] @ best), rtol=1e-5)


def test_splines_and_levels_of_dates():
    fits = [jp.regress("Result ~ bs(day, df=3)", FRAME.assign(day=x), size="Size") for x in (DAYS, NUMBERS)]
    assert_allclose(fits[0].predict({"day": "2023-05-01"}), fits[1].predict({"day": 19478}))
    few = FRAME.assign(day=np.resize(["2023-01-02", "2023-01-09", "2023-01-16", "2023-01-23"], 360))
    assert "C(day)[T.2023-01-09]" in jp.regress("Result ~ C(day)", few, size="Size").coefficients


def test_doubtful_dates_are_refused():
    frame = FRAME.assign(day=np.resize(["01/02/2023", "03/02/2023", "05/04/2023", "06/04/2023"], 360))
    with pytest.raises(jp.InputError, match=r"--date-order dmy.*C\(day\)"):
        jp.regress(FORMULA, frame, size="Size")
    assert len(jp.regress(FORMULA, frame, size="Size", date_order="dmy").predict(frame)) == 360
    with pytest.raises(jp.InputError, match="'soon' in row 7"):
        jp.regress(FORMULA, FRAME.assign(day=DAYS.astype(str).where(FRAME.index != 7, "soon")), size="Size")


@pytest.mark.parametrize("formula", ["y ~ a*b", "y ~ C(i):C(j)", "y ~ C(i + 400 * j)", "y ~ a:bs(j, df=5)"])
def test_too_many_coefficients_are_refused_before_they_are_built(formula):
    i, j = np.divmod(np.arange(160_000), 400)
    frame = pd.DataFrame({"y": i % 2, "i": i, "j": j})
    frame = frame.assign(a=pd.Categorical(i).rename_categories("a{}".format), b=pd.Categorical(j))
    with pytest.raises(jp.InputError, match=r"too many coefficients.*The limit is 1,677 for 160,000 rows"):
        jp.regress(formula, frame, size=5)


def test_a_few_thousand_coefficients_are_allowed():
    check_width({"Intercept": 1, "site": 4999}, rows=20_000)
    with pytest.raises(jp.InputError, match=r"The limit is 10,000\."):
        check_width({"Intercept": 1, "site": 10_000}, rows=20_000)


def many_levels(number):
    positive = (np.arange(number) % 4 == 0) * 1
    frame = pd.DataFrame({"y": positive, "level": [f"L{i:03}" for i in range(number)]})
    with pytest.warns(jp.Notice, match="Separation"):
        return jp.regress("y ~ 0 + level", frame, size=3, count=4), positive == 0


def test_each_separated_level_gets_its_own_limit():
    fit, empty = many_levels(12)
    table = fit.summary()[empty]
    assert (table[["estimate", "lower"]] == -np.inf).all(axis=None)
    assert_allclose(special.expit(table.upper), -np.expm1(-stats.chi2.ppf(0.95, 1) / 24), rtol=1e-5)


@pytest.mark.slow
def test_limits_that_would_stall_are_left_until_they_are_asked_for():
    fit, empty = many_levels(200)
    with pytest.warns(jp.Notice, match="150 estimates are infinite.*interval"):
        table = fit.summary()
    assert table.upper[empty].isna().all()
    assert_allclose(special.expit(table.estimate[~empty]), 1 - 0.75 ** (1 / 3), rtol=1e-5)
