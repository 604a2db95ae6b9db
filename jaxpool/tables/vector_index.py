"""The vector index: infected vectors caught in a trap night, summed over species."""

import dataclasses
from typing import Any

import numpy as np

from jaxpool.files.cells.labels import combine, describe_groups, read_labels
from jaxpool.files.cells.numbers import is_missing
from jaxpool.files.messages import notify
from jaxpool.inference.status import Status
from jaxpool.tables import reports
from jaxpool.tables.batches import Columns, map_batches
from jaxpool.tables.methods import group_data
from jaxpool.tables.options import IndexOptions
from jaxpool.tables.rows.reading import amounts, check_amounts
from jaxpool.tables.rows.survey import Survey


def vector_index(survey: Survey, reading: IndexOptions, method: Any, found: Columns) -> Columns:
    """The sum of prevalence times catch a night. The catch is taken as known.

    One species has its prevalence's limits, scaled. Several are combined by the method of variance estimates
    recovery (Zou and Donner, 2008): the distances to their limits add in squares.
    """
    parts, owner = survey, np.arange(len(survey.labels))
    if reading["species"] is not None:
        parts, owner = _by_species(survey, reading["species"])
        groups = group_data(parts, method.model.assay, method.interval)
        found = map_batches(method, groups.batches(), len(owner))
        # A species that was not caught is no fault.
        caught_or_not = dataclasses.replace(groups, pools=np.maximum(groups.pools, 1))
        found["status"] = reports.review(parts.labels, caught_or_not, found, method.advice)
    abundance, sound = _abundance(parts, reading, owner), found["status"] <= Status.BOUNDARY

    def total(values: np.ndarray, power: int = 1) -> np.ndarray:
        # Empty traps caught no infected vector, whatever the prevalence.
        return np.bincount(owner, np.where(abundance == 0, 0, abundance * values) ** power) ** (1 / power)

    centre = np.where(sound | (found["status"] == Status.UNDEFINED), found["prevalence"], np.nan)
    # An estimate from one method can lie outside the limits from another.
    inside = np.where(sound, np.clip(centre, found["lower"], found["upper"]), np.nan)
    caught = np.bincount(owner, abundance)
    lower = total(inside) - total(inside - found["lower"], 2)
    upper = total(inside) + total(found["upper"] - inside, 2)
    return {
        "abundance": caught,
        "vector_index": total(centre),
        "vector_index_lower": np.where(
            caught > 0, 0 if method.side == "upper" else np.maximum(lower, 0), np.nan
        ),
        "vector_index_upper": np.where(caught > 0, caught if method.side == "lower" else upper, np.nan),
    }


def _by_species(survey: Survey, name: Any) -> tuple[Survey, np.ndarray]:
    columns = [
        (survey.group, survey.labels.index.to_series()),
        read_labels(survey.table.column(name, "--species")),
    ]
    group, pairs = combine(columns, len(survey.group))
    owner = pairs.iloc[:, 0].to_numpy()
    labels = survey.labels.iloc[owner].reset_index(drop=True)
    labels.insert(labels.shape[1], "species", pairs.iloc[:, 1], allow_duplicates=True)
    return dataclasses.replace(survey, group=group, labels=labels), owner


def _abundance(survey: Survey, reading: IndexOptions, owner: np.ndarray) -> np.ndarray:
    """Individuals a trap night. Empty traps, and catches that have no result, count."""
    table, known = survey.table, np.isfinite(survey.caught) & (survey.caught >= 0)
    nights = amounts(table, reading["trap_nights"], "--trap-nights", reading["decimal"], whole=False)
    check_amounts(table, reading["trap_nights"], "--trap-nights", nights, known, "Trap nights", np.inf)
    shared = np.zeros(len(owner))
    if reading["species"] is not None:  # a trap that caught no species was empty for every one
        blank = (survey.caught == 0) & is_missing(table.column(reading["species"], "--species").as_labels())
        shared = np.bincount(owner, survey.total(np.where(blank, nights, 0)))[owner]
        known &= ~blank
    caught, nights = (survey.total(np.where(known, x, 0)) for x in (survey.caught, nights))
    nights = nights + shared
    if (nights == 0).any():
        notify(
            f"With no trap nights there is no vector index for {describe_groups(survey.labels, nights == 0)}."
        )
    return caught / np.where(nights > 0, nights, np.nan)
