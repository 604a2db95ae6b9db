"""Likelihood-ratio and Wald tests of terms, and of one model against a larger one."""

import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import stats

from jaxpool.core.arrays import HostArray
from jaxpool.errors import InputError
from jaxpool.files.messages import closest, did_you_mean, listed, notify, quoted
from jaxpool.regression.fitted.solution import Solution
from jaxpool.regression.formulas.basis import whitening

METHODS = ("likelihood-ratio", "wald")
_COLUMNS = ["term", "statistic", "df", "p_value", "method"]


def highest_with(solution: Solution, matrix: Float[HostArray, "row column"]) -> float:
    """The highest log-likelihood with these covariates in place of the fit's."""
    whitened = matrix @ whitening(matrix, [""] * matrix.shape[1]) if matrix.shape[1] else matrix
    return solution.specification.highest(whitened)


def _ratio(
    larger: Solution, smaller: float, df: int, *, boundary: bool = False
) -> tuple[float, int, float, str]:
    """A spread of 0 is on its bound, so it counts half the time."""
    statistic = 2 * (larger.log_likelihood - smaller) if larger.sound else np.nan
    if larger.sound and not statistic > -1e-3:
        notify("A smaller model failed to fit, or fitted better than the full one, so its test is missing.")
        statistic = np.nan
    statistic = 0.0 if statistic < 1e-8 else statistic
    tails = [stats.chi2.sf(statistic, n) if n else 0.0 for n in (df, df - boundary)]
    return statistic, df, 1.0 if statistic == 0 else float(np.mean(tails)), METHODS[0]


def _wald(solution: Solution, columns: list[int]) -> tuple[float, int, float, str]:
    estimate, k = solution.combine(np.eye(solution.size)[columns])[0], solution.size
    if not np.isfinite(estimate).all():
        return np.nan, len(columns), np.nan, METHODS[1]
    directions = np.linalg.qr(solution.transform[columns].T)[0].T
    values = directions @ solution.vector[:k]
    statistic = values @ np.linalg.solve(directions @ solution.covariance[:k, :k] @ directions.T, values)
    return statistic, len(columns), stats.chi2.sf(statistic, len(columns)), METHODS[1]


def _hypotheses(solution: Solution, wanted: list[str]) -> dict[str, list[int]]:
    """The columns that each test sets to 0."""
    encoding = solution.specification.records.encoding
    if not wanted:
        # Within an interaction, the test of a main effect would depend on the baseline.
        factors = {term: {factor.expr for factor in term.factors} for term in encoding.terms}
        return {
            str(term): columns
            for term, columns in encoding.terms.items()
            if columns and str(term) != "1" and not any(factors[term] < other for other in factors.values())
        }
    known = {name: [i] for i, name in enumerate(encoding.names)}
    known |= {str(term): columns for term, columns in encoding.terms.items() if columns}
    for name in wanted:
        if name not in known:
            raise InputError(
                f"There is no term {quoted(name)}.{did_you_mean(closest(str(name), list(known)))} "
                f"The terms and coefficients are {listed(list(map(quoted, known)), 20)}."
            )
    return {" + ".join(wanted): sorted({i for name in wanted for i in known[name]})}


def term_tests(solution: Solution, wanted: list[str], method: str) -> pd.DataFrame:
    specification, rows = solution.specification, []
    for name, columns in _hypotheses(solution, wanted).items():
        if method == "wald":
            rows.append((name, *_wald(solution, columns)))
        else:
            rest = np.delete(specification.records.matrix, columns, axis=1)
            rows.append((name, *_ratio(solution, highest_with(solution, rest), len(columns))))
    if specification.clustering and not wanted and method != "wald":
        without = dataclasses.replace(specification, clustering=None).highest(solution.whitened)
        rows.append((str(specification.spread_name), *_ratio(solution, without, 1, boundary=True)))
    return pd.DataFrame(rows, columns=_COLUMNS).set_index("term")


def compare(first: Solution, second: Solution) -> pd.Series:
    small, large = sorted((first, second), key=lambda solution: len(solution.vector))
    _check_nested(small, large)
    value, df = small.log_likelihood if small.sound else np.nan, len(large.vector) - len(small.vector)
    boundary = small.specification.clustering != large.specification.clustering
    return pd.Series(_ratio(large, value, df, boundary=boundary), index=_COLUMNS[1:])


def _check_nested(small: Solution, large: Solution) -> None:
    ours, theirs = small.specification, large.specification
    facts = [
        (x.test, x.unit, x.weight, *x.counts, *x.assay._spread(len(x.tests)))
        for x in (ours.records, theirs.records)
    ]
    if ours.link != theirs.link or not all(map(np.array_equal, *facts)):
        raise InputError("A likelihood-ratio test needs the same rows, link and accuracy in both fits.")
    left = small.whitened - large.whitened @ (large.whitened.T @ small.whitened) / len(small.whitened)
    clusters = [list(x.records.levels.values()) for x in (ours, theirs)]
    same = ours.clustering is None or (
        ours.clustering == theirs.clustering and np.array_equal(clusters[0], clusters[1])
    )
    if abs(left).max() > 1e-5 or not same or len(small.vector) == len(large.vector):
        raise InputError("Neither model is nested in the other, so compare their AIC instead.")
