"""Every form of a text file gives the clean file's rows, or a message that names the cause."""

import io

import pytest

from jaxpool import InputError, Notice
from jaxpool.files import limits
from jaxpool.files.sources import read_table
from tests.tables.support import notices, rows

CLEAN = "site,size,result\nÉvry,50,1\nÉvry,1200,0\n007,25,0\nNA,10,1\n"
EXPECTED = [("Évry", 50, 1), ("Évry", 1200, 0), ("007", 25, 0), ("NA", 10, 1)]
SEMICOLONS = CLEAN.replace(",", ";")
QUOTED = "".join(",".join(f'"{x}"' for x in line.split(",")) + "\n" for line in CLEAN.splitlines())

SILENT = {
    "clean": CLEAN,
    **{x: CLEAN.encode(x) for x in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{f"delimiter {x!r}": CLEAN.replace(",", x) for x in (";", "\t", "|", " , ", "\u00a0;")},
    **{
        f"line end {x!r}": CLEAN.replace("\n", x)
        for x in ("\r\n", "\r", "\r\r\n", "\n\n", "\n,,\n", ",\n", "\n \n")
    },
    "no last line end": CLEAN.strip(),
    "Ctrl-Z": CLEAN + "\x1a",
    "quoted": QUOTED,
    "spaces around quotes": QUOTED.replace('","', '" , "'),
    "title": "Survey of 2024\n\n" + CLEAN,
    "title with commas": "Survey, North, 2024, final\n" + SEMICOLONS,
    "padded title": "Survey,,\nLaboratory:,Central,\n,,\n" + CLEAN,
    "title that is a column's name": "Result\n" + CLEAN,
    "separator line": "sep=;\n" + SEMICOLONS,
    "names in capitals": CLEAN.replace("site,size,result", " SITE , Size,RESULT "),
    "decomposed accent": CLEAN.replace("É", "E\u0301", 1),
    "decimal points": CLEAN.replace("50,", "50.0,").replace(",1\n", ",1.0\n"),
    "decimal commas": SEMICOLONS.replace("50;", "50,00;")
    .replace("1200", "1.200,00")
    .replace(";1\n", ";1,0\n"),
    "thousands spaces": CLEAN.replace("1200", "1\u202f200"),
    "thousands apostrophes": CLEAN.replace("1200", "1'200"),
    "exponent": CLEAN.replace("1200", "1.2E+03"),
    "full-width digits": CLEAN.replace("1200", "\uff11\uff12\uff10\uff10"),
    "padding of zero bytes": CLEAN.replace("vry", "vry\0\0"),
}
MENTIONED = {
    "cp1252": (CLEAN.encode("cp1252"), "read as cp1252"),
    "thousands commas": (CLEAN.replace("1200", '"1,200"'), "read '1,200' as 1200"),
    "thousands points": (SEMICOLONS.replace("1200", "1.200"), "read '1.200' as 1200"),
    "totals": (CLEAN + "Total,1285,2\n", "line 6, holding totals"),
    "joined files": (CLEAN.replace("007", "\ufeffsite,size,result\n007"), "line 4, holding the column names"),
    "letter case": (CLEAN.replace("Évry,1200", "ÉVRY,1200"), "'Évry' = 'ÉVRY'"),
    "footer": (CLEAN + "\nExported on Monday\n", "1 row with no result (line 7)"),
    "data above": ("a,5,1\n" + CLEAN, "column names are in line 2"),
}


@pytest.mark.parametrize("form", SILENT)
def test_forms_read_as_the_clean_file(form):
    assert rows(SILENT[form], by="site") == EXPECTED


@pytest.mark.parametrize("form", MENTIONED)
def test_forms_that_need_a_judgement_say_so(form):
    with notices() as said:
        assert rows(MENTIONED[form][0], by="site") == EXPECTED
    assert MENTIONED[form][1] in said[0]


def test_sources(tmp_path, monkeypatch):
    path = tmp_path / "misnamed.xlsx"
    path.write_bytes(CLEAN.encode())
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode("utf-16"))))
    assert rows(path, by="site") == rows(io.StringIO(CLEAN), by="site") == EXPECTED
    assert read_table("-", ["size"]).column("size", "--size").cells == ["50", "1200", "25", "10"]


def test_encoding_overrides():
    assert rows("site,size,result\nЛяды,5,1\n".encode("cp1251"), by="site", encoding="cp1251") == [
        ("Ляды", 5, 1)
    ]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "is empty"),
        ("\n,,\n", {}, "is empty"),
        ("size,result\n", {}, "no rows"),
        (CLEAN.encode() + b"\xc9vry,5,0\n", {}, "mixes encodings: line 2 .* line 6"),
        (CLEAN.encode("cp1252"), {"encoding": "utf-8"}, "Line 2 is not valid utf-8"),
        (CLEAN, {"encoding": "klingon"}, "not known"),
        (CLEAN, {"sheet": "1"}, "text file"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(1, 256)), {}, "PNG picture"),
        (b"\x07\0\0\0" + bytes(range(1, 256)), {}, "zero byte"),
        (b"\x1f\x8b\x08", {}, "compressed"),
        ("<html><table>", {}, "HTML"),
        (CLEAN.replace("1200", "1,200"), {}, "Line 3 has 4 cells, but the header has 3"),
        (CLEAN.replace("007", '"007'), {}, "Line 4 has a quotation mark"),
        ('size,result,note\n5,0,"\n5,1,\n5,1,"\n', {}, "line 2 is not closed until line 4"),
        ("size,result,Result \n5,0,1\n", {"result": "RESULT"}, "columns 2, 3 are all named"),
        (CLEAN, {"size": "sise"}, "no column 'sise'. Did you mean 'size'.*'site', 'size', 'result'"),
        (CLEAN, {"size": "result"}, "both name"),
        (CLEAN, {"by": ["site", "SITE"]}, "twice"),
        (
            "Trap,NumMosquitos,WnvPresent\na,5,0\n",
            {"size": None, "result": None},
            "'NumMosquitos'.*'WnvPresent'",
        ),
        (
            "site,outcome\na,negative\nb,positive\nc,negative\n",
            {"size": 5, "result": "positive"},
            "no column",
        ),
        *[
            (CLEAN.replace("25", x), {}, "in line 4. A pool's size")
            for x in ("-1", "2.5", "many", "inf", "1_0", "5²")
        ],
        (CLEAN.replace("25", "1000001"), {}, "line 4.*limit of 1,000,000"),
        (CLEAN, {"size": 10**7}, "limit of 1,000,000"),
        (CLEAN, {"size": 0}, "above 0"),
        (CLEAN, {"size": 10**6, "count": 10**9}, "more individuals than the limit"),
        (",size,result\n1,5,0\n", {"count": ""}, "no column ''"),
        (CLEAN.replace("25", "1e999"), {}, "in line 4"),
        (CLEAN, {"size": "2.5"}, "whole number"),
        (CLEAN.replace("1200", "1.200"), {}, "'1.200' in line 3.*--decimal"),
        (SEMICOLONS.replace("1200", "1,000"), {}, "'1,000' in line 3.*--decimal"),
        ("size\tresult\n1.000\t0\n2.000\t1\n", {}, "--decimal"),
    ],
)
def test_refusals_name_the_cause(text, options, message):
    with pytest.raises(InputError, match=message):
        rows(text, **options)


def test_the_decimal_mark_settles_what_is_ambiguous():
    text = "size\tresult\n1.000\t0\n2.000\t1\n"
    assert rows(text, decimal=".") == rows(text.replace("\t", ",")) == [(1, 0), (2, 1)]
    assert rows(text, decimal=",") == [(1000, 0), (2000, 1)]
    assert rows(text + "3.0\t0\n") == [(1, 0), (2, 1), (3, 0)]


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("filler", [0, 700])
def test_line_numbers_are_the_files_own(end, filler):
    lines = ["Title", "", "note,size,result", '"two', 'lines",5,0', *["x,5,0"] * filler, "", "y,5,Pending"]
    with pytest.raises(InputError, match=rf"'Pending' \(line {len(lines)}\)"):
        rows(end.join(lines))


def test_short_rows_and_possible_totals_are_kept_with_a_notice():
    with pytest.warns(Notice, match=r"fewer cells than the header \(line 2\)"):
        assert rows("size,result,note\n5,1\n6,0,x\n") == [(5, 1), (6, 0)]
    with pytest.warns(Notice, match="Kept line 6"):
        assert len(rows("site,size,result\na,5,1\nb,5,0\nc,5,0\nd,5,0\n,20,1\n")) == 5
    with pytest.warns(Notice, match="Kept lines 2, 3"):
        assert len(rows("site,size,result\nTotal,5,1\nTotal,5,0\n")) == 2


@pytest.mark.parametrize("label", ["Total {}", "{} total", "Totale {}", "Sum of {}"])
def test_a_qualified_total_is_left_out_only_if_it_adds_up(label):
    first, second = (label.format(site) for site in "AB")
    text = f"site,size,result\nA,50,1\nA,950,0\n{first},1 000,1\nB,50,0\nB,40,0\n{second},90,0\n"
    with pytest.warns(Notice, match="Left out lines 4, 7, holding totals"):
        assert rows(text) == [(50, 1), (950, 0), (50, 0), (40, 0)]
    with pytest.warns(Notice, match="Kept line 4"):
        assert rows(f"site,size,result\nA,10,1\nA,20,0\n{first},5,1\n") == [(10, 1), (20, 0), (5, 1)]


def test_a_serial_far_from_the_other_dates_gets_a_notice():
    with pytest.warns(Notice, match="'32524' as a spreadsheet's serial number, in 1989"):
        found = rows("day,size,result\n2024-03-25,10,1\n32524,10,0\n", date="day", period="year")
    assert found == [("2024", 10, 1), ("1989", 10, 0)]


def test_a_file_of_one_column_mentions_its_empty_lines():
    with pytest.warns(Notice, match="1 empty line"):
        assert rows("result\n1\n\n0\n\n", size=5) == [(5, 1), (5, 0)]


def test_a_column_may_be_named_like_a_result():
    assert rows("Positive\npositive\nnegative\n", size=5, result="positive") == [(5, 1), (5, 0)]


def test_limits(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="limit of 10,000,000"):
        rows(b"size,result\n" + b"5,0\n" * 10_001_000)
    with (path := tmp_path / "sparse.csv").open("wb") as file:
        file.truncate(2**30 + 1)
    with pytest.raises(InputError, match="limit of 1 GiB"):
        rows(path)
    monkeypatch.setattr(limits, "ROWS", 3)
    with pytest.raises(InputError, match="more rows than the limit"):
        rows(CLEAN)
    monkeypatch.setattr(limits, "BYTES", 10)
    with pytest.raises(InputError, match="The input is larger"):
        rows(CLEAN)


def test_files_that_cannot_be_opened(tmp_path):
    for path in (tmp_path, tmp_path / "absent.csv"):
        with pytest.raises(InputError, match="Cannot read"):
            rows(path)


def test_a_thousands_comma_that_shifts_cells_into_an_empty_last_column():
    with pytest.raises(InputError, match="Line 3 has 5 cells"):
        rows("site,size,result,note\nA,20,0,\nB,1,000,1,\n")
    assert rows("site,week,size,result\nA,1,100,1,\nB,2,200,0,\n") == [(100, 1), (200, 0)]
