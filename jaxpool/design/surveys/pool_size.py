"""The best size for independent pools."""

import dataclasses
import math

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, HostArray
from jaxpool.core.precision import in_float64
from jaxpool.core.trees import namespace
from jaxpool.design import answers
from jaxpool.design.answers import Answer, Costs
from jaxpool.design.surveys.single_pools import tabulate
from jaxpool.errors import InputError
from jaxpool.inference.fitting import fit
from jaxpool.models.independent import Independent
from jaxpool.protocols.pools.data import Pools

CRITERIA = ("information", "cost", "mse", "chiang-reeves", "thompson")
_MOST_FITS = 5_000_000


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PoolSize(Answer):
    """The best pool size.

    Attributes:
        size: The best size, or the rule's.
        near_best: The smallest and the largest size whose efficiency is within 10% of the best.
        variance: Of the estimate from one pool, in large samples. For "cost", from one unit of money.
        mse: For "mse", the exact mean squared error.
        relative_bias: For "mse", the exact bias over the prevalence.
        sizes: All that were compared.
        efficiency: Of each of `sizes`, relative to the best. 0 where the bias is over its cap.
    """

    size: int
    near_best: tuple[int, int]
    variance: float
    mse: float | None = None
    relative_bias: float | None = None
    sizes: Int[HostArray, "size"] = dataclasses.field(repr=False)
    efficiency: Float[HostArray, "size"] = dataclasses.field(repr=False)


@in_float64
def best_pool_size(
    prevalence: float,
    *,
    criterion: str | None = None,
    largest_size: int = 100,
    count: int | None = None,
    largest_bias: float | None = None,
    costs: Costs | None = None,
    assay: Assay | None = None,
) -> PoolSize:
    """The pool size that estimates a prevalence best.

    Args:
        prevalence: A guess. Too large a size costs more than too small a one, so guess high.
        criterion: "information" for each test; "cost", the information for each unit of money; "mse", the
            exact mean squared error of the MLE from `count` pools; or a rule for a perfect test:
            "chiang-reeves", which makes half the pools positive, or "thompson", (1.5936 - p) / p. The default
            is "cost" given `costs`, "mse" given `count`, and otherwise "information".
        largest_size: The most that the laboratory can pool.
        count: For "mse", the number of pools.
        largest_bias: For "mse", a cap on the bias, as a share of the prevalence.
        costs: For "cost".
        assay: The test's accuracy.

    >>> best_pool_size(0.05).size
    31
    """
    p, assay, sizes = (
        checks.number("prevalence", prevalence),
        answers.one_assay(assay),
        answers.sizes_up_to(largest_size),
    )
    criterion = _criterion(criterion, assay, count, largest_bias, costs)
    prices = answers.pool_costs(costs)
    merit = information = np.asarray(tabulate(assay, p, sizes)[1]) / prices._of_pools(sizes)
    notes = [
        answers.population_statement(p),
        answers.assay_statement(assay),
        f"Pools hold at most {sizes[-1]:,}.",
    ]
    if criterion == "mse":
        bias, mse = exact_errors(p, sizes, checks.count("count", count), assay)
        cap = np.inf if largest_bias is None else checks.number("largest_bias", largest_bias, 0, np.inf)
        merit = np.where(abs(bias) <= cap * p, 1 / mse, 0)
        if not merit.any():
            least = abs(bias).min() / p
            raise InputError(
                f"No size keeps the relative bias within {cap:g}: the least is {least:.3g}. Use more pools."
            )
        notes.append(
            f"The exact MSE of the MLE from {answers.counted(count or 0, 'pool')}"
            + (f", with a relative bias of at most {cap:g}." if cap < np.inf else ".")
        )
    else:
        notes.append("Large samples. With few pools, all may be positive: compare the criterion 'mse'.")
        notes += [prices._statement()] if criterion == "cost" else []
    rules = {"chiang-reeves": math.log(0.5) / math.log1p(-p), "thompson": (1.5936 - p) / p}
    notes += [f"The size is by the rule {criterion!r}."] * (criterion in rules)
    best = (
        int(np.clip(np.round(rules[criterion]), 1, len(sizes))) - 1
        if criterion in rules
        else int(merit.argmax())
    )
    near = sizes[merit >= 0.9 * merit.max()]
    errors = {"mse": float(mse[best]), "relative_bias": float(bias[best] / p)} if criterion == "mse" else {}
    return PoolSize(
        size=best + 1,
        near_best=(int(near[0]), int(near[-1])),
        variance=float(1 / information[best]),
        sizes=sizes,
        efficiency=merit / merit.max(),
        assumptions=(
            *notes,
            *(["The limit binds: larger pools may be better."] if best + 1 == len(sizes) else []),
        ),
        **errors,
    )


def _criterion(
    criterion: str | None, assay: Assay, count: int | None, largest_bias: float | None, costs: Costs | None
) -> str:
    default = "cost" if costs is not None else "mse" if count is not None else "information"
    criterion = checks.choice("criterion", criterion or default, CRITERIA)
    if costs is not None and count is not None:
        raise InputError("Give costs, for the criterion 'cost', or count, for 'mse', not both.")
    if (criterion == "cost") != (costs is not None):
        raise InputError("The criterion 'cost' needs costs, and no other criterion uses them.")
    if (criterion == "mse") != (count is not None) or (largest_bias is not None and count is None):
        raise InputError("The criterion 'mse' needs count, and no other criterion uses it or largest_bias.")
    if criterion in ("chiang-reeves", "thompson") and not assay._perfect:
        raise InputError(f"The rule {criterion!r} assumes a perfect test. Use 'information'.")
    return criterion


def exact_errors(
    prevalence: float, sizes: Int[HostArray, "size"], count: int, assay: Assay
) -> tuple[Float[HostArray, "size"], Float[HostArray, "size"]]:
    """The bias and the MSE of each size, over every number of positive pools."""
    if len(sizes) * (count + 1) > _MOST_FITS:
        raise InputError(
            f"That is over {_MOST_FITS:,} outcomes. With so many pools use the criterion 'information'."
        )
    model, every = Independent(assay), Pools(sizes[:, None, None], count, np.arange(count + 1)[:, None])
    error = fit(model, every).params["prevalence"] - prevalence
    chance = np.exp(model.log_likelihood({"prevalence": prevalence}, every))
    return (chance * error).sum(1), (chance * error**2).sum(1)


@in_float64
def relative_efficiency(
    prevalence: ArrayLike,
    *,
    sizes: ArrayLike,
    shares: ArrayLike | None = None,
    baseline_size: int,
    assay: Assay | None = None,
) -> Float[AnyArray, "..."]:
    """The variance from pools of `baseline_size` over that from as many of fixed `sizes`, in large samples.

    `shares` of the pools have each size, equally by default. The result has the axes of `prevalence`.

    >>> print(relative_efficiency(0.1, sizes=[6, 4], shares=[0.4, 0.6], baseline_size=10).round(5))
    0.64721
    """
    mixed = checks.counts("sizes", sizes, smallest=1).ravel()
    shares = answers.check_shares(np.ones(len(mixed)) / len(mixed) if shares is None else shares, len(mixed))
    every = np.append(mixed, checks.count("baseline_size", baseline_size))
    _, information = tabulate(
        answers.one_assay(assay), checks.probability("prevalence", prevalence, strict=True), every
    )
    with np.errstate(divide="ignore"):  # a baseline whose pools are all positive tells nothing
        return namespace(information).dot(information[..., :-1], shares) / information[..., -1]
