"""How far each test's result is from its chance under the model."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import special, stats

from jaxpool.core.arrays import HostArray
from jaxpool.regression.fitted.prediction import over_intercepts
from jaxpool.regression.fitted.solution import Solution
from jaxpool.regression.formulas.records import Records
from jaxpool.regression.likelihood import links


def saturated(records: Records) -> float:
    """The log-likelihood if every row had its own chance of a positive test: 0 for rows of one pool."""
    positive, count = records.counts
    several = count > 1
    return float(stats.binom.logpmf(positive[several], count[several], (positive / count)[several]).sum())


def _clean(solution: Solution) -> Float[HostArray, "test"]:
    """The chance that each test's pool holds no positive, averaged over clusters."""
    specification, spread = solution.specification, solution.spread
    records, eta = specification.records, solution.whitened @ solution.vector[: solution.size]

    def log_clean(shift: Float[HostArray, ""] | float) -> Float[HostArray, "test"]:
        return records.by_test(links.log_negative(specification.link, eta + shift))

    if specification.clustering != "beta" or spread < 1e-9:
        return over_intercepts(
            lambda shift: np.exp(log_clean(shift)), spread * (specification.clustering == "normal")
        )
    size, total = records.by_test(np.ones(len(eta))), max(1 / spread - 1, 1e-12)
    negative = np.maximum(total * np.exp(log_clean(0) / size), 1e-300)
    return np.exp(special.betaln(total, size) - special.betaln(negative, size))


def _retests(records: Records) -> Bool[HostArray, "test"]:
    """The tests that share a member with a larger test, or with an earlier one of their size."""
    size = np.bincount(records.test)
    rank = np.argsort(np.argsort(-size, kind="stable"))
    first = np.full(len(records.weight), len(size))
    np.minimum.at(first, records.unit, rank[records.test])
    return np.bincount(records.test, first[records.unit] < rank[records.test]) > 0


def residuals(solution: Solution) -> pd.DataFrame:
    records = solution.specification.records
    (positive, count), (sensitivity, specificity) = records.counts, records.assay._spread(len(records.tests))
    chance = sensitivity - (sensitivity + specificity - 1) * _clean(solution)
    # Whether a retest was run depends on earlier results, so its chance over all pools says nothing.
    chance = np.where(_retests(records) | (not solution.sound), np.nan, np.clip(chance, 1e-300, 1 - 1e-16))
    expected = count * chance
    gap = positive - expected
    deviance = 2 * (
        special.rel_entr(positive, expected) + special.rel_entr(count - positive, count - expected)
    )
    columns = {
        "pools": count,
        "positive": positive,
        "fitted": chance,
        "response": gap / count,
        "pearson": gap / np.sqrt(expected * (1 - chance)),
        "deviance": np.sign(gap) * np.sqrt(np.maximum(deviance, 0)),
    }
    return pd.DataFrame(columns, index=records.tests)
