"""What a user's function takes, and whether it draws random numbers behind the study's back."""

import inspect
import pickle
import random
from collections.abc import Callable, Collection, Hashable, Mapping
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Key, UInt32

from jaxpool.core.arrays import AnyArray, Array

R = TypeVar("R")

RANDOM = ("key", "rng")


def parameters_of(function: Callable[..., object]) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function).parameters
    except ValueError:  # compiled code need not say
        return {}


def required(function: Callable[..., object]) -> list[str]:
    return [
        name
        for name, each in parameters_of(function).items()
        if each.default is each.empty and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]


def random_arguments(function: object, given: Collection[str] = ()) -> tuple[str, ...]:
    """Those that the study must supply. One with a default, or among the `given`, is the user's own."""
    names = required(function) if callable(function) else []
    return tuple(name for name in RANDOM if name in names and name not in given)


def randomness(names: Collection[str], seed: UInt32[AnyArray, "word"], impl: str) -> dict[str, object]:
    """One replicate's random numbers, as a JAX `key` or a NumPy `rng`."""
    return {
        name: key_of(seed, impl) if name == "key" else np.random.default_rng(np.asarray(seed))
        for name in names
    }


def key_of(seed: UInt32[AnyArray, "word"], impl: str) -> Key[Array, ""]:
    return jax.random.wrap_key_data(jnp.asarray(seed), impl=impl)


def _global_streams() -> Hashable:
    return pickle.dumps(np.random.get_state()), random.getstate()  # noqa: NPY002


class Untraceable(Exception):
    """The function could be traced, but its trace would not do what it does."""


def without_global_streams(call: Callable[[], R]) -> R:
    """For a call under a trace, which would freeze one draw of `np.random` for all the datasets."""
    before, result = _global_streams(), call()
    if _global_streams() != before:
        raise Untraceable
    return result
