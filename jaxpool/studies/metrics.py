"""Sums that chunks can add in any order, and the metrics that follow from them."""

import math

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.inference.status import Status
from jaxpool.studies.estimating.findings import Findings

# A checkpoint stores these by name. Errors are estimates minus the truth; a pair is a dataset on which the
# reference estimator succeeded too.
SUMS = (
    *("datasets", "boundary", "failed", "estimates", "error", "error2", "error4"),
    *("pairs", "own2", "other2", "own4", "other4", "both2"),
    *("intervals", "no_interval", "covered", "width", "width2", "tests", "no_test", "rejected"),
)
METRICS = ("bias", "relative_bias", "mse", "relative_mse", "coverage", "width", "rejection_rate")


def _sound(found: Findings) -> Bool[Array, "..."]:
    sound = jnp.isfinite(found.estimate) if found.estimate is not None else jnp.asarray(True)
    if found.status is None:
        return sound
    # An undefined interval or test leaves the estimate standing.
    return sound & (found.status != Status.NOT_IDENTIFIED) & (found.status != Status.NOT_CONVERGED)


def _sums(
    found: Findings,
    reference: Findings | None,
    weights: Float[AnyArray, "dataset"],
    truth: float,
    null: float | None,
    alpha: float,
) -> Float[Array, "sum"]:
    sound = jnp.broadcast_to(_sound(found), weights.shape)
    terms: dict[str, ArrayLike] = {"datasets": 1, "failed": ~sound}
    if found.status is not None:
        terms["boundary"] = sound & (found.status == Status.BOUNDARY)
    elif found.estimate is not None:
        terms["boundary"] = (found.estimate == 0) | (found.estimate == 1)
    if found.estimate is not None:
        error = jnp.where(sound, found.estimate - truth, 0)
        square = error * error
        terms |= {"estimates": sound, "error": error, "error2": square, "error4": square * square}
        if reference is not None and reference.estimate is not None:
            pair = sound & _sound(reference)
            own, other = square * pair, jnp.where(pair, reference.estimate - truth, 0) ** 2
            terms |= {"pairs": pair, "own2": own, "other2": other, "own4": own**2, "other4": other**2}
            terms["both2"] = own * other
    if found.lower is not None and found.upper is not None:
        missing = jnp.isnan(found.lower) | jnp.isnan(found.upper)
        width = jnp.where(missing, 0, found.upper - found.lower)
        terms |= {"intervals": 1, "no_interval": missing, "width": width, "width2": width * width}
        terms["covered"] = (found.lower <= truth) & (truth <= found.upper)
        if null is not None:
            terms |= {"tests": 1, "no_test": missing, "rejected": (null < found.lower) | (null > found.upper)}
    if found.p_value is not None:
        terms |= {"tests": 1, "no_test": jnp.isnan(found.p_value), "rejected": found.p_value <= alpha}
    # An impossible outcome can have an infinite width.
    return jnp.stack([jnp.where(weights > 0, weights * terms.get(name, 0), 0) for name in SUMS]).sum(1)


@jax.jit
def sums(
    findings: list[Findings],
    reference: Findings | None,
    weights: Float[AnyArray, "dataset"],
    counted: Bool[AnyArray, "dataset"],
    truth: float,
    null: float | None,
    alpha: float,
) -> Float[Array, "estimator sum"]:
    """On the device, so that only these few numbers leave it."""
    return jnp.stack([_sums(found, reference, weights * counted, truth, null, alpha) for found in findings])


def _mean(total: float, squares: float, number: float) -> tuple[float, float]:
    if number <= 0:
        return math.nan, math.nan
    mean = total / number
    return mean, math.sqrt(max(squares / number - mean * mean, 0) / (number - 1)) if number > 1 else math.nan


def summarise(totals: Float[HostArray, "sum"], truth: float, *, exact: bool) -> dict[str, float]:
    """Each metric and its Monte Carlo standard error. With `exact`, the counts are probabilities."""
    s = dict(zip(SUMS, totals.tolist(), strict=True))
    # A chunk in which an estimator always failed does not show that it gives intervals or tests.
    for given, missing in ("intervals", "no_interval"), ("tests", "no_test"):
        if s[given]:
            s[given], s[missing] = s["datasets"], s[missing] + (s["datasets"] - s[given])
    bias = _mean(s["error"], s["error2"], s["estimates"])
    ratio, spread = math.nan, math.nan
    if s["other2"] > 0:
        # The delta method for a ratio of two means over the same datasets.
        ratio = s["own2"] / s["other2"]
        spread = math.sqrt(max(s["own4"] - 2 * ratio * s["both2"] + ratio**2 * s["other4"], 0)) / s["other2"]
    values = (
        bias,
        (bias[0] / truth, bias[1] / abs(truth)) if truth else (math.nan, math.nan),
        _mean(s["error2"], s["error4"], s["estimates"]),
        (ratio, spread),
        _mean(s["covered"], s["covered"], s["intervals"]),
        _mean(s["width"], s["width2"], s["intervals"] - s["no_interval"]),
        _mean(s["rejected"], s["rejected"], s["tests"]),
    )
    row: dict[str, float] = {}
    for name, (value, error) in zip(METRICS, values, strict=True):
        row |= {name: value, f"{name}_se": 0 * value if exact else error}
    return row | {
        name: s[name] if exact else round(s[name])
        for name in ("boundary", "failed", "no_interval", "no_test")
    }
