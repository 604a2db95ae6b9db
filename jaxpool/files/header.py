"""Which of a file's first rows names the columns."""

import datetime
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from jaxpool.files.messages import notify
from jaxpool.files.table import key_of, positions, text_of

SEARCHED_ROWS = 200
_NUMBER = re.compile(r"[-+]?\d[\d.,:/ -]*")

Row = tuple[int, Sequence[object]]  # a line number and its cells


class Wanted(NamedTuple):
    """The columns to read, whose names also show where the header is."""

    names: Sequence[str]
    every: bool = False
    also: Sequence[str] = ()  # read if they are there
    partial: bool = False  # another table may have some of the names
    words: Collection[str] = ()  # the keys of cells that are data, though a column could have that name

    @property
    def keys(self) -> set[str]:
        return set(map(key_of, self.names))


class Header(NamedTuple):
    matches: int  # how many of the wanted names it has
    offset: int
    names: list[str]

    def kept(self, wanted: Wanted) -> list[int]:
        """The columns to read. The first is where a row of totals most often says so."""
        found = (
            position for name in (*wanted.names, *wanted.also) for position in positions(self.names, name)
        )
        return list(range(len(self.names))) if wanted.every else sorted({0, *found})


def find_header(rows: Sequence[Row], wanted: Wanted) -> Header:
    """The first row with the most wanted names, or else the first that is as wide as the table."""
    keys = wanted.keys
    found = [keys.intersection(map(key_of, cells)) for _, cells in rows]
    filled = [_filled(cells) for _, cells in rows]
    usual = sorted(filled)[len(filled) // 2]
    wide = [i for i, number in enumerate(filled) if number >= min(usual, 2) and number > 0.6 * usual]
    by_shape = next((i for i in wide if _only_words(rows[i][1])), wide[0])
    # "Positive" can name a column, but below a row of names it is a value.
    scores = [
        0 if i > by_shape and names <= set(wanted.words) and filled[by_shape] >= filled[i] else len(names)
        for i, names in enumerate(found)
    ]
    best = [i for i, score in enumerate(scores) if score == max(scores) > 0] or [by_shape]
    offset = best[0]
    if filled[offset] < usual:  # a title or a key to the columns can repeat a name
        offset = next((i for i in best if filled[i] >= usual and _only_words(rows[i][1])), offset)
    return Header(scores[offset], offset, [text_of(cell) for cell in rows[offset][1]])


def mention_rows_above(rows: Sequence[Row], header: Header, unit: str) -> None:
    """Titles are skipped in silence, but not what could be data."""
    width = _filled(header.names)
    if any(_filled(cells) >= width and not _only_words(cells) for _, cells in rows[: header.offset]):
        notify(f"The column names are in {unit} {rows[header.offset][0]}. All that is above was left out.")


def _filled(cells: Sequence[object]) -> int:
    return sum(bool(text_of(cell)) for cell in cells)


def _only_words(cells: Sequence[object]) -> bool:
    return not any(isinstance(x, datetime.date) or _NUMBER.fullmatch(text_of(x)) for x in cells)
