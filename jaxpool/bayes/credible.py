"""Credible intervals for a batch of datasets."""

import warnings

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxpool.bayes import absence
from jaxpool.bayes.binding import AnyModel, Setup, bounds_of, require_concrete, set_up
from jaxpool.bayes.cautions import weaknesses
from jaxpool.bayes.engines import quadrature
from jaxpool.bayes.fitting import posterior
from jaxpool.bayes.hierarchy.families import LogitNormal
from jaxpool.bayes.priors.choices import Priors
from jaxpool.core import checks
from jaxpool.core.arrays import Array, HostArray
from jaxpool.core.batching.datasets import broadcast_batch
from jaxpool.core.precision import in_float64
from jaxpool.core.trees import pytree, static
from jaxpool.errors import Notice
from jaxpool.inference.display import Displayed, Report
from jaxpool.inference.intervals.methods import describe_side
from jaxpool.inference.request import tail_probability
from jaxpool.inference.status import Status
from jaxpool.protocols.base import Data, check_data

_ADVICE = {
    Status.NOT_IDENTIFIED: "The data cannot measure the clustering, or hold no test, so the prior decides.",
    Status.NOT_CONVERGED: "The posterior was not found. Run `posterior` on that dataset for advice.",
    Status.UNDEFINED: "The data are impossible wherever the prior has mass.",
}


@pytree
class CredibleInterval(Displayed):
    """Posterior medians and equal-tailed limits, by parameter. Every array has the batch's axes.

    Attributes:
        median: The posterior medians.
        lower: The lower limits, or the parameter's bound for `side="upper"`.
        upper: The upper limits, or the parameter's bound for `side="lower"`.
        probability_absent: That the prevalence is exactly 0.
        status: A `Status` code. "Not identified" marks limits that rest on the prior, as with one cluster.
            Values are NaN where there is no test or the computation failed.
        prior: The priors, in words.
        method: "quadrature" or "nuts".
    """

    median: dict[str, Float[HostArray, "*batch"]]
    lower: dict[str, Float[HostArray, "*batch"]]
    upper: dict[str, Float[HostArray, "*batch"]]
    probability_absent: Float[HostArray, "*batch"]
    status: Int[HostArray, "*batch"]
    prior: str = static()
    method: str = static()
    level: float = static()
    side: str = static()

    def _report(self) -> Report:
        title = f"{self.level * 100:g}% credible interval by {self.method}, {describe_side(self.side)}"
        rows = [(name, self.median[name], self.lower[name], self.upper[name]) for name in self.median]
        codes, numbers = np.unique(self.status, return_counts=True)
        notes = [
            f"{n:,} {Status(code).label}: {_ADVICE[code]}"
            for code, n in zip(codes, numbers, strict=True)
            if code
        ]
        return Report(
            title, ("parameter", "median", "lower", "upper"), rows, [f"prior: {self.prior}", *notes]
        )


@in_float64
def credible_interval(
    model: AnyModel,
    data: Data,
    *,
    prior: Priors | None = None,
    absent: float = 0.0,
    level: float = 0.95,
    side: str = "two-sided",
    key: int | Array | None = None,
) -> CredibleInterval:
    """The posterior median and credible limits of every parameter, for each dataset.

    With one or two parameters this is deterministic quadrature. With more, NUTS runs on each dataset in turn.

    Args:
        model: The model.
        data: One dataset or a batch, such as `Pools.stack` of a list of groups.
        prior: As for `posterior`.
        absent: The prior probability that the prevalence is exactly 0.
        level: The posterior probability of each interval.
        side: "two-sided", "upper" (an upper limit only) or "lower".
        key: Used only by NUTS: a `jax.random.key`, or a whole-number seed.

    >>> from jaxpool import Independent, Pools
    >>> limits = credible_interval(Independent(), Pools(size=5, count=24, positive=[[0], [3]]))
    >>> limits.upper["prevalence"].round(4)
    array([0.0205, 0.0681])
    """
    require_concrete("credible_interval", model, data, prior)
    tail, shape = tail_probability(level, side), broadcast_batch(check_data(data))
    probabilities = np.array([0.5, tail, 1 - tail])
    setup = set_up(model, data._take(np.zeros((), int)) if isinstance(model, LogitNormal) else data, prior)
    absent = absence.check_absent(absent, setup)
    method = "quadrature" if setup.target.prior.gridded and not setup.hierarchy else "nuts"
    if method == "quadrature" and not (absent and absence.absent_target(setup)):
        values, chance, status = _together(setup, probabilities, absent)
    else:
        key = checks.random_key(
            key if method == "nuts" else 0, "Where quadrature does not apply, credible_interval"
        )
        values, chance, status = _in_turn(
            model, data, probabilities, key, prior=prior, absent=absent, method=method
        )
    if not setup.hierarchy:
        empty, unmeasured = (np.ravel(flag) for flag in weaknesses(setup))
        blank = empty | (status != Status.CONVERGED)
        status = np.where(empty | (unmeasured & ~blank), Status.NOT_IDENTIFIED, status)
    else:
        blank = status != Status.CONVERGED
    for name, rows in values.items():
        least, most = bounds_of(setup, name)
        rows[:, 1], rows[:, 2] = (
            least if side == "upper" else rows[:, 1],
            most if side == "lower" else rows[:, 2],
        )
        rows[blank] = np.nan
    median, lower, upper = (
        {name: x[:, i].reshape(shape)[()] for name, x in values.items()} for i in range(3)
    )
    chance, status = (
        x.reshape(shape)[()] for x in (np.where(blank, np.nan, chance), status.astype(np.int32))
    )
    return CredibleInterval(
        median, lower, upper, chance, status, setup.prior_text(absent), method, float(level), side
    )


def _together(
    setup: Setup, probabilities: Float[HostArray, "3"], absent: float
) -> tuple[dict[str, Float[HostArray, "dataset 3"]], Float[HostArray, "dataset"], Int[HostArray, "dataset"]]:
    axes, total = setup.target.prior.axes, setup.total
    values = {label: np.empty((total, 3)) for label, _ in axes}
    chance, status = np.zeros(total), np.empty(total, int)
    log_without = absence.log_likelihood_at_zero(setup) + absence.log_normaliser(setup) if absent else None
    for grid in quadrature.integrate(setup.target, total):
        rows = grid.rows
        if log_without is not None:
            chance[rows] = absence.probability_absent(absent, log_without[rows], grid.log_evidence)
        failure = np.where(grid.log_evidence == -np.inf, Status.UNDEFINED, Status.NOT_CONVERGED)
        status[rows] = np.where(grid.converged & ~np.isnan(chance[rows]), Status.CONVERGED, failure)
        for axis, (label, scale) in enumerate(axes):
            wanted = absence.given_presence(
                probabilities[None, :], chance[rows, None] * (label == "prevalence")
            )
            values[label][rows] = np.where(
                wanted > 0, scale.decode(grid.quantile(axis, np.maximum(wanted, 0))), 0
            )
    return values, chance, status


def _in_turn(
    model: AnyModel,
    data: Data,
    probabilities: Float[HostArray, "3"],
    key: Array,
    *,
    prior: Priors | None,
    absent: float,
    method: str,
) -> tuple[dict[str, Float[HostArray, "dataset 3"]], Float[HostArray, "dataset"], Int[HostArray, "dataset"]]:
    rows, chance, status = [], [], []
    for index in range(int(np.prod(data.batch_shape))):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Notice)  # the status carries them
            result = posterior(
                model,
                data._take(np.array(index)),
                key=jax.random.fold_in(key, index),
                prior=prior,
                absent=absent,
                method=method,
            )
        rows.append(
            {label: result.quantile(probabilities, parameter=label) for label in result.parameter_names}
        )
        chance.append(result.probability_absent)
        status.append(Status.CONVERGED if result.converged else Status.NOT_CONVERGED)
    return (
        {label: np.stack([row[label] for row in rows]) for label in rows[0]},
        np.array(chance),
        np.array(status),
    )
