"""Every kind of file gives the same rows, or is refused by its name."""

import bz2
import datetime
import gzip
import io
import lzma
import sys

import pandas as pd
import polars as pl
import pytest

import jaxpool as jp
from jaxpool import InputError, Notice
from jaxpool.files import limits
from tests.files.test_workbooks_and_frames import (
    BODY,
    DIAGONAL,
    HEADER,
    edited,
    ods,
    with_cells,
    xlsx,
    zipped,
)
from tests.tables.support import notices, rows

FRAME = pd.DataFrame(BODY, columns=HEADER)
TEXT = FRAME.to_csv(index=False).encode()


def written(write, **options):
    write(stream := io.BytesIO(), **options)
    return stream.getvalue()


def test_gzip_parquet_and_stata():
    labels = {"result": {0: "Negative", 1: "Positive"}}
    for data in (
        gzip.compress(TEXT),
        gzip.compress(xlsx(Pools=[HEADER, *BODY])),
        written(pl.DataFrame(BODY, schema=HEADER, orient="row").write_parquet),
        written(FRAME.to_stata, version=114),
        written(FRAME.to_stata, version=118, value_labels=labels),
    ):
        assert rows(data, by="site") == BODY


@pytest.mark.parametrize("compression", ["gzip", "bzip2", "xz", None])
def test_r_data(tmp_path, compression):
    rdata, frame = pytest.importorskip("rdata"), FRAME.astype({"site": "string"})
    rdata.write_rds(path := tmp_path / "pools.rds", frame, compression=compression)
    assert rows(path, by="site") == BODY
    rdata.write_rda(path, {"pools": frame, "old": frame[:1], "n": 3}, compression=compression)
    assert rows(path, by="site", sheet="pools") == BODY
    with pytest.raises(InputError, match=r"'pools', 'old'.*--sheet"):
        rows(path)


def test_r_dates():
    pytest.importorskip("rdata")

    def strings(*texts):
        return [16, len(texts), *(x for text in texts for x in (262153, len(text), text))]

    def attributes(**values):
        return [
            *(x for name, value in values.items() for x in (1026, 1, 262153, len(name), name, *value)),
            254,
        ]

    day = [782, 1, 19907, *attributes(**{"class": strings("Date")})]
    zoned = attributes(**{"class": strings("POSIXct", "POSIXt"), "tzone": strings("Asia/Tokyo")})
    frame = {
        "names": strings("day", "time", "result"),
        "class": strings("tbl_df", "data.frame"),
        "row.names": [13, 1, 1],
    }
    items = [
        "A",
        2,
        262914,
        131840,
        787,
        3,
        *day,
        782,
        1,
        19907 * 86400 - 3600,
        *zoned,
        13,
        1,
        1,
        *attributes(**frame),
    ]
    for name in "day", "time":
        assert rows("".join(f"{x}\n" for x in items), size=5, date=name, period="day") == [
            ("2024-07-03", 5, 1)
        ]


def test_r_data_without_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(InputError, match=r"jaxpool\[r\]"):
        rows(gzip.compress(b"X\n\0\0\0\3"))


REFUSED = {
    "SPSS": b"$FL2@(#) SPSS DATA FILE",
    "SAS data": bytes(12) + b"\xc2\xea\x81\x60",
    "SAS transport": b"HEADER RECORD*******LIBRARY",
    "Feather": written(pl.DataFrame({"a": [1]}).write_ipc),
    "SQLite": b"SQLite format 3\0",
    "bzip2": bz2.compress(TEXT),
    "xz": lzma.compress(TEXT),
    "tar": gzip.compress(b"a.csv".ljust(257, b"\0") + b"ustar\0"),
    "Word": zipped({"word/document.xml": ""}),
    "pickle": written(FRAME.to_pickle),
    "JSON": b'[{"size": 5}]',
    "as Parquet": b"PAR1\x15 cut short",
    "as Stata": b"<stata_dta><header>",
    "gzip, but is damaged": gzip.compress(TEXT)[:-9],
    "zip within a zip": zipped({"a.csv": zipped({"b.csv": TEXT})}),
    "No file in the zip": zipped({"a.pdf": "%PDF-"}),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refusals(name):
    with pytest.raises(InputError, match=name):
        rows(REFUSED[name])


def test_text_that_starts_like_another_format():
    for name in "PAR1", "ORC", "BZh", "X", "FEA1":
        assert rows(f"{name}\tsize\tresult\na\t5\t1\n") == [(5, 1)]


def test_unpacking_is_bounded(monkeypatch):
    monkeypatch.setattr(limits, "BYTES", 1000)
    with pytest.raises(InputError, match="unpacked file is larger"):
        rows(gzip.compress(TEXT * 100))


def test_an_enum_keeps_its_order():
    site = pl.Series(["high", "low", "mid"], dtype=pl.Enum(["low", "mid", "high"]))
    frame = pl.DataFrame({"site": site, "result": 0})
    for source in frame, io.BytesIO(written(frame.write_parquet)):
        assert list(jp.estimate(source, size=5, result="result", by="site")["site"]) == ["low", "mid", "high"]


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [
        ("cp932", "東京 大阪"),
        ("cp932", "アカイエカ 北海道"),
        ("cp949", "서울 부산"),
        ("gb18030", "北京 上海"),
        ("gb18030", "淡色库蚊 广州"),
        ("big5", "台北 高雄"),
        ("cp1251", "Москва Казань"),
        ("cp1251", "Київ Львів"),
        ("koi8-r", "Москва Казань"),
        ("cp1253", "Αθήνα Πάτρα"),
    ],
)
def test_the_likely_encoding_is_named(encoding, labels):
    text = "site,size,result\n" + "".join(f"{label},5,0\n" for label in labels.split())
    with pytest.warns(Notice, match=f"--encoding {encoding}"):
        assert [row[0] for row in rows(text.encode(encoding), by="site")] == labels.split()


@pytest.mark.parametrize(
    "label", ["été", "Conceição", "Å", "Größe", "Ñuñoa", "Þórshöfn", "“A”", "Hämeenkyrö"]
)
def test_western_text_stays_western(label):
    with pytest.warns(Notice, match="read as cp1252"):
        assert rows(f"site,size,result\n{label},5,0\n".encode("cp1252"), by="site") == [(label, 5, 0)]


def test_a_stray_cell_does_not_stretch_the_sheet():
    def merge(sheet):
        sheet.merge_range(9, 0, 10, 0, "z")
        sheet.write_column(9, 1, [7, 8])
        sheet.write_column(9, 2, [0, 0])

    gap = b'<table:table-row table:number-rows-repeated="999995"/><table:table-row>'
    gap += b'<table:table-cell table:number-columns-repeated="16000"/><table:table-cell><text:p>x</text:p>'
    far = edited(
        ods([HEADER, *BODY]), b"</table:table>", gap + b"</table:table-cell></table:table-row></table:table>"
    )
    merged = with_cells(xlsx(merge, Pools=[HEADER, *BODY]), (1_000_000, 16_000))
    for book, more in (merged, [("z", 7, 0), ("z", 8, 0)]), (far, []):
        with pytest.warns(Notice, match=r"no result \(row 1000001\)"), pytest.warns(Notice, match="missing"):
            assert rows(book, by="site") == BODY + more


def test_a_sheet_that_is_not_read_does_not_matter():
    book = with_cells(xlsx(Notes=[], Pools=[HEADER, *BODY]), *DIAGONAL)
    assert rows(book, by="site", sheet="Pools") == BODY
    with pytest.warns(Notice, match="and not 'Notes'"):
        assert rows(book, by="site") == BODY


def test_formulas():
    def book(*values, column=2):
        def finish(sheet):
            for row, value in enumerate(values, 1):
                sheet.write_formula(row, column, "=1", None, value)

        return xlsx(finish, Pools=[(*HEADER, "note"), ("a", 5, 0), ("a", 6, 0)])

    assert rows(book(1, 0)) == [(5, 1), (6, 0)]
    assert (
        rows(book(0, 0, column=3)) == rows(edited(book(0, 0), b'fullCalcOnLoad="1"', b"")) == [(5, 0), (6, 0)]
    )
    valueless = edited(edited(book(1, 7), b"<v>7</v>", b"<v/>"), b'fullCalcOnLoad="1"', b"")
    cell = b'office:value-type="float" office:value="1200">'
    for data in book(0, 0), valueless, edited(ods([HEADER, *BODY]), cell, b'table:formula="of:=1">'):
        with pytest.raises(InputError, match="formulas that were never calculated"):
            rows(data)


def test_an_impossible_date_is_named_where_it_is_used():
    book = xlsx(Pools=[("day", "size", "result"), (datetime.date(2024, 1, 1), 5, 1)])
    for serial in b"-1E+20", b"9.9E+99", b"-99999999", b"99999999":
        with notices(), pytest.raises(InputError, match=r"row 2\. That is not a date"):
            rows(edited(book, b"45292", serial), date="day", period="day")
