import numpy as np
import pandas as pd
import pytest

import jaxpool as jp
from tests.cli.support import records, run

RISKS = np.random.default_rng(0).beta(0.5, 8, 21).round(4)
IDS = ["007", "7", "NA1", "@home", "Åsa", *(f"S{number}" for number in range(16))]


@pytest.fixture
def people(tmp_path):
    pd.DataFrame({"id": IDS, "risk": RISKS}).to_csv(tmp_path / "people.csv", index=False)
    return tmp_path / "people.csv"


def write(path, text):
    path.write_text(text, encoding="utf-8")
    return path


@pytest.mark.parametrize(
    "options",
    [[], ["--stages", 3, "--largest-size", 12], ["--threshold", 0.1], ["--array", "3x4", "--spiral"]],
    ids=str,
)
def test_following_the_next_tests_finds_every_positive(people, tmp_path, options):
    plan, results, positives = tmp_path / "plan.csv", tmp_path / "results.csv", {"@home", "007", "S9"}
    assert run("design", "pools", people, "--output", plan, *options).code == 0
    rows = records("design", "pools", people, *options)
    assert sorted(row["id"] for row in rows) == sorted(IDS)
    infected = {value for row in rows if row["id"] in positives for value in row.values()}
    text = "test,result\n" + "S0,\n" * (not options)
    for _ in range(4):
        found = records("decode", write(results, text), "--people", plan)
        due = {test for row in found if row["next"] for test in row["next"].split("; ")}
        text += "".join(f"{test},{int(test.removeprefix(chr(39)) in infected)}\n" for test in sorted(due))
    assert not due
    assert {row["id"].removeprefix("'") for row in found if row["call"] == "positive"} == positives
    assert [row["probability"] for row in found] == pytest.approx(
        [float(row["call"] == "positive") for row in found]
    )


def test_the_plan_and_the_probabilities_are_the_librarys(people, tmp_path):
    flags = "--sensitivity", 0.9, "--specificity", 0.95, "--individual-sensitivity", 0.99
    best = jp.design.best_grouping(dict(zip(IDS, RISKS, strict=True)), assay=jp.Assay([0.9, 0.99], 0.95))
    plan = pd.DataFrame(records("design", "pools", people, *flags))
    assert plan.groupby("pool").id.agg(list).tolist() == best.pools
    results = write(tmp_path / "r.csv", "who,result\nS1;S2;S3,pos\ns1,neg\nS4;S5,neg\n")
    found = pd.DataFrame(
        records("decode", results, "--members", "who", "--people", people, *flags)
    ).set_index("id")
    retests = jp.Retests([["S1", "S2", "S3"], ["S1"], ["S4", "S5"]], [1, 0, 0])
    expected = jp.decode(retests, found.risk, assay=jp.Assay([0.9, 0.99, 0.9], 0.95))
    np.testing.assert_allclose(found.probability[expected.individuals], expected.probability)
    assert found.probability["S9"] == pytest.approx(found.risk["S9"])
    assert found.call[expected.individuals].tolist() == [
        "negative",
        "pending",
        "pending",
        "negative",
        "negative",
    ]


def test_one_risk_needs_no_file_of_people(tmp_path):
    found = records(
        "decode", write(tmp_path / "r.csv", "who,result\na;b,1\n"), "--members", "who", "--risk", 0.5
    )
    assert [(row["probability"], row["next"]) for row in found] == [(pytest.approx(2 / 3), x) for x in "ab"]


@pytest.mark.parametrize(
    ("people", "results", "message"),
    [
        ("a,0.1,p\nb,1.5,p", "p,1", "'1.5' in line 3. The risk of 'b'"),
        ("a,0.1,p\nb,,p", "p,1", "empty in line 3. The risk of 'b'"),
        ("a,0.1,p\nA,0.1,p", "p,1", "an id of their own"),
        ("a,0.1,b\nb,0.1,b", "b,1", "'b' names two different tests"),
        ("a,0.1,p\nb,10%,p", "p,1\nc,1", "line 3. 'c' is no person or pool"),
        (
            "a,0.1,p\nb,0.1,p",
            "a,0\nb,0\np,1",
            "The test in line 4 is positive, but each of its members ('a', 'b')",
        ),
        ("a,0.1,p\nb,0.1,p", "p,2", "A row is one test"),
    ],
)
def test_bad_input_names_the_row(tmp_path, people, results, message):
    plan = write(tmp_path / "plan.csv", f"id,risk,pool\n{people}\n")
    outcome = run("decode", write(tmp_path / "results.csv", f"test,result\n{results}\n"), "--people", plan)
    assert outcome.code == 2
    assert message in outcome.err


@pytest.mark.parametrize(
    "plan", ["id,pool,subpool\na,p,A\nb,q,A\n", "id,array,row,column\na,p,A,x\nb,q,A,y\n"]
)
def test_one_name_in_two_plates_is_not_one_pool(tmp_path, plan):
    results = write(tmp_path / "r.csv", "test,result\nA,1\n")
    plan = write(tmp_path / "plan.csv", plan.replace("\na,", "\nann,"))
    assert "'A' is in 'p' and in 'q'" in run("decode", results, "--people", plan, "--risk", 0.1).err


def test_an_array_plan_gives_its_cost(people):
    scheme, risks = jp.design.ArrayTesting((3, 7)), jp.design.Risks(RISKS)
    tests = jp.design.operating_characteristics(scheme, risks, assay=jp.Assay(0.8)).expected_tests
    outcome = run("design", "pools", people, "--array", "3x7", "--sensitivity", 0.8)
    assert f"10 pools, and expect {tests:.1f} tests in all" in outcome.err


def test_the_plan_is_not_overwritten(people, tmp_path):
    outcome = run(
        "decode", write(tmp_path / "r.csv", "test,result\n7,1\n"), "--people", people, "--output", people
    )
    assert "would overwrite" in outcome.err


def test_lots_and_periods():
    (lots,) = records(
        "design", "lots", "--prevalence", "1/1000", "--lot-size", 10_300, "--size", 100, "--count", 3
    )
    assert lots["expected_leakage"] == pytest.approx(10 * 0.999**300)
    flags = "--prevalence 0.1 --catch 2 --size 4 --test-cost 4 --cluster-cost 40 --period-cost 1"
    assert records("design", "periods", *flags.split(), "--largest-periods", 3)[0]["periods"] == 3
