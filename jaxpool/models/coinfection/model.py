"""The model for `MultiplexPools`."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, Key

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.core.batching.datasets import map_datasets
from jaxpool.core.logs import restore_infinity
from jaxpool.core.trees import namespace, pytree, static
from jaxpool.errors import InputError
from jaxpool.models.base import Model, Problem, Sampler
from jaxpool.models.coinfection import problem
from jaxpool.models.coinfection.problem import ChartedProblem, Joint, JointProblem
from jaxpool.models.parameters import Parameter, Parameters, Params
from jaxpool.protocols.base import Data, describe
from jaxpool.protocols.multiplex.data import Accuracy, MultiplexPools
from jaxpool.protocols.multiplex.tally import MultiplexSampler, MultiplexTally

_ROUNDING = 1e-12
_MOST_POINTWISE = 2 * 10**8


class _Marginals(Parameters):
    def pack(self, params: Params) -> Float[AnyArray, "*batch 3"]:
        vector = super().pack(params)
        first, second, both = (vector[..., i] for i in range(3))
        fits = (
            (both <= first + _ROUNDING)
            & (both <= second + _ROUNDING)
            & (both >= first + second - 1 - _ROUNDING)
        )
        checks.require(fits, "both", both, "must be at most first and second, and at least their sum less 1")
        return vector


class _Conditionals(Parameters):
    def derived(self, params: dict[str, HostArray]) -> dict[str, HostArray]:
        first, both = params["first"], params["first"] * params["second_if_first"]
        return {
            "first": first,
            "second": both + (1 - first) * params["second_if_not_first"],
            "both": both,
        } | params


@jax.tree_util.register_pytree_node_class
class Coinfection(Model):
    """Two infections, read by one test. People are independent, but a person's infections need not be.

    The parameters are the prevalences `first` and `second`, and that of `both`. The log-likelihood has no
    multinomial coefficients (Hughes-Oliver and Rosenberger, 2000; Tebbs, McMahan and Bilder, 2013).

    Args:
        first: The accuracy for the first infection: one value, or two, for pools and for retests.
        second: The same for the second. Given the true state, the two readings err independently.

    >>> from jaxpool import MultiplexPools, fit
    >>> print(fit(Coinfection(), MultiplexPools(10, [120, 36, 22, 22])).params["both"].round(5))
    0.00841
    """

    _parameters: Parameters = _Marginals((Parameter("first"), Parameter("second"), Parameter("both")))
    _by_cluster = False

    def __init__(self, first: Assay | None = None, second: Assay | None = None):
        for name, assay in (("first", first), ("second", second)):
            if assay is not None and not isinstance(assay, Assay):
                raise InputError(
                    f"{name} must be an Assay(sensitivity=..., specificity=...), but is {assay!r}."
                )
        self.assay, self._second = first or Assay(), second or Assay()
        self._accuracy()

    def tree_flatten(self) -> tuple[tuple[Assay, Assay], None]:
        return (self.assay, self._second), None

    @classmethod
    def tree_unflatten(cls, _: None, assays: tuple[Assay, Assay]) -> Self:
        model = object.__new__(cls)
        model.assay, model._second = assays
        return model

    def __repr__(self) -> str:
        given = (
            f"{name}={x!r}" for name, x in (("first", self.assay), ("second", self._second)) if not x._perfect
        )
        return f"Coinfection({', '.join(given)})"

    @staticmethod
    def _chart(vector: Float[Array, "parameter"]) -> Float[Array, "4"]:
        return problem.from_marginals(vector)

    def _accuracy(self) -> Accuracy:
        each = [
            x._undiluted("MultiplexPools")._spread(2, "stages: pools and retests")
            for x in (self.assay, self._second)
        ]
        return Accuracy(*(namespace(each).stack(pair) for pair in zip(*each, strict=True)))

    def _check(self, data: Data) -> MultiplexPools:
        pools = _multiplex(data)
        pools._check_both(self._accuracy())
        return pools

    def _problem(self, tally: MultiplexTally) -> JointProblem:
        perfect = self.assay._perfect and self._second._perfect and tally.retests is None
        return JointProblem(tally, self._chart, len(self.parameter_names), perfect)

    def _bind(self, data: Data) -> JointProblem:
        return self._problem(_multiplex(data)._tally_both(self._accuracy()))

    def _bind_search(self, data: Data) -> Problem:
        bound = self._bind(data)
        return ChartedProblem(bound.tally, problem.given_both, 3, bound.perfect)

    def _expected_information(
        self, vector: Float[AnyArray, "... parameter"], data: Data
    ) -> Float[AnyArray, "... parameter parameter"] | None:
        if self._bind_outcomes(data._take(np.zeros(1, int))) is None:
            return None
        return map_datasets(_information, self._bind_outcomes, data, vector)

    def _bind_outcomes(self, data: Data) -> JointProblem | None:
        outcomes = _multiplex(data)._outcomes_both(self._accuracy())
        return None if outcomes is None else self._problem(outcomes)

    def _sampler(self, data: Data) -> Sampler:
        return _JointSampler(_multiplex(data)._sampler_both(self._accuracy()), self._chart)

    def _by_pool(self, params: Params, data: Data) -> Float[HostArray, "draw pool"]:
        """Each pool's log-probability, row by row, and within a row in the order of the readings."""
        vector, pools = self._parameters.pack(params), np.asarray(_multiplex(data).readings).ravel()
        if len(vector) * pools.sum() > _MOST_POINTWISE:
            raise InputError(
                f"A log-likelihood for each of {pools.sum():,} pools and {len(vector):,} draws has more than "
                f"{_MOST_POINTWISE:,} numbers. Ask for fewer draws."
            )
        logs = np.asarray(map_datasets(_units, self._bind, data, vector))
        return np.repeat(logs[:, : len(pools)], pools, axis=1)

    def _in_box(self) -> Model:
        return _Conditional(self.assay, self._second)


@jax.tree_util.register_pytree_node_class
class _Conditional(Coinfection):
    _parameters = _Conditionals(tuple(map(Parameter, ("first", "second_if_not_first", "second_if_first"))))

    @staticmethod
    def _chart(vector: Float[Array, "parameter"]) -> Float[Array, "4"]:
        return problem.given_first(vector)


@jax.tree_util.register_pytree_node_class
class Unrelated(Coinfection):
    """With the two infections independent."""

    _parameters = Parameters((Parameter("first"), Parameter("second")))

    @staticmethod
    def _chart(vector: Float[Array, "parameter"]) -> Float[Array, "4"]:
        return problem.if_independent(vector)

    def _bind_search(self, data: Data) -> Problem:
        return self._bind(data)


def _multiplex(data: Data) -> MultiplexPools:
    if not isinstance(data, MultiplexPools):
        raise InputError(f"Coinfection takes MultiplexPools, not {describe(data)}.")
    return data


def _units(bound: JointProblem, vector: Float[Array, "parameter"]) -> Float[Array, "unit"]:
    return restore_infinity(bound.tally.log_probabilities(bound.joint(vector))).ravel()


def _information(
    outcomes: JointProblem, vector: Float[Array, "parameter"]
) -> Float[Array, "parameter parameter"]:
    def logs(vector: Array) -> Array:
        return outcomes.tally.log_probabilities(outcomes.joint(vector)).ravel()

    scores, weights = jax.jacfwd(logs)(vector), outcomes.tally.weight.ravel() * jnp.exp(logs(vector))
    return scores.T @ (weights[:, None] * scores)


@pytree
class _JointSampler(Sampler):
    pools: MultiplexSampler
    chart: Joint = static()

    def draw(self, key: Key[Array, ""], vector: Float[Array, "parameter"]) -> Int[Array, "result"]:
        return self.pools.draw(key, self.chart(vector))
