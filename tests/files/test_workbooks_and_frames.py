"""Workbooks and data frames give the same rows as text."""

import datetime
import io
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xlsxwriter
from xlsxwriter.utility import xl_rowcol_to_cell

from jaxpool import InputError, Notice
from jaxpool.files import limits
from tests.tables.support import rows

HEADER = ("site", "size", "result")
BODY = [("Évry", 50, 1), ("Évry", 1200, 0), ("007", 25, 0), ("NA", 10, 1)]


def xlsx(finish=None, **sheets):
    stream = io.BytesIO()
    with xlsxwriter.Workbook(stream, {"in_memory": True, "default_date_format": "yyyy-mm-dd"}) as book:
        for name, content in sheets.items():
            sheet = book.add_worksheet(name)
            for i, row in enumerate(content):
                sheet.write_row(i, 0, row)
        if finish:
            finish(sheet)
    return stream.getvalue()


def ods(content):
    def cell(x):
        kind = f'"string"><text:p>{x}</text:p>' if isinstance(x, str) else f'"float" office:value="{x}">'
        return f"<table:table-cell office:value-type={kind}</table:table-cell>"

    spaces = (
        f'xmlns:{x}="urn:oasis:names:tc:opendocument:xmlns:{x}:1.0"' for x in ("office", "table", "text")
    )
    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in content)
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {' '.join(spaces)}><office:body><office:spreadsheet>"
            f'<table:table table:name="Pools">{body}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )
    return stream.getvalue()


def zipped(files):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return stream.getvalue()


def edited(book, old, new):
    with zipfile.ZipFile(io.BytesIO(book)) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert any(old in part for part in parts.values())
    return zipped({name: part.replace(old, new) for name, part in parts.items()})


def with_cells(book, *places):
    """A number in each of these cells of the empty sheet, or else of the only one."""
    cells = "".join(
        f'<row r="{row + 1}"><c r="{xl_rowcol_to_cell(row, column)}"><v>1</v></c></row>'
        for row, column in places
    ).encode()
    empty = b"<sheetData/>" in zipfile.ZipFile(io.BytesIO(book)).read("xl/worksheets/sheet1.xml")
    return edited(
        book, b"<sheetData/>" if empty else b"</sheetData>", b"<sheetData>" * empty + cells + b"</sheetData>"
    )


DIAGONAL = [(i, i) for i in range(9, 4000)]


def test_each_kind_of_workbook():
    content = [("Survey of 2024",), HEADER, *BODY]
    for source in (xlsx(Pools=content), ods(content), Path(__file__).with_name("pools.xls")):
        assert rows(source, by="site") == BODY


def test_row_numbers_count_the_empty_rows_above():
    content = [(), (), (None, *HEADER), (), (None, "a", 5, "Pending")]
    with pytest.raises(InputError, match=r"'Pending' \(row 5\)"):
        rows(xlsx(Pools=content))


def test_typed_cells():
    content = [
        ("year", "day", "size", "result"),
        (2024, datetime.date(2024, 3, 1), "5", True),
        ("2024", 45352, 5.0, False),
    ]
    found = rows(xlsx(Pools=content), by="year", date="day", period="day")
    assert found == [("2024-03-01", "2024", 5, 1), ("2024-03-01", "2024", 5, 0)]


def test_a_merged_label_covers_its_rows_but_a_merged_result_is_one_result():
    def merge(sheet):
        sheet.merge_range(1, 0, 3, 0, "a")
        sheet.merge_range(2, 2, 3, 2, 1)

    with pytest.warns(Notice, match=r"no result \(row 4\)"):
        found = rows(xlsx(merge, Pools=[HEADER, (None, 5, 0), (None, 6), (None, 7)]), by="site")
    assert found == [("a", 5, 0), ("a", 6, 1)]


def test_sheets():
    book = xlsx(Notes=[("Read me",)], North=[HEADER, BODY[0]], South=[HEADER, BODY[1]])
    assert rows(book, sheet=" south") == rows(book, sheet=3) == rows(book, sheet="3") == [(1200, 0)]
    with pytest.raises(InputError, match=r"'North', 'South' all have these columns\. Give --sheet"):
        rows(book)
    with pytest.raises(InputError, match="Did you mean 'South'"):
        rows(book, sheet="Sooth")
    with pytest.warns(Notice, match="Read sheet 'North', and not 'Notes'"):
        assert rows(xlsx(Notes=[("Read me",)], North=[HEADER, BODY[0]])) == [(50, 1)]
    assert rows(xlsx(lambda sheet: sheet.hide(), New=[HEADER, BODY[0]], Old=[HEADER, BODY[1]])) == [(50, 1)]


def test_workbooks_that_are_refused(monkeypatch):
    good = xlsx(Pools=[HEADER, *BODY])
    far = with_cells(good, *DIAGONAL)
    cases = {
        good[:500]: "damaged",
        b"\xd0\xcf\x11\xe0" * 9: "damaged",
        xlsx(Pools=[]): "empty",
        far: "stray cell",
    }
    for data, message in cases.items():
        with pytest.raises(InputError, match=message):
            rows(data)
    monkeypatch.setattr(limits, "BYTES", len(good))
    with pytest.raises(InputError, match="unpacked workbook is larger"):
        rows(good)


def test_frames():
    frame = pd.DataFrame(BODY, columns=HEADER)
    untouched = frame.copy()
    forms = [
        frame,
        frame.astype(str),
        frame.convert_dtypes(),
        frame.astype("category"),
        frame.set_index("site"),
    ]
    for form in [*forms, frame.astype({"result": bool, "size": "float32"}), frame.to_dict("list")]:
        assert rows(form, by="site") == BODY
    pd.testing.assert_frame_equal(frame, untouched)


def test_polars_frames():
    polars = pytest.importorskip("polars")
    frame = polars.DataFrame(BODY, schema=HEADER, orient="row")
    assert rows(frame, by="site") == rows(frame.lazy(), by="site") == BODY
    gaps = {"year": [2024, None, 2024], "size": [5, 6, 7], "result": [True, False, None]}
    gaps["day"] = [datetime.date(2024, 3, 1)] * 3
    with pytest.warns(Notice, match=r"no result \(row 2\)"):
        found = rows(polars.DataFrame(gaps), by="year", date="day", period="month")
    assert found == [("2024-03", 2024, 5, 1), ("2024-03", None, 6, 0)]


@pytest.mark.parametrize("gap", [np.nan, None, pd.NA])
def test_a_frame_names_rows_by_its_index(gap):
    frame = pd.DataFrame({"size": [5, 6, 7], "result": [1, gap, 0]}, index=["x", "y", "z"])
    with pytest.warns(Notice, match=r"no result \(row y\)"):
        assert rows(frame) == [(5, 1), (7, 0)]


@pytest.mark.parametrize(
    ("source", "message"), [([1, 2], "not int"), (pd.DataFrame(), "empty"), (None, "NoneType")]
)
def test_what_is_not_a_table(source, message):
    with pytest.raises(InputError, match=message):
        rows(source)


def test_a_number_that_also_names_a_column_is_refused():
    with pytest.raises(InputError, match="--size 1 could be one number for all rows or the column"):
        rows(pd.DataFrame([["a", 50, 1], ["b", 50, 0]]), size=1, result=2)
