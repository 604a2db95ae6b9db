"""`jaxpool regress`."""

import numpy as np
import pytest
from scipy import special

from tests.cli.support import records, run
from tests.regression.support import covariates, highest, survey

FRAME = survey()
BEST, VALUE = highest(FRAME, covariates(FRAME))


@pytest.fixture
def command(tmp_path):
    FRAME.to_csv(tmp_path / "pools.csv", index=False)
    return "regress", tmp_path / "pools.csv", "Result ~ Region + Year", "--size", "Size"


def test_tables(command):
    np.testing.assert_allclose([row["estimate"] for row in records(*command)][1:], BEST[1:], atol=1e-6)
    assert records(*command, "--show", "fit")[0]["aic"] == pytest.approx(8 - 2 * VALUE)
    assert [row["df"] for row in records(*command, "--show", "tests")] == [2, 1]
    assert records(*command, "--show", "residuals")[0]["line"] == 2
    assert "Region[T.B]" in run(*command).out


def test_predictions(command, tmp_path):
    (tmp_path / "new.csv").write_text("Region,Year\nA,2019\n")
    (row,) = records(*command, "--predict", tmp_path / "new.csv")
    assert (row["Region"], row["prevalence"]) == ("A", pytest.approx(special.expit(BEST[0])))
    (tmp_path / "new.csv").write_text("Region,Year\nQ,2019\n")
    outcome = run(*command, "--predict", tmp_path / "new.csv")
    assert (outcome.code, outcome.out) == (2, "")
    assert "'Q' in line 2" in outcome.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--bayes"], "--seed"),
        (["--sensitivity", "95"], "between 0 and 1"),
        (["--pool", "Site"], "leave out --size"),
        (["--result", "Result"], "before the ~"),
        (["--members=Site"], "--pool and --individual"),
        (["--by", "Site"], "after the ~"),
    ],
)
def test_bad_flags(command, flags, message):
    outcome = run(*command, *flags)
    assert outcome.code == 2
    assert message in outcome.err


def test_members_from_a_joined_list(tmp_path):
    (tmp_path / "r.csv").write_text("vial,result\n1,1\n2,0\n3,1\n")
    (tmp_path / "m.csv").write_text("vial,animal\n1,a\n1,b\n2,c\n2,d\n")
    flags = "--join", tmp_path / "m.csv", "--on", "vial", "--pool", "vial"
    outcome = run("regress", tmp_path / "r.csv", "result ~ 1", *flags)
    assert outcome.code == 2
    assert "'3' in line 4. The table of --join lists no member" in outcome.err
    (row,) = records(
        "regress", tmp_path / "r.csv", "result ~ 1", *flags, "--where", "vial=1", "--where", "vial=2"
    )
    assert special.expit(row["estimate"]) == pytest.approx(1 - 0.5**0.5)
