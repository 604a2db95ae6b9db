"""A table from the right sheet of an xlsx, xls or ods workbook."""

import contextlib
import io
import zipfile
from collections.abc import Iterator, Sequence
from xml.etree import ElementTree

import numpy as np
from python_calamine import CalamineError

from jaxpool.errors import InputError
from jaxpool.files import limits
from jaxpool.files.formats.excel import open_excel
from jaxpool.files.formats.kinds import ZIP_FAULTS
from jaxpool.files.formats.ods import open_ods
from jaxpool.files.formats.sheets import Book, Merged, Sheet, named_sheet
from jaxpool.files.header import SEARCHED_ROWS, Header, Row, Wanted, find_header, mention_rows_above
from jaxpool.files.messages import listed, notify, quoted
from jaxpool.files.remarks import Question, Remark, Unsettled
from jaxpool.files.summaries import marks_total
from jaxpool.files.table import Column, Table, key_of


def read_workbook(data: bytes, wanted: Wanted, choice: str | int | None) -> Table:
    with _faults():
        zipped = data.startswith(b"PK") and zipfile.ZipFile(io.BytesIO(data)).namelist()
        book = open_ods(data) if zipped and "content.xml" in zipped else open_excel(data)
    sheet, header = _search(book, wanted) if choice is None else _chosen(book, wanted, choice)
    mention_rows_above(sheet.rows, header, "row")
    _refuse_uncomputed(sheet, header, wanted)
    body, kept = sheet.rows[header.offset + 1 :], header.kept(wanted)
    first = body[: limits.glimpsed_rows(len(header.names))]
    marked = {i for _, cells in body for i, x in enumerate(cells) if marks_total(x)}

    def columns(positions: set[int], rows: list[Row]) -> dict[int, Column]:
        return {i: _column(header.names[i], i, rows, sheet.merged) for i in sorted(positions)}

    return Table(
        header.names,
        columns(set(kept), body),
        np.array([line for line, _ in body], int),
        unread=tuple(columns(marked.difference(kept), body).values()),
        glimpse=columns(set(range(len(header.names))).difference(kept), first),
    )


@contextlib.contextmanager
def _faults() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (CalamineError, ElementTree.ParseError, ValueError, KeyError, *ZIP_FAULTS) as error:
        raise InputError(
            f"The file cannot be read as a workbook ({error}). It may be damaged, protected by a password, "
            "or another kind of Office document."
        ) from None
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # which Rust raises, and no module exports
            raise
        raise InputError(
            f"A cell of the workbook cannot be read ({error}), such as an impossible date. Correct it, or "
            "save the sheet as xlsx or CSV."
        ) from None


def _chosen(book: Book, wanted: Wanted, choice: str | int) -> tuple[Sheet, Header]:
    name = named_sheet(book.names, choice)
    with _faults():
        sheet = book.load(name)
    if not sheet.rows:
        raise InputError(f"Sheet {quoted(name)} is empty.")
    if name not in book.visible:
        shown = listed([quoted(each) for each in book.visible], 30)
        notify(f"--sheet {choice} is the hidden sheet {quoted(name)}. Those that show are {shown}.")
    return sheet, find_header(sheet.rows[:SEARCHED_ROWS], wanted)


def _search(book: Book, wanted: Wanted) -> tuple[Sheet, Header]:
    """The visible sheet with the most wanted names. A fault in another matters only if none has all."""
    best, matches, faults = None, {}, {}
    for name in book.visible:
        try:
            with _faults():
                sheet = book.load(name)
        except InputError as error:
            faults[name] = error
            continue
        if sheet.rows:
            header = find_header(sheet.rows[:SEARCHED_ROWS], wanted)
            matches[name] = header.matches
            best = (sheet, header) if best is None or header.matches > best[1].matches else best
    most = max(matches.values(), default=-1)
    for name, fault in faults.items() if most < len(wanted.keys) else ():
        raise InputError(f"Sheet {quoted(name)}: {fault}")
    if best is None:
        raise InputError("The workbook is empty.")
    equals = [name for name in matches if matches[name] == most]
    if len(equals) > 1 and most == len(wanted.keys) > 0:
        tie = f"Sheets {listed(list(map(quoted, equals)), 30)} all have these columns."
        raise Unsettled(f"{tie} Give --sheet.", Question("sheet", equals, tie))
    if others := [quoted(name) for name in (*matches, *faults) if name != equals[0]]:
        text = f"Read sheet {quoted(equals[0])}, and not {listed(others)}. Choose with --sheet."
        notify(Remark(text, question=Question("sheet", [*matches, *faults])))
    return best


def _refuse_uncomputed(sheet: Sheet, header: Header, wanted: Wanted) -> None:
    asked = wanted.keys | set(map(key_of, wanted.also))
    for position, lines in sheet.uncomputed.items():
        below = [line for line in lines if line > sheet.rows[header.offset][0]]
        name = header.names[position] if position < len(header.names) else ""
        if below and (wanted.every or key_of(name) in asked):
            raise InputError(
                f"Column {quoted(name)} holds formulas that were never calculated (row {listed(below)}), as "
                "when a script saves a workbook. Open it in a spreadsheet, recalculate, and save it again."
            )


def _column(name: str, position: int, body: list[Row], merged: Sequence[Merged]) -> Column:
    column = Column.of(name, [cells[position] for _, cells in body])
    lines, spread = np.array([line for line, _ in body], int), column.codes.copy()
    for each in merged:
        if each.position == position:
            first, last = np.searchsorted(lines, [each.first, each.last + 1])
            if first < last and lines[first] == each.first:
                spread[first:last] = column.codes[first]
    return Column(name, column.cells, column.codes, spread)
