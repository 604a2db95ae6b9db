"""Compilation settings that suit the size of the job."""

import functools
from collections.abc import Callable
from typing import Any

import jax

# On a CPU these compile two to four times faster, and run no slower.
_ALWAYS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
# Unoptimised machine code runs a third as fast and compiles in a third of the time: right for a small job.
_QUICK = {"xla_backend_optimization_level": 0}


def _accepted(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _options() -> dict[str, Any]:
    """XLA's options come and go between releases."""
    if _accepted(_ALWAYS):
        return _ALWAYS
    return {name: value for name, value in _ALWAYS.items() if _accepted({name: value})}


@functools.cache
def top_level_jit(
    function: Callable[..., Any], static: tuple[int, ...] = (), *, quick: bool
) -> Callable[..., Any]:
    """`jax.jit` for a call that no other `jit` encloses."""
    options = _options() | (_QUICK if quick else {}) if jax.default_backend() == "cpu" else None
    return jax.jit(function, static_argnums=static, compiler_options=options)
