"""Summaries of clustering that need no likelihood: moments, effective sizes and dispersion."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, Real
from numpy.typing import ArrayLike

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.batching.datasets import map_datasets
from jaxpool.core.logs import Risk
from jaxpool.core.precision import in_float64
from jaxpool.core.solvers.box import Box
from jaxpool.core.solvers.roots import find_root
from jaxpool.core.trees import is_traced, namespace, pytree, round_up
from jaxpool.errors import InputError
from jaxpool.inference.fitting import fit_vectors
from jaxpool.inference.request import require_one_kind, require_pools
from jaxpool.inference.status import Status
from jaxpool.models.base import Model
from jaxpool.models.clustered import approximate
from jaxpool.models.clustered.model import Clustered
from jaxpool.models.independent import Independent
from jaxpool.protocols.base import Data
from jaxpool.protocols.pools.data import Pools
from jaxpool.protocols.pools.tally import PoolSampler, PoolTally


class PoolMoments(NamedTuple):
    """The `probability` that a pool holds a positive, and the `correlation` of two pools in one cluster."""

    probability: Float[AnyArray, "*batch"]
    correlation: Float[AnyArray, "*batch"]


@in_float64
def pool_moments(prevalence: ArrayLike, correlation: ArrayLike, *, size: ArrayLike) -> PoolMoments:
    """What the beta model implies for pools (Montesinos-López et al., 2014, Eq. 1 and 2).

    >>> print(np.round(pool_moments(0.5, 1 / 3, size=2), 4))
    [0.6667 0.4   ]
    """
    size = checks.counts("size", size, smallest=1)
    if is_traced(size):
        raise InputError("pool_moments needs a size that is not traced.")
    values = (
        checks.probability("prevalence", prevalence),
        checks.probability("correlation", correlation),
        size,
    )
    shape = checks.common_shape(prevalence=values[0].shape, correlation=values[1].shape, size=size.shape)
    flat = (namespace(x).broadcast_to(x, shape).ravel() for x in values)
    return PoolMoments(*(x.reshape(shape) for x in _pool_moments(*flat, round_up(size.max(), 8))))


@jax.jit(static_argnums=3)
def _pool_moments(prevalence: Array, correlation: Array, size: Array, largest: int) -> tuple[Array, Array]:
    def one(row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        p, d, k = row
        log_clean, pair = approximate.pool_moments(jnp.clip(p, 1e-200, 1 - 1e-16), d, k[None], largest)
        return jnp.where((p == 0) | (p == 1), p, -jnp.expm1(log_clean[0])), pair[0]

    return jax.lax.map(one, (prevalence, correlation, size), batch_size=max(1, 2**16 // largest))


@in_float64
def effective_pool_size(
    correlation: ArrayLike, *, size: ArrayLike, method: str = "design-effect"
) -> Float[AnyArray, "*batch"]:
    """The size k' at which 1 - (1 - p)^k' approximates a clustered pool's chance of holding a positive.

    Both methods are from Turechek and Madden (2003). "design-effect" is k / (1 + d (k - 1)). "empirical" is
    their regression formula, which is closer for small pools and is NaN where it breaks down.

    >>> print(effective_pool_size(0.1, size=11))
    5.5
    """
    d, k = checks.probability("correlation", correlation), checks.counts("size", size, smallest=1)
    xp = namespace(d, k)
    checks.common_shape(correlation=d.shape, size=k.shape)
    if checks.choice("method", method, ("design-effect", "empirical")) == "design-effect":
        return k / (1 + d * (k - 1))
    theta = d / xp.where(d < 1, 1 - d, np.nan)
    divisor = 0.98135 + 0.004958 * k + theta * (0.8179 + 0.30387 * k) - theta**2 * (0.3471 + 0.08475 * k)
    return k / xp.where(divisor > 0, divisor, np.nan)


@in_float64
def dispersion(pools: Pools, *, assay: Assay | None = None) -> Float[AnyArray, "*batch"]:
    """Pearson's chi-square over (rows - 1), at the independent model's estimate (Liu et al., 2011).

    Near 1 the rows agree with one prevalence. It depends on how pools are grouped into rows, and says little
    unless each row holds several. With one row it is NaN.
    """
    model, pools = Independent(assay), require_pools("dispersion", pools, "clustering_test")
    vector = fit_vectors(model, model._check(pools))[0]
    return map_datasets(_pearson, _RowBinder(model.assay), pools, vector)


@pytree
class _Rows:
    design: PoolSampler
    positive: Real[AnyArray, "row"]


@pytree
class _RowBinder:
    assay: Assay

    def __call__(self, pools: Pools) -> _Rows:
        return _Rows(pools._sampler(self.assay), pools.positive)


def _pearson(rows: _Rows, vector: Float[Array, "1"]) -> Float[Array, ""]:
    positive, negative = (jnp.exp(x[0]) for x in rows.design.response.log_probabilities(Risk.at(vector)))
    count = rows.design.count
    variance = count * positive * negative
    residual = rows.positive * negative - (count - rows.positive) * positive
    freedom = (count > 0).sum() - 1
    total = jnp.where(variance > 0, residual**2 / jnp.where(variance > 0, variance, 1), 0).sum()
    return jnp.where(freedom > 0, total / freedom, np.nan)


def moment_estimate(
    model: Model, data: Data
) -> tuple[Float[AnyArray, "*batch parameter"], Int[AnyArray, "*batch"]]:
    if not isinstance(model, Clustered | approximate.ClusteredApprox):
        raise InputError(f"'moments' is defined for Clustered and ClusteredApprox. For {model!r} use 'mle'.")
    pools = require_pools("moments", data, "mle")
    require_one_kind("moments", model, pools, "mle")
    if getattr(model.assay, "dilution", None) is not None:
        raise InputError("'moments' cannot allow for dilution. Use 'mle'.")
    return map_datasets(_moments, model._bind, pools, largest=round_up(pools.size.max(), 8))


class _ClusteredPools(Protocol):
    """What a clustered model makes of `Pools`."""

    tally: PoolTally

    def box(self) -> Box: ...

    def limits(self) -> tuple[Float[Array, "2"], Float[Array, "2"]]: ...


def _moments(problem: _ClusteredPools, *, largest: int) -> tuple[Array, Array]:
    tally = problem.tally
    positive, count, response = tally.positive.sum(1), tally.count.sum(1), tally.response
    size = jnp.where(tally.count > 0, tally.size, 1).max(keepdims=True)[0]
    pools, pairs = tally.weight @ count, tally.weight @ (count * (count - 1))
    once, twice = tally.weight @ positive / pools, tally.weight @ (positive * (positive - 1)) / pairs
    gap = response.sensitivity[0] + response.specificity[0] - 1
    chance = jnp.clip((once - 1 + response.specificity[0]) / gap, 0, 1)
    mixed = (chance > 0) & (chance < 1)
    target = jnp.where(mixed & (pairs > 0), (twice - once**2) / (gap**2 * chance * (1 - chance)), 0)
    box, (least, most) = problem.box(), problem.limits()

    def at(x: Array, y: Array) -> tuple[Array, Array]:
        return approximate.pool_moments(*box.decode(jnp.stack([x, y])), size, largest)  # type: ignore[call-arg]

    def prevalence_for(y: Array) -> Array:
        log_rate = jnp.log(-jnp.log1p(-jnp.where(mixed, chance, 0.5)))
        return find_root(lambda x: jnp.log(-at(x, y)[0][0]) - log_rate, least[0], most[0], -3.0).x

    y = find_root(lambda y: at(prevalence_for(y), y)[1][0] - target, least[1], most[1], -3.0).x
    y = jnp.where(target <= 0, least[1], jnp.where(target >= 1 - 1e-12, most[1], y))
    vector = jnp.where(mixed, box.snap(jnp.stack([prevalence_for(y), y])), jnp.stack([chance, 0]))
    status = jnp.where(((vector == 0) | (vector == 1)).any(), Status.BOUNDARY, Status.CONVERGED)
    return vector, jnp.where((pools == 0) | (mixed & (pairs == 0)), Status.NOT_IDENTIFIED, status).astype(
        jnp.int32
    )
