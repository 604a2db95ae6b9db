"""The trap nights behind each row."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxpool.core.arrays import HostArray
from jaxpool.files.cells.labels import as_list, examples, identify, matching_rows, number_pairs
from jaxpool.files.cells.numbers import constant, is_missing
from jaxpool.files.messages import notify, quoted
from jaxpool.files.remarks import Remark
from jaxpool.files.table import Codes, Column, Mask, Table, key_of
from jaxpool.tables.hints.names import names_effort, says
from jaxpool.tables.hints.suggestions import numbers_of
from jaxpool.tables.options import IndexOptions
from jaxpool.tables.rows.amounts import amounts, check_amounts
from jaxpool.tables.rows.results import guess_results


@dataclasses.dataclass(frozen=True)
class Nights:
    """Those of --trap. Groups that differ only in what was caught share a stratum, and so its nights."""

    stratum: Int[HostArray, " night"]
    length: Float[HostArray, " night"]


def of_the_catch(name: object, reading: IndexOptions) -> bool:
    """Whether a column describes what was caught or tested for, and not where and when a trap was set."""
    declared = {key_of(x) for x in (reading["species"], reading["target"]) if x is not None}
    traps = set(map(key_of, as_list(reading["trap"])))
    named = says(name, "species", "target") or (says(name, "catch") and not names_effort(name))
    return key_of(name) not in traps and (key_of(name) in declared or named)


def with_traps(table: Table, reading: IndexOptions) -> Mask:
    """The rows that name their trap night. Others may be notes, but must hold no catch."""
    named, counted = np.ones(len(table), bool), np.zeros(len(table), bool)
    for name in reading["size"], reading["individuals"], reading["catch"]:
        if name is not None and constant(name) is None:
            counted |= numbers_of(table.column(name, "")) >= 0
    for name in as_list(reading["result"]):
        counted |= guess_results(table.column(name, "--result"), reading) >= 0
    for name in as_list(reading["trap"]):
        column = table.column(name, "--trap").as_labels()
        blank = column.spread([not key_of(cell) for cell in column.cells], bool)
        table.refuse(blank & counted, column, "Every catch needs this label, which tells trap nights apart.")
        named &= ~blank
    if not named.all():
        reason = "with no trap night and no catch"
        notify(Remark(f"Left out {table.locate(~named)}, {reason}.", table.left_out(~named, reason)))
    return named


def read_nights(table: Table, reading: IndexOptions, groups: Sequence[Column]) -> tuple[Codes, Nights]:
    """Each row's trap night, and those nights."""
    columns = [table.column(name, "--trap").as_labels() for name in as_list(reading["trap"])]
    setting, trap = [x for x in groups if not of_the_catch(x.name, reading)], identify(columns)
    stratum = identify(setting) if setting else np.zeros(len(table), int)
    night = number_pairs(stratum, trap)
    for column in setting if night.max() > trap.max() else ():
        if (split := identify([*columns, column])).max() > trap.max():
            rows = table.locate(split != split[examples(trap)[trap]])
            notify(
                f"A trap night has several labels of {quoted(column.name)} ({rows}), and each label counts "
                "only the nights on which it has a row. If it describes the catch, give --species "
                f"{quoted(column.name)}. If it tells trap nights apart, add its column to --trap."
            )
            break
    length = np.ones(night.max() + 1)
    if (given := reading["trap_nights"]) is not None:
        values = amounts(table, given, "--trap-nights", reading["decimal"], whole=False)
        length = once_each(table, given, "--trap-nights", values, night, "Trap nights")
        if np.isnan(length).any():
            table.refuse(
                np.isnan(length)[night], table.column(given, "--trap-nights"), "Its trap needs its nights."
            )
    return night, Nights(stratum[examples(night)], length)


def once_each(
    table: Table, given: str | float, flag: str, values: Float[HostArray, " row"], unit: Codes, what: str
) -> Float[HostArray, " unit"]:
    """A number that a trap night's rows repeat, or give once and otherwise leave empty or 0."""
    typed = np.isnan(values)
    filled = ~is_missing(table.column(given, flag)) if typed.any() else ~typed
    check_amounts(table, given, flag, values, filled, what, np.inf)
    found = np.full(unit.max() + 1, np.nan)
    np.fmax.at(found, unit, values)
    if (other := (values > 0) & (values != found[unit])).any():
        rule = "That trap night has a larger number too. Add a --trap or --species that tells them apart."
        table.refuse(other, table.column(given, flag), rule)
    return found


def mention_lost_nights(table: Table, reading: IndexOptions, chosen: Mask) -> None:
    """A trap that caught none of a kind has no row for it, so choosing rows by kind loses its nights."""
    if not reading["trap"] and reading["trap_nights"] is None:
        return
    where, by = reading["where"] or {}, as_list(reading["by"])
    if reading["trap"]:  # then what is known to describe the catch keeps its nights
        where = {name: x for name, x in where.items() if not of_the_catch(name, reading)}
        by = [name for name in by if not of_the_catch(name, reading)]
    for name in where:
        others = matching_rows(table, {x: where[x] for x in where if x != name})
        if reading["trap"]:
            _mention_lost_traps(table, reading, name, others, chosen)
        elif not _mention_unlabelled(table, reading, name, others & ~chosen):
            _mention_lost_rows(table, reading, name, others & ~chosen)
    for name in by:
        _mention_unlabelled(table, reading, name, chosen)


def _mention_lost_traps(table: Table, reading: IndexOptions, name: str, before: Mask, chosen: Mask) -> None:
    traps = as_list(reading["trap"])
    trap = identify([table.column(x, "--trap") for x in traps])
    kept = (np.bincount(trap, chosen) > 0)[trap]
    effort = names_effort(name) or key_of(name) in map(key_of, [*traps, reading["date"]])
    # A site can have traps of several kinds on one night.
    divides = (before & kept & ~chosen).any() and not says(name, "trap")
    if (lost := before & ~kept).any() and (divides or not effort):
        notify(
            f"--where {quoted(name)} leaves out whole trap nights ({table.locate(lost)}), which is right if "
            "it says where or when traps were set. If it chooses among the catch, the vector index is too "
            f"high: give --species {quoted(name)}, which keeps every night."
        )


def _mention_lost_rows(table: Table, reading: IndexOptions, name: str, dropped: Mask) -> None:
    """Under --trap-nights alone, nothing shows whether a night that is left out has another row."""
    given = reading["trap_nights"]
    if given is None or (names_effort(name) and not of_the_catch(name, reading)) or says(name, "target"):
        return
    if (
        lost := dropped & (amounts(table, given, "--trap-nights", reading["decimal"], whole=False) > 0)
    ).any():
        notify(
            f"--where {quoted(name)} leaves out rows with their trap nights ({table.locate(lost)}). If it "
            "chooses among the catch, and a night has no row that is kept, the vector index is too high: "
            "give --trap, the columns that identify a trap night."
        )


def _mention_unlabelled(table: Table, reading: IndexOptions, name: str, rows: Mask) -> bool:
    if reading["size"] is None:
        return False
    empty = amounts(table, reading["size"], "--size", reading["decimal"]) == 0
    if (lost := empty & rows & is_missing(table.column(name, "").as_labels())).any():
        remedy = f"--species {quoted(name)} if it describes the catch" if reading["trap"] else "--trap"
        notify(
            f"Empty traps have no {quoted(name)} ({table.locate(lost)}), so their nights count for no other "
            f"label, whose vector index is then too high. Give {remedy}, or a row for each label."
        )
    return bool(lost.any())
