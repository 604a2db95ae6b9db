"""One row a test, with a list of its members."""

import itertools

import numpy as np
import pandas as pd
import pytest

import jaxpool as jp
from jaxpool.tables import retests
from jaxpool.tables.rows.reading import checked
from jaxpool.tables.rows.survey import read_survey
from tests.tables.support import profile_interval, stream

COLUMNS = {"members": "ids", "result": "result"}
LIMITS = ["prevalence", "lower", "upper"]
RECORDS = {
    "array": [("1;2", 1), ("3;4", 0), ("1;3", 1), ("2;4", 0), ("1", 1), ("5;6;7", 0)],
    "dorfman": [("1;2;3", 0), ("4;5;6", 1), ("4", 0), ("5", 1), ("6", 0), ("7;8;9", 0)],
    "repeats": [("1;2;3", 1), ("3;2;1", 1), ("4;5;6", 0), ("7", 0), ("8", 0)],
}
FRAME = pd.DataFrame(
    [(site, *test) for site, tests in RECORDS.items() for test in tests], columns=["site", "ids", "result"]
)


def enumerated(tests, sensitivity, specificity):
    people = max(int(x) for ids, _ in tests for x in ids.split(";"))
    states = np.array(list(itertools.product([0, 1], repeat=people)))
    weight = np.ones(len(states))
    for ids, result in tests:
        chance = np.where(
            states[:, [int(x) - 1 for x in ids.split(";")]].any(1), sensitivity, 1 - specificity
        )
        weight *= chance if result else 1 - chance
    return people, lambda p: np.log(weight @ (p ** states.sum(1) * (1 - p) ** (people - states.sum(1))))


@pytest.mark.parametrize("largest", [2**22, pytest.param(1, marks=pytest.mark.slow)])
def test_groups_of_different_designs_match_enumeration(largest, monkeypatch):
    monkeypatch.setattr(retests, "_LARGEST_BATCH", largest)
    shuffled = FRAME.sample(frac=1, random_state=0)
    found = jp.estimate(shuffled, by="site", sensitivity=0.95, specificity=0.999, **COLUMNS).set_index("site")
    for site, tests in RECORDS.items():
        people, log_likelihood = enumerated(tests, 0.95, 0.999)
        assert list(found.loc[site, ["pools", "individuals"]]) == [len(tests), people]
        np.testing.assert_allclose(
            found.loc[site, LIMITS].astype(float), profile_interval(log_likelihood), rtol=1e-5
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:There are too few positives")
def test_clustered_tests_that_share_no_member_are_pools():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"site": np.repeat([0, 1], [60, 30]), "trap": np.arange(90) // 6, "size": rng.choice([2, 5], 90)}
    )
    frame["result"] = rng.random(90) < rng.beta(0.5, 2, 15)[frame["trap"]]
    frame["ids"] = [[f"{row}/{x}" for x in range(size)] for row, size in enumerate(frame["size"])]
    options = {"by": "site", "cluster": "trap", "result": "result"}
    tests, pools = jp.estimate(frame, members="ids", **options), jp.estimate(frame, size="size", **options)
    np.testing.assert_allclose(
        tests[[*LIMITS, "correlation"]], pools[[*LIMITS, "correlation"]], rtol=1e-5, atol=1e-9
    )


@pytest.mark.parametrize(
    "cell",
    ["A1;a2; 007", "a1, a2, 007", "a1|a2|007", "a1 a2  007", "['a1', 'a2', '007']", ["a1", "a2", "007"]],
)
def test_forms_of_a_list(cell):
    survey = read_survey(pd.DataFrame({"ids": [cell, "b"], "result": 0}), checked(**COLUMNS), jp.Assay())
    assert list(survey.members) == [("a1", "a2", "007"), ("b",)]


@pytest.mark.parametrize(
    ("body", "options", "message"),
    [
        ("1;2,0\n1,1\n", {}, "line 3 is positive, but each of its members.*--sensitivity"),
        ("1;1,0\n", {}, "line 2. A member is listed twice"),
        ("1-5,1\n6-10,0\n", {}, "line 2. That could be a range"),
        ("Bat 1,1\nBat 2,0\n", {}, "Spaces could be inside ids"),
        ("1;2,0\n,1\n", {}, "empty in line 3"),
        ("1;2,0\n3;NA,1\n", {}, "line 3. That is not a list"),
        ("1;2,1\n2,0\n", {"cluster": "result"}, "line 3 shares a member"),
        ("1;2,0\n", {"size": 2}, "leave out --size"),
        ("1;2,0\n", {"interval": "score"}, "fixed in advance"),
    ],
)
def test_refusals(body, options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.estimate(stream("ids,result\n" + body), **COLUMNS, **options)


def test_a_retest_in_another_period_is_mentioned():
    text = "ids,day,result\n1;2,2024-01-31,1\n1,2024-02-01,1\n"
    survey = read_survey(stream(text), checked(date="day", period="month", **COLUMNS), jp.Assay())
    with pytest.warns(jp.Notice, match="several groups"):
        assert list(retests.group_tests(survey, jp.Assay()).individuals) == [2, 1]


@pytest.mark.parametrize("pool", ["S1-S3", "S1+S2+S3", "S1/S2/S3", "S1 S2 S3", "S1 to S3", "S1 & S2"])
def test_a_pool_is_never_read_as_one_individual(pool):
    tests = {"ids": [pool, "S1", "S2", "S3", "S4;S5"], "result": [1, 0, 1, 0, 0]}
    with pytest.raises(jp.InputError, match="List every member's id"):
        jp.estimate(tests, members="ids", result="result")


@pytest.mark.parametrize(
    ("ids", "notice"),
    [(["01;02", "1", "2"], "dropped leading zeros"), (["A+B", "C+D", "E"], "lists two ids")],
)
def test_doubtful_ids_get_a_notice(ids, notice):
    with pytest.warns(jp.Notice, match=notice):
        read_survey({"ids": ids, "result": [1, 0, 1]}, checked(members="ids", result="result"), jp.Assay())


@pytest.mark.parametrize("ids", [["S1;S2", "S4-S10"], ["1;2", "4-10"], ["lab 1;lab 2", "lab 04 to lab 10"]])
def test_a_range_is_refused_even_if_its_ends_were_not_retested(ids):
    with pytest.raises(jp.InputError, match="could be a range"):
        jp.estimate({"ids": ids, "result": [1, 0]}, members="ids", result="result")


def test_ids_with_a_dash_are_no_range():
    tests = {"ids": ["4-10;4-11", "H4-1;H4-2", "2024-001;2024-002"], "result": [1, 0, 0]}
    assert read_survey(tests, checked(members="ids", result="result"), jp.Assay()).size.tolist() == [2, 2, 2]
