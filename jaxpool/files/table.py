"""A table as it was typed: columns of cells, and where each row came from."""

import dataclasses
import datetime
import unicodedata
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from jaxpool.core.arrays import HostArray
from jaxpool.errors import InputError
from jaxpool.files.messages import closest, did_you_mean, listed, quoted, subject
from jaxpool.files.remarks import LeftOut, Question, refusal

# One entry a row of the table.
Mask: TypeAlias = Bool[HostArray, " row"]
Codes: TypeAlias = Int[HostArray, " row"]
Numbers: TypeAlias = Float[HostArray, " row"]
Rows: TypeAlias = Bool[HostArray, " chosen"] | Int[HostArray, " chosen"]  # a mask, or positions

_MOST_PLACES = 500  # that are listed where there is room for many
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # as East Asian keyboards type ASCII
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u00ad"))


def text_of(cell: object) -> str:
    """A cell as a CSV file would hold it, without stray spaces."""
    if isinstance(cell, str):
        plain = cell if cell.isascii() else unicodedata.normalize("NFC", cell.translate(_INVISIBLE))
        return " ".join(plain.split())
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return cell.date().isoformat()
    return "" if cell is None else str(cell)


def key_of(cell: object) -> str:
    """Cells with one key are the same name, label or word."""
    return fold(text_of(cell))


def fold(text: str) -> str:
    return text.lower() if text.isascii() else text.casefold().translate(_FULL_WIDTH)


@dataclasses.dataclass(frozen=True)
class Column:
    """Each row's cell is `cells[codes[row]]`, so a cell is interpreted once however often it occurs."""

    name: str
    cells: list[object]
    codes: Codes
    label_codes: Codes | None = None  # with a merged cell repeated in each row that it spans
    dtype: np.dtype | pd.api.extensions.ExtensionDtype | None = None  # of a data frame's column
    joined: str | None = None  # the table that it was joined from

    @classmethod
    def of(cls, name: str, cells: Sequence[object]) -> "Column":
        known: dict[object, int] = {}
        codes = np.array([known.setdefault(cell, len(known)) for cell in cells], int)
        return cls(name, list(known), codes)

    def take(self, rows: Rows) -> "Column":
        spread = None if self.label_codes is None else self.label_codes[rows]
        return dataclasses.replace(self, codes=self.codes[rows], label_codes=spread)

    def as_labels(self) -> "Column":
        return self if self.label_codes is None else dataclasses.replace(self, codes=self.label_codes)

    def occurrences(self) -> Int[HostArray, " cell"]:
        return np.bincount(self.codes, minlength=len(self.cells))

    def spread(self, values: Sequence[object], dtype: type) -> Shaped[HostArray, " row"]:
        """From one value a distinct cell to one value a row."""
        return np.array(values, dtype)[self.codes]

    def shown(self, row: int) -> str:
        text = text_of(self.cells[self.codes[row]])
        return quoted(text) if text else "empty"


@dataclasses.dataclass(frozen=True)
class Table:
    names: list[str]
    columns: dict[int, Column]  # by position: the first, and those that were asked for
    places: Shaped[HostArray, " row"]  # each row's line in its file, or its label in a frame's index
    unit: str = "row"
    delimiter: str | None = None
    decimal: str | None = None  # the decimal mark that the file's other numbers show
    unread: tuple[Column, ...] = ()  # other columns of text, only until rows of totals are taken out

    glimpse: dict[int, Column] = dataclasses.field(default_factory=dict)  # the others, for the first rows
    file: Column | None = None  # each row's, if there are several
    unlisted: Mask | None = None  # a join gave other rows several matches, such as members, and these none

    def __len__(self) -> int:
        return len(self.places)

    @property
    def glimpsed(self) -> int:
        return min((len(column.codes) for column in self.glimpse.values()), default=len(self))

    def head(self, most: int = 1000) -> "Table":
        """The first rows, with every column. They can show what kind of table this is."""
        rows = np.arange(min(self.glimpsed, most))
        first = dataclasses.replace(self, glimpse={}).take(rows)
        others = {position: column.take(rows) for position, column in self.glimpse.items()}
        return dataclasses.replace(first, columns=dict(sorted((first.columns | others).items())))

    def take(self, rows: Rows) -> "Table":
        if rows.dtype == bool and rows.all():
            return self
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        first = rows[: np.argmax(np.append(rows >= self.glimpsed, True))]
        return dataclasses.replace(
            self,
            columns={position: column.take(rows) for position, column in self.columns.items()},
            places=self.places[rows],
            glimpse={position: column.take(first) for position, column in self.glimpse.items()},
            file=self.file and self.file.take(rows),
            unlisted=None if self.unlisted is None else self.unlisted[rows],
        )

    def column(self, name: object, flag: str) -> Column:
        # An unset shell variable must not choose a column that has no name.
        found = positions(self.names, name) if text_of(name) else []
        if len(found) > 1:
            numbers = listed([position + 1 for position in found])
            raise InputError(f"{flag}: columns {numbers} are all named {quoted(name)}. Rename all but one.")
        if not found:
            hint = did_you_mean(closest(str(name), self.names))
            raise InputError(f"{flag}: there is no column {quoted(name)}.{hint} {self.describe_columns()}")
        return self.columns[found[0]]

    def describe_columns(self) -> str:
        return f"The columns are {listed([quoted(name) for name in self.names if name], 60)}."

    def locate(self, rows: Rows, most: int = 8) -> str:
        """Such as "lines 4, 9", for the rows where a mask is true."""
        found = np.flatnonzero(rows) if rows.dtype == bool else rows
        shown = self.places[found[:most]].tolist()
        if self.file is not None:
            files = [self.file.cells[code] for code in self.file.codes[found[:most]]]
            # A file is named after the last of its rows.
            ends = zip(shown, files, [*files[1:], None], strict=False)
            shown = [x if file in (None, following) else f"{x} of {file!r}" for x, file, following in ends]
        return f"{self.unit}{'' if len(found) == 1 else 's'} {listed(shown, most, len(found))}"

    def left_out(self, rows: Rows, reason: str, advice: str = "") -> LeftOut:
        number = int(rows.sum()) if rows.dtype == bool else len(rows)
        return LeftOut(number, reason, subject() + self.locate(rows, _MOST_PLACES), advice)

    def refuse(self, bad: Mask, column: Column, rule: str, asks: Question | None = None) -> None:
        """Raise an error that names the rows where `bad` is true, and the first one's cell."""
        if not bad.any():
            return
        first, *others = np.flatnonzero(bad)[:2]
        rest = f" See also {self.locate(np.flatnonzero(bad)[1:])}." if others else ""
        where = self.locate(np.array([first]))
        if column.joined is not None and repr(column.joined) not in where:
            where = f"{column.joined!r}, for {where}"
        evidence = f"Column {quoted(column.name)} is {column.shown(first)} in {where}."
        raise refusal(f"{evidence} {rule}{rest}", asks and asks._replace(evidence=subject() + evidence))


def positions(names: Sequence[str], name: object) -> list[int]:
    """The columns of this name. Letter case counts only where it tells two columns apart."""
    text = text_of(name)
    exact = [position for position, each in enumerate(names) if each == text]
    return exact or [position for position, each in enumerate(names) if key_of(each) == key_of(text)]
