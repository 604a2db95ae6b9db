"""Notices for flags that probably misdescribe the table. Each names the flag that would be right."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jaxpool.files import limits
from jaxpool.files.cells.labels import as_list, examples, identify, keys_of, number_pairs
from jaxpool.files.messages import notify, quoted
from jaxpool.files.remarks import Remark
from jaxpool.files.table import Codes, Table, positions, text_of
from jaxpool.tables.hints import places
from jaxpool.tables.hints.ids import repeated_members, restarted_ids
from jaxpool.tables.hints.names import says
from jaxpool.tables.hints.suggestions import is_id, is_total, numbers_of, pools_column
from jaxpool.tables.hints.view import View
from jaxpool.tables.options import IndexOptions
from jaxpool.tables.rows.results import guess_results, typed_fractions


def mention_doubts(table: Table, reading: IndexOptions, group: Codes, named: Sequence[str]) -> None:
    head = table.head(limits.glimpsed_rows(len(table.names)))
    used = {position for name in named for position in positions(head.names, name)}
    others = [column for position, column in head.columns.items() if position not in used and column.name]
    result = guess_results(head.column(as_list(reading["result"])[0], "--result"), reading)
    view = View(head, reading, others, group[: len(head)], result, len(head) == len(table))
    about_pools = _totals, _repeated_ids, _merged_tests, restarted_ids, repeated_members
    about_results = _long_cascade, _wide_cascade, _reversed_cut_off
    for doubt in (
        *about_pools,
        *about_results,
        places.shared_nights,
        places.merged_nights,
        places.nested_labels,
    ):
        if message := next(doubt(view), None):
            notify(message)


def _totals(view: View) -> Iterator[str | Remark]:
    for size in view.named(view.reading["size"]):
        name, count, pools = quoted(size.name), view.reading["count"], pools_column(view.head)
        if says(size.name, "id") and is_id(size):
            yield f"--size {name} looks like an id, not the individuals in a pool. Check it."
        typed = typed_fractions(view.named(view.reading["result"])[0])[1]
        if is_total(size, typed if count is None else view.amount(count)):
            yield Remark(
                f"--size {name} looks like the total in all of a row's pools, but was read as the size of "
                f"each. If it is a total, the prevalence is far too low: give --individuals {name} instead.",
                remedy={"individuals": size.name},
            )
        if count is None and np.isnan(typed).all() and pools and any(pools is x for x in view.others):
            flag = "--individuals" if is_total(size, numbers_of(pools)) else "--size"
            yield Remark(
                f"Each row was read as one pool, but {quoted(pools.name)} looks like a number of pools. If "
                f"it is, give {flag} {name} --count {quoted(pools.name)}.",
                remedy={flag[2:]: size.name, "count": pools.name},
            )


def _repeated_ids(view: View) -> Iterator[Remark]:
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
            yield Remark(
                f"{quoted(column.name)} repeats with the same size and result "
                f"({view.head.locate(rows[again & alike])}), but each row was counted as a pool. If a row is "
                f"a member or a test of one, give --pool {quoted(column.name)}"
                + (f", and for several pathogens --target {quoted(targets[0])}." if targets else "."),
                remedy={"pool": column.name} | ({"target": targets[0]} if targets else {}),
            )


def _merged_tests(view: View) -> Iterator[Remark]:
    """Under --pool, rows that were merged but are no members."""
    if not (ids := view.named(view.reading["pool"])):
        return
    rows, pool = view.within(*ids)
    number, pools = np.bincount(pool[rows])[pool[rows]], len(np.unique(pool[rows]))
    for column in view.others:
        name = quoted(column.name)
        if not says(column.name, "target", "per pool", "individuals", "amount"):
            continue
        varies = len(np.unique(number_pairs(pool[rows], keys_of(column)[rows]))) > pools
        if says(column.name, "target") and not says(column.name, "result") and varies:
            yield Remark(
                f"A pool's rows differ in {name}, but were taken for one test. "
                f"If they are tests for different pathogens, give --target {name}.",
                remedy={"target": column.name},
            )
        # In a long table, any pool can have rows beyond the view.
        stated = numbers_of(column)[rows] if view.reading["size"] is None and view.whole else number
        if (
            not varies
            and not says(column.name, "id", "positive")
            and (stated > number).sum() > len(number) / 2
        ):
            yield Remark(
                f"Each pool's size was taken to be its number of rows, but {name} says more. "
                f"If that is the size, give --size {name}.",
                remedy={"size": column.name},
            )


def _long_cascade(view: View) -> Iterator[Remark]:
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
            yield Remark(
                f"{quoted(then)} was tested only in pools that are positive for {quoted(first)}, so its "
                f"prevalence is far too high. If that is a screen, give {flags} --target "
                f"{quoted(column.name)} --screen {quoted(first)}.",
                remedy={"pool": [x.name for x in ids], "target": column.name, "screen": first},
            )


def _wide_cascade(view: View) -> Iterator[Remark]:
    results = view.named(view.reading["result"]) if view.reading["screen"] is None else []
    for column in results:
        tested = ~np.isnan(guess_results(column, view.reading))
        for other in [*results, *view.others] if tested.any() and not tested.all() else ():
            screen = guess_results(other, view.reading)
            if (screen[tested] == 1).all() and (screen[~tested] == 0).mean() > 0.5:
                yield Remark(
                    f"{quoted(column.name)} has a result only where {quoted(other.name)} is positive, so its "
                    f"prevalence is far too high. If that is a screen, give --screen {quoted(other.name)}.",
                    remedy={"screen": other.name},
                )


def _reversed_cut_off(view: View) -> Iterator[str]:
    for column in view.named(view.reading["result"]):
        name, cycles = quoted(column.name), says(column.name, "ct")
        if view.reading["positive_above"] is not None and cycles:
            yield (
                f"{name} looks like Ct values, of which the low ones are positive, but --positive-above "
                "takes the high ones. If they are Ct values, give --positive-below."
            )
        if view.reading["positive_below"] is not None and says(column.name, "signal") and not cycles:
            yield (
                f"{name} looks like amounts, of which the high ones are positive, but --positive-below "
                "takes the low ones. If they are amounts, give --positive-above."
            )
