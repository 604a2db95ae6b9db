"""Made-up files in the shape of public ones, on the command line. The right values are SciPy's."""

from pathlib import Path

import pytest

from tests.cli.support import records, run

CASES = Path(__file__).with_name("cases")
PLAIN = "--size size --result result"
CASCADE = f"cascade.csv {PLAIN} --pool vial_id --target target --screen genus_screen"
TOTALS = "totals.csv --count num_pools --result positive_pools --by district"
MEMBERS = "member_rows.csv --result pool_result"


def tokens(command):
    words = [
        x.replace("genus_", "genus ").replace("virus_", "virus ").replace("''", "") for x in command.split()
    ]
    return [CASES / x if (CASES / x).is_file() else x for x in words]


def limits(prevalence, lower, upper, **more):
    return {"prevalence": prevalence, "lower": lower, "upper": upper} | more


VIRUS = limits("0.00741", "0.00042", "0.03244", pools=5, target="virus X")
RIGHT = {
    f"{TOTALS} --individuals num_mosquitoes --per 1000": [
        limits("4.206", "1.307", "9.749", individuals=1000),
        limits("2.595", "1.248", "4.675", individuals=3600),
    ],
    f"{MEMBERS} --pool pool_id": [limits("0.0964", "0.0057", "0.3667", pools=3, individuals=12)],
    f"{MEMBERS} --pool pool_id --size pool_size": [limits("0.0964", "0.0057", "0.3667", pools=3)],
    CASCADE: [VIRUS | {"target": "genus screen"}, VIRUS],
    f"{CASCADE} --where target=virus_X": [VIRUS],
    f"{CASCADE} --by target": [{"pools": 5}, VIRUS],
    f"trap_nights.csv {PLAIN} --trap trap --trap night": [{"abundance": 75, "vector_index": "0.606"}],
    f"species_nights.csv {PLAIN} --trap trap --species species": [
        {"abundance": 54, "vector_index": "0.2415"}
    ],
    f"species_nights.csv {PLAIN} --trap trap --trap-nights nights --species species": [{"abundance": 54}],
    f"species_nights.csv {PLAIN} --trap trap --by species": [{"abundance": 50}, {"abundance": 4}],
    f"species_nights.csv {PLAIN} --trap trap --where species=tarsalis": [{"abundance": 4}],
    f"nested.csv {PLAIN} --cluster village --cluster site": [{"prevalence": "0.5000", "correlation": 1}],
    f"missing_size.csv {PLAIN}": [limits("0.02007", "0.00115", "0.08732", pools=3)],
    f"missing_size.csv {PLAIN} --missing-size 20": [{"pools": 5, "individuals": 100}],
    f"part1.csv part2.csv {PLAIN}": [{"prevalence": "0.01428"}],
    "two_pathogens.csv --size ticks --result borrelia --result anaplasma": [
        {"target": "borrelia", "prevalence": "0.1294"},
        {"target": "anaplasma", "prevalence": "0.0559"},
    ],
    "ct.csv --size size --result ct --positive-below 35": [{"prevalence": "0.01144"}],
    "ct.csv --size size --result ct --positive-below 35 --negative ''": [{"prevalence": "0.00889"}],
    "fraction.csv --size size --result positive_of_tested --by site": [
        {"prevalence": "0.00777"},
        {"pools": 25},
    ],
    f"all_negative.csv {PLAIN} --interval cdc --per 1000": [limits(0, 0, "18.85")],
    f"merged.ods {PLAIN} --by site": [{"site": "A", "prevalence": "0.0397"}, {"site": "B"}],
    f"impossible_date.xlsx {PLAIN}": [{"prevalence": "0.06697"}],
}


@pytest.mark.parametrize(
    "command", [pytest.param(x, marks=[pytest.mark.slow] * ("--cluster" in x)) for x in RIGHT]
)
def test_the_right_values(command):
    for row, expected in zip(records("estimate", *tokens(command)), RIGHT[command], strict=True):
        for name, value in expected.items():
            digits = isinstance(value, str) and value[0].isdigit() and len(value.partition(".")[2])
            assert (f"{row[name]:.{digits}f}" if digits else row[name]) == value, name


@pytest.mark.parametrize(
    ("command", "code", "said"),
    [
        (f"{TOTALS} --size num_mosquitoes", 0, "give --individuals 'num_mosquitoes'"),
        (f"{TOTALS} --individuals num_mosquitoes", 0, "taken to be of equal size"),
        ("totals.csv", 2, "--individuals 'num_mosquitoes' --count 'num_pools'"),
        ("totals.csv --size num_mosquitoes --result positive_pools", 2, "--individuals in place of --size"),
        (f"{MEMBERS} --size pool_size", 0, "give --pool 'pool_id'"),
        (f"cascade.csv {PLAIN}", 0, "--pool 'vial_id', and for several pathogens --target 'target'"),
        (f"cascade.csv {PLAIN} --by target", 0, "--pool 'vial_id' --target 'target' --screen 'genus screen'"),
        (f"cascade.csv {PLAIN} --pool vial_id --by target", 0, "--screen 'genus screen'"),
        (f"cascade.csv {PLAIN} --where target=virus_X", 0, "--screen 'genus screen'"),
        (f"trap_nights.csv {PLAIN} --trap-nights 1", 0, "--trap 'trap' --trap 'night'"),
        (f"species_nights.csv {PLAIN} --trap-nights nights --species species", 0, "('tarsalis')"),
        (f"species_nights.csv {PLAIN} --trap-nights nights --by species", 0, "give --trap"),
        (f"missing_size.csv {PLAIN}", 0, "no size (lines 3, 6)"),
        ("ct.csv --size size --result ct", 2, "--positive-below"),
        ("ct.csv --size size --result ct --positive-below 35", 0, '--negative ""'),
        (
            "hint.csv",
            2,
            "Did you mean 'Total'? Give --result: the column of test results. Did you mean 'Test",
        ),
        ("hint.csv --size pool", 2, "Give --result"),
        (f"part1.csv {PLAIN} --per 10.000", 2, "ambiguous"),
        (f"uncomputed.xlsx {PLAIN}", 2, "'result' holds formulas that were never calculated (row 2, 3"),
        (f"error_cells.xlsx {PLAIN}", 2, "'#DIV/0!' (row 3)"),
        (f"error_cells.xlsx {PLAIN} --ignore #DIV/0! --where site=#REF!", 0, ""),
        (f"hiddensheet.xlsx {PLAIN} --sheet 1", 0, "hidden sheet 'data'"),
    ],
)
def test_what_is_said(command, code, said):
    outcome = run("estimate", *tokens(command))
    assert (outcome.code, said in outcome.err) == (code, True), outcome.err


def test_totals_are_not_called_below_a_threshold():
    flags = f"{TOTALS} --individuals num_mosquitoes --null 1/2000 --method likelihood-ratio"
    assert [row["verdict"] for row in records("test", *tokens(flags))] == ["above", "above"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        "test part1.csv part2.csv --result result --null 0.5",
        "compare part1.csv part2.csv --result result --between site",
        "design next part1.csv part2.csv --result result --largest-size 50",
        "regress part1.csv part2.csv result~1",
    ],
)
def test_every_command_reads_the_shapes(command):
    plain = records(*tokens(command), "--size", "size")
    assert records(*tokens(command), "--individuals", "size", "--count", 1) == plain
    assert "only estimate" in run(*tokens(command), "--size", "size", "--trap", "site").err
    assert records(*tokens(command), "--size", "size", "--positive-above", 0.5) == plain


@pytest.mark.slow
def test_what_is_said_of_nested_clusters():
    command = "estimate", *tokens(f"nested.csv {PLAIN}")
    assert "--cluster 'village' --cluster 'site'" in run(*command, "--cluster", "site").err
    assert "ignores any likeness" in run(*command, "--cluster", "village", "--cluster", "site").err


@pytest.mark.slow
def test_nested_clusters_with_bayes():
    (row,) = records("estimate", *tokens(f"nested.csv {PLAIN} --cluster village --cluster site --bayes"))
    assert row["status"] == "converged"
    assert row["lower"] < row["prevalence"] < 0.5 < row["upper"]
    assert 0 < row["correlation_village"] < row["correlation_site"] < 1
    assert "nested clusters" in row["method"]
