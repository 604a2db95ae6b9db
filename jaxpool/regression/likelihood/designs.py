"""What regression needs of each protocol. A further protocol registers its `Design` here."""

import abc
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.arrays import HostArray
from jaxpool.core.logs import log_choose
from jaxpool.core.trees import is_traced, namespace
from jaxpool.core.wording import plural
from jaxpool.errors import InputError
from jaxpool.protocols.base import Data, describe
from jaxpool.protocols.pools.data import Pools
from jaxpool.protocols.retests.data import Retests
from jaxpool.protocols.retests.tally import Summed
from jaxpool.regression.likelihood.results import PoolResults, Results, RetestResults


class Shape(NamedTuple):
    size: Float[HostArray, "cell"]
    cluster: Int[HostArray, "cell"]
    individuals: Float[HostArray, "cluster"]
    replicated: bool  # whether any cluster has several tests


class Design(abc.ABC):
    """A view of the data as cells: sets of individuals who were always tested together."""

    identity: object  # the same object for all data of one design
    blockwise: bool  # as for `Results`

    @abc.abstractmethod
    def shape(self) -> Shape: ...

    @abc.abstractmethod
    def members(
        self, rows: int, pool: Int[HostArray, "row"] | None, assay: Assay
    ) -> tuple[Int[HostArray, "row"], Float[HostArray, "row"]]:
        """The cell of each row of covariates, and the individuals that it stands for."""

    @abc.abstractmethod
    def results(self, assay: Assay) -> Results:
        """Of a flat batch."""


@functools.singledispatch
def design_of(data: Data) -> Design:
    raise InputError(f"Regression takes Pools or Retests, not {describe(data)}. List each test's members.")


class _PoolDesign(Design):
    blockwise = PoolResults.blockwise

    def __init__(self, data: Pools):
        self.data, self.identity = data, data._design

    def shape(self) -> Shape:
        data = self.data
        if is_traced(data.size, data.count, data.cluster_index) or data.size.ndim > 1:
            raise InputError(
                "Regression needs one design for the whole batch. Batch or trace only the results."
            )
        size, count, cluster = (np.asarray(x) for x in (data.size, data.count, data.cluster_index))
        return Shape(
            size, cluster, np.bincount(cluster, size * 1.0 * count), np.bincount(cluster, count).max() > 1
        )

    def members(
        self, rows: int, pool: Int[HostArray, "row"] | None, assay: Assay
    ) -> tuple[Int[HostArray, "row"], Float[HostArray, "row"]]:
        size = np.asarray(self.data.size)
        if pool is None:
            if rows != len(size):
                raise InputError(
                    f"covariates has {plural(rows, 'row')}, but the data have {len(size)}. "
                    "For individuals, give pool=."
                )
            return np.arange(rows), size
        assay._undiluted("covariates of individuals")
        checks.require(pool < len(size), "pool", pool, f"must be a row of the data, below {len(size)}")
        members = np.bincount(pool, minlength=len(size))
        checks.require(members == size, "size", size, "must be the number of members in pool=")
        return pool, np.ones(rows)

    def results(self, assay: Assay) -> Results:
        data = self.data
        rows, positive, count = data._width, data.positive, np.asarray(data.count)[None]
        response = assay._response(np.maximum(data.size, 1)[None], np.arange(rows)[None], rows)
        xp = namespace(positive)
        constant = np.zeros(1) if count.max() <= 1 else xp.sum(log_choose(count, positive), axis=-1)
        cluster = np.asarray(data.cluster_index)[None]
        return PoolResults(response, positive * 1.0, (count - positive) * 1.0, cluster, constant)


class _RetestDesign(Design):
    blockwise = RetestResults.blockwise

    def __init__(self, data: Retests):
        if data._extra is not None:
            raise InputError("probability_positive needs one prevalence for each cluster, not a Regression.")
        self.data, self.identity = data, data._layout

    def shape(self) -> Shape:
        record = self.data._layout
        cluster = record.block_cluster[record.block[: record.cells]]
        individuals = np.bincount(cluster, record.cell_size)
        return Shape(record.cell_size, cluster, individuals, record.cells > record.clusters)

    def members(
        self, rows: int, pool: Int[HostArray, "row"] | None, assay: Assay
    ) -> tuple[Int[HostArray, "row"], Float[HostArray, "row"]]:
        record = self.data._layout
        if pool is not None or rows != len(record.ids):
            raise InputError(
                f"These Retests need a row of covariates for each of {len(record.ids)} "
                f"individuals, and no pool=. covariates has {plural(rows, 'row')}."
            )
        return record.cell, np.ones(rows)

    def results(self, assay: Assay) -> Results:
        data, record = self.data, self.data._layout
        summed, blocks = Summed.of(record, record.groups, data._evidence(assay), None)
        return RetestResults(summed, record.block_cluster[blocks][None], np.zeros(1), data.tested.sum(-1))


design_of.register(Pools, _PoolDesign)
design_of.register(Retests, _RetestDesign)
