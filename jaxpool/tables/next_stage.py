"""The next stage's pool size for each group of a table."""

from typing import Unpack

import numpy as np
import pandas as pd

from jaxpool.design import answers
from jaxpool.design.surveys import adaptive
from jaxpool.files.messages import notify
from jaxpool.files.sources import Source
from jaxpool.protocols.pools.data import Pools
from jaxpool.tables import cautions, reports
from jaxpool.tables.batches import Columns, group_pools, map_batches
from jaxpool.tables.methods import Method
from jaxpool.tables.options import Options
from jaxpool.tables.rows.reading import checked
from jaxpool.tables.rows.survey import read_survey


def next_stage_table(
    source: Source, *, largest_size: int, sensitivity: float, specificity: float, **reading: Unpack[Options]
) -> pd.DataFrame:
    layout, largest = checked(**reading), len(answers.sizes_up_to(largest_size))
    model = reports.choose_model(layout, sensitivity, specificity)
    survey = read_survey(source, layout, model.assay)
    groups = group_pools(survey)

    def compute(pools: Pools) -> Columns:
        size = adaptive.next_pool_size(pools, largest_size=largest, assay=model.assay)
        return Method(model, "mle", "profile", 0.95, "two-sided")(pools) | {"next_size": np.asarray(size)}

    found = map_batches(compute, groups.batches(), len(survey.labels))
    status = reports.review(survey.labels, groups, found, model)
    cautions.mention_clusters(survey, model)
    notify(
        f"The next size has the least variance at the estimate so far, up to {largest:,}. It assumes "
        f"independent individuals. {answers.assay_statement(model.assay)} {adaptive.RULE}"
    )
    columns: dict[str, object] = {**reports.counts(survey, groups), **found}
    columns |= {
        "next_size": pd.array(found["next_size"], dtype="Int64"),
        "status": reports.status_labels(status),
    }
    return reports.assemble(survey.labels, columns)
