"""The rows of `Pools` without their results."""

import functools
from collections.abc import Callable, Hashable
from typing import TypeVar, cast

import jax
import numpy as np
from jaxtyping import Int, Real

from jaxpool.core.arrays import AnyArray, HostArray
from jaxpool.core.trees import is_traced, namespace, round_up, sum_by

T = TypeVar("T")
Columns = tuple[Real[AnyArray, "#dataset row"], Real[AnyArray, "#dataset row"], Int[AnyArray, "#dataset row"]]

TRACED_CAPACITY = 2**17  # individuals a cluster, when tracing hides the design


@jax.tree_util.register_pytree_node_class
class Design:
    """`cluster` is numbered from 0 within each dataset. A `static` design is concrete and shared."""

    def __init__(
        self, size: AnyArray, count: AnyArray, cluster: AnyArray | None, clusters: int, capacity: int
    ):
        self.size, self.count, self.cluster = size, count, cluster
        self.clusters, self.capacity = clusters, capacity
        self.labels: HostArray | None = None
        self.static = False
        self._plans: dict[Hashable, object] = {}

    @classmethod
    def of(
        cls, size: AnyArray, count: AnyArray, cluster: AnyArray | None, labels: HostArray | None = None
    ) -> "Design":
        known = cluster is not None and not is_traced(cluster)
        clusters = int(_rows(cluster).max(initial=0)) + 1 if cluster is not None and known else size.shape[-1]
        design = cls(size, count, cluster, clusters, TRACED_CAPACITY)
        if not is_traced(design):
            design.capacity = design.largest(_rows(size), _rows(count))
            if size.ndim == 1:
                design.static, design.labels = True, labels
            else:
                design.capacity = round_up(design.capacity)
        return design

    def largest(self, size: Real[AnyArray, "#dataset #row"], count: Real[AnyArray, "#dataset row"]) -> int:
        """The greatest sum of size times count in any cluster."""
        if self.cluster is None or not (size.size and count.size):
            if len(count) == 1:  # a pass over the sizes is then enough
                size = size.max(0, keepdims=True, initial=0)
            return max(1, int((size * 1.0 * count).max(initial=0)))
        return max(1, int(sum_by(size * 1.0 * count, _rows(self.cluster), self.clusters).max()))

    def cluster_index(self) -> Int[AnyArray, "*batch row"]:
        return (
            np.broadcast_to(np.arange(self.clusters), self.size.shape)
            if self.cluster is None
            else self.cluster
        )

    def flat(self) -> Columns:
        """Size, count and cluster, all with one row a dataset or all with one row."""
        xp, rows = namespace(self), self.size.shape[-1]
        size, count, cluster = (
            xp.asarray(x).reshape(-1, rows) for x in (self.size, self.count, self.cluster_index())
        )
        return size, count, cluster

    def columns(self) -> Columns:
        """The same, with one row for each column that the datasets share."""
        return _rows(self.size), _rows(self.count), _rows(self.cluster_index())

    def planned(self, key: Hashable, make: Callable[[], T]) -> T:
        """Plans of a static design are kept, since every part of a batch asks for them."""
        if key not in self._plans:
            self._plans[key] = make()
        return cast(T, self._plans[key])

    @functools.cached_property
    def _identity(self) -> Hashable:
        labels = None if self.labels is None else tuple(self.labels.tolist())
        return self.size.tobytes(), self.count.tobytes(), self.cluster_index().tobytes(), labels

    def __hash__(self) -> int:
        return hash(self._identity) if self.static else id(self)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Design) and self.static and other.static:
            return self._identity == other._identity
        return self is other

    def tree_flatten(self) -> tuple[tuple[AnyArray, AnyArray, AnyArray | None], tuple[int, int]]:
        return (self.size, self.count, self.cluster), (self.clusters, self.capacity)

    @classmethod
    def tree_unflatten(
        cls, bounds: tuple[int, int], leaves: tuple[AnyArray, AnyArray, AnyArray | None]
    ) -> "Design":
        return cls(*leaves, *bounds)


def _rows(column: AnyArray) -> AnyArray:
    """One row a dataset, or one for all if the column was only broadcast."""
    rows = column.shape[-1]
    if is_traced(column):
        return column.reshape(-1, rows)
    column = np.asarray(column)
    alike = column.size and not any(column.strides[:-1])
    return column[(0,) * (column.ndim - 1)][None] if alike else column.reshape(-1, rows)
