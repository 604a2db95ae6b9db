"""Kinds of pool. Those of a kind have one size and one accuracy, so they share the assay's response."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Real

from jaxpool.assay import Assay, Response
from jaxpool.core.arrays import AnyArray, HostArray
from jaxpool.core.trees import is_traced, round_up
from jaxpool.protocols.base import rank_within_rows
from jaxpool.protocols.pools.design import Design

_LARGEST_LOOKUP = 2**16


class Kinds(NamedTuple):
    of_row: Int[HostArray, "#dataset row"]
    size: Real[AnyArray, "#dataset kind"]
    example: Int[HostArray, "#dataset kind"]  # a row of each kind, which has its accuracy
    single: bool

    @property
    def number(self) -> int:
        return self.size.shape[1]

    def response(self, assay: Assay) -> Response:
        example = np.zeros((1, self.number), int) if assay._uniform else self.example
        return assay._response(self.size, example, self.of_row.shape[1])


def _length(number: int, pad: bool) -> int:
    return round_up(number, 8) if pad and number > 1 else number


def comparable(design: Design, assay: Assay) -> bool:
    """Whether the host can see which rows are alike."""
    return not is_traced(design.size, design.count) and (assay._uniform or not is_traced(assay))


def each_row(design: Design, pad: bool) -> Kinds:
    size, rows = design.columns()[0], design.size.shape[-1]
    example = np.arange(_length(rows, pad)) % rows
    return Kinds(np.arange(rows)[None], size[:, example] if pad else size, example[None], rows == 1)


def distinct(design: Design, assay: Assay, pad: bool) -> Kinds:
    """Those of each dataset, in order of size."""
    if not comparable(design, assay):
        return each_row(design, False)
    size, count, _ = map(np.asarray, design.flat())
    key, rows, used = size, size.shape[1], count > 0
    if not assay._uniform:
        accuracy = np.unique(np.stack(assay._spread(rows), axis=1), axis=0, return_inverse=True)[1]
        key = rank_within_rows(size) * rows + accuracy.reshape(1, rows)
    # Empty rows join the last kind, so that they add none.
    kind = rank_within_rows(np.where(used, key, np.where(used, key, 0).max(axis=1, keepdims=True)))
    number = int(kind.max()) + 1
    example = np.zeros((len(size), _length(number, pad)), int)
    dataset, row = np.nonzero(used)
    example[dataset, kind[dataset, row]] = row
    return Kinds(np.asarray(kind), np.maximum(np.take_along_axis(size, example, 1), 1), example, number == 1)


def common(design: Design, assay: Assay) -> Kinds:
    """Those of the whole batch, which then shares one response, unless that makes them too many."""
    size = design.columns()[0]
    if (
        comparable(design, assay)
        and assay._uniform
        and size.dtype.kind == "i"
        and size.max() < _LARGEST_LOOKUP
    ):
        sizes = np.flatnonzero(np.bincount(size.ravel()))
        if len(sizes) <= max(16, 2 * size.shape[1]):
            lookup, padded = np.zeros(sizes[-1] + 1, np.int32), np.resize(sizes, _length(len(sizes), True))
            lookup[sizes] = np.arange(len(sizes))
            return Kinds(lookup[size], np.maximum(padded, 1)[None], 0 * padded[None], len(sizes) == 1)
    return distinct(design, assay, True)


def places(labels: Int[HostArray, "row"]) -> Int[HostArray, "row"]:
    """How many earlier rows have the same label."""
    order = np.argsort(labels, kind="stable")
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order)) - np.searchsorted(labels[order], labels[order])
    return rank


def within_clusters(design: Design, units: int, pad: bool) -> Kinds | None:
    """A kind for each row, in equal blocks by cluster. None if the clusters are hidden or too uneven."""
    size, _, cluster = design.columns()
    if is_traced(cluster) or len(cluster) > 1:
        return None
    labels = np.asarray(cluster[0])
    rank = places(labels)
    most = int(rank.max()) + 1
    width = round_up(most) if pad else most
    if most * design.clusters > 4 * len(labels):
        return None
    slot, example = labels * width + rank, np.zeros(units * width, int)
    example[slot] = np.arange(len(slot))
    return Kinds(slot[None], size[:, example].clip(1), example[None], False)
