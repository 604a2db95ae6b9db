"""What every kind of workbook gives."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from jaxpool.errors import InputError
from jaxpool.files.header import Row
from jaxpool.files.messages import closest, did_you_mean, listed, quoted
from jaxpool.files.table import positions, text_of


class Merged(NamedTuple):
    position: int
    first: int  # the number of its top row
    last: int


class Sheet(NamedTuple):
    rows: list[Row]  # those that hold something, all of one width
    merged: Sequence[Merged]
    uncomputed: Mapping[int, Sequence[int]]  # by position, the rows of formulas that were never calculated


class Book(NamedTuple):
    names: list[str]
    visible: list[str]
    load: Callable[[str], Sheet]


def named_sheet(names: list[str], sheet: str | int) -> str:
    if found := positions([text_of(name) for name in names], sheet):
        return names[found[0]]
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    raise InputError(
        f"--sheet: there is no sheet {quoted(sheet)}.{did_you_mean(closest(str(sheet), names))} "
        f"The sheets are {listed([quoted(name) for name in names], 30)}, or their numbers from 1."
    )
