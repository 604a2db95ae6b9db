"""The next stage's pool size for each group of a table."""

from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxpool.design import answers
from jaxpool.design.surveys import adaptive
from jaxpool.files.messages import notify
from jaxpool.inference.intervals.methods import interval
from jaxpool.tables import reports
from jaxpool.tables.batches import Columns, group_pools, map_batches
from jaxpool.tables.options import Options
from jaxpool.tables.rows.reading import checked
from jaxpool.tables.rows.survey import read_survey


def next_stage_table(
    source: Any, *, largest_size: int, sensitivity: float, specificity: float, **reading: Unpack[Options]
) -> pd.DataFrame:
    model, largest = (
        reports.choose_model(reading.get("cluster") is not None, sensitivity, specificity),
        len(answers.sizes_up_to(largest_size)),
    )
    survey = read_survey(source, checked(**reading), model.assay)
    groups = group_pools(survey)

    def compute(pools: Any) -> Columns:
        found, size = (
            interval(model, pools),
            adaptive.next_pool_size(pools, largest_size=largest, assay=model.assay),
        )
        columns = {
            "prevalence": found.estimate,
            "lower": found.lower,
            "upper": found.upper,
            "next_size": size,
            "status": found.status,
        }
        return {name: np.asarray(values) for name, values in columns.items()}

    found = map_batches(compute, groups.batches(), len(survey.labels))
    status = reports.review(survey.labels, groups, found)
    notify(
        f"The next size has the least variance at the estimate so far, up to {largest:,}. It "
        "assumes independent "
        f"individuals. {answers.assay_statement(model.assay)} {adaptive.RULE}"
    )
    columns: dict[str, Any] = reports.counts(survey, groups) | found
    columns |= {
        "next_size": pd.array(found["next_size"], dtype="Int64"),
        "status": reports.status_labels(status),
    }
    return reports.assemble(survey.labels, columns)
