"""Confidence limits for combinations of the coefficients, and for the spread between clusters."""

import functools
from collections.abc import Callable

import numpy as np

from jaxpool.files.messages import notify
from jaxpool.inference.intervals.methods import interval
from jaxpool.inference.request import normal_quantile, tail_probability
from jaxpool.inference.status import Status
from jaxpool.regression.fitted.solution import Solution
from jaxpool.regression.formulas.basis import starting_with
from jaxpool.regression.likelihood import links

METHODS = ("wald", "profile")
_DOUBLINGS = 8


def quantile(level: float) -> float:
    return float(normal_quantile(tail_probability(level, "two-sided"))[0])


def linear_limits(solution: Solution, rows: np.ndarray, method: str, level: float) -> tuple[np.ndarray, ...]:
    """The estimates, lower and upper limits, and where these are from the profile.

    An infinite estimate has no Wald limits, so it always gets the profile's.
    """
    estimate, error = solution.combine(rows)
    limits = estimate[:, None] + quantile(level) * error[:, None] * np.array([[-1, 1]])
    profiled = (np.isnan(error) | (method == "profile")) & solution.sound & rows.any(1)
    distinct, which = np.unique(rows[profiled], axis=0, return_inverse=True)
    found = np.reshape([_profile(solution, row, level) for row in distinct], (-1, 2))
    if np.isnan(found).any():
        notify("The search for some profile limits failed, so they are missing.")
    limits[profiled] = found[which.ravel()]
    return estimate, limits[:, 0], limits[:, 1], profiled


def _profile(solution: Solution, row: np.ndarray, level: float) -> np.ndarray:
    """The combination is made the first coefficient, so that all share one compilation."""
    specification, direction = solution.specification, row @ solution.transform
    covariates, length = solution.whitened @ starting_with(direction), np.linalg.norm(direction)
    if solution.separation is None:
        model = specification.model(covariates)
        found = interval(model, specification.records.data, parameter="coefficients[0]", level=level)
        limits = np.array([found.lower, found.upper])
        estimate, error = (x[0] / length for x in solution.combine(row[None]))
        if (
            found.status <= Status.BOUNDARY
            and abs(found.estimate - estimate) < 1e-3 * error
            and abs(limits).max() < 1e3
        ):
            return limits * length
    return _by_refitting(solution, covariates, solution.combine(row[None])[0][0] / length, level) * length


def _by_refitting(solution: Solution, covariates: np.ndarray, estimate: float, level: float) -> np.ndarray:
    """For a profile that levels off on one side, where Newton's method has no slope to follow."""
    specification, own = solution.specification, covariates[:, 0]
    floor, step = solution.log_likelihood - quantile(level) ** 2 / 2, 1 / abs(own).max()

    @functools.cache
    def excess(value: float) -> float:
        return floor - specification.highest(covariates[:, 1:], value * own)

    if np.isfinite(estimate):
        return np.array([_crossing(excess, estimate, sign * step / 2) for sign in (-1, 1)])
    if np.isnan(estimate):
        return np.array([-np.inf, np.inf])
    records = specification.records
    usual = links.predictor(specification.link, np.array(0.5 / records.by_test(np.ones(len(own))).mean()))
    start, outward = float(usual * own.mean()), -np.sign(estimate)
    limit = _crossing(excess, start, outward * step * (1 if excess(start) < 0 else -1))
    return np.array([estimate, limit] if estimate < 0 else [limit, estimate])


def _crossing(excess: Callable[[float], float], start: float, step: float) -> float:
    from scipy.optimize import brentq

    near = start
    for far in start + step * 2.0 ** np.arange(_DOUBLINGS):
        if np.isnan(excess(near) + excess(far)):
            return np.nan
        if (excess(near) < 0) != (excess(far) < 0):
            try:
                return brentq(excess, near, far, xtol=1e-7 * abs(step))
            except ValueError:  # a refit failed
                return np.nan
        near = far
    return np.sign(step) * np.inf if excess(start) < 0 else np.nan


def spread_error(solution: Solution) -> float:
    variance = solution.covariance[-1, -1]
    return float(np.sqrt(variance)) if solution.sound and variance > 0 else np.nan


def spread_limits(solution: Solution, method: str, level: float) -> tuple[float, float, bool]:
    """Wald limits are on the log scale, or a correlation's logit. On a bound they are the profile's."""
    specification, value, error = solution.specification, solution.spread, spread_error(solution)
    if not solution.sound:
        return np.nan, np.nan, False
    if method == "wald" and error > 0:
        beta = specification.clustering == "beta"
        half = min(quantile(level) * error / (value * (1 - beta * value)), 300)
        odds = value / (1 - beta * value) * np.exp([-half, half])
        return odds[0] / (1 + beta * odds[0]), odds[1] / (1 + beta * odds[1]), False
    if solution.separation is not None and solution.separation.sign.all():
        return 0.0, 1.0 if specification.clustering == "beta" else np.inf, True
    model, name = specification.model(solution.whitened), str(specification.spread_name)
    found = interval(model, specification.records.data, parameter=name, level=level)
    if np.isnan(found.lower):
        notify(f"The search for the profile limits of {name} failed, so they are missing.")
    return float(found.lower), float(found.upper), True
