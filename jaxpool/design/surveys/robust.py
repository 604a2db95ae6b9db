"""A mix of pool sizes that does well over a range of prevalences."""

import dataclasses
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.arrays import Array, HostArray
from jaxpool.core.batching.compiling import top_level_jit
from jaxpool.core.precision import in_float64
from jaxpool.core.solvers import lbfgs
from jaxpool.design import answers
from jaxpool.design.answers import Answer, Costs
from jaxpool.design.surveys.single_pools import tabulate
from jaxpool.errors import InputError

_QUANTILES, _CANDIDATES = 256, 512


class _Quantiles(Protocol):
    """As a SciPy distribution."""

    def ppf(self, q: HostArray, /) -> ArrayLike: ...


class _Draws(Protocol):
    """As a NumPyro distribution."""

    def sample(self, key: Array, sample_shape: tuple[int, ...], /) -> ArrayLike: ...


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class RobustDesign(Answer):
    """A mix of pool sizes.

    Attributes:
        sizes: The sizes to use.
        shares: The share of the pools that has each size.
        efficiency: The harmonic mean over the prior, against the best size for each prevalence.
        worst_efficiency: The lowest over the prior's points.
        best_single_size: The best design of one size.
        single_size_efficiency: Its `efficiency`.
    """

    sizes: Int[HostArray, "size"]
    shares: Float[HostArray, "size"]
    efficiency: float
    worst_efficiency: float
    best_single_size: int
    single_size_efficiency: float


@in_float64
def robust_design(
    prior: ArrayLike | _Quantiles | _Draws,
    *,
    weights: ArrayLike | None = None,
    sizes: ArrayLike | None = None,
    most_sizes: int = 3,
    largest_size: int = 100,
    costs: Costs | None = None,
    assay: Assay | None = None,
) -> RobustDesign:
    """The mix of sizes whose variance, over the best possible at each prevalence, is least on average.

    Args:
        prior: Prevalences, such as a grid or posterior draws, or a SciPy or NumPyro distribution.
        weights: Of those prevalences. They are equal by default.
        sizes: The sizes to mix. By default they are chosen too.
        most_sizes: How many to choose, at most.
        largest_size: The most that the laboratory can pool.
        costs: By default only tests cost anything.
        assay: The test's accuracy.
    """
    assay, prices, every = (
        answers.one_assay(assay),
        answers.pool_costs(costs),
        answers.sizes_up_to(largest_size),
    )
    points, mass = _points(prior, weights)
    given = np.zeros(0, int) if sizes is None else np.unique(checks.counts("sizes", sizes, smallest=1))
    spread = (
        every if len(every) <= _CANDIDATES else np.geomspace(1, len(every), _CANDIDATES).round().astype(int)
    )
    candidates = np.union1d(spread, given)
    information = tabulate(assay, points, candidates)[1] / prices._of_pools(candidates)
    efficiency = np.maximum(information / information.max(1, keepdims=True), 1e-100)
    if sizes is None:
        chosen, spending = _choose(efficiency, mass, checks.count("most_sizes", most_sizes))
    else:
        chosen = np.searchsorted(candidates, given)
        spending = _best_shares(efficiency[:, chosen], mass)
    mixed, alone = efficiency[:, chosen] @ spending, 1 / (mass @ (1 / efficiency))
    pools = spending / prices._of_pools(candidates[chosen])
    notes = (
        f"Independent individuals, with a prevalence from {points.min():.3g} to "
        f"{points.max():.3g}, and large samples."
    )
    return RobustDesign(
        sizes=candidates[chosen],
        shares=pools / pools.sum(),
        efficiency=float(1 / (mass @ (1 / mixed))),
        worst_efficiency=float(mixed.min()),
        best_single_size=int(candidates[alone.argmax()]),
        single_size_efficiency=float(alone.max()),
        assumptions=(
            notes,
            answers.assay_statement(assay),
            prices._statement(),
            f"Pools hold at most {candidates[-1]:,}.",
        ),
    )


def _points(
    prior: ArrayLike | _Quantiles | _Draws, weights: ArrayLike | None
) -> tuple[Float[HostArray, "point"], Float[HostArray, "point"]]:
    levels = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    if hasattr(prior, "ppf"):
        prior = prior.ppf(levels)
    elif hasattr(prior, "log_prob") and hasattr(
        prior, "sample"
    ):  # not every NumPyro distribution has a quantile function
        prior = np.quantile(np.asarray(prior.sample(jax.random.key(0), (2**16,)), float), levels)
    points = np.ravel(checks.probability("prior", prior, strict=True))
    if weights is None and len(points) > 4 * _QUANTILES:
        points = np.quantile(points, levels)
    mass = (
        np.ones(len(points)) if weights is None else np.asarray(checks.between("weights", weights, 0, np.inf))
    )
    if mass.shape != points.shape or not mass.any():
        raise InputError(
            f"The prior needs prevalences, and one weight for each, but has {len(points)} and {mass.size}."
        )
    return points[mass > 0], mass[mass > 0] / mass.sum()


def _optimise(efficiency: Float[Array, "point size"], weights: Float[Array, "point"]) -> Float[Array, "size"]:
    def merit(logits: Array) -> Array:
        return -jnp.log(weights @ (1 / (efficiency @ jax.nn.softmax(logits))))

    start = jnp.zeros(efficiency.shape[1])
    return jax.nn.softmax(lbfgs.approach(merit, start, start - 30, start + 30))


def _best_shares(
    efficiency: Float[HostArray, "point size"], weights: Float[HostArray, "point"]
) -> Float[HostArray, "size"]:
    """Of the money. The criterion is convex in them."""
    return np.asarray(top_level_jit(_optimise, quick=True)(efficiency, weights))


def _choose(
    efficiency: Float[HostArray, "point size"], weights: Float[HostArray, "point"], number: int
) -> tuple[Int[HostArray, "chosen"], Float[HostArray, "chosen"]]:
    """Alternate between the best shares and the best replacement for each size."""
    order = np.argsort(efficiency.argmax(1))
    middles = np.searchsorted(np.cumsum(weights[order]), (np.arange(number) + 0.5) / number)
    chosen = efficiency.argmax(1)[order[middles]]
    for _ in range(200):
        shares, before = _best_shares(efficiency[:, chosen], weights), chosen.copy()
        for slot in range(number):
            others = efficiency[:, chosen] @ (shares * (np.arange(number) != slot))
            # A size whose share has vanished is replaced by the one that would help most.
            chosen[slot] = np.argmin(weights @ (1 / (others[:, None] + max(shares[slot], 1e-3) * efficiency)))
        if np.array_equal(chosen, before):
            break
    chosen, merged = np.unique(chosen, return_inverse=True)
    shares = np.bincount(merged, shares)
    kept = shares > 1e-4
    return chosen[kept], shares[kept] / shares[kept].sum()
