"""Notices for flags that probably misdescribe the table. Each names the flag that would be right.

They look at the first rows, in every column, since the telling one is seldom among those that were named.
"""

import dataclasses
import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jaxpool.files import limits
from jaxpool.files.cells.labels import as_list, examples, identify, keys_of, number_pairs
from jaxpool.files.cells.numbers import constant, is_missing
from jaxpool.files.messages import notify, quoted
from jaxpool.files.table import Codes, Column, Mask, Numbers, Table, key_of, positions, text_of
from jaxpool.tables.hints.names import place_rank, says
from jaxpool.tables.hints.suggestions import is_id, is_total, numbers_of, pools_column
from jaxpool.tables.options import IndexOptions
from jaxpool.tables.rows.results import guess_results

_LOCAL_LABEL = re.compile(r"([a-z]+ ?)?\d{1,2}|[a-z]")  # such as 1, site 2 or B


@dataclasses.dataclass(frozen=True)
class _View:
    head: Table
    reading: IndexOptions
    others: list[Column]  # those that no flag names
    group: Codes  # -1 in a row that --where leaves out
    result: Numbers

    def named(self, names: object) -> list[Column]:
        found = (positions(self.head.names, x) for x in as_list(names) if not isinstance(x, float))
        return [self.head.columns[x[0]] for x in found if x and x[0] in self.head.columns]

    def amount(self, given: str | float | None) -> Numbers:
        columns = self.named(given)
        return numbers_of(columns[0]) if columns else np.full(len(self.head), constant(given) or np.nan)

    def within(self, *columns: Column) -> tuple[Mask, Codes]:
        """The chosen rows that have all these labels, and a code for each combination in each group."""
        rows = (self.group >= 0) & ~np.any([is_missing(x.as_labels()) for x in columns], axis=0)
        codes = np.full(len(rows), -1)
        codes[rows] = number_pairs(self.group[rows], identify(columns)[rows])
        return rows, codes


def mention_doubts(table: Table, reading: IndexOptions, group: Codes, named: Sequence[str]) -> None:
    head = table.head(limits.glimpsed_rows(len(table.names)))
    used = {position for name in named for position in positions(head.names, name)}
    others = [column for position, column in head.columns.items() if position not in used and column.name]
    result = guess_results(head.column(as_list(reading["result"])[0], "--result"), reading)
    view = _View(head, reading, others, group[: len(head)], result)
    for doubt in _totals, _repeated_ids, _long_cascade, _wide_cascade, _shared_nights, _nested_labels:
        if message := next(doubt(view), None):
            notify(message)


def _totals(view: _View) -> Iterator[str]:
    for size in view.named(view.reading["size"]):
        name, count, pools = quoted(size.name), view.reading["count"], pools_column(view.head)
        if says(size.name, "id") and is_id(size):
            yield f"--size {name} looks like an id, not the individuals in a pool. Check it."
        if count is not None and is_total(size, view.amount(count)):
            yield (
                f"--size {name} looks like the total in all of a row's pools, but was read as the size of "
                f"each. If it is a total, the prevalence is far too low: give --individuals {name} instead."
            )
        fractions = any("/" in str(x) for column in view.named(view.reading["result"]) for x in column.cells)
        if count is None and not fractions and pools is not None and any(pools is x for x in view.others):
            flag = "--individuals" if is_total(size, numbers_of(pools)) else "--size"
            yield (
                f"Each row was read as one pool, but {quoted(pools.name)} looks like a number of pools. If "
                f"it is, give {flag} {name} --count {quoted(pools.name)}."
            )


def _repeated_ids(view: _View) -> Iterator[str]:
    reading = view.reading
    if reading["pool"] or reading["members"] or reading["count"] is not None or reading["size"] is None:
        return
    size = view.amount(reading["size"])
    targets = [x.name for x in view.others if says(x.name, "target") and len(np.unique(x.codes)) > 1]
    for column in view.others:
        rows, codes = view.within(column)
        rows = np.flatnonzero(rows & ~np.isnan(view.result))
        ids = pd.factorize(codes[rows])[0]
        first, number = rows[examples(ids)[ids]], np.bincount(ids)[ids]
        if not (again := rows != first).any():
            continue
        alike = (size[rows] == size[first]) & (view.result[rows] == view.result[first])
        # Whatever its name, a label with a row for each member, and one result, is a pool's.
        varied = len(np.unique(view.result[rows])) > 1 and ids.max() > 1
        members = alike.all() and varied and (number == size[rows]).mean() > 0.8
        # Negative pools agree by chance. Positive ones must too, unless they were tested for other things.
        share = (np.bincount(ids, view.result[rows] > 0)[ids] / number)[again]
        telling = bool(targets) or 2 * (share == 1).sum() >= (share > 0).sum()
        if members or (says(column.name, "pool id") and alike[again].mean() > 0.7 and telling):
            yield (
                f"{quoted(column.name)} repeats with the same size and result "
                f"({view.head.locate(rows[again & alike])}), but each row was counted as a pool. If a row is "
                f"a member or a test of one, give --pool {quoted(column.name)}"
                + (f", and for several pathogens --target {quoted(targets[0])}." if targets else ".")
            )


def _long_cascade(view: _View) -> Iterator[str]:
    """A target that was tested only in pools that are positive for another."""
    reading = view.reading
    ids = view.named(reading["pool"]) or [x for x in view.others if says(x.name, "pool id")][:1]
    if reading["screen"] is not None or not ids:
        return
    pool, tested = identify(ids), ~np.isnan(view.result)
    for column in view.named([reading["target"], *as_list(reading["by"]), *(reading["where"] or ())]):
        target = keys_of(column)
        screen = np.bincount(target, tested).argmax()
        passed = np.bincount(pool, (target == screen) & (view.result > 0))[pool] > 0
        # A label is a follow-up if none of its tests is of a pool that was not positive.
        follows = tested & (target != screen) & (np.bincount(target, tested & ~passed)[target] == 0)
        if (follows & (view.group >= 0)).any() and ((target == screen) & (view.result == 0)).any():
            first, then = (
                text_of(column.cells[column.codes[x.argmax()]]) for x in (target == screen, follows)
            )
            flags = " ".join(f"--pool {quoted(x.name)}" for x in ids)
            yield (
                f"{quoted(then)} was tested only in pools that are positive for {quoted(first)}, so its "
                f"prevalence is far too high. If that is a screen, give {flags} --target "
                f"{quoted(column.name)} --screen {quoted(first)}."
            )


def _wide_cascade(view: _View) -> Iterator[str]:
    results = view.named(view.reading["result"]) if view.reading["screen"] is None else []
    for column in results:
        tested = ~np.isnan(guess_results(column, view.reading))
        for other in [*results, *view.others] if tested.any() and not tested.all() else ():
            screen = guess_results(other, view.reading)
            if (screen[tested] == 1).all() and (screen[~tested] == 0).mean() > 0.5:
                yield (
                    f"{quoted(column.name)} has a result only where {quoted(other.name)} is positive, so its "
                    f"prevalence is far too high. If that is a screen, give --screen {quoted(other.name)}."
                )


def _shared_nights(view: _View) -> Iterator[str]:
    reading = view.reading
    if reading["trap_nights"] is None or reading["trap"]:
        return
    labels = view.others + view.named(
        [reading["date"], *as_list(reading["by"]), *as_list(reading["cluster"])]
    )
    traps, days = ([x for x in labels if says(x.name, kind)] for kind in ("trap", "date"))
    days = days or view.named(reading["date"])
    if not (traps := [x for x in traps if not says(x.name, "date")]) or not days:
        return
    rows, night = view.within(*traps, *days, *view.named(reading["species"]))
    rows = np.flatnonzero(rows & (view.amount(reading["trap_nights"]) > 0))
    pool = identify(ids)[rows] if (ids := view.named(reading["pool"])) else rows
    rows = rows[~pd.Series(pool).duplicated().to_numpy()]
    if (again := pd.Series(night[rows]).duplicated().to_numpy()).any():
        flags = " ".join(f"--trap {quoted(x.name)}" for x in traps + days)
        yield (
            f"One trap and date fill several rows ({view.head.locate(rows[again])}), and --trap-nights "
            f"counts the night again for each, so the vector index is too low. Give {flags}."
        )


def _nested_labels(view: _View) -> Iterator[str]:
    clusters = view.named(view.reading["cluster"])
    for parent in view.others if clusters else ():
        if not _may_hold(parent, clusters[0], view.head.names):
            continue
        rows, pair = view.within(*clusters, parent)
        cluster = view.within(*clusters)[1][rows]
        parents = np.bincount(cluster[examples(pair[rows])])
        # A few labels can have two parents through a slip or a change of name.
        if (parents > 1).sum() > np.count_nonzero(parents) / 10:
            row = int(np.flatnonzero(rows)[np.argmax(parents[cluster] > 1)])
            flags = " ".join(f"--cluster {quoted(x.name)}" for x in (parent, *clusters))
            yield (
                f"The cluster {clusters[0].shown(row)} recurs under several labels of {quoted(parent.name)}, "
                f"and was taken for one cluster. If those are different ones, give {flags}."
            )


def _may_hold(parent: Column, child: Column, names: list[str]) -> bool:
    """By the kinds of place, or else because local labels follow what they are local to."""
    if says(parent.name, "date", "trait", "species", "target", "pool id", "result"):
        return False
    outer, inner, before = (
        place_rank(parent.name),
        place_rank(child.name),
        names.index(parent.name) < names.index(child.name),
    )
    if outer is not None:
        return outer < inner if inner not in (None, outer) else before
    local = all(_LOCAL_LABEL.fullmatch(key) for key in map(key_of, child.cells) if key)
    worded = any(re.search(r"[^\W\d]", text_of(cell)) for cell in parent.cells)
    return before and local and worded and 2 * len(np.unique(parent.codes)) <= len(parent.codes)
