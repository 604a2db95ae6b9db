"""How a cluster's prevalence varies round its parent's: as a beta, or as a normal on the logit scale.

Each cluster has one latent value, and a smooth increasing map takes it to the logit of the prevalence. The
density is exact whatever the map. The map is chosen to make the latent value nearly standard normal given the
parent and the data, which removes the funnel at little clustering and the ridge at much.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Float

from jaxpool.assay import Assay
from jaxpool.bayes.priors.choices import Beta, Choice, Spread
from jaxpool.bayes.priors.coordinates import Named, clamp
from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.models.independent import Independent
from jaxpool.models.parameters import Parameter

_LOG_ROOT_TAU = 0.5 * np.log(2 * np.pi)
_NORMAL_NODES = np.linspace(-9, 9, 121)
_NORMAL_WEIGHTS = np.exp(-(_NORMAL_NODES**2) / 2) / np.exp(-(_NORMAL_NODES**2) / 2).sum()


class LogitNormal:
    """The logit of each cluster's prevalence is an intercept plus a normal effect for each level.

    A model for `posterior`. Its priors are on `intercept`, on the total standard deviation `sd` and, for
    nested clusters, on the `shares` of the variance. The defaults are those of PoolTestR (McLure et al.,
    2021). The posterior also holds the mean `prevalence` over all clusters, and each level's correlation.
    """

    _why_not_a_model = (
        "LogitNormal is for posteriors only. For its maximum likelihood, use regress with (1 | cluster)."
    )

    def __init__(self, assay: Assay | None = None):
        self.assay = Independent(assay).assay

    def __repr__(self) -> str:
        return repr(Independent(self.assay)).replace("Independent", "LogitNormal", 1)


def _shares(params: Named) -> Float[AnyArray, "level"]:
    return params["shares"] if "shares" in params else jnp.ones(1)


class BetaFamily:
    """A level's setting is the sum of the beta's shapes. Evidence counts positives and negatives."""

    @staticmethod
    def defaults() -> dict[str, Choice]:
        return {"prevalence": Beta(0.5, 0.5), "correlation": Spread()}

    @staticmethod
    def root(params: Named) -> tuple[Float[Array, ""], Float[Array, "level"]]:
        """The logit at the top, and each level's setting."""
        p, steps = clamp(params["prevalence"], 1e-40, 1 - 1e-15), params["correlation"] * _shares(params)
        own = steps / (1 - jnp.cumsum(steps) + steps)
        # Beyond 1e10 the beta's log-density would be lost in rounding.
        return jnp.log(p) - jnp.log1p(-p), clamp(1 - own, 1e-12, 1) / (own + 1e-10)

    @staticmethod
    def evidence(counts: Float[HostArray, "2 cluster"]) -> Float[HostArray, "2 cluster"]:
        return counts

    @staticmethod
    def weaken(
        evidence: Float[AnyArray, "2 cluster"], setting: Float[Array, ""], logit: Float[AnyArray, ""]
    ) -> Float[Array, "2 cluster"]:
        """What the clusters' evidence says about their parent."""
        shapes = setting * jax.nn.sigmoid(jnp.stack([logit, -logit]))[:, None]
        first = jnp.minimum(evidence, 1)
        return first + shapes * jnp.log1p((evidence - first) / (shapes + 0.5))

    @staticmethod
    def place(
        latent: Float[Array, "cluster"],
        parent: Float[Array, "cluster"],
        setting: Float[Array, ""],
        evidence: Float[AnyArray, "2 cluster"],
    ) -> tuple[Float[Array, "cluster"], Float[Array, "cluster"]]:
        """The logits, and the log-density of each latent value."""
        a, b = setting * jax.nn.sigmoid(parent) + 1e-30, setting * jax.nn.sigmoid(-parent) + 1e-30
        first, second = a + evidence[0], b + evidence[1]
        # Close to the quantile function of the logit of a beta, for tiny shapes as for large ones.
        width = jnp.hypot(1 / (1 + jnp.sqrt(1 + first)), 1 / (1 + jnp.sqrt(1 + second)))
        stretch = jnp.sqrt(2.55 + latent**2 / 4)
        odds = latent * stretch  # near the logit of the normal distribution function, and far cheaper
        below, above = -jax.nn.softplus(-odds), -jax.nn.softplus(odds)
        logit = jnp.log((first + 0.5) / (second + 0.5)) + width * latent + below / first - above / second
        slope = width + (2 * stretch - 2.55 / stretch) * (jnp.exp(above) / first + jnp.exp(below) / second)
        kernel = -a * jax.nn.softplus(-logit) - b * jax.nn.softplus(logit)
        return logit, kernel - gammaln(a) - gammaln(b) + gammaln(setting + 2e-30) + jnp.log(slope)

    @staticmethod
    def draw(
        key: Array, parent: Float[Array, "cluster"], setting: Float[Array, ""]
    ) -> Float[Array, "cluster"]:
        shapes = setting * jax.nn.sigmoid(jnp.stack([parent, -parent])) + 1e-30
        first, second = jax.random.loggamma(key, shapes)
        return first - second

    @staticmethod
    def describe(
        params: Named,
    ) -> tuple[Float[Array, ""], Float[Array, "level"], Float[Array, "level"] | None]:
        """The mean prevalence, and by level the correlation and any standard deviation."""
        return jnp.asarray(params["prevalence"]), jnp.cumsum(_shares(params)) * params["correlation"], None


class NormalFamily:
    """A level's setting is its standard deviation. Evidence is a precision, and a mean times that."""

    parameters = (Parameter("intercept", -np.inf, np.inf), Parameter("sd", 0.0, np.inf))

    @staticmethod
    def defaults() -> dict[str, Choice]:
        import numpyro.distributions as dist

        half = dist.FoldedDistribution(dist.StudentT(3.0, 0.0, 2.5))
        return {"intercept": dist.StudentT(3.0, 0.0, 4.0), "sd": half}

    @staticmethod
    def root(params: Named) -> tuple[Float[Array, ""], Float[Array, "level"]]:
        return jnp.asarray(params["intercept"]), jnp.sqrt(_shares(params)) * params["sd"]

    @staticmethod
    def evidence(counts: Float[HostArray, "2 cluster"]) -> Float[HostArray, "2 cluster"]:
        positive, negative = counts + 1e-9
        precision = positive * negative / (positive + negative)
        return np.stack([precision, precision * np.log(positive / negative)])

    @staticmethod
    def weaken(
        evidence: Float[AnyArray, "2 cluster"], setting: Float[Array, ""], logit: Float[AnyArray, ""]
    ) -> Float[Array, "2 cluster"]:
        return jnp.divide(evidence, 1 + setting**2 * evidence[:1])

    @staticmethod
    def place(
        latent: Float[Array, "cluster"],
        parent: Float[Array, "cluster"],
        setting: Float[Array, ""],
        evidence: Float[AnyArray, "2 cluster"],
    ) -> tuple[Float[Array, "cluster"], Float[Array, "cluster"]]:
        gain = 1 + evidence[0] * setting**2
        effect = setting * (evidence[1] - evidence[0] * parent) / gain + latent / jnp.sqrt(gain)
        return parent + setting * effect, -(effect**2) / 2 - _LOG_ROOT_TAU - jnp.log(gain) / 2

    @staticmethod
    def draw(
        key: Array, parent: Float[Array, "cluster"], setting: Float[Array, ""]
    ) -> Float[Array, "cluster"]:
        return parent + setting * jax.random.normal(key, parent.shape)

    @staticmethod
    def describe(
        params: Named,
    ) -> tuple[Float[Array, ""], Float[Array, "level"], Float[Array, "level"] | None]:
        intercept, sds = NormalFamily.root(params)
        flipped = -abs(intercept)  # the rarer outcome keeps its digits, and has the same correlation
        totals = jnp.sqrt(jnp.cumsum(sds**2))
        means = []
        for level in range(len(sds)):
            logits = flipped + totals[level] * _NORMAL_NODES
            if level == len(sds) - 1:
                means.append(jax.nn.sigmoid(logits))
            else:
                within = jnp.linalg.norm(sds[level + 1 :]) * _NORMAL_NODES
                means.append(jax.nn.sigmoid(logits[:, None] + within[None, :]) @ _NORMAL_WEIGHTS)
        mean = jnp.maximum(means[-1] @ _NORMAL_WEIGHTS, 1e-300)
        correlations = (jnp.stack(means) - mean) ** 2 @ _NORMAL_WEIGHTS / (mean * (1 - mean))
        return jnp.where(intercept > 0, 1 - mean, mean), correlations, sds


Family: TypeAlias = type[BetaFamily] | type[NormalFamily]
