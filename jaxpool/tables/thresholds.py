"""Tests of each group's prevalence against a threshold."""

from typing import Unpack

import numpy as np
import pandas as pd

from jaxpool.core import checks
from jaxpool.errors import InputError
from jaxpool.files.sources import Source
from jaxpool.inference.estimators import point_estimate
from jaxpool.inference.exact.testing import exact_test
from jaxpool.inference.request import ALTERNATIVES, SIDE_OF
from jaxpool.inference.tests.likelihood_tests import likelihood_test
from jaxpool.protocols.base import Data
from jaxpool.protocols.pools.data import Pools
from jaxpool.tables import cautions, reports, validation
from jaxpool.tables.batches import Columns, map_batches
from jaxpool.tables.methods import Key, Method, group_data
from jaxpool.tables.options import IndexOptions, RetestOptions, TestOptions, reads_table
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
    source: Source,
    *,
    null: float | str,
    alternative: str = "two-sided",
    method: str | None = None,
    alpha: float = 0.05,
    sensitivity: validation.Accuracy = 1.0,
    specificity: validation.Accuracy = 1.0,
    per: float | str = 1,
    **reading: Unpack[TestOptions],
) -> pd.DataFrame:
    """Test whether each group's prevalence is below or above `null`.

    Args:
        source: As for `estimate`.
        null: The threshold, such as 0.0005 or "1/2000".
        alternative: "two-sided", "less" (to show that the prevalence is below) or "greater".
        method: "exact", "mid-p", "likelihood-ratio", "score", "wald" or "simulation". The default is
            "exact", or with clusters, retests or validation counts "likelihood-ratio". "simulation"
            calibrates that one on datasets drawn under the null, which suits clusters with few positives. It
            gives no limits.
        alpha: The size of each test. There is no adjustment for the number of groups.
        sensitivity: The assay's, or its validation counts, such as "45/50", to allow for their uncertainty.
        specificity: Likewise.
        per: Give prevalences per this many individuals.
        **reading: ...

    Returns:
        The columns of `estimate`, with the interval that agrees with the test, then `null`, `p_value` and
        `verdict`: "below", "above" or "inconclusive".
    """
    seed = reading.pop("key", None)
    rest: RetestOptions = reading
    layout, per = checked(**rest), reports.check_per(per)
    sensitivity, specificity, studies = validation.split(sensitivity, specificity)
    method = "likelihood-ratio" if studies and method is None else method
    plain = method == "likelihood-ratio" and not layout["members"]
    known = reports.choose_model(layout, sensitivity, specificity)
    remedy = "leave out --members" if layout["members"] else "leave out --method"
    model = validation.with_studies(known, studies, likelihood=plain, remedy=remedy)
    name, value = _choose(method, layout), reports.proportion("--null", null, per)
    side = SIDE_OF[checks.choice("alternative", alternative, ALTERNATIVES)]
    alpha = checks.number("alpha", alpha, 0, 0.5)
    key = 0 if seed is None else seed

    def limits() -> Method:
        return Method(model, "mle", _INTERVALS[name], 1 - alpha, side)

    def compute(data: Data) -> Columns:
        if name == "simulation":
            return _simulated(model, data, value, alternative, key)
        found = limits()(data)
        if name in ("exact", "mid-p"):
            assert isinstance(data, Pools)
            exact = exact_test(
                data, null=value, alternative=alternative, mid_p=name == "mid-p", assay=model.assay
            )
            return found | {"p_value": np.asarray(exact.p_value)}
        information = "observed" if name == "wald" else "expected"
        test = likelihood_test(
            model, data, null=value, method=name, alternative=alternative, information=information
        )
        return found | {
            "p_value": np.asarray(test.p_value),
            "status": np.maximum(found["status"], test.status),
        }

    survey = read_survey(source, layout, model.assay)
    groups = group_data(survey, model.assay, name)
    found = map_batches(compute, groups.batches(), len(survey.labels))
    status, p_value = reports.review(survey.labels, groups, found, model), found.pop("p_value")
    cautions.mention_clusters(survey, model)
    if name == "simulation":
        below = (alternative != "greater") & (found["prevalence"] < value)
        above = (alternative != "less") & (found["prevalence"] > value)
    else:
        cautions.mention_simulation(survey)
        # With two modes the test can reject a value between them, which is neither below nor above.
        below, above = found["upper"] <= value * (1 + 1e-9), found["lower"] >= value * (1 - 1e-9)
        cautions.mention_exact(survey, limits(), value, below & (p_value <= alpha), "--method")
    verdict = reports.verdicts(below & (p_value <= alpha), above & (p_value <= alpha), status)
    columns: dict[str, object] = {**reports.counts(survey, groups), **reports.scaled(found, per)}
    words = [f"{name} test", _WORDING[alternative], f"alpha {alpha:g}", *reports.describe_model(model)]
    columns |= {"null": value * per, "p_value": p_value, "verdict": verdict}
    columns |= {"method": ", ".join(words), "status": reports.status_labels(status)}
    return reports.assemble(survey.labels, columns | ({"per": per} if per != 1 else {}))


def _simulated(model: reports.TableModel, data: Data, null: float, alternative: str, key: Key) -> Columns:
    """Limits that agreed with this test would take a simulation at every prevalence, so there are none."""
    test = likelihood_test(model, data, null=null, alternative=alternative, against="simulation", key=key)
    params = point_estimate(model, data).params
    first = {"prevalence": params["prevalence"], "lower": np.nan, "upper": np.nan}
    columns = first | params | {"p_value": test.p_value, "status": test.status}
    return {name: np.asarray(x) for name, x in columns.items()}


def _choose(method: str | None, reading: IndexOptions) -> str:
    plain = reading["cluster"] is None and reading["members"] is None
    if method is None:
        return "exact" if plain else "likelihood-ratio"
    checks.choice("method", method, [*_INTERVALS, "simulation"])
    if method == "simulation" and reading["members"] is not None:
        raise InputError(
            "Simulation repeats the same tests, but retests depend on results. Leave out --method."
        )
    if method in ("exact", "mid-p", "score") and not plain:
        raise InputError(
            f"The {method} test is for independent pools. Use --method likelihood-ratio or simulation."
        )
    return method
