"""Maximum likelihood."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.batching.datasets import map_datasets
from jaxpool.core.precision import in_float64
from jaxpool.core.trees import namespace, pytree, static
from jaxpool.core.wording import plural
from jaxpool.inference.display import Displayed, Report, status_notes
from jaxpool.inference.maximum import Modes, covariance, find_maximum
from jaxpool.inference.status import Status
from jaxpool.models.base import Model, Problem, check_model
from jaxpool.models.parameters import Parameters
from jaxpool.protocols.base import Data

_MANY_PARAMETERS = 30
_NO_DROP = np.zeros(1)


@pytree
class Fit(Displayed):
    """A maximum-likelihood fit. For a batch, every array has the batch's leading axes.

    Attributes:
        params: The estimates, by name.
        standard_errors: From the observed information. NaN for a parameter on a bound.
        covariance: Ordered as the model's `parameter_names`.
        log_likelihood: At the estimates.
        status: A `Status` code.
        converged: True for a maximum inside the bounds or on them.
    """

    params: dict[str, Float[AnyArray, "*batch"]]
    standard_errors: dict[str, Float[AnyArray, "*batch"]]
    covariance: Float[AnyArray, "*batch parameter parameter"]
    log_likelihood: Float[AnyArray, "*batch"]
    status: Int[AnyArray, "*batch"]
    converged: Bool[AnyArray, "*batch"]
    _parameters: Parameters = static()

    def _report(self) -> Report:
        batch = np.shape(self.status)
        estimates, errors = (
            self._parameters.join(values).reshape(math.prod(batch), -1).T
            for values in (self.params, self.standard_errors)
        )
        labels, notes = self._parameters.labels, status_notes(self.status)
        if not batch:
            rows = list(zip(labels, estimates[:, 0], errors[:, 0], strict=True))
            title = f"Maximum-likelihood fit, log-likelihood {self.log_likelihood:.6g}"
            return Report(title, ("parameter", "estimate", "standard error"), rows, notes)
        good = estimates[:, np.ravel(self.converged)] if np.any(self.converged) else estimates * np.nan
        summary = zip(labels, good.mean(1), *np.quantile(good, [0.025, 0.5, 0.975], axis=1), strict=True)
        datasets = plural(math.prod(batch), "dataset")
        title = f"Maximum-likelihood fits of {datasets}; estimates of those that converged"
        return Report(title, ("parameter", "mean", "2.5%", "median", "97.5%"), list(summary), notes)


@in_float64
def fit(model: Model, data: Data, *, solver: str = "auto") -> Fit:
    """The maximum-likelihood estimate of each dataset.

    Estimates on a bound are exact, and a dataset that fails gets a `status` and disturbs no other. The
    result is differentiable in the assay and the data, through the condition that the score is 0.

    Args:
        model: The model.
        data: One dataset or a batch.
        solver: "newton" (safeguarded Newton), "lbfgs" (optax L-BFGS, finished by Newton steps), or "auto",
            which takes L-BFGS beyond 30 parameters.

    >>> from jaxpool import Independent, Pools
    >>> fit(Independent(), Pools(size=5, count=24, positive=3))
    Maximum-likelihood fit, log-likelihood -1.42965
    parameter    estimate  standard error
    prevalence  0.0263528       0.0150237
    status: converged
    """
    data = check_model(model)._check(data)
    parameters = model._parameters
    vector, matrix, value, status = fit_vectors(model, data, solver)
    xp = namespace(matrix)
    variances = xp.diagonal(matrix, axis1=-2, axis2=-1)
    errors = xp.where(variances > 0, xp.sqrt(xp.where(variances > 0, variances, 1)), xp.nan)
    return Fit(
        parameters.unpack(vector),
        parameters.unpack(errors),
        matrix,
        value,
        status,
        status <= Status.BOUNDARY,
        parameters,
    )


class Maxima(NamedTuple):
    vector: Float[AnyArray, "*batch parameter"]
    covariance: Float[AnyArray, "*batch parameter parameter"]
    log_likelihood: Float[AnyArray, "*batch"]
    status: Int[AnyArray, "*batch"]
    modes: Modes


def find_maxima(
    model: Model, data: Data, solver: str = "auto", drop: Float[AnyArray, "... 1"] = _NO_DROP
) -> Maxima:
    """Of each dataset, with the other modes that lie within `drop`. Every verb starts from this program."""
    return map_datasets(_fit, model._bind_search, data, drop, solver=choose_solver(solver, model))


def fit_vectors(
    model: Model, data: Data, solver: str = "auto"
) -> tuple[AnyArray, AnyArray, AnyArray, AnyArray]:
    """The estimates, their covariance, the log-likelihood and the status."""
    return find_maxima(model, data, solver)[:4]


def choose_solver(solver: str, model: Model) -> str:
    if checks.choice("solver", solver, ("auto", "newton", "lbfgs")) != "auto":
        return solver
    return "lbfgs" if len(model.parameter_names) > _MANY_PARAMETERS else "newton"


def _fit(problem: Problem, drop: Float[Array, "1"], *, solver: str) -> Maxima:
    found = find_maximum(problem, solver, drop[0])
    matrix = problem.reported_covariance(found.vector, covariance(problem, found))
    return Maxima(problem.reported(found.vector), matrix, found.log_likelihood, found.status, found.modes)
