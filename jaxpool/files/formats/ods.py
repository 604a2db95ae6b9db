"""OpenDocument spreadsheets. calamine omits their merged cells, and a stray cell costs it gigabytes."""

import contextlib
import datetime
import io
import zipfile
from typing import NamedTuple
from xml.etree import ElementTree

from jaxpool.files import limits
from jaxpool.files.formats.sheets import Book, Merged, Sheet
from jaxpool.files.header import Row
from jaxpool.files.table import text_of

_OFFICE, _STYLE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("office", "style", "table", "text")
)


class _Cell(NamedTuple):
    columns: range
    value: object  # None for a formula that was never calculated
    height: int


_Rows = list[tuple[range, list[_Cell]]]  # as the file has them: a repeated row or cell is given once


def open_ods(data: bytes) -> Book:
    sheets: dict[str, _Rows] = {}
    visible, hiding, rows, line = [], set(), _Rows(), 1
    with zipfile.ZipFile(io.BytesIO(data)) as archive, archive.open("content.xml") as content:
        for _, node in ElementTree.iterparse(content):
            if node.tag == _TABLE + "table-row":
                lines = range(line, line := line + int(node.get(_TABLE + "number-rows-repeated", 1)))
                rows += [(lines, cells)] if (cells := _cells(node)) else []
                node.clear()
            elif node.tag == _STYLE + "style" and any(x.get(_TABLE + "display") == "false" for x in node):
                hiding.add(node.get(_STYLE + "name"))
            elif node.tag == _TABLE + "table":
                name = node.get(_TABLE + "name", "")
                visible += [name] * (node.get(_TABLE + "style-name") not in hiding)
                sheets[name], rows, line = rows, [], 1
    return Book(list(sheets), visible, lambda name: _spread(sheets[name]))


def _cells(row: ElementTree.Element) -> list[_Cell]:
    cells, column = [], 0
    for node in row:
        columns = range(column, column := column + int(node.get(_TABLE + "number-columns-repeated", 1)))
        if (value := _value(node)) is None or text_of(value):
            cells.append(_Cell(columns, value, int(node.get(_TABLE + "number-rows-spanned", 1))))
    return cells


def _value(cell: ElementTree.Element) -> object:
    kind, formula = cell.get(_OFFICE + "value-type"), _TABLE + "formula" in cell.attrib
    paragraphs = cell.findall(_TEXT + "p")
    shown = "\n".join(map(_text, paragraphs))
    if formula and kind is None and not paragraphs:
        return None
    if formula and shown.startswith(("#", "Err:")) and shown.strip("#"):
        return shown
    with contextlib.suppress(ValueError, KeyError):  # an impossible date stays as it is shown
        if kind in ("float", "percentage", "currency"):
            return float(cell.attrib[_OFFICE + "value"])
        if kind == "date":
            return datetime.datetime.fromisoformat(cell.attrib[_OFFICE + "date-value"])
        if kind == "boolean":
            return cell.attrib[_OFFICE + "boolean-value"].lower() == "true"
    return cell.get(_OFFICE + "string-value") or shown


def _text(node: ElementTree.Element) -> str:
    gap = {_TEXT + "s": " ", _TEXT + "tab": " ", _TEXT + "line-break": "\n"}.get(node.tag, "")
    return gap + (node.text or "") + "".join(_text(child) + (child.tail or "") for child in node)


def _spread(rows: _Rows) -> Sheet:
    """Without the columns that are empty, so that a stray cell costs nothing."""
    height = sum(len(lines) for lines, _ in rows)
    filled = sum(len(lines) * len(cell.columns) for lines, cells in rows for cell in cells)
    limits.check_sheet(filled, filled)
    used = sorted({column for _, cells in rows for cell in cells for column in cell.columns})
    limits.check_sheet(height * len(used), filled)
    position = {column: i for i, column in enumerate(used)}
    found, merged, uncomputed = list[Row](), list[Merged](), dict[int, list[int]]()
    for lines, cells in rows:
        values: list[object] = [""] * len(used)
        for cell in cells:
            for i in map(position.__getitem__, cell.columns):
                values[i] = cell.value
                if cell.value is None:
                    uncomputed.setdefault(i, []).extend(lines)
                if cell.height > 1:
                    merged.append(Merged(i, lines[0], lines[0] + cell.height - 1))
        found += [(line, values) for line in lines if any(map(text_of, values))]
    return Sheet(found, merged, uncomputed)
