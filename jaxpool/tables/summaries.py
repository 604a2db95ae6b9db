"""Rows that are not data. Totals would count every pool twice, and joined files repeat their header."""

import re

import numpy as np

from jaxpool.tables.messages import notify
from jaxpool.tables.table import Column, Table, key_of

_HINT = re.compile("total|sum", re.IGNORECASE)
_TOTAL = re.compile(r"((grand |sub-? ?)?totals?|sum|.+ total):?")


def without_summaries(table: Table) -> Table:
    headers = _headers(table)
    totals, doubtful = np.zeros((2, len(table)), bool)
    for column in table.columns.values():
        sure, possible = _totals(column)
        totals, doubtful = totals | (sure & ~headers), doubtful | (possible & ~headers)
    for rows, what in ((totals, "totals"), (headers, "the column names again")):
        if rows.any():
            notify(f"Left out {table.locate(rows)}, holding {what}.")
    if (doubtful := doubtful & ~totals).any():
        notify(
            f"Kept {table.locate(doubtful)} as data. If they hold totals, as their label says, delete them."
        )
    return table.take(~(totals | headers))


def _totals(column: Column) -> tuple[np.ndarray, np.ndarray]:
    """The rows that are totals, and those that may be: a label that recurs can be a real group's."""
    sure, possible = np.zeros((2, len(column.cells)), bool)
    occurrences = column.occurrences()
    numeric = getattr(column.dtype, "kind", "O") in "biuf"
    for code, cell in enumerate(() if numeric else column.cells):
        if isinstance(cell, str) and _HINT.search(cell) and _TOTAL.fullmatch(key := key_of(cell)):
            sure[code], possible[code] = occurrences[code] == 1 or key.startswith("sub"), True
    return sure[column.codes], possible[column.codes]


def _headers(table: Table) -> np.ndarray:
    # With one column, nothing tells the name "positive" from a result.
    rows = np.full(len(table), len(table.columns) > 1)
    for column in sorted(table.columns.values(), key=lambda column: len(column.cells)):
        same = [
            code
            for code in np.unique(column.codes[rows])
            if key_of(column.cells[code]) == key_of(column.name)
        ]
        rows &= np.isin(column.codes, same)
    return rows


def mention_unlabelled_total(table: Table, amount: np.ndarray, positive: np.ndarray) -> None:
    """Where the last row's pools or individuals, and its positives, are the sums of all the others."""
    rows = np.flatnonzero((amount > 0) & ~np.isnan(positive))
    if len(rows) > 4 and all(x[rows[-1]] == x[rows[:-1]].sum() for x in (amount, positive)):
        notify(
            f"Kept {table.locate(rows[-1:])} as data, though it sums the others. If it is a total, delete it."
        )
