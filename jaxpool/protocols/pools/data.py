"""Pools that are each tested once."""

import math
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Real
from numpy.typing import ArrayLike

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray
from jaxpool.core.batching.datasets import shares_programs, take_rows
from jaxpool.core.logs import Risk, log_choose, restore_infinity
from jaxpool.core.precision import in_float64
from jaxpool.core.trees import frozen, is_traced, namespace, resolve, sum_by
from jaxpool.core.wording import plural
from jaxpool.errors import InputError
from jaxpool.protocols.base import Data, Outcomes, encode_labels, rank_within_rows
from jaxpool.protocols.pools import layout, listing
from jaxpool.protocols.pools.design import Design
from jaxpool.protocols.pools.tally import PoolSampler, PoolTally


@jax.tree_util.register_pytree_node_class
class Pools(Data):
    """Results of pools that were each tested once.

    A row is `count` pools of `size` individuals, `positive` of which tested positive. Scalars broadcast.

    Args:
        size: Individuals in each pool of the row.
        count: Pools in the row. A row with 0 is ignored, which pads a batch.
        positive: Positive pools in the row. Leave it out to describe a design that has no results yet.
        cluster: Labels. Rows with one label share a prevalence. Without labels each row is its own cluster.

    Leading axes of any argument are a batch of datasets.

    >>> Pools(size=50, count=6, positive=[0, 1, 0, 3])
    Pools(4 rows, 24 pools, 4 positive, 1200 individuals)
    """

    _countable = _adjustable = True

    def __init__(
        self,
        size: ArrayLike,
        count: ArrayLike = 1,
        positive: ArrayLike | None = None,
        cluster: ArrayLike | None = None,
    ):
        size, count = checks.counts("size", size), checks.counts("count", count)
        results = np.zeros((), int) if positive is None else checks.counts("positive", positive)
        codes, labels = (None, None) if cluster is None else encode_labels("cluster", cluster)
        shapes = {"size": size.shape, "count": count.shape} | (
            {} if codes is None else {"cluster": codes.shape}
        )
        shape = checks.common_shape(**shapes, positive=results.shape) or (1,)
        if shape[-1] == 0:
            raise InputError("Pools needs at least one row.")
        checks.require((size > 0) | (count == 0), "size", size, "must be at least 1")
        if positive is not None:
            checks.require(results <= count, "positive", results, "cannot exceed count, the number of pools")

        design_shape = shape if any(len(each) > 1 for each in shapes.values()) else shape[-1:]
        size, count = (frozen(x, design_shape) for x in (size, count))
        if codes is not None:
            codes = frozen(rank_within_rows(frozen(codes, codes.shape[:-1] + shape[-1:])), design_shape)
        self._design = Design.of(size, count, codes, labels)
        self._positive = None if positive is None else frozen(results, shape)

    @classmethod
    def _from(cls, design: Design, positive: Real[AnyArray, "... row"] | None) -> "Pools":
        pools = object.__new__(cls)
        pools._design, pools._positive = design, positive
        return pools

    @classmethod
    def _of_mean_sizes(
        cls, size: AnyArray, count: AnyArray, positive: AnyArray | None, cluster: AnyArray | None = None
    ) -> "Pools":
        """For totals, where `size` is a row's individuals over its pools, and need not be whole."""
        if is_traced(size) or not (size % 1).any():
            return cls(size, count, positive, cluster)
        pools = cls(np.ceil(size), count, positive, cluster)
        old = pools._design
        return cls._from(
            Design.of(frozen(size * 1.0, old.size.shape), old.count, old.cluster, old.labels), pools._positive
        )

    @classmethod
    def stack(cls, datasets: Sequence["Pools"]) -> "Pools":
        """One batch from datasets of different sizes and designs, padded with empty rows.

        >>> Pools.stack([Pools(10, 5, 1), Pools([5, 25], 3, [0, 2])]).batch_shape
        (2,)
        """
        if not datasets or any(not isinstance(each, Pools) or each.batch_shape for each in datasets):
            raise InputError("Pools.stack takes a list of one or more Pools, none of them a batch.")
        rows = max(each._width for each in datasets)
        xp = namespace(datasets)

        def column(name: str, fill: int = 0) -> AnyArray:
            values = [getattr(each, name) for each in datasets]
            return xp.stack([xp.concatenate([x, xp.full(rows - len(x), fill)]) for x in values])

        positive = None if all(each._positive is None for each in datasets) else column("positive")
        labelled = any(each._design.cluster is not None for each in datasets)
        return cls(
            column("size", 1), column("count"), positive, column("cluster_index") if labelled else None
        )

    @property
    def size(self) -> Real[AnyArray, "... row"]:
        """Individuals in each pool of each row."""
        return self._design.size

    @property
    def count(self) -> Real[AnyArray, "... row"]:
        """Pools in each row."""
        return self._design.count

    @property
    def positive(self) -> Real[AnyArray, "... row"]:
        """Positive pools in each row."""
        if self._positive is None:
            raise InputError(
                "These Pools describe a design and hold no results. Give positive=, or use simulate."
            )
        return self._positive

    @property
    def cluster_index(self) -> Real[AnyArray, "... row"]:
        """Each row's cluster, numbered from 0 in the sorted order of the labels."""
        return self._design.cluster_index()

    @property
    def cluster(self) -> AnyArray | None:
        """Each row's label, or None. Where the datasets of a batch differ in design, `cluster_index`."""
        design = self._design
        return design.cluster if design.labels is None else design.labels[design.cluster]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return (self.size if self._positive is None else self._positive).shape[:-1]

    @in_float64
    def cluster_log_likelihood(
        self, prevalence: ArrayLike, *, assay: Assay | None = None
    ) -> Float[AnyArray, "... cluster"]:
        """The log-probability of each cluster's results at a given prevalence, for models of your own.

        The result has the axes of `prevalence`, then one entry a cluster. Binomial coefficients are included.

        >>> Pools(size=2, count=1, positive=[0, 1]).cluster_log_likelihood(0.5).round(4)
        array([-1.3863, -0.2877])
        """
        if self.batch_shape:
            raise InputError("cluster_log_likelihood takes one dataset. Use jax.vmap for a batch.")
        prevalence = checks.probability("prevalence", prevalence)
        response = (assay or Assay())._response(self.size, np.arange(self._width), self._width)
        positive, negative = self.positive[None], (self.count - self.positive)[None]
        log_positive, log_negative = response.log_probabilities(Risk.at(prevalence.ravel()))
        rows = log_choose(self.count, self.positive)[None] + positive * log_positive + negative * log_negative
        totals = jax.ops.segment_sum(rows.T, self.cluster_index, self._clusters).T
        return restore_infinity(totals).reshape(*prevalence.shape, -1)

    def __repr__(self) -> str:
        parts = [f"batch of {self.batch_shape}"] if self.batch_shape else []
        parts.append(plural(self._width, "row", style=""))
        if not self.batch_shape and not is_traced(self):
            results = "no results" if self._positive is None else f"{self.positive.sum()} positive"
            parts += [plural(self.count.sum().item(), "pool", style=""), results]
            parts.append(plural((self.size @ self.count).item(), "individual", style=""))
        if self._design.cluster is not None:
            parts.append(plural(self._clusters, "cluster", style=""))
        return f"Pools({', '.join(parts)})"

    def tree_flatten(self) -> tuple[tuple[object, ...], Design | None]:
        # A shared design is static: it is planned on the host, and `vmap` maps the results alone.
        if self._design.static:
            return (self._positive,), self._design
        return (self._positive, self._design), None

    @classmethod
    def tree_unflatten(
        cls, design: Design | None, leaves: tuple[AnyArray | None, *tuple[Design, ...]]
    ) -> "Pools":
        positive, *traced = leaves
        return cls._from(design or traced[0], positive)

    @property
    def _width(self) -> int:
        return self.size.shape[-1]

    @property
    def _clusters(self) -> int:
        return self._design.clusters

    @property
    def _capacity(self) -> int:
        return self._design.capacity

    def _take(self, index: Int[AnyArray, "..."]) -> "Pools":
        def take(values: AnyArray) -> AnyArray:
            flat = values.reshape(math.prod(values.shape[:-1]), -1)
            if is_traced(index):
                return namespace(index).asarray(flat)[index]
            flat = namespace(flat).asarray(flat)
            return (
                take_rows(flat, np.asarray(index))
                if index.ndim == 1 and len(flat) > 1 and len(index)
                else flat[index]
            )

        design = self._design if self.size.ndim == 1 else jax.tree.map(take, self._design)
        return Pools._from(design, None if self._positive is None else take(self._positive))

    def _check(self, assay: Assay) -> None:
        if not assay._uniform:
            assay._spread(self._width)

    def _empty(self) -> Bool[AnyArray, ""]:
        return self.count.sum() == 0

    def _for_kernel(self) -> "Pools":
        design = self._design
        return Pools._from(
            design if design.static else jax.tree.map(lambda x: x.reshape(-1, self._width), design),
            self.positive,
        )

    def _tally(self, assay: Assay, *, by_cluster: bool) -> PoolTally:
        if by_cluster:
            return layout.clustered(
                self._design, self.positive, assay, pad=shares_programs(self), ordered=False
            )
        return layout.unclustered(self._design, self.positive, assay, pad=shares_programs(self), merge=False)

    def _tally_by_size(self, assay: Assay) -> PoolTally:
        """One unit, in which each dataset's rows of one kind are merged, even if the designs differ."""
        return layout.unclustered(self._design, self.positive, assay, pad=shares_programs(self), merge=True)

    def _cluster_tally(self, assay: Assay) -> PoolTally:
        return resolve(layout.clustered(self._design, self.positive, assay, pad=True, ordered=True))

    def _most_tests(self, assay: Assay) -> int:
        design = self._design
        if assay.dilution is not None or is_traced(design.count, design.cluster):
            return design.capacity
        return design.planned("tests", lambda: design.largest(np.ones((1, 1)), design.columns()[1]))

    def _cluster_constants(self) -> Float[AnyArray, "... cluster"]:
        _, count, cluster = self._design.flat()
        ways = log_choose(count, self.positive.reshape(-1, self._width))
        return sum_by(ways, cluster, self._clusters).reshape(*self.batch_shape, -1)

    @property
    def _results(self) -> Real[AnyArray, "*batch result"]:
        return self.positive

    @property
    def _trials(self) -> Int[AnyArray, "... result"]:
        return self.count

    def _possible(self, results: Int[AnyArray, "*batch result"]) -> Bool[AnyArray, "..."]:
        results, count = namespace(results, self.count).broadcast_arrays(results, self.count)
        return ((results >= 0) & (results <= count)).all(-1)

    def _regrouped(self, cluster: AnyArray | None) -> "Pools":
        return Pools._of_mean_sizes(self.size, self.count, self._positive, cluster)

    def _apart(self, *, keep_rows: bool) -> "Pools":
        cluster = np.asarray(self.cluster_index)
        lengths = np.bincount(cluster)
        if keep_rows:
            rows, used = np.arange(self._width)[None], cluster[None] == np.arange(len(lengths))[:, None]
        else:
            used = np.arange(lengths.max())[None] < lengths[:, None]
            rows = np.zeros(used.shape, int)
            rows[used] = np.argsort(cluster, kind="stable")
        positive = None if self._positive is None else self._positive[rows] * used
        return Pools(self.size[rows], self.count[rows] * used, positive, self.cluster if keep_rows else 0)

    def _outcomes(self, assay: Assay, *, by_cluster: bool) -> Outcomes | None:
        return listing.outcomes(self._design, assay, by_cluster=by_cluster)

    def _sampler(self, assay: Assay) -> PoolSampler:
        size, count, cluster = (
            x.reshape(-1, self._width) for x in (self.size, self.count, self.cluster_index)
        )
        return PoolSampler(
            assay._response(size, np.arange(self._width)[None], self._width), count * 1.0, cluster
        )

    def _with_results(self, results: Real[AnyArray, "*batch row"]) -> "Pools":
        design = self._design
        if self.size.ndim > 1:
            design = jax.tree.map(lambda x: namespace(x).broadcast_to(x, results.shape), design)
        return Pools._from(design, results)
