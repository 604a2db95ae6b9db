"""The three ways to explore a target, behind one interface."""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxpool.bayes import absence
from jaxpool.bayes.density import Target, over_points
from jaxpool.bayes.engines import diagnostics, nuts, quadrature, svi
from jaxpool.bayes.engines.diagnostics import Mixing
from jaxpool.bayes.priors.coordinates import Named, labels
from jaxpool.core.precision import in_float64
from jaxpool.core.trees import Values
from jaxpool.errors import InputError


class Settings(NamedTuple):
    method: str
    draws: int
    warmup: int
    chains: int
    acceptance: float
    steps: int
    progress: bool | None


def by_label(named: Named) -> Named:
    """One column of draws for each entry of each parameter."""
    return {
        label: column
        for name, values in named.items()
        for label, column in zip(
            labels(name, values.shape[1:]), values.reshape(len(values), -1).T, strict=True
        )
    }


class Explored(abc.ABC):
    """A posterior with no mass at zero."""

    target: Target
    x: Values  # draws of the coordinates, chain after chain
    complaints: list[str]
    chains: nuts.Chains | None = None
    level_names: tuple[str, ...] = ()

    @functools.cached_property
    def samples(self) -> Named:
        named = self.target.prior.decode(self.x)
        if not self.level_names:
            return named
        prevalence, correlations, sds = in_float64(over_points)(
            _describe, self.target, self.x[:, : self.target.prior.size]
        )
        if len(self.level_names) == 1:
            return {"prevalence": prevalence, "correlation": correlations[:, 0]} | named
        by_level = {"correlation": correlations} | ({} if sds is None else {"sd": sds})
        derived = {
            f"{kind}_{name}": x[:, i]
            for kind, x in by_level.items()
            for i, name in enumerate(self.level_names)
        }
        return (
            {"prevalence": prevalence}
            | derived
            | {n: x for n, x in named.items() if n not in ("correlation", "shares")}
        )

    @functools.cached_property
    def columns(self) -> Named:
        return by_label(self.samples)

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(self.columns)

    def cdf(self, label: str, value: Values) -> Values:
        return np.searchsorted(np.sort(self.columns[label]), value) / len(self.x)

    def quantile(self, label: str, probability: Values) -> Values:
        return np.quantile(self.columns[label], probability)

    def moments(self, label: str) -> Values:
        """The mean and the variance."""
        return np.array([self.columns[label].mean(), self.columns[label].var()])

    def mixing(self, label: str) -> Mixing:
        return Mixing()

    @abc.abstractmethod
    def log_evidence(self) -> float: ...


def _describe(target: Target, x: Values) -> Any:
    return target.likelihood.describe(target.prior.decode(x))


class Sampled(Explored):
    chains: nuts.Chains

    def __init__(
        self, target: Target, generator: np.random.Generator, settings: Settings, levels: tuple[str, ...]
    ):
        options = {
            name: getattr(settings, name) for name in ("draws", "warmup", "chains", "acceptance", "progress")
        }
        self.target, self.level_names, self._generator = target, levels, generator
        self.chains = nuts.sample(target, generator, **options)
        self.x = self.chains.x.reshape(-1, target.size)
        self._mixing = {
            label: diagnostics.mixing(x.reshape(settings.chains, -1)) for label, x in self.columns.items()
        }
        self.complaints = diagnostics.complaints(self.chains, self._mixing)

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
        self.x, settled = svi.approximate(
            target,
            generator,
            draws=settings.draws * settings.chains,
            steps=settings.steps,
            progress=settings.progress,
        )
        self.complaints = (
            [] if settled else ['The approximation had not settled. Raise steps, or use method="nuts".']
        )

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
    def x(self) -> Values:
        return self._grid.draw(self._generator, self._draws)

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(self._axes)

    def cdf(self, label: str, value: Values) -> Values:
        axis, scale = self._axes[label]
        return self._grid.cdf(axis, scale.encode(np.reshape(value, (1, -1)))).reshape(np.shape(value))

    def quantile(self, label: str, probability: Values) -> Values:
        axis, scale = self._axes[label]
        return scale.decode(self._grid.quantile(axis, np.reshape(probability, (1, -1)))).reshape(
            np.shape(probability)
        )

    def moments(self, label: str) -> Values:
        axis, scale = self._axes[label]
        nodes, mass = (each[0] for each in self._grid.along(axis))
        mean = mass @ scale.decode(nodes)
        return np.array([mean, mass @ (scale.decode(nodes) - mean) ** 2])

    def log_evidence(self) -> float:
        return self._grid.log_evidence[0]


def can_integrate(target: Target) -> bool:
    return target.prior.gridded and target.size == target.prior.size


ENGINES: dict[str, Callable[..., Explored]] = {"nuts": Sampled, "quadrature": Integrated, "svi": Approximated}
