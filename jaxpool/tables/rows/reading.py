"""Which columns of a table hold what."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpool.core import checks
from jaxpool.errors import InputError
from jaxpool.files.cells import dates
from jaxpool.files.cells.labels import as_list
from jaxpool.files.cells.numbers import constant, is_missing, read_numbers
from jaxpool.files.messages import did_you_mean, notify, quoted
from jaxpool.files.sources import read_table
from jaxpool.files.summaries import Summed
from jaxpool.files.table import Table, likely_column, positions


@dataclasses.dataclass(frozen=True, kw_only=True)
class Reading:
    """Which columns hold what, and how to read them. `estimate` describes each field."""

    size: Any = None
    result: Any = None
    count: Any = None
    members: Any = None
    by: Any = ()
    cluster: Any = None
    date: Any = None
    period: str | None = None
    date_order: str | None = None
    where: Mapping[str, Any] | None = None
    positive: Any = ()
    negative: Any = ()
    ignore: Any = ()
    sheet: str | int | None = None
    encoding: str | None = None
    decimal: str | None = None
    trap_nights: Any = None
    species: Any = None

    def __post_init__(self) -> None:
        for name, options in (
            ("period", dates.PERIODS),
            ("date_order", dates.ORDERS),
            ("decimal", (".", ",")),
        ):
            if getattr(self, name) is not None:
                checks.choice(name, getattr(self, name), options)
        if (self.date is None) != (self.period is None) or (self.date_order and self.date is None):
            raise InputError("To group by date give both --date COLUMN and --period week, month or year.")
        if self.members is not None and any(x is not None for x in (self.size, self.count, self.trap_nights)):
            raise InputError(
                "With --members a row is one test, so leave out --size, --count and --trap-nights."
            )
        if self.species is not None and self.trap_nights is None:
            raise InputError(
                "--species is for the vector index, which needs --trap-nights. To group, use --by."
            )
        if not isinstance(self.where, Mapping | None):
            raise InputError(f"where must be like {{'Species': 'Culex pipiens'}}, but is {self.where!r}.")

    @classmethod
    def of(cls, function: str, keywords: Mapping[str, Any], **fixed: Any) -> "Reading":
        """From the keywords that a public function passes on."""
        known = {field.name for field in dataclasses.fields(cls)} - {"trap_nights", "species"}
        for name in keywords.keys() - known:
            raise TypeError(f"{function}() got an unexpected keyword argument {name!r}")
        return cls(**keywords, **fixed)

    def check_choice(self, table: Table, chosen: np.ndarray) -> None:
        """An empty trap has no species, so choosing or grouping by species loses its nights."""
        if self.trap_nights is None or not (self.where or as_list(self.by)):
            return
        empty = amounts(table, self.size, "--size", self.decimal) == 0
        for flag, names, rows in ("--where", self.where or (), ~chosen), ("--by", as_list(self.by), chosen):
            for name in names:
                if (lost := empty & rows & is_missing(table.column(name, flag).as_labels())).any():
                    notify(
                        f"Empty traps have no {quoted(name)} ({table.locate(lost)}), so their nights count "
                        "for no other label, whose vector index is then too high. Give them a row for each "
                        "label."
                    )

    def named(self) -> list[tuple[str, Any]]:
        """Each flag that names a column, with that name."""
        pairs = [
            (x, getattr(self, x))
            for x in ("size", "count", "trap_nights")
            if constant(getattr(self, x)) is None
        ]
        pairs += [(x, getattr(self, x)) for x in ("result", "members", "cluster", "date", "species")]
        pairs += [("by", x) for x in as_list(self.by)] + [("where", x) for x in self.where or ()]
        return [("--" + flag.replace("_", "-"), name) for flag, name in pairs if name is not None]


def open_table(source: Any, reading: Reading) -> Table:
    named = reading.named()
    summed = Summed(reading.result, [name for flag, name in named if flag in ("--size", "--count")])
    wanted = [name for _, name in named]
    table = read_table(source, wanted, sheet=reading.sheet, encoding=reading.encoding, summed=summed)
    required = {
        "--size": ("the column of pool sizes, or one size for all", reading.members or reading.size),
        "--result": ("the column of test results", reading.result),
    }
    absent = [
        f"Give {flag}: {what}.{did_you_mean(likely_column(table.names, flag))}"
        for flag, (what, value) in required.items()
        if value is None
    ]
    if absent:
        raise InputError(" ".join([*absent, table.describe_columns()]))
    for flag, given in (
        ("--size", reading.size),
        ("--count", reading.count),
        ("--trap-nights", reading.trap_nights),
    ):
        if constant(given) is not None and positions(table.names, given):
            raise InputError(
                f"{flag} {given} could be one number for all rows or the column of that name. Rename the "
                "column."
            )
    roles: dict[int, str] = {}
    for flag, name in named:
        column = table.column(name, flag)
        if flag in ("--size", "--count", "--result") and roles.setdefault(id(column), flag) != flag:
            raise InputError(f"{roles[id(column)]} and {flag} both name the column {quoted(column.name)}.")
    if not len(table):
        raise InputError("The table is empty: it has column names, but no rows.")
    return table


def amounts(table: Table, given: Any, flag: str, decimal: str | None, *, whole: bool = True) -> np.ndarray:
    """A number for each row, from a column or a constant. `check_amounts` judges them."""
    value = constant(given)
    if value is None:
        return read_numbers(table, table.column(given, flag), decimal, whole=whole)
    if not 0 < value < np.inf or (whole and value % 1) or isinstance(given, bool):
        raise InputError(f"{flag} must be a column or a {'whole ' * whole}number above 0, but is {given}.")
    return np.full(len(table), value)


def check_amounts(
    table: Table, given: Any, flag: str, values: np.ndarray, needed: np.ndarray, what: str, most: float
) -> None:
    whole, limit = most < np.inf, f"{what} cannot be above the limit of {most:,}."
    if constant(given) is not None:
        if values[0] > most:
            raise InputError(f"{flag} is {given}. {limit}")
        return
    column = table.column(given, flag)
    valid = np.isfinite(values) & (values >= 0) & ((values == np.floor(values)) | (not whole))
    table.refuse(needed & ~valid, column, f"{what} must be a {'whole ' * whole}number, 0 or more.")
    table.refuse(needed & (values > most), column, limit)
