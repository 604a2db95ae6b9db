"""Sheets of xlsx, xls and ods workbooks."""

import io
import re
import zipfile
import zlib
from typing import Any

import numpy as np
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from jaxpool.errors import InputError
from jaxpool.files import limits
from jaxpool.files.header import SEARCHED_ROWS, Header, Row, Wanted, find_header, mention_rows_above
from jaxpool.files.messages import closest, did_you_mean, listed, notify, quoted
from jaxpool.files.summaries import marks_total
from jaxpool.files.table import Column, Table, positions, text_of

_FILLED_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"[^>]*(?<!/)>')


def read_workbook(data: bytes, wanted: Wanted, sheet: str | int | None) -> Table:
    try:
        if data.startswith(b"PK"):
            _check_unpacked(data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = _visible(book) if sheet is None else [_named(book.sheet_names, sheet)]
        sheets = {name: book.get_sheet_by_name(name) for name in names}
        rows = {name: found for name, each in sheets.items() if (found := _rows(each))}
    except (CalamineError, zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
        raise InputError(
            f"The file cannot be read as a workbook ({error}). It may be damaged, protected by a password, "
            "or another kind of archive."
        ) from None
    if not rows:
        raise InputError("The workbook is empty." if sheet is None else f"Sheet {quoted(names[0])} is empty.")
    headers = {name: find_header(each[:SEARCHED_ROWS], wanted) for name, each in rows.items()}
    name = _choose(headers, len(wanted.keys))
    header, body = headers[name], rows[name][headers[name].offset + 1 :]
    mention_rows_above(rows[name], header, "row")
    lines = np.array([line for line, _ in body], int)
    merged = sheets[name].merged_cell_ranges or []
    columns = {i: _column(header.names[i], i, body, lines, merged) for i in header.kept(wanted)}
    marked = {i for _, cells in body for i, x in enumerate(cells) if marks_total(x)}
    unread = tuple(_column(header.names[i], i, body, lines, merged) for i in marked - columns.keys())
    return Table(header.names, columns, lines, unread=unread)


def _check_unpacked(data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        limits.check_bytes(sum(part.file_size for part in archive.infolist()), "The unpacked workbook")
        for name in archive.namelist():
            if (
                re.fullmatch(r"xl/worksheets/[^/]+\.xml", name)
                and _extent(archive, name) > limits.SHEET_CELLS
            ):
                raise InputError(
                    f"A sheet spans more than the limit of {limits.SHEET_CELLS:,} cells. "
                    "Delete any stray cell far below or to the right of the table."
                )


def _extent(archive: zipfile.ZipFile, name: str) -> int:
    """The cells in the rectangle that holds all of a sheet's values."""
    width = height = 0
    with archive.open(name) as part:
        tail = b""
        while block := part.read(2**22):
            if cells := _FILLED_CELL.findall(tail + block):
                letters = max({column for column, _ in cells}, key=lambda x: (len(x), x))
                width = max(width, sum((x - 64) * 26**i for i, x in enumerate(letters[::-1])))
                height = max(height, int(cells[-1][1]))
            tail = block[-200:]
    return width * height


def _visible(book: CalamineWorkbook) -> list[str]:
    return [
        each.name
        for each in book.sheets_metadata
        if each.typ == SheetTypeEnum.WorkSheet and each.visible == SheetVisibleEnum.Visible
    ]


def _named(names: list[str], sheet: str | int) -> str:
    if found := positions([text_of(name) for name in names], sheet):
        return names[found[0]]
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    raise InputError(
        f"--sheet: there is no sheet {quoted(sheet)}.{did_you_mean(closest(str(sheet), names))} "
        f"The sheets are {listed([quoted(name) for name in names], 30)}, or their numbers from 1."
    )


def _rows(sheet: Any) -> list[Row]:
    rows = enumerate(sheet.to_python(skip_empty_area=False), 1)
    return [(line, cells) for line, cells in rows if any(map(text_of, cells))]


def _choose(headers: dict[str, Header], needed: int) -> str:
    most = max(header.matches for header in headers.values())
    best = [name for name, header in headers.items() if header.matches == most]
    if len(best) > 1 and most == needed > 0:
        raise InputError(
            f"Sheets {listed(list(map(quoted, best)), 30)} all have these columns. Give --sheet."
        )
    if len(headers) > 1:
        others = listed([quoted(name) for name in headers if name != best[0]])
        notify(f"Read sheet {quoted(best[0])}, and not {others}. Choose with --sheet.")
    return best[0]


def _column(name: str, position: int, body: list[Row], lines: np.ndarray, merged: list[Any]) -> Column:
    known: dict[Any, int] = {}
    codes = np.array([known.setdefault(cells[position], len(known)) for _, cells in body], int)
    spread = codes.copy()
    for (top, left), (bottom, _) in merged:
        first, last = np.searchsorted(lines, [top + 1, bottom + 2])
        if left == position and first < last and lines[first] == top + 1:
            spread[first:last] = codes[first]
    return Column(name, list(known), codes, spread)
