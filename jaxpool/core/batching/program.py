"""The device program that runs a kernel over datasets, in chunks of bounded memory.

Every leaf of its input has a leading axis: one entry a dataset, or a single entry that all share. Shared
leaves stay unbatched under `vmap`, so work on them is done once a chunk.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.sharding import PartitionSpec
from jax.tree_util import PyTreeDef

from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.batching import footprint, lanes
from jaxpool.core.parallel import on_cpu
from jaxpool.core.solvers import implicit
from jaxpool.core.trees import is_traced, resolve_one

Result = object  # whatever pytree the kernel returns

# Bytes for a chunk. On a CPU it stays near the cache. An accelerator's budget is 128 MiB, and the compiler
# can hold a few copies of what is alive.
_CPU_BYTES, _ACCELERATOR_BYTES = 2**25, 2**25
_MOST_CPU_LANES = 1024  # every lane waits for the slowest, and this many already hide the fixed costs


@dataclasses.dataclass(frozen=True)
class Program:
    kernel: Callable[..., Result]
    options: tuple[tuple[str, Hashable], ...]
    structure: PyTreeDef
    differentiable: bool = False


class Demand(NamedTuple):
    bytes: int  # for each dataset
    captures: bool  # whether a user's function closes over a traced value


@functools.partial(jax.jit, static_argnums=0)
def _one(program: Program, leaves: list[Array]) -> Result:
    with implicit.derivatives(program.differentiable):
        arguments = resolve_one(program.structure.unflatten(leaves))
        return jax.tree.map(jnp.asarray, program.kernel(*arguments, **dict(program.options)))


def run_chunk(program: Program, size: int, leaves: list[Array]) -> Result:
    """For `size` datasets side by side."""
    axes = [None if len(leaf) == 1 else 0 for leaf in leaves]
    leaves = [leaf[0] if axis is None else leaf for leaf, axis in zip(leaves, axes, strict=True)]
    if size == 1:
        return jax.tree.map(lambda leaf: leaf[None], _one(program, leaves))
    return jax.vmap(functools.partial(_one, program), (axes,), axis_size=size)(leaves)


def demand(program: Program, leaves: list[AnyArray]) -> Demand:
    alone = all(len(leaf) == 1 for leaf in leaves)
    return _demand(program, tuple((x.shape[1:], x.dtype, alone or len(x) > 1) for x in leaves))


@functools.lru_cache(maxsize=4096)
def _demand(program: Program, leaves: tuple[tuple[tuple[int, ...], jnp.dtype, bool], ...]) -> Demand:
    shapes = [jax.ShapeDtypeStruct(shape, dtype) for shape, dtype, _ in leaves]
    closed = jax.make_jaxpr(functools.partial(_one, program))(shapes)
    own = [each for _, _, each in leaves]
    inputs = sum(8 * x.size for x, each in zip(shapes, own, strict=True) if each)
    return Demand(inputs + footprint.peak_bytes(closed.jaxpr, own), is_traced(closed.consts))


def most_lanes(needs: Demand) -> int:
    most = (_CPU_BYTES if on_cpu() else _ACCELERATOR_BYTES) // max(needs.bytes, 1)
    return max(1, min(most, _MOST_CPU_LANES) if on_cpu() else most)


def run_staged(program: Program, total: int, leaves: list[AnyArray]) -> Result:
    """Under a user's transform. Their `vmap` lengthens the batch, which is then cut into chunks as ever."""
    if demand(program, leaves).captures:  # no custom rule would see that value
        return _run_all(dataclasses.replace(program, differentiable=True), on_cpu(), total, leaves)
    return _with_derivatives(program, total, leaves)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _with_derivatives(program: Program, total: int, leaves: list[AnyArray]) -> Result:
    return _mappable(program, total, leaves)


@_with_derivatives.defjvp
def _derivatives(
    program: Program, total: int, primals: tuple[list[Array]], tangents: tuple[list[Array]]
) -> tuple[Result, Result]:
    smooth = dataclasses.replace(program, differentiable=True)
    return jax.jvp(functools.partial(_run_all, smooth, on_cpu(), total), primals, tangents)


def _mappable(program: Program, total: int, leaves: list[AnyArray]) -> Result:
    @custom_vmap
    def run(leaves: list[Array]) -> Result:
        return _run_all(program, on_cpu(), total, leaves)

    @run.def_vmap
    def longer(length: int, batched: list[list[bool]], leaves: list[Array]) -> tuple[Result, Result]:
        def flatten(leaf: Array, mapped: bool) -> Array:
            leaf = leaf if mapped else leaf[None]
            if leaf.shape[:2] != (1, 1):
                leaf = jnp.broadcast_to(leaf, (length, total, *leaf.shape[2:]))
            return jax.lax.collapse(leaf, 0, 2)

        flat = _mappable(program, length * total, list(map(flatten, leaves, batched[0])))
        result = jax.tree.map(lambda leaf: leaf.reshape(length, total, *leaf.shape[1:]), flat)
        return result, jax.tree.map(lambda _: True, result)

    return run(leaves)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _run_all(program: Program, cpu: bool, total: int, leaves: list[Array]) -> Result:
    """Each device takes its own part of a batch that is split between them. `cpu` keys the trace."""
    if jax.sharding.get_abstract_mesh().manual_axes:
        run = functools.partial(_in_chunks, program, total)
        return run(lanes.own(leaves)) if program.differentiable else lanes.unchecked(run, leaves)
    splits = [found for leaf in leaves if len(leaf) > 1 and (found := _split(leaf))]
    if not splits:
        return _in_chunks(program, total, leaves)
    mesh, axes = splits[0]
    specs = [PartitionSpec(axes if len(leaf) > 1 else None) for leaf in leaves]
    if mesh.explicit_axes:
        leaves = jax.sharding.reshard(leaves, [jax.NamedSharding(mesh, spec) for spec in specs])
    share = functools.partial(_in_chunks, program, total // _devices(mesh, axes))
    return jax.shard_map(share, mesh=mesh, in_specs=(specs,), out_specs=PartitionSpec(axes), check_vma=False)(
        leaves
    )


def _split(leaf: Array) -> tuple[jax.sharding.AbstractMesh, tuple[str, ...]] | None:
    """The mesh, and its axes along which the datasets are dealt out."""
    sharding = jax.typeof(leaf).sharding
    mesh, first = sharding.mesh, sharding.spec[0]
    if mesh.empty:
        return None
    # Along automatic axes a traced array does not say how it lies.
    axes = (first if isinstance(first, tuple) else (first,)) if first else mesh.auto_axes
    return None if len(leaf) % _devices(mesh, axes) or not axes else (mesh, axes)


def _devices(mesh: jax.sharding.AbstractMesh, axes: tuple[str, ...]) -> int:
    return functools.reduce(int.__mul__, (mesh.shape[name] for name in axes), 1)


def _in_chunks(program: Program, total: int, leaves: list[Array]) -> Result:
    chunks = -(-total // most_lanes(demand(program, list(leaves)))) if total > 1 else 1
    if chunks == 1:
        return run_chunk(program, total, leaves)
    size = -(-total // chunks)

    def run(first: Array) -> Result:
        part = [x if len(x) == 1 else jax.lax.dynamic_slice_in_dim(x, first, size) for x in leaves]
        return run_chunk(program, size, part)

    def join(leaf: Array) -> Array:
        leaf, spare = jax.lax.collapse(leaf, 0, 2), chunks * size - total
        return jnp.concatenate([leaf[: total - size + spare], leaf[total - size + 2 * spare :]])

    # A slice that would pass the end starts earlier, so the last chunk repeats a few datasets.
    chunks = -(-total // size)
    return jax.tree.map(join, jax.lax.map(run, size * jnp.arange(chunks)))
