"""What every model gives to the inference functions."""

import abc
import copy
from collections.abc import Callable, Hashable, Iterable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.batching.datasets import map_datasets
from jaxpool.core.logs import Risk, restore_infinity, with_value
from jaxpool.core.precision import in_float64
from jaxpool.core.solvers import newton
from jaxpool.core.solvers.box import Box
from jaxpool.core.solvers.scan import Starts
from jaxpool.core.trees import is_traced, namespace
from jaxpool.errors import InputError
from jaxpool.models.parameters import Parameters, Params
from jaxpool.protocols.base import Data, Tally, check_data
from jaxpool.protocols.pools.data import Pools

_PERFECT = Assay()


class Problem(abc.ABC):
    """A model bound to data: all that a solver needs. Methods see one dataset."""

    @abc.abstractmethod
    def log_likelihood(self, vector: Float[Array, "parameter"]) -> Float[Array, ""]:
        """Valid within the box's insets."""

    @abc.abstractmethod
    def box(self) -> Box: ...

    @abc.abstractmethod
    def starts(self) -> Starts:
        """Parameter values, one uphill of each maximum that could be the highest."""

    @property
    @abc.abstractmethod
    def cost(self) -> int:
        """Elements in the largest array of one evaluation."""

    def prepare(self) -> Self:
        """Do the work that no parameter affects, so that it stays out of loops."""
        return self

    def limits(self) -> tuple[Float[Array, "parameter"], Float[Array, "parameter"]]:
        return self.box().limits()

    def expansion(self) -> Callable[[Array], newton.Point]:
        """The log-likelihood and two derivatives in the box's coordinates."""
        box = self.box()
        return lambda x: newton.expand(lambda x: self.log_likelihood(box.decode(x)), x)

    def closed_log_likelihood(self, vector: Float[Array, "parameter"]) -> Float[Array, ""]:
        """Valid on the bounds too."""
        return self.log_likelihood(vector)

    def cluster_logs(self, vector: Float[Array, "parameter"]) -> Float[Array, "unit"]:
        """After `Model._bind_clusters`: each cluster's closed log-likelihood, less the data's constants."""
        raise NotImplementedError

    def restarts(self, vector: Float[Array, "parameter"], fixed: Int[Array, ""]) -> Starts | None:
        """Other starts when one parameter is fixed as in `vector`, if the rest can have several maxima."""
        return None

    def exact_value(self, vector: Float[Array, "parameter"], near: Float[Array, ""]) -> Float[Array, ""]:
        """The log-likelihood at `vector`, given a solver's, which stays an inset away from the bounds."""
        box, exact = self.box(), self.closed_log_likelihood(vector)
        return jnp.where((box.clip(vector) != vector).any() & ~jnp.isnan(exact), exact, near)

    # A search may run in a chart of its own, where the model's parameters do not fill a box.
    def holding(self, index: Int[Array, ""]) -> Self:
        """In a chart that has this parameter of the model in its own place."""
        return self

    def carried(self, x: Float[Array, "parameter"]) -> Float[Array, "parameter"]:
        """Coordinates of the search for the maximum, as those of this chart."""
        return x

    def reported(self, vector: Float[Array, "parameter"]) -> Float[Array, "parameter"]:
        """As the model's parameters."""
        return vector

    def reported_covariance(
        self, vector: Float[Array, "parameter"], covariance: Float[Array, "parameter parameter"]
    ) -> Float[Array, "parameter parameter"]:
        return covariance

    def empty(self) -> Bool[AnyArray, ""]:
        return jnp.asarray(False)

    def identified(self) -> Bool[AnyArray, ""]:
        """False if the design itself leaves a ridge in the likelihood."""
        return jnp.asarray(True)

    def degenerate(self, vector: Float[Array, "parameter"]) -> Bool[Array, ""]:
        """Whether a parameter is on a bound where the others no longer matter."""
        return jnp.asarray(False)

    def canonical(self, vector: Float[Array, "parameter"]) -> Float[Array, "parameter"]:
        """The usual choice among parameter values that give the same distribution."""
        return vector


class TallyProblem(Problem):
    """A problem whose likelihood is a product over a tally's units. Prevalence is the first parameter."""

    tally: Tally

    @abc.abstractmethod
    def unit_log_probabilities(self, vector: Float[Array, "parameter"]) -> Float[Array, "unit"]: ...

    def log_likelihood(self, vector: Float[Array, "parameter"]) -> Float[Array, ""]:
        return (self.unit_log_probabilities(vector) * self.tally.weight).sum() + self.tally.constant

    def all_or_nothing(self, vector: Float[Array, "parameter"]) -> Bool[Array, ""]:
        """Whether each unit's individuals are all positive or all negative."""
        return self.degenerate(vector)

    def inside(self, vector: Float[Array, "parameter"]) -> Float[Array, "parameter"]:
        """Moved off the bounds where a logarithm is infinite, far enough for second derivatives."""
        return jnp.where(vector == 1, 1 - 1e-12, vector).at[0].add(jnp.where(vector[0] == 0, 1e-12, 0))

    def _all_or_nothing_units(self, prevalence: Float[Array, ""]) -> Float[Array, "unit"]:
        ends, share = self.tally.log_probabilities(Risk.at(np.array([0.0, 1.0]))), Risk.at(prevalence)
        return jnp.logaddexp(share.log_negative + ends[0], share.log_positive + ends[1])

    def cluster_logs(self, vector: Float[Array, "parameter"]) -> Float[Array, "unit"]:
        smooth = self.unit_log_probabilities(with_value(vector, self.inside(vector)))
        exact = self._all_or_nothing_units(jax.lax.stop_gradient(vector[0]))
        return with_value(smooth, restore_infinity(jnp.where(self.all_or_nothing(vector), exact, smooth)))

    def all_or_nothing_value(self, prevalence: Float[Array, ""]) -> Float[Array, ""]:
        units = self._all_or_nothing_units(prevalence)
        return restore_infinity((units * self.tally.weight).sum() + self.tally.constant)

    def closed_log_likelihood(self, vector: Float[Array, "parameter"]) -> Float[Array, ""]:
        smooth = self.log_likelihood(with_value(vector, self.inside(vector)))
        exact = self.all_or_nothing_value(jax.lax.stop_gradient(vector[0]))
        return with_value(smooth, jnp.where(self.all_or_nothing(vector), exact, restore_infinity(smooth)))

    def empty(self) -> Bool[Array, ""]:
        return self.tally.total_individuals() == 0

    def degenerate(self, vector: Float[Array, "parameter"]) -> Bool[Array, ""]:
        return (vector[0] == 0) | (vector[0] == 1)


class Model(abc.ABC):
    """The base of all models."""

    assay: Assay
    _parameters: Parameters
    _by_cluster = True  # whether the rows of a cluster depend on each other

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """In the order of the axes of `covariance` and of the Fisher information."""
        return self._parameters.labels

    @in_float64
    def log_likelihood(self, params: Params, data: Data) -> Float[AnyArray, "*batch"]:
        """The log-probability of the results, binomial or multinomial coefficients included.

        The axes of the values in `params` broadcast against the batch of datasets.
        """
        return map_datasets(_log_likelihood, self._bind, self._check(data), self._parameters.pack(params))

    @in_float64
    def cluster_log_likelihood(
        self, params: Params, data: Data, *, paired: bool = False
    ) -> Float[AnyArray, "... cluster"]:
        """Each cluster's term of `log_likelihood`, along a last axis, in the sorted order of the labels.

        With `paired`, the last axis of the values in `params` runs over the clusters of one dataset, so that
        each has parameters of its own, such as a prevalence that follows from its covariates.
        """
        data, vector = self._check(data), self._parameters.pack(params)
        if checks.flag("paired", paired):
            if data.batch_shape or vector.shape[-2:-1] != (data._clusters,):
                raise InputError(
                    f"paired needs one dataset, and a value for each of its {data._clusters} clusters, but "
                    f"the data are {data!r} and the parameters have shape {vector.shape[:-1]}."
                )
            if (apart := self._apart(data)) is not None:
                return self.log_likelihood(params, apart)
        logs, constants = (
            map_datasets(_cluster_logs, self._bind_clusters, data, vector),
            data._cluster_constants(),
        )
        logs = logs[..., : constants.shape[-1]]
        logs = logs + namespace(constants).broadcast_to(constants, logs.shape)
        return namespace(logs).diagonal(logs, axis1=-2, axis2=-1) if paired else logs

    def _bind_clusters(self, data: Data) -> Problem:
        """For a flat batch, a problem whose `cluster_logs` start with the clusters, in order."""
        return self._bind(data)

    def _apart(self, data: Data) -> Data | None:
        """One dataset as a batch of its clusters, if the model can score each alone."""
        return None

    def _check(self, data: Data) -> Data:
        """Refuse data that the model cannot take, before any work."""
        data = check_data(data)
        data._check(self.assay)
        return data

    @abc.abstractmethod
    def _bind(self, data: Data) -> Problem:
        """For a flat batch."""

    def _bind_search(self, data: Data) -> Problem:
        """The same, with whatever more a search for the maximum needs."""
        return self._bind(data)

    def _in_box(self) -> "Model":
        """The same model, in parameters that can each take any value within its bounds, as a prior needs."""
        return self

    def _expected_information(
        self, vector: Float[AnyArray, "... parameter"], data: Data
    ) -> Float[AnyArray, "... parameter parameter"] | None:
        """The exact expected information, if the model has a way of its own to these data's."""
        return None

    def _profile_kernel(self) -> Callable[..., AnyArray] | None:
        """`(problem, estimate, modes, top, z, index=)` to the two limits, if the model has its own search."""
        return None

    def _sampler(self, data: Data) -> "Sampler | None":
        """A direct way to draw results, if the model has one."""
        return None


class TallyModel(Model):
    """A model of a tally. It is a pytree, so the assay can be traced."""

    def __init__(self, assay: Assay | None = None):
        if assay is not None and not isinstance(assay, Assay):
            raise InputError(f"assay must be an Assay(sensitivity=..., specificity=...), but is {assay!r}.")
        self.assay = assay or copy.copy(_PERFECT)

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[tuple[object, ...], Hashable]:
        return (self.assay,), None

    @classmethod
    def _unflatten(cls, fixed: Hashable, leaves: Iterable[object]) -> Self:
        model = object.__new__(cls)
        (vars(model)["assay"],) = leaves  # JAX can put any object in its place
        return model

    def _settings(self) -> dict[str, ArrayLike]:
        """The options that were given, besides the assay."""
        return {}

    def __repr__(self) -> str:
        given = [f"assay={self.assay!r}"] * (not self.assay._perfect)
        given += [f"{name}={value}" for name, value in self._settings().items()]
        return f"{type(self).__name__}({', '.join(given)})"

    @abc.abstractmethod
    def _problem(self, tally: Tally, data: Data) -> TallyProblem: ...

    def _bind(self, data: Data) -> TallyProblem:
        return self._problem(data._tally(self.assay, by_cluster=self._by_cluster), data)

    def _bind_clusters(self, data: Data) -> TallyProblem:
        return self._problem(data._cluster_tally(self.assay), data)

    def _apart(self, data: Data) -> Data | None:
        known = isinstance(data, Pools) and not is_traced(data._design) and self.assay._uniform
        return data._apart(keep_rows=False) if known else None


class Sampler(abc.ABC):
    @abc.abstractmethod
    def draw(self, key: Array, vector: Float[Array, "parameter"]) -> Int[Array, "result"]:
        """New results for one dataset."""


def _log_likelihood(problem: Problem, vector: Float[Array, "parameter"]) -> Float[Array, ""]:
    return problem.closed_log_likelihood(vector)


def _cluster_logs(problem: Problem, vector: Float[Array, "parameter"]) -> Float[Array, "unit"]:
    return problem.cluster_logs(vector)


def check_model(model: Model) -> Model:
    if isinstance(model, Model):
        return model
    if reason := getattr(type(model), "_why_not_a_model", None):
        raise InputError(reason)
    hint = f"Call it: {model.__name__}()" if isinstance(model, type) else "Try Independent() or Clustered()"
    raise InputError(f"The first argument must be a model, but is {model!r}. {hint}.")
