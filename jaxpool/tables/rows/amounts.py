"""Each row's pools, their size and how many were positive, for each column of results."""

import dataclasses

import numpy as np
from jaxtyping import Shaped

from jaxpool.core import checks
from jaxpool.core.arrays import HostArray
from jaxpool.errors import InputError
from jaxpool.files.cells.labels import as_list
from jaxpool.files.cells.numbers import constant, is_missing, read_numbers
from jaxpool.files.messages import notify, quoted
from jaxpool.files.remarks import Question, Unsettled
from jaxpool.files.table import Codes, Column, Mask, Numbers, Rows, Table
from jaxpool.tables.options import IndexOptions
from jaxpool.tables.rows import limits
from jaxpool.tables.rows.members import read_members
from jaxpool.tables.rows.results import Results, about_words, read_results


@dataclasses.dataclass(frozen=True)
class Tests:
    """Each entry is some pools of one size, and their results for one target. NaN is not known."""

    row: Codes  # of the table, where its labels are
    target: Codes
    size: Numbers
    count: Numbers
    positive: Numbers
    individuals: Numbers  # in all its pools
    members: Shaped[HostArray, " row"] | None = None  # a tuple of ids for each

    def take(self, entries: Rows) -> "Tests":
        return Tests(**{name: x[entries] for name, x in vars(self).items() if x is not None})


def read_tests(table: Table, reading: IndexOptions) -> Tests:
    """A row's entries are a table's length apart. With no sizes, each row is one individual."""
    parts = [_read(table, table.column(name, "--result"), reading) for name in as_list(reading["result"])]
    if len(parts) == 1:
        return parts[0]
    names = [name for name, x in vars(parts[0]).items() if x is not None]
    tests = Tests(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in names})
    return dataclasses.replace(tests, target=np.repeat(np.arange(len(parts)), len(table)))


def _read(table: Table, column: Column, reading: IndexOptions) -> Tests:
    decimal, totals, members = reading["decimal"], reading["individuals"] is not None, None
    flag, sized = ("--individuals", reading["individuals"]) if totals else ("--size", reading["size"])
    sized, pools = (1 if x is None else x for x in (sized, reading["count"]))
    if reading["members"] is None:
        amount = amounts(table, sized, flag, decimal)
        unknown = np.zeros(len(table), bool) if constant(sized) else is_missing(table.column(sized, flag))
    else:
        members, amount = read_members(table, table.column(sized := reading["members"], "--members"))
        unknown = np.zeros(len(table), bool)
    count = amounts(table, pools, "--count", decimal)
    results = read_results(table, column, reading, (amount == 0) | (count == 0))
    if reading["screen"] is not None and reading["target"] is None:
        results = _screened(table, column, results, reading)
    positive, given = results.positive, ~np.isnan(results.positive)
    what, most = ("A total", limits.INDIVIDUALS) if totals else ("A pool's size", limits.POOL_SIZE)
    check_amounts(table, sized, flag, amount, given & (count != 0) & ~unknown, what, most)
    if results.pools is not None:
        count = _typed_counts(table, column, results, count, reading)
    elif totals and reading["count"] is None:
        raise InputError("--individuals is the total in a row's pools, so give their number with --count.")
    check_amounts(
        table, pools, "--count", count, given & (amount != 0), "A count of pools", limits.POOLS_IN_A_ROW
    )
    coded = (positive < 0) | (positive > np.floor(positive))
    table.refuse(coded, column, _NOT_A_RESULT, about_words(column, coded))
    table.refuse((positive > 0) & (amount == 0), column, "A pool of size 0 cannot be positive.")
    if reading["count"] is None:
        table.refuse(positive > count, column, _ABOVE_ONE, about_words(column, positive > count))
    table.refuse(positive > count, column, _ABOVE_COUNT)
    table.refuse(results.worded & (positive > 0) & (count > 1), column, _WORD_FOR_MANY)
    with np.errstate(all="ignore"):  # the cells of rows left out can hold anything
        size = np.where(amount == 0, 0, amount / count) if totals else amount
        individuals = amount if totals else np.where((amount == 0) | (count == 0), 0, amount * count)
    if totals:
        odd = given & (count > 0) & ((size < 1) | (size > limits.POOL_SIZE)) & (amount != 0)
        rule = f"By --count, the mean size of its pools is not from 1 to {limits.POOL_SIZE:,}."
        table.refuse(odd, column if constant(sized) else table.column(sized, flag), rule)
    if members is None and reading["pool"] is None:
        _mention_unlabelled_total(table, amount if reading["count"] is None else count, positive)
    rows = np.arange(len(table))
    return Tests(rows, np.zeros_like(rows), size, count, positive, individuals, members)


_SETTLE = "If it is a code, say what it means with --positive, --negative or --ignore."
_CUT_OFF = "For Ct values give --positive-below, and for counts of reads --positive-above."
_NOT_A_RESULT = f"A result is a word, 0 or 1, or a whole number of positive pools. {_SETTLE} {_CUT_OFF}"
_ABOVE_ONE = (
    "A row is one pool, so its result is 0 or 1. If rows hold several pools, give --count, with "
    f"--individuals in place of --size if that is their total. {_SETTLE} {_CUT_OFF}"
)
_ABOVE_COUNT = "That is more positive pools than the row has pools, by --count."
_WORD_FOR_MANY = "The row has several pools, by --count, so its result must be the number that were positive."


def _typed_counts(
    table: Table, column: Column, results: Results, count: Numbers, reading: IndexOptions
) -> Numbers:
    """The pools of each row, where results are typed like 3/40."""
    assert results.pools is not None
    typed = ~np.isnan(results.pools)
    table.refuse(results.positive > results.pools, column, "That is more positive pools than pools.")
    table.refuse(
        results.pools > limits.POOLS_IN_A_ROW, column, f"The limit is {limits.POOLS_IN_A_ROW:,} pools."
    )
    table.refuse(
        typed & bool(reading["pool"] or reading["members"]), column, "Here a row is not several pools."
    )
    if reading["count"] is not None:
        table.refuse(typed & (results.pools != count), column, "That is not the row's pools by --count.")
        return count
    rule = "Other results are typed like 3/40, but this one does not say how many pools were tested."
    table.refuse(~typed & ~np.isnan(results.positive), column, rule)
    return np.where(typed, results.pools, 1)


def _screened(table: Table, column: Column, results: Results, reading: IndexOptions) -> Results:
    """A row whose screen is negative, and which therefore has no further result, is negative."""
    first = table.column(reading["screen"], "--screen")
    # An empty screen was not run, whatever an empty follow-up means.
    screen = read_results(
        table, first, reading, np.zeros(len(table), bool), blank_is_missing=first is not column
    )
    cleared = screen.positive == 0
    if reading["pool_result"] not in ("any", "last"):
        rule = (
            f"But the screen {quoted(first.name)} is negative. Correct the row, or leave out --screen and "
            "give "
            '--negative "" if an empty cell is a negative.'
        )
        table.refuse(cleared & (results.positive > 0) & (reading["pool_result"] is None), column, rule)
    else:
        cleared &= np.isnan(results.positive)
    pools = results.pools if screen.pools is None else np.where(screen.positive >= 0, screen.pools, np.nan)
    return Results(np.where(cleared, 0, results.positive), results.worded & ~cleared, pools)


def with_known_sizes(table: Table, tests: Tests, reading: IndexOptions) -> Tests:
    """A negative pool with no size is left out. Leaving out a positive one could hide an infection."""
    unknown = np.isnan(tests.size) & ~np.isnan(tests.positive) & (tests.count > 0)
    if reading["missing_size"] is not None:
        assumed = checks.number("missing_size", reading["missing_size"], 1, limits.POOL_SIZE, strict=False)
        size = np.where(unknown, assumed, tests.size)
        individuals = np.where(unknown, assumed * tests.count, tests.individuals)
        if unknown.any():
            notify(f"Took the size to be {assumed:g} in {table.locate(np.unique(tests.row[unknown]))}.")
        return dataclasses.replace(tests, size=size, individuals=individuals)
    if (positive := unknown & (tests.positive > 0)).any():
        fault = (
            f"A positive pool has no size ({table.locate(np.unique(tests.row[positive]))}), and leaving it "
            "out would understate the prevalence."
        )
        raise Unsettled(
            f"{fault} Fill it in, or give --missing-size N, the size to assume.",
            Question("missing_size", evidence=fault),
        )
    return tests


def amounts(
    table: Table, given: str | float, flag: str, decimal: str | None, *, whole: bool = True
) -> Numbers:
    """A number for each row, from a column or a constant. `check_amounts` judges them."""
    value = constant(given)
    if value is None:
        return read_numbers(table, table.column(given, flag), decimal, whole=whole)
    if not 0 < value < np.inf or (whole and value % 1) or isinstance(given, bool):
        raise InputError(f"{flag} must be a column or a {'whole ' * whole}number above 0, but is {given}.")
    return np.full(len(table), value)


def check_amounts(
    table: Table, given: str | float, flag: str, values: Numbers, needed: Mask, what: str, most: float
) -> None:
    whole, limit = most < np.inf, f"{what} cannot be above the limit of {most:,}."
    if (value := constant(given)) is not None:
        if value > most:
            raise InputError(f"{flag} is {given}. {limit}")
        return
    column = table.column(given, flag)
    valid = np.isfinite(values) & (values >= 0) & ((values == np.floor(values)) | (not whole))
    table.refuse(needed & ~valid, column, f"{what} must be a {'whole ' * whole}number, 0 or more.")
    table.refuse(needed & (values > most), column, limit)


def _mention_unlabelled_total(table: Table, amount: Numbers, positive: Numbers) -> None:
    """Where the last row's pools or individuals, and its positives, are the sums of all the others."""
    rows = np.flatnonzero((amount > 0) & ~np.isnan(positive))
    telling = len(rows) > 4 or (len(rows) > 2 and positive[rows[-1]] > 1)  # few rows can add up by chance
    if telling and all(x[rows[-1]] == x[rows[:-1]].sum() for x in (amount, positive)):
        notify(
            f"Kept {table.locate(rows[-1:])} as data, though it sums the others. If it is a total, delete it."
        )
