"""Results that the stated accuracy of the assay cannot explain."""

import numpy as np
import pandas as pd

from jaxpool.assay import Assay
from jaxpool.files.cells.labels import describe_groups
from jaxpool.files.messages import notify
from jaxpool.files.table import Codes

_MISFIT = 0.01  # the chance that any group of a sound table is said not to fit the assay


def mention_misfit(labels: pd.DataFrame, group: Codes, count: Codes, positive: Codes, assay: Assay) -> None:
    """No prevalence gives a test a chance of being positive outside 1 - specificity to sensitivity."""
    if assay._perfect:
        return
    from scipy.special import bdtr

    pools, hits = (np.bincount(group, x, len(labels)).astype(np.int64) for x in (count, positive))
    sides = (
        ("positive", hits, "specificity", assay.specificity),
        ("negative", pools - hits, "sensitivity", assay.sensitivity),
    )
    for result, seen, name, accuracy in sides:
        best = float(np.max(accuracy))  # where the tests differ, the one that errs least
        if (odd := bdtr(seen, pools, 1 - best) < _MISFIT / len(pools)).any():
            notify(
                f"There are far fewer {result} tests in {describe_groups(labels, odd)} than a {name} of "
                f"{best:g} gives by error alone. Check --{name}, and do not rely on those limits.",
                groups=labels[odd],
            )
