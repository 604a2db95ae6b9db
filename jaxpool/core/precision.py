"""float64 arithmetic that leaves the user's `jax_enable_x64` setting alone."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxpool.core.trees import is_traced
from jaxpool.errors import PrecisionError

P = ParamSpec("P")
R = TypeVar("R")

_ADVICE = (
    "jaxpool needs float64, and cannot switch it on inside jit, vmap or grad. Call "
    'jax.config.update("jax_enable_x64", True) when your program starts, or put the transformed call '
    "inside `with jax.enable_x64():`."
)


_probe = jax.jit(lambda: np.int8(0))
with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


def inside_jit() -> bool:
    """Whether operations on concrete values are being staged rather than run."""
    return get_opaque_trace_state() != _UNTRANSFORMED and isinstance(_probe(), jax.core.Tracer)


def in_float64(function: Callable[P, R]) -> Callable[P, R]:
    """Run in float64. With the flag off, results are NumPy arrays, which JAX cannot truncate."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        if jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            return function(*args, **kwargs)
        if is_traced(args, kwargs) or inside_jit():
            raise PrecisionError(_ADVICE)
        with jax.enable_x64(True):
            result = function(*args, **kwargs)
        if is_traced(result):  # a tracer came in through a closure
            raise PrecisionError(_ADVICE)
        # Rebuilding a tree sorts its dicts, which would part `params` from the order of `parameter_names`.
        on_device = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(result))
        return to_host(result) if on_device else result

    return wrapper


def to_host(tree: R) -> R:
    """With NumPy arrays for JAX arrays. Tracers stay."""

    def convert(leaf: object) -> object:
        return np.array(leaf)[()] if isinstance(leaf, jax.Array) and not is_traced(leaf) else leaf

    return jax.tree.map(convert, tree)
