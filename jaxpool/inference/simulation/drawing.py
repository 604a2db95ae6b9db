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
from jaxpool.core.batching.datasets import broadcast_batch, map_datasets
from jaxpool.core.precision import in_float64, to_host
from jaxpool.core.trees import is_traced, namespace, pytree
from jaxpool.errors import InputError
from jaxpool.inference.simulation.agreement import disagreement
from jaxpool.inference.simulation.listing import MOST_IN_PLACE, Listing, find_listing
from jaxpool.models.base import Model, Sampler, TallyModel, check_model
from jaxpool.models.custom import CustomModel
from jaxpool.models.parameters import Params
from jaxpool.protocols.base import Data, check_data
from jaxpool.protocols.pools.listing import MOST_OUTCOMES

D = TypeVar("D", bound=Data)
R = TypeVar("R")

MOST_REPLICATES = 10**9  # a key takes a 32-bit number, so replicates would repeat after 2**32
_MOST_RESULTS = 2**30  # held at once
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
    Pools(batch of (1000,), 1 row)
    """
    check_model(model)._check(check_data(data)._design_only())
    data = data._design_only()
    vector, length = model._parameters.pack(params), 1 if replicates is None else check_replicates(replicates)
    if (results := length * math.prod(broadcast_batch(data, vector)) * data._width) > _MOST_RESULTS:
        raise InputError(
            f"That is {results:,} results, and simulate can hold {_MOST_RESULTS:,}. Draw fewer at a time, "
            "or use jaxpool.studies.run, which streams them."
        )
    drawn = draw(model, vector, data, checks.random_key(key, "simulate"), np.arange(length))
    return data._with_results(drawn[0] if replicates is None else drawn)


def check_replicates(replicates: int) -> int:
    if (number := checks.count("replicates", replicates)) > MOST_REPLICATES:
        raise InputError(f"replicates must be at most {MOST_REPLICATES:,}, but is {number:,}.")
    return number


def draw(
    model: Model,
    vector: Float[AnyArray, "... parameter"],
    data: Data,
    key: Key[Array, ""],
    numbers: Int[HostArray, "replicate"],
) -> Shaped[AnyArray, "replicate ... result"]:
    """The results of the replicates with these numbers. Each has a key of its own, whatever the chunk."""
    listing = _listing_to_draw_from(model, vector, data)
    if listing is None:
        return _draw_all(model._sampler, vector, data, key, numbers)
    probabilities, sampler = listing.probabilities(vector), _ListedSampler.of(listing)
    edges = namespace(probabilities).cumsum(probabilities, axis=-1)
    return _draw_all(lambda _: sampler, edges, data, key, numbers)


def _listing_to_draw_from(model: Model, vector: AnyArray, data: Data) -> Listing | None:
    """None for the model's own sampler. A seed's data depend on this choice, so it must not change."""
    direct = model._sampler(data._take(np.zeros(1, int))) is not None
    plain = model.assay._uniform and (model.assay.dilution is None or isinstance(model, TallyModel))
    if plain and (listing := find_listing(model, data, _FEW_OUTCOMES if direct else MOST_OUTCOMES, vector)):
        return listing
    if not direct:
        raise InputError(
            f"{model!r} can be simulated from its log-likelihood only for Pools of one design whose "
            f"clusters have at most {MOST_OUTCOMES:,} outcomes ({MOST_IN_PLACE:,} outcomes times rows, with "
            "dilution or if a row's position matters). Give the model sample_prevalence=."
        )
    if not isinstance(model, CustomModel) or not (reason := disagreement(model, vector, data, draw_directly)):
        return None
    if listing := find_listing(model, data, MOST_OUTCOMES, vector):
        return listing
    raise InputError(
        f"{model!r} would not be simulated from its own log-likelihood: {reason}. Make sample_prevalence "
        "match the log-likelihood, and give assay= the accuracy that it has at these parameters."
    )


def draw_directly(
    model: Model, vector: HostArray, data: Data, replicates: int, key: Key[Array, ""] | None = None
) -> Data:
    """By the model's own sampler, whether or not it can be trusted."""
    key = jax.random.key(0) if key is None else key
    return data._with_results(_draw_all(model._sampler, vector, data, key, np.arange(replicates)))


def _draw_all(
    bind: Callable[[Data], Sampler | None],
    vector: Float[AnyArray, "... entry"],
    data: Data,
    key: Key[Array, ""],
    numbers: Int[HostArray, "replicate"],
) -> Shaped[AnyArray, "replicate ... result"]:
    shape = broadcast_batch(data, vector)
    number = numbers.reshape(-1, *(1 for _ in shape), 1)
    position = np.arange(math.prod(shape)).reshape(*shape, 1)
    seed = to_host(jax.random.key_data(key))
    return map_datasets(_draw, bind, data, vector, seed, number, position, impl=str(jax.random.key_impl(key)))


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
    numbers = np.arange(check_replicates(replicates))
    blocks = (
        [numbers]
        if is_traced(model, vector, data, key)
        else np.array_split(numbers, -(-len(numbers) // block))
    )
    parts = [function(data._with_results(draw(model, vector, data, key, block))) for block in blocks]
    return jax.tree.map(lambda *leaves: namespace(leaves).concatenate(leaves), *parts)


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
    def of(cls, listing: Listing) -> "_ListedSampler":
        (first, lengths), listed = listing.spans(), listing.outcomes
        stop = first + lengths
        return cls(*(x[None] for x in (listed.pools.positive, first, stop - 1, listed.cluster, listed.slot)))

    def draw(self, key: Key[Array, ""], vector: Float[Array, "outcome"]) -> Int[Array, "row"]:
        start, stop = jnp.append(0, vector)[self.first], vector[self.last]
        target = start + (stop - start) * jax.random.uniform(key, self.first.shape)
        outcome = jnp.searchsorted(vector, target, side="right", method="scan_unrolled")
        return jnp.asarray(self.positive)[jnp.minimum(outcome, self.last)[self.cluster], self.slot]
