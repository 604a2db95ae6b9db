"""What a study applies to each dataset."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Shaped

from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.batching.datasets import map_datasets
from jaxpool.errors import InputError
from jaxpool.inference.estimators import ESTIMATORS, point_estimate
from jaxpool.inference.exact.testing import exact_test
from jaxpool.inference.intervals import methods as intervals
from jaxpool.inference.request import ALTERNATIVES, require_independent, require_pools, tail_probability
from jaxpool.inference.tests import likelihood_tests
from jaxpool.models.base import Model, check_model
from jaxpool.protocols.base import Data

TESTS = ("exact", "mid-p", *likelihood_tests.METHODS)


class Findings(NamedTuple):
    """One entry a dataset, or None for what an estimator does not give."""

    estimate: Float[AnyArray, "..."] | None = None
    lower: Float[AnyArray, "..."] | None = None
    upper: Float[AnyArray, "..."] | None = None
    p_value: Float[AnyArray, "..."] | None = None
    status: Shaped[AnyArray, "..."] | None = None


@dataclasses.dataclass(frozen=True)
class Estimator:
    """One of jaxpool's own analyses, for a study. It runs on the tuned batch path.

    Attributes:
        model: The model that is fitted, which need not be the one that generates the data.
        method: A method of `point_estimate`.
        interval: A method of `interval`, other than the bootstrap. It adds coverage and width.
        level: The interval's level.
        side: The interval's side.
        test: "exact", "mid-p" or a method of `likelihood_test`. It tests the study's `null`.
        alternative: The test's alternative.
    """

    model: Model
    _: dataclasses.KW_ONLY
    method: str = "mle"
    interval: str | None = None
    level: float = 0.95
    side: str = "two-sided"
    test: str | None = None
    alternative: str = "two-sided"

    def __post_init__(self) -> None:
        check_model(self.model)
        checks.choice("method", self.method, ESTIMATORS)
        checks.choice("alternative", self.alternative, ALTERNATIVES)
        tail_probability(self.level, self.side)
        if self.interval is not None:
            checks.choice(
                "interval", self.interval, [name for name in intervals.METHODS if name != "bootstrap"]
            )
        if self.test is not None:
            checks.choice("test", self.test, TESTS)

    def _apply(self, data: Data, parameter: str, null: float | None) -> Findings:
        model, found = self.model, Findings()
        if self.interval is not None:
            limits = intervals.interval(
                model, data, method=self.interval, level=self.level, side=self.side, parameter=parameter
            )
            found = Findings(limits.estimate, limits.lower, limits.upper, status=limits.status)
        if self.interval is None or self.method != "mle" or self.interval == "mir":
            point = point_estimate(model, data, method=self.method)
            estimate = model._parameters.join(point.params)[..., model._parameters.index(parameter)]
            found = found._replace(estimate=estimate, status=point.status)
        return found if self.test is None else found._replace(p_value=self._p_value(data, parameter, null))

    def _p_value(self, data: Data, parameter: str, null: float | None) -> Float[AnyArray, "..."]:
        assert self.test is not None
        assert null is not None
        if self.test in likelihood_tests.METHODS:
            return likelihood_tests.likelihood_test(
                self.model,
                data,
                parameter=parameter,
                method=self.test,
                null=null,
                alternative=self.alternative,
            ).p_value
        assay = require_independent(self.test, self.model, "likelihood-ratio").assay
        pools = require_pools(self.test, data, "likelihood-ratio")
        return exact_test(
            pools, mid_p=self.test == "mid-p", assay=assay, null=null, alternative=self.alternative
        ).p_value


@dataclasses.dataclass(frozen=True)
class FunctionEstimator:
    """A user's JAX function of one dataset."""

    function: Callable[[Data], object]

    def __post_init__(self) -> None:
        # JAX keeps a function's trace, and would miss a change in a global since the last study.
        vars(self)["_fresh"] = functools.partial(self.function)

    def _apply(self, data: Data, parameter: str, null: float | None) -> Findings:
        return map_datasets(
            _call, type(data)._for_kernel, data, function=vars(self)["_fresh"], parameter=parameter
        )


def _call(data: Data, *, function: Callable[[Data], object], parameter: str) -> Findings:
    result = function(data)
    if isinstance(result, Mapping):
        if unknown := set(result) - {*Findings._fields, parameter}:
            raise InputError(
                f"It returned the keys {sorted(unknown)}, which are not among {Findings._fields}."
            )
        values = {name: result.get(name) for name in Findings._fields} | {
            "estimate": result.get("estimate", result.get(parameter))
        }
    elif any(hasattr(result, name) for name in (*Findings._fields, "params")):
        values = {name: getattr(result, name, None) for name in Findings._fields}
        values |= {"estimate": result.params[parameter]} if hasattr(result, "params") else {}
    elif isinstance(result, tuple) and len(result) == 3:
        values = dict(zip(Findings._fields, result, strict=False))
    else:
        values = {"estimate": result}
    found = Findings(**{name: _number(name, value) for name, value in values.items() if value is not None})
    if (found.lower is None) != (found.upper is None) or all(value is None for value in found[:4]):
        raise InputError("It must return an estimate, both limits of an interval, or a p_value.")
    return found


def _number(name: str, given: object) -> Float[Array, ""]:
    value = jnp.asarray(given, float)
    if value.size != 1:
        raise InputError(f"It must return one {name} for one dataset, but returned shape {np.shape(value)}.")
    return value.reshape(())


def as_estimator(name: str, given: object) -> Estimator | FunctionEstimator:
    if isinstance(given, Estimator | Model):
        return given if isinstance(given, Estimator) else Estimator(given)
    if callable(given) and not isinstance(given, type):
        return FunctionEstimator(given)
    raise InputError(f"Estimator {name!r} must be a model, an Estimator or a function, but is {given!r}.")
