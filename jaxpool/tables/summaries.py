"""Rows that are not data. Totals would count every pool twice, and joined files repeat their header."""

import dataclasses
import re

import numpy as np
import pandas as pd

from jaxpool.tables.messages import notify
from jaxpool.tables.table import Column, Table, key_of

_HINT = re.compile("tota|sum|^ *(over)?all *$", re.IGNORECASE)
_PLAIN = re.compile(r"(grand |sub-? ?)?totals?:?")
_QUALIFIED = re.compile(r"(over)?all|sum:?|sum of .+|(sub-? ?)?tota(ls?|le|al)\b.*|.+ (sub-? ?)?totals?:?")


def may_mark_total(text: str) -> bool:
    lower = text.lower()
    return "tota" in lower or "sum" in lower


def without_summaries(table: Table) -> Table:
    headers = _headers(table)
    totals, unique, recurring = found = np.zeros((3, len(table)), bool)
    for column in table.columns.values():
        found |= _labelled(column) & ~headers
    for column in table.unread:  # a note can say "total" too, so here the numbers must bear it out
        plain, qualified, _ = _labelled(column) & ~headers
        unique |= plain | qualified
    table = dataclasses.replace(table, unread=())
    if (unique & ~totals).any():
        totals |= _adding_up(table, unique | totals, headers)
    for rows, what in ((totals, "totals"), (headers, "the column names again")):
        if rows.any():
            notify(f"Left out {table.locate(rows)}, holding {what}.")
    if (doubtful := (unique | recurring) & ~totals).any():
        notify(
            f"Kept {table.locate(doubtful)} as data. If they hold totals, as their label says, delete them."
        )
    return table.take(~(totals | headers))


def _labelled(column: Column) -> np.ndarray:
    """Rows whose label is plainly a total's, may be one, or may be one but recurs as a real group's would."""
    kinds, occurrences = np.zeros((3, len(column.cells)), bool), column.occurrences()
    numeric = getattr(column.dtype, "kind", "O") in "biuf"
    for code, cell in enumerate(() if numeric else column.cells):
        if isinstance(cell, str) and _HINT.search(cell):
            key, once = key_of(cell), occurrences[code] == 1
            if _PLAIN.fullmatch(key):
                kinds[0 if once or key.startswith("sub") else 2, code] = True
            elif _QUALIFIED.fullmatch(key) and (once or key.endswith("total")):
                kinds[1 if once else 2, code] = True
    return kinds[:, column.codes]


def _adding_up(table: Table, labelled: np.ndarray, headers: np.ndarray) -> np.ndarray:
    """Those labelled rows in which a number is the sum of the rows since the last one, or of all above."""
    at, adds = np.flatnonzero(labelled), np.zeros(len(table), bool)
    for column in table.columns.values():
        # Whole numbers are enough, so any mark between groups of three digits can go.
        texts = (
            pd.Series(column.cells, dtype=object)
            .astype(str)
            .str.replace(r"[,.\s'](?=\d{3}\b)", "", regex=True)
        )
        values = np.nan_to_num(pd.to_numeric(texts, errors="coerce").to_numpy(float), posinf=0, neginf=0)[
            column.codes
        ]
        above = np.cumsum(np.where(labelled | headers, 0, values))[at]
        # A result of 1 below a single positive would match by chance.
        adds[at] |= (values[at] > 1) & ((values[at] == above) | (values[at] == np.diff(above, prepend=0)))
    return adds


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
    telling = len(rows) > 4 or (len(rows) > 2 and positive[rows[-1]] > 1)  # few rows can add up by chance
    if telling and all(x[rows[-1]] == x[rows[:-1]].sum() for x in (amount, positive)):
        notify(
            f"Kept {table.locate(rows[-1:])} as data, though it sums the others. If it is a total, delete it."
        )
