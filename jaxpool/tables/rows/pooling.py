"""Rows that are members or tests of one pool, and the cascade of a screen and the tests that follow it."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxpool.core.arrays import HostArray
from jaxpool.errors import InputError
from jaxpool.files import limits as file_limits
from jaxpool.files.cells.labels import as_list, examples, identify, keys_of, number_pairs
from jaxpool.files.cells.numbers import is_missing
from jaxpool.files.messages import listed, notify, plural, quoted
from jaxpool.files.remarks import Question, refusal
from jaxpool.files.table import Codes, Column, Mask, Numbers, Table
from jaxpool.tables.options import IndexOptions
from jaxpool.tables.rows import limits
from jaxpool.tables.rows.amounts import Tests

_REUSED = "If an id is used again, add a --pool that tells the pools apart."
_RESULT = (
    "If rows are tests for different pathogens, give --target COLUMN. If they are repeats, or members' own "
    f"results, give --pool-result any, all, first or last. {_REUSED}"
)
_SIZE = "If each row is a part of the pool, give --pool-size sum, and otherwise --pool-size largest."


@dataclasses.dataclass(frozen=True)
class Pooling:
    """Which pool each row of a table belongs to."""

    table: Table
    columns: list[Column]
    pool: Codes
    nameless: Mask

    @classmethod
    def of(cls, table: Table, reading: IndexOptions) -> "Pooling":
        columns = [table.column(name, "--pool").as_labels() for name in as_list(reading["pool"])]
        nameless = np.all([is_missing(column) for column in columns], axis=0)
        pool = np.where(nameless, len(table) + np.arange(len(table)), identify(columns))
        return cls(table, columns, pd.factorize(pool)[0] if nameless.any() else pool, nameless)

    def disagreement(self, rows: Sequence[int], what: str, remedy: str, option: str = "") -> InputError:
        """`option` is one that could settle it."""
        name = listed([column.shown(rows[0]) for column in self.columns])
        where = self.table.locate(np.array(rows))
        fault = f"Pool {name} has rows that disagree on its {what}: {where}."
        return refusal(f"{fault} {remedy}", Question(option, evidence=fault) if option else None)

    def check_whole(self, kept: Mask, target: Codes) -> None:
        """Where rows are counted, leaving out a member would make the pool look smaller than it was."""
        unit = number_pairs(self.pool, target)
        rule = (
            "--where leaves this row out, but keeps others of its pool, which would look smaller than it "
            f"was. If the rows are tests for different pathogens, give --target. {_REUSED}"
        )
        self.table.refuse(~kept & (np.bincount(unit, kept) > 0)[unit], self.columns[0], rule)


def merge_rows(
    pooling: Pooling, tests: Tests, reading: IndexOptions, groups: Sequence[Column], fixed: Sequence[Column]
) -> tuple[Tests, Int[HostArray, " entry"]]:
    """An entry for each pool and target, and its pool. A pool has one label in `groups` and in `fixed`."""
    table, counted = pooling.table, reading["size"] is None
    tested = np.bincount(tests.row, ~np.isnan(tests.positive) & (tests.size != 0), len(table)) > 0
    table.refuse(
        pooling.nameless & tested, pooling.columns[0], "Every row with a result needs its pool's id."
    )
    if counted and pooling.nameless.any():
        notify(
            f"A row with no id is a member of no pool ({table.locate(pooling.nameless)}). If each belongs to "
            "the pool above it, fill the ids down."
        )
    pool = _within_groups(pooling, tests, groups, counted or reading["pool_size"] is not None)
    unit = pd.factorize(pool * (tests.target.max() + 1) + tests.target)[0]
    first = examples(unit)
    for column in fixed:
        labels = keys_of(column)[tests.row]
        for entry in np.flatnonzero(labels != labels[first][unit])[:1]:
            remedy = f"If these are its members, leave out --size. {_REUSED}" if not counted else _REUSED
            raise pooling.disagreement(
                tests.row[[first[unit[entry]], entry]].tolist(), quoted(column.name), remedy
            )
    positive = settle(pooling, tests.row, unit, tests.positive, reading["pool_result"])
    if counted:
        member = np.ones(len(table)) if table.unlisted is None else np.where(table.unlisted, np.nan, 1)
        size = np.bincount(unit, np.where(pooling.nameless, 0, member)[tests.row])
    else:
        size = _combine(pooling, tests.row, unit, tests.size, reading["pool_size"], ("size", _SIZE))
    if (size[~np.isnan(positive)] > limits.POOL_SIZE).any():
        raise InputError(f"By --pool, a pool is larger than the limit of {limits.POOL_SIZE:,}.")
    merged = Tests(tests.row[first], tests.target[first], size, np.ones(len(first)), positive, size)
    return merged, pool[first]


def _within_groups(pooling: Pooling, tests: Tests, groups: Sequence[Column], summed: bool) -> Codes:
    """Each entry's pool. An id in several groups is several pools, unless its rows seem to be members."""
    pool = pooling.pool[tests.row]
    for column in groups:
        unit, labels = number_pairs(pool, tests.target), keys_of(column)[tests.row]
        first = examples(unit)[unit]
        if not (split := np.flatnonzero(labels != labels[first])).size:
            continue
        rows, name = tests.row[[first[split[0]], split[0]]], quoted(column.name)
        remedy = f"If {name} names the pathogen, give --target {name}. {_REUSED}"
        if summed or (np.bincount(unit)[unit] == tests.size)[split].mean() > 0.5:
            mixed = "A pool's result cannot be shared among groups, but regress can use each member's label."
            raise pooling.disagreement(rows.tolist(), name, f"{remedy} {mixed}")
        where = pooling.table.locate(rows)
        notify(f"A pool's id is under several labels of {name} ({where}), and is a pool in each. {remedy}")
        pool = number_pairs(pool, labels)
    return pool


def settle(
    pooling: Pooling, row: Codes, unit: Codes, positive: Numbers, rule: str | None
) -> Float[HostArray, " unit"]:
    """Each unit's result, from those of its rows that have one."""
    return _combine(pooling, row, unit, positive, rule, ("result", _RESULT))


def _combine(
    pooling: Pooling, row: Codes, unit: Codes, values: Numbers, rule: str | None, fault: tuple[str, str]
) -> Float[HostArray, " unit"]:
    known, found = np.flatnonzero(~np.isnan(values)), np.full(unit.max() + 1, np.nan)
    order = known if rule == "last" else known[::-1]
    found[unit[order]] = values[order]
    if rule == "sum":  # with a part unknown, so is the whole
        return np.bincount(unit, values)
    if rule in ("any", "largest", "all"):
        (np.fmin if rule == "all" else np.fmax).at(found, unit, values)
    for entry in known[values[known] != found[unit[known]]][:1] if rule is None else ():
        rows = row[[known[unit[known] == unit[entry]][0], entry]].tolist()
        raise pooling.disagreement(rows, fault[0], f"{fault[1]} {_REUSED}", f"pool_{fault[0]}")
    return found


def every_target(
    tests: Tests, pool: Codes, targets: int, lead: Mask
) -> tuple[Tests, Int[HostArray, " entry"]]:
    """An entry for each pool and each target in turn, and the old one that it is, or -1.

    A new entry has no result. All take their labels from the pool's `lead` entry, if it has one.
    """
    pool = pd.factorize(pool)[0]
    model = examples(pool)
    file_limits.check_rows(len(model) * targets)
    model[pool[lead]] = np.flatnonzero(lead)
    old = np.full(len(model) * targets, -1)
    old[(pool * targets + tests.target)[tests.target < targets]] = np.flatnonzero(tests.target < targets)
    full, own = tests.take(np.repeat(model, targets)), tests.take(old)
    size, count, individuals = (
        np.where((old >= 0) & ~np.isnan(own.size), getattr(own, x), getattr(full, x))
        for x in ("size", "count", "individuals")
    )
    positive = np.where(old >= 0, own.positive, np.nan)
    return Tests(full.row, np.arange(len(old)) % targets, size, count, positive, individuals), old


def follow_screen(
    pooling: Pooling,
    tests: Tests,
    pool: Codes,
    targets: int,
    screen: int,
    reading: IndexOptions,
    blank: float,
) -> Tests:
    """A negative screen is a negative for every target. `blank` is the result of a test that has no row."""
    full, old = every_target(tests, pool, targets, tests.target == screen)
    first = np.repeat(np.flatnonzero(full.target == screen), targets)
    screened, follows = full.positive[first], full.target != screen
    if (unscreened := follows & np.isnan(screened) & ~np.isnan(full.positive)).any():
        rows = np.unique(tests.row[old[unscreened]])
        notify(f"Kept {plural(len(rows), 'test')} of pools with no screen ({pooling.table.locate(rows)}).")
    cleared = follows & (screened == 0)
    for entry in np.flatnonzero(cleared & (full.positive > 0))[:1]:
        if reading["pool_result"] is None:
            remedy = (
                "The screen is negative. Give --pool-result any to keep the positive, or all to clear it."
            )
            raise pooling.disagreement(
                [full.row[entry], tests.row[old[entry]]], "result", remedy, "pool_result"
            )
        cleared &= np.isnan(full.positive) | (reading["pool_result"] in ("all", "first"))
    positive = np.where(cleared, 0, np.where((old < 0) & (screened > 0), blank, full.positive))
    if (pending := follows & (screened > 0) & np.isnan(positive)).any():
        where = pooling.table.locate(np.unique(full.row[pending]))
        notify(
            f"Some positive screens have no result for a target ({where}), and are left out for it, so "
            'its prevalence may be too low. If only detections are listed, give --negative "".'
        )
    size = full.size[first] if reading["size"] is None else full.size
    return dataclasses.replace(full, size=size, individuals=size, positive=positive)
