"""Approximate decoding of one block, by sequential Monte Carlo.

Statuses drawn from the risks feel the pools' results by degrees, with resampling and Gibbs sweeps between. So
rival explanations keep their weights, where one chain would stay with the first that it found. Independent
islands of draws give the standard error.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from jaxpool.core.arrays import HostArray
from jaxpool.design.decoding.ties import TIE
from jaxpool.protocols.retests.record import Pattern, incidence

MOST_CELLS = 10_000  # about two minutes
_ISLANDS, _DRAWS = 16, 128
_KEPT = 0.8  # the share of the effective draws that one step of tempering may leave
_LEAST_STEP = 1e-4  # of the tempering, or 2% of the way so far: this caps the number of steps
_SWEEPS, _LAST_SWEEPS = 2, 50
_CERTAIN = 700.0  # the log-odds that stand for a result that cannot err


class Sampled(NamedTuple):
    log_total: float
    infected: Float[HostArray, "cell"]
    standard_error: Float[HostArray, "cell"]
    best: Bool[HostArray, "tie cell"]  # the most probable statuses that were met


class _Draws:
    def __init__(
        self,
        pattern: Pattern,
        odds: Float[HostArray, "cell"],
        gain: Float[HostArray, "pool"],
        rng: np.random.Generator,
    ):
        holds = incidence(np.concatenate(pattern.pools), np.array([len(pool) for pool in pattern.pools]))
        around = holds.T.tocsr()
        self.pools_of, self.gain, self.rng = np.split(around.indices, around.indptr[1:-1]), gain, rng
        self.status = np.stack([rng.random(_ISLANDS * _DRAWS) < chance for chance in special.expit(odds)])
        self.count = (holds.astype(np.int16) @ self.status).astype(np.int16)  # of infected cells in each pool

    def fit(self) -> Float[HostArray, "draw"]:
        """The log-probability of the results, relative to that if each were right."""
        return -abs(self.gain) @ ((self.count > 0) != (self.gain > 0)[:, None])

    def resample(self, weights: Float[HostArray, "island draw"]) -> None:
        """Systematically, within each island."""
        marks = (np.arange(_DRAWS) + self.rng.random((_ISLANDS, 1))) / _DRAWS
        chosen = (weights.cumsum(1)[:, None, :-1] < marks[:, :, None]).sum(2)
        kept = (chosen + _DRAWS * np.arange(_ISLANDS)[:, None]).ravel()
        self.status, self.count = self.status.take(kept, 1), self.count.take(kept, 1)

    def sweep(self, odds: Float[HostArray, "cell"], strength: float) -> Float[HostArray, "cell island"]:
        """Redraws each cell given the rest, and gives its mean chance, which is steadier than the draws."""
        means, gain = np.empty((len(odds), _ISLANDS)), strength * self.gain
        for cell, pools in enumerate(self.pools_of):
            others = self.count[pools] - self.status[cell]
            chance = 1 / (1 + np.exp(np.minimum(-odds[cell] - gain[pools] @ (others == 0), _CERTAIN)))
            self.status[cell] = self.rng.random(len(chance)) < chance
            self.count[pools] = others + self.status[cell]
            means[cell] = chance.reshape(_ISLANDS, _DRAWS).sum(1) / _DRAWS
        return means


def sample(
    pattern: Pattern,
    sites: Float[HostArray, "site 2"],
    best_sites: Float[HostArray, "site 2"],
    rng: np.random.Generator,
) -> Sampled:
    """From the block's log-weights when clean and infected: summed over each cell's members, and at best."""
    cells = len(pattern.sizes)
    odds, best_odds = (np.clip(x[:, 1] - x[:, 0], -_CERTAIN, _CERTAIN) for x in (sites, best_sites))
    odds, gain, best_odds = odds[:cells], odds[cells:], best_odds[:cells]
    draws, strength = _Draws(pattern, odds, gain, rng), 0.0
    totals = np.full(_ISLANDS, np.logaddexp.reduce(sites[:cells], 1).sum() + sites[cells:].max(1).sum())
    while strength < 1:
        fit = draws.fit().reshape(_ISLANDS, _DRAWS)
        step = _step(fit, 1 - strength, max(_LEAST_STEP, strength / 50))
        totals += special.logsumexp(step * fit, 1) - np.log(_DRAWS)
        draws.resample(special.softmax(step * fit, 1))
        strength = 1 if step == 1 - strength else strength + step
        for _ in range(_SWEEPS):
            draws.sweep(odds, strength)
    means = sum(draws.sweep(odds, 1) for _ in range(_LAST_SWEEPS)) / np.array(_LAST_SWEEPS)
    weights = special.softmax(totals)
    infected = means @ weights
    spread = (means - infected[:, None]) ** 2 @ weights**2 / max(1 - weights @ weights, 1e-12)
    for sharpness in (1.5, 2, 3, 5, 10, 1e3, 1e3):  # cooling leads each draw to a local maximum
        draws.sweep(sharpness * best_odds, sharpness)
    score = best_odds @ draws.status + draws.fit()
    best = np.unique(draws.status.T[score >= score.max() - TIE], axis=0)
    return Sampled(float(special.logsumexp(totals) - np.log(_ISLANDS)), infected, np.sqrt(spread), best)


def _step(fit: Float[HostArray, "island draw"], step: float, least: float) -> float:
    """The longest, up to `step`, that leaves enough effective draws."""
    while step > least and (1 / (special.softmax(step * fit, 1) ** 2).sum(1)).mean() < _KEPT * _DRAWS:
        step *= 0.8
    return step
