"""Comparisons of every two groups."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Unpack

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxpool.core import checks
from jaxpool.core.arrays import HostArray
from jaxpool.errors import InputError
from jaxpool.files.cells.labels import as_list, describe_groups
from jaxpool.files.messages import notify
from jaxpool.files.sources import Source
from jaxpool.inference.request import tail_probability
from jaxpool.inference.status import Status
from jaxpool.inference.tests import comparison
from jaxpool.protocols.pools.data import Pools
from jaxpool.tables import cautions, reports
from jaxpool.tables.batches import Chosen, Columns, PoolGroups, group_pools, map_batches, split
from jaxpool.tables.options import PoolOptions, reads_table
from jaxpool.tables.rows.reading import checked
from jaxpool.tables.rows.survey import read_survey

MOST_PAIRS = 100_000
_Pairs = Int[HostArray, " pair"]  # a group for each


@reads_table(spelt_out=False)
def pairwise(
    source: Source,
    *,
    between: str,
    by: str | Sequence[str] | None = None,
    contrast: str = "difference",
    interval: str = "profile",
    level: float = 0.95,
    sensitivity: float = 1.0,
    specificity: float = 1.0,
    per: float | str = 1,
    **reading: Unpack[PoolOptions],
) -> pd.DataFrame:
    """Compare the prevalence between every two labels of a column, as independent samples.

    Args:
        source: As for `estimate`.
        between: The column whose labels are compared. With `date`, it may be the `period`, such as "year".
        by: Columns to group by. Comparisons are made within each group.
        contrast: "difference" (first - second) or "ratio" (first / second).
        interval: A method of `compare`.
        level: The confidence level of each interval on its own.
        sensitivity: The assay's.
        specificity: The assay's.
        per: Give differences per this many individuals.
        **reading: ...

    Returns:
        A row for each pair: the group's labels, `first`, `second`, `difference` or `ratio`, `lower`, `upper`,
        `p_value`, `adjusted_p_value` (Holm's, over all rows), `method` and `status`.
    """
    over_time = between == reading.get("period")
    layout = checked(by=[*as_list(by), *([] if over_time else [between])], **reading)
    model, per = (
        reports.choose_model(layout, sensitivity, specificity),
        reports.check_per(per),
    )
    _check(contrast, interval, level, per)
    survey = read_survey(source, layout, model.assay)
    groups, compared = group_pools(survey), between
    if (empty := groups.pools == 0).any():
        notify(f"There are no pools, and so no comparisons, for {describe_groups(survey.labels, empty)}.")
    shared = survey.labels.drop(columns=compared)
    first, second = _pairs(shared, ~empty, compared)

    def compute(data: tuple[Pools, Pools]) -> Columns:
        found = comparison.compare(model, *data, contrast=contrast, method=interval, level=level)
        limits = {contrast: found.estimate * per, "lower": found.lower * per, "upper": found.upper * per}
        limits |= {"p_value": found.p_value, "status": found.status}
        return {name: np.asarray(x) for name, x in limits.items()}

    found = map_batches(compute, _batches(groups, first, second), len(first))
    labels = shared.iloc[first].reset_index(drop=True)
    names = {x: survey.labels[compared].array[i] for x, i in (("first", first), ("second", second))}
    status = reports.review(labels.assign(**names), _as_pairs(groups, first, second), found, model)
    cautions.mention_clusters(survey, model)
    words = [f"{level * 100:g}% {interval} interval", "two-sided", *reports.describe_model(model)]
    adjusted = holm(np.where(status <= Status.BOUNDARY, found["p_value"], np.nan))
    rest = {"adjusted_p_value": adjusted, "method": ", ".join(words), "status": reports.status_labels(status)}
    return reports.assemble(labels, names | found | rest | ({"per": per} if per != 1 else {}))


def _check(contrast: str, interval: str, level: float, per: float) -> None:
    tail_probability(level, "two-sided")
    checks.choice("interval", interval, comparison.METHODS)
    if checks.choice("contrast", contrast, ("difference", "ratio")) == "ratio" and per != 1:
        raise InputError("A ratio has no scale, so leave out --per.")


def _pairs(shared: pd.DataFrame, usable: Bool[HostArray, " group"], name: str) -> tuple[_Pairs, _Pairs]:
    family = np.zeros(len(shared), int)
    if not shared.columns.empty:
        family = (
            shared.groupby(list(shared.columns), dropna=False, sort=False, observed=True).ngroup().to_numpy()
        )
    order = np.flatnonzero(usable)[np.argsort(family[usable], kind="stable")]
    later = np.searchsorted(family[order], family[order], "right") - np.arange(len(order)) - 1
    if not later.any():
        raise InputError(f"There is nothing to compare: no group has pools under two labels of {name!r}.")
    if later.sum() > MOST_PAIRS:
        raise InputError(
            f"There are {later.sum():,} pairs, above the limit of {MOST_PAIRS:,}. Use --by or --where."
        )
    first = np.repeat(np.arange(len(order)), later)
    return order[first], order[first + 1 + np.arange(len(first)) - np.searchsorted(first, first)]


def _batches(
    groups: PoolGroups, first: _Pairs, second: _Pairs
) -> Iterator[tuple[Chosen, tuple[Pools, Pools]]]:
    classes = groups.classes[first] * (groups.classes.max() + 1) + groups.classes[second]
    for rows in split(classes, np.ones(len(first), bool)):
        yield rows, (groups.take(first[rows]), groups.take(second[rows]))


def _as_pairs(groups: PoolGroups, first: _Pairs, second: _Pairs) -> PoolGroups:
    """A pair is as weak as its weaker group."""
    clusters = (
        None if groups.clusters is None else np.minimum(groups.clusters[first], groups.clusters[second])
    )
    return dataclasses.replace(
        groups, pools=np.minimum(groups.pools[first], groups.pools[second]), clusters=clusters
    )


def holm(p_values: Float[HostArray, " pair"]) -> Float[HostArray, " pair"]:
    """Holm's step-down adjustment. Missing values stay so, and do not count as tests."""
    order = np.argsort(p_values)[: np.count_nonzero(~np.isnan(p_values))]
    adjusted = np.full(len(p_values), np.nan)
    adjusted[order] = np.minimum(np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1)), 1)
    return adjusted
