"""What arrays and retests share: independent blocks of individuals, grouped into clusters."""

import abc
import functools
import math
from typing import Any, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.logs import LOG_ZERO, Risk, restore_infinity
from jaxpool.core.precision import in_float64
from jaxpool.core.trees import Values, is_traced, namespace, pick, pytree, round_up, sum_by
from jaxpool.errors import InputError
from jaxpool.protocols.base import Data, Tally, encode_labels

ACCURACY_ADVICE = "If tests can err, give the assay's accuracy: Assay(sensitivity=..., specificity=...)."


def log_of(chance: Values) -> Values:
    """`safe_log` that stays on the host for concrete values."""
    xp = namespace(chance)
    return xp.where(chance > 0, xp.log(xp.where(chance > 0, chance, 1)), LOG_ZERO)


def floored(logs: Values) -> Values:
    """Every multiple of LOG_ZERO made equal, so that no difference of two of them can overflow."""
    return namespace(logs).where(logs < LOG_ZERO / 2, LOG_ZERO, logs)


def log_sum(logs: Values, axis: int) -> Values:
    xp, logs = namespace(logs), floored(logs)
    top = logs.max(axis, keepdims=True)
    top = jax.lax.stop_gradient(top) if xp is jnp else top
    return top.squeeze(axis) + xp.log(xp.exp(logs - top).sum(axis))


def pad_to(values: Values, length: int, axis: int = -1, fill: float = 0) -> Values:
    widths = [(0, 0)] * values.ndim
    widths[axis] = (0, length - values.shape[axis])
    return namespace(values).pad(values, widths, constant_values=fill)


class Blocks(Protocol):
    """Blocks whose likelihoods are computed in one way."""

    @property
    def cost(self) -> int: ...

    def log_probabilities(self, risk: Risk) -> Values:
        """With axes (prevalence, block)."""


@pytree
class BlockTally(Tally):
    """Each block is a unit, or with `entries` each unit is a sum of blocks."""

    parts: tuple[Blocks, ...]
    entries: tuple[Values, Values, Values] | None  # a block, its unit, and how often it occurs there
    size: Values
    weight: Values
    constant: Values
    varied: Values

    @classmethod
    def of(
        cls,
        parts: tuple[Blocks, ...],
        size: Values,
        block: Values,
        count: Values,
        cluster: Values | None,
        varied: bool,
    ) -> "BlockTally":
        """From `count` of each `block`, both (datasets, entries). `size` covers the parts' blocks."""
        rest = np.zeros(1), np.array([varied])
        if cluster is None:
            return cls(parts, None, size[None] * 1.0, sum_by(count, block, len(size)), *rest)
        individuals = namespace(block).asarray(size)[block] * count
        size = sum_by(individuals, cluster[None], round_up(cluster.max() + 1, 4))
        block, cluster, count = (pad_to(x, round_up(len(cluster), 32)) for x in (block, cluster[None], count))
        return cls(parts, (block, cluster, count), size, (size > 0) * 1.0, *rest)

    @property
    def cost(self) -> int:
        return sum(part.cost for part in self.parts) + (self.entries[0].shape[-1] if self.entries else 0)

    def log_probabilities(self, risk: Risk) -> Values:
        logs = jnp.concatenate([part.log_probabilities(risk) for part in self.parts], axis=1)
        if self.entries is None:
            return floored(logs)
        block, unit, count = self.entries
        return floored(jax.ops.segment_sum(logs.T[block] * count[:, None], unit, len(self.weight)).T)

    def individuals(self) -> Values:
        return self.size

    def replicated(self) -> Values:
        return self.varied


class Layout(abc.ABC):
    """A design, planned on the host. It is a pytree's static part, so equal designs share a compilation."""

    width: int  # rows or tests
    cluster: Values = None  # of each of them, numbered from 0
    labels: Values = None
    source: Values = None  # which value each of them takes from an assay that has `sources` values
    sources = 0
    things = "rows"

    @abc.abstractmethod
    def _fields(self) -> tuple[Any, ...]: ...

    @functools.cached_property
    def _identity(self) -> tuple[Any, ...]:
        labels = None if self.labels is None else tuple(self.labels.tolist())
        fields = (*self._fields(), self.width, self.cluster, self.source, self.sources, labels)
        return tuple(x.tobytes() if isinstance(x, np.ndarray) else x for x in fields)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, type(self)) and self._identity == other._identity)

    def label(self, cluster: Any) -> None:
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

    def accuracy(self, assay: Assay) -> tuple[Values, Values]:
        """The sensitivity and the specificity of each row or test."""
        given = max(np.size(assay._undiluted("Arrays or Retests").sensitivity), np.size(assay.specificity))
        if self.source is None or given != self.sources:
            return assay._spread(self.width, self.things)
        sensitivity, specificity = assay._spread(given)
        return sensitivity[self.source], specificity[self.source]


class BlockData(Data):
    """A static layout, a code for each result, and perhaps one more array with the same leading axes."""

    _layout: Any
    _codes: Values
    _extra: Values

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(
            cls,
            lambda data: ((data._codes, data._extra), data._layout),
            lambda layout, leaves: cls._from(layout, *leaves),
        )

    @classmethod
    def _from(cls, layout: Layout, codes: Values, extra: Values = None) -> Self:
        data = object.__new__(cls)
        data._layout, data._codes, data._extra = layout, codes, extra
        return data

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return () if self._codes is None else self._codes.shape[:-1]

    @property
    def cluster(self) -> Values:
        """The label of each row or test, or None."""
        return None if self._layout.cluster is None else self._layout.labels[self._layout.cluster]

    @in_float64
    def cluster_log_likelihood(self, prevalence: Any, *, assay: Assay | None = None) -> Values:
        """The log-probability of each cluster's results at a given prevalence, for models of your own.

        The result has the axes of `prevalence`, then one entry a cluster, in the sorted order of the labels.
        """
        if self.batch_shape:
            raise InputError("cluster_log_likelihood takes one dataset. Use jax.vmap for a batch.")
        prevalence = checks.probability("prevalence", prevalence)
        tally = self._take(np.zeros(1, int))._cluster_tally(assay or Assay())
        logs = _evaluate(tally, prevalence.ravel())
        logs = namespace(logs).asarray(logs)[:, : self._clusters]
        return logs.reshape(*prevalence.shape, self._clusters)

    @abc.abstractmethod
    def _cluster_tally(self, assay: Assay) -> Tally:
        """A tally whose first units are the clusters, in order."""

    @property
    def _results(self) -> Values:
        if self._codes is None:
            raise InputError(
                f"These {type(self).__name__} describe a design and hold no results. Give some, or simulate."
            )
        return self._codes

    @property
    def _width(self) -> int:
        return self._layout.width

    def _take(self, index: Values) -> Self:
        def take(values: Values) -> Values:
            return namespace(values, index).asarray(values).reshape(math.prod(self.batch_shape), -1)[index]

        return jax.tree.map(take, self)

    def _for_kernel(self) -> Self:
        return self._from(self._layout, self._results, self._extra)

    def _describe(self, *parts: str) -> str:
        batch = [f"batch of {self.batch_shape}"] if self.batch_shape else []
        results = ["no results"] if self._codes is None else []
        clusters = [] if self._layout.cluster is None else [f"{self._clusters} clusters"]
        return f"{type(self).__name__}({', '.join([*batch, *parts, *results, *clusters])})"


@jax.jit
def _evaluate(tally: Tally, prevalence: Values) -> Values:
    return restore_infinity(pick(tally, 0).log_probabilities(Risk.at(prevalence)))


def flags(name: str, value: Any) -> Values:
    """Results given as 0 and 1, or as booleans."""
    array = checks.numbers(name, value)
    checks.require((array == 0) | (array == 1), name, array, "must be 0 or 1")
    return array.astype(int)
