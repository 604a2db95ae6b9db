"""The three ways to explore a target, behind one interface."""

import abc
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxpool.bayes import absence
from jaxpool.bayes.density import Marginal, Target, over_points
from jaxpool.bayes.engines import diagnostics, nuts, quadrature, svi
from jaxpool.bayes.engines.diagnostics import Mixing
from jaxpool.bayes.hierarchy.likelihood import Hierarchy
from jaxpool.bayes.priors.coordinates import labels
from jaxpool.core.arrays import HostArray
from jaxpool.core.precision import in_float64
from jaxpool.errors import InputError

Draws: TypeAlias = dict[str, Float[HostArray, "draw ..."]]


class Settings(NamedTuple):
    method: str
    draws: int
    warmup: int
    chains: int
    acceptance: float
    steps: int
    progress: bool | None


def by_label(named: Draws) -> Draws:
    """One column of draws for each entry of each parameter."""
    return {
        label: column
        for name, values in named.items()
        for label, column in zip(
            labels(name, values.shape[1:]), values.reshape(len(values), -1).T, strict=True
        )
    }


def decoded(target: Target, x: Float[HostArray, "draw coordinate"]) -> Draws:
    return {name: np.asarray(values) for name, values in target.prior.decode(x).items()}


def reported(target: Target, params: Draws, levels: tuple[str, ...]) -> Draws:
    """A hierarchy is reported by its mean prevalence, and by the correlation at each level."""
    if isinstance(target.likelihood, Marginal):
        return target.likelihood.parameters.derived(params)
    if not isinstance(target.likelihood, Hierarchy):
        return params
    prevalence, *rest = in_float64(over_points)(Hierarchy.describe, target.likelihood, params).T
    if len(levels) == 1:
        return {"prevalence": prevalence, "correlation": rest[0]} | params
    names = [f"{kind}_{name}" for kind in ("correlation", "sd") for name in levels]
    own = {name: x for name, x in params.items() if name not in ("correlation", "shares")}
    return {"prevalence": prevalence} | dict(zip(names, rest, strict=False)) | own


class Explored(abc.ABC):
    """A posterior with no mass at zero."""

    target: Target
    complaints: list[str]
    chains: nuts.Chains | None = None
    level_names: tuple[str, ...] = ()

    @property
    @abc.abstractmethod
    def x(self) -> Float[HostArray, "draw coordinate"]:
        """Draws of the coordinates, chain after chain."""

    @functools.cached_property
    def samples(self) -> Draws:
        return reported(self.target, decoded(self.target, self.x), self.level_names)

    @functools.cached_property
    def columns(self) -> Draws:
        return by_label(self.samples)

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(self.columns)

    def cdf(self, label: str, value: Float[HostArray, "*shape"]) -> Float[HostArray, "*shape"]:
        return np.searchsorted(np.sort(self.columns[label]), value) / len(self.x)

    def quantile(self, label: str, probability: Float[HostArray, "*shape"]) -> Float[HostArray, "*shape"]:
        return np.quantile(self.columns[label], probability)

    def moments(self, label: str) -> Float[HostArray, "2"]:
        """The mean and the variance."""
        return np.array([self.columns[label].mean(), self.columns[label].var()])

    def mixing(self, label: str) -> Mixing:
        return Mixing()

    @abc.abstractmethod
    def log_evidence(self) -> float: ...


class Sampled(Explored):
    chains: nuts.Chains

    def __init__(
        self, target: Target, generator: np.random.Generator, settings: Settings, levels: tuple[str, ...]
    ):
        self.target, self.level_names, self._generator = target, levels, generator
        self.chains = nuts.sample(
            target,
            generator,
            draws=settings.draws,
            warmup=settings.warmup,
            chains=settings.chains,
            acceptance=settings.acceptance,
            progress=settings.progress,
        )
        self._mixing = {
            label: diagnostics.mixing(x.reshape(settings.chains, -1)) for label, x in self.columns.items()
        }
        self.complaints = diagnostics.complaints(self.chains, self._mixing)

    @property
    def x(self) -> Float[HostArray, "draw coordinate"]:
        return np.reshape(self.chains.x, (-1, self.target.size))

    def mixing(self, label: str) -> Mixing:
        return self._mixing[label]

    def log_evidence(self) -> float:
        if can_integrate(self.target):
            return quadrature.log_evidence(self.target)[0]
        return absence.bridge(self.target, self.x, self._generator)


class Approximated(Explored):
    def __init__(
        self, target: Target, generator: np.random.Generator, settings: Settings, levels: tuple[str, ...]
    ):
        self.target, self.level_names = target, levels
        self._x, settled = svi.approximate(
            target,
            generator,
            draws=settings.draws * settings.chains,
            steps=settings.steps,
            progress=settings.progress,
        )
        self.complaints = (
            [] if settled else ['The approximation had not settled. Raise steps, or use method="nuts".']
        )

    @property
    def x(self) -> Float[HostArray, "draw coordinate"]:
        return self._x

    def log_evidence(self) -> float:
        if can_integrate(self.target):
            return quadrature.log_evidence(self.target)[0]
        raise InputError(
            'SVI only bounds the marginal likelihood that absent= needs here. Use method="nuts".'
        )


class Integrated(Explored):
    """Summaries come from the grid, with no Monte Carlo error. Draws are made only if they are asked for."""

    def __init__(
        self, target: Target, generator: np.random.Generator, settings: Settings, levels: tuple[str, ...]
    ):
        self.target, self._generator, self._draws = (
            target,
            generator.spawn(1)[0],
            settings.draws * settings.chains,
        )
        (self._grid,) = quadrature.integrate(target)
        if self.log_evidence() == -np.inf:
            raise InputError(
                "The log-posterior is not finite anywhere. Check that the data are possible under the model."
            )
        self._axes = {label: (axis, scale) for axis, (label, scale) in enumerate(target.prior.axes)}
        advice = 'No grid resolved this posterior, which may be improper or rough. Use method="nuts".'
        self.complaints = [] if self._grid.converged[0] else [advice]

    @functools.cached_property
    def x(self) -> Float[HostArray, "draw coordinate"]:
        log_density = functools.partial(
            in_float64(over_points), Target.log_density, self.target, expected=self._draws
        )
        return self._grid.draw(log_density, self._generator, self._draws)

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(self._axes)

    def cdf(self, label: str, value: Float[HostArray, "*shape"]) -> Float[HostArray, "*shape"]:
        axis, scale = self._axes[label]
        return self._grid.cdf(axis, scale.encode(np.reshape(value, (1, -1)))).reshape(np.shape(value))

    def quantile(self, label: str, probability: Float[HostArray, "*shape"]) -> Float[HostArray, "*shape"]:
        axis, scale = self._axes[label]
        return scale.decode(self._grid.quantile(axis, np.reshape(probability, (1, -1)))).reshape(
            np.shape(probability)
        )

    def moments(self, label: str) -> Float[HostArray, "2"]:
        axis, scale = self._axes[label]
        nodes, mass = (each[0] for each in self._grid.along(axis))
        mean = mass @ scale.decode(nodes)
        return np.array([mean, mass @ (scale.decode(nodes) - mean) ** 2])

    def log_evidence(self) -> float:
        return self._grid.log_evidence[0]


def can_integrate(target: Target) -> bool:
    return target.prior.gridded and target.size == target.prior.size


ENGINES: dict[str, Callable[..., Explored]] = {"nuts": Sampled, "quadrature": Integrated, "svi": Approximated}
