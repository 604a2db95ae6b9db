"""Every outcome of each cluster of pools, as datasets that any model can evaluate."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxpool.core.arrays import HostArray
from jaxpool.protocols.pools.data import Pools
from jaxpool.protocols.pools.kinds import places
from jaxpool.protocols.pools.listing import mixed_radix


class ClusterOutcomes(NamedTuple):
    pools: Pools  # one single-cluster dataset an outcome, grouped by the cluster's design
    owner: Int[HostArray, "outcome"]  # each outcome's design
    design: Int[HostArray, "cluster"]  # each cluster's design
    cluster: Int[HostArray, "row"]  # each row's cluster
    slot: Int[HostArray, "row"]  # each row's place in its cluster

    def clusters(self) -> Int[HostArray, "outcome"]:
        """How many clusters can give each outcome."""
        return np.bincount(self.design)[self.owner]


def list_outcomes(pools: Pools, *, by_cluster: bool, most: int) -> ClusterOutcomes | None:
    """None if the design is not fixed and shared, or has more than `most` outcomes."""
    if not pools._design.static:
        return None
    cluster = np.asarray(pools.cluster_index) if by_cluster else np.arange(pools._width)
    if np.bincount(cluster, np.log1p(pools.count)).max() > np.log(most):
        return None
    order = np.lexsort((pools.count, pools.size, cluster))
    slot = np.empty_like(order)
    slot[order] = places(cluster[order])
    rows = np.zeros((cluster.max() + 1, 2, slot.max() + 1), pools.size.dtype)
    rows[cluster, 0, slot], rows[cluster, 1, slot] = pools.size, pools.count
    distinct, design = np.unique(rows, axis=0, return_inverse=True)
    size, count = distinct[:, 0], distinct[:, 1].astype(int)
    if (count + 1).prod(1).sum() > most:
        return None
    owner, positive = mixed_radix(count)
    listed = Pools._of_mean_sizes(np.maximum(size[owner], 1), count[owner], positive, np.zeros((), int))
    return ClusterOutcomes(listed, owner, design.ravel(), cluster, slot)
