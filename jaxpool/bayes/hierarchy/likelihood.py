"""The likelihood of nested clusters, with a latent value for each cluster of each level."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from jaxpool.bayes.density import over_points
from jaxpool.bayes.hierarchy.levels import Level
from jaxpool.bayes.priors.coordinates import Named, shared, sigmoid
from jaxpool.bayes.uncertain_accuracy import Accuracy
from jaxpool.core.logs import Risk
from jaxpool.core.trees import Values, pytree, static
from jaxpool.protocols.base import Tally

_LOGITS = np.linspace(-22, 12, 512)
_LATENTS = np.sinh(np.linspace(-2.4, 2.4, 49)) * 2  # for integrating out one latent value


def risk_at(logit: Values) -> Risk:
    return Risk(-jax.nn.softplus(-logit), -jax.nn.softplus(logit))


def _at_logit(tally: Tally, logit: Values) -> Values:
    return tally.log_probabilities(risk_at(logit[None]))[0]


def _pseudo_counts(tally: Tally, clusters: int) -> tuple[Values, Values]:
    """The individual positives and negatives that would tell as much as each cluster; the overall logit."""
    logs = over_points(_at_logit, tally, _LOGITS)[:, :clusters]
    p = sigmoid(_LOGITS)[:, None]
    overall = p[np.argmax(logs.sum(1) + np.log(p * (1 - p))[:, 0]), 0]
    reference = np.array([[1.0], [(1 - overall) / overall]]) * max(1, overall / (1 - overall))
    logs = logs + reference[0, 0] * np.log(p) + reference[1, 0] * np.log1p(-p)
    weights = np.exp(logs - logs.max(0))
    weights /= weights.sum(0)
    mean = (weights * p).sum(0)
    variance = np.maximum((weights * (p - mean) ** 2).sum(0), (0.01 * mean * (1 - mean)) ** 2)
    counts = np.stack([mean, 1 - mean]) * (mean * (1 - mean) / variance - 1) - reference
    return np.where(counts > 0.2, counts, 0), np.log(overall / (1 - overall))


@pytree
class Hierarchy:
    """Levels run from the outermost. The clusters of the innermost are the first units of the tally."""

    tally: Tally
    accuracy: Accuracy
    parents: tuple[Values, ...]
    evidence: Values
    overall: Values
    family: Any = static()

    @classmethod
    def of(cls, family: Any, tally: Tally, accuracy: Accuracy, levels: list[Level]) -> "Hierarchy":
        counts, overall = _pseudo_counts(tally, len(levels[-1].labels))
        parents = tuple(level.parent for level in levels)
        return cls(tally, accuracy, shared(parents), family.evidence(counts)[None], overall[None], family)

    @property
    def sizes(self) -> list[int]:
        return [parent.shape[-1] for parent in self.parents]

    @property
    def latents(self) -> int:
        return sum(self.sizes)

    @property
    def cost(self) -> int:
        return 16 * self.tally.cost

    def logits(self, params: Named, latent: Values) -> tuple[list[Values], Values]:
        """Of the top and then of each level's clusters, and the log-density of the latent values."""
        top, settings = self.family.root(params)
        evidence = [self.evidence]
        for level in range(len(self.parents) - 1, 0, -1):
            weakened = self.family.weaken(evidence[0], settings[level], self.overall)
            evidence.insert(0, jax.ops.segment_sum(weakened.T, self.parents[level], self.sizes[level - 1]).T)
        logits, total = [top[None]], 0.0
        for level, part in enumerate(jnp.split(latent, np.cumsum(self.sizes)[:-1])):
            logit, logs = self.family.place(
                part, logits[-1][self.parents[level]], settings[level], evidence[level]
            )
            logits.append(logit)
            total += logs.sum()
        return logits, total

    def log_density(self, params: Named, latent: Values) -> Values:
        logits, log_latent = self.logits(params, latent)
        return log_latent + self.log_likelihood(params, logits[-1]) + self.accuracy.log_possible(params)

    def log_likelihood(self, params: Named, logit: Values) -> Values:
        tally = self.accuracy.apply(self.tally, params)
        return tally.own_log_probabilities(risk_at(logit)).sum() + tally.constant

    def prevalences(self, params: Named, latent: Values) -> list[Values]:
        return [jax.nn.sigmoid(logit) for logit in self.logits(params, latent)[0][1:]]

    def fresh_logits(self, params: Named, key: Values) -> Values:
        """Of the innermost clusters, with every level drawn anew."""
        top, settings = self.family.root(params)
        logit = top[None]
        for level, parent in enumerate(self.parents):
            logit = self.family.draw(jax.random.fold_in(key, level), logit[parent], settings[level])
        return logit

    def pointwise(self, params: Named, latent: Values) -> Values:
        """Each innermost cluster's log-probability given its parent, with its own value integrated out."""
        parent = self.logits(params, latent)[0][-2][self.parents[-1]]
        tally, setting = self.accuracy.apply(self.tally, params), self.family.root(params)[1][-1]

        def at(value: Values) -> Values:
            logit, logs = self.family.place(jnp.full(parent.shape, value), parent, setting, self.evidence)
            return logs + tally.own_log_probabilities(risk_at(logit))

        return logsumexp(jax.lax.map(at, _LATENTS) + np.log(np.hypot(_LATENTS, 2) * 0.1)[:, None], axis=0)

    def describe(self, params: Named) -> tuple[Values, Values, Values | None]:
        return self.family.describe(params)
