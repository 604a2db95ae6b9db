"""Flags, output and exit codes."""

import csv
import inspect
import io
import json
import os
import subprocess
import sys

import pytest
from python_calamine import CalamineWorkbook

import jaxpool as jp
from jaxpool.cli import main
from jaxpool.inference.estimators import ESTIMATORS
from jaxpool.inference.intervals.methods import METHODS
from tests.cli.support import records, run

FLAGS = "--size", "size", "--result", "result"
LABELS = [
    "007",
    "=1+1",
    "@x",
    "-2+3",
    "-5",
    "[red]x[/]",
    "<b>",
    "$\\bad{$",
    "NA",
    "a\x1b[2Jb",
    "Évry",
    "http://x",
]


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "pools.csv"
    path.write_text(
        "site,day,size,result\na,1/2/2024,1,1\na,1/2/2024,1,0\nb,1/3/2024,1,0\n,1/3/2024,1,0\nc,,0,\n"
    )
    return path


@pytest.fixture
def hostile(tmp_path):
    path = tmp_path / "labels.csv"
    path.write_bytes(("=site,size,result\n" + "".join(f"{label},1,0\n" for label in LABELS)).encode())
    return "estimate", path, *FLAGS, "--by", "=site"


def process(*arguments, text="", **variables):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")} | variables
    return subprocess.run(
        [sys.executable, *map(str, arguments)], input=text, capture_output=True, text=True, env=environment
    )


def test_json_has_null_and_notices_go_to_standard_error(file):
    outcome = run("estimate", file, *FLAGS, "--by", "site", "--format", "json")
    found = json.loads(outcome.out)
    assert [(row["site"], row["pools"]) for row in found] == [("a", 2), ("b", 1), ("c", 0), (None, 1)]
    assert [row["prevalence"] for row in found] == [pytest.approx(0.5), 0, None, 0]
    assert outcome.err.startswith("notice: Left out 1 row of size 0")


def test_the_table_shows_its_scale_and_method(file):
    lines = run(
        "estimate", file, *FLAGS, "--per", "2000", "--level", "0.9", "--side", "upper"
    ).out.splitlines()
    assert lines[1].split()[:5] == ["4", "1", "4", "500", "0"]
    assert lines[2:] == [
        "Prevalence is per 2,000 individuals.",
        "Method: mle, 90% profile interval, one-sided upper.",
    ]


def test_dates_and_conditions(file):
    flags = (
        "--date",
        "day",
        "--period",
        "month",
        "--date-order",
        "dmy",
        "--where",
        "site=a",
        "--where",
        "Site=B",
    )
    assert [(x["month"], x["pools"]) for x in records("estimate", file, *FLAGS, *flags)] == [
        ("2024-02", 2),
        ("2024-03", 1),
    ]


def test_words_that_look_like_flags_or_lists(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.StringIO("size,result\n1,-\n1,[x]\n1,-9\n1,0\n1,\n"))
    flags = "--negative", "-", "--positive", "[x]", "--ignore", "-9", "--negative", ""
    (row,) = records("estimate", "-", *FLAGS, *flags)
    assert (row["pools"], row["positive_pools"]) == (4, 1)


def test_text_stays_text(hostile, tmp_path):
    assert {row["=site"] for row in records(*hostile)} == set(LABELS)
    table = run(*hostile).out
    assert all(label in table for label in LABELS if label.isprintable())
    assert "\x1b" not in table
    cells = {row[0] for row in csv.reader(io.StringIO(run(*hostile, "--format", "csv").out))}
    assert cells == {"'=site", "'=1+1", "'@x", "'-2+3", "007", *LABELS[4:]}
    assert run(*hostile, "--output", tmp_path / "out.xlsx", "--plot", tmp_path / "out.png") == (0, "", "")
    header, *body = CalamineWorkbook.from_path(tmp_path / "out.xlsx").get_sheet_by_index(0).to_python()
    assert {row[0] for row in [header, *body]} == {"=site", *LABELS}
    assert body[0][1:5] == [1, 0, 1, 0]
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_a_csv_file_keeps_every_digit(file, tmp_path):
    assert run("estimate", file, *FLAGS, "--output", tmp_path / "out.csv").out == ""
    (row,) = csv.DictReader(io.StringIO((tmp_path / "out.csv").read_text()))
    assert row == {key: str(value) for key, value in records("estimate", file, *FLAGS)[0].items()}


def test_the_input_is_never_overwritten(file, tmp_path, monkeypatch):
    before = file.read_bytes()
    (tmp_path / "link.png").symlink_to(file)
    (tmp_path / "hard.csv").hardlink_to(file)
    with file.open() as stream:
        monkeypatch.setattr("sys.stdin", stream)
        for source, flag, name in [
            (file, "--output", "pools.csv"),
            (file, "--output", "hard.csv"),
            (file, "--plot", "link.png"),
            ("-", "--output", "pools.csv"),
        ]:
            outcome = run("estimate", source, *FLAGS, flag, tmp_path / name)
            assert (outcome.code, "is the input file" in outcome.err) == (2, True)
    assert file.read_bytes() == before


def test_a_failed_write_leaves_the_old_file(file, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (target := tmp_path / "out.json").write_text("old")
    target.chmod(0o600)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        assert "No space left" in run("estimate", file, *FLAGS, "--output", target).err
    assert (target.read_text(), sorted(tmp_path.iterdir())) == ("old", [target, file])
    run("estimate", file, *FLAGS, "--output", target)
    assert (json.loads(target.read_text())[0]["pools"], target.stat().st_mode & 0o777) == (4, 0o600)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ((), "Give --size"),
        (("--size", "size", "--result", "reslt"), "Did you mean 'result'"),
        ((*FLAGS, "--frobnicate"), "--frobnicate"),
        ((*FLAGS, "--size", "5"), "--size"),
        ((*FLAGS, "--level", "high"), "--level"),
        ((*FLAGS, "--per", "nan"), "per must be"),
        ((*FLAGS, "--where", "site"), "Species=Culex"),
        ((*FLAGS, "--where", "site!=a"), "Species=Culex"),
        ((*FLAGS, "--by", "\x1b[2J"), "\\x1b"),
        ((*FLAGS, "--format", "xlsx"), "needs --output"),
        ((*FLAGS, "--format", "csv", "--output", "out.xlsx"), "would not open"),
        ((*FLAGS, "--output", "out.doc"), "give --format"),
        ((*FLAGS, "--output", "absent/out.csv"), "folder that exists"),
        ((*FLAGS, "--plot", "out.doc"), "must end in"),
    ],
)
def test_bad_input_exits_with_2(file, flags, message):
    outcome = run("estimate", file, *flags)
    assert (outcome.code, outcome.out) == (2, "")
    assert message in outcome.err


def test_the_verdict_prints_its_method_and_side(tmp_path):
    (path := tmp_path / "rivers.csv").write_text("river,positive\na,0\nb,3\nc,20\n")
    command = (
        "test",
        path,
        "--size",
        100,
        "--count",
        60,
        "--result",
        "positive",
        "--by",
        "river",
        "--null",
        0.0005,
    )
    printed = run(*command, "--alternative", "less").out
    assert printed == run(*command, "--side", "upper").out
    assert printed.splitlines()[1].split()[-3:-1] == [f"{0.9995**6000:.6g}", "below"]
    assert printed.endswith("Method: exact test, one-sided (less), alpha 0.05.\n")
    assert records(*command)[0]["verdict"] == "inconclusive"
    assert run(*command, "--side", "upper", "--alternative", "greater").code == run(*command[:-2]).code == 2


@pytest.mark.slow
def test_compare_and_bayes(file):
    found = records("compare", file, *FLAGS, "--between", "site", "--contrast", "ratio")
    assert [(row["first"], row["second"], row["upper"]) for row in found[:2]] == [
        ("a", "b", None),
        ("a", None, None),
    ]
    assert records("estimate", file, *FLAGS, "--by", "site", "--bayes", "--seed", 1)[0][
        "prevalence"
    ] == pytest.approx(0.5, abs=1e-4)


def test_the_help_lists_every_keyword_and_method():
    printed = run("estimate", "--help").out
    keywords = set(inspect.signature(jp.estimate).parameters) - {"source"}
    assert [x for x in keywords - {"key"} | {"seed"} if "--" + x.replace("_", "-") not in printed] == []
    assert [x for x in (*METHODS, *ESTIMATORS) if x not in printed] == []


@pytest.mark.parametrize("flags", [["--help"], ["estimate", "--help"], ["--version"]])
def test_the_help_imports_neither_jax_nor_pandas(flags, tmp_path):
    done = process("-X", "importtime", "-m", "jaxpool", *flags, XDG_CACHE_HOME=str(tmp_path))
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert (done.returncode, "jaxpool" in done.stdout, "cyclopts" in imported) == (0, True, True)
    assert not imported & {"jax", "pandas"}


def test_a_file_of_retests(tmp_path):
    (tmp_path / "tests.csv").write_text("ids,result\n1;2;3,1\n1,0\n2,1\n3,0\n4;5;6,0\n")
    (row,) = records("estimate", tmp_path / "tests.csv", "--members", "ids", "--result", "result")
    assert (row["individuals"], row["prevalence"]) == (6, pytest.approx(1 / 6))


def test_faults_in_the_flags_say_what_to_do(file):
    assert "Give --null" in run("test", file).err
    assert "Repeat a flag for each value" in run("estimate", file, "--by", "a", "b").err
    assert "Did you mean '--size'" in run("estimate", file, "--sise", "5").err


def test_a_terminal_gets_no_escape_codes(hostile, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr("sys.stdout", terminal := Terminal())
    assert main([*map(str, hostile), "--format", "csv"]) == 0
    assert "a\\x1b[2Jb" in terminal.getvalue()
    assert "\x1b" not in terminal.getvalue()


def test_a_joined_file_is_never_overwritten(file, tmp_path):
    (other := tmp_path / "sites.csv").write_text("site,zone\na,1\n")
    outcome = run("estimate", file, *FLAGS, "--join", other, "--on", "site", "--output", other)
    assert "is the input file" in outcome.err


def test_only_a_file_is_to_be_split(file, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr("jaxpool.cli.running._app", exhausted)
    assert "split the file" in run("estimate", file).err
    assert "split" not in (run("design", "pool-size").err + run("estimate", "-").err).lower()
