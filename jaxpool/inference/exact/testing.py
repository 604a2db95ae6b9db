"""The exact test on the number of positive pools, and its power (Gao, Aban and Katholi, 2009)."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.batching.datasets import map_datasets
from jaxpool.core.precision import in_float64
from jaxpool.core.trees import namespace, pytree, static
from jaxpool.inference.display import Displayed, Report
from jaxpool.inference.exact.tails import CountBinder, CountProblem, design_of, off_bounds
from jaxpool.inference.request import ALTERNATIVES
from jaxpool.protocols.pools.data import Pools

_SIGNS = np.array([-1.0, 1.0])
_SHARES = {"two-sided": (0.5, 0.5), "less": (1.0, 0.0), "greater": (0.0, 1.0)}


@pytree
class ExactTest(Displayed):
    """The result of `exact_test`.

    The randomised test of size `alpha` rejects if the statistic is below `lower_critical` or above
    `upper_critical`. If it equals one of them, it rejects with the chance `lower_weight` or `upper_weight`.

    Attributes:
        p_value: For two sides, twice the smaller tail.
        statistic: The number of positive pools.
    """

    p_value: Float[AnyArray, "*batch"]
    statistic: Int[AnyArray, "*batch"]
    lower_critical: Int[AnyArray, "*batch"]
    lower_weight: Float[AnyArray, "*batch"]
    upper_critical: Int[AnyArray, "*batch"]
    upper_weight: Float[AnyArray, "*batch"]
    alternative: str = static()
    mid_p: bool = static()

    def _report(self) -> Report:
        title = f"Exact test{' (mid-p)' if self.mid_p else ''}, alternative: {self.alternative}"
        return Report(title, ("", "value"), [("positive pools", self.statistic), ("p-value", self.p_value)])


def tail_levels(alpha: ArrayLike, alternative: str) -> Float[AnyArray, "... 2"]:
    """The probabilities of the lower and the upper rejection region, on a last axis."""
    alpha = checks.probability("alpha", alpha, strict=True)
    shares = _SHARES[checks.choice("alternative", alternative, ALTERNATIVES)]
    return namespace(alpha).stack([alpha * share for share in shares], axis=-1)


@in_float64
def exact_test(
    pools: Pools,
    *,
    null: ArrayLike,
    alternative: str = "two-sided",
    mid_p: bool = False,
    alpha: ArrayLike = 0.05,
    assay: Assay | None = None,
) -> ExactTest:
    """Test a prevalence by the exact distribution of the number of positive pools, taken to be independent.

    Args:
        pools: One dataset or a batch. The pools may differ in size.
        null: The prevalence under test.
        alternative: "two-sided", "less" (the prevalence is below `null`) or "greater".
        mid_p: Count only half the probability of the observed number.
        alpha: The size of the randomised test whose critical values are returned.
        assay: The test's accuracy.

    >>> exact_test(Pools(size=100, count=60, positive=0), null=1 / 2000, alternative="less")
    Exact test, alternative: less
                        value
    positive pools          0
    p-value         0.0497497
    """
    bind, levels = (
        CountBinder.of("exact_test", pools, assay, "likelihood_test"),
        tail_levels(alpha, alternative),
    )
    null = checks.probability("null", null)[..., None]
    p_value, observed, critical, weight = map_datasets(
        _test, bind, pools, null, levels, np.array([0.5 if checks.flag("mid_p", mid_p) else 1.0])
    )
    lower, upper = ((critical[..., side][()], weight[..., side][()]) for side in (0, 1))
    return ExactTest(p_value, observed, *lower, *upper, alternative, bool(mid_p))


@in_float64
def exact_power(
    pools: Pools,
    *,
    null: ArrayLike,
    prevalence: ArrayLike,
    alpha: ArrayLike = 0.05,
    alternative: str = "two-sided",
    randomized: bool = True,
    assay: Assay | None = None,
) -> Float[AnyArray, "*batch"]:
    """The chance that `exact_test` rejects `null` when the truth is `prevalence`. Arguments broadcast.

    The randomised test has size `alpha` exactly. With `randomized=False` this is the power of rejecting
    when the p-value is at most `alpha`, which is lower.
    """
    both = rejection_chances(pools, null, prevalence, tail_levels(alpha, alternative), assay)
    return both[..., int(checks.flag("randomized", randomized))][()]


def rejection_chances(
    pools: Pools,
    null: ArrayLike,
    prevalence: ArrayLike,
    levels: Float[AnyArray, "... 2"],
    assay: Assay | None,
) -> Float[AnyArray, "*batch 3"]:
    """On a last axis: rejecting never, at random, and always on the critical values."""
    bind = CountBinder.of("exact_power", pools, assay, "simulate")
    null, prevalence = checks.probability("null", null), checks.probability("prevalence", prevalence)
    return map_datasets(_power, bind, design_of(pools), null[..., None], prevalence[..., None], levels)


def _region(
    bound: CountProblem, null: Float[Array, "1"], levels: Float[Array, "2"]
) -> tuple[Float[Array, "2"], Float[Array, "2"]]:
    count = bound.at(off_bounds(null))
    return jax.lax.map(lambda side: count.critical(side[0], side[1], bound.most), (levels, _SIGNS))


def _test(
    bound: CountProblem, null: Float[Array, "1"], levels: Float[Array, "2"], share: Float[Array, "1"]
) -> tuple[Float[Array, ""], Int[Array, ""], Int[Array, "2"], Float[Array, "2"]]:
    observed = bound.observed()
    tails = jnp.exp(bound.at(off_bounds(null)).tails(observed, bound.most).beyond(_SIGNS, share[0]))
    p_value = jnp.minimum(jnp.where(levels > 0, tails * levels.sum() / levels, np.inf).min(), 1)
    critical, weight = _region(bound, null, levels)
    return jnp.where(bound.problem.empty(), 1, p_value), observed.astype(int), critical.astype(int), weight


def _power(
    bound: CountProblem, null: Float[Array, "1"], prevalence: Float[Array, "1"], levels: Float[Array, "2"]
) -> Float[Array, "3"]:
    critical, weight = _region(bound, null, levels)
    truth = bound.at(off_bounds(prevalence))
    tails = jax.vmap(lambda count: truth.tails(count, bound.most))(critical)
    shares = jnp.stack([0 * weight, weight, levels > 0])
    return jnp.minimum(jnp.exp(tails.beyond(_SIGNS, 0.0)).sum() + shares @ jnp.exp(tails.equal), 1)
