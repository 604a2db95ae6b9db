"""Confidence limits for combinations of the coefficients, and for the spread between clusters."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from jaxpool.core.arrays import Array, HostArray
from jaxpool.core.batching.datasets import map_datasets
from jaxpool.core.precision import in_float64
from jaxpool.files.messages import notify
from jaxpool.inference.request import normal_quantile, tail_probability
from jaxpool.regression.fitted.solution import Solution
from jaxpool.regression.formulas.basis import starting_with
from jaxpool.regression.likelihood import averaging, profile

METHODS = ("wald", "profile")
_SOLVING = 40  # a Newton step's eigenvalues cost as much as this many rows for each coefficient
_UNASKED = 5e9  # the work, a few seconds' worth, that is spent on profile limits which were not asked for


def quantile(level: float) -> float:
    return float(normal_quantile(tail_probability(level, "two-sided"))[0])


def linear_limits(
    solution: Solution, rows: Float[HostArray, "row coefficient"], method: str, level: float
) -> tuple[Float[HostArray, "row"], Float[HostArray, "row"], Float[HostArray, "row"], Bool[HostArray, "row"]]:
    """The estimates, lower and upper limits, and where these are from the profile.

    An infinite estimate has no Wald limits, so it always gets the profile's.
    """
    estimate, error = solution.combine(rows)
    limits = estimate[:, None] + quantile(level) * error[:, None] * np.array([[-1, 1]])
    profiled = (np.isnan(error) | (method == "profile")) & solution.sound & rows.any(1)
    chosen = rows[profiled]
    if method != "profile" and _too_slow(solution, chosen[np.isinf(estimate[profiled])]):
        ends = np.array([[-np.inf, np.inf]])
        known = (estimate[profiled, None] == ends) | np.isnan(estimate[profiled, None])
        limits[profiled] = np.where(known, ends, np.nan)
    else:
        limits[profiled] = _each_distinct(_linear, solution, chosen, estimate[profiled], level)
    return estimate, limits[:, 0], limits[:, 1], profiled


def average_limits(
    solution: Solution, rows: Float[HostArray, "row coefficient"], level: float
) -> Float[HostArray, "row 2"]:
    """Profile limits for the prevalence averaged over a random intercept."""
    return _each_distinct(_average, solution, rows, solution.combine(rows)[0], level)


def _too_slow(solution: Solution, rows: Float[HostArray, "row coefficient"]) -> bool:
    specification, number = solution.specification, len(np.unique(rows, axis=0))
    nodes = specification.points if specification.clustering else 1
    work = number * solution.size**2 * (_SOLVING * solution.size + nodes * len(solution.whitened))
    if number > 1 and work > _UNASKED:
        notify(
            f"{number:,} estimates are infinite, and their finite limits would take long to find, so "
            "those are missing. Give --interval profile to have them, or merge levels."
        )
    return number > 1 and work > _UNASKED


def _each_distinct(
    search: Callable[[Solution, HostArray, HostArray, float], HostArray],
    solution: Solution,
    rows: Float[HostArray, "row coefficient"],
    estimate: Float[HostArray, "row"],
    level: float,
) -> Float[HostArray, "row 2"]:
    _, first, which = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    # The side on which an estimate runs off, or might, needs no search.
    wanted = np.column_stack([estimate > -np.inf, estimate < np.inf]) * 1.0
    found = np.reshape([search(solution, rows[i], wanted[i], level) for i in first], (-1, 2))
    if np.isnan(found).any():
        notify("The search for some profile limits failed, so they are missing.")
    return found[which.ravel()]


def _linear(
    solution: Solution, row: Float[HostArray, "coefficient"], wanted: Float[HostArray, "2"], level: float
) -> Float[HostArray, "2"]:
    if not wanted.any():
        return np.array([-np.inf, np.inf])
    rotation, length = _first(solution, row)
    return length * _search(profile.parameter_limits, solution, rotation, level, wanted, index=0)


def _average(
    solution: Solution, row: Float[HostArray, "coefficient"], wanted: Float[HostArray, "2"], level: float
) -> Float[HostArray, "2"]:
    if not wanted.any():
        return np.array([0.0, 1.0])
    rotation, length = _first(solution, row)
    return _search(averaging.average_limits, solution, rotation, level, wanted, np.array([length]))


def _first(
    solution: Solution, row: Float[HostArray, "coefficient"]
) -> tuple[Float[HostArray, "coefficient coefficient"], float]:
    """Makes the combination a multiple of the first coefficient, so that all share one compilation."""
    direction = row @ solution.transform
    return starting_with(direction), float(np.linalg.norm(direction))


@in_float64
def _search(
    kernel: Callable[..., Array],
    solution: Solution,
    rotation: Float[HostArray, "coefficient coefficient"],
    level: float,
    *vectors: HostArray,
    **options: int,
) -> Float[HostArray, "2"]:
    specification, k = solution.specification, solution.size
    model, vector = specification.model(solution.whitened @ rotation), solution.vector.copy()
    vector[:k] = vector[:k] @ rotation
    known = vector, np.array([solution.log_likelihood]), np.array([quantile(level)])
    return np.asarray(
        map_datasets(kernel, model._bind, specification.records.data, *known, *vectors, **options)
    )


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
    k = solution.size
    lower, upper = _search(profile.parameter_limits, solution, np.eye(k), level, np.ones(2), index=k)
    if np.isnan(lower):
        notify(
            f"The search for the profile limits of {specification.spread_name} failed, so they are missing."
        )
    return float(lower), float(upper), True
