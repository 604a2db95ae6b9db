"""The distribution of the number of positive pools."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.batching.datasets import map_datasets
from jaxpool.core.logs import with_value
from jaxpool.core.precision import in_float64, inside_jit
from jaxpool.core.solvers import implicit
from jaxpool.core.trees import is_traced, namespace
from jaxpool.inference.exact.convolution import pmf_on_host
from jaxpool.inference.exact.tails import CountBinder, CountProblem, design_of, off_bounds
from jaxpool.protocols.pools.data import Pools


class PositivePools:
    """The exact distribution of the number of positive pools, for independent pools of any sizes.

    Each method gives the axes of `prevalence` and of the batch. The probabilities add one entry for each
    count from 0 to the number of pools. They are sums of positive terms, so they keep their relative
    accuracy down to 1e-280, and they are differentiable in the prevalence.

    Args:
        pools: The design. Its results and cluster labels are ignored.
        prevalence: Any probability.
        assay: The test's accuracy.

    >>> PositivePools(Pools(size=[1, 2]), 0.5).pmf()
    array([0.125, 0.5  , 0.375])
    """

    def __init__(self, pools: Pools, prevalence: ArrayLike, *, assay: Assay | None = None):
        self._bind = CountBinder.of("PositivePools", pools, assay, "simulate")
        self._pools, self._prevalence = pools, checks.probability("prevalence", prevalence)
        self._total = int(pools.count.sum(-1).max())

    def _map(self, kernel: Callable[..., Array], **options: int) -> Float[AnyArray, "..."]:
        return map_datasets(
            kernel, self._bind, design_of(self._pools), self._prevalence[..., None], **options
        )

    @in_float64
    def pmf(self) -> Float[AnyArray, "*batch count"]:
        """P(T = t)."""
        pools, assay, prevalence = self._pools, self._bind.assay, self._prevalence
        if pools.size.ndim > 1 or prevalence.ndim or is_traced(prevalence, assay) or inside_jit():
            return self._map(_pmf, total=self._total)
        return pmf_on_host(pools, assay, prevalence)

    def cdf(self) -> Float[AnyArray, "*batch count"]:
        """P(T <= t)."""
        pmf = self.pmf()
        return namespace(pmf).minimum(pmf.cumsum(-1), 1)

    def sf(self) -> Float[AnyArray, "*batch count"]:
        """P(T > t)."""
        pmf = self.pmf()
        xp = namespace(pmf)
        return xp.minimum(
            xp.concatenate([pmf[..., :0:-1].cumsum(-1)[..., ::-1], 0 * pmf[..., :1]], axis=-1), 1
        )

    @in_float64
    def cumulants(self) -> Float[AnyArray, "*batch 4"]:
        """The first four, on a last axis. The first two are the mean and the variance."""
        return self._map(_cumulants)

    def skewness(self) -> Float[AnyArray, "*batch"]:
        return self._standardised(3)

    def kurtosis(self) -> Float[AnyArray, "*batch"]:
        """In excess of the normal distribution's."""
        return self._standardised(4)

    def _standardised(self, order: int) -> Float[AnyArray, "*batch"]:
        cumulants = self.cumulants()
        variance = namespace(cumulants).where(cumulants[..., 1] > 0, cumulants[..., 1], np.nan)
        return cumulants[..., order - 1] / variance ** (order / 2)

    @in_float64
    def saddlepoint(self) -> Float[AnyArray, "*batch count"]:
        """The saddlepoint approximation to `pmf` (Daniels, 1954), for comparison. Its two ends are exact."""
        return self._map(_saddlepoint, total=self._total)


def _pmf(bound: CountProblem, prevalence: Float[Array, "1"], *, total: int) -> Float[Array, "count"]:
    inside = off_bounds(prevalence)
    count, exact = bound.at(inside), bound.at(prevalence)
    kind = jnp.searchsorted(jnp.cumsum(count.pools), np.arange(total), side="right")
    # The clipped prevalence only lends its slope to the exact values, which matters on the bounds.
    positive, negative = (
        with_value(jnp.exp(a), jnp.exp(b)) for a, b in zip(count[:2], exact[:2], strict=True)
    )
    chances = jnp.append(positive, 0)[kind], jnp.append(negative, 1)[kind]

    def add_pool(
        pmf: Float[Array, "count"], chance: tuple[Float[Array, ""], Float[Array, ""]]
    ) -> tuple[Float[Array, "count"], None]:
        return chance[0] * jnp.append(0, pmf[:-1]) + chance[1] * pmf, None

    return jax.lax.scan(add_pool, jnp.zeros(total + 1).at[0].set(1), chances)[0]


def _cumulants(bound: CountProblem, prevalence: Float[Array, "1"]) -> Float[Array, "4"]:
    return bound.at(prevalence).cumulants()


def _saddlepoint(bound: CountProblem, prevalence: Float[Array, "1"], *, total: int) -> Float[Array, "count"]:
    count = bound.at(jnp.clip(prevalence, 1e-300, 1 - 1e-16))
    pools = count.pools.sum()

    def at(number: Float[Array, ""]) -> Float[Array, ""]:
        mean = jnp.clip(number, 0.5, pools - 0.5)
        tilt = count.saddlepoint(mean)
        if implicit.wanted():
            tilt = implicit.follow(
                lambda x: count.tilted(x[0])[0].cumulants()[:1] - mean, tilt[None], jnp.ones(1, bool)
            )[0]
        tilted, log_mass = count.tilted(tilt)
        inner = log_mass - tilt * number - jnp.log(2 * np.pi * tilted.cumulants()[1]) / 2
        end = count.pools @ jnp.where(number == 0, count.log_negative, count.log_positive)
        return jnp.where(number > pools, 0, jnp.exp(jnp.where((number == 0) | (number == pools), end, inner)))

    return jax.lax.map(at, np.arange(total + 1.0), batch_size=256)
