"""Control flow for kernels, whose datasets run side by side in the lanes of a `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Bool, Float, Int

from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.trees import select

S = TypeVar("S")
T = TypeVar("T")

_LONG_LOOP = 20  # elements. Shorter loops are written out, and need no such care.
_GROUPS = 4  # more waste fewer lanes, but each runs every kernel
_FEW_LANES = 16  # below these, calling a kernel costs as much as its work, so two groups do


def own(tree: T) -> T:
    """Inside a user's `shard_map`, marked as each device's own, so that no derivative is summed."""
    axes = jax.sharding.get_abstract_mesh().manual_axes

    def mark(leaf: Array) -> Array:
        kind = jax.typeof(leaf)
        marked = kind.mat.varying if hasattr(kind, "mat") else kind.vma
        return jax.lax.pcast(jnp.asarray(leaf), tuple(x for x in axes if x not in marked), to="varying")

    return jax.tree.map(mark, tree)


def unchecked(compute: Callable[[S], T], inputs: S) -> T:
    """Without the checks of a user's `shard_map`, which refuse any loop that starts from constants."""
    axes, whole = set(jax.sharding.get_abstract_mesh().manual_axes), jax.sharding.PartitionSpec()
    if not axes:
        return compute(inputs)
    return own(
        jax.shard_map(compute, in_specs=whole, out_specs=whole, axis_names=axes, check_vma=False)(inputs)
    )


def read_only(leaf: Array) -> Array:
    """The same numbers, which no kernel overwrites. One that did would use no vector instructions.

    XLA reuses the memory only if each element is read in its own place, so this seems to read the first too.
    """
    if leaf.size < _LONG_LOOP:
        return leaf
    first = leaf[(0,) * leaf.ndim]
    return jnp.where(first > first, first, leaf)


@jax.custom_jvp
def _divided(leaf: Array) -> Array:
    return read_only(leaf / jax.lax.select(leaf == leaf, jnp.ones_like(leaf), leaf))


_divided.defjvp(lambda primals, tangents: (_divided(*primals), tangents[0]))


def once(tree: T) -> T:
    """The same numbers, divided by 1. XLA repeats cheap arithmetic in each kernel, but never a division."""
    return jax.tree.map(_divided, tree)


def histogram(labels: Int[AnyArray, "dataset row"], bins: int) -> Float[Array, "dataset bin"]:
    """Labels out of range are left out. All the lanes make one flat scatter, which is twice as fast."""

    def flat(labels: Array) -> Array:
        rows = labels.reshape(-1, labels.shape[-1])
        index = jnp.where((rows >= 0) & (rows < bins), rows + bins * jnp.arange(len(rows))[:, None], -1)
        counts = jnp.zeros(len(rows) * bins).at[index].add(1, mode="drop", wrap_negative_indices=False)
        return counts.reshape(*labels.shape[:-1], bins)

    whole = custom_vmap(flat)
    whole.def_vmap(lambda lanes, batched, labels: (flat(labels), True))
    return whole(labels)


def only_if(needed: Bool[Array, ""], compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if it is needed. It has no derivatives.

    Under `vmap` a `cond` would run in every lane. Here the lanes that need it are gathered into groups, so
    rare work costs the other datasets nothing.
    """
    closed = jax.make_jaxpr(jax.jit(compute))()
    structure = jax.tree.structure(otherwise)

    def run(inputs: list[Array]) -> T:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(closed.jaxpr, inputs))

    @custom_vmap
    def choose(needed: Array, result: T, inputs: list[Array]) -> T:
        return jax.lax.cond(needed, lambda: run(inputs), lambda: result)

    @choose.def_vmap
    def in_groups(
        lanes: int, batched: tuple[bool, T, list[bool]], needed: Array, result: T, inputs: list[Array]
    ) -> tuple[T, T]:
        size, mapped = max(-(-lanes // _GROUPS), min(-(-lanes // 2), _FEW_LANES)), batched[2]

        def spread(leaf: Array, has_lanes: bool) -> Array:
            return leaf if has_lanes else jnp.broadcast_to(leaf, (lanes, *jnp.shape(leaf)))

        def one_group(state: tuple[Array, T]) -> tuple[Array, T]:
            waiting, result = state
            wanted, rows = jax.lax.top_k(waiting, size)
            rows = jnp.where(wanted > 0, rows, rows[0])
            part = [_rows(x, rows) if each else x for x, each in zip(inputs, mapped, strict=True)]
            found = jax.vmap(run, ([0 if each else None for each in mapped],), axis_size=size)(part)
            place = _rank(rows, lanes)
            merged = jax.vmap(select)(place < size, jax.tree.map(lambda x: _rows(x, place), found), result)
            return jnp.where(place < size, 0, waiting), merged

        first = spread(needed, batched[0]).astype(jnp.float32), jax.tree.map(spread, result, batched[1])
        result = jax.lax.while_loop(lambda state: state[0].max() > 0, one_group, first)[1]
        return result, jax.tree.map(lambda _: True, result)

    return choose(needed, *jax.lax.stop_gradient((otherwise, list(closed.consts))))


def _rows(leaf: Array, rows: Array) -> Array:
    return jnp.take(leaf, rows, axis=0, mode="clip")


def _rank(rows: Array, lanes: int) -> Array:
    """Where each lane stands in `rows`, or past the end. One scatter then serves all the results."""
    return jnp.full(lanes, len(rows), rows.dtype).at[rows].set(jnp.arange(len(rows), dtype=rows.dtype))
