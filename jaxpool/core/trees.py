"""Pytrees, and helpers that work on concrete and traced arrays alike."""

import dataclasses
from collections.abc import Callable, Hashable
from types import ModuleType
from typing import Any, SupportsInt, TypeVar, cast, dataclass_transform, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.tree_util import tree_leaves
from jaxtyping import Bool, Float, Int, Real

from jaxpool.core import parallel
from jaxpool.core.arrays import AnyArray, HostArray

T = TypeVar("T")


def static(default: object = dataclasses.MISSING) -> Any:
    """A field that is part of the tree's structure, so each value compiles separately."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass that JAX can transform."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls))


def is_traced(*trees: object) -> bool:
    # `isinstance` is slow for Tracer, and this runs dozens of times in every call.
    for tree in trees:
        if type(tree) is not np.ndarray:
            for leaf in tree_leaves(tree):
                if type(leaf) is not np.ndarray and isinstance(leaf, Tracer):
                    return True
    return False


def namespace(*trees: object) -> ModuleType:
    """NumPy for concrete values, since JAX would compile each operation; otherwise `jax.numpy`."""
    if parallel.resident() and any(isinstance(leaf, jax.Array) for leaf in tree_leaves(trees)):
        return jnp
    return jnp if is_traced(*trees) else np


@pytree
class _Deferred:
    arguments: tuple[object, ...]
    function: Callable[..., object] = static()
    known: tuple[tuple[str, Hashable], ...] = static()

    def __getattr__(self, name: str) -> Hashable:
        for each, value in vars(self).get("known", ()):
            if each == name:
                return value
        raise AttributeError(f"{name} is not known until this is resolved.")


def defer(function: Callable[..., T], *arguments: object, **known: Hashable) -> T:
    """Stands for `function(*arguments)` in a bound batch, so that the device does it, a chunk at a time.

    Until then it has only the attributes that are `known`.
    """
    return cast(T, _Deferred(arguments, function, tuple(known.items())))


def _map_deferred(run: Callable[[_Deferred], object], tree: T) -> T:
    def deferred(node: object) -> bool:
        return isinstance(node, _Deferred)

    return jax.tree.map(lambda node: run(node) if deferred(node) else node, tree, is_leaf=deferred)


def resolve(tree: T) -> T:
    """With what was deferred done now, for the whole batch."""
    return _map_deferred(lambda node: node.function(*node.arguments), tree)


def resolve_small(tree: T, run: Callable[[object], object]) -> T:
    """With `run(part)` for each deferred part that is known to be `small`: no larger than its input."""
    return _map_deferred(lambda node: run(node) if getattr(node, "small", False) else node, tree)


def resolve_one(tree: T) -> T:
    """The same inside a kernel, whose leaves have lost their leading axis."""
    return _map_deferred(lambda node: pick(resolve(pick(node, None)), 0), tree)


def frozen(values: AnyArray, shape: tuple[int, ...]) -> AnyArray:
    """Broadcast, and read-only."""
    if type(values) is not np.ndarray or values.shape != shape:
        return namespace(values).broadcast_to(values, shape)
    view = values.view()
    view.flags.writeable = False
    return view


def select(condition: Bool[AnyArray, "..."] | bool, chosen: T, other: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def pick(tree: T, index: AnyArray | int | slice | None) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def round_up(length: SupportsInt, smallest: int = 1) -> int:
    """The next power of two. Padding to it lets similar shapes share one compilation."""
    return max(smallest, 1 << (int(length) - 1).bit_length())


@overload
def sum_by(values: HostArray, labels: HostArray, length: int) -> HostArray: ...
@overload
def sum_by(values: AnyArray, labels: AnyArray, length: int) -> AnyArray: ...
def sum_by(
    values: Real[AnyArray, "#dataset row"] | Bool[AnyArray, "#dataset row"],
    labels: Int[AnyArray, "#dataset row"],
    length: int,
) -> Float[AnyArray, "dataset bin"]:
    """Add the columns of `values` (datasets, rows) into `length` bins. Either may have one row for all."""
    datasets = max(len(values), len(labels))
    if is_traced(values, labels):
        bins = jnp.zeros((datasets, length))
        if len(labels) == 1:
            return bins.at[:, labels[0]].add(values)
        return bins.at[jnp.arange(datasets)[:, None], labels].add(values)
    if labels.shape == (1, length) and np.array_equal(labels[0], np.arange(length)):
        return values.astype(float)
    flat = labels + length * np.arange(datasets)[:, None]
    weights = (values if values.shape == flat.shape else np.broadcast_to(values, flat.shape)).ravel()
    return np.bincount(flat.ravel(), weights, datasets * length).reshape(datasets, length)


@overload
def count_by(labels: HostArray, length: int) -> HostArray: ...
@overload
def count_by(labels: AnyArray, length: int) -> AnyArray: ...
def count_by(labels: Int[AnyArray, "dataset row"], length: int) -> Float[AnyArray, "dataset bin"]:
    """How often each label occurs in each row of `labels` (datasets, rows)."""
    return sum_by(np.ones((1, labels.shape[1])), labels, length)
