"""Run a kernel written for one dataset over a batch, in chunks of bounded size.

`bind` turns part of the batch into a pytree whose every leaf has a leading axis: one entry a dataset, or a
single entry that all share. Shared leaves stay unbatched under `vmap`, so work on them is done once.
"""

import math
from collections.abc import Callable
from typing import Any, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxpool.core import checks, parallel
from jaxpool.core.compiling import top_level_jit
from jaxpool.core.precision import inside_jit
from jaxpool.core.trees import Values, is_traced, namespace, round_up
from jaxpool.errors import InputError

# Elements in a chunk's largest array: on a CPU they stay in the cache, elsewhere they fill the device.
_CPU_ELEMENTS, _ACCELERATOR_ELEMENTS = 2**16, 2**24
_CHUNKS = (1, 8, 64, 256, 512, 1024, 2048, 2**14, 2**17)  # few sizes, so few compilations
_SMALL_JOB = 2**17  # elements in all, below which compiling takes longer than running

LARGE_BATCH = 256  # from here, padding a design to a common shape costs more than a compilation saves

Options = tuple[tuple[str, Any], ...]


class Batch(Protocol):
    @property
    def batch_shape(self) -> tuple[int, ...]: ...

    @property
    def _width(self) -> int:
        """Results stored for each dataset."""

    def _take(self, index: Values) -> Self:
        """The datasets at these positions of the flattened batch."""


def map_datasets(
    kernel: Callable[..., Any],
    bind: Callable[[Any], Any],
    data: Batch,
    *vectors: Values,
    chunk: int | None = None,
    **options: Any,
) -> Any:
    """`kernel(bind(dataset), *vectors, **options)` for each dataset.

    Each of `vectors` has one trailing axis, and its other axes broadcast against the batch. `options` are
    hashable and static. The bound object's `cost` is the size of the kernel's largest array.
    """
    shape = broadcast_batch(data, *vectors)
    total = math.prod(shape)
    source = np.arange(math.prod(data.batch_shape))
    if shape != data.batch_shape:
        source = np.broadcast_to(source.reshape(data.batch_shape), shape).ravel()
    flat = [flatten_batch(vector, shape) for vector in vectors]
    frozen = tuple(sorted(options.items()))
    shared = bind(data._take(source[:1])) if math.prod(data.batch_shape) == 1 else None

    def inputs(rows: np.ndarray) -> tuple[Any, ...]:
        bound = bind(data._take(source[rows])) if shared is None else shared
        return bound, *(take_rows(vector, rows) for vector in flat)

    # `bind` is a model's method or a pytree, and can hold a traced assay.
    if is_traced(data, vectors, getattr(bind, "__self__", bind), shared) or inside_jit():
        result = _run_traced(kernel, frozen, inputs(np.arange(total)), total)
    else:
        result = _run_concrete(kernel, frozen, inputs, total, _span(data, total, chunk), chunk)
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:])[()], result)


def broadcast_batch(data: Batch, *vectors: Values) -> tuple[int, ...]:
    shapes = {f"argument {i + 1}": vector.shape[:-1] for i, vector in enumerate(vectors)}
    shape = checks.common_shape(**{"the batch of datasets": data.batch_shape}, **shapes)
    if 0 in shape:
        raise InputError(f"The batch has shape {shape}, so it holds no dataset.")
    return shape


def flatten_batch(vector: Values, shape: tuple[int, ...]) -> Values:
    """One row a dataset, or one row for all."""
    length = vector.shape[-1]
    if math.prod(vector.shape[:-1]) == 1:
        return vector.reshape(1, length)
    return namespace(vector).broadcast_to(vector, (*shape, length)).reshape(math.prod(shape), length)


def take_rows(leaf: Values, rows: np.ndarray) -> Values:
    """Rows of a leaf, without a copy where they are consecutive. A shared leaf is left whole."""
    if len(leaf) == 1:
        return leaf
    if rows[-1] - rows[0] == len(rows) - 1 and (rows[1:] > rows[:-1]).all():
        return leaf[rows[0] : rows[-1] + 1]
    return leaf[rows]


def _elements() -> int:
    return _CPU_ELEMENTS if jax.default_backend() == "cpu" else _ACCELERATOR_ELEMENTS


def _span(data: Batch, total: int, chunk: int | None) -> int:
    """Datasets tallied at a time on the host. With a fixed `chunk`, any total shares one compilation."""
    most = round_up(total) if chunk is None else max(chunk, LARGE_BATCH // 2)
    return min(most, max(8, 8 * _elements() // round_up(data._width, 64)))


def _chunk_size(cost: int, total: int) -> int:
    affordable = [size for size in _CHUNKS if size == 1 or size * cost <= _elements()]
    return next((size for size in affordable if size >= total), affordable[-1])


def _padded(start: int, length: int, total: int) -> np.ndarray:
    return np.minimum(np.arange(start, start + length), total - 1)


def _run_concrete(
    kernel: Callable[..., Any],
    options: Options,
    inputs: Callable[[np.ndarray], tuple[Any, ...]],
    total: int,
    span: int,
    chunk: int | None,
) -> Any:
    def run_span(start: int) -> Any:
        length = min(span, total - start)
        # A lone dataset is doubled, or its leaves would look shared and compile again. The end of a large
        # batch is bound as one, for the same reason.
        least = 1 if total == 1 and not chunk else max(2, min(span, total, LARGE_BATCH))
        bound = inputs(_padded(start, max(length, least), total))
        leaves, structure = jax.tree.flatten(bound)
        size = chunk or _chunk_size(bound[0].cost, span)
        quick = chunk is None and total * bound[0].cost <= _SMALL_JOB
        compiled = top_level_jit(_run_chunk, _STATIC, quick=quick)
        spread = any(len(leaf) > 1 for leaf in leaves)
        size *= parallel.device_count() if spread else 1

        def run_chunk(first: int) -> Any:
            if not spread:
                return compiled(kernel, options, structure, size, leaves)
            rows = slice(first, first + size) if first + size <= length else _padded(first, size, length)
            part = [leaf if len(leaf) == 1 else leaf[rows] for leaf in leaves]
            return compiled(kernel, options, structure, size, parallel.shard(part))

        with parallel.first_call_alone((kernel, options, structure, size, *(x.shape[1:] for x in leaves))):
            parts = [run_chunk(0)]
        return _join(parts + [run_chunk(first) for first in range(size, length, size)], length)

    if total <= span:
        return run_span(0)
    return _join(list(parallel.map_on_cores(run_span, range(0, total, span))), total)


def _join(parts: list[Any], length: int) -> Any:
    xp = namespace(parts[0])  # a user's function can close over a tracer
    if len(parts) == 1:
        return jax.tree.map(lambda leaf: xp.array(leaf)[:length], parts[0])
    return jax.tree.map(lambda *leaves: xp.concatenate([xp.asarray(x) for x in leaves])[:length], *parts)


def _run_traced(kernel: Callable[..., Any], options: Options, bound: tuple[Any, ...], total: int) -> Any:
    leaves, structure = jax.tree.flatten(bound)
    size = min(total, _chunk_size(bound[0].cost, total))
    if size == total:
        return _nested(kernel, options, structure, size, leaves)
    leaves = [jnp.asarray(leaf) for leaf in leaves]

    def run_chunk(rows: Values) -> Any:
        return _nested(kernel, options, structure, size, [x if len(x) == 1 else x[rows] for x in leaves])

    result = jax.lax.map(run_chunk, _padded(0, -(-total // size) * size, total).reshape(-1, size))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:total], result)


def _run_chunk(
    kernel: Callable[..., Any], options: Options, structure: Any, size: int, leaves: list[Values]
) -> Any:
    def one(*leaves: Values) -> Any:
        return kernel(*structure.unflatten(leaves), **dict(options))

    axes = [None if len(leaf) == 1 else 0 for leaf in leaves]
    leaves = [leaf[0] if axis is None else leaf for leaf, axis in zip(leaves, axes, strict=True)]
    if size == 1:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], one(*leaves))
    return jax.vmap(one, axes, axis_size=size)(*leaves)


_STATIC = (0, 1, 2, 3)
_nested = jax.jit(_run_chunk, static_argnums=_STATIC)
