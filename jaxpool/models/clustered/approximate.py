"""The beta-binomial approximation to the clustered likelihood."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, Real

from jaxpool.assay import Assay
from jaxpool.core import elementary
from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.logs import safe_log
from jaxpool.core.solvers import newton
from jaxpool.core.solvers.scan import Starts
from jaxpool.core.trees import is_traced, pytree, round_up, static
from jaxpool.errors import InputError
from jaxpool.models.base import Problem, Sampler, TallyModel
from jaxpool.models.clustered.lattice import Lattice
from jaxpool.models.clustered.model import Clustered, draw_prevalences, plan_lattice
from jaxpool.models.clustered.problem import ClusteredProblem
from jaxpool.protocols.base import Data, Tally, describe
from jaxpool.protocols.pools.data import Pools
from jaxpool.protocols.pools.tally import PoolTally


class ClusteredApprox(TallyModel):
    """The parameters of `Clustered`, with each cluster's positive pools taken to be beta-binomial.

    That beta-binomial has the exact model's pool-level probability and correlation (Montesinos-López
    et al., 2014). It needs `Pools`, one pool size within each cluster, and a perfect assay.
    """

    _parameters = Clustered._parameters

    def __init__(self, assay: Assay | None = None):
        super().__init__(assay)
        if not self.assay._perfect:
            raise InputError(
                "ClusteredApprox assumes a perfect assay. Use Clustered(assay=...), which is exact."
            )

    def _check(self, data: Data) -> Data:
        data = super()._check(data)
        if not isinstance(data, Pools):
            raise InputError(
                f"ClusteredApprox takes Pools, not {describe(data)}. Use Clustered, which is exact."
            )
        if is_traced(data.size, data.count, data.cluster_index):
            raise InputError("ClusteredApprox cannot take traced sizes, counts or clusters. Use Clustered.")
        if data.cluster is not None:
            size, count, cluster = data._design.flat()
            dataset, row = np.nonzero(count)
            group = dataset * data._clusters + cluster[dataset, row]
            example = np.zeros(len(size) * data._clusters, int)
            example[group] = size[dataset, row]
            for wrong in np.flatnonzero(example[group] != size[dataset, row])[:1]:
                label = np.reshape(data.cluster, size.shape)[dataset[wrong], row[wrong]]
                raise InputError(
                    f"ClusteredApprox needs one pool size in each cluster, but cluster {label} has sizes "
                    f"{size[dataset[wrong], row[wrong]]} and {example[group[wrong]]}. "
                    "Use Clustered, which is exact."
                )
        return data

    def _problem(self, tally: Tally, data: Data, lattice: Lattice | None = None) -> "ApproxProblem":
        assert isinstance(data, Pools)
        size, pools = round_up(int(data.size.max()), 8), round_up(data._most_tests(Assay()), 8)
        return ApproxProblem(cast(PoolTally, tally), lattice, None, 0, 1.0, size, pools)

    def _bind(self, data: Data) -> "ApproxProblem":
        return self._problem(data._tally(Assay(), by_cluster=True), data)

    def _bind_search(self, data: Data) -> "ApproxProblem":
        tally = data._tally(Assay(), by_cluster=True)
        return self._problem(tally, data, plan_lattice(data, Assay(), tally, 1.0))

    def _sampler(self, data: Data) -> "ApproxSampler":
        assert isinstance(data, Pools)
        size, count, cluster = data._design.flat()
        return ApproxSampler(size * 1.0, count * 1.0, cluster, round_up(int(size.max())))


def pool_moments(
    prevalence: Float[Array, ""], correlation: Float[Array, ""], size: Real[AnyArray, "kind"], largest: int
) -> tuple[Float[Array, "kind"], Float[Array, "kind"]]:
    """For each `size`: the log-probability that a pool is negative, and the correlation of two pools."""
    p, d, j, k = prevalence, correlation, np.arange(largest)[None, :], size[:, None]
    # Given j negative individuals, the next is positive with probability p(1 - d) / (1 - d + j d).
    terms = jnp.log1p(-p * jnp.where(j == 0, 1, (1 - d) / (1 + (np.maximum(j, 1) - 1) * d)))
    log_clean = jnp.where(j < k, terms, 0).sum(1)
    # How much a first negative pool raises the log-probability that a second is negative.
    gains = jnp.log1p(
        p
        * k
        * d
        / (1 + (j + k - 1) * d)
        * jnp.where(j == 0, 1 / (1 - p), (1 - d) / ((1 - d) * (1 - p) + np.maximum(j, 1) * d))
    )
    gain = jnp.where(j < k, gains, 0).sum(1)
    return log_clean, jnp.exp(log_clean + gain) * jnp.expm1(-gain) / jnp.expm1(log_clean)


def _running_sums(terms: Array) -> Array:
    """Of none, one, two... terms. For few, a matrix product is far faster than XLA's cumulative sum."""
    length = terms.shape[-1]
    if length <= 256:
        return terms @ np.triu(np.ones((length, length + 1)), 1)
    return jnp.cumsum(jnp.concatenate([0 * terms[..., :1], terms], axis=-1), axis=-1)


@pytree
class ApproxProblem(ClusteredProblem):
    tally: PoolTally
    largest_size: int = static()
    most_pools: int = static()

    @property
    def cost(self) -> int:
        kinds, units = self.tally.response.cost, self.tally.weight.shape[-1]
        return 4 * (kinds * (self.largest_size + self.most_pools) + units)

    def expansion(self) -> newton.Expansion:
        return Problem.expansion(self)

    def starts(self) -> Starts:
        """Those of the exact model, whose heights are only a guide."""
        starts = super().starts()
        return starts._replace(
            promise=jnp.where(starts.promise > starts.promise.max() - 5, jnp.inf, -jnp.inf)
        )

    def unit_log_probabilities(self, vector: Float[Array, "2"]) -> Float[Array, "unit"]:
        tally = self.tally
        log_clean, correlation = pool_moments(vector[0], vector[1], tally.response.size, self.largest_size)
        kind = jnp.argmax(tally.count, axis=1) + tally.own_kinds * tally.count.shape[1] * np.arange(
            len(tally.count)
        )
        positive, count = tally.positive.sum(1), tally.count.sum(1)
        chance = jnp.stack([-jnp.expm1(log_clean), jnp.exp(log_clean), jnp.ones_like(log_clean)])[:, :, None]
        steps, d = np.arange(1, self.most_pools)[None, None, :], correlation[None, :, None]
        # Rising products. The common factor 1 - d of their first terms is taken out, since it can be 0.
        first = jnp.stack([safe_log(chance[0, :, 0]), log_clean, 0 * log_clean])[:, :, None]
        terms = chance * (1 - d) + steps * d
        # Where pools are nearly always positive, the logarithm's derivatives would overflow.
        tiny = jnp.logaddexp(first, jax.lax.stop_gradient(safe_log(steps * d)))
        later = jnp.where(terms > 1e-100, elementary.log(jnp.maximum(terms, 1e-100)), tiny)
        seen = jnp.stack([positive, count - positive, count]).astype(int)
        rising = (first + _running_sums(later))[
            np.arange(3)[:, None], kind[None, :], jnp.maximum(seen - 1, 0)
        ]
        rising = jnp.where(seen > 0, rising, 0)
        mixed = (positive > 0) & (positive < count)
        return rising[0] + rising[1] - rising[2] + jnp.where(mixed, safe_log(1 - correlation)[kind], 0)


@pytree
class ApproxSampler(Sampler):
    size: Float[AnyArray, "row"]
    count: Float[AnyArray, "row"]
    cluster: Int[AnyArray, "row"]
    largest_size: int = static()

    def draw(self, key: Array, vector: Float[Array, "2"]) -> Int[Array, "row"]:
        first, second = jax.random.split(key)
        inside = jnp.clip(vector[0], 1e-300, 1 - 1e-16)
        log_clean, correlation = pool_moments(inside, vector[1], self.size, self.largest_size)
        pool_level = jnp.stack([-jnp.expm1(log_clean), jnp.minimum(correlation, 1)], axis=1)
        # Rows of a cluster have one size and one key, and so one draw.
        keys = jax.vmap(jax.random.fold_in, (None, 0))(first, self.cluster)
        chance = jax.vmap(lambda key, pair: draw_prevalences(key, pair, 1)[0])(keys, pool_level)
        return jax.random.binomial(second, self.count, chance).astype(int)
