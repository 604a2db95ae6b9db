"""The probability of the results when each cell has its own chance of being clean."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpool.assay import Assay, Response
from jaxpool.core.logs import Risk, log_choose, safe_log
from jaxpool.core.trees import Values, is_traced, namespace, pytree
from jaxpool.errors import InputError
from jaxpool.protocols.base import Data
from jaxpool.protocols.blocks import floored
from jaxpool.protocols.pools.data import Pools
from jaxpool.protocols.retests.data import Retests
from jaxpool.protocols.retests.tally import Summed


class Shape(NamedTuple):
    """What regression needs of a design."""

    size: Values  # of each cell
    cluster: Values  # of each cell
    individuals: Values  # in each cluster
    replicated: bool  # whether any cluster has several tests


def shape_of(data: Data) -> Shape:
    if isinstance(data, Retests):
        record = data._layout
        cluster = record.block_cluster[record.block[: record.cells]]
        individuals = np.bincount(cluster, record.cell_size)
        return Shape(record.cell_size, cluster, individuals, record.cells > record.clusters)
    if not isinstance(data, Pools):
        raise InputError(
            f"Regression takes Pools or Retests, not {type(data).__name__}. List each test's members."
        )
    if is_traced(data.size, data.count, data.cluster_index) or data.size.ndim > 1:
        raise InputError("Regression needs one design for the whole batch. Batch or trace only the results.")
    size, count, cluster = (np.asarray(x) for x in (data.size, data.count, data.cluster_index))
    return Shape(
        size, cluster, np.bincount(cluster, size * 1.0 * count), np.bincount(cluster, count).max() > 1
    )


@pytree
class PoolResults:
    """Each row of pools is a cell, and a block of its own."""

    response: Response
    positive: Values
    negative: Values
    cluster: Values
    constant: Values

    @property
    def cost(self) -> int:
        return self.response.cost

    def chances(self, log_clean: Values) -> tuple[Values, Values]:
        """The log-probabilities of a positive and of a negative test."""

        def one(response: Response, log_clean: Values) -> tuple[Values, Values]:
            each = (log_clean / response.size)[None]
            row = jax.tree.map(lambda leaf: leaf[None], response)
            positive, negative = row.log_probabilities(Risk(safe_log(-jnp.expm1(each)), each))
            return positive[0, 0], negative[0, 0]

        return jax.vmap(one)(self.response, log_clean)

    def log_probabilities(self, log_clean: Values) -> Values:
        positive, negative = self.chances(log_clean)
        return self.positive * positive + self.negative * negative

    def tests(self) -> Values:
        return (self.positive + self.negative).sum()

    def guess(self) -> Values:
        """A common prevalence, as if all pools had the mean size and accuracy."""
        count, response = self.positive + self.negative, self.response
        share = count / jnp.maximum(count.sum(), 1)
        false, true = share @ (1 - response.specificity), share @ response.sensitivity
        infected = ((self.positive.sum() + 0.5) / (count.sum() + 1) - false) / (true - false)
        least = 0.5 / (count.sum() + 2)
        return -jnp.expm1(jnp.log1p(-jnp.clip(infected, least, 1 - least)) / (share @ response.size + 1e-9))


@pytree
class RetestResults:
    summed: Summed
    cluster: Values  # of each block
    constant: Values
    run: Values

    @property
    def cost(self) -> int:
        return self.summed.cost

    def log_probabilities(self, log_clean: Values) -> Values:
        evidence = self.summed.evidence
        states = jnp.stack([log_clean, safe_log(-jnp.expm1(log_clean))], axis=1)
        cells = floored(states + evidence[: len(states)])[:, :, None]
        return jnp.concatenate([each.log_probabilities(cells, evidence)[0] for each in self.summed.methods])

    def tests(self) -> Values:
        return self.run


def results_of(data: Any, assay: Assay) -> PoolResults | RetestResults:
    """For a flat batch."""
    if isinstance(data, Retests):
        record = data._layout
        summed, blocks = Summed.of(record, record.groups, data._evidence(assay), None)
        return RetestResults(summed, record.block_cluster[blocks][None], np.zeros(1), data.tested.sum(-1))
    rows, positive, count = data._width, data.positive, np.asarray(data.count)[None]
    response = assay._response(np.maximum(data.size, 1)[None], np.arange(rows)[None], rows)
    xp = namespace(positive)
    constant = np.zeros(1) if count.max() <= 1 else xp.sum(log_choose(count, positive), axis=-1)
    cluster = np.asarray(data.cluster_index)[None]
    return PoolResults(response, positive * 1.0, (count - positive) * 1.0, cluster, constant)
