"""Which columns of a table hold what."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack, cast

import numpy as np

from jaxpool.core import checks
from jaxpool.errors import InputError
from jaxpool.files.cells.labels import as_list
from jaxpool.files.cells.numbers import constant, is_missing, read_numbers
from jaxpool.files.messages import did_you_mean, notify, quoted
from jaxpool.files.sources import read_table
from jaxpool.files.summaries import Summed
from jaxpool.files.table import Table, positions
from jaxpool.tables.options import IndexOptions, declared
from jaxpool.tables.rows.results import WORDS

Named = Sequence[tuple[str, str]]  # columns, each after what asks for it
_OPTIONS = {name: option for name, (_, option) in declared(IndexOptions).items()}


def flag_of(option: str) -> str:
    return "--" + option.replace("_", "-")


def checked(**reading: Unpack[IndexOptions]) -> IndexOptions:
    """The options, with a default for each that was left out."""
    filled = cast(IndexOptions, {name: option.default for name, option in _OPTIONS.items()}) | reading
    for name, value in reading.items():
        if _OPTIONS[name].choices and value is not None:
            checks.choice(name, value, _OPTIONS[name].choices)
    given = {name for name, value in reading.items() if value is not None}
    if ("date" in given) != ("period" in given):
        raise InputError("To group by date give both --date COLUMN and --period week, month or year.")
    if "members" in given and given & {"size", "count", "trap_nights"}:
        raise InputError("With --members a row is one test, so leave out --size, --count and --trap-nights.")
    if "species" in given and "trap_nights" not in given:
        raise InputError("--species is for the vector index, which needs --trap-nights. To group, use --by.")
    if not isinstance(where := filled["where"], Mapping | None):
        raise InputError(f"where must be like {{'Species': 'Culex pipiens'}}, but is {where!r}.")
    return filled


def check_choice(reading: IndexOptions, table: Table, chosen: np.ndarray) -> None:
    """An empty trap has no species, so choosing or grouping by species loses its nights."""
    where, by = reading["where"] or {}, as_list(reading["by"])
    if reading["trap_nights"] is None or not (where or by):
        return
    empty = amounts(table, reading["size"], "--size", reading["decimal"]) == 0
    for flag, names, rows in ("--where", where, ~chosen), ("--by", by, chosen):
        for name in names:
            if (lost := empty & rows & is_missing(table.column(name, flag).as_labels())).any():
                notify(
                    f"Empty traps have no {quoted(name)} ({table.locate(lost)}), so their nights count for "
                    "no other label, whose vector index is then too high. Give them a row for each label."
                )


def named_columns(reading: IndexOptions) -> Named:
    return [
        (flag_of(option), name)
        for option, value in reading.items()
        if (kind := _OPTIONS[option].kind) in ("column", "columns", "conditions", "amount")
        for name in as_list(value)
        if kind != "amount" or constant(name) is None
    ]


_USUAL_WORDS = {
    "--size": ("size", "inpool", "mosquito", "num_count", "individuals", "specimens", "count", "num"),
    "--result": ("result", "positive", "present", "detected", "status", "outcome", "pos", "res"),
}


def likely_column(names: Sequence[str], flag: str) -> str | None:
    """A suggestion for the user to confirm, never a default."""
    for word in _USUAL_WORDS.get(flag, ()):
        for name in names:
            key = name.casefold()
            other = flag == "--size" and any(
                x in key for x in ("pos", "countr", "county", "sample", "acc", "addr")
            )
            if word in key and (not other or word == "size"):
                return name
    return None


def open_table(source: Any, reading: IndexOptions, more: Named = ()) -> Table:
    named = [*more, *named_columns(reading)]
    summed = Summed(
        reading["result"] or "", [name for flag, name in named if flag in ("--size", "--count")], WORDS
    )
    wanted = [name for _, name in named]
    table = read_table(source, wanted, sheet=reading["sheet"], encoding=reading["encoding"], summed=summed)
    required = {
        "--size": ("the column of pool sizes, or one size for all", reading["members"] or reading["size"]),
        "--result": ("the column of test results", reading["result"]),
    }
    absent = [
        f"Give {flag}: {what}.{did_you_mean(likely_column(table.names, flag))}"
        for flag, (what, value) in required.items()
        if value is None
    ]
    if absent:
        raise InputError(" ".join([*absent, table.describe_columns()]))
    for flag, given in (
        ("--size", reading["size"]),
        ("--count", reading["count"]),
        ("--trap-nights", reading["trap_nights"]),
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
