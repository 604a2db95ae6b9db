"""Doubts about the rows that --pool has merged."""

from collections.abc import Iterator

import numpy as np

from jaxpool.files.cells.labels import examples, keys_of
from jaxpool.files.messages import quoted
from jaxpool.files.table import Codes, Column
from jaxpool.tables.hints.names import place_rank, says
from jaxpool.tables.hints.view import View


def restarted_ids(view: View) -> Iterator[str]:
    """Ids that start again at each site, or in each year, merge without an error where results agree."""
    if not (ids := view.named(view.reading["pool"])):
        return
    counted = view.reading["size"] is None or view.reading["pool_size"] == "sum"
    for column in view.others + view.named(view.reading["trap"]):
        if says(column.name, "target", "result", "member", "repeat", "species", "catch"):
            continue
        rows, pair = view.within(*ids, column)
        pool, pair, label = view.within(*ids)[1][rows], pair[rows], keys_of(column)[rows]
        if not (shared := (np.bincount(pool[examples(pair)]) > 1)[pool]).any():
            continue
        # Whatever its name, each label has one stretch of the file, in which the ids start again.
        stretches = _runs(label) == _distinct(label) <= _distinct(pair) / 2
        stretches &= _runs(pool) - _distinct(pool) > (_distinct(pair) - _distinct(pool)) / 2
        named = place_rank(column.name) is not None or says(column.name, "batch")
        # The members of one pool may well come from several places, but then they are side by side.
        apart = _runs(pool) > _distinct(pool) and shared.sum() >= 2 * _distinct(pair[shared])
        if stretches or (named and (apart or not counted)):
            row = int(np.flatnonzero(rows)[shared.argmax()])
            flags = " ".join(f"--pool {quoted(x.name)}" for x in (column, *ids))
            yield (
                f"The pool {ids[-1].shown(row)} is under several labels of {quoted(column.name)}, and was "
                f"taken for one pool. If ids start again in each, give {flags}."
            )


def repeated_members(view: View) -> Iterator[str]:
    """Where a pool's size is its number of rows, a member that is listed twice counts twice."""
    ids = view.named(view.reading["pool"])
    if not ids or view.reading["size"] is not None:
        return
    pool = view.within(*ids)[1]
    members = [x for x in view.others if says(x.name, "member") and _tells_apart(x, pool)]
    if members:
        rows, member = view.within(*ids, *members)
        sizes = np.unique(np.bincount(pool[rows][examples(member[rows])]))
        sizes = sizes[sizes > 0]
        again = np.delete(np.flatnonzero(rows), examples(member[rows]))
        if again.size:
            fault = f"A pool lists one {quoted(members[0].name)} again ({view.head.locate(again)})"
            yield _counted_again(fault, str(sizes[0]) if len(sizes) == 1 and view.whole else "N")
        return
    for column in view.others:
        if says(column.name, "repeat") and not says(column.name, "result"):
            rows, pair = view.within(*ids, column)
            if _distinct(pair[rows]) > 1.5 * _distinct(pool[rows]):
                yield _counted_again(f"A pool's rows differ in {quoted(column.name)}", "N")


def _counted_again(fault: str, size: str) -> str:
    return (
        f"{fault}, but each row was counted as an individual. If rows repeat a member, the prevalence is too "
        f"low: give --size {size} or a column of sizes, or keep one row for each member."
    )


def _tells_apart(column: Column, pool: Codes) -> bool:
    """An id, and not a kind such as cow or goat: it has digits, or there are more labels than pools."""
    numbered = np.mean([any(map(str.isdigit, str(cell))) for cell in column.cells]) >= 0.5
    labels, pools = keys_of(column)[pool >= 0], pool[pool >= 0]
    varies = _distinct(pools * len(column.cells) + labels) > _distinct(pools)
    return varies and bool(numbered or _distinct(labels) > _distinct(pools))


def _distinct(codes: Codes) -> int:
    return len(np.unique(codes))


def _runs(codes: Codes) -> int:
    return 1 + int(np.count_nonzero(np.diff(codes)))
