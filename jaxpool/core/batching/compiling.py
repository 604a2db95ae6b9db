"""Compilation settings that suit the size of the job."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax

from jaxpool.core.parallel import on_cpu

R = TypeVar("R")
Options = dict[str, bool | int]

# On a CPU these compile twice as fast, and use the widest vector instructions that it has.
_ALWAYS: Options = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_cpu_prefer_vector_width": 512,
}
# Unoptimised machine code runs a third as fast and compiles in a third of the time: right for a small job.
_QUICK: Options = {"xla_backend_optimization_level": 0}


def _accepted(options: Options) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _options() -> Options:
    """XLA's options come and go between releases."""
    if _accepted(_ALWAYS):
        return _ALWAYS
    return {name: value for name, value in _ALWAYS.items() if _accepted({name: value})}


def top_level_jit(
    function: Callable[..., R], static: tuple[int, ...] = (), *, quick: bool
) -> Callable[..., R]:
    """`jax.jit` for a call that no other `jit` encloses."""
    return _jit(function, static, quick, on_cpu())


@functools.cache
def _jit(function: Callable[..., R], static: tuple[int, ...], quick: bool, cpu: bool) -> Callable[..., R]:
    options = _options() | (_QUICK if quick else {}) if cpu else None
    return jax.jit(function, static_argnums=static, compiler_options=options)
