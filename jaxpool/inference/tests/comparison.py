"""The difference and the ratio of two prevalences."""

import math

import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, HostArray
from jaxpool.core.batching.datasets import map_datasets
from jaxpool.core.precision import in_float64
from jaxpool.core.trees import namespace, pytree, static
from jaxpool.errors import InputError
from jaxpool.inference.derivatives import OutcomeBinder
from jaxpool.inference.display import Displayed, Report, status_notes
from jaxpool.inference.fitting import Maxima, find_maxima
from jaxpool.inference.intervals.likelihood import standard_error
from jaxpool.inference.intervals.methods import close_side, describe_side
from jaxpool.inference.profiling import profile_limits
from jaxpool.inference.request import ALTERNATIVE_OF, normal_quantile, require_independent, tail_probability
from jaxpool.inference.status import unless_failed
from jaxpool.inference.tests.contrast import PairProblem
from jaxpool.inference.tests.inversion import invert
from jaxpool.inference.tests.likelihood_tests import normal_p_value
from jaxpool.models.base import Model, check_model
from jaxpool.models.independent import Independent
from jaxpool.models.validated.model import Validated
from jaxpool.protocols.base import Data
from jaxpool.protocols.pools.data import Pools

METHODS = ("profile", "score", "skew-score", "wald", "wald-expected")
_RANGES = {"difference": (-1.0, 1.0), "ratio": (0.0, np.inf)}
_WHOLE = np.array([0.0, 1.0])
_MARGIN = 0.1  # standard deviations, so that the end of a search is clearly rejected


@pytree
class Comparison(Displayed):
    """The result of `compare`.

    Attributes:
        estimate: Of the first prevalence minus, or over, the second.
        lower: The lower confidence limit.
        upper: The upper confidence limit.
        p_value: Of the test that the interval inverts.
        statistic: That test's signed statistic, standard normal under the null.
        status: The worse `Status` code of the two fits.
    """

    estimate: Float[AnyArray, "*batch"]
    lower: Float[AnyArray, "*batch"]
    upper: Float[AnyArray, "*batch"]
    p_value: Float[AnyArray, "*batch"]
    statistic: Float[AnyArray, "*batch"]
    status: Int[AnyArray, "*batch"]
    contrast: str = static()
    method: str = static()
    level: float = static()
    side: str = static()

    def _report(self) -> Report:
        title = f"Two prevalences: {self.level * 100:g}% {self.method} interval, {describe_side(self.side)}"
        row = (self.contrast, self.estimate, self.lower, self.upper, self.p_value)
        return Report(title, ("", "estimate", "lower", "upper", "p-value"), [row], status_notes(self.status))


@in_float64
def compare(
    model: Model,
    first: Data,
    second: Data,
    *,
    contrast: str = "difference",
    method: str = "profile",
    level: float = 0.95,
    side: str = "two-sided",
    null: ArrayLike | None = None,
) -> Comparison:
    """Compare the prevalences of two independent samples. Each has its own other parameters.

    The interval encloses every value that the test accepts. With an imperfect assay those can lie in several
    stretches, so a value inside the interval may still have a small p-value.

    Args:
        model: The model of both samples.
        first: One dataset or a batch.
        second: The same. Its batch broadcasts against the first's.
        contrast: "difference" (first - second) or "ratio" (first / second).
        method: For any model: "profile", "wald" or "wald-expected". Wald's ratio is on the log scale. For
            `Independent`: "score" or "skew-score".
        level: The confidence level.
        side: "two-sided", "upper" or "lower". With "upper" the test's alternative is less than `null`.
        null: The contrast under test. The default is equal prevalences.
    """
    first, second = check_model(model)._check(first), model._check(second)
    least, most = _RANGES[checks.choice("contrast", contrast, _RANGES)]
    ratio, z = contrast == "ratio", normal_quantile(tail_probability(level, side))
    null = checks.between("null", float(ratio) if null is None else null, least, most, strict=True)
    if isinstance(model, Validated):
        raise InputError(
            "Two samples share their validation counts, which compare would use twice. Give it a known "
            "sensitivity and specificity."
        )
    if "prevalence" not in model.parameter_names:
        raise InputError(f"compare needs a parameter named 'prevalence', but {model!r} has none.")
    shape = checks.common_shape(first=first.batch_shape, second=second.batch_shape, null=null.shape)
    solve = _wald if "wald" in checks.choice("method", method, METHODS) else _inverted
    a, b, limits, statistic, status = solve(model, _Pair(first, second), method, ratio, z, null)
    xp = namespace(a, b, limits)
    with np.errstate(divide="ignore", invalid="ignore"):
        estimate = a / b if ratio else a - b
    lower, upper, status = close_side(xp.broadcast_to(limits, (*shape, 2)), status, side, least, most)
    statistic = xp.where(xp.isnan(lower), np.nan, statistic)[()]
    p_value, estimate = normal_p_value(statistic, ALTERNATIVE_OF[side]), xp.broadcast_to(estimate, shape)[()]
    return Comparison(
        estimate, lower, upper, p_value, statistic, status, contrast, method, float(level), side
    )


@pytree
class _Pair:
    first: Data
    second: Data

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.first.batch_shape, self.second.batch_shape)

    @property
    def _width(self) -> int:
        return self.first._width + self.second._width

    def _take(self, index: Int[HostArray, "..."]) -> "_Pair":
        def take(data: Data) -> Data:
            positions = np.arange(math.prod(data.batch_shape)).reshape(data.batch_shape)
            return data._take(np.broadcast_to(positions, self.batch_shape).ravel()[index])

        return _Pair(take(self.first), take(self.second))


def _wald(
    model: Model,
    pair: _Pair,
    method: str,
    ratio: bool,
    z: Float[HostArray, "1"],
    null: Float[AnyArray, "..."],
) -> tuple[AnyArray, AnyArray, AnyArray, AnyArray, AnyArray]:
    index, kind = model._parameters.index("prevalence"), "observed" if method == "wald" else "expected"
    (a, error_a, status_a), (b, error_b, status_b) = (
        standard_error(model, data, index, kind, "Use 'wald'.") for data in (pair.first, pair.second)
    )
    a, b, xp = a[..., index], b[..., index], namespace(a, b, null)
    with np.errstate(divide="ignore", invalid="ignore"):
        centre, target = (xp.log(a / b), xp.log(null)) if ratio else (a - b, null)
        error = xp.hypot(error_a / a, error_b / b) if ratio else xp.hypot(error_a, error_b)
        limits = xp.stack([centre - z[0] * error, centre + z[0] * error], axis=-1)
        return (
            a,
            b,
            xp.exp(limits) if ratio else limits,
            (centre - target) / error,
            xp.maximum(status_a, status_b),
        )


def _inverted(
    model: Model,
    pair: _Pair,
    method: str,
    ratio: bool,
    z: Float[HostArray, "1"],
    null: Float[AnyArray, "..."],
) -> tuple[AnyArray, AnyArray, AnyArray, AnyArray, AnyArray]:
    outcomes = None if method == "profile" else OutcomeBinder(require_independent(method, model, "profile"))
    index = model._parameters.index("prevalence")
    bind, samples = _PairBinder(model, outcomes), (pair.first, pair.second)
    wider = np.maximum(z, 0) + _MARGIN
    maxima = [find_maxima(model, data, drop=wider**2 / 2) for data in samples]
    (a, _, top_a, status_a, _), (b, _, top_b, status_b, _) = maxima
    ranges = list[AnyArray]([_WHOLE, _WHOLE])
    if outcomes is None and not bind.concave(pair):
        ranges = [_plausible(model, *each, index, wider) for each in zip(samples, maxima, strict=True)]
    vectors = (
        model._parameters.usable(a),
        model._parameters.usable(b),
        *ranges,
        (top_a + top_b)[..., None],
        null[..., None],
        z,
        np.array([float(method == "skew-score")]),  # as a number, so that two methods share a compilation
    )
    limits, statistic, converged = map_datasets(invert, bind.bind, pair, *vectors, index=index, ratio=ratio)
    status = unless_failed(namespace(status_a, status_b).maximum(status_a, status_b), converged)
    return a[..., index], b[..., index], limits, statistic, status


def _plausible(
    model: Model, data: Data, maxima: Maxima, index: int, z: Float[HostArray, "1"]
) -> Float[AnyArray, "*batch 2"]:
    """One sample's own limits. The pair's deviance is at least its own, so no accepted pair lies outside."""
    ridge = profile_limits(model, data, maxima, index, z)
    limits, xp = ridge.vector[..., index], namespace(ridge)
    limits = xp.where(ridge.converged & xp.isfinite(limits), limits, xp.broadcast_to(_WHOLE, limits.shape))
    return limits if xp is np else stop_gradient(limits)


@pytree
class _PairBinder:
    model: Model
    outcomes: OutcomeBinder | None  # for the score methods

    def bind(self, pair: _Pair) -> PairProblem:
        samples = (pair.first, pair.second)
        outcomes = () if self.outcomes is None else tuple(map(self.outcomes, samples))
        return PairProblem(tuple(map(self.model._bind, samples)), outcomes, self.concave(pair))

    def concave(self, pair: _Pair) -> bool:
        pools = isinstance(pair.first, Pools) and isinstance(pair.second, Pools)
        return pools and type(self.model) is Independent and self.model.assay._perfect
