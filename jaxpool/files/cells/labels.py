"""Labels of groups and clusters, and the choice of rows by label."""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import overload

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxpool.core.arrays import HostArray
from jaxpool.errors import InputError
from jaxpool.files.messages import closest, did_you_mean, listed, notify, quoted
from jaxpool.files.table import Codes, Column, Mask, Table, fold, key_of, text_of

_NUMBER, _DIGITS = re.compile(r"-?\d+(\.\d+)?"), re.compile(r"(\d+)")


def read_labels(column: Column) -> tuple[Codes, pd.Series]:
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
    twins = [
        (usual[key], usual[bare])
        for key in usual
        if (bare := key.rstrip(".,;:")) != key and bare and bare in usual
    ]
    if twins:
        near = [" and ".join(quoted(texts[code]) for code in pair) for pair in twins]
        notify(
            f"Column {quoted(column.name)}: {listed(near, 4)} differ only in punctuation, and are kept apart."
        )
    ordered = [usual[key] for key in _in_order(column, usual)]
    rank = np.zeros(len(texts), np.int64)
    rank[ordered] = np.arange(len(ordered))
    rank = rank[[usual.get(key, 0) for key in folded]]
    return rank[column.codes], _series([_label(column, code, texts[code]) for code in ordered], column)


def _label(column: Column, code: int, text: str) -> object:
    cell = column.cells[code]
    if column.dtype is not None and not isinstance(cell, str):
        return cell
    return text or None


def _series(labels: list[object], column: Column) -> pd.Series:
    """A data frame's labels keep their type, so that the result can be joined to it."""
    if column.dtype is None or any(isinstance(label, str) for label in labels):
        return pd.Series(labels, name=column.name)
    if None in labels and isinstance(column.dtype, np.dtype) and column.dtype.kind in "biu":  # after a join
        return pd.Series(labels, name=column.name, dtype=object)
    return pd.Series(labels, name=column.name, dtype=column.dtype)


def _in_order(column: Column, codes: dict[str, int]) -> list[str]:
    """Numbers by value, then text with its digits by value: site 2 comes before site 10."""
    keys = sorted(filter(None, codes))
    if isinstance(dtype := column.dtype, pd.CategoricalDtype):
        keys.sort(key=lambda key: dtype.categories.get_loc(column.cells[codes[key]]))
    else:
        words = sorted(itertools.filterfalse(_NUMBER.fullmatch, keys), key=_padded)
        keys = sorted(filter(_NUMBER.fullmatch, keys), key=float) + words
    return keys + [""] * ("" in codes)


def _padded(key: str) -> str:
    parts = _DIGITS.split(key)
    parts[1::2] = [digits.zfill(20) for digits in parts[1::2]]
    return "".join(parts)


def combine(columns: Sequence[tuple[Codes, pd.Series]], rows: int) -> tuple[Codes, pd.DataFrame]:
    """Each row's group, and a row of labels for each combination that occurs, in sorted order."""
    group = np.zeros(rows, np.int64)
    for codes, labels in columns:
        group = pd.factorize(group * len(labels) + codes, sort=True)[0]
    example = np.zeros(group.max(initial=0) + 1, int)
    example[group] = np.arange(rows)
    parts = [labels.iloc[codes[example]].reset_index(drop=True) for codes, labels in columns]
    return group, pd.concat(parts, axis=1) if parts else pd.DataFrame(index=range(1))


def keys_of(column: Column) -> Codes:
    """A code for each row's label. It is quicker than `read_labels`, which sorts them."""
    column = column.as_labels()
    return Column.of(column.name, list(map(key_of, column.cells))).codes[column.codes]


def identify(columns: Sequence[Column]) -> Codes:
    """Number the combinations of labels as they first occur."""
    codes = np.zeros(len(columns[0].codes), np.int64)
    for column in columns:
        codes = pd.factorize(codes * len(column.cells) + keys_of(column))[0]
    return codes


def number_pairs(major: Codes, minor: Codes) -> Codes:
    """Number the distinct pairs in sorted order."""
    return pd.factorize(major * (minor.max(initial=0) + 1) + minor, sort=True)[0]


def examples(codes: Codes) -> Int[HostArray, " code"]:
    """The first row that has each code."""
    example = np.zeros(codes.max(initial=-1) + 1, int)
    example[codes[::-1]] = np.arange(len(codes))[::-1]
    return example


@overload
def as_list(value: str | Sequence[str] | None) -> list[str]: ...
@overload
def as_list(value: object) -> Sequence[object]: ...
def as_list(value: object) -> Sequence[object]:
    if isinstance(value, Iterable) and pd.api.types.is_list_like(value):
        return list(value)
    return [] if value is None else [value]


def matching_rows(table: Table, where: Mapping[str, object]) -> Mask:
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


def describe_groups(labels: pd.DataFrame, chosen: Bool[HostArray, " group"]) -> str:
    """Such as "2 groups ('A', 'B')"."""
    if labels.columns.empty:
        return "the table"
    rows = labels[chosen]
    names = [quoted(label_of(row)) for row in rows.head(5).itertuples(index=False)]
    return f"{len(rows):,} group{'' if len(rows) == 1 else 's'} ({listed(names, 5, len(rows))})"


def label_of(cells: Sequence[object]) -> str:
    return ", ".join("(missing)" if pd.isna(cell) else text_of(cell) for cell in cells)
