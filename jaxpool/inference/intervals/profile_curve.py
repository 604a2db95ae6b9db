"""The profile likelihood as a curve."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray
from jaxpool.core.precision import in_float64
from jaxpool.core.trees import namespace, pytree, static
from jaxpool.inference.display import Displayed, Report, status_notes
from jaxpool.inference.fitting import find_maxima
from jaxpool.inference.intervals.methods import interval
from jaxpool.inference.profiling import profile_at
from jaxpool.inference.status import unless_failed
from jaxpool.models.base import Model, check_model
from jaxpool.protocols.base import Data

_POINTS = 101


@pytree
class Profile(Displayed):
    """A profile likelihood. Arrays have the batch's axes, then one entry a value.

    Attributes:
        values: Of the parameter.
        log_likelihood: The maximum over the other parameters.
        relative: The likelihood over its overall maximum. The 95% interval is where this exceeds 0.1465.
        params: All the parameters at each of those maxima.
        status: A `Status` code for each dataset.
    """

    values: Float[AnyArray, "*batch value"]
    log_likelihood: Float[AnyArray, "*batch value"]
    relative: Float[AnyArray, "*batch value"]
    params: dict[str, Float[AnyArray, "..."]]
    status: Int[AnyArray, "*batch"]
    parameter: str = static()

    def _report(self) -> Report:
        rows = [(self.parameter, self.values), ("relative likelihood", self.relative)]
        return Report("Profile likelihood", ("", "values"), rows, status_notes(self.status))


@in_float64
def profile(
    model: Model, data: Data, values: ArrayLike | None = None, *, parameter: str = "prevalence"
) -> Profile:
    """The log-likelihood at each of `values` of one parameter, maximised over the others.

    Without `values`, 101 points span each dataset's 99.9% profile interval.
    """
    data, parameters = check_model(model)._check(data), model._parameters
    index = parameters.index(parameter)
    if values is None:
        span = interval(model, data, level=0.999, parameter=parameter)
        values = namespace(span).linspace(span.lower, span.upper, _POINTS, axis=-1)
    else:
        values = checks.between(parameter, values, parameters.lower[index], parameters.upper[index])
        values = namespace(values).atleast_1d(values)
    maxima = find_maxima(model, data)
    vectors, logs, converged = profile_at(model, data, maxima, index, values)
    xp = namespace(logs)
    logs = xp.where(converged, logs, np.nan)
    relative = xp.exp(xp.minimum(logs - maxima.log_likelihood[..., None], 0))
    status = unless_failed(maxima.status, converged.all(-1))
    return Profile(vectors[..., index], logs, relative, parameters.unpack(vectors), status, parameter)
