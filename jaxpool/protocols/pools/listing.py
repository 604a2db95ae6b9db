"""Every outcome of each distinct cluster of pools."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxpool.assay import Assay
from jaxpool.core.arrays import HostArray
from jaxpool.core.logs import log_choose
from jaxpool.core.trees import is_traced, namespace, round_up, sum_by
from jaxpool.protocols.base import Outcomes
from jaxpool.protocols.pools import kinds as kinds_of
from jaxpool.protocols.pools.design import Design
from jaxpool.protocols.pools.kinds import Kinds
from jaxpool.protocols.pools.tally import PoolTally, SinglePools

MOST_OUTCOMES = 50_000  # listed for the expected information
VECTOR = 4  # units that a CPU takes at a time: an odd few at the end cost more than all the rest


class Table(NamedTuple):
    """An outcome's number is a mixed-radix code of its positive pools."""

    positive: Float[HostArray, "outcome kind"]
    pools: Float[HostArray, "outcome kind"]
    log_ways: Float[HostArray, "outcome"]
    clusters: Float[HostArray, "outcome"]  # how many can give each outcome
    first: Int[HostArray, "cluster"]  # each cluster's first outcome
    stride: Int[HostArray, "row"]  # what a positive pool in each row adds to the code
    merged: bool  # some cluster has two rows of one kind


def _cluster_designs(design: Design, kinds: Kinds) -> tuple[HostArray, HostArray]:
    """The distinct rows of pools by kind, and which one each cluster has."""
    _, count, cluster = map(np.asarray, design.flat())
    if design.cluster is None:  # one kind a cluster, so there is no need for a clusters x kinds matrix
        keys, which = np.unique(count[0] * kinds.number + kinds.of_row[0], return_inverse=True)
        pools, kind = np.divmod(keys[:, None], kinds.number)
        return pools * (kind == np.arange(kinds.number)[None]), which
    cells = sum_by(count, cluster * kinds.number + kinds.of_row, design.clusters * kinds.number)
    distinct, which = np.unique(cells.reshape(-1, kinds.number).astype(int), axis=0, return_inverse=True)
    return distinct, which.ravel()


def _strides(count: HostArray) -> HostArray:
    return np.cumprod(count + 1, axis=-1) // (count + 1)


def mixed_radix(
    count: Int[HostArray, "design kind"],
) -> tuple[Int[HostArray, "outcome"], Int[HostArray, "outcome kind"]]:
    """For rows of `count`, every list of positives that each allows, after the row that it belongs to."""
    owner = np.repeat(np.arange(len(count)), (count + 1).prod(1))
    code = np.arange(len(owner)) - np.searchsorted(owner, owner)
    return owner, code[:, None] // _strides(count)[owner] % (count[owner] + 1)


def list_clusters(design: Design, kinds: Kinds, most: int, pad: bool) -> Table | None:
    """For a static design, or None if it has more than `most` outcomes."""
    if not most:
        return None
    distinct, which = _cluster_designs(design, kinds)
    if np.log1p(distinct).sum(1).max() > np.log(2 * most) or (distinct + 1).prod(1).sum() > most:
        return None
    owner, positive = mixed_radix(distinct)
    columns = (
        positive,
        distinct[owner],
        log_choose(distinct[owner], positive).sum(1),
        np.bincount(which)[owner],
    )
    extra = round_up(len(owner), 16) - len(owner) if pad else -len(owner) % VECTOR
    positive, pools, log_ways, clusters = (
        np.pad(x * 1.0, [(0, extra)] + [(0, 0)] * (x.ndim - 1)) for x in columns
    )
    first = np.searchsorted(owner, which)
    stride = _strides(distinct)[which[design.cluster_index()], kinds.of_row[0]]
    merged = np.count_nonzero(design.count) > np.count_nonzero(distinct, axis=1)[which].sum()
    return Table(positive, pools, log_ways, clusters, first, stride, bool(merged))


def outcomes(design: Design, assay: Assay, *, by_cluster: bool) -> Outcomes | None:
    kinds = kinds_of.distinct(design, assay, True)
    _, count, cluster = design.flat()
    if not by_cluster:
        pools = sum_by(count, kinds.of_row, kinds.number)
        weight = namespace(pools).tile(pools, (1, 2))
        return Outcomes(
            SinglePools(kinds.response(assay), weight, np.zeros(1)), np.zeros((1, 2 * kinds.number))
        )
    listed: tuple[HostArray, ...] | None = None
    if design.static:
        table = list_clusters(design, kinds, MOST_OUTCOMES, True)
        listed = table and tuple(
            x[None] for x in (table.positive, table.pools, table.clusters, table.log_ways)
        )
    elif not is_traced(count, cluster):
        cells = sum_by(count, cluster * kinds.number + kinds.of_row, design.clusters * kinds.number)
        listed = _list_each_cluster(np.asarray(cells).reshape(len(cells), -1, kinds.number).astype(int))
    if listed is None:
        return None
    positive, pools, weight, log_ways = listed
    return Outcomes(
        PoolTally(kinds.response(assay), positive, pools, weight, np.zeros(1), kinds.single), log_ways
    )


def _list_each_cluster(count: Int[HostArray, "dataset cluster kind"]) -> tuple[HostArray, ...] | None:
    """The outcomes of every cluster, padded to the one with the most."""
    if np.log1p(count).sum(2).max() + np.log(count.shape[1]) > np.log(MOST_OUTCOMES):
        return None
    radix = (count + 1)[:, :, None, :]
    code = np.arange(radix.prod(3).max())[None, None, :]
    positive = code[..., None] // _strides(radix - 1) % radix
    pools = np.broadcast_to(radix - 1, positive.shape)
    flat = (len(count), -1, count.shape[2])
    weight = (code < radix.prod(3)).reshape(flat[:2]) * 1.0
    log_ways = log_choose(pools, positive).sum(3).reshape(flat[:2])
    return positive.reshape(flat) * 1.0, pools.reshape(flat) * 1.0, weight, log_ways
