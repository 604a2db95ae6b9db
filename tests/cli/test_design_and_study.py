import json

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxpool.cli import main
from tests import oracles

SPEC = """
model = "independent"
exact = true
[scenarios]
prevalence = [0.01, 0.08]
size = [10]
[design]
count = 20
[estimators.rate]
model = "independent"
method = "mir"
"""


def jaxpool(*arguments):
    return main([*map(str, arguments), "--no-cache"])


@pytest.mark.parametrize(
    ("question", "expected"),
    [
        ("pool-size --prevalence 1/20", {"size": 31}),
        ("clearance --threshold 1/2000", {"individuals": 5990}),
        ("acceptance --acceptable 0 --rejectable 1% --size 100", {"pools": 3, "acceptance_number": 0}),
        ("detection --prevalence 0.005 --size 25 --count 12", {"miss": 0.995**300}),
        (
            "power --null 0.01 --prevalence 0.02 --size 10 --count 4 --alternative greater --replicates 0",
            {"clusters": 28},
        ),
        ("precision --prevalence 0.5 --size 1 --clusters 100 --replicates 0", {"standard_error": 0.05}),
        (
            "clusters --prevalence 0.01 --correlation 0.05 --individual-cost 1 --test-cost 4 "
            "--cluster-cost 40",
            {"size": 7, "count": 4},
        ),
    ],
)
def test_each_question_is_answered_with_its_assumptions(capsys, question, expected):
    assert jaxpool("design", *question.split(), "--format", "json") == 0
    [answer] = json.loads(capsys.readouterr().out)
    assert {name: answer[name] for name in expected} == pytest.approx(expected)
    assert jaxpool("design", *question.split()) == 0
    assert "Assumptions:\n- " in capsys.readouterr().out


def test_a_negative_cost_is_refused(capsys):
    assert jaxpool("design", "pool-size", "--prevalence", 0.01, "--test-cost=-3") == 2
    assert "cost of each test must be at least 0" in capsys.readouterr().err


def test_next_stage(tmp_path, capsys):
    (file := tmp_path / "stages.csv").write_text(
        "lot,size,pools,positive\na,10,40,16\nb,10,40,0\nc,10,40,40\n"
    )
    columns = "--size size --count pools --result positive --by lot --largest-size 50 --format json"
    assert jaxpool("design", "next", file, *columns.split()) == 0
    printed = capsys.readouterr()
    assert [row["next_size"] for row in json.loads(printed.out)] == [31, 50, 1]
    assert "If every pool so far is negative" in printed.err


def test_study(tmp_path):
    (spec := tmp_path / "study.toml").write_text(SPEC)
    assert (
        jaxpool("study", spec, "--output", tmp_path / "results.csv", "--checkpoint", tmp_path / "kept.json")
        == 0
    )
    results = pd.read_csv(tmp_path / "results.csv")
    assert_allclose(
        results.bias, stats.binom.mean(20, oracles.chance(results.prevalence, 10)) / 200 - results.prevalence
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("exact = true", "exact = tru", "not a TOML file"),
        ("exact = true", "", "must give a seed"),
        ("count = 20", "pools = 20", "unknown key 'pools'"),
        ("count = 20", "size = 5", "'size' is given in [scenarios] and elsewhere"),
        ('"mir"', '"best"', "In [estimators.rate]: method must be one of"),
    ],
)
def test_a_bad_spec_is_named(tmp_path, capsys, old, new, message):
    (spec := tmp_path / "study.toml").write_text(SPEC.replace(old, new))
    assert jaxpool("study", spec) == 2
    assert message in capsys.readouterr().err
