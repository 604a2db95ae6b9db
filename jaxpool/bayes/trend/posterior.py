"""A trend's posterior: draws of each group's prevalence at any period, and whether to trust them."""

import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy.special import expit

from jaxpool.bayes.engines.diagnostics import LARGEST_R_HAT, LEAST_ESS, mixing
from jaxpool.bayes.trend.coordinates import Coordinates, coordinates
from jaxpool.bayes.trend.laplace import Approximation, approximate
from jaxpool.bayes.trend.model import CENTRE, TrendModel
from jaxpool.bayes.trend.sampling import Effort, sample
from jaxpool.core.arrays import HostArray

# Each is tried if the one before samples badly.
EFFORTS = (Effort(1000, 300, 4, 0.9), Effort(1500, 300, 4, 0.98), Effort(3000, 500, 4, 0.997))
_WATCHED = 400  # logits whose mixing is checked, at most; neighbouring periods mix alike
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)  # good to 1e-4 up to a standard deviation of 2
_WEIGHTS /= _WEIGHTS.sum()

Draws = Float[HostArray, "time draw"]


class TrendPosterior:
    def __init__(
        self,
        model: TrendModel,
        found: Approximation,
        space: Coordinates,
        generator: np.random.Generator,
        effort: Effort,
    ):
        point, diverging = sample(space, generator, effort)
        self.model, self.curve, self.effort = model, found.design.curve, effort
        self.divergences, self.total = int(diverging.sum()), len(diverging)
        scales = np.asarray(point.scales) * found.design.scales[None, :]
        self.scales = {effect.name: x for effect, x in zip(model.effects[:-1], scales.T, strict=False)}
        self.accuracy = np.asarray(model.evidence.accuracy(point.shift))
        effects = list(zip(model.effects, point.weights, found.design.scales, scales.T, strict=True))
        self.cluster_sds = {effect.name: scale for effect, _, _, scale in effects if effect.of_clusters}
        knots = len(self.curve.knots)
        self._parts = [
            (effect.curved, unit * np.asarray(weights).reshape(self.total, effect.owners, -1)[:, :, :knots])
            for effect, weights, unit, _ in effects
            if not effect.of_clusters
        ]
        # What a curve does between its knots. One noise serves every period, which keeps the limits smooth.
        self._open = sum(
            scale[None, :] * generator.standard_normal((effect.owners, self.total))
            for effect, _, _, scale in effects
            if effect.curved
        ) + np.zeros((1, 1))

    def _sum(
        self, group: int, basis: Float[HostArray, "time knot"], variance: Float[HostArray, " time"]
    ) -> Draws:
        weights = sum(x[:, group % x.shape[1]] for curved, x in self._parts if curved)
        return basis @ np.transpose(weights) + np.sqrt(variance)[:, None] * self._open[group]

    def logits(self, group: int, times: Int[HostArray, " time"]) -> Draws:
        """Of a cluster whose own effect is 0."""
        level = sum(x[:, group % x.shape[1], 0] for curved, x in self._parts if not curved)
        return CENTRE + level + self._sum(group, *self.curve.values(times))

    def rising(self, group: int, times: Int[HostArray, " time"]) -> Float[HostArray, " time"]:
        """The probability of a higher prevalence than in the period before."""
        return (self._sum(group, *self.curve.steps(times)) > 0).mean(1)

    def prevalence(self, group: int, times: Int[HostArray, " time"]) -> Draws:
        """The mean over the population of clusters."""
        logits = self.logits(group, times)
        if not self.cluster_sds:
            return expit(logits)
        return _mean_over(logits, np.hypot.reduce(list(self.cluster_sds.values())))

    def correlation(
        self, group: int, times: Int[HostArray, " time"], levels: Sequence[str]
    ) -> Float[HostArray, " time"]:
        """Of two individuals who share just these levels of clusters, at the posterior medians."""
        sds = {name: np.median(x) for name, x in self.cluster_sds.items()}
        shared, apart = (
            np.linalg.norm([x for name, x in sds.items() if (name in levels) == inside])
            for inside in (True, False)
        )
        logits = np.median(self.logits(group, times), axis=1)[:, None] + shared * _NODES
        each = _mean_over(logits, np.full(len(_NODES), apart))
        mean = each @ _WEIGHTS
        return (each - mean[:, None]) ** 2 @ _WEIGHTS / (mean * (1 - mean))

    @functools.cached_property
    def mixing(self) -> tuple[float, float]:
        """The largest R-hat and the least effective sample size, of the scales and of the tested periods."""
        groups, times = len(self._open), self.model.times
        chosen = np.unique(np.linspace(0, groups * len(times) - 1, _WATCHED).round().astype(int))
        group, time = np.divmod(chosen, len(times))
        watched = [*self.scales.values(), *self.accuracy.T]
        for each in np.unique(group):
            watched.extend(self.logits(int(each), times[time[group == each]]))
        found = np.array([mixing(x.reshape(self.effort.chains, -1)) for x in watched])
        return float(found[:, 0].max()), float(found[:, 1:].min())

    @property
    def complaints(self) -> list[str]:
        r_hat, ess = self.mixing
        faults = {
            f"{self.divergences:,} of {self.total:,} transitions diverged": self.divergences > 0,
            f"the chains disagree, with an R-hat of {r_hat:.3f}": not r_hat < LARGEST_R_HAT,
            f"the effective sample size is only {ess:.0f}": not ess >= LEAST_ESS,
        }
        return [text for text, found in faults.items() if found]


def _mean_over(logits: Draws, sd: Float[HostArray, " draw"]) -> Draws:
    total, odds_against = np.zeros_like(logits), np.exp(-np.maximum(logits, -500))
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        total += weight / (1 + odds_against * np.exp(-node * sd))
    return total


def trend_posterior(
    model: TrendModel, generator: np.random.Generator, efforts: Sequence[Effort] = EFFORTS
) -> TrendPosterior:
    """From the first effort that samples well, or else the last."""
    found = approximate(model)
    space = coordinates(model, found)
    for effort in efforts:
        posterior = TrendPosterior(model, found, space, generator, effort)
        if not posterior.complaints:
            break
    return posterior
