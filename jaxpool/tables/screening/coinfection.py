"""The joint prevalences of two infections, from a table with two result columns."""

from typing import Unpack

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxpool.assay import Assay
from jaxpool.core.arrays import HostArray
from jaxpool.errors import InputError
from jaxpool.files.cells.labels import as_list, identify
from jaxpool.files.messages import listed, notify, plural, quoted
from jaxpool.files.sources import Source
from jaxpool.files.table import Codes, key_of
from jaxpool.inference.intervals.methods import interval
from jaxpool.inference.request import tail_probability
from jaxpool.inference.status import Status
from jaxpool.inference.tests.association import independence_test
from jaxpool.models.coinfection.model import Coinfection
from jaxpool.protocols.multiplex.data import MultiplexPools
from jaxpool.tables import reports
from jaxpool.tables.options import IndexOptions, PairOptions, reads_table
from jaxpool.tables.rows.reading import checked, open_table
from jaxpool.tables.rows.survey import Survey, survey_of


@reads_table()
def coinfection(
    source: Source,
    *,
    sensitivity: float = 1.0,
    specificity: float = 1.0,
    second_sensitivity: float | None = None,
    second_specificity: float | None = None,
    level: float = 0.95,
    **reading: Unpack[PairOptions],
) -> pd.DataFrame:
    """The prevalences of two infections and of both, from pools that each have a `result` for the two.

    Args:
        source: As for `estimate`. A row is one pool.
        sensitivity: The assay's.
        specificity: The assay's.
        second_sensitivity: For the second result, if it differs.
        second_specificity: The same.
        level: Of the limits.
        **reading: ...

    Returns:
        A row for each group: `pools`; `first`, `second` and `both`, each with profile limits; `odds_ratio`
        with Wald limits; the `p_value` of independence; and `status`.
    """
    layout = checked(**reading)
    tail_probability(level, "two-sided")
    if layout["target"] is None and len(as_list(layout["result"])) != 2:
        raise InputError(
            "Give --result twice: a column for each of the two infections. If each result has its own row, "
            "give --target and --pool."
        )
    if layout["target"] is not None and layout["pool"] is None:
        raise InputError("To match a pool's two results, give --pool, the column of pool ids.")
    if layout["target"] is not None and key_of(layout["target"]) in map(key_of, as_list(layout["by"])):
        raise InputError("Each group needs both infections, so leave --target's column out of --by.")
    second = Assay(
        sensitivity if second_sensitivity is None else second_sensitivity,
        specificity if second_specificity is None else second_specificity,
    )
    model = Coinfection(Assay(sensitivity, specificity), second)
    labels, data = _paired(survey_of(open_table(source, layout), layout), layout)
    test = independence_test(model, data, level=level)
    columns, status = {"pools": data.count.sum(1)}, test.status
    for name in model.parameter_names:
        found = interval(model, data, parameter=name, level=level)
        columns |= {name: found.estimate, f"{name}_lower": found.lower, f"{name}_upper": found.upper}
        status = np.maximum(status, found.status)
    columns |= {"odds_ratio": test.odds_ratio, "odds_ratio_lower": test.lower, "odds_ratio_upper": test.upper}
    if doubtful := int((status > Status.BOUNDARY).sum()):
        notify(f"The estimates of {plural(doubtful, 'group')} are not to be relied on: see the status.")
    return reports.assemble(
        labels, {**columns, "p_value": test.p_value, "status": reports.status_labels(np.asarray(status))}
    )


def _infections(survey: Survey, layout: IndexOptions) -> list[object]:
    if layout["target"] is None:
        return list(as_list(layout["result"]))
    found = survey.labels.iloc[:, -1].dropna().drop_duplicates().sort_values().tolist()
    if len(found) != 2:
        raise InputError(
            f"--target must name two infections, but has {listed(list(map(quoted, found)), 12)}. "
            "Choose two with --where."
        )
    notify(f"The first infection is {quoted(found[0])}, and the second is {quoted(found[1])}.")
    return list(found)


def _matched(
    survey: Survey, layout: IndexOptions, group: Codes
) -> tuple[Int[HostArray, "pool"], Int[HostArray, "pool"]]:
    """For each pool with both results, its entries for the first and for the second."""
    if layout["target"] is None:  # each result then has the same pools of a group, in the same order
        pool = pd.Series(survey.group).groupby(survey.group).cumcount().to_numpy()
    else:
        pool = identify([survey.table.column(x, "--pool") for x in as_list(layout["pool"])])
    key, tested = pool * (group.max() + 1) + group, survey.count > 0
    first, second = (
        np.flatnonzero(tested & (survey.labels.iloc[:, -1] == name).to_numpy()[survey.group])
        for name in _infections(survey, layout)
    )
    common, one, two = np.intersect1d(key[first], key[second], return_indices=True)
    if not len(common):
        raise InputError("No pool has both results.")
    if (half := tested & ~np.isin(key, common)).any():
        notify(
            f"Left out {plural(int(half.sum()), 'pool')} with only one of the two results "
            f"({survey.table.locate(half)})."
        )
    return first[one], second[two]


def _paired(survey: Survey, layout: IndexOptions) -> tuple[pd.DataFrame, MultiplexPools]:
    """The survey has each pool twice, and its last label says for which result."""
    shared = survey.labels.iloc[:, :-1]
    group = (
        shared.groupby(list(shared), dropna=False, sort=False, observed=True).ngroup().to_numpy()
        if len(shared.columns)
        else np.zeros(len(shared), int)
    )
    if (several := survey.count > 1).any():
        where = survey.table.locate(np.flatnonzero(several)[:1])
        raise InputError(
            f"Counts of positives do not say which pools had both, as in {where}. Give a row for each pool."
        )
    first, second = _matched(survey, layout, group[survey.group])
    if (unequal := survey.size[first] != survey.size[second]).any():
        where = survey.table.locate(np.sort([first[unequal][0], second[unequal][0]]))
        raise InputError(f"A pool has one size for the first infection and another for the second ({where}).")
    (kept, row), (sizes, kind) = (
        np.unique(x, return_inverse=True) for x in (group[survey.group[first]], survey.size[first])
    )
    readings = np.zeros((len(kept), len(sizes), 4), int)
    np.add.at(readings, (row, kind, survey.positive[first] + 2 * survey.positive[second]), 1)
    labels = shared.iloc[np.unique(group, return_index=True)[1][kept]].reset_index(drop=True)
    return labels, MultiplexPools(sizes, readings)
