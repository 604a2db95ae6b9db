"""How rows of pools add up into a tally. The host plans from the design, and the device counts the results.

Shapes depend on the design alone, never on the results, so new results reuse a compilation. With `pad`,
similar designs do too.
"""

import numpy as np
from jaxtyping import Float, Int, Real

from jaxpool.assay import Assay, Response
from jaxpool.core.arrays import AnyArray, HostArray
from jaxpool.core.batching import lanes
from jaxpool.core.logs import log_choose, log_factorial
from jaxpool.core.trees import count_by, defer, is_traced, namespace, pytree, round_up, static, sum_by
from jaxpool.protocols.pools import kinds as kinds_of
from jaxpool.protocols.pools.design import Design
from jaxpool.protocols.pools.kinds import Kinds
from jaxpool.protocols.pools.listing import VECTOR, Table, list_clusters
from jaxpool.protocols.pools.tally import Alike, PoolTally

_MOST_FACTORIALS = 4096
_MOST_MEMBERS = 16
# Kinds for each row of a cluster, beyond which a matrix product is mostly of zeros. Picking the rows out is
# the faster way to avoid that, and a response for each row the quicker to compile.
_PICKED, _SPARSE = 3, 8
_MOST_PICKED = 32  # rows of a cluster, each of which adds to the program


@pytree
class _Rows:
    positive: Real[AnyArray, "dataset row"]
    count: Real[AnyArray, "#dataset row"]
    log_factorials: Float[HostArray, "1 pools"] | None

    def log_ways(self) -> Float[AnyArray, "dataset"]:
        if self.log_factorials is None:
            return log_choose(self.count, self.positive).sum(1)
        if self.log_factorials.shape[1] <= 2:  # single pools
            return np.zeros(1)
        xp, table = namespace(self), self.log_factorials[0]
        whole, hits, misses = (
            xp.take(table, x, mode="clip") for x in (self.count, self.positive, self.count - self.positive)
        )
        return (whole - hits - misses) @ np.ones(hits.shape[1])


def _widened(column: AnyArray, length: int) -> AnyArray:
    extra = length - column.shape[1]
    return namespace(column).pad(column, ((0, 0), (0, extra))) if extra else column


def _rows(design: Design, positive: AnyArray, pad: bool) -> _Rows:
    count, table = design.columns()[1], None
    if not is_traced(count) and positive.dtype.kind == "i" and (most := int(count.max())) < _MOST_FACTORIALS:
        table = log_factorial(np.arange(round_up(most + 1, 256) if pad else most + 1))[None]
    length = round_up(count.shape[1], 64) if pad else count.shape[1]
    return _Rows(_widened(positive, length), _widened(count, length), table)


@pytree
class _Cells:
    """Each row adds to one cell of the units by kinds."""

    response: Response
    cell: Int[AnyArray, "#dataset row"] | None
    members: Int[AnyArray, "1 member cell"] | None  # the inverse, where it is known and small. -1 is no row.
    alike: Alike | None
    shape: tuple[int, int] = static()
    one_kind: bool = static()
    own_kinds: bool = static()

    def _add(self, column: AnyArray) -> AnyArray:
        if self.members is not None:  # on a CPU a gather is several times as fast as a scatter
            xp, members = namespace(self, column), self.members[0]
            parts = [xp.take(column * 1.0, each, axis=1, mode="clip") * (each >= 0)[None] for each in members]
            return sum(parts[1:], parts[0])
        return column * 1.0 if self.cell is None else sum_by(column, self.cell, self.shape[0] * self.shape[1])

    def tally(self, rows: _Rows) -> PoolTally:
        positive, count = (self._add(x).reshape(-1, *self.shape) for x in (rows.positive, rows.count))
        weight = np.ones((1, 1)) if self.shape[0] == 1 else (count.sum(2) > 0) * 1.0
        arrangement = self.one_kind, False, self.own_kinds, self.alike
        return PoolTally(self.response, positive, count, weight, rows.log_ways(), *arrangement)


@pytree
class _Outcomes:
    """Each cluster adds to the weight of its outcome."""

    response: Response
    positive: Float[AnyArray, "1 outcome kind"]
    count: Float[AnyArray, "1 outcome kind"]
    first: Int[AnyArray, "1 cluster"]
    stride: Int[AnyArray, "1 row"]
    cluster: Int[AnyArray, "1 row"] | None
    log_ways: Float[AnyArray, "1 outcome"] | None  # None if rows of one kind were merged, which changes them
    one_kind: bool = static()

    def tally(self, rows: _Rows) -> PoolTally:
        code = rows.positive
        if self.cluster is not None:
            code = sum_by(code * self.stride, self.cluster, self.first.shape[1]).astype(int)
        code, outcomes = code + self.first, self.positive.shape[1]
        # Clusters that only pad point past the last outcome.
        weight = lanes.histogram(code, outcomes) if is_traced(code) else count_by(code, outcomes + 1)[:, :-1]
        constant = rows.log_ways() if self.log_ways is None else weight @ self.log_ways[0]
        return PoolTally(self.response, self.positive, self.count, weight, constant, self.one_kind, True)


def _by_outcome(
    design: Design, kinds: Kinds, table: Table, assay: Assay, rows: _Rows, pad: bool
) -> PoolTally:
    length = rows.count.shape[1]
    in_order = design.cluster is None or np.array_equal(design.cluster, np.arange(len(design.cluster)))
    clusters = length if in_order else round_up(design.clusters, 32) if pad else design.clusters
    plan = _Outcomes(
        kinds.response(assay),
        table.positive[None],
        table.pools[None],
        np.pad(table.first, (0, clusters - design.clusters), constant_values=len(table.positive))[None],
        _widened(table.stride[None], length),
        None if in_order else _widened(np.asarray(design.cluster)[None], length),
        None if table.merged else table.log_ways[None],
        kinds.single,
    )
    return defer(_Outcomes.tally, plan, rows, listed=True, small=True)


def _members(cell: Int[HostArray, "row"], cells: int) -> Int[HostArray, "1 member cell"] | None:
    rank = kinds_of.places(cell)
    if rank.max() >= _MOST_MEMBERS:
        return None
    members = np.full((1, rank.max() + 1, cells), -1, np.int32)
    members[0, rank, cell] = np.arange(len(cell))
    return members


def _by_cell(
    kinds: Kinds,
    cell: AnyArray,
    shape: tuple[int, int],
    assay: Assay,
    rows: _Rows,
    pad: bool,
    alike: Alike | None = None,
) -> PoolTally:
    cells: AnyArray | None = _widened(cell, rows.count.shape[1])
    members = (
        None
        if pad or is_traced(cell) or len(cell) > 1
        else _members(np.asarray(cell[0]), shape[0] * shape[1])
    )
    if members is not None:
        cells, members = None, None if np.array_equal(members, np.arange(cell.size)[None, None]) else members
    plan = _Cells(kinds.response(assay), cells, members, alike, shape, kinds.single, kinds.number > shape[1])
    return defer(_Cells.tally, plan, rows, listed=False, small=shape[0] == 1 and shape[1] <= 16)


def _distinct(design: Design, assay: Assay, pad: bool) -> Kinds:
    if design.static and assay._uniform:
        return design.planned(("kinds", pad), lambda: kinds_of.distinct(design, assay, pad))
    return kinds_of.distinct(design, assay, pad)


def unclustered(design: Design, positive: AnyArray, assay: Assay, *, pad: bool, merge: bool) -> PoolTally:
    """One unit. Without `merge`, datasets with designs of their own keep each row as a kind."""
    rows = _rows(design, positive, pad)
    kinds = _distinct(design, assay, pad) if design.static or merge else kinds_of.each_row(design, pad)
    return _by_cell(kinds, kinds.of_row, (1, kinds.number), assay, rows, pad)


def clustered(design: Design, positive: AnyArray, assay: Assay, *, pad: bool, ordered: bool) -> PoolTally:
    """A unit for each cluster. If their order is not needed and outcomes are few, one for each outcome."""
    rows, units = _rows(design, positive, pad), max(2, design.clusters)
    kinds = _distinct(design, assay, pad) if design.static else kinds_of.common(design, assay)
    # Looking outcomes up would lose the derivative in real-valued results.
    if design.static and not ordered and positive.dtype.kind == "i":
        # A batch shares the work on a list, so that it pays even if it is longer than the clusters.
        most = (units // 2 if units > 128 else 0) if pad else max(4 * units, 64)

        def listing() -> Table | None:
            return list_clusters(design, kinds, most, pad)

        table = design.planned(("table", pad), listing) if assay._uniform else listing()
        if table is not None:
            return _by_outcome(design, kinds, table, assay, rows, pad)
    units = round_up(units, 4 if ordered else 16) if pad else units + -units % VECTOR
    own = kinds_of.within_clusters(design, units, pad)
    if own is not None:
        shape, comparable = (units, own.number // units), kinds_of.comparable(design, assay)
        if comparable and not pad and shape[1] <= _MOST_PICKED and kinds.number > _PICKED * shape[1]:
            kind = kinds.of_row[:, own.example[0]].reshape(-1, *shape).swapaxes(1, 2).astype(np.int32, "C")
            return _by_cell(own, own.of_row, shape, assay, rows, pad, Alike(kinds.response(assay), kind))
        if not comparable or kinds.number > max(16, _SPARSE * shape[1]):
            return _by_cell(own, own.of_row, shape, assay, rows, pad)
    cell = design.columns()[2] * kinds.number + kinds.of_row
    return _by_cell(kinds, cell, (units, kinds.number), assay, rows, pad)
