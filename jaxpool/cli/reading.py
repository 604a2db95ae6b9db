"""The options of every command that reads a table."""

import dataclasses
from typing import Annotated, Any, Literal

from cyclopts import Group, Parameter

from jaxpool.errors import InputError

File = Annotated[
    str,
    Parameter(allow_leading_hyphen=True, help="A CSV, TSV, xlsx, xls or ods file, or - for standard input."),
]
_Words = Annotated[list[str] | None, Parameter(allow_leading_hyphen=True, json_list=False)]
_Names = Annotated[list[str] | None, Parameter(json_list=False)]
_COLUMNS, METHOD = Group("Columns", sort_key=1), Group("Method", sort_key=2)


class _Options:
    def keywords(self) -> dict[str, Any]:
        """The options that were given, as the library's keywords."""
        return {name: value for name, value in vars(self).items() if value is not None}


@Parameter(name="*", group=_COLUMNS)
@dataclasses.dataclass(frozen=True, kw_only=True)
class PoolColumns(_Options):
    size: str | None = None
    "The column of pool sizes, or one size for all."
    result: str | None = None
    "The column of results: 0 and 1, words such as positive, or with --count the positive pools."
    count: str | None = None
    "The column of pools in each row, or one number for all. By default a row is one pool."
    by: _Names = None
    "A column to group by. Repeat it for more."
    cluster: str | None = None
    "The column of cluster labels, such as the trap or the village."
    date: str | None = None
    "A column of dates to group by, with --period."
    period: Literal["day", "week", "epiweek", "month", "year"] | None = None
    "A week is ISO's, from Monday. An epiweek is the CDC's, from Sunday."
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    "The order of day, month and year, where the dates do not show it."


@Parameter(name="*", group=_COLUMNS)
@dataclasses.dataclass(frozen=True, kw_only=True)
class Columns(PoolColumns):
    members: str | None = None
    "In place of --size, the column that lists the individuals in each test, for retests."


@Parameter(name="*", group=Group("Reading", sort_key=3))
@dataclasses.dataclass(frozen=True, kw_only=True)
class Reading(_Options):
    where: _Names = None
    "COLUMN=VALUE: keep only these rows. Repeat it for more values or more columns."
    positive: _Words = None
    "A result that means positive. Repeat it for more."
    negative: _Words = None
    "A result that means negative. Repeat it for more."
    ignore: _Words = None
    "A result whose rows are left out. Repeat it for more."
    sheet: str | None = None
    "A workbook's sheet, by name or by number from 1."
    encoding: str | None = None
    "A text file's encoding, if it is not UTF-8, UTF-16 or cp1252."
    decimal: Literal[".", ","] | None = None
    "The decimal mark, where the numbers do not show it."

    def keywords(self) -> dict[str, Any]:
        where: dict[str, list[str]] = {}
        spellings: dict[str, str] = {}
        for condition in self.where or ():
            name, equals, value = condition.partition("=")
            if not equals or name.endswith(("!", "<", ">")):
                raise InputError(f"--where must be like Species=Culex, but is {condition!r}.")
            where.setdefault(spellings.setdefault(name.strip().casefold(), name), []).append(value)
        return super().keywords() | {"where": where}


@Parameter(name="*", group=METHOD)
@dataclasses.dataclass(frozen=True, kw_only=True)
class Accuracy(_Options):
    sensitivity: float = 1.0
    "The chance that a pool with a positive member tests positive."
    specificity: float = 1.0
    "The chance that a pool with none tests negative."
