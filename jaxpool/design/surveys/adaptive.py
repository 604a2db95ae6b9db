"""Pooling in stages, each at the size that suits the estimate from all earlier ones."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, Key, UInt
from numpy.typing import ArrayLike

from jaxpool.assay import Assay, Response
from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.core.batching.datasets import map_datasets
from jaxpool.core.logs import Risk, log_choose
from jaxpool.core.precision import in_float64, to_host
from jaxpool.core.trees import pick, pytree, round_up, static
from jaxpool.design import answers
from jaxpool.design.surveys.single_pools import information_of, response_of
from jaxpool.errors import InputError
from jaxpool.inference.fitting import fit
from jaxpool.inference.maximum import find_maximum
from jaxpool.models.independent import Independent, IndependentProblem
from jaxpool.protocols.base import Data
from jaxpool.protocols.pools.data import Pools
from jaxpool.protocols.pools.tally import PoolTally

RULE = "If every pool so far is negative the next size is the largest, and if every one is positive it is 1."
_FEW_POOLS = 256  # up to here, inverting a binomial beats JAX's rejection sampler


@in_float64
def next_pool_size(data: Data, *, largest_size: int, assay: Assay | None = None) -> Int[AnyArray, "*batch"]:
    """The size with the least variance at the maximum-likelihood estimate from all results so far.

    At an estimate of 0, as when every pool is negative, that is `largest_size`. At 1, as when every pool is
    positive, it is 1. A batch of results gives a batch of sizes.

    >>> print(next_pool_size(Pools(size=10, count=40, positive=16), largest_size=50))
    31
    """
    assay = answers.one_assay(assay)
    estimate = fit(Independent(assay), data).params["prevalence"]
    checks.require(estimate == estimate, "The estimate", estimate, "needs at least one pool")
    menu = _Menu.of(assay, answers.sizes_up_to(largest_size))
    return map_datasets(_Menu.best_size, lambda _: menu, data, estimate[..., None])


@pytree
class _Menu:
    """The response of every size from 1 up."""

    response: Response

    @classmethod
    def of(cls, assay: Assay, sizes: Int[HostArray, "size"]) -> "_Menu":
        return cls(jax.tree.map(lambda leaf: leaf[None], response_of(assay, sizes)))

    @property
    def cost(self) -> int:
        return 16 if self.response.kept is None else self.response.cost

    def best_size(self, vector: Float[Array, "1"]) -> Int[Array, ""]:
        estimate, largest = vector[0], len(self.response.size)
        if self.response.kept is None:  # the information has one peak, so bisect on its slope

            def halve(_: Array, span: tuple[Array, Array]) -> tuple[Array, Array]:
                middle = (span[0] + span[1]) // 2
                here, next_up = information_of(
                    pick(self.response, jnp.minimum(middle + np.array([-1, 0]), largest - 1)), estimate
                )
                rising = (next_up > here) & (middle < span[1])
                return jnp.where(rising, middle + 1, span[0]), jnp.where(rising, span[1], middle)

            size = jax.lax.fori_loop(0, largest.bit_length(), halve, (jnp.asarray(1), jnp.asarray(largest)))[
                0
            ]
        else:
            size = jnp.argmax(information_of(self.response, estimate)) + 1
        return jnp.where(estimate == 0, largest, jnp.where(estimate == 1, 1, size))


@dataclasses.dataclass(frozen=True, init=False)
class AdaptivePlan:
    """A multi-stage plan. Analyse its results as ordinary `Pools`, a row a stage.

    Args:
        count: The pools of each stage or, with `shares`, of all stages together.
        shares: Each stage's share of the pools. They are rounded to whole pools.
        first_size: The first stage's pool size.
        largest_size: The most that the laboratory can pool.
        assay: The test's accuracy.

    >>> AdaptivePlan(count=100, shares=[0.4, 0.6], first_size=10, largest_size=50).count
    (40, 60)
    """

    count: tuple[int, ...]
    first_size: int
    largest_size: int
    assay: Assay

    def __init__(
        self,
        *,
        count: ArrayLike,
        shares: ArrayLike | None = None,
        first_size: int,
        largest_size: int,
        assay: Assay | None = None,
    ):
        if shares is not None:
            count = np.diff(
                np.round(np.cumsum(answers.check_shares(shares)) * checks.count("count", count)), prepend=0
            )
        stages = checks.counts("The pools of each stage", count, smallest=1).ravel()
        first, largest = checks.count("first_size", first_size), len(answers.sizes_up_to(largest_size))
        if first > largest or not len(stages):
            raise InputError(
                f"A plan needs a stage, and first_size ({first}) at most largest_size ({largest})."
            )
        vars(self).update(
            count=tuple(stages.tolist()),
            first_size=first,
            largest_size=largest,
            assay=answers.one_assay(assay),
        )

    @in_float64
    def simulate(self, prevalence: ArrayLike, *, key: int | Array, replicates: int) -> Pools:
        """Whole experiments, as a batch whose first axis is the replicate. The sizes differ between them."""
        truth, key = checks.probability("prevalence", prevalence), checks.random_key(key, "simulate")
        number = np.arange(answers.check_replicates(replicates, smallest=1)).reshape(
            -1, *(1 for _ in truth.shape), 1
        )
        menu = _Menu.of(self.assay, answers.sizes_up_to(self.largest_size))
        scheme = _Scheme(
            menu, np.array([self.count], float), np.array([self.first_size]), round_up(max(self.count), 8)
        )
        vectors = truth[..., None], to_host(jax.random.key_data(key)), number
        size, positive = map_datasets(
            _Scheme.run, lambda _: scheme, Pools(1), *vectors, impl=str(jax.random.key_impl(key))
        )
        return Pools(size, np.array(self.count), positive)


@pytree
class _Scheme:
    menu: _Menu
    count: Float[AnyArray, "stage"]
    first_size: Int[AnyArray, ""]
    most_pools: int = static()

    @property
    def cost(self) -> int:
        scan = 1 if self.menu.response.perfect else 32
        return max(self.menu.cost * scan, min(self.most_pools, _FEW_POOLS))

    def _binomial(
        self,
        key: Key[Array, ""],
        count: Float[AnyArray, ""],
        size: Int[Array, ""],
        prevalence: Float[Array, "1"],
    ) -> Float[Array, ""]:
        logs = pick(self.menu.response, size[None] - 1).log_probabilities(Risk.at(prevalence))
        log_positive, log_negative = (x[0, 0] for x in logs)
        if self.most_pools > _FEW_POOLS:
            return jax.random.binomial(key, count, jnp.exp(log_positive))
        hits = jnp.minimum(np.arange(self.most_pools + 1.0), count)
        log_pmf = log_choose(count, hits) + hits * log_positive + (count - hits) * log_negative
        below = jnp.exp(log_pmf) @ np.triu(np.ones((len(hits), len(hits))))
        return jnp.minimum((below < jax.random.uniform(key)) @ np.ones(len(hits)), count)

    def run(
        self, prevalence: Float[Array, "1"], seed: UInt[Array, "word"], number: Int[Array, "1"], *, impl: str
    ) -> tuple[Int[Array, "stage"], Int[Array, "stage"]]:
        key, stages = (
            jax.random.fold_in(jax.random.wrap_key_data(seed, impl=impl), number[0]),
            len(self.count),
        )

        def next_size(size: Array, positive: Array, stage: Array) -> Array:
            count = jnp.where(np.arange(stages) < stage, self.count, 0)
            tally = PoolTally(
                pick(self.menu.response, size - 1), positive[None], count[None], np.ones(1), np.zeros(())
            )
            return self.menu.best_size(find_maximum(IndependentProblem(tally)).vector)

        def one_stage(stage: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            size, positive = state
            chosen = jax.lax.cond(
                stage == 0, lambda: self.first_size, lambda: next_size(size, positive, stage)
            )
            drawn = self._binomial(jax.random.fold_in(key, stage), self.count[stage], chosen, prevalence)
            return size.at[stage].set(chosen), positive.at[stage].set(drawn)

        size, positive = jax.lax.fori_loop(0, stages, one_stage, (jnp.ones(stages, int), jnp.zeros(stages)))
        return size, positive.astype(int)
