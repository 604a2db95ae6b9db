"""From the rows to an entry for each pool, or row of pools, and each pathogen."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpool.errors import InputError
from jaxpool.files.cells.labels import as_list, matching_rows, read_labels
from jaxpool.files.messages import closest, did_you_mean, listed, quoted
from jaxpool.files.table import Column, Mask, Table, key_of, text_of
from jaxpool.tables.hints.names import says
from jaxpool.tables.options import IndexOptions
from jaxpool.tables.rows.amounts import Tests, read_tests
from jaxpool.tables.rows.pooling import Pooling, every_target, follow_screen, merge_rows
from jaxpool.tables.rows.results import meaning_of_blank


class Entries(NamedTuple):
    tests: Tests
    targets: Column | None  # each entry's, if there is a column for them
    implied: Mask  # no row stands for it


def target_column(reading: IndexOptions) -> str | None:
    """Pools that are grouped or chosen by something like "virus" have a test for each label."""
    names = [*as_list(reading["by"]), *(reading["where"] or ())] if reading["pool"] else []
    if reading["target"] is not None or len(as_list(reading["result"])) > 1:
        return reading["target"]
    return next((name for name in names if says(name, "target")), None)


def read_entries(
    table: Table, reading: IndexOptions, groups: Sequence[Column], fixed: Sequence[Column]
) -> Entries:
    tests, name, results = read_tests(table, reading), target_column(reading), as_list(reading["result"])
    column = None if name is None else table.column(name, "--target").as_labels()
    labels = pd.Series(results, dtype=object)
    if column is not None:
        codes, labels = read_labels(column)
        tests = dataclasses.replace(tests, target=codes)
    known = int(labels.notna().sum())  # a missing label is last
    pool, implied = tests.row, np.zeros(len(tests.row), bool)
    if column is not None and reading["target"] is not None:
        unnamed = (tests.target == known) & ~np.isnan(tests.positive) & (tests.size != 0)
        table.refuse(unnamed, column, "Every row with a result needs its target.")
    if reading["pool"]:
        pooling = Pooling.of(table, reading)
        tests, pool = merge_rows(
            pooling, tests, reading, [x for x in groups if key_of(x.name) != key_of(name)], fixed
        )
        implied = np.zeros(len(pool), bool)
    if reading["target"] is not None and reading["screen"] is not None:
        screen = _screen(labels[:known], reading["screen"])
        tests = follow_screen(pooling, tests, pool, known, screen, reading, meaning_of_blank(reading))
        implied = tests.target != screen
    elif column is not None and known and (reading["trap"] or reading["trap_nights"] is not None):
        # The catch is the same for every target, tested for it or not. Without ids only empty traps show it.
        spare = np.repeat(tests.target == known, known)
        tests, old = every_target(tests, pool, known, implied)
        kept = (old >= 0) | (True if reading["pool"] else spare)
        tests, implied = tests.take(kept), old[kept] < 0
    if column is None and len(results) == 1:
        return Entries(tests, None, implied)
    cells = [None if pd.isna(label) else label for label in labels]
    order = pd.CategoricalDtype(results) if column is None else column.dtype
    return Entries(
        tests, Column("target" if name is None else name, cells, tests.target, dtype=order), implied
    )


def _screen(labels: pd.Series, screen: str) -> int:
    keys, texts = list(map(key_of, labels)), list(map(text_of, labels))
    if key_of(screen) not in keys:
        raise InputError(
            f"--screen: no target is {quoted(screen)}.{did_you_mean(closest(str(screen), texts))} "
            f"The targets are {listed(list(map(quoted, texts)), 12)}."
        )
    return keys.index(key_of(screen))


def check_whole_pools(table: Table, reading: IndexOptions) -> None:
    if reading["pool"] and reading["where"] and (reading["size"] is None or reading["pool_size"] == "sum"):
        name = target_column(reading)
        target = np.zeros(len(table), int) if name is None else read_labels(table.column(name, "--target"))[0]
        Pooling.of(table, reading).check_whole(matching_rows(table, reading["where"]), target)
