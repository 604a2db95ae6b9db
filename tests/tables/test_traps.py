"""Trap nights, catches, and the limits that PooledInfRate gives."""

import numpy as np
import pandas as pd
import pytest

import jaxpool as jp
from jaxpool.tables.rows.reading import checked
from jaxpool.tables.rows.survey import read_survey
from tests.tables.support import notices, rows, simulated_traps, stream

COLUMNS = {"size": "size", "result": "result"}
POOLS = "trap,day,species,size,result\nA,1,x,50,1\nA,1,x,50,0\nA,1,y,10,0\nB,1,x,20,0\n"
CATCHES = "trap,day,species,caught,nights\nA,1,x,300,2\nA,1,y,10,2\nB,1,x,20,1\nC,1,x,0,1\nC,2,x,4,2\n"


def test_catches_and_empty_traps_from_a_second_file():
    options = {"on": ["trap", "day", "species"], "trap": ["trap", "day"], "catch": "caught", "by": "species"}
    with notices() as said:
        found = jp.estimate(stream(POOLS), join=stream(CATCHES), trap_nights="nights", **COLUMNS, **options)
    assert list(found["abundance"]) == pytest.approx([324 / 6, 10 / 6])
    assert list(found["vector_index"]) == pytest.approx(list(found["abundance"] * found["prevalence"]))
    assert "Kept 2 rows of 'the joined table' that matched none (lines 5, 6)" in said[0]


def effort(text, **options):
    """The catch, and the trap nights."""
    survey = read_survey(
        stream(text), checked(True, trap=["trap", "night"], **COLUMNS, **options), jp.Assay()
    )
    return survey.caught.sum(), survey.nights.length.sum()


@pytest.mark.parametrize(
    ("name", "nights"), [("sex", 3), ("LifeStage", 3), ("species", 3), ("study stage", 1)]
)
def test_choosing_among_the_catch_keeps_every_night(name, nights):
    text = f"trap,night,{name},size,result\nT1,1,F,50,1\nT1,1,F,50,0\nT2,1,M,5,0\nT3,1,,0,\n"
    assert effort(text, where={name: "F"}) == (100, nights)


@pytest.mark.parametrize(
    ("other", "nights"),
    [("7/22/2024", 1), ("22-Jul-24", 1), ("45495", 1), ("7/22/24 12:00 AM", 1), ("7/22/24 8:00 PM", 2)],
)
def test_a_date_is_one_label_however_it_is_spelt(other, nights):
    text = f"trap,night,size,result\nT1,2024-07-22,50,0\nT1,{other},50,0\n"
    assert effort(text) == (100, nights)
    assert len(rows(text, pool=["trap", "night"])) == nights


def test_the_order_of_a_date_is_asked_for_only_if_it_matters():
    text = "trap,night,size,result\nT1,2024-07-02,50,0\nT1,7/2/2024,50,0\n"
    with pytest.raises(jp.InputError, match="--date-order"):
        effort(text)
    assert [effort(text, date_order=x)[1] for x in ("mdy", "dmy")] == [1, 2]
    assert effort(text.replace("2024-07-02", "2/7/2024"))[1] == 2


def test_traps_draw_a_notice_where_there_is_no_index():
    with pytest.warns(jp.Notice, match=r"only estimate.*--cluster"):
        rows(POOLS, trap="trap")


def test_a_footer_is_no_trap_night():
    with notices():
        found = jp.estimate(stream(POOLS + "Exported on Monday\n"), trap=["trap", "day"], **COLUMNS)
    assert found["abundance"][0] == 65


def test_every_target_has_the_whole_catch():
    text = "trap,id,virus,size,result\nA,1,w,50,1\nA,1,s,50,0\nA,2,w,30,0\nB,,,0,\n"
    with notices():
        found = jp.estimate(stream(text), trap="trap", pool="id", target="virus", **COLUMNS)
    assert found[["virus", "pools", "abundance"]].values.tolist() == [["s", 1, 40], ["w", 2, 40]]


def test_the_limits_allow_for_a_varying_catch():
    frame = simulated_traps(np.random.default_rng(0), 1000, 20, 150, 0.7, 0.02)
    coverage = []
    for varying in False, True:
        with notices():
            found = jp.estimate(frame, by="survey", trap="night", varying_catch=varying, **COLUMNS)
        coverage.append(((found["vector_index_lower"] <= 3) & (found["vector_index_upper"] >= 3)).mean())
    assert coverage[0] < 0.8
    assert coverage[1] == pytest.approx(0.95, abs=0.02)


def test_equal_catches_widen_nothing_and_one_night_has_no_limits():
    frame = pd.DataFrame({"site": list("aaabbc"), "night": range(6), "size": 9, "result": [1, 0, 0, 0, 0, 0]})
    plain = jp.estimate(frame, by="site", trap="night", **COLUMNS)
    with pytest.warns(jp.Notice, match=r"One trap night.*\('c'\)"):
        found = jp.estimate(frame, by="site", trap="night", varying_catch=True, **COLUMNS)
    limits = ["vector_index_lower", "vector_index_upper"]
    np.testing.assert_allclose(found[limits][:2], plain[limits][:2])
    assert found.loc[2, limits].isna().all()


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (POOLS, {"varying_catch": True, "trap_nights": 1}, "give --trap"),
        (POOLS + ",1,x,5,0\n", {"trap": "trap"}, "empty in line 6"),
        (POOLS.replace("A,1,y", "A,3,y"), {"trap": "trap", "trap_nights": "day"}, "line 2.*larger number"),
        (POOLS, {"interval": "cdc", "sensitivity": 0.9}, "perfect assay"),
    ],
)
def test_refusals(text, options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.estimate(stream(text), **COLUMNS, **options)


@pytest.mark.slow
def test_the_cdc_interval_is_that_of_pooledinfrate(reference):
    cases = {
        case["name"]: case
        for case in reference("one_sample")["cases"]
        if case["level"] == 0.95 and case.get("interval", {}).get("skew-score", {}).get("upper")
    }
    columns = "name", "size", "pools", "positive"
    frame = pd.concat(pd.DataFrame({name: case[name] for name in columns}) for case in cases.values())
    with notices():
        found = jp.estimate(frame, size="size", count="pools", result="positive", by="name", interval="cdc")
    assert len(found) > 20
    for row in found.itertuples():
        expected = cases[row.name]["interval"]["skew-score"]
        assert [row.lower, row.upper] == pytest.approx([expected["lower"], expected["upper"]], rel=1e-5)
