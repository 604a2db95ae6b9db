"""Host-side planning that turns rows of pools into tallies.

Shapes depend on the design alone, never on the results, so new results reuse a compilation.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpool.assay import Assay, Response
from jaxpool.core.batching import LARGE_BATCH
from jaxpool.core.logs import log_choose
from jaxpool.core.trees import Values, count_by, is_traced, namespace, round_up, sum_by
from jaxpool.protocols.base import Outcomes, rank_within_rows
from jaxpool.protocols.pools.tally import PoolTally, SinglePools

TRACED_CAPACITY = 2**17  # individuals a cluster, when tracing hides the design
MOST_OUTCOMES = 50_000  # listed for the expected information


@jax.tree_util.register_pytree_node_class
class Design:
    """The rows without their results. `cluster` is numbered from 0 within each dataset."""

    def __init__(self, size: Values, count: Values, cluster: Values, clusters: int, capacity: int):
        self.size, self.count, self.cluster = size, count, cluster
        self.clusters, self.capacity = clusters, capacity
        self.labels: Values = None
        self.static = False
        self.plans: dict[Any, Any] = {}

    @classmethod
    def of(cls, size: Values, count: Values, cluster: Values, labels: Values = None) -> "Design":
        rows = size.shape[-1]
        clusters = rows if cluster is None or is_traced(cluster) else int(cluster.max(initial=0)) + 1
        design = cls(size, count, cluster, clusters, TRACED_CAPACITY)
        if not is_traced(design):
            individuals = (size * 1.0 * count).reshape(-1, rows)
            if cluster is not None and individuals.size:
                individuals = sum_by(individuals, cluster.reshape(-1, rows), clusters)
            design.capacity = max(1, int(individuals.max(initial=0)))
            if size.ndim == 1:
                design.static, design.labels = True, labels
            else:
                design.capacity = round_up(design.capacity)
        return design

    def cluster_index(self) -> Values:
        return (
            np.broadcast_to(np.arange(self.clusters), self.size.shape)
            if self.cluster is None
            else self.cluster
        )

    def flat(self) -> tuple[Values, Values, Values]:
        """Size, count and cluster, with one row a dataset or one for all."""
        xp, rows = namespace(self), self.size.shape[-1]
        size, count, cluster = (
            xp.asarray(x).reshape(-1, rows) for x in (self.size, self.count, self.cluster_index())
        )
        return size, count, cluster

    @functools.cached_property
    def _identity(self) -> tuple[Any, ...]:
        labels = None if self.labels is None else tuple(self.labels.tolist())
        return self.size.tobytes(), self.count.tobytes(), self.cluster_index().tobytes(), labels

    def __hash__(self) -> int:
        return hash(self._identity) if self.static else id(self)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Design) and self.static and other.static:
            return self._identity == other._identity
        return self is other

    def tree_flatten(self) -> tuple[tuple[Values, ...], tuple[int, int]]:
        return (self.size, self.count, self.cluster), (self.clusters, self.capacity)

    @classmethod
    def tree_unflatten(cls, bounds: tuple[int, int], leaves: tuple[Values, Values, Values]) -> "Design":
        return cls(*leaves, *bounds)


class _Kinds(NamedTuple):
    of_row: Values  # (designs, rows)
    size: Values  # (designs, kinds)
    example: Values  # a row of each kind, which has its accuracy
    single: bool

    @property
    def number(self) -> int:
        return self.size.shape[1]

    def response(self, assay: Assay) -> Response:
        example = np.zeros((1, self.number), int) if assay._uniform else self.example
        return assay._response(self.size, example, self.of_row.shape[1])


def _kinds(design: Design, assay: Assay, pad: bool) -> _Kinds:
    size, count, _ = design.flat()
    rows = size.shape[1]
    accuracy = np.stack(assay._spread(rows), axis=1) if not (assay._uniform or is_traced(assay)) else None
    if is_traced(size, count) or not (assay._uniform or accuracy is not None):
        each = np.arange(rows)[None]
        return _Kinds(each, size, each, rows == 1)
    key = (
        size
        if accuracy is None
        else size * rows + np.unique(accuracy, axis=0, return_inverse=True)[1].ravel()
    )
    used = count > 0
    # Empty rows join the last kind, so that they add none.
    kind = rank_within_rows(np.where(used, key, np.where(used, key, 0).max(axis=1, keepdims=True)))
    number = int(kind.max()) + 1
    example = np.zeros((len(size), round_up(number, 8) if pad and number > 1 else number), int)
    dataset, row = np.nonzero(used)
    example[dataset, kind[dataset, row]] = row
    return _Kinds(kind, np.maximum(np.take_along_axis(size, example, 1), 1), example, number == 1)


def _planned(design: Design, assay: Assay, make: Any, *key: Any) -> Any:
    """Plans of a shared design are kept, since every chunk of a batch asks for them."""
    if not (design.static and assay._uniform):
        return make()
    if key not in design.plans:
        design.plans[key] = make()
    return design.plans[key]


def _log_ways(design: Design, positive: Values) -> Values:
    """The sum of each dataset's log binomial coefficients."""
    count = design.flat()[1]
    if not design.static or is_traced(positive) or count.sum() > positive.size:
        return log_choose(count, positive).sum(1)
    if "ways" not in design.plans:
        starts = np.cumsum(count + 1) - (count[0] + 1)
        pools = np.repeat(count[0], count[0] + 1)
        design.plans["ways"] = (
            starts,
            log_choose(pools, np.arange(len(pools)) - np.repeat(starts, count[0] + 1)),
        )
    starts, table = design.plans["ways"]
    return table.take(positive + starts) @ np.ones(len(starts))


def tally(design: Design, positive: Values, assay: Assay, *, by_cluster: bool) -> PoolTally:
    pad = len(positive) < LARGE_BATCH or not design.static
    kinds = _planned(design, assay, lambda: _kinds(design, assay, pad), "kinds", pad)
    _, count, cluster = design.flat()
    # Looking outcomes up in a table would lose the derivative in traced real-valued results.
    if by_cluster and design.static and not (is_traced(positive) and positive.dtype.kind == "f"):
        most = max(4 * design.clusters, 64)
        table = _planned(design, assay, lambda: _table(design, kinds, most, pad), "table", pad)
        if table is not None:
            return _tally_by_outcome(design, positive, kinds, table, assay)
    units = round_up(design.clusters, 4) if by_cluster else 1
    cell = cluster * kinds.number + kinds.of_row if by_cluster else kinds.of_row
    hits, pools = (
        sum_by(x, cell, units * kinds.number).reshape(-1, units, kinds.number) for x in (positive, count)
    )
    weight = (pools.sum(2) > 0) * 1.0 if by_cluster else np.ones((1, 1))
    return PoolTally(
        kinds.response(assay), hits, pools, weight, _log_ways(design, positive), kinds.single, False
    )


class _Table(NamedTuple):
    """Every outcome of every distinct cluster design. An outcome's number is a mixed-radix code."""

    positive: Values  # (outcomes, kinds)
    count: Values
    log_ways: Values
    clusters: Values  # how many clusters can give each outcome
    first: Values  # each cluster's first outcome
    stride: Values  # what a positive pool in each row adds to the code
    merged: bool  # some cluster has two rows of one kind


def _cluster_designs(design: Design, kinds: _Kinds) -> tuple[Values, Values]:
    """The distinct rows of pools by kind, and which one each cluster has."""
    _, count, cluster = design.flat()
    if design.cluster is None:  # one kind a cluster, so there is no need for a clusters x kinds matrix
        keys, which = np.unique(count[0] * kinds.number + kinds.of_row[0], return_inverse=True)
        return (keys // kinds.number)[:, None] * (
            keys[:, None] % kinds.number == np.arange(kinds.number)
        ), which
    cells = sum_by(count, cluster * kinds.number + kinds.of_row, design.clusters * kinds.number)
    distinct, which = np.unique(cells.reshape(-1, kinds.number).astype(int), axis=0, return_inverse=True)
    return distinct, which.ravel()


def _strides(count: Values) -> Values:
    return np.cumprod(count + 1, axis=-1) // (count + 1)


def mixed_radix(count: Values) -> tuple[Values, Values]:
    """For rows of `count`, every list of positives that each allows, and the row that it belongs to."""
    owner = np.repeat(np.arange(len(count)), (count + 1).prod(1))
    code = np.arange(len(owner)) - np.searchsorted(owner, owner)
    return owner, code[:, None] // _strides(count)[owner] % (count[owner] + 1)


def _table(design: Design, kinds: _Kinds, most: int, pad: bool) -> _Table | None:
    distinct, which = _cluster_designs(design, kinds)
    if np.log1p(distinct).sum(1).max() > np.log(2 * most) or (distinct + 1).prod(1).sum() > most:
        return None
    owner, positive = mixed_radix(distinct)
    strides, firsts = _strides(distinct), np.searchsorted(owner, np.arange(len(distinct)))
    _, count, cluster = (x[0] for x in design.flat())
    merged = np.count_nonzero(count) > np.count_nonzero(distinct, axis=1)[which].sum()
    columns = (
        positive,
        distinct[owner],
        log_choose(distinct[owner], positive).sum(1),
        np.bincount(which)[owner],
    )
    extra = round_up(len(owner), 16) - len(owner) if pad else 0
    positive, pools, log_ways, clusters = (
        np.pad(x * 1.0, [(0, extra)] + [(0, 0)] * (x.ndim - 1)) for x in columns
    )
    return _Table(
        positive,
        pools,
        log_ways,
        clusters,
        firsts[which],
        strides[which[cluster], kinds.of_row[0]],
        bool(merged),
    )


def _tally_by_outcome(
    design: Design, positive: Values, kinds: _Kinds, table: _Table, assay: Assay
) -> PoolTally:
    if design.cluster is not None:
        code = sum_by(positive * table.stride[None], design.cluster[None], design.clusters)
    else:
        code = positive
    if table.first.any():
        code = code + table.first[None]
    weight = count_by(code.astype(int, copy=False), len(table.positive))
    constant = _log_ways(design, positive) if table.merged else weight @ table.log_ways
    alike = not table.first.any()
    return PoolTally(
        kinds.response(assay), table.positive[None], table.count[None], weight, constant, kinds.single, alike
    )


def outcomes(design: Design, assay: Assay, *, by_cluster: bool) -> Outcomes | None:
    kinds = _planned(design, assay, lambda: _kinds(design, assay, True), "kinds", True)
    _, count, cluster = design.flat()
    if not by_cluster:
        pools = sum_by(count, kinds.of_row, kinds.number)
        weight = namespace(pools).tile(pools, (1, 2))
        return Outcomes(
            SinglePools(kinds.response(assay), weight, np.zeros(1)), np.zeros((1, 2 * kinds.number))
        )
    if design.static:
        table = _table(design, kinds, MOST_OUTCOMES, True)
        if table is None:
            return None
        positive, pools, weight, log_ways = (
            x[None] for x in (table.positive, table.count, table.clusters, table.log_ways)
        )
    elif is_traced(count, cluster):
        return None
    else:
        cells = sum_by(count, cluster * kinds.number + kinds.of_row, design.clusters * kinds.number)
        listed = _list_each_cluster(cells.reshape(len(cells), -1, kinds.number).astype(int))
        if listed is None:
            return None
        positive, pools, weight, log_ways = listed
    return Outcomes(
        PoolTally(kinds.response(assay), positive, pools, weight, np.zeros(1), kinds.single, False), log_ways
    )


def _list_each_cluster(count: Values) -> tuple[Values, Values, Values, Values] | None:
    """Outcomes of `count` (datasets, clusters, kinds), padded to the cluster with the most."""
    if np.log1p(count).sum(2).max() + np.log(count.shape[1]) > np.log(MOST_OUTCOMES):
        return None
    radix = (count + 1)[:, :, None, :]
    code = np.arange(radix.prod(3).max())[None, None, :]
    positive = code[..., None] // _strides(radix - 1) % radix
    pools = np.broadcast_to(radix - 1, positive.shape)
    flat = (len(count), -1, count.shape[2])
    weight = (code < radix.prod(3)).reshape(flat[:2]) * 1.0
    return (
        positive.reshape(flat) * 1.0,
        pools.reshape(flat) * 1.0,
        weight,
        log_choose(pools, positive).sum(3).reshape(flat[:2]),
    )
