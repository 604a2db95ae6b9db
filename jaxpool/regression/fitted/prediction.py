"""Prevalence in new rows: in a typical cluster, and averaged over clusters."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxpool.core.arrays import HostArray
from jaxpool.errors import InputError
from jaxpool.files.messages import notify
from jaxpool.files.sources import Source, read_table
from jaxpool.regression.fitted.limits import average_limits, linear_limits, quantile, spread_limits
from jaxpool.regression.fitted.solution import Solution
from jaxpool.regression.formulas.covariates import Encoding
from jaxpool.regression.likelihood import links

Curve = Callable[[np.ndarray, float], np.ndarray]


def over_intercepts(
    function: Callable[[HostArray], HostArray], sd: Float[HostArray, "draw 1"] | float
) -> Float[HostArray, "*shape"]:
    """The mean of `function(intercept)`. The integrand is smooth, so evenly spaced nodes converge fast."""
    largest = min(float(np.max(sd)), 50)
    reach = 8 + min(largest, 8)
    nodes = np.linspace(-reach, reach, int(2 * reach * max(2, 4 * largest)) + 1) if largest else np.zeros(1)
    weights = np.exp(-(nodes**2) / 2)
    return (
        sum(weight * function(sd * node) for node, weight in zip(nodes, weights, strict=True)) / weights.sum()
    )


def prevalence(link: str, eta: Float[HostArray, "*shape"]) -> Float[HostArray, "*shape"]:
    """Exactly 0 and 1 at infinite values."""
    return np.where(np.isinf(eta), eta > 0, links.probability(link, np.clip(eta, -1e6, 1e6)))


def average(
    link: str, eta: Float[HostArray, "*shape"], sd: Float[HostArray, "draw 1"] | float
) -> Float[HostArray, "*shape"]:
    return np.minimum(over_intercepts(lambda shift: prevalence(link, eta + shift), sd), 1)


def _beta_median(
    link: str, eta: Float[HostArray, "*shape"], correlation: float
) -> Float[HostArray, "*shape"]:
    mean = prevalence(link, eta)
    if correlation < 1e-12:
        return mean
    total = max(1 / correlation - 1, 1e-12)
    return np.where(
        (mean == 0) | (mean == 1), mean, special.betaincinv(mean * total, (1 - mean) * total, 0.5)
    )


def new_rows(encoding: Encoding, source: Source) -> tuple[Float[HostArray, "row coefficient"], pd.Index]:
    """The covariates, and an index for the answers."""
    if isinstance(source, dict):
        source = (
            {name: [x] for name, x in source.items()}
            if all(map(pd.api.types.is_scalar, source.values()))
            else source
        )
    if not encoding.formula.columns and isinstance(source, pd.DataFrame):
        return np.ones((len(source), 1)), source.index
    table = read_table(source, encoding.formula.columns, every=not encoding.formula.columns)
    if not len(table):
        raise InputError("There are no rows to predict.")
    if isinstance(source, pd.DataFrame) and len(source) == len(table):
        return encoding.apply(table), source.index
    return encoding.apply(table), pd.Index(table.places, name=table.unit)


def labelled(kinds: dict[str, Float[HostArray, "3 row"]], index: pd.Index) -> pd.DataFrame:
    """From the estimates and limits of each kind. The one kind of a model without clusters has no name."""
    names = ("prevalence", "lower", "upper")
    columns = {
        f"{kind}_{name}".lstrip("_"): x
        for kind, values in kinds.items()
        for name, x in zip(names, values, strict=True)
    }
    return pd.DataFrame(columns, index=index)


def predict(
    solution: Solution, rows: Float[HostArray, "row coefficient"], method: str, level: float
) -> dict[str, Float[HostArray, "3 row"]]:
    link, clustering = solution.specification.link, solution.specification.clustering
    eta = np.array(linear_limits(solution, rows, method, level)[:3])
    direct = prevalence(link, eta)
    if clustering is None:
        return {"": direct}
    if clustering == "normal":
        curved = _with_spread(solution, rows, eta, lambda eta, sd: average(link, eta, sd), level)
        if method == "profile" and solution.sound:
            searched = rows.any(1)  # a row of zeros has a fixed predictor, and leaves the sd to vary
            curved[1:, searched] = average_limits(solution, rows[searched], level).T
            if not searched.all():
                ends = [
                    average(link, np.zeros(1), min(sd, 50))
                    for sd in spread_limits(solution, method, level)[:2]
                ]
                curved[1:, ~searched] = np.sort(ends, axis=0)
        return {"typical": direct, "average": curved}
    if method == "profile":
        notify("With beta clustering, only the average has profile limits. The typical cluster's are Wald's.")
        eta = np.array(linear_limits(solution, rows, "wald", level)[:3])
    curved = _with_spread(solution, rows, eta, lambda eta, d: _beta_median(link, eta, d), level)
    return {"typical": curved, "average": direct}


def _with_spread(
    solution: Solution,
    rows: Float[HostArray, "row coefficient"],
    eta: Float[HostArray, "3 row"],
    curve: Curve,
    level: float,
) -> Float[HostArray, "3 row"]:
    """By the delta method, carried to the linear predictor so that the limits stay within 0 and 1."""
    spread, covariance, k = solution.spread, solution.covariance, solution.size
    if not solution.sound:
        return eta
    if covariance[-1, -1] == 0:
        return curve(eta, spread)
    finite, step = np.isfinite(eta[0]), 1e-5
    centre = np.where(finite, eta[0], 0)
    along = curve(centre + step, spread) - curve(centre - step, spread)
    across = (curve(centre, spread * (1 + step)) - curve(centre, spread * (1 - step))) / spread
    trade = np.divide(across, along, out=np.zeros(len(rows)), where=along > 0)
    gradient = np.hstack([rows @ solution.transform[:, :k], trade[:, None]])
    half = quantile(level) * np.sqrt((gradient @ covariance * gradient).sum(1))
    return curve(np.where(finite[None], centre[None] + np.array([[0], [-1], [1]]) * half[None], eta), spread)
