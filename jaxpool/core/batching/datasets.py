"""Run a kernel written for one dataset over a batch.

`bind` plans part of the batch on the host, as a pytree for a `Program`. A plain call then runs that program
a chunk at a time, and under a user's transform the loop over chunks is staged with it.
"""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Protocol, Self, TypeVar

import jax
import numpy as np
from jaxtyping import Int, Shaped

from jaxpool.core import checks, parallel
from jaxpool.core.arrays import AnyArray, HostArray
from jaxpool.core.batching.compiling import top_level_jit
from jaxpool.core.batching.program import Demand, Program, Result, demand, most_lanes, run_chunk, run_staged
from jaxpool.core.parallel import on_cpu
from jaxpool.core.precision import inside_jit
from jaxpool.core.trees import is_traced, namespace, resolve, resolve_small, round_up
from jaxpool.errors import InputError

R = TypeVar("R")
B = TypeVar("B", bound="Batch")

_CPU_SPAN, _ACCELERATOR_SPAN = 2**19, 2**25  # results that are bound at a time
_FEW = 128  # up to here datasets take turns in the program of a single one, which saves a compilation
# Below these many bytes, for a dataset and for all, optimising the machine code takes longer than it saves.
_SMALL_DATASET, _SMALL_JOB = 2**22, 2**24
_LARGE_BATCH = 256


class Batch(Protocol):
    @property
    def batch_shape(self) -> tuple[int, ...]: ...

    @property
    def _width(self) -> int:
        """Results stored for each dataset."""

    def _take(self, index: Int[HostArray, "..."]) -> Self:
        """The datasets at these positions of the flattened batch."""


def shares_programs(data: Batch) -> bool:
    """Whether to pad the design to common shapes. That would slow a large batch, and not help a trace."""
    return math.prod(data.batch_shape) < _LARGE_BATCH and not is_traced(data)


def map_datasets(
    kernel: Callable[..., R],
    bind: Callable[[B], object],
    data: B,
    *vectors: AnyArray,
    chunk: int | None = None,
    **options: Hashable,
) -> R:
    """`kernel(bind(dataset), *vectors, **options)` for each dataset.

    Each of `vectors` has one trailing axis, and its other axes broadcast against the batch. `options` are
    static. A fixed `chunk` makes batches of any length share one compilation.
    """
    shape = broadcast_batch(data, *vectors)
    total, datasets = math.prod(shape), math.prod(data.batch_shape)
    source = np.arange(datasets)
    if shape != data.batch_shape:
        source = np.broadcast_to(source.reshape(data.batch_shape), shape).ravel()
    flat = [flatten_batch(vector, shape) for vector in vectors]
    shared = bind(data._take(source[:1])) if datasets == 1 else None

    def prepare(rows: slice) -> tuple[Program, list[AnyArray]]:
        bound = bind(data._take(source[rows])) if shared is None else shared
        if total == parallel.resident() and not is_traced(bound) and not inside_jit():
            # A study's designs often differ only until they are tallied, and can then share the kernel.
            bound = resolve_small(bound, top_level_jit(resolve, quick=False))
        leaves, structure = jax.tree.flatten((bound, *(x if len(x) == 1 else x[rows] for x in flat)))
        return Program(kernel, tuple(sorted(options.items())), structure), leaves

    # `bind` is a model's method or a pytree, and can hold a traced assay.
    if is_traced(data, vectors, getattr(bind, "__self__", bind), shared) or inside_jit():
        program, leaves = prepare(slice(None))
        result = run_staged(program, total, leaves)
    else:
        result = _run_spans(prepare, total, _span(data, total), chunk)
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:])[()], result)


def broadcast_batch(data: Batch, *vectors: AnyArray) -> tuple[int, ...]:
    shapes = {f"argument {i + 1}": vector.shape[:-1] for i, vector in enumerate(vectors)}
    shape = checks.common_shape(**{"the batch of datasets": data.batch_shape}, **shapes)
    if 0 in shape:
        raise InputError(f"The batch has shape {shape}, so it holds no dataset.")
    return shape


def flatten_batch(
    vector: Shaped[AnyArray, "... entry"], shape: tuple[int, ...]
) -> Shaped[AnyArray, "_ entry"]:
    """One row a dataset, or one row for all."""
    length = vector.shape[-1]
    if math.prod(vector.shape[:-1]) == 1:
        return vector.reshape(1, length)
    return namespace(vector).broadcast_to(vector, (*shape, length)).reshape(math.prod(shape), length)


def take_rows(leaf: AnyArray, rows: Int[HostArray, "row"]) -> AnyArray:
    """Rows of a leaf, without a copy where they are consecutive. A shared leaf is left whole."""
    if len(leaf) == 1 or (len(rows) == len(leaf) and _consecutive(rows)):
        return leaf
    return leaf[rows[0] : rows[-1] + 1] if _consecutive(rows) else leaf[rows]


def _consecutive(rows: HostArray) -> bool:
    return bool(rows[-1] - rows[0] == len(rows) - 1 and (rows[1:] > rows[:-1]).all())


def _span(data: Batch, total: int) -> int:
    """Datasets that are bound at a time. The spans are equal, so that they share a compilation."""
    most = max(8, (_CPU_SPAN if on_cpu() else _ACCELERATOR_SPAN) // round_up(data._width, 64))
    return total if total == parallel.resident() else -(-total // -(-total // most))


def chunk_size(needs: Demand, length: int) -> int:
    """The largest power of two that fits in memory and pads `length` by a quarter at most."""
    size = round_up(min(most_lanes(needs), length + length // 4) + 1) // 2
    while -length % size > length / 4:
        size //= 2
    return size


def _run_spans(
    prepare: Callable[[slice], tuple[Program, list[AnyArray]]], total: int, span: int, chunk: int | None
) -> Result:
    def run_span(start: int) -> Result:
        first = min(start, total - span)
        program, leaves = prepare(slice(first, first + span))
        with parallel.first_call_alone((program, span, *(x.shape[1:] for x in leaves))):
            result = _run_chunks(program, leaves, span, total, chunk)
        return result if first == start else jax.tree.map(lambda leaf: leaf[start - first :], result)

    if total == span:
        return run_span(0)
    return _join(list(parallel.map_on_cores(run_span, range(0, total, span))), total)


def _run_chunks(
    program: Program, leaves: list[AnyArray], length: int, total: int, chunk: int | None
) -> Result:
    needs = demand(program, leaves)
    if needs.captures:
        return run_staged(program, length, leaves)
    light = chunk is None and needs.bytes <= _SMALL_DATASET
    in_turn = light and total <= _FEW and total * needs.bytes <= 8 * _SMALL_JOB and on_cpu()
    quick = in_turn or (light and total * needs.bytes <= _SMALL_JOB)
    if total == parallel.resident():
        return top_level_jit(run_staged, (0, 1), quick=quick)(program, length, parallel.place(leaves))
    size = chunk or (1 if in_turn else chunk_size(needs, length))
    run = functools.partial(top_level_jit(run_chunk, (0, 1), quick=quick), program, size)
    own = [len(leaf) > 1 for leaf in leaves]
    if not any(own):
        return _join([run(leaves)] * -(-length // size), length)
    leaves = [np.asarray(x) if each else x for x, each in zip(leaves, own, strict=True)]
    if length > 8 * size:
        leaves = [x if each else jax.device_put(x) for x, each in zip(leaves, own, strict=True)]

    def run_from(first: int) -> Result:
        whole = first + size <= length
        rows = slice(first, first + size) if whole else np.minimum(np.arange(first, first + size), length - 1)
        return run([x[rows] if each else x for x, each in zip(leaves, own, strict=True)])

    return _join([run_from(first) for first in range(0, length, size)], length)


def _join(parts: list[Result], length: int) -> Result:
    xp = namespace(parts[0]) if is_traced(parts[0]) else np  # a user's function can close over a tracer
    if len(parts) == 1:
        return jax.tree.map(lambda leaf: xp.array(leaf)[:length], parts[0])
    return jax.tree.map(lambda *leaves: xp.concatenate([xp.asarray(x) for x in leaves])[:length], *parts)
