"""A target's log-density on the grids of many datasets."""

import dataclasses
from collections.abc import Callable
from typing import Generic, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxpool.bayes.density import Target, over_points
from jaxpool.bayes.engines.clustered_grid import TILE, on_tile
from jaxpool.core.arrays import Array, HostArray
from jaxpool.core.batching.datasets import map_datasets, take_rows

T = TypeVar("T")

BLOCK = 48  # points of one dataset that a kernel takes at a time
_TYPICAL = {1: 256, 2: 2048}  # points in a whole search, by the number of parameters


@dataclasses.dataclass(frozen=True)
class Rows(Generic[T]):
    """Datasets of a bound pytree as a batch, so that no round tallies the data again."""

    tree: T
    rows: Int[HostArray, "dataset"]
    _width = BLOCK

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.rows.shape

    def _take(self, index: HostArray) -> "Rows[T]":
        return Rows(self.tree, self.rows[index])

    def bound(self) -> T:
        return jax.tree.map(lambda leaf: take_rows(leaf, self.rows), self.tree)


def _on_block(target: Target, points: Array) -> Array:
    return jax.vmap(target.log_density)(points.reshape(-1, target.size))


def _map(
    kernel: Callable[[Target, Array], Array],
    target: Target,
    rows: Int[HostArray, "dataset"],
    vectors: Float[HostArray, "vector entry"],
    chunk: int,
) -> Float[HostArray, "vector ..."]:
    """Each dataset has as many `vectors`. One `chunk` for all the rounds means one compilation."""
    # A lone vector is doubled, or it would look shared and compile again.
    if len(vectors) == 1:
        return _map(kernel, target, rows, np.repeat(vectors, 2, axis=0), chunk)[:1]
    source = Rows(target, np.repeat(rows, len(vectors) // len(rows)))
    return np.asarray(map_datasets(kernel, Rows.bound, source, vectors, chunk=chunk))


def at_points(
    target: Target,
    total: int,
    rows: Int[HostArray, "dataset"],
    points: Float[HostArray, "dataset ... coordinate"],
) -> Float[HostArray, "dataset ..."]:
    """`points` has axes (dataset, ..., coordinate), and few or a multiple of BLOCK for each dataset."""
    size = points.shape[-1]
    if total == 1:
        logs = over_points(Target.log_density, target, points.reshape(-1, size), expected=_TYPICAL[size])
    else:
        chunk = 128 if total >= 64 and target.cost <= 256 else 8 if target.cost <= 1024 else 1
        logs = _map(_on_block, target, rows, points.reshape(-1, min(BLOCK * size, points[0].size)), chunk)
    return logs.reshape(points.shape[:-1])


def on_grids(
    target: Target, total: int, rows: Int[HostArray, "dataset"], nodes: tuple[HostArray, ...]
) -> Float[HostArray, "dataset ..."]:
    """With axes (dataset, node) or (dataset, node, node)."""
    if len(nodes) == 1:
        return at_points(target, total, rows, nodes[0][:, :, None])
    mesh = np.broadcast_arrays(nodes[0][:, :, None], nodes[1][:, None, :])
    return at_points(target, total, rows, np.stack(mesh, axis=-1))


def on_tiles(
    target: Target, rows: Int[HostArray, "dataset"], nodes: tuple[HostArray, ...]
) -> Float[HostArray, "dataset ..."]:
    """As `on_grids`, by the fast form of the clustered likelihood."""
    number, across = nodes[0].shape[1], nodes[0].shape[1] // TILE
    pieces = np.broadcast_arrays(nodes[0].reshape(-1, across, 1, TILE), nodes[1].reshape(-1, 1, across, TILE))
    logs = _map(on_tile, target, rows, np.concatenate(pieces, axis=-1).reshape(-1, 2 * TILE), 4)
    return logs.reshape(-1, across, across, TILE, TILE).swapaxes(2, 3).reshape(-1, number, number)
