"""Real files, as their owners published them."""

import pytest

from tests.cli.support import records

CHICAGO = "chicago_west_nile.csv", "--size", "NumMosquitos", "--result", "WnvPresent"
SEAFOOD = "frozen_seafood.csv", "--size", "5", "--count", "13", "--result", "numPos"
BATCHES = *SEAFOOD, "--cluster", "batch.scrambled"
VECTORSURV = "vectorsurv_pools.csv", "--size", "num_count", "--result", "test_status_name"


@pytest.mark.parametrize(
    ("case", "command"),
    [
        ("all", CHICAGO),
        ("all", SEAFOOD),
        ("all", ("bat_coronavirus.xlsx", "--size", "3", "--result", "Coronavirus detected")),
        ("by_Species", (*CHICAGO, "--by", "Species")),
        ("by_test_target_acronym", (*VECTORSURV, "--by", "test_target_acronym")),
        pytest.param("clustered_by_Trap", (*CHICAGO, "--cluster", "Trap"), marks=pytest.mark.slow),
        pytest.param("clustered_by_row", BATCHES, marks=pytest.mark.slow),
        pytest.param(
            "clustered_by_row_sensitivity_0_8", (*BATCHES, "--sensitivity", "0.8"), marks=pytest.mark.slow
        ),
    ],
)
def test_reference_values(field_file, reference, case, command):
    name, *flags = command
    found, expected = records("estimate", field_file(name), *flags), reference("field_files")[name][case]
    if case.startswith("by_"):
        assert [row[case[3:]] for row in found] == list(expected)
    for row, values in zip(found, expected.values() if case.startswith("by_") else [expected], strict=True):
        assert {key: row[key] for key in values} == pytest.approx(
            values, rel=1e-5 if "clustered" in case else 1e-9
        )


@pytest.mark.slow
def test_the_cdc_default(field_file):
    flags = "--estimator", "firth", "--interval", "skew-score", "--per", "1000"
    (row,) = records("estimate", field_file(CHICAGO[0]), *CHICAGO[1:], *flags)
    assert [row["prevalence"], row["lower"], row["upper"]] == pytest.approx(
        [4.308877, 3.963165, 4.677232], abs=1e-6
    )
