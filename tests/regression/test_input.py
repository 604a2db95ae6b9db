"""Bad input names its cause, and nothing in a table is run."""

import numpy as np
import pytest

import jaxpool as jp
from tests.regression.support import survey

FRAME, FORMULA = survey(), "Result ~ Region + Year"
GAP = FRAME.index != 7


@pytest.mark.parametrize(
    ("formula", "columns", "message"),
    [
        ("Result ~ Year + Twice", {"Twice": 2 * FRAME.Year}, "collinear: 'Twice'.*'Year'"),
        ("Result ~ Year + One", {"One": 1}, "collinear: 'One'.*'Intercept'"),
        (FORMULA, {"Year": FRAME.Year.where(GAP)}, "'Year' is empty in row 7.*missing"),
        (FORMULA, {"Region": FRAME.Region.where(GAP)}, "'Region' is empty in row 7.*missing"),
        (FORMULA, {"Year": FRAME.Year.astype(object).where(GAP, "2o19")}, "'2o19' in row 7"),
        ("Result ~ (1 | Site)", {"Site": FRAME.Site.where(GAP)}, "'Site' is empty in row 7"),
        ("Result ~ log(Site)", {}, "infinite in rows 0"),
        ("Result ~ Regoin", {}, "Did you mean 'Region'"),
        ("Result ~ nothing(Year)", {}, "nothing"),
        ("Result ~ Year +* 2", {}, "Cannot read the formula"),
        ("Region + Year", {}, "must be text like"),
        ("Result ~ (Year | Site)", {}, "must be an intercept"),
        ("Result ~ (1 | Region/Site)", {}, "Bayesian route"),
        ("Result ~ Result", {}, "both sides"),
    ],
)
def test_tables_and_formulas(formula, columns, message):
    with pytest.raises(jp.InputError, match=message):
        jp.regress(formula, FRAME.assign(**columns), size="Size")


def test_options():
    with pytest.raises(jp.InputError, match="either --size"):
        jp.regress(FORMULA, FRAME)
    with pytest.raises(jp.InputError, match="'Year' varies within one 'Site'"):
        jp.regress(FORMULA, FRAME, size="Size", cluster="Site")


@pytest.mark.parametrize("odd", [1, np.nan])
@pytest.mark.filterwarnings("ignore::jaxpool.Notice")
def test_a_pool_whose_rows_disagree(odd):
    with pytest.raises(jp.InputError, match=r"disagree on its result"):
        jp.regress(FORMULA, FRAME.assign(Result=np.where(GAP, 0, odd)), pool="Site")


def test_a_row_without_a_result_is_mentioned():
    with pytest.warns(jp.Notice, match=r"Left out 1 row with no result \(row 360\)"):
        fit = jp.regress(FORMULA, FRAME.reindex(range(361)), size="Size")
    assert len(fit.residuals()) == 360


@pytest.mark.parametrize(
    ("formula", "new", "message"),
    [
        (FORMULA, {"Region": "Z", "Year": 2020}, "'Region' is 'Z'.*unseen level"),
        ("Result ~ Region + C(Year)", {"Region": "A", "Year": 2030}, "'Year' is '2030'.*unseen level"),
        ("Result ~ Region + C(Year, contr.sum)", {"Region": "A", "Year": 2030}, "not seen: 2030"),
        (FORMULA, {"Region": "A", "Year": np.nan}, "'Year' is empty"),
        (FORMULA, {"Region": "A"}, "no column 'Year'"),
    ],
)
def test_new_rows(formula, new, message):
    with pytest.raises(jp.InputError, match=message):
        jp.regress(formula, FRAME, size="Size").predict(new)


def test_transforms_keep_their_state():
    plain, scaled = (
        jp.regress(f"Result ~ Region + {x}", FRAME, size="Size") for x in ("Year", "scale(Year)")
    )
    np.testing.assert_allclose(scaled.predict(FRAME.tail(1)), plain.predict(FRAME.tail(1)), rtol=1e-7)


def test_names_and_cells_are_not_code(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "open('ran', 'w').close()"
    frame = FRAME.replace({"Region": {"B": code}}).rename(columns={"Year": code})
    for term in (f"`{code}`", f"center(`{code}`)"):
        fit = jp.regress(f"Result ~ Region + {term}", frame, size="Size")
        assert f"Region[T.{code}]" in fit.coefficients
        assert len(fit.predict(frame)) == 360
    assert not list(tmp_path.iterdir())


def test_a_term_that_depends_on_other_rows_is_never_recomputed_on_new_ones():
    frame, new = survey(), {"Year": [2020]}
    expected = jp.regress("Result ~ Year", frame, size="Size").predict(new).to_numpy()
    for term in "center(Year)", "I(Year - 2019)", "I(Year - Year.min())":
        found = jp.regress(f"Result ~ {term}", frame, size="Size").predict(new)
        np.testing.assert_allclose(found, expected, rtol=1e-6)
    with pytest.raises(jp.InputError, match="depends on the other rows"):
        jp.regress("Result ~ I(Year - Year.mean())", frame, size="Size").predict(new)


def test_choosing_rows_never_splits_a_pool():
    people = {"result": [1, 1, 0, 0], "pool": [1, 1, 2, 2], "sex": ["F", "M", "F", "F"]}
    with pytest.raises(jp.InputError, match="keeps others of its pool"):
        jp.regress("result ~ 1", people, pool="pool", where={"sex": "F"})


def test_an_intercept_predicts_each_row_of_a_file(tmp_path):
    (tmp_path / "new.csv").write_text("site,year\na,1\nb,2\n")
    fit = jp.regress("Result ~ 1", {"Result": [3]}, size=5, count=24)
    assert fit.predict(tmp_path / "new.csv").prevalence.tolist() == pytest.approx([1 - (21 / 24) ** 0.2] * 2)


def test_a_stray_word_among_numbers_in_a_frame_gets_a_notice():
    frame = survey().assign(Age=np.resize(["0", "1", "2", "3", "unknown"], 360))
    with pytest.warns(jp.Notice, match="'Age' is text"):
        jp.regress("Result ~ Age", frame, size="Size")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [("Result ~ .", {}, "name each covariate"), ("Result ~ Year", {"draws": 10}, "give --bayes")],
)
def test_requests_that_cannot_be_met(formula, options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.regress(formula, survey(), size="Size", **options)
