"""Maximum likelihood."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from jaxpool.core import checks, linalg, newton
from jaxpool.core.logs import with_value
from jaxpool.core.precision import in_float64, inside_jit
from jaxpool.core.trees import Values, is_traced, namespace, pytree, static
from jaxpool.inference.display import Displayed, Report, status_notes
from jaxpool.inference.maximum import Maximum, covariance, find_maximum, map_problems
from jaxpool.inference.status import Status
from jaxpool.models.base import Model, Problem, check_model
from jaxpool.models.parameters import Parameters
from jaxpool.protocols.base import Data

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float, Int

_MANY_PARAMETERS = 30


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

    params: dict[str, Float[Array, "*batch"]]
    standard_errors: dict[str, Float[Array, "*batch"]]
    covariance: Float[Array, "*batch parameter parameter"]
    log_likelihood: Float[Array, "*batch"]
    status: Int[Array, "*batch"]
    converged: Bool[Array, "*batch"]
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
        title = f"Maximum-likelihood fits of {math.prod(batch):,} datasets; estimates of those that converged"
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


def fit_vectors(model: Model, data: Data, solver: str = "auto") -> tuple[Values, Values, Values, Values]:
    """The estimates, their covariance, the log-likelihood and the status."""
    kernel = _differentiable_fit if is_traced(model, data) or inside_jit() else _fit
    return map_problems(kernel, model, data, solver=choose_solver(solver, model))


def choose_solver(solver: str, model: Model) -> str:
    if checks.choice("solver", solver, ("auto", "newton", "lbfgs")) != "auto":
        return solver
    return "lbfgs" if len(model.parameter_names) > _MANY_PARAMETERS else "newton"


def _fit(problem: Problem, *, solver: str) -> tuple[tuple[Values, ...], Values]:
    problem = problem.prepare()
    found = find_maximum(problem, solver)
    return (found.vector, covariance(problem, found), found.log_likelihood, found.status), found.trusted


def _differentiable_fit(problem: Problem, *, solver: str) -> tuple[tuple[Values, ...], Values]:
    frozen = jax.lax.stop_gradient(problem).prepare()
    found: Maximum = jax.lax.stop_gradient(find_maximum(frozen, solver))
    box, summit = frozen.box(), found.best.point
    moving = found.interior & (found.status <= Status.BOUNDARY)

    def objective(x: Values) -> Values:
        return problem.log_likelihood(box.decode(x))

    def residual(x: Values) -> Values:
        return jnp.where(moving, jax.grad(objective)(jnp.where(moving, x, summit.x)), summit.x - x)

    def tangent_solve(linear: Callable[[Values], Values], change: Values) -> Values:
        return linalg.inverse(jax.jacfwd(linear)(change)) @ change

    x = jax.lax.custom_root(residual, summit.x, lambda _, x: x, tangent_solve)
    point = newton.expand(objective, x)
    matrix = covariance(frozen, found._replace(best=found.best._replace(point=point)))
    value = with_value(point.value, found.log_likelihood)
    return (with_value(box.decode(x), found.vector), matrix, value, found.status), found.trusted
