"""A posterior with a mass at zero: one part where the trait is present, and one where it is absent."""

import functools

import numpy as np
from jaxtyping import Bool, Float

from jaxpool.bayes.absence import given_presence
from jaxpool.bayes.engines.interface import Draws, Explored
from jaxpool.core.arrays import HostArray
from jaxpool.core.solvers.roots import bisect


class Mixture:
    """`without` holds the parameters that matter even when the trait is absent. Those that describe its
    distribution, such as the correlation, keep the values that they have given its presence."""

    def __init__(
        self, present: Explored, without: Explored | None, absent: float, generator: np.random.Generator
    ):
        self.present, self.without, self.absent, self._generator = present, without, absent, generator

    @functools.cached_property
    def zero(self) -> Bool[HostArray, "draw"]:
        """The draws in which the trait is absent."""
        return self._generator.random(len(self.present.x)) < self.absent

    def mix(
        self, values: Float[HostArray, "draw *rest"], if_absent: float | HostArray
    ) -> Float[HostArray, "draw *rest"]:
        return np.where(self.zero.reshape(-1, *(1,) * (values.ndim - 1)), if_absent, values)

    @functools.cached_property
    def samples(self) -> Draws:
        other = {"prevalence": np.zeros(())} | ({} if self.without is None else self.without.samples)
        return {name: self.mix(x, other.get(name, x)) for name, x in self.present.samples.items()}

    def _other(self, label: str) -> Explored | None:
        return self.without if self.without is not None and label in self.without.labels else None

    def cdf(self, label: str, value: Float[HostArray, "*shape"]) -> Float[HostArray, "*shape"]:
        """The probability of lying strictly below."""
        own, other = self.present.cdf(label, value), self._other(label)
        if other is None and label != "prevalence":
            return own
        return (1 - self.absent) * own + self.absent * (
            value > 0 if other is None else other.cdf(label, value)
        )

    def quantile(self, label: str, probability: Float[HostArray, "*shape"]) -> Float[HostArray, "*shape"]:
        if label == "prevalence" and self.absent:
            wanted = given_presence(probability, self.absent)
            return np.where(wanted > 0, self.present.quantile(label, np.clip(wanted, 0, 1)), 0)
        own, other = self.present.quantile(label, probability), self._other(label)
        if other is None:
            return own
        low, high = np.sort([own, other.quantile(label, probability)], axis=0)
        return bisect(lambda x: self.cdf(label, x) < probability, low, high)

    def moments(self, label: str) -> tuple[float, float]:
        """The mean and the standard deviation."""
        own, other = self.present.moments(label), self._other(label)
        rest = other.moments(label) if other else 0 * own if label == "prevalence" else own
        mean, variance = (1 - self.absent) * own + self.absent * rest
        return mean, np.sqrt(variance + self.absent * (1 - self.absent) * (own[0] - rest[0]) ** 2)
