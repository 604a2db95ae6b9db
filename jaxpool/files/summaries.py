"""Rows that are not data. Totals would count everything twice, and joined files repeat their header."""

import dataclasses
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpool.files.messages import notify
from jaxpool.files.remarks import Remark
from jaxpool.files.table import Column, Mask, Numbers, Table, key_of, positions

_PLAIN = re.compile(r"(grand |sub-? ?)?totals?:?")
_PIVOT = re.compile(r"(.+ )?(sub-? ?)?totals?:?")
_QUALIFIED = re.compile(r"sum:?|sum of .+|(sub-? ?)?tota(ls?|le|al)\b.*")
_ALL = ("all", "overall")


class Summed(NamedTuple):
    """The names of the columns that a row of totals adds up."""

    outcome: str  # which must add up, if the row has one
    amounts: list[str]  # of which one is enough
    words: Mapping[str, float]  # cells that stand for numbers, by key


class _Labels(NamedTuple):
    plain: Mask  # a total's beyond doubt
    possible: Mask
    pivot: Mask  # as a spreadsheet labels the total of even one row
    recurring: Mask
    suspect: Mask  # worth a notice if the row is kept


def marks_total(cell: object) -> bool:
    if not (isinstance(cell, str) and may_mark_total(cell)):
        return False
    return bool((key := key_of(cell)) in _ALL or _PIVOT.fullmatch(key) or _QUALIFIED.fullmatch(key))


def may_mark_total(text: str) -> bool:
    """A quick test, for a cell or for many joined."""
    lower = text.lower()
    return "tota" in lower or "sum" in lower or "all" in lower


def without_summaries(table: Table, summed: Summed | None) -> Table:
    headers, none = _headers(table), np.zeros(len(table), bool)
    read, unread = ([x for x in map(_labels, each) if x] for each in (table.columns.values(), table.unread))
    table = dataclasses.replace(table, unread=())
    # A note can say "total" too, so outside the columns that are read the numbers must bear it out.
    totals = np.any([none, *(x.plain for x in read)], axis=0) & ~headers
    doubtful = none
    if summed is not None and (unsettled := [x for x in read + unread if (x.possible & ~totals).any()]):
        numbers = [_numbers(table, name, summed.words) for name in (summed.outcome, *summed.amounts)]
        for labels in 2 * unsettled:  # twice, since subtotals and their total can be in different columns
            totals |= _adding_up(labels, totals, headers, numbers)
        doubtful = np.any([x.suspect for x in unsettled], axis=0) & ~totals & ~headers
    for rows, what in ((totals, "totals"), (headers, "the column names again")):
        if rows.any():
            left_out = table.left_out(rows, f"holding {what}")
            notify(Remark(f"Left out {table.locate(rows)}, holding {what}.", left_out))
    if doubtful.any():
        notify(
            f"Kept {table.locate(doubtful)} as data. If they hold totals, as their label says, delete them."
        )
    return table.take(~(totals | headers))


def _labels(column: Column) -> _Labels | None:
    kinds, occurrences = np.zeros((len(_Labels._fields), len(column.cells)), bool), column.occurrences()
    numeric = getattr(column.dtype, "kind", "O") in "biuf"
    for code, cell in enumerate(() if numeric else column.cells):
        if marks_total(cell):
            key, once = key_of(cell), occurrences[code] == 1
            plain, pivot = (
                bool(_PLAIN.fullmatch(key)) and (once or key.startswith("sub")),
                bool(_PIVOT.fullmatch(key)),
            )
            kinds[:, code] = plain, True, pivot, not once, pivot or (once and key not in _ALL)
    return _Labels(*kinds[:, column.codes]) if kinds.any() else None


def _numbers(table: Table, name: str, words: Mapping[str, float]) -> Numbers:
    """Each row's number, or NaN."""
    found = positions(table.names, name)
    if len(found) != 1 or found[0] not in table.columns:
        return np.full(len(table), np.nan)
    column = table.columns[found[0]]
    texts = pd.Series([str(words.get(key, key)) for key in map(key_of, column.cells)], dtype=str)
    # Whole numbers are enough, so any mark between groups of three digits can go.
    plain = texts.str.replace(r"[,.\s'](?=\d{3}\b)", "", regex=True)
    values = pd.to_numeric(plain, errors="coerce").to_numpy(float)
    return np.where(np.isfinite(values), values, np.nan)[column.codes]


def _adding_up(labels: _Labels, totals: Mask, headers: Mask, numbers: list[Numbers]) -> Mask:
    """Labelled rows whose outcome, and an amount, sum the rows since the last total or all those above."""
    at = np.flatnonzero(labels.possible | totals)
    data = ~(labels.possible | totals | headers)
    above = np.array([np.cumsum(np.where(data, np.nan_to_num(x), 0))[at] for x in (data * 1.0, *numbers)])
    own, adds = np.array([x[at] for x in numbers]), np.zeros(len(totals), bool)
    for sums in above, np.diff(above, axis=1, prepend=0):
        same, enough = own == sums[1:], sums[0] > np.where(labels.pivot[at], 0, 1)
        # An outcome of 0 or 1 often matches by chance, so it is no evidence on its own.
        adds[at] |= enough & (same[0] | np.isnan(own[0])) & (same & (own > 1)).any(0)
    # The rows of a real group can match now and then, but not every time.
    return adds & ~(labels.recurring & ~(adds | totals)[labels.recurring].all())


def _headers(table: Table) -> Mask:
    # With one column, nothing tells the name "yes" from a value.
    rows = np.full(len(table), len(table.columns) > 1)
    for column in sorted(table.columns.values(), key=lambda column: len(column.cells)):
        same = [
            code
            for code in np.unique(column.codes[rows])
            if key_of(column.cells[code]) == key_of(column.name)
        ]
        rows &= np.isin(column.codes, same)
    return rows
