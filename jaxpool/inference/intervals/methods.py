"""Confidence intervals."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, Seed
from jaxpool.core.precision import in_float64
from jaxpool.core.trees import namespace, pytree, static
from jaxpool.inference import estimators, score_methods
from jaxpool.inference.display import Displayed, Report, status_notes
from jaxpool.inference.exact import intervals as exact
from jaxpool.inference.intervals import likelihood as likelihood_intervals
from jaxpool.inference.overdispersion import dispersion
from jaxpool.inference.request import (
    Answer,
    Request,
    normal_quantile,
    require_independent,
    require_pools,
    tail_probability,
)
from jaxpool.inference.status import Status, unless_undefined
from jaxpool.models.base import Model, check_model
from jaxpool.protocols.base import Data


@pytree
class Interval(Displayed):
    """Confidence limits. For a batch, every array has the batch's axes.

    Attributes:
        lower: The lower limit, or the parameter's bound for `side="upper"`.
        upper: The upper limit, or the parameter's bound for `side="lower"`.
        estimate: The maximum-likelihood estimate, or for the method "mir" the minimum infection rate.
        status: A `Status` code. Limits that the method cannot give are NaN.
    """

    lower: Float[AnyArray, "*batch"]
    upper: Float[AnyArray, "*batch"]
    estimate: Float[AnyArray, "*batch"]
    status: Int[AnyArray, "*batch"]
    parameter: str = static()
    method: str = static()
    level: float = static()
    side: str = static()

    def _report(self) -> Report:
        title = f"{self.level * 100:g}% {self.method} interval, {describe_side(self.side)}"
        row = (self.parameter, self.estimate, self.lower, self.upper)
        return Report(title, ("parameter", "estimate", "lower", "upper"), [row], status_notes(self.status))


def describe_side(side: str) -> str:
    return side if side == "two-sided" else f"one-sided {side}"


def _quasi(base: Callable[[Request], Answer]) -> Callable[[Request], Answer]:
    def method(request: Request) -> Answer:
        require_independent(request.method, request.model, "profile")
        factor = dispersion(require_pools(request.method, request.data, "profile"), assay=request.model.assay)
        xp = namespace(factor)
        # Less than binomial variation is luck, and must not narrow the interval.
        answer = base(dataclasses.replace(request, z=request.z[0] * xp.sqrt(xp.fmax(factor, 1))[..., None]))
        return answer._replace(limits=xp.where(xp.isnan(factor)[..., None], np.nan, answer.limits))

    return method


METHODS: dict[str, Callable[[Request], Answer]] = {
    "profile": likelihood_intervals.profile,
    "wald": likelihood_intervals.wald,
    "wald-expected": likelihood_intervals.wald_expected,
    "bootstrap": likelihood_intervals.bootstrap,
    "score": score_methods.score_interval,
    "skew-score": score_methods.score_interval,
    "bc-skew-score": score_methods.score_interval,
    "mir": estimators.mir_interval,
    "exact": exact.count_interval,
    "mid-p": exact.count_interval,
    "hepworth": exact.hepworth,
    "blaker": exact.blaker,
    "agresti-coull": exact.agresti_coull,
    "quasi-profile": _quasi(likelihood_intervals.profile),
    "quasi-score": _quasi(score_methods.score_interval),
    "quasi-wald": _quasi(likelihood_intervals.wald_expected),
}


@in_float64
def interval(
    model: Model,
    data: Data,
    *,
    method: str = "profile",
    level: float = 0.95,
    side: str = "two-sided",
    parameter: str = "prevalence",
    key: Seed | None = None,
    replicates: int = 2000,
) -> Interval:
    """A confidence interval for one parameter of each dataset.

    Args:
        model: The model.
        data: One dataset or a batch.
        method: For any model: "profile", "wald" (observed information), "wald-expected" or "bootstrap"
            (parametric, percentile). Wald limits are not clipped. For `Independent`: "score", "skew-score"
            and "bc-skew-score". For `Independent` with `Pools`: "exact", "mid-p", "hepworth" (small designs),
            "blaker" and "agresti-coull" (one pool size), "mir", and "quasi-profile", "quasi-score" and
            "quasi-wald", which are widened if the `dispersion` exceeds 1 (Liu et al., 2011).
        level: The confidence level.
        side: "two-sided", "upper" (an upper limit only) or "lower".
        parameter: One of the model's `parameter_names`.
        key: For the bootstrap: a `jax.random.key`, or a whole-number seed.
        replicates: For the bootstrap: how many datasets to draw.

    >>> from jaxpool import Independent, Pools
    >>> interval(Independent(), Pools(size=5, count=24, positive=3))
    95% profile interval, two-sided
    parameter    estimate       lower     upper
    prevalence  0.0263528  0.00661585  0.066985
    status: converged
    """
    return interval_and_estimates(model, data, method, level, side, parameter, key, replicates)[0]


@in_float64
def interval_and_estimates(
    model: Model,
    data: Data,
    method: str,
    level: float,
    side: str,
    parameter: str,
    key: Seed | None,
    replicates: int,
) -> tuple[Interval, dict[str, Float[AnyArray, "..."]]]:
    """With the estimate of every parameter, which saves a table a second fit."""
    data, parameters = check_model(model)._check(data), model._parameters
    compute, tail = METHODS[checks.choice("method", method, METHODS)], tail_probability(level, side)
    index = parameters.index(parameter)
    answer = compute(Request(model, data, method, index, side, tail, normal_quantile(tail), key, replicates))
    estimate = answer.vector[..., index][()]
    lower, upper, status = close_side(
        answer.limits, answer.status, side, parameters.lower[index], parameters.upper[index]
    )
    result = Interval(lower, upper, estimate, status, parameter, method, float(level), side)
    return result, parameters.unpack(answer.vector)


def close_side(
    limits: Float[AnyArray, "*batch 2"], status: Int[AnyArray, "..."], side: str, least: float, most: float
) -> tuple[AnyArray, ...]:
    """Open the side that was not asked for, and blank the limits of a search that failed."""
    xp = namespace(limits, status)
    lower = xp.full(limits.shape[:-1], least) if side == "upper" else limits[..., 0]
    upper = xp.full(limits.shape[:-1], most) if side == "lower" else limits[..., 1]
    missing = xp.isnan(lower) | xp.isnan(upper)
    blank = missing | (status == Status.NOT_CONVERGED)
    return (
        xp.where(blank, np.nan, lower)[()],
        xp.where(blank, np.nan, upper)[()],
        unless_undefined(status, missing),
    )
