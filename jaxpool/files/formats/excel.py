"""Excel's workbooks, through calamine.

That library holds a sheet as a full rectangle, reads an error as a blank, trusts a formula's stored value and
aborts on an impossible date. So the XML of an xlsx sheet is looked over, and mended, before it gets there.
"""

import collections
import functools
import io
import posixpath
import re
import zipfile
from collections.abc import Sequence
from typing import NamedTuple
from xml.etree import ElementTree

from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from jaxpool.files import limits
from jaxpool.files.formats.sheets import Book, Merged, Sheet
from jaxpool.files.table import text_of

_C = rb"<(?:\w+:)?c\s"
_FILLED = re.compile(rb"(%b(?:[^>]*?\s)?r=[\"'])([A-Z]+)(\d+)(?=[^>]*(?<!/)>)" % _C)
_FORMULA = re.compile(
    rb"%b([^>]*)(?<!/)>\s*<(?:\w+:)?f\b(?:[^>]*/>|[^>]*>[^<]*<[^>]*>)\s*(?:<(?:\w+:)?v\b[^>]*(?<!/)>([^<]*))?"
    % _C
)
_ERROR = re.compile(rb"(%b(?:[^>]*?\s)?t=)[\"']e[\"']" % _C)
# Beyond the year 9999, or far before 1900. Without its style such a cell is a number.
_HUGE = rb"(?:-\d{6}|\d{7}|-?[\d.]+[eE]\+?\d)"
_NO_DATE = re.compile(
    rb"(%b[^>]*?)\bs=[\"']\d+[\"'](?=[^>]*>\s*(?:<(?:\w+:)?f\b(?:[^>]*/>|[^<]*<[^>]*>))?<(?:\w+:)?v>%b)"
    % (_C, _HUGE)
)


class _Mended(NamedTuple):
    xml: bytes
    lines: Sequence[int]  # the true number of each row that is left, from 1
    columns: Sequence[int]  # and of each column, from 0


_AS_IT_IS = _Mended(b"", range(1, 2**31), range(2**31))


def open_excel(data: bytes) -> Book:
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    visible = [
        each.name
        for each in book.sheets_metadata
        if each.typ == SheetTypeEnum.WorkSheet and each.visible == SheetVisibleEnum.Visible
    ]
    return Book(book.sheet_names, visible, functools.partial(_load, data, book))


def _load(data: bytes, book: CalamineWorkbook, name: str) -> Sheet:
    mended, uncomputed = _AS_IT_IS, {}
    if data.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if part := _part(archive, name):
                xml = archive.read(part)
                stale = re.search(rb"fullCalcOnLoad=[\"'](1|true)", archive.read("xl/workbook.xml"))
                mended, uncomputed = _mend(xml), _uncomputed(xml, bool(stale))
                if mended.xml != xml:
                    book = CalamineWorkbook.from_filelike(_replaced(archive, part, mended.xml))
    sheet = book.get_sheet_by_name(name)
    rows = zip(mended.lines, sheet.to_python(skip_empty_area=False), strict=False)
    merged = [
        Merged(mended.columns.index(left), top + 1, bottom + 1)
        for (top, left), (bottom, _) in sheet.merged_cell_ranges or ()
        if left in mended.columns
    ]
    return Sheet(
        [(line, cells) for line, cells in rows if any(map(text_of, cells))],
        merged,
        {mended.columns.index(column): lines for column, lines in uncomputed.items()},
    )


def _part(archive: zipfile.ZipFile, name: str) -> str | None:
    """The file that holds a sheet, or None in a binary workbook."""
    index = "xl/workbook.xml", "xl/_rels/workbook.xml.rels"
    files = {each.lower(): each for each in archive.namelist()}
    if not set(index) <= set(files.values()):
        return None
    book, links = (ElementTree.fromstring(archive.read(each)) for each in index)
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    for sheet in book.iterfind(".//{*}sheet"):
        for attribute, value in sheet.items() if sheet.get("name") == name else ():
            if attribute.endswith("}id"):
                path = posixpath.normpath(posixpath.join("/xl", targets.get(value, "")))
                return files.get(path[1:].lower())
    return None


def _replaced(archive: zipfile.ZipFile, part: str, xml: bytes) -> io.BytesIO:
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as copy:
        for name in dict.fromkeys(archive.namelist()):
            unread = name.startswith(("xl/worksheets/", "xl/media/")) and "_rels" not in name
            copy.writestr(name, xml if name == part else b"<worksheet/>" if unread else archive.read(name))
    stream.seek(0)
    return stream


def _mend(xml: bytes) -> _Mended:
    if re.search(rb"t=[\"']e[\"']", xml):
        xml = _ERROR.sub(rb'\1"str"', xml)
    if re.search(rb"v>%b" % _HUGE, xml):
        xml = _NO_DATE.sub(rb"\1", xml)
    letters, digits, filled = set[bytes](), set[bytes](), 0
    for cell in _FILLED.finditer(xml):
        letters.add(cell[2])
        digits.add(cell[3])
        filled += 1
    columns, lines = sorted(set(map(_number, letters))), sorted(set(map(int, digits)))
    if not filled or (columns[-1] + 1) * lines[-1] <= 2 * filled + 10**5:
        return _AS_IT_IS._replace(xml=xml)
    limits.check_sheet(len(columns) * len(lines), filled)
    # Closing up the empty rows and columns brings a stray cell next to the table.
    across = {each: _letters(columns.index(_number(each))) for each in letters}
    down = {line: b"%d" % place for place, line in enumerate(lines, 1)}
    return _Mended(_FILLED.sub(lambda x: x[1] + across[x[2]] + down[int(x[3])], xml), lines, columns)


def _uncomputed(xml: bytes, stale: bool) -> dict[int, list[int]]:
    """A script stores no value for a formula, or else 0 for all and asks for them to be calculated."""
    absent, zero = (collections.defaultdict[int, list[int]](list) for _ in range(2))
    computed = set()
    for cell in _FORMULA.finditer(xml) if re.search(rb"[<:]f[ >/]", xml) else ():
        if not (place := re.search(rb"\br=[\"']([A-Z]+)(\d+)", cell[1])):
            continue
        column, line = _number(place[1]), int(place[2])
        if not cell[2] and not re.search(rb"\bt=[\"'](str|inlineStr)", cell[1]):
            absent[column].append(line)
        elif stale and cell[2] in (None, b"", b"0"):
            zero[column].append(line)
        else:
            computed.add(column)
    return {column: lines for column, lines in zero.items() if column not in computed} | absent


def _number(letters: bytes) -> int:
    return sum((letter - 64) * 26**i for i, letter in enumerate(letters[::-1])) - 1


def _letters(number: int) -> bytes:
    return (_letters(number // 26 - 1) if number >= 26 else b"") + bytes([65 + number % 26])
