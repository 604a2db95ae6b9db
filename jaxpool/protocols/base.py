"""What every protocol gives to the models."""

import abc
import dataclasses
import math
from collections.abc import Mapping, Sequence
from types import EllipsisType
from typing import ClassVar, NamedTuple, Protocol, Self, TypeAlias, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, Real, Shaped
from numpy.typing import ArrayLike

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.core.logs import Risk
from jaxpool.core.trees import is_traced
from jaxpool.errors import InputError
from jaxpool.protocols.chances import Chances

_Position: TypeAlias = int | np.integer | Sequence[int] | AnyArray | slice | EllipsisType | None
Index: TypeAlias = _Position | tuple[_Position, ...]


class ResultSampler(Protocol):
    """A dataclass, whose field `cluster` says which prevalence each part of the design takes."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[object]]]

    def draw(self, key: Array, prevalence: Float[Array, "cluster"]) -> Int[Array, "result"]:
        """New results for one dataset."""


@runtime_checkable
class CountSampler(Protocol):
    """The sampler of data that have `_trials`."""

    def chances(self, prevalence: Float[Array, "cluster"]) -> Float[Array, "result"]: ...


class Tally(abc.ABC):
    """A dataset reduced to its distinct units. The individuals of a unit share one prevalence.

    Methods see one dataset. Properties that give Python numbers also work on a batch.
    """

    weight: Float[AnyArray, "unit"]  # how many units gave each result
    constant: Float[AnyArray, ""]  # the log of the combinatorial factors that `log_probabilities` leaves out

    @abc.abstractmethod
    def log_probabilities(self, risk: Risk) -> Float[Array, "node unit"]:
        """Of each unit's results, with axes (prevalence, unit)."""

    @abc.abstractmethod
    def individuals(self) -> Float[Array, "unit"]:
        """In each unit."""

    @abc.abstractmethod
    def replicated(self) -> Bool[Array, ""]:
        """Whether the design can tell the correlation from the prevalence."""

    @property
    @abc.abstractmethod
    def cost(self) -> int:
        """Elements computed for each prevalence."""

    @property
    def unimodal(self) -> bool:
        """Whether the likelihood of a common prevalence is known to have one maximum, near `guess`."""
        return False

    def guess(self) -> Float[Array, "..."]:
        raise NotImplementedError

    def chances(self, risk: Risk) -> Chances:
        """The same as `log_probabilities`, in a form that a sum over prevalences can differentiate at 0."""
        return Chances(self.log_probabilities(risk))

    def own_log_probabilities(self, risk: Risk) -> Float[Array, "unit"]:
        """Of each of the first units, at a prevalence of its own."""
        return jnp.diagonal(self.log_probabilities(risk))

    def with_accuracy(self, accuracy: Mapping[str, Float[AnyArray, ""]]) -> Self:
        """With another "sensitivity" or "specificity" for every test, if the data are `_adjustable`."""
        raise NotImplementedError

    def log_likelihood(self, prevalence: Float[AnyArray, "..."]) -> Float[Array, "node"]:
        """At each of several prevalences that all units share."""
        return (self.log_probabilities(Risk.at(prevalence)) * self.weight[None, :]).sum(1) + self.constant

    def most_tests(self) -> Float[Array, ""]:
        """In any unit. Fewer tests than individuals make a smoother likelihood, which needs fewer nodes."""
        return self.largest_unit()

    @property
    def listed(self) -> bool:
        """Whether the units are a list of outcomes that the datasets of a batch share."""
        return False

    def total_individuals(self) -> Float[Array, ""]:
        return jnp.matmul(self.weight, self.individuals())

    def largest_unit(self) -> Float[Array, ""]:
        return jnp.max(self.individuals())


class Outcomes(NamedTuple):
    """Every result that each kind of unit can give. The tally's weights count the units of each kind."""

    tally: Tally
    log_ways: Float[AnyArray, "... unit"]


class Data(abc.ABC):
    """One dataset or a batch of them."""

    _countable = False  # whether the device can tally the results, so that they need not leave it
    _adjustable = False  # whether a tally of an imperfect assay can take another accuracy without a new plan

    @property
    def cluster(self) -> AnyArray | None:
        """The label of each row or test, or None."""
        return None

    @property
    @abc.abstractmethod
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the results. Empty for one dataset."""

    @property
    @abc.abstractmethod
    def _width(self) -> int:
        """Results stored for each dataset."""

    @property
    @abc.abstractmethod
    def _clusters(self) -> int:
        """The most clusters in a dataset."""

    @property
    @abc.abstractmethod
    def _capacity(self) -> int:
        """A bound, known before tracing, on the individuals in a cluster."""

    def _most_tests(self, assay: Assay) -> int:
        """A bound, known before tracing, on `Tally.most_tests`."""
        return self._capacity

    @abc.abstractmethod
    def _take(self, index: Int[AnyArray, "..."]) -> Self:
        """The datasets at these positions of the flattened batch, which take the shape of `index`."""

    @abc.abstractmethod
    def _tally(self, assay: Assay, *, by_cluster: bool) -> Tally:
        """The results of a flat batch. With `by_cluster`, each unit is a cluster. It may be deferred."""

    @abc.abstractmethod
    def _outcomes(self, assay: Assay, *, by_cluster: bool) -> Outcomes | None:
        """The possible results of a flat batch, or None if they are too many to list."""

    @abc.abstractmethod
    def _sampler(self, assay: Assay) -> ResultSampler:
        """For a flat batch, a pytree that draws new results."""

    @abc.abstractmethod
    def _with_results(self, results: Int[AnyArray, "*batch result"]) -> Self:
        """The same design with what the sampler drew, which may have more leading axes."""

    @abc.abstractmethod
    def _check(self, assay: Assay) -> None:
        """Refuse an assay that does not fit, or results that it could not give."""

    @abc.abstractmethod
    def _empty(self) -> Bool[AnyArray, ""]:
        """Whether one dataset holds no test."""

    def _refuse(self, what: str) -> InputError:
        return InputError(f"{what} is not available for {describe(self)}.")

    def _cluster_tally(self, assay: Assay) -> Tally:
        """For a flat batch of one dataset: a tally whose first units are the clusters, in order."""
        raise self._refuse("A likelihood for each cluster")

    def _cluster_constants(self) -> Float[AnyArray, "... cluster"]:
        """Each cluster's part of the tally's `constant`."""
        return np.zeros(self._clusters)

    def _singly(self) -> Self:
        """The same data, in the layout that `_with_results` gives."""
        return self

    @property
    def _results(self) -> Int[AnyArray, "*batch result"]:
        """In the form that the sampler draws."""
        raise self._refuse("One array of results")

    @property
    def _trials(self) -> Int[AnyArray, "... result"] | None:
        """If each result is a binomial count, its number of trials. The sampler then has `chances`."""
        return None

    def _possible(self, results: Int[AnyArray, "*batch result"]) -> Bool[AnyArray, "..."]:
        """Whether the design, taken `_singly`, can record each dataset of these results under some assay."""
        raise self._refuse("One array of results")

    def _regrouped(self, cluster: AnyArray | None) -> Self | None:
        """One dataset with other labels, or None if it is planned round its own."""
        return None

    def _apart(self, *, keep_rows: bool) -> Self:
        """One dataset as a batch of its clusters. With `keep_rows`, each has the others' rows, emptied."""
        raise self._refuse("Taking the clusters one by one")

    def _design_only(self) -> Self:
        """The same design, with results that no check objects to."""
        return self

    def _for_kernel(self) -> Self:
        """A flat batch in which every leaf has a leading axis."""
        return self

    def __getitem__(self, index: Index) -> Self:
        """Datasets of a batch."""
        if not self.batch_shape:
            raise IndexError("This is one dataset, not a batch.")
        positions = np.arange(math.prod(self.batch_shape)).reshape(self.batch_shape)
        return self._take(jnp.asarray(positions)[index] if is_traced(index) else np.asarray(positions[index]))


def describe(data: object) -> str:
    """What a message calls this kind of data."""
    return getattr(data, "_called", type(data).__name__)


def check_data(data: object) -> Data:
    if isinstance(data, Data):
        return data
    hint = " Pools.stack makes one batch of several datasets." if isinstance(data, list | tuple) else ""
    raise InputError(f"The data must be Pools, Arrays or Retests, but are a {type(data).__name__}.{hint}")


def encode_labels(
    name: str, labels: ArrayLike
) -> tuple[Real[AnyArray, "..."], Shaped[HostArray, "label"] | None]:
    """A code for each label, and the distinct labels in sorted order."""
    if is_traced(labels):
        return jnp.asarray(labels), None
    array = np.asarray(labels)
    if array.dtype.kind in "US" and not isinstance(labels, np.ndarray):
        array = np.array(labels, object)  # NumPy would turn a NaN among strings into "nan"
    if array.dtype.kind == "O":
        present = [
            item is not None and (item == item) is not False and str(item) != "<NA>" for item in array.flat
        ]
        checks.require(np.reshape(present, array.shape), name, array, "must be a label")
        distinct = list(dict.fromkeys(array.flat))
        try:
            distinct.sort()
        except TypeError:
            distinct.sort(key=str)
        code = {label: i for i, label in enumerate(distinct)}
        return np.reshape([code[item] for item in array.flat], array.shape), np.fromiter(distinct, object)
    checks.require(array == array, name, array, "must be a label")
    unique, codes = np.unique(array, return_inverse=True)
    return codes.reshape(array.shape), unique


def rank_within_rows(keys: Shaped[AnyArray, "*batch row"]) -> Int[AnyArray, "*batch row"]:
    """Number the distinct values of each row from 0, in sorted order."""
    xp = jnp if is_traced(keys) else np
    order = xp.argsort(keys, axis=-1, stable=True)
    ordered = xp.take_along_axis(keys, order, -1)
    rank = xp.cumsum(xp.diff(ordered, axis=-1, prepend=ordered[..., :1]) != 0, axis=-1)
    if xp is jnp:
        return jnp.take_along_axis(rank, jnp.argsort(order, axis=-1), -1)
    codes = np.empty_like(rank)
    np.put_along_axis(codes, order, rank, -1)
    return codes
