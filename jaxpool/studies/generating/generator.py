"""Datasets from a function of a key. It is traced for a whole chunk if it can be, or else called for each."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Protocol

import jax
import numpy as np
from jaxtyping import Float, Int, Key, UInt32

from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.core.batching.compiling import top_level_jit
from jaxpool.core.precision import to_host
from jaxpool.errors import InputError
from jaxpool.protocols.base import Data
from jaxpool.studies.generating.calling import without_global_streams
from jaxpool.studies.generating.sample import Sample, checked, seeds_of

_TRIALS = 3  # of the same seed, which must give the same data


class Recipe(Hashable, Protocol):
    """Scenarios with one recipe, and different values of `vector`, share a compilation."""

    def __call__(
        self, seed: UInt32[AnyArray, "word"], impl: str, vector: Float[AnyArray, "entry"]
    ) -> object: ...


@dataclasses.dataclass(frozen=True, eq=False)
class Generated:
    recipe: Recipe
    vector: Float[AnyArray, "entry"]

    def sample(self, key: Key[Array, ""], numbers: Int[HostArray, "dataset"]) -> Sample:
        seeds, impl = seeds_of(key, 0, numbers), str(jax.random.key_impl(key))
        if _traceable(self.recipe, impl, seeds.shape[1], len(self.vector)):
            batch = top_level_jit(_many, (0, 1), quick=False)(self.recipe, impl, seeds, self.vector)
            return Sample.of(checked(to_host(batch)))
        singles = [to_host(_one(self.recipe, impl, seed, self.vector)) for seed in seeds]
        for seed, first in zip(seeds[: _TRIALS * (numbers[0] == 0)], singles, strict=False):
            if _fingerprint(_one(self.recipe, impl, seed, self.vector)) != _fingerprint(first):
                raise InputError(
                    "The generator gave different data for the same random numbers, so the study could not "
                    "be repeated or resumed. Draw only from its argument: key for JAX, or rng for NumPy and "
                    "SciPy."
                )
        return Sample.gathered(singles)


def has_results(data: Data) -> bool:
    try:
        return data._results is not None
    except InputError:
        return False


def _one(recipe: Recipe, impl: str, seed: UInt32[AnyArray, "word"], vector: Float[AnyArray, "entry"]) -> Data:
    data = recipe(seed, impl, vector)
    if not isinstance(data, Data):
        raise InputError(f"A generator must return data, such as Pools, but returned {type(data).__name__}.")
    if data.batch_shape:
        raise InputError(f"A generator must return one dataset, but returned a batch of {data.batch_shape}.")
    if not has_results(data):
        raise InputError(
            "The generator returned a design with no results. To have a model draw them, pass the model "
            "first and this function as the design."
        )
    return data


def _many(recipe: Recipe, impl: str, seeds: Array, vector: Array) -> Data:
    return jax.vmap(lambda seed: _one(recipe, impl, seed, vector))(seeds)


@functools.lru_cache(maxsize=64)
def _traceable(recipe: Recipe, impl: str, words: int, entries: int) -> bool:
    """Traces that differ have drawn from something other than the key."""

    def trace() -> Hashable:
        program, shapes = jax.make_jaxpr(functools.partial(_one, recipe, impl), return_shape=True)(
            np.zeros(words, np.uint32), np.zeros(entries)
        )
        literals = [x.val for step in program.eqns for x in step.invars if hasattr(x, "val")]
        literals += [x.val for x in program.jaxpr.outvars if hasattr(x, "val")]
        return jax.tree.structure(shapes), _fingerprint([program.consts, literals])

    try:
        return len({without_global_streams(trace) for _ in range(_TRIALS)}) == 1
    except Exception:  # a fault of the function's own shows again on the host
        return False


def _fingerprint(tree: object) -> Hashable:
    leaves, structure = jax.tree.flatten(tree)
    return structure, *(np.asarray(_plain(x)).tobytes() for x in leaves)


def _plain(leaf: object) -> object:
    is_key = isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return jax.random.key_data(leaf) if is_key and isinstance(leaf, jax.Array) else leaf
