"""The vector index: infected vectors caught in a trap night, summed over species."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxpool.core.arrays import HostArray
from jaxpool.files.cells.labels import combine, describe_groups, examples, number_pairs, read_labels
from jaxpool.files.cells.numbers import is_missing
from jaxpool.files.messages import notify
from jaxpool.files.table import Numbers
from jaxpool.inference.request import tail_probability
from jaxpool.inference.status import Status
from jaxpool.tables import reports
from jaxpool.tables.batches import ByGroup, Columns
from jaxpool.tables.hints.names import says
from jaxpool.tables.methods import Method
from jaxpool.tables.options import IndexOptions
from jaxpool.tables.rows.amounts import amounts, check_amounts
from jaxpool.tables.rows.nights import once_each
from jaxpool.tables.rows.survey import Survey

# The log of a 95% upper limit over its estimate. A group with no positive is widened as if it had one.
_ONE_POSITIVE = 1.5
Owners = Int[HostArray, " group"]  # for each species of each group, that group


class Catches(NamedTuple):
    parts: Survey  # with a group for each species of each group
    owner: Owners
    catch: Numbers  # of each row
    abundance: ByGroup  # of each part, in a night


def catches(survey: Survey, reading: IndexOptions) -> Catches:
    parts, owner = survey, np.arange(len(survey.labels))
    if reading["species"] is not None:
        parts, owner = _by_species(survey, reading["species"])
    catch, nights = _per_trap(parts, reading) if reading["trap"] else _per_row(parts, reading, owner)
    if (idle := nights == 0).any():
        notify(
            f"With no trap nights there is no vector index for {describe_groups(parts.labels, idle)}.",
            groups=parts.labels[idle],
        )
    return Catches(parts, owner, catch, parts.total(catch) / np.where(idle, np.nan, nights))


def vector_index(
    survey: Survey, reading: IndexOptions, method: Method, found: Columns, varying_catch: bool
) -> Columns:
    """The sum of prevalence times catch a night.

    One species has its prevalence's limits, scaled. Several are combined by the method of variance estimates
    recovery (Zou and Donner, 2008): the distances to their limits add in squares.
    """
    parts, owner, catch, abundance = catches(survey, reading)
    if reading["species"] is not None:
        groups, found = method.apply(parts)
        # A species that was not caught is no fault.
        caught_or_not = dataclasses.replace(groups, pools=np.maximum(groups.pools, 1))
        found["status"] = reports.review(parts.labels, caught_or_not, found, method.model, method.advice)
    if (untested := (abundance > 0) & (parts.total(parts.count) == 0)).any():
        notify(
            f"Nothing was tested of {describe_groups(parts.labels, untested)}, so there is no vector index.",
            groups=parts.labels[untested],
        )

    def total(values: ByGroup, power: int = 1) -> HostArray:
        # Empty traps caught no infected vector, whatever the prevalence.
        return np.bincount(owner, np.where(abundance == 0, 0, abundance * values) ** power) ** (1 / power)

    sound = found["status"] <= Status.BOUNDARY
    centre = np.where(sound | (found["status"] == Status.UNDEFINED), found["prevalence"], np.nan)
    # An estimate from one method can lie outside the limits from another.
    inside = np.where(sound, np.clip(centre, found["lower"], found["upper"]), np.nan)
    caught, middle = np.bincount(owner, abundance), total(inside)
    lower = (
        0 * middle if method.side == "upper" else np.maximum(middle - total(inside - found["lower"], 2), 0)
    )
    upper = caught if method.side == "lower" else middle + total(found["upper"] - inside, 2)
    if varying_catch:
        # With no positive, the species weigh as much as their upper limits.
        weight = np.where(middle[owner] > 0, inside, found["upper"])
        infected = np.where(catch == 0, 0, catch * weight[parts.group])
        lower, upper = widened(lower, middle, upper, catch_error(survey, infected, method.level, method.side))
        upper = np.where(method.side == "lower", np.inf, upper)
    return {
        "abundance": caught,
        "vector_index": total(centre),
        "vector_index_lower": np.where(caught > 0, lower, np.nan),
        "vector_index_upper": np.where(caught > 0, upper, np.nan),
    }


def _by_species(survey: Survey, name: str) -> tuple[Survey, Owners]:
    species = read_labels(survey.table.column(name, "--species"))
    group, pairs = combine([(survey.group, survey.labels.index.to_series()), species], len(survey.group))
    owner = pairs.iloc[:, 0].to_numpy()
    labels = survey.labels.iloc[owner].reset_index(drop=True)
    labels.insert(labels.shape[1], "species", pairs.iloc[:, 1], allow_duplicates=True)
    return dataclasses.replace(survey, group=group, labels=labels), owner


def _per_row(survey: Survey, reading: IndexOptions, owner: Owners) -> tuple[Numbers, ByGroup]:
    """Each row's catch, and the sum of the rows' nights. Empty traps, and catches with no result, count."""
    table, known, given = (
        survey.table,
        np.isfinite(survey.caught) & (survey.caught >= 0),
        reading["trap_nights"],
    )
    assert given is not None
    nights = amounts(table, given, "--trap-nights", reading["decimal"], whole=False)
    check_amounts(table, given, "--trap-nights", nights, known, "Trap nights", np.inf)
    shared = np.zeros(len(owner))
    if reading["species"] is not None:  # a trap that caught no species was empty for every one
        blank = (survey.caught == 0) & is_missing(table.column(reading["species"], "--species").as_labels())
        shared = np.bincount(owner, survey.total(np.where(blank, nights, 0)))[owner]
        known &= ~blank
    catch, total = np.where(known, survey.caught, 0), survey.total(np.where(known, nights, 0)) + shared
    _mention_unequal(survey.labels, np.where(survey.total(catch) > 0, total, np.nan))
    return catch, total


def _mention_unequal(labels: pd.DataFrame, nights: ByGroup) -> None:
    others = [labels.iloc[:, i] for i, name in enumerate(labels) if not says(name, "species")]
    if len(others) == labels.shape[1]:
        return
    most = (
        pd.Series(nights).groupby(others or np.zeros(len(nights)), dropna=False).transform("max").to_numpy()
    )
    if (fewer := nights < most * (1 - 1e-9)).any():
        notify(
            f"Species differ in their trap nights, with fewer for {describe_groups(labels, fewer)}. If a "
            "species has no row where it was not caught, the vector index is too high: give --trap, the "
            "columns that identify a trap night.",
            groups=labels[fewer],
        )


def _per_trap(survey: Survey, reading: IndexOptions) -> tuple[Numbers, ByGroup]:
    """Each row's catch, and the nights of its group's stratum."""
    assert survey.night is not None
    assert survey.nights is not None
    table, stratum = survey.table, survey.nights.stratum[survey.night[examples(survey.group)]]
    nights = np.bincount(survey.nights.stratum, survey.nights.length)[stratum]
    pooled = np.where(np.isfinite(survey.caught) & (survey.caught >= 0), survey.caught, 0)
    if (given := reading["catch"]) is None:
        return pooled, nights
    unit, values = (
        number_pairs(survey.group, survey.night),
        amounts(table, given, "--catch", reading["decimal"]),
    )
    stated, least = once_each(table, given, "--catch", values, unit, "A catch"), np.bincount(unit, pooled)
    if (short := ~(stated >= least) & (least > 0)).any():
        rows = table.locate(examples(unit)[short])
        notify(f"--catch is missing, or less than was pooled, in {rows}. The pooled individuals were used.")
    catch = np.zeros(len(unit))
    catch[examples(unit)] = np.fmax(stated, least)
    return catch, nights


def catch_error(survey: Survey, infected: Numbers, level: float, side: str) -> ByGroup:
    """The margin of error of the log of each group's mean of `infected` a night, as between trap nights."""
    from scipy.special import stdtrit

    assert survey.night is not None
    assert survey.nights is not None
    unit, every = number_pairs(survey.group, survey.night), survey.nights
    group, length = survey.group[examples(unit)], every.length[survey.night[examples(unit)]]
    stratum, each = every.stratum[survey.night[examples(survey.group)]], np.bincount(unit, infected)
    number, nights, squares = (
        np.bincount(every.stratum, every.length**power)[stratum] for power in (0, 1, 2)
    )
    if (alone := number < 2).any():
        notify(
            f"One trap night cannot show how catches vary, in {describe_groups(survey.labels, alone)}.",
            groups=survey.labels[alone],
        )
    with np.errstate(invalid="ignore", divide="ignore"):
        rate = np.bincount(group, each) / nights
        # The squared residuals of a ratio estimate, with those of the nights that have no row in the group.
        scatter = np.bincount(group, each * (each - 2 * rate[group] * length)) + rate**2 * squares
        error = np.sqrt(np.maximum(scatter, 0) * number / (number - 1)) / (nights * rate)
    quantile = stdtrit(number - 1, 1 - tail_probability(level, side))
    return np.where(alone, np.nan, quantile * error)


def widened(lower: ByGroup, middle: ByGroup, upper: ByGroup, error: ByGroup) -> tuple[ByGroup, ByGroup]:
    """The index is a product, so the two errors add in squares on the scale of its logarithm."""
    with np.errstate(invalid="ignore", divide="ignore"):
        down, up = np.log(middle / lower), np.fmin(np.log(upper / middle), _ONE_POSITIVE)
        lower = np.where(lower > 0, middle / np.exp(np.hypot(down, error)), 0 * error)
        return lower, upper * np.exp(np.hypot(up, error) - up)
