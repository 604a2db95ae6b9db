"""Doubts about trap nights and clusters."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxpool.files.cells.labels import as_list, examples, identify
from jaxpool.files.messages import quoted
from jaxpool.files.table import Column, key_of, text_of
from jaxpool.tables.hints.names import place_rank, says
from jaxpool.tables.hints.view import View

_LOCAL_LABEL = re.compile(r"([a-z]+ ?)?\d{1,2}|[a-z]")  # such as 1, site 2 or B


def shared_nights(view: View) -> Iterator[str]:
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


def merged_nights(view: View) -> Iterator[str]:
    traps = view.named(view.reading["trap"]) if view.reading["trap_nights"] is None else []
    if not traps or any(says(x.name, "date") for x in traps):
        return
    for day in view.named(view.reading["date"]) + [x for x in view.others if says(x.name, "date")]:
        rows, finer = view.within(*traps, day)
        if len(np.unique(finer[rows])) > len(np.unique(view.within(*traps)[1][rows])):
            yield (
                f"A trap has several labels of {quoted(day.name)}, but was counted as one night, so the "
                f"vector index may be too high. If those are different nights, add --trap {quoted(day.name)}."
            )


def nested_labels(view: View) -> Iterator[str]:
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
