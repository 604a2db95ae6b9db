"""What arrays and retests share: independent blocks of individuals, grouped into clusters."""

import abc
import functools
import math
from typing import Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, Real, Shaped
from numpy.typing import ArrayLike

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.core.logs import Risk, restore_infinity
from jaxpool.core.precision import in_float64
from jaxpool.core.trees import is_traced, namespace, pick, pytree, round_up, sum_by
from jaxpool.core.wording import plural
from jaxpool.errors import InputError
from jaxpool.protocols.base import Data, Tally, encode_labels
from jaxpool.protocols.chances import Chances

ACCURACY_ADVICE = "If tests can err, give the assay's accuracy: Assay(sensitivity=..., specificity=...)."


def pad_to(
    values: Shaped[AnyArray, "..."], length: int, axis: int = -1, fill: float = 0
) -> Shaped[AnyArray, "..."]:
    widths = [(0, 0)] * values.ndim
    widths[axis] = (0, length - values.shape[axis])
    return namespace(values).pad(values, widths, constant_values=fill)


class Blocks(Protocol):
    """Blocks whose likelihoods are computed in one way."""

    @property
    def cost(self) -> int: ...

    def chances(self, risk: Risk) -> Chances:
        """With axes (prevalence, block)."""


@pytree
class BlockTally(Tally):
    """Each block is a unit, or with `entries` each unit is a sum of blocks."""

    parts: tuple[Blocks, ...]
    entries: (
        tuple[Int[AnyArray, "entry"], Int[AnyArray, "entry"], Float[AnyArray, "entry"]] | None
    )  # a block, its unit, and how often it occurs there
    size: Float[AnyArray, "unit"]
    weight: Float[AnyArray, "unit"]
    constant: Float[AnyArray, ""]
    varied: Bool[AnyArray, ""]

    @classmethod
    def of(
        cls,
        parts: tuple[Blocks, ...],
        size: Float[HostArray, "block"],
        block: Int[AnyArray, "#dataset entry"],
        count: Float[AnyArray, "#dataset entry"],
        cluster: Int[HostArray, "entry"] | None,
        varied: bool,
    ) -> "BlockTally":
        """From `count` of each `block`, both (datasets, entries). `size` covers the parts' blocks."""
        rest = np.zeros(1), np.array([varied])
        if cluster is None:
            return cls(parts, None, size[None] * 1.0, sum_by(count, block, len(size)), *rest)
        individuals = namespace(block).asarray(size)[block] * count
        total = sum_by(individuals, cluster[None], round_up(cluster.max() + 1, 4))
        block, unit, count = (pad_to(x, round_up(len(cluster), 32)) for x in (block, cluster[None], count))
        return cls(parts, (block, unit, count), total, (total > 0) * 1.0, *rest)

    @property
    def cost(self) -> int:
        return sum(part.cost for part in self.parts) + (self.entries[0].shape[-1] if self.entries else 0)

    def chances(self, risk: Risk) -> Chances:
        blocks = Chances.concatenate([part.chances(risk) for part in self.parts], 1)
        if self.entries is None:
            return blocks
        block, unit, count = self.entries
        entries = blocks.map(jnp.transpose)[block] ** count[:, None]
        return entries.product_by(unit, len(self.weight), len(unit)).map(jnp.transpose)

    def log_probabilities(self, risk: Risk) -> Float[Array, "node unit"]:
        return jnp.asarray(self.chances(risk).logs())

    def individuals(self) -> Float[Array, "unit"]:
        return jnp.asarray(self.size)

    def replicated(self) -> Bool[Array, ""]:
        return jnp.asarray(self.varied)


class Layout(abc.ABC):
    """A design, planned on the host. It is a pytree's static part, so equal designs share a compilation."""

    width: int  # rows or tests
    cluster: Int[HostArray, "width"] | None = None  # of each of them, numbered from 0
    labels: Shaped[HostArray, "cluster"] | None = None
    source: Int[HostArray, "width"] | None = (
        None  # which value each of them takes from an assay that has `sources` values
    )
    sources = 0
    things = "rows"

    @abc.abstractmethod
    def _fields(self) -> tuple[object, ...]: ...

    @functools.cached_property
    def _identity(self) -> tuple[object, ...]:
        labels = None if self.labels is None else tuple(self.labels.tolist())
        fields = (*self._fields(), self.width, self.cluster, self.source, self.sources, labels)
        return tuple(x.tobytes() if isinstance(x, np.ndarray) else x for x in fields)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, type(self)) and self._identity == other._identity)

    def label(self, cluster: ArrayLike | None) -> None:
        if cluster is None:
            return
        if is_traced(cluster):
            raise InputError("cluster is part of the design, and cannot be traced.")
        codes, self.labels = encode_labels("cluster", cluster)
        if codes.shape not in ((), (1,), (self.width,)):
            raise InputError(
                f"cluster needs a label for each of the {self.width} {self.things}, not shape {codes.shape}."
            )
        self.cluster = np.broadcast_to(codes, (self.width,))

    def accuracy(self, assay: Assay) -> tuple[Float[AnyArray, "width"], Float[AnyArray, "width"]]:
        """The sensitivity and the specificity of each row or test."""
        given = max(np.size(assay._undiluted("Arrays or Retests").sensitivity), np.size(assay.specificity))
        if self.source is None or given != self.sources:
            return assay._spread(self.width, self.things)
        sensitivity, specificity = assay._spread(given)
        return sensitivity[self.source], specificity[self.source]


class BlockData(Data):
    """A static layout, a code for each result, and perhaps one more array with the same leading axes."""

    _layout: Layout
    _codes: Real[AnyArray, "*batch width"] | None
    _extra: Float[AnyArray, "*batch _"] | None

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(
            cls,
            lambda data: ((data._codes, data._extra), data._layout),
            lambda layout, leaves: cls._from(layout, *leaves),
        )

    @classmethod
    def _from(
        cls, layout: Layout, codes: Real[AnyArray, "..."] | None, extra: Float[AnyArray, "..."] | None = None
    ) -> Self:
        data = object.__new__(cls)
        data._layout, data._codes, data._extra = layout, codes, extra
        return data

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return () if self._codes is None else self._codes.shape[:-1]

    @property
    def cluster(self) -> Shaped[HostArray, "width"] | None:
        """The label of each row or test, or None."""
        return None if self._layout.labels is None else self._layout.labels[self._layout.cluster]

    @in_float64
    def cluster_log_likelihood(
        self, prevalence: ArrayLike, *, assay: Assay | None = None
    ) -> Float[AnyArray, "... cluster"]:
        """The log-probability of each cluster's results at a given prevalence, for models of your own.

        The result has the axes of `prevalence`, then one entry a cluster, in the sorted order of the labels.
        """
        if self.batch_shape:
            raise InputError("cluster_log_likelihood takes one dataset. Use jax.vmap for a batch.")
        points = checks.probability("prevalence", prevalence)
        tally = self._take(np.zeros(1, int))._cluster_tally(assay or Assay())
        logs = _evaluate(tally, points.ravel())
        return namespace(logs).asarray(logs)[:, : self._clusters].reshape(*points.shape, self._clusters)

    @abc.abstractmethod
    def _cluster_tally(self, assay: Assay) -> Tally:
        """A tally whose first units are the clusters, in order."""

    @property
    def _results(self) -> Real[AnyArray, "*batch width"]:
        if self._codes is None:
            raise InputError(
                f"These {type(self).__name__} describe a design and hold no results. Give some, or simulate."
            )
        return self._codes

    @property
    def _width(self) -> int:
        return self._layout.width

    def _take(self, index: Int[AnyArray, "..."]) -> Self:
        def take(values: AnyArray) -> AnyArray:
            return namespace(values, index).asarray(values).reshape(math.prod(self.batch_shape), -1)[index]

        return jax.tree.map(take, self)

    def _for_kernel(self) -> Self:
        return self._from(self._layout, self._results, self._extra)

    def _describe(self, *parts: str) -> str:
        batch = [f"batch of {self.batch_shape}"] if self.batch_shape else []
        results = ["no results"] if self._codes is None else []
        clusters = [] if self._layout.cluster is None else [plural(self._clusters, "cluster", style="")]
        return f"{type(self).__name__}({', '.join([*batch, *parts, *results, *clusters])})"


@jax.jit
def _evaluate(tally: Tally, prevalence: Float[AnyArray, "node"]) -> Float[Array, "node unit"]:
    return restore_infinity(pick(tally, 0).log_probabilities(Risk.at(prevalence)))


def flags(name: str, value: ArrayLike) -> Int[AnyArray, "..."]:
    """Results given as 0 and 1, or as booleans."""
    array = checks.numbers(name, value)
    checks.require((array == 0) | (array == 1), name, array, "must be 0 or 1")
    return array.astype(int)
