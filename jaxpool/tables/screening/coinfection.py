"""The joint prevalences of two infections, from a table with two result columns."""

from typing import Unpack

import numpy as np
import pandas as pd

from jaxpool.assay import Assay
from jaxpool.errors import InputError
from jaxpool.files.cells.labels import as_list
from jaxpool.files.messages import notify, plural
from jaxpool.files.sources import Source
from jaxpool.inference.intervals.methods import interval
from jaxpool.inference.request import tail_probability
from jaxpool.inference.status import Status
from jaxpool.inference.tests.association import independence_test
from jaxpool.models.coinfection.model import Coinfection
from jaxpool.protocols.multiplex.data import MultiplexPools
from jaxpool.tables import reports
from jaxpool.tables.options import Options, reads_table
from jaxpool.tables.rows.reading import checked, flag_of, open_table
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
    **reading: Unpack[Options],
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
    if len(as_list(layout["result"])) != 2:
        raise InputError("Give --result twice: a column for each of the two infections.")
    for name in ("cluster", "screen", "individuals"):
        if layout.get(name) is not None:
            raise InputError(
                f"Coinfection is for independent pools with both results, so leave out {flag_of(name)}."
            )
    second = Assay(
        sensitivity if second_sensitivity is None else second_sensitivity,
        specificity if second_specificity is None else second_specificity,
    )
    model = Coinfection(Assay(sensitivity, specificity), second)
    labels, data = _paired(survey_of(open_table(source, layout), layout), as_list(layout["result"]))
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


def _paired(survey: Survey, results: list[str]) -> tuple[pd.DataFrame, MultiplexPools]:
    """The survey has each pool twice, and its last label says for which result."""
    target = (survey.labels.iloc[:, -1] == results[1]).to_numpy()[survey.group]
    shared = survey.labels.iloc[:, :-1]
    group = (
        shared.groupby(list(shared), dropna=False, sort=False, observed=True).ngroup().to_numpy()
        if len(shared.columns)
        else np.zeros(len(shared), int)
    )
    # A group that has no result at all for one infection has lost those rows, and has no pair.
    whole = (np.bincount(group) == 2)[group][survey.group]
    first, second = np.flatnonzero(whole & ~target), np.flatnonzero(whole & target)
    if (several := survey.count > 1).any():
        where = survey.table.locate(np.flatnonzero(several)[:1])
        raise InputError(
            f"Counts of positives do not say which pools had both, as in {where}. Give a row for each pool."
        )
    tested = (survey.count[first] > 0) & (survey.count[second] > 0)
    if (half := (survey.count[first] != survey.count[second])).any():
        notify(
            f"Left out {plural(int(half.sum()), 'pool')} with only one of the two results "
            f"({survey.table.locate(first[half])})."
        )
    if not tested.any():
        raise InputError("No pool has both results.")
    first, second = first[tested], second[tested]
    (kept, row), (sizes, kind) = (
        np.unique(x, return_inverse=True) for x in (group[survey.group[first]], survey.size[first])
    )
    readings = np.zeros((len(kept), len(sizes), 4), int)
    np.add.at(readings, (row, kind, survey.positive[first] + 2 * survey.positive[second]), 1)
    labels = shared.iloc[np.unique(group, return_index=True)[1][kept]].reset_index(drop=True)
    return labels, MultiplexPools(sizes, readings)
