"""A table as it was typed: columns of cells, and where each row came from."""

import dataclasses
import datetime
import unicodedata
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpool.core.arrays import HostArray
from jaxpool.errors import InputError
from jaxpool.files.messages import closest, did_you_mean, listed, quoted

# One entry a row of the table.
Mask: TypeAlias = Bool[HostArray, " row"]
Codes: TypeAlias = Int[HostArray, " row"]
Numbers: TypeAlias = Float[HostArray, " row"]

_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # as East Asian keyboards type ASCII
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u00ad"))


def text_of(cell: Any) -> str:
    """A cell as a CSV file would hold it, without stray spaces."""
    if isinstance(cell, str):
        plain = cell if cell.isascii() else unicodedata.normalize("NFC", cell.translate(_INVISIBLE))
        return " ".join(plain.split())
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return cell.date().isoformat()
    return "" if cell is None else str(cell)


def key_of(cell: Any) -> str:
    """Cells with one key are the same name, label or word."""
    return fold(text_of(cell))


def fold(text: str) -> str:
    return text.lower() if text.isascii() else text.casefold().translate(_FULL_WIDTH)


@dataclasses.dataclass(frozen=True)
class Column:
    """Each row's cell is `cells[codes[row]]`, so a cell is interpreted once however often it occurs."""

    name: str
    cells: list[Any]
    codes: np.ndarray
    label_codes: np.ndarray | None = None  # with a merged cell repeated in each row that it spans
    dtype: Any = None  # of a data frame's column

    def take(self, rows: np.ndarray) -> "Column":
        spread = None if self.label_codes is None else self.label_codes[rows]
        return dataclasses.replace(self, codes=self.codes[rows], label_codes=spread)

    def as_labels(self) -> "Column":
        return self if self.label_codes is None else dataclasses.replace(self, codes=self.label_codes)

    def occurrences(self) -> np.ndarray:
        return np.bincount(self.codes, minlength=len(self.cells))

    def spread(self, values: Sequence[Any], dtype: Any) -> np.ndarray:
        """From one value a distinct cell to one value a row."""
        return np.array(values, dtype)[self.codes]

    def shown(self, row: int) -> str:
        text = text_of(self.cells[self.codes[row]])
        return quoted(text) if text else "empty"


@dataclasses.dataclass(frozen=True)
class Table:
    names: list[str]
    columns: dict[int, Column]  # by position: the first, and those that were asked for
    places: np.ndarray  # each row's line in its file, or its label in a frame's index
    unit: str = "row"
    delimiter: str | None = None
    decimal: str | None = None  # the decimal mark that the file's other numbers show
    unread: tuple[Column, ...] = ()  # other columns of text, only until rows of totals are taken out

    def __len__(self) -> int:
        return len(self.places)

    def take(self, rows: np.ndarray) -> "Table":
        if rows.dtype == bool and rows.all():
            return self
        columns = {position: column.take(rows) for position, column in self.columns.items()}
        return dataclasses.replace(self, columns=columns, places=self.places[rows])

    def column(self, name: Any, flag: str) -> Column:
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

    def locate(self, rows: np.ndarray) -> str:
        """Such as "lines 4, 9", for the rows where a mask is true."""
        found = self.places[rows]
        return f"{self.unit}{'' if len(found) == 1 else 's'} {listed(found[:8].tolist(), 8, len(found))}"

    def refuse(self, bad: np.ndarray, column: Column, rule: str) -> None:
        """Raise an error that names the rows where `bad` is true, and the first one's cell."""
        if not bad.any():
            return
        first, *others = np.flatnonzero(bad)[:2]
        rest = f" See also {self.locate(np.flatnonzero(bad)[1:])}." if others else ""
        where = f"{self.unit} {self.places[first]}"
        raise InputError(f"Column {quoted(column.name)} is {column.shown(first)} in {where}. {rule}{rest}")


def positions(names: Sequence[str], name: Any) -> list[int]:
    """The columns of this name. Letter case counts only where it tells two columns apart."""
    text = text_of(name)
    exact = [position for position, each in enumerate(names) if each == text]
    return exact or [position for position, each in enumerate(names) if key_of(each) == key_of(text)]
