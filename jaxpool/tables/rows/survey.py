"""From a table's cells to rows of pools, each in a group."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxpool.assay import Assay
from jaxpool.errors import InputError
from jaxpool.files.cells import dates
from jaxpool.files.cells.labels import as_list, combine, describe_groups, matching_rows, read_labels
from jaxpool.files.cells.numbers import is_missing
from jaxpool.files.messages import notify, plural, quoted
from jaxpool.files.table import Column, Table, key_of
from jaxpool.tables.options import IndexOptions
from jaxpool.tables.rows import limits
from jaxpool.tables.rows.members import read_members
from jaxpool.tables.rows.misfit import mention_misfit
from jaxpool.tables.rows.reading import amounts, check_amounts, check_choice, open_table
from jaxpool.tables.rows.results import declared_words, read_results


@dataclasses.dataclass(frozen=True)
class Survey:
    """One entry a row of `table`. A row that is left out of the fit has a `count` of 0."""

    table: Table
    labels: pd.DataFrame  # one row a group
    group: np.ndarray
    size: np.ndarray
    count: np.ndarray
    positive: np.ndarray
    cluster: np.ndarray | None
    caught: np.ndarray  # individuals, tested or not; NaN if not known
    members: np.ndarray | None = None  # a tuple of ids for each row

    def total(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.group, values, len(self.labels))


def read_survey(source: Any, reading: IndexOptions, assay: Assay) -> Survey:
    survey = survey_of(open_table(source, reading), reading)
    mention_misfit(survey.labels, survey.group, survey.count, survey.positive, assay)
    return survey


def survey_of(table: Table, reading: IndexOptions) -> Survey:
    chosen = matching_rows(table, reading["where"] or {})
    check_choice(reading, table, chosen)
    # Named as the caller spelt them, so that the same call gives the same columns for every file.
    grouping = [
        dataclasses.replace(table.column(x, "--by").take(chosen), name=x) for x in as_list(reading["by"])
    ]
    if reading["period"] is not None:
        date = table.column(reading["date"], "--date")
        grouping.insert(0, dates.read_periods(table, date, reading["period"], reading["date_order"], chosen))
    table = table.take(chosen)
    size, count, positive, members = _pools(table, reading)
    empty = (size == 0) | (count == 0)
    tested = ~empty & ~np.isnan(positive)
    _mention_left_out(table, empty, ~empty & ~tested, positive)
    group, labels = combine([read_labels(column) for column in _distinct(grouping)], len(table))
    cluster = None if reading["cluster"] is None else _clusters(table, reading["cluster"], tested)
    with np.errstate(invalid="ignore", over="ignore"):  # the cells of rows left out can hold anything
        caught = np.where(empty, 0, size * count)
    size, count, positive = (np.where(tested, x, 0).astype(np.int64) for x in (size, count, positive))
    return _without_untested(
        Survey(table, labels, group, size, count, positive, cluster, caught, members), empty
    )


def _distinct(columns: list[Column]) -> list[Column]:
    names = [key_of(column.name) for column in columns]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"The rows are grouped by {quoted(repeated[0])} twice. Leave out one --by.")
    return columns


def _pools(table: Table, reading: IndexOptions) -> tuple[np.ndarray, np.ndarray, np.ndarray, Any]:
    members, pools = None, 1 if reading["count"] is None else reading["count"]
    if reading["members"] is None:
        size = amounts(table, reading["size"], "--size", reading["decimal"])
    else:
        members, size = read_members(table, table.column(reading["members"], "--members"))
    count, column = (
        amounts(table, pools, "--count", reading["decimal"]),
        table.column(reading["result"], "--result"),
    )
    declared = declared_words({x: as_list(reading.get(x)) for x in ("positive", "negative", "ignore")})
    positive, worded = read_results(table, column, declared, reading["decimal"], (size == 0) | (count == 0))
    given = ~np.isnan(positive)
    sized = reading["size"] if members is None else reading["members"]
    check_amounts(table, sized, "--size", size, given & (count != 0), "A pool's size", limits.POOL_SIZE)
    check_amounts(
        table, pools, "--count", count, given & (size != 0), "A count of pools", limits.POOLS_IN_A_ROW
    )
    table.refuse((positive < 0) | (positive > np.floor(positive)), column, _NOT_A_RESULT)
    table.refuse((positive > 0) & (size == 0), column, "A pool of size 0 cannot be positive.")
    table.refuse(positive > count, column, _ABOVE_ONE if reading["count"] is None else _ABOVE_COUNT)
    table.refuse(worded & (positive > 0) & (count > 1), column, _WORD_FOR_MANY)
    tested = given & (size > 0) & (count > 0)
    if size[tested] @ count[tested] > limits.INDIVIDUALS:
        raise InputError(f"The table has more individuals than the limit of {limits.INDIVIDUALS:,}.")
    if members is None:
        mention_unlabelled_total(table, size if reading["count"] is None else count, positive)
    return size, count, positive, members


_SETTLE = "If it is a code, say what it means with --positive, --negative or --ignore."
_NOT_A_RESULT = f"A result is a word, 0 or 1, or a whole number of positive pools. {_SETTLE}"
_ABOVE_ONE = (
    f"A row is one pool, so its result is 0 or 1. If rows hold several pools, give --count. {_SETTLE}"
)
_ABOVE_COUNT = "That is more positive pools than the row has pools, by --count."
_WORD_FOR_MANY = "The row has several pools, by --count, so its result must be the number that were positive."


def _mention_left_out(table: Table, empty: np.ndarray, untested: np.ndarray, positive: np.ndarray) -> None:
    parts = [
        f"{plural(int(rows.sum()), 'row')} {what} ({table.locate(rows)})"
        for rows, what in ((untested, "with no result"), (empty, "of size 0 or with no pools"))
        if rows.any()
    ]
    if (empty | untested).all():
        raise InputError(f"There is no tested pool: the table has only {' and '.join(parts)}.")
    for part in parts:
        notify(f"Left out {part}.")
    if untested.any() and not (positive[~empty] == 0).any():
        notify('No result is negative. If an empty cell means negative, give --negative "".')


def _clusters(table: Table, name: Any, tested: np.ndarray) -> np.ndarray:
    column = table.column(name, "--cluster").as_labels()
    blank = column.spread([not key_of(cell) for cell in column.cells], bool)
    table.refuse(
        blank & tested, column, "Every pool needs a cluster. Give a pool that has none a label of its own."
    )
    if (unknown := is_missing(column) & tested).any():
        notify(f"The label {column.shown(int(np.argmax(unknown)))} is one cluster ({table.locate(unknown)}).")
    return read_labels(column)[0]


def _without_untested(survey: Survey, empty: np.ndarray) -> Survey:
    """A group of empty traps is a finding, and stays. One whose rows all lack a result is not."""
    kept = survey.total((survey.count > 0) | empty) > 0
    if kept.all():
        return survey
    notify(f"Left out {describe_groups(survey.labels, ~kept)} with no result in any row.")
    rows, labels = kept[survey.group], survey.labels[kept].reset_index(drop=True)
    arrays = {name: value[rows] for name, value in vars(survey).items() if isinstance(value, np.ndarray)}
    arrays["group"] = (np.cumsum(kept) - 1)[arrays["group"]]
    return dataclasses.replace(survey, table=survey.table.take(rows), labels=labels, **arrays)


def mention_unlabelled_total(table: Table, amount: np.ndarray, positive: np.ndarray) -> None:
    """Where the last row's pools or individuals, and its positives, are the sums of all the others."""
    rows = np.flatnonzero((amount > 0) & ~np.isnan(positive))
    telling = len(rows) > 4 or (len(rows) > 2 and positive[rows[-1]] > 1)  # few rows can add up by chance
    if telling and all(x[rows[-1]] == x[rows[:-1]].sum() for x in (amount, positive)):
        notify(
            f"Kept {table.locate(rows[-1:])} as data, though it sums the others. If it is a total, delete it."
        )
