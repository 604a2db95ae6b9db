"""A model from a researcher's own log-likelihood."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import NoReturn, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, Key

from jaxpool.assay import Assay
from jaxpool.core.arrays import Array
from jaxpool.core.solvers import scan
from jaxpool.core.solvers.box import Box
from jaxpool.core.solvers.scan import Starts
from jaxpool.core.trees import pytree, static
from jaxpool.errors import InputError
from jaxpool.models.base import Model, Problem
from jaxpool.models.latent import LatentSampler
from jaxpool.models.parameters import Parameter, Parameters, Params
from jaxpool.protocols.base import Data, check_data

D = TypeVar("D", bound=Data)
SamplePrevalence: TypeAlias = Callable[[Key[Array, ""], dict[str, Array], int], Float[Array, "cluster"]]

_GRID = {1: (128,), 2: (48, 16)}


class CustomModel(Model):
    """A model from a log-likelihood function, which gets everything that the built-in models have.

    The functions are traced when first used. After changing a global that they read, make the model again.

    Args:
        log_likelihood: `f(params, data)` for one dataset, in `jax.numpy`. The data and the built-in
            models each have a `cluster_log_likelihood` to build it from.
        bounds: `(lower, upper)` for each parameter, in order. None is no bound. Estimates can lie on a bound.
        start: A starting value for each parameter. An array makes the parameter an array. With one or two
            bounded parameters a grid is searched too; otherwise `fit` finds the maximum uphill of here.
        sample_prevalence: `f(key, params, clusters)`, which draws each cluster's prevalence. Without it,
            `simulate` and the expected information list the outcomes of each cluster of `Pools`.
        assay: The assay that goes with `sample_prevalence`. Their draws are checked against the likelihood.
    """

    def __init__(
        self,
        log_likelihood: Callable[[dict[str, Array], D], ArrayLike],
        *,
        bounds: Mapping[str, tuple[float | None, float | None]],
        start: Params,
        sample_prevalence: SamplePrevalence | None = None,
        assay: Assay | None = None,
    ):
        if not callable(log_likelihood):
            raise InputError(
                f"log_likelihood must be a function of (params, data), but is {log_likelihood!r}."
            )
        if not bounds or set(bounds) != set(start):
            raise InputError(
                f"bounds and start must name the same parameters, not {list(bounds)} and {list(start)}."
            )
        if assay is not None and sample_prevalence is None:
            raise InputError(
                "assay goes with sample_prevalence. To fit with it, pass it to cluster_log_likelihood."
            )
        self._parameters = Parameters(tuple(_parameter(name, bounds[name], start[name]) for name in bounds))
        self._function: Callable[..., ArrayLike] = log_likelihood
        self._sample_prevalence = sample_prevalence
        # JAX keeps a function's trace, and would miss a change in a global since an earlier model.
        self._fresh: Callable[..., ArrayLike] = functools.partial(log_likelihood)
        self._draw = sample_prevalence and _Draw(functools.partial(sample_prevalence), self._parameters)
        self._start = tuple(self._parameters.pack(start).tolist())
        self.assay = assay or Assay()

    def __repr__(self) -> str:
        return f"CustomModel({getattr(self._function, '__name__', 'function')})"

    def _check(self, data: Data) -> Data:
        return check_data(data)

    def _bind(self, data: Data) -> "CustomProblem":
        return CustomProblem(data._for_kernel(), self._fresh, self._parameters, self._start, data._width)

    def _bind_clusters(self, data: Data) -> NoReturn:
        raise InputError("A CustomModel knows only its whole log-likelihood, and not each cluster's term.")

    def _sampler(self, data: Data) -> LatentSampler | None:
        if self._draw is None:
            return None
        return LatentSampler(data._sampler(self.assay), self._draw, data._clusters)


def _parameter(name: str, bounds: tuple[float | None, float | None], start: npt.ArrayLike) -> Parameter:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise InputError(f"The bounds of {name} must be a pair (lower, upper), but are {bounds!r}.")
    lower, upper = (
        default if x is None else float(x) for x, default in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    if not lower < upper:
        raise InputError(f"The lower bound of {name} must be below the upper, but they are {bounds!r}.")
    return Parameter(name, lower, upper, np.shape(start))


def _named(parameters: Parameters, vector: Float[Array, "parameter"]) -> dict[str, Array]:
    return {name: jnp.asarray(value) for name, value in parameters.unpack(vector).items()}


@dataclasses.dataclass(frozen=True)
class _Draw:
    function: SamplePrevalence
    parameters: Parameters

    def __call__(
        self, key: Key[Array, ""], vector: Float[Array, "parameter"], clusters: int
    ) -> Float[Array, "cluster"]:
        return self.function(key, _named(self.parameters, vector), clusters)


@pytree
class CustomProblem(Problem):
    data: Data
    function: Callable[[dict[str, Array], Data], ArrayLike] = static()
    parameters: Parameters = static()
    start: tuple[float, ...] = static()
    width: int = static()

    @property
    def cost(self) -> int:
        return self.width * max(16, len(self.start))

    @property
    def _scannable(self) -> bool:
        return len(self.start) in _GRID and bool(
            np.isfinite(self.parameters.lower + self.parameters.upper).all()
        )

    def log_likelihood(self, vector: Float[Array, "parameter"]) -> Float[Array, ""]:
        value = jnp.asarray(self.function(_named(self.parameters, vector), self.data), float)
        if value.shape:
            raise InputError(
                f"log_likelihood must return one number, but returned shape {value.shape}. Sum it."
            )
        return value

    def box(self) -> Box:
        lower, upper = np.array(self.parameters.lower), np.array(self.parameters.upper)
        scale = np.where(np.isfinite(upper - lower), upper - lower, 1)
        # Rounding at a bound far from 0 would swallow a smaller inset.
        low, high = (1e-12 * scale + 1e-14 * np.nan_to_num(abs(bound), posinf=0) for bound in (lower, upper))
        return Box(1e-6 * scale, 1e-3 * scale, low, high, self.parameters.lower, self.parameters.upper)

    def _values(self, points: Float[Array, "*grid parameter"]) -> Float[Array, "*grid"]:
        box = self.box()
        flat = jax.lax.map(
            lambda x: self.log_likelihood(box.decode(x)), points.reshape(-1, len(self.start)), batch_size=16
        )
        return flat.reshape(points.shape[:-1])

    def _axes(self) -> list[Float[Array, "_"]]:
        least, most = self.limits()
        return [jnp.linspace(least[i], most[i], points) for i, points in enumerate(_GRID[len(self.start)])]

    def starts(self) -> Starts:
        start = np.array([self.start])
        if not self._scannable:
            return Starts.all_of(start)
        axes = self._axes()
        values = self._values(jnp.stack(jnp.meshgrid(*axes), axis=-1))
        if len(axes) == 1:
            peaks = [scan.highest_peaks(values, 3)]
        else:
            rows, heights = scan.ridge(jnp.nan_to_num(values, nan=-jnp.inf).clip(-1e100))
            columns = scan.highest_peaks(heights, 2)
            peaks = [rows[columns], columns]
        found = [jnp.interp(at, np.arange(len(axis)), axis) for at, axis in zip(peaks, axes, strict=True)]
        return Starts.all_of(jnp.concatenate([jax.vmap(self.box().snap)(jnp.stack(found, 1)), start]))

    def restarts(self, vector: Float[Array, "parameter"], fixed: Int[Array, ""] | int) -> Starts | None:
        if not self._scannable or len(vector) == 1:
            return None
        box, held = self.box(), np.arange(2) == fixed
        x, line = box.encode(vector), jnp.linspace(*self.limits(), _GRID[2][0])
        points = jnp.where(held[None], x[None], line)
        elsewhere = (abs(points - x[None]) > (line[1] - line[0])[None]).any(1)
        promise = jnp.where(elsewhere, scan.contenders(self._values(points)), -jnp.inf)
        return Starts(promise, lambda number: box.decode(points[number]), 2)

    def empty(self) -> Bool[Array, ""]:
        return jnp.asarray(self.data._empty())

    def degenerate(self, vector: Float[Array, "parameter"]) -> Bool[Array, ""]:
        return jnp.asarray(self.parameters.degenerate(vector))
