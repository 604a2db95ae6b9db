"""Text with commas, semicolons, tabs or bars between its cells."""

import array
import collections
import csv
import dataclasses
import io
import itertools
import operator
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxpool.errors import InputError
from jaxpool.files import limits
from jaxpool.files.cells.numbers import shown_decimal
from jaxpool.files.header import SEARCHED_ROWS, Header, Row, Wanted, find_header, mention_rows_above
from jaxpool.files.messages import listed, notify, plural
from jaxpool.files.summaries import marks_total, may_mark_total
from jaxpool.files.table import Codes, Column, Table

_DELIMITERS = ",;\t|"
_THOUSANDS = re.compile(r"(^|,)[1-9]\d{0,2},\d{3}(,|$)")
_MARKUP = {"HTML": rb"<(!doctype|html|table)", "XML": rb"<\?xml", "JSON": rb'\[\s*[{[]|\{\s*"'}
_CHUNK = 256  # rows held as text at one time: too few to wake the garbage collector

Chunk = tuple[Sequence[int], list[list[str]]]  # line numbers, and their rows


class _Layout(NamedTuple):
    delimiter: str
    width: int  # of the header
    usual: int  # of the rows, which may all end in spare delimiters


class _BadQuote(InputError):
    pass


def read_delimited(data: bytes, wanted: Wanted) -> Table:
    limits.check_rows(max(data.count(b"\n"), data.count(b"\r") - data.count(b"\r\r\n")) - SEARCHED_ROWS)
    for name, opening in _MARKUP.items():
        if re.match(rb"\s*(%b)" % opening, data[:200], re.IGNORECASE):
            raise InputError(f"The file is {name}, whatever its name says. Save it as CSV or xlsx.")
    delimiter, head, header = _choose_delimiter(data, wanted)
    mention_rows_above(head, header, "line")
    # With a name missing the caller will list the columns, which says more than any fault further down.
    complete = header.matches == len(wanted.keys) > 0
    kept, start = header.kept(wanted), head[header.offset][0]
    width, below = len(header.names), head[header.offset + 1 :]
    if not (complete or wanted.every or (wanted.partial and header.matches)):
        padded = [[*cells, *[""] * width] for _, cells in below]
        every = {i: Column.of(name, [cells[i] for cells in padded]) for i, name in enumerate(header.names)}
        return Table(header.names, every, np.array([line for line, _ in below], int), "line", delimiter)
    usual = min((len(cells) for _, cells in below if len(cells) >= width), default=width)
    layout = _Layout(delimiter, width, usual)
    try:
        table = _collect(_body(data, start, layout), header, kept)
    except _BadQuote:  # spaces after a closing quote are the one harmless cause
        data = re.sub(b'" +(?=[%b\r\n]|\\Z)' % re.escape(delimiter.encode()), b'"', data)
        table = _collect(_body(data, start, layout), header, kept)
    lines = table.places
    if len(header.names) == 1 and len(lines) and (gaps := int(lines[-1] - lines[0]) + 1 - len(lines)):
        notify(f"Left out {plural(gaps, 'empty line')}. With one column, each could be a row with no value.")
    decimal = shown_decimal(cell for _, cells in below for cell in cells)
    return dataclasses.replace(table, delimiter=delimiter, decimal=decimal)


def _lines(data: bytes) -> io.TextIOWrapper:
    return io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="")


def _head(data: bytes, delimiter: str) -> list[Row]:
    reader, rows, line = csv.reader(_lines(data), delimiter=delimiter, skipinitialspace=True), list[Row](), 1
    try:
        for cells in reader:
            if "".join(cells).strip():
                rows.append((line, cells))
            if len(rows) == SEARCHED_ROWS:
                break
            line = reader.line_num + 1
    except csv.Error as error:
        if not rows:
            raise InputError(f"Line {line} cannot be read as a row of a table: {error}.") from None
    return rows


def _choose_delimiter(data: bytes, wanted: Wanted) -> tuple[str, list[Row], Header]:
    """The one that reveals the wanted names, and then the one that gives rows of equal length."""
    choices = []
    for delimiter in _DELIMITERS:
        if delimiter != "," and delimiter.encode() not in data[: 2**18]:
            continue
        if not (head := _head(data, delimiter)):
            raise InputError("The file is empty.")
        header = find_header(head, wanted)
        width = len(header.names)
        regular = sum(len(cells) == width > 1 for _, cells in head[header.offset :])
        choices.append(((header.matches, regular, width), delimiter, head, header))
    return max(choices, key=operator.itemgetter(0))[1:]


def _body(data: bytes, start: int, layout: _Layout) -> Iterator[Chunk]:
    """The rows below the header, which is in line `start`, each as wide as it."""
    lines = itertools.islice(_lines(data), start - 1, None)
    reader = csv.reader(lines, delimiter=layout.delimiter, skipinitialspace=True, strict=True)
    line, rows, short = start, list[list[str]](), list[int]()
    try:
        next(reader)
        while True:
            line, rows = start + reader.line_num, []
            rows.extend(itertools.islice(reader, _CHUNK))
            if not rows:
                break
            plain = start + reader.line_num == line + len(rows) and set(map(len, rows)) == {layout.width}
            if plain and all(map(str.strip, map("".join, rows))):
                yield range(line, line + len(rows)), rows
            else:
                yield _tidy(rows, line, layout, short)
    except csv.Error as error:
        line += sum(map(_height, rows))
        raise _BadQuote(f"Line {line} has a quotation mark out of place, or a huge cell ({error}).") from None
    if short:
        notify(
            f"{plural(len(short), 'row')} had fewer cells than the header (line {listed(short)}). "
            "The last cells were taken to be the empty ones."
        )


def _height(cells: list[str]) -> int:
    """The lines that a row takes, since a quoted cell can hold line breaks."""
    text = ",".join(cells)
    return 1 + text.count("\n") + text.count("\r") - text.count("\r\n")


def _tidy(rows: list[list[str]], line: int, layout: _Layout, short: list[int]) -> Chunk:
    """Drop empty rows and even out the rest. The lines of those that were too short are added to `short`."""
    lines, kept, (delimiter, width, _) = [], [], layout
    for cells in rows:
        if (height := _height(cells)) > 1:
            _check_not_swallowed(cells, delimiter, line, line + height - 1)
        if "".join(cells).strip():
            short += [line] * (1 < len(cells) < width)
            lines.append(line)
            kept.append(cells if len(cells) == width else _fit(cells, line, layout))
        line += height
    return lines, kept


def _fit(cells: list[str], line: int, layout: _Layout) -> list[str]:
    delimiter, width, usual = layout
    # The comma of 1,000 shifts the later cells, and if the last was empty only the row's length shows it.
    shifted = len(cells) > usual and delimiter == "," and _THOUSANDS.search(",".join(cells))
    if shifted or "".join(cells[width:]).strip():
        raise InputError(
            f"Line {line} has {len(cells)} cells, but the header has {width}. "
            f"A cell that holds {delimiter!r} needs quotation marks around it."
        )
    return cells[:width] + [""] * (width - len(cells))


def _check_not_swallowed(cells: list[str], delimiter: str, first: int, last: int) -> None:
    """Two stray quotation marks, such as ditto marks, make one valid cell of all the rows between them."""
    pieces = [piece for piece in re.split(r"[\r\n]+", delimiter.join(cells)) if piece]
    if len(pieces) > 1 and all(piece.count(delimiter) >= len(cells) - 1 > 0 for piece in pieces):
        raise InputError(
            f"A quotation mark in line {first} is not closed until line {last}, which hides the rows between "
            "them in one cell. Remove the marks, or the line breaks."
        )


def _collect(chunks: Iterator[Chunk], header: Header, kept: list[int]) -> Table:
    """The kept columns, and of the others the first rows and what may mark a total."""
    first, most = list[list[str]](), limits.glimpsed_rows(len(header.names))
    others = [i for i in range(len(header.names)) if i not in kept]
    marks = collections.defaultdict[int, _Marks](_Marks)
    seen = [collections.defaultdict[str, int](itertools.count().__next__) for _ in kept]
    codes, lines = [array.array("i") for _ in kept], array.array("i")
    for numbers, rows in chunks:
        if others and may_mark_total("".join(map("".join, rows))):
            for position in others:
                if may_mark_total("".join(cells := list(map(operator.itemgetter(position), rows)))):
                    marks[position].add(len(lines), cells)
        first += rows[: most - len(first)] if others else []
        lines.extend(numbers)
        for position, known, column in zip(kept, seen, codes, strict=True):
            column.fromlist(list(map(known.__getitem__, map(operator.itemgetter(position), rows))))
    limits.check_rows(len(lines))
    columns = {
        position: Column(header.names[position], list(known), np.asarray(found))
        for position, known, found in zip(kept, seen, codes, strict=True)
    }
    unread = tuple(found.column(header.names[i], len(lines)) for i, found in marks.items())
    glimpse = {i: Column.of(header.names[i], [cells[i] for cells in first]) for i in others}
    return Table(header.names, columns, np.asarray(lines), "line", unread=unread, glimpse=glimpse)


class _Marks:
    """The cells of a column that may mark a total. Its others are left empty, which saves their memory."""

    def __init__(self) -> None:
        self.known = {"": 0}
        self.parts: list[tuple[int, Codes]] = []

    def add(self, start: int, cells: list[str]) -> None:
        for cell in filter(marks_total, set(cells).difference(self.known)):
            self.known[cell] = len(self.known)
        self.parts.append((start, np.array([self.known.get(cell, 0) for cell in cells], np.int32)))

    def column(self, name: str, rows: int) -> Column:
        codes = np.zeros(rows, np.int32)
        for start, part in self.parts:
            codes[start : start + len(part)] = part
        return Column(name, list(self.known), codes)
