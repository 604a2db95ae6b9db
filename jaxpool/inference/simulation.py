"""New results for a design."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, Key, Shaped, UInt32

from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.core.batching import broadcast_batch, map_datasets
from jaxpool.core.precision import in_float64, to_host
from jaxpool.core.trees import is_traced, namespace, pytree
from jaxpool.errors import InputError
from jaxpool.models.base import Model, Sampler, TallyModel, check_model
from jaxpool.models.parameters import Params
from jaxpool.protocols.base import Data, check_data
from jaxpool.protocols.pools.data import Pools
from jaxpool.protocols.pools.listing import MOST_OUTCOMES
from jaxpool.protocols.pools.outcomes import ClusterOutcomes, list_outcomes

D = TypeVar("D", bound=Data)
R = TypeVar("R")

_BLOCK_ELEMENTS = 2**22
_FEW_OUTCOMES = 1024  # up to here, inverting the exact distribution beats drawing betas and binomials


@in_float64
def simulate(
    model: Model, params: Params, data: D, *, key: int | AnyArray | None, replicates: int | None = None
) -> D:
    """Data of the same design, with results drawn from the model.

    Args:
        model: The model.
        params: Its parameters, whose axes broadcast against the batch of datasets.
        data: The design. Any results that it holds are ignored.
        key: A `jax.random.key`, or a whole-number seed.
        replicates: The length of a new first axis. The first replicates are the same however many are drawn.

    >>> from jaxpool import Independent, Pools
    >>> simulate(Independent(), {"prevalence": 0.01}, Pools(size=50, count=6), key=0, replicates=1000)
    Pools(batch of (1000,), 1 rows)
    """
    check_model(model)._check(check_data(data)._design_only())
    data = data._design_only()
    numbers = np.arange(1 if replicates is None else checks.count("replicates", replicates))
    drawn = draw(model, model._parameters.pack(params), data, checks.random_key(key, "simulate"), numbers)
    return data._with_results(drawn[0] if replicates is None else drawn)


def draw(
    model: Model,
    vector: Float[AnyArray, "... parameter"],
    data: Data,
    key: Key[Array, ""],
    numbers: Int[HostArray, "replicate"],
) -> Shaped[AnyArray, "replicate ... result"]:
    """The results of the replicates with these numbers. Each has a key of its own, whatever the chunk."""
    shape = broadcast_batch(data, vector)
    number = numbers.reshape(-1, *(1 for _ in shape), 1)
    position = np.arange(math.prod(shape)).reshape(*shape, 1)
    seed = to_host(jax.random.key_data(key))
    direct = model._sampler(data._take(np.zeros(1, int))) is not None
    listed = listed_outcomes(model, data, _FEW_OUTCOMES if direct else MOST_OUTCOMES)
    if listed is not None:
        probabilities = listed_probabilities(model, vector, listed)
        edges = namespace(probabilities).cumsum(probabilities, axis=-1)
        sampler = _ListedSampler.of(listed)
        return map_datasets(
            _draw, lambda _: sampler, data, edges, seed, number, position, impl=str(jax.random.key_impl(key))
        )
    if not direct:
        raise InputError(
            f"{model!r} can be simulated from its log-likelihood only for Pools of one design whose "
            f"clusters have at most {MOST_OUTCOMES:,} outcomes. Give the model sample_prevalence=."
        )
    return map_datasets(
        _draw, model._sampler, data, vector, seed, number, position, impl=str(jax.random.key_impl(key))
    )


def map_simulated(
    function: Callable[[D], R],
    model: Model,
    vector: Float[AnyArray, "... parameter"],
    data: D,
    key: Key[Array, ""],
    replicates: int,
) -> R:
    """`function` of simulated batches whose first axis is the replicate, a bounded block at a time."""
    data = data._design_only()
    block = max(1, _BLOCK_ELEMENTS // (math.prod(broadcast_batch(data, vector)) * data._width))
    numbers = np.arange(checks.count("replicates", replicates))
    blocks = (
        [numbers]
        if is_traced(model, vector, data, key)
        else np.array_split(numbers, -(-len(numbers) // block))
    )
    parts = [function(data._with_results(draw(model, vector, data, key, block))) for block in blocks]
    return jax.tree.map(lambda *leaves: namespace(leaves).concatenate(leaves), *parts)


def listed_outcomes(model: Model, data: Data, most: int) -> ClusterOutcomes | None:
    # A user's function would see the listed sizes traced, which a dilution curve cannot take.
    diluted = model.assay.dilution is not None and not isinstance(model, TallyModel)
    if isinstance(data, Pools) and model.assay._uniform and not diluted:
        return list_outcomes(data, by_cluster=model._by_cluster, most=most)
    return None


def listed_probabilities(
    model: Model, vector: Float[AnyArray, "... parameter"], listed: ClusterOutcomes
) -> Float[AnyArray, "... outcome"]:
    """The model's probability of each outcome, checked to be a distribution."""
    logs = model.log_likelihood(model._parameters.unpack(vector[..., None, :]), listed.pools)
    xp = namespace(logs)
    probabilities = xp.exp(logs)
    if xp is np:
        totals = np.add.reduceat(probabilities, np.flatnonzero(np.diff(listed.owner, prepend=-1)), axis=-1)
        if not np.all(abs(totals - 1) < 1e-6):
            raise InputError(
                f"Under {model!r} a cluster's outcomes have probabilities that sum to "
                f"{totals.flat[np.argmax(~(abs(totals - 1) < 1e-6))]:.6g}, not 1. "
                "The log-likelihood must include the binomial coefficients, "
                "and be a sum over independent clusters."
            )
    return probabilities


def _draw(
    sampler: Sampler,
    vector: Float[Array, "entry"],
    seed: UInt32[Array, "word"],
    number: Int[Array, "1"],
    position: Int[Array, "1"],
    *,
    impl: str,
) -> Shaped[Array, "result"]:
    key = jax.random.wrap_key_data(seed, impl=impl)
    return sampler.draw(jax.random.fold_in(jax.random.fold_in(key, position[0]), number[0]), vector)


@pytree
class _ListedSampler(Sampler):
    """Inverts each cluster's distribution function. `draw` takes the running sum over all outcomes."""

    positive: Int[AnyArray, "... outcome slot"]
    first: Int[AnyArray, "... cluster"]  # each cluster's first and last outcome
    last: Int[AnyArray, "... cluster"]
    cluster: Int[AnyArray, "... row"]
    slot: Int[AnyArray, "... row"]

    @classmethod
    def of(cls, listed: ClusterOutcomes) -> "_ListedSampler":
        first = np.asarray(np.searchsorted(listed.owner, listed.design))
        stop = first + np.bincount(listed.owner)[listed.design]
        return cls(*(x[None] for x in (listed.pools.positive, first, stop - 1, listed.cluster, listed.slot)))

    def draw(self, key: Key[Array, ""], vector: Float[Array, "outcome"]) -> Int[Array, "row"]:
        start, stop = jnp.append(0, vector)[self.first], vector[self.last]
        target = start + (stop - start) * jax.random.uniform(key, self.first.shape)
        outcome = jnp.searchsorted(vector, target, side="right", method="scan_unrolled")
        return jnp.asarray(self.positive)[jnp.minimum(outcome, self.last)[self.cluster], self.slot]
