"""Groups as padded batches. Groups of like size share one, so that a huge group does not pad the rest."""

import abc
import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias, TypeVar

import numpy as np
from jaxtyping import Bool, Int, Real

from jaxpool.core.arrays import HostArray
from jaxpool.files.cells.labels import examples, number_pairs
from jaxpool.files.table import Codes
from jaxpool.protocols.base import Data
from jaxpool.protocols.pools.data import Pools
from jaxpool.tables.rows.survey import Survey

_STEP = 8  # between size classes: wide, since each class costs a compilation
# Padded cells in all, below which one batch is quicker than a second compilation.
_CHEAP, _CHEAP_CLUSTERED = 2**17, 2**13

Batch = TypeVar("Batch")
ByGroup: TypeAlias = Real[HostArray, " group"]
Chosen: TypeAlias = Int[HostArray, " chosen"]  # some of the groups
Columns: TypeAlias = dict[str, Real[HostArray, "..."]]  # by group, or for one dataset


@dataclasses.dataclass(frozen=True)
class Groups(abc.ABC):
    """How much each group holds."""

    pools: ByGroup
    individuals: ByGroup
    clusters: ByGroup | None

    @abc.abstractmethod
    def batches(self) -> Iterator[tuple[Chosen, Data]]:
        """The groups that have pools, a few lists of them, each with its data."""


@dataclasses.dataclass(frozen=True)
class PoolGroups(Groups):
    """Rows sorted by group. Group g has `rows[g]` of them, from `first[g]`."""

    size: Real[HostArray, " row"]
    count: Codes
    positive: Codes
    cluster: Codes | None
    first: ByGroup
    rows: ByGroup
    classes: ByGroup

    def take(self, groups: Chosen) -> Pools:
        """A batch of these groups. One group alone is a plain dataset, which is tallied more tightly."""
        offsets = np.arange(self.rows[groups].max())
        real = offsets < self.rows[groups, None]
        index = self.first[groups, None] + np.where(real, offsets, 0)
        if len(groups) == 1:
            index, real = index[0], real[0]
        cluster = None if self.cluster is None else self.cluster[index]
        return Pools._of_mean_sizes(
            self.size[index], self.count[index] * real, self.positive[index] * real, cluster
        )

    def batches(self) -> Iterator[tuple[Chosen, Pools]]:
        for groups in split(self.classes, self.pools > 0):
            yield groups, self.take(groups)


def split(classes: ByGroup, chosen: Bool[HostArray, " group"]) -> list[Int[HostArray, " _"]]:
    return [np.flatnonzero(chosen & (classes == each)) for each in np.unique(classes[chosen])]


def group_pools(survey: Survey, *, merge: bool = True, by_pools: bool = False) -> PoolGroups:
    """`merge` adds up rows of one size and cluster. `by_pools` suits methods whose work grows with pools."""
    used, groups = survey.count > 0, len(survey.labels)
    group, size, count, positive = (
        x[used] for x in (survey.group, survey.size, survey.count, survey.positive)
    )
    unit = group if survey.cluster is None else number_pairs(group, survey.cluster[used])
    kind = size if size.dtype.kind == "i" else np.unique(size, return_inverse=True)[1]
    cell = number_pairs(unit, kind if merge else np.arange(len(size)))
    count, positive, example = (
        *(np.bincount(cell, x).astype(np.int64) for x in (count, positive)),
        examples(cell),
    )
    group, unit, size, kind = group[example], unit[example], size[example], kind[example]
    rows, pools, individuals = (np.bincount(group, x, groups) for x in (None, count, size * 1.0 * count))
    cluster = clusters = None
    if survey.cluster is None:
        classes = size_classes([(rows, 32), *([(pools, 64)] if by_pools else [])], _CHEAP)
    else:
        cluster, owner = unit, group[examples(unit)]
        clusters, largest = np.bincount(owner, minlength=groups), np.zeros(groups)
        np.maximum.at(largest, owner, np.bincount(unit, size * 1.0 * count))
        kinds = np.bincount(group[examples(number_pairs(group, kind))], minlength=groups)
        # The quadrature's nodes grow about as the root of the largest cluster's individuals.
        classes = size_classes([(clusters, 32), (kinds, 64), (np.sqrt(largest) / 32, 2)], _CHEAP_CLUSTERED)
    first = np.cumsum(rows) - rows
    return PoolGroups(pools, individuals, clusters, size, count, positive, cluster, first, rows, classes)


def size_classes(extents: list[tuple[ByGroup, int]], cheap: int) -> ByGroup:
    """A size class for each group, from its extent along each padded axis and the smallest class's."""
    classes = np.zeros(len(extents[0][0]), int)
    if len(classes) * np.prod([max(extent.max(), 1.0) for extent, _ in extents]) <= cheap:
        return classes
    for extent, smallest in extents:
        classes = 32 * classes + np.searchsorted(smallest * float(_STEP) ** np.arange(20), extent)
    return classes


def map_batches(
    compute: Callable[[Batch], Columns], batches: Iterable[tuple[Chosen, Batch]], length: int
) -> Columns:
    """Each of `compute`'s columns for all rows of the result. Rows in no batch get NaN."""
    columns: Columns = {}
    for rows, data in batches:
        for name, values in compute(data).items():
            columns.setdefault(name, np.full(length, np.nan))[rows] = values
    return columns
