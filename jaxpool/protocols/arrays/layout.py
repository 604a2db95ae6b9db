"""Host-side planning that turns rows of arrays into tallies.

A result's code is `positive rows * (columns + 2) + positive columns`. The last code is a negative master
pool.
"""

import copy
import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, HostArray
from jaxpool.core.logs import log_factorial
from jaxpool.core.trees import is_traced, round_up, sum_by
from jaxpool.errors import InputError
from jaxpool.protocols.arrays.tally import (
    LONGEST_SIDE,
    ArrayBlocks,
    ArrayPolynomials,
    line_tables,
    with_master,
)
from jaxpool.protocols.base import Outcomes
from jaxpool.protocols.blocks import Blocks, BlockTally, Layout, pad_to
from jaxpool.protocols.chances import Chances
from jaxpool.protocols.pools.design import TRACED_CAPACITY
from jaxpool.protocols.pools.listing import MOST_OUTCOMES


def check_shape(shape: ArrayLike, *, smallest: int = 1) -> tuple[int, int]:
    sides = checks.counts("shape", shape, smallest=smallest)
    if is_traced(sides) or sides.shape != (2,):
        raise InputError(f"shape must be one fixed pair (rows, columns), but is {shape!r}.")
    if sides.max() > LONGEST_SIDE:
        raise InputError(f"shape can be at most {LONGEST_SIDE} x {LONGEST_SIDE}, but is {shape!r}.")
    return int(sides[0]), int(sides[1])


class Tables(NamedTuple):
    """For each distinct accuracy, as `line_tables` gives them."""

    rows: Chances
    columns: Chances
    kind: Int[HostArray, "width"]  # which of them each entry has

    @property
    def kinds(self) -> int:
        return len(self.rows.log)

    def every_result(self) -> ArrayBlocks:
        return ArrayBlocks(self.rows[None], self.columns[None])


class ArrayLayout(Layout):
    """`count` is None where it is traced or differs between datasets, and so travels with the results."""

    def __init__(
        self,
        shape: tuple[int, int],
        count: Float[AnyArray, "... width"],
        master: bool,
        master_assay: tuple[float, float] | None,
        cluster: ArrayLike | None,
    ):
        self.shape, self.master, self.width = shape, master, count.shape[-1]
        self.master_assay, self.sources = master_assay, self.width
        self.count = count if count.ndim == 1 and not is_traced(count) else None
        self.cells, self.codes = shape[0] * shape[1], (shape[0] + 2) * (shape[1] + 2)
        self.label(cluster)
        self.capacity = self.cells if self.cluster is None else TRACED_CAPACITY
        if self.cluster is not None and not is_traced(count):
            arrays = sum_by(count.reshape(-1, self.width), self.cluster[None], self.cluster.max() + 1)
            self.capacity = self.cells * max(1, math.ceil(arrays.max(initial=0)))

    def _fields(self) -> tuple[object, ...]:
        return self.shape, self.master, self.master_assay, self.count, self.capacity

    @functools.cached_property
    def singly(self) -> tuple["ArrayLayout", Int[HostArray, "array"]]:
        """The same design with one row an array, and the row that each came from."""
        if self.count is None or (self.count != np.floor(self.count)).any() or not self.count.any():
            raise InputError(
                "To take the arrays one by one, count must be whole numbers that are not all 0, not traced, "
                "and shared by the batch."
            )
        row = np.repeat(np.arange(self.width), self.count.astype(int))
        if (self.count == 1).all():
            return self, row
        layout = copy.copy(self)
        vars(layout).pop("_identity", None)
        layout.width, layout.count, layout.source = len(row), np.ones(len(row)), row
        layout.cluster = None if self.cluster is None else self.cluster[row]
        return layout, row

    def master_accuracy(
        self, lines: tuple[Float[AnyArray, "kind"], Float[AnyArray, "kind"]]
    ) -> tuple[Float[AnyArray, "kind"], Float[AnyArray, "kind"]]:
        if self.master_assay is None:
            return lines
        return np.full(len(lines[0]), self.master_assay[0]), np.full(len(lines[0]), self.master_assay[1])

    def tables(self, assay: Assay) -> Tables:
        accuracy, kind = self.accuracy(assay), np.arange(self.width)
        if assay._uniform:
            accuracy, kind = (accuracy[0][:1], accuracy[1][:1]), 0 * kind
        elif not is_traced(accuracy):
            distinct, kind = np.unique(np.stack(accuracy, axis=1), axis=0, return_inverse=True)
            accuracy = distinct[:, 0], distinct[:, 1]
        rows, columns = (line_tables(side, *accuracy) for side in self.shape)
        return Tables(
            with_master(rows, *self.master_accuracy(accuracy)) if self.master else rows, columns, kind.ravel()
        )

    def plan(self, assay: Assay) -> tuple[Tables, ArrayPolynomials | None]:
        tables = self.tables(assay)
        return tables, ArrayPolynomials.of(tables.rows.log, tables.columns.log) if tables.kinds <= 4 else None

    def tally(
        self,
        codes: Int[AnyArray, "#dataset width"],
        count: Float[AnyArray, "#dataset width"],
        assay: Assay,
        cluster: Int[HostArray, "width"] | None,
    ) -> BlockTally:
        accuracy = assay._undiluted("Arrays or Retests").sensitivity, assay.specificity
        if assay._uniform and not is_traced(*accuracy):
            tables, polynomials = _known_plan(self, *(np.asarray(x).item() for x in accuracy))
        else:
            tables, polynomials = self.plan(assay)
        stride, padded = self.shape[1] + 2, round_up(self.width, 2)
        blocks, block = tables.kinds * self.codes, tables.kind[None] * self.codes + codes
        part: Blocks | None = polynomials
        if part is None and (blocks <= 128 or 2 * stride * tables.kinds <= padded):
            part = tables.every_result()  # listing them is cheap
        if part is None:
            seen = (
                tables.rows[tables.kind[None], codes // stride],
                tables.columns[tables.kind[None], codes % stride],
            )
            part = ArrayBlocks(*(each.map(lambda leaf: pad_to(leaf, padded, 1)[:, :, None]) for each in seen))
            blocks, block = padded, np.arange(self.width)[None]
        return BlockTally.of((part,), np.full(blocks, self.cells), block, count, cluster, self.capacity > 1)

    def possible(self) -> Int[HostArray, "result"]:
        rows, columns = self.shape
        codes = (np.arange(rows + 1)[:, None] * (columns + 2) + np.arange(columns + 1)).ravel()
        return np.append(codes, self.codes - 1) if self.master else codes

    def outcomes(self, count: Float[AnyArray, "dataset width"], assay: Assay) -> Outcomes | None:
        """Of single arrays."""
        tables = self.tables(assay)
        if tables.kinds * self.codes > MOST_OUTCOMES:
            return None
        arrays = sum_by(count, tables.kind[None], tables.kinds)
        weight = arrays[:, :, None] * np.isin(np.arange(self.codes), self.possible())[None, None, :]
        size = np.full((1, tables.kinds * self.codes), self.cells * 1.0)
        parts = (tables.every_result(),)
        tally = BlockTally(parts, None, size, weight.reshape(len(count), -1), np.zeros(1), np.ones(1, bool))
        return Outcomes(tally, 0 * size)

    def cluster_outcomes(self, assay: Assay) -> Outcomes | None:
        """Of labelled clusters, whose arrays are alike and so can be taken in any order."""
        if (
            self.cluster is None
            or self.count is None
            or not assay._uniform
            or (self.count != np.floor(self.count)).any()
        ):
            return None
        sizes, clusters = np.unique(np.bincount(self.cluster, self.count).astype(int), return_counts=True)
        possible = self.possible()
        if not 0 < sum(math.comb(len(possible) + n - 1, n) for n in sizes.tolist() if n) <= MOST_OUTCOMES:
            return None
        listed = [
            (np.unique(results, return_counts=True), number)
            for n, number in zip(sizes, clusters, strict=True)
            for results in (itertools.combinations_with_replacement(possible, n) if n else ())
        ]
        block, count = (np.concatenate([each[0][i] for each in listed]) for i in (0, 1))
        unit = np.repeat(np.arange(len(listed)), [len(each[0][0]) for each in listed])
        arrays, weight = np.bincount(unit, count)[None], np.array([[each[1] * 1.0 for each in listed]])
        parts = (self.tables(assay).every_result(),)
        entries = block[None], unit[None], count[None] * 1.0
        tally = BlockTally(parts, entries, arrays * self.cells, weight, np.zeros(1), np.ones(1, bool))
        return Outcomes(tally, log_factorial(arrays) - np.bincount(unit, log_factorial(count))[None])


@functools.lru_cache(16)
def _known_plan(
    layout: ArrayLayout, sensitivity: float, specificity: float
) -> tuple[Tables, ArrayPolynomials | None]:
    return layout.plan(Assay(sensitivity, specificity))
