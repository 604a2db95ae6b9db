"""The likelihood of nested clusters, with a latent value for each cluster of each level."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Float, Int

from jaxpool.bayes.density import over_points
from jaxpool.bayes.hierarchy.families import Family
from jaxpool.bayes.hierarchy.levels import Level
from jaxpool.bayes.priors.coordinates import Named, shared, sigmoid
from jaxpool.bayes.uncertain_accuracy import Accuracy
from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.core.logs import Risk
from jaxpool.core.trees import pytree, static
from jaxpool.protocols.base import Tally

_LOGITS = np.linspace(-22, 12, 512)
_LATENTS = np.sinh(np.linspace(-2.4, 2.4, 49)) * 2  # for integrating out one latent value
_REACH = 50.0  # sinh of this is beyond the latent value of any logit that a tiny beta shape can give


def risk_at(logit: Float[Array, "cluster"]) -> Risk:
    return Risk(-jax.nn.softplus(-logit), -jax.nn.softplus(logit))


def _at_logit(tally: Tally, logit: Float[Array, ""]) -> Float[Array, "unit"]:
    return tally.log_probabilities(risk_at(logit[None]))[0]


def _pseudo_counts(tally: Tally, clusters: int) -> tuple[Float[HostArray, "2 cluster"], Float[HostArray, ""]]:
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
    parents: tuple[Int[AnyArray, "_"], ...]
    evidence: Float[AnyArray, "2 cluster"]
    overall: Float[AnyArray, ""]
    family: Family = static()

    @classmethod
    def of(cls, family: Family, tally: Tally, accuracy: Accuracy, levels: list[Level]) -> "Hierarchy":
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

    def _evidence(self, settings: Float[Array, "level"]) -> list[Float[AnyArray, "2 cluster"]]:
        """What the data say about the clusters of each level."""
        evidence = [self.evidence]
        for level in range(len(self.parents) - 1, 0, -1):
            weakened = self.family.weaken(evidence[0], settings[level], self.overall)
            evidence.insert(0, jax.ops.segment_sum(weakened.T, self.parents[level], self.sizes[level - 1]).T)
        return evidence

    def logits(
        self, params: Named, latent: Float[Array, "latent"]
    ) -> tuple[list[Float[Array, "cluster"]], Float[Array, ""]]:
        """Of the top and then of each level's clusters, and the log-density of the latent values."""
        top, settings = self.family.root(params)
        evidence = self._evidence(settings)
        logits, total = [top[None]], jnp.zeros(())
        for level, part in enumerate(jnp.split(latent, np.cumsum(self.sizes)[:-1])):
            logit, logs = self.family.place(
                part, logits[-1][self.parents[level]], settings[level], evidence[level]
            )
            logits.append(logit)
            total += logs.sum()
        return logits, total

    def log_density(self, params: Named, latent: Float[Array, "latent"]) -> Float[Array, ""]:
        logits, log_latent = self.logits(params, latent)
        return log_latent + self.log_likelihood(params, logits[-1]) + self.accuracy.log_possible(params)

    def log_likelihood(self, params: Named, logit: Float[Array, "cluster"]) -> Float[Array, ""]:
        tally = self.accuracy.apply(self.tally, params)
        return tally.own_log_probabilities(risk_at(logit)).sum() + tally.constant

    def prevalences(self, params: Named, latent: Float[Array, "latent"]) -> Float[Array, "latent"]:
        """Of each level's clusters, one level after another."""
        return jax.nn.sigmoid(jnp.concatenate(self.logits(params, latent)[0][1:]))

    def _fresh(self, params: Named, key: Array) -> list[Float[Array, "cluster"]]:
        top, settings = self.family.root(params)
        logits = [top[None]]
        for level, parent in enumerate(self.parents):
            logits.append(
                self.family.draw(jax.random.fold_in(key, level), logits[-1][parent], settings[level])
            )
        return logits

    def fresh_logits(self, params: Named, key: Array) -> Float[Array, "cluster"]:
        """Of the innermost clusters, with every level drawn anew."""
        return self._fresh(params, key)[-1]

    def fresh_latent(self, params: Named, key: Array) -> Float[Array, "latent"]:
        """The latent values of new clusters, found by inverting the increasing map to their logits."""
        settings, logits = self.family.root(params)[1], self._fresh(params, key)

        def invert(level: int, evidence: AnyArray) -> Array:
            parent = logits[level][self.parents[level]]

            def halve(step: Array, t: Array) -> Array:
                placed = self.family.place(jnp.sinh(t), parent, settings[level], evidence)[0]
                return t + jnp.where(placed < logits[level + 1], _REACH, -_REACH) * 0.5 ** (step + 1)

            return jnp.sinh(jax.lax.fori_loop(0, 60, halve, jnp.zeros_like(parent)))

        return jnp.concatenate([invert(*each) for each in enumerate(self._evidence(settings))])

    def pointwise(self, params: Named, latent: Float[Array, "latent"]) -> Float[Array, "cluster"]:
        """Each innermost cluster's log-probability given its parent, with its own value integrated out."""
        parent = self.logits(params, latent)[0][-2][self.parents[-1]]
        tally, setting = self.accuracy.apply(self.tally, params), self.family.root(params)[1][-1]

        def at(value: Array) -> Array:
            logit, logs = self.family.place(jnp.full(parent.shape, value), parent, setting, self.evidence)
            return logs + tally.own_log_probabilities(risk_at(logit))

        return logsumexp(jax.lax.map(at, _LATENTS) + np.log(np.hypot(_LATENTS, 2) * 0.1)[:, None], axis=0)

    def describe(self, params: Named) -> Float[Array, "summary"]:
        """The mean prevalence, each level's correlation, and then each level's standard deviation if any."""
        prevalence, correlations, sds = self.family.describe(params)
        return jnp.concatenate([prevalence[None], correlations, *([] if sds is None else [sds])])
