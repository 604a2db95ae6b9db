"""Labels of groups and clusters, and the choice of rows by label."""

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpool.errors import InputError
from jaxpool.files.messages import closest, did_you_mean, listed, notify, quoted
from jaxpool.files.table import Column, Table, fold, key_of, text_of

_NUMBER, _DIGITS = re.compile(r"-?\d+(\.\d+)?"), re.compile(r"(\d+)")


def read_labels(column: Column) -> tuple[np.ndarray, pd.Series]:
    """Each row's position in the sorted labels, and those labels. A missing label is last."""
    column = column.as_labels()
    occurrences, texts = column.occurrences(), list(map(text_of, column.cells))
    folded = list(map(fold, texts))
    commonest = np.argsort(-occurrences, kind="stable")[: np.count_nonzero(occurrences)].tolist()
    usual: dict[str, int] = {}
    mixed: dict[str, dict[str, None]] = {}
    for code in commonest:
        first = usual.setdefault(folded[code], code)
        if texts[first] != texts[code]:
            mixed.setdefault(texts[first], {})[texts[code]] = None
    if mixed:
        same = [" = ".join(map(quoted, [text, *others])) for text, others in mixed.items()]
        notify(f"Column {quoted(column.name)}: labels that differ only in case are one: {listed(same, 4)}.")
    ordered = [usual[key] for key in _in_order(column, usual)]
    rank = np.zeros(len(texts), np.int64)
    rank[ordered] = np.arange(len(ordered))
    rank = rank[[usual.get(key, 0) for key in folded]]
    return rank[column.codes], _series([_label(column, code, texts[code]) for code in ordered], column)


def _label(column: Column, code: int, text: str) -> Any:
    cell = column.cells[code]
    if column.dtype is not None and not isinstance(cell, str):
        return cell
    return text or None


def _series(labels: list[Any], column: Column) -> pd.Series:
    """A data frame's labels keep their type, so that the result can be joined to it."""
    if column.dtype is None or any(isinstance(label, str) for label in labels):
        return pd.Series(labels, name=column.name)
    return pd.Series(labels, name=column.name, dtype=column.dtype)


def _in_order(column: Column, codes: dict[str, int]) -> list[str]:
    """Numbers by value, then text with its digits by value: site 2 comes before site 10."""
    keys = sorted(filter(None, codes))
    if isinstance(column.dtype, pd.CategoricalDtype):
        keys.sort(key=lambda key: column.dtype.categories.get_loc(column.cells[codes[key]]))
    else:
        words = sorted(itertools.filterfalse(_NUMBER.fullmatch, keys), key=_padded)
        keys = sorted(filter(_NUMBER.fullmatch, keys), key=float) + words
    return keys + [""] * ("" in codes)


def _padded(key: str) -> str:
    parts = _DIGITS.split(key)
    parts[1::2] = [digits.zfill(20) for digits in parts[1::2]]
    return "".join(parts)


def combine(columns: Sequence[tuple[np.ndarray, pd.Series]], rows: int) -> tuple[np.ndarray, pd.DataFrame]:
    """Each row's group, and a row of labels for each combination that occurs, in sorted order."""
    group = np.zeros(rows, np.int64)
    for codes, labels in columns:
        group = pd.factorize(group * len(labels) + codes, sort=True)[0]
    example = np.zeros(group.max(initial=0) + 1, int)
    example[group] = np.arange(rows)
    parts = [labels.iloc[codes[example]].reset_index(drop=True) for codes, labels in columns]
    return group, pd.concat(parts, axis=1) if parts else pd.DataFrame(index=range(1))


def as_list(value: Any) -> list[Any]:
    return [] if value is None else list(value) if pd.api.types.is_list_like(value) else [value]


def matching_rows(table: Table, where: Mapping[str, Any]) -> np.ndarray:
    """The rows that have, in every column named, one of that column's values."""
    chosen = np.ones(len(table), bool)
    for name, values in where.items():
        column = table.column(name, "--where").as_labels()
        keys, wanted = (
            [key_of(cell) for cell in column.cells],
            {key_of(x): x for x in as_list(values) or [""]},
        )
        for key in wanted.keys() - set(keys):
            texts = sorted({text_of(cell) for cell in column.cells} - {""})
            raise InputError(
                f"--where: column {quoted(column.name)} is never {quoted(wanted[key])}."
                f"{did_you_mean(closest(key, texts[:5000]))} It holds {listed(list(map(quoted, texts)), 12)}."
            )
        chosen &= column.spread([key in wanted for key in keys], bool)
    if not chosen.any():
        raise InputError("No row meets all the --where conditions together.")
    return chosen


def describe_groups(labels: pd.DataFrame, chosen: np.ndarray) -> str:
    """Such as "2 groups ('A', 'B')"."""
    if labels.columns.empty:
        return "the table"
    rows = labels[chosen]
    names = [quoted(label_of(row)) for row in rows.head(5).itertuples(index=False)]
    return f"{len(rows):,} group{'' if len(rows) == 1 else 's'} ({listed(names, 5, len(rows))})"


def label_of(cells: Sequence[Any]) -> str:
    return ", ".join("(missing)" if pd.isna(cell) else text_of(cell) for cell in cells)
