"""Two tables, joined on a key."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxpool.core.arrays import HostArray
from jaxpool.errors import InputError
from jaxpool.files import limits
from jaxpool.files.cells.dates import SPELT, read_periods
from jaxpool.files.cells.labels import examples, identify, keys_of
from jaxpool.files.messages import about, listed, notify, plural, quoted
from jaxpool.files.stacking import end_to_end
from jaxpool.files.table import Column, Table, key_of, positions


@dataclasses.dataclass(frozen=True)
class Join:
    on: Sequence[tuple[str, str]]  # each key's name in the first table and in the second
    name: str  # of the second
    columns: Sequence[str]  # those that are wanted from either
    once: Sequence[str]  # columns whose cells are wrong if they are repeated
    remedy: str  # if they would be
    date_order: str | None
    outer: bool  # keep the second table's rows that match none


def join(left: Table, right: Table, how: Join) -> Table:
    """Each row of `left` beside its match in `right`. Rows that are lost or repeated get a notice."""
    for names in how.on:
        left, right = _with_like_dates(left, right, names, how)
    ours, theirs = _keys(left, right, how)
    kept = _without_repeats(left, right, ours, theirs, how)
    pairs = pd.DataFrame({"key": ours, "left": np.arange(len(left))}).merge(
        pd.DataFrame({"key": theirs[kept], "right": kept}), how="left"
    )
    first, second = pairs["left"].to_numpy(), pairs["right"].fillna(-1).to_numpy(int)
    spare = ~np.isin(theirs, ours)
    if (lone := ~np.isin(ours, theirs)).any():
        notify(
            f"--join: {plural(int(lone.sum()), 'row')} had no match in {quoted(how.name)}, and so have its "
            f"columns empty ({left.locate(lone)})."
        )
    if spare.any():
        fate = "Kept" if how.outer else "Left out"
        rows = plural(int(spare.sum()), "row")
        notify(f"--join: {fate} {rows} of {quoted(how.name)} that matched none ({right.locate(spare)}).")
    extra = np.flatnonzero(spare & how.outer)
    return _side_by_side(left, right, np.append(first, extra * 0 - 1), np.append(second, extra), how)


def _with_like_dates(left: Table, right: Table, names: tuple[str, str], how: Join) -> tuple[Table, Table]:
    """Two programs spell one date in two ways. Keys are rewritten only if that finds more matches."""
    tables = left, right
    if not all(len(positions(table.names, name)) == 1 for table, name in zip(tables, names, strict=True)):
        return tables
    typed = [table.column(name, "--on") for table, name in zip(tables, names, strict=True)]
    keys = [set(map(key_of, column.cells)) - {""} for column in typed]
    if keys[0] <= keys[1] or keys[1] <= keys[0] or not any(map(SPELT.match, keys[0] | keys[1])):
        return tables
    try:
        days = [
            read_periods(x, y, "day", how.date_order, np.ones(len(x), bool))
            for x, y in zip(tables, typed, strict=True)
        ]
    except InputError:
        if all(map(SPELT.match, keys[0] | keys[1])) and not keys[0] & keys[1]:
            raise
        return tables
    found = [set(column.cells) - {None} for column in days]
    if list(map(len, found)) != list(map(len, keys)) or len(found[0] & found[1]) <= len(keys[0] & keys[1]):
        return tables
    left, right = (
        dataclasses.replace(
            x, columns=x.columns | {positions(x.names, name)[0]: dataclasses.replace(day, name=name)}
        )
        for x, name, day in zip(tables, names, days, strict=True)
    )
    return left, right


def _keys(left: Table, right: Table, how: Join) -> tuple[Int[HostArray, " left"], Int[HostArray, " right"]]:
    """A code for each row's key. A key with an empty part matches nothing."""
    columns = []
    for ours, theirs in how.on:
        first = left.column(ours, "--on")
        with about(how.name):
            columns.append(end_to_end([first, right.column(theirs, "--on")]).as_labels())
    blank = np.any([column.spread([not key_of(x) for x in column.cells], bool) for column in columns], 0)
    codes = np.where(blank, -1 - np.arange(len(blank)), identify(columns))
    if len(left) and not np.isin(codes[: len(left)], codes[len(left) :]).any():
        shown = [listed([x.shown(row) for x in columns]) for row in (0, len(blank) - 1)]
        raise InputError(
            f"--on: no row has a match in {quoted(how.name)}. One key here is {shown[0]}, and one there is "
            f"{shown[1]}."
        )
    return codes[: len(left)], codes[len(left) :]


def _without_repeats(
    left: Table, right: Table, ours: Int[HostArray, " left"], theirs: Int[HostArray, " right"], how: Join
) -> Int[HostArray, " kept"]:
    """The rows of `right` to use."""
    guarded = [name for name in how.once if positions(left.names, name)]
    again = pd.Series(ours).duplicated(keep=False).to_numpy() & np.isin(ours, theirs)
    if again.any() and len(guarded) < len(how.once):
        raise InputError(
            f"--join would repeat rows of {quoted(how.name)}, since several rows here have one key "
            f"({left.locate(again)}). Add an --on that tells them apart. {how.remedy}"
        )
    twice = pd.Series(theirs).duplicated(keep=False).to_numpy() & np.isin(theirs, ours)
    if not twice.any():
        return np.arange(len(right))
    where = f"{quoted(how.name)} has several rows for one key ({right.locate(twice)})"
    if not guarded:
        matches = pd.Series(theirs).value_counts().reindex(ours, fill_value=1)
        limits.check_rows(int(matches.sum()))
        notify(f"--join repeated {plural(int((matches > 1).sum()), 'row')}, since {where}.")
        return np.arange(len(right))
    key = pd.factorize(theirs)[0]
    first = examples(key)[key]
    for column in _asked(right, how):
        values = keys_of(column)
        if (twice & (values != values[first])).any():
            raise InputError(
                f"--join would repeat rows, since {where}, which differ in {quoted(column.name)}. Add an "
                f"--on that tells them apart. {how.remedy}"
            )
    notify(f"--join: {where}. They agree, so one was used and no row is repeated.")
    return np.unique(first)


def _side_by_side(
    left: Table, right: Table, first: Int[HostArray, " row"], second: Int[HostArray, " row"], how: Join
) -> Table:
    """A position of -1 is no row. A column that both tables have is the first's, where that has a row."""
    names, columns = list(left.names), {i: _padded(x, first) for i, x in left.columns.items()}
    renamed = {key_of(theirs): ours for ours, theirs in how.on}
    row = np.where(first >= 0, first, len(left) + second)
    for column in _asked(right, how):
        if not (found := positions(left.names, renamed.get(key_of(column.name), column.name))):
            columns[len(names)] = dataclasses.replace(_padded(column, second), joined=how.name)
            names.append(column.name)
        elif found[0] in left.columns:
            both = end_to_end([left.columns[found[0]], column])
            columns[found[0]], keys = both.take(row), keys_of(both)
            differ = (first >= 0) & (second >= 0) & (keys[row] != keys[len(left) + second])
            if differ.any():
                notify(
                    f"--join: {quoted(how.name)} has another {quoted(column.name)} for "
                    f"{left.locate(first[differ])}, which was not used."
                )
    names += [name for name in right.names if not positions(names, name) and key_of(name) not in renamed]
    files = [
        x.file or Column("file", [name], np.zeros(len(x), int))
        for x, name in ((left, None), (right, how.name))
    ]
    seen = first[: np.count_nonzero((first >= 0) & (first < left.glimpsed))]
    agree = (left.delimiter, left.decimal) == (right.delimiter, right.decimal)
    return Table(
        names,
        columns,
        np.concatenate([left.places, right.places])[row],
        left.unit,
        *((left.delimiter, left.decimal) if agree else (None, None)),
        glimpse={i: column.take(seen) for i, column in left.glimpse.items()},
        file=end_to_end(files).take(row),
        unlisted=second < 0 if np.count_nonzero(first >= 0) > len(left) else None,
    )


def _asked(right: Table, how: Join) -> list[Column]:
    names = [*how.columns, *(theirs for _, theirs in how.on)]
    return [right.columns[i] for i in sorted({i for name in names for i in positions(right.names, name)})]


def _padded(column: Column, rows: Int[HostArray, " row"]) -> Column:
    blank = Column(column.name, [None], np.zeros(1, int), dtype=column.dtype)
    return end_to_end([column, blank]).take(rows)
