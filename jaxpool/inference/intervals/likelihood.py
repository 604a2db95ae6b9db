"""The intervals that any model has: profile, Wald and bootstrap."""

import warnings

import numpy as np
from jaxtyping import Float, Int

from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray
from jaxpool.core.batching.datasets import map_datasets
from jaxpool.core.trees import namespace
from jaxpool.inference.derivatives import exact_information, variance_of
from jaxpool.inference.fitting import find_maxima, fit_vectors
from jaxpool.inference.profiling import profile_limits
from jaxpool.inference.request import Answer, Request
from jaxpool.inference.simulation.drawing import map_simulated
from jaxpool.inference.status import Status, unless_failed
from jaxpool.models.base import Model
from jaxpool.protocols.base import Data


def profile(request: Request) -> Answer:
    model, data, index = request.model, request.data, request.index
    maxima = find_maxima(model, data, drop=request.z**2 / 2)
    if kernel := model._profile_kernel():
        modes, top = maxima.modes.x[..., index], maxima.log_likelihood[..., None]
        known = model._parameters.usable(maxima.vector), modes, top, request.z
        limits = map_datasets(kernel, model._bind_search, data, *known, index=index)
        return Answer(maxima.vector, limits, unless_failed(maxima.status, (limits == limits).all(-1)))
    ridge = profile_limits(model, data, maxima, index, request.z)
    return Answer(
        maxima.vector, ridge.vector[..., index], unless_failed(maxima.status, ridge.converged.all(-1))
    )


def standard_error(
    model: Model, data: Data, index: int, kind: str, remedy: str
) -> tuple[Float[AnyArray, "*batch parameter"], Float[AnyArray, "*batch"], Int[AnyArray, "*batch"]]:
    """The estimates, one parameter's standard error (NaN on a bound), and the status."""
    vector, covariance, _, status = fit_vectors(model, data)
    xp, variance = namespace(vector), covariance[..., index, index]
    if kind == "expected":
        usable = model._parameters.usable(vector)
        expected = variance_of(model, usable, exact_information(model, usable, data, kind, remedy), index)
        variance = xp.where(xp.isnan(variance), np.nan, xp.asarray(expected))
    return vector, xp.sqrt(variance), status


def _wald(request: Request, kind: str) -> Answer:
    vector, error, status = standard_error(request.model, request.data, request.index, kind, "Use 'wald'.")
    estimate, half = vector[..., request.index], request.z[..., 0] * error
    return Answer(vector, namespace(half).stack([estimate - half, estimate + half], axis=-1), status)


def wald(request: Request) -> Answer:
    return _wald(request, "observed")


def wald_expected(request: Request) -> Answer:
    return _wald(request, "expected")


def bootstrap(request: Request) -> Answer:
    model, data, key = request.model, request.data, checks.random_key(request.key, "The bootstrap")
    vector, _, _, status = fit_vectors(model, data)

    def refit(drawn: Data) -> AnyArray:
        again, _, _, outcome = fit_vectors(model, drawn)
        return namespace(again).where(outcome == Status.NOT_CONVERGED, np.nan, again[..., request.index])

    draws = map_simulated(refit, model, model._parameters.usable(vector), data, key, request.replicates)
    xp = namespace(draws)
    with warnings.catch_warnings(
        action="ignore", category=RuntimeWarning
    ):  # a dataset whose every refit failed
        lower, upper = xp.nanquantile(draws, np.array([request.tail, 1 - request.tail]), axis=0)
    # An estimate on a bound can resample to itself, and an interval of no width would be false comfort.
    sound = (lower < upper) & (status <= Status.BOUNDARY)
    limits = xp.where(sound[..., None], xp.stack([lower, upper], axis=-1), np.nan)
    return Answer(vector, limits, unless_failed(status, xp.isnan(draws).mean(0) < request.tail / 2))
