"""Tests of each group's prevalence against a threshold."""

from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxpool.core import checks
from jaxpool.errors import InputError
from jaxpool.inference.exact.testing import exact_test
from jaxpool.inference.request import ALTERNATIVES, SIDE_OF
from jaxpool.inference.tests.likelihood_tests import likelihood_test
from jaxpool.tables import reports
from jaxpool.tables.batches import Columns, map_batches
from jaxpool.tables.methods import Method, group_data
from jaxpool.tables.options import IndexOptions, RetestOptions, reads_table
from jaxpool.tables.rows.reading import checked
from jaxpool.tables.rows.survey import read_survey

# The interval that inverts each test, so that the two never disagree.
_INTERVALS = {
    "exact": "exact",
    "mid-p": "mid-p",
    "likelihood-ratio": "profile",
    "score": "score",
    "wald": "wald",
}
_WORDING = {"two-sided": "two-sided", "less": "one-sided (less)", "greater": "one-sided (greater)"}


@reads_table(spelt_out=False)
def threshold_test(
    source: Any,
    *,
    null: float | str,
    alternative: str = "two-sided",
    method: str | None = None,
    alpha: float = 0.05,
    sensitivity: float = 1.0,
    specificity: float = 1.0,
    per: float = 1,
    **reading: Unpack[RetestOptions],
) -> pd.DataFrame:
    """Test whether each group's prevalence is below or above `null`.

    Args:
        source: As for `estimate`.
        null: The threshold, such as 0.0005 or "1/2000".
        alternative: "two-sided", "less" (to show that the prevalence is below) or "greater".
        method: "exact", "mid-p", "likelihood-ratio", "score" or "wald". The default is "exact", or with
            clusters or retests "likelihood-ratio".
        alpha: The size of each test. There is no adjustment for the number of groups.
        sensitivity: The assay's.
        specificity: The assay's.
        per: Give prevalences per this many individuals.
        **reading: ...

    Returns:
        The columns of `estimate`, with the interval that agrees with the test, then `null`, `p_value` and
        `verdict`: "below", "above" or "inconclusive".
    """
    layout, per = checked(**reading), reports.check_per(per)
    model = reports.choose_model(layout["cluster"] is not None, sensitivity, specificity)
    name, value = _choose(method, layout), reports.proportion("--null", null, per)
    side = SIDE_OF[checks.choice("alternative", alternative, ALTERNATIVES)]
    alpha = checks.number("alpha", alpha, 0, 0.5)
    limits = Method(model, "mle", _INTERVALS[name], 1 - alpha, side)

    def compute(data: Any) -> Columns:
        found = limits(data)
        if name in ("exact", "mid-p"):
            exact = exact_test(
                data, null=value, alternative=alternative, mid_p=name == "mid-p", assay=model.assay
            )
            return found | {"p_value": np.asarray(exact.p_value)}
        information = "observed" if name == "wald" else "expected"
        test = likelihood_test(
            model, data, null=value, method=name, alternative=alternative, information=information
        )
        return found | {"p_value": test.p_value, "status": np.maximum(found["status"], test.status)}

    survey = read_survey(source, layout, model.assay)
    groups = group_data(survey, model.assay, name)
    found = map_batches(compute, groups.batches(), len(survey.labels))
    status, p_value = reports.review(survey.labels, groups, found), found.pop("p_value")
    # With two modes the test can reject a value between them, which is neither below nor above.
    below, above = (
        (p_value <= alpha) & x
        for x in (found["upper"] <= value * (1 + 1e-9), found["lower"] >= value * (1 - 1e-9))
    )
    columns: dict[str, Any] = reports.counts(survey, groups)
    columns |= {key: values * (1 if key == "correlation" else per) for key, values in found.items()}
    words = [f"{name} test", _WORDING[alternative], f"alpha {alpha:g}", *reports.describe_model(model)]
    columns |= {"null": value * per, "p_value": p_value, "verdict": reports.verdicts(below, above, status)}
    columns |= {"method": ", ".join(words), "status": reports.status_labels(status)}
    return reports.assemble(survey.labels, columns | ({"per": per} if per != 1 else {}))


def _choose(method: str | None, reading: IndexOptions) -> str:
    plain = reading["cluster"] is None and reading["members"] is None
    if method is None:
        return "exact" if plain else "likelihood-ratio"
    checks.choice("method", method, _INTERVALS)
    if method in ("exact", "mid-p", "score") and not plain:
        raise InputError(f"The {method} test is for independent pools. Use --method likelihood-ratio.")
    return method
