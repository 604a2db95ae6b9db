"""Each cluster's likelihood, averaged over a normal intercept or over a beta prevalence."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.scipy.special import logsumexp
from jaxtyping import Float

from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.core.logs import Risk
from jaxpool.models.clustered import beta_mixture
from jaxpool.protocols.chances import Chances

OverNodes = Callable[[Array], Array]  # from (node, cluster) values to their log-likelihoods

_ELEMENTS = 2**20  # held at once
_STENCIL = np.arange(-2.0, 3.0)
_DIFFERENCES = np.array([[0, -0.5, 0, 0.5, 0], [0, 1, -2, 1, 0], [-0.5, 1, 0, -1, 0.5]])
_COARSE = np.linspace(-5, 5, 11)
_MAX_STEPS = 60
_SPAN = 9.0  # of the nodes on each side, so that more of them resolve a steep edge and not an empty tail


def over_nodes(function: Callable[[Array], Array], cost: int) -> OverNodes:
    """`vmap`, or for large data a loop that keeps nothing between nodes."""

    def mapped(nodes: Float[Array, "node cluster"]) -> Float[Array, "node cluster"]:
        if cost * len(nodes) <= _ELEMENTS:
            return jax.vmap(function)(nodes)
        return jax.lax.map(jax.checkpoint(function), nodes)

    return mapped


@functools.cache
def _hermite(points: int) -> tuple[Float[HostArray, "node"], Float[HostArray, "node"]]:
    """Nodes, and log-weights for an integrand that includes the normal kernel."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    return nodes, np.log(weights) + nodes**2 / 2 - np.log(2 * np.pi) / 2


def _log_integrand(
    logs: OverNodes, sd: Float[Array, ""], z: Float[Array, "node cluster"]
) -> Float[Array, "node cluster"]:
    return logs(sd * z) - z**2 / 2


def _spacing(sd: Float[Array, ""]) -> Float[Array, ""]:
    return stop_gradient(0.01 / (1 + sd))


def modes(logs: OverNodes, sd: Float[Array, ""], clusters: int, *, concave: bool) -> Float[Array, "cluster"]:
    """The standardised intercept at which each cluster's integrand peaks. All clusters step together."""
    spacing, start = _spacing(sd), jnp.zeros(clusters)
    if not concave:
        values = _log_integrand(logs, sd, start[None, :] + _COARSE[:, None])
        start = jnp.asarray(_COARSE)[values.argmax(0)]

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        z, low, high, _, steps = state
        left, centre, right = _log_integrand(logs, sd, z[None, :] + spacing * _STENCIL[1:4, None])
        slope, curvature = (right - left) / (2 * spacing), (2 * centre - left - right) / spacing**2
        low, high = jnp.where(slope > 0, z, low), jnp.where(slope < 0, z, high)
        reach = (2 + steps) / (1 + sd)
        new = z + jnp.clip(slope / jnp.maximum(curvature, 0.1), -reach, reach)
        new = jnp.where((new < low) | (new > high), (low + high) / 2, new)
        return new, low, high, abs(new - z).max(), steps + 1

    far = jnp.full(clusters, jnp.inf)
    first: tuple[Array, ...] = (start, -far, far, jnp.asarray(1.0, float), jnp.asarray(0))
    return jax.lax.while_loop(lambda s: (s[3] > 1e-4 / (1 + sd)) & (s[4] < _MAX_STEPS), step, first)[0]


class Rule(NamedTuple):
    logs: Float[Array, "cluster"]  # each cluster's log-likelihood
    nodes: Float[Array, "node cluster"]  # standardised intercepts
    shares: Float[Array, "node cluster"]  # of each cluster's likelihood


def normal_mixture(logs: OverNodes, sd: Float[Array, ""], mode: Float[Array, "cluster"], points: int) -> Rule:
    """By adaptive Gauss-Hermite quadrature.

    One more Newton step from `mode` makes the nodes follow the parameters under differentiation, so the
    gradient is that of the value even where the rule is rough.
    """
    spacing = _spacing(sd)
    near = _log_integrand(logs, sd, mode[None, :] + spacing * _STENCIL[:, None])
    first, second, third = _DIFFERENCES @ (near - near[2:3]) / spacing ** np.arange(1, 4)[:, None]
    move = jnp.clip(first / jnp.maximum(-second, 0.1), -spacing, spacing)
    width = jax.lax.rsqrt(jnp.maximum(-second - third * move, 0.25))
    nodes, log_weights = _hermite(points)
    # Further points go half to a finer spacing, and half to the shoulder that test errors leave.
    width = jnp.minimum(width * max(points / 25, 1) ** 0.25, _SPAN / nodes[-1])
    z = (mode + move)[None, :] + nodes[:, None] * width[None, :]
    values = _log_integrand(logs, sd, z) + log_weights[:, None]
    total = logsumexp(values, axis=0)
    return Rule(total + jnp.log(width), z, jnp.exp(values - total[None, :]))


class _OneCluster(NamedTuple):
    """A cluster as the beta mixture's tally. Under `vmap`, all clusters' nodes are evaluated together."""

    logs: OverNodes
    individuals: Float[Array, ""]

    def largest_unit(self) -> Float[Array, ""]:
        return self.individuals

    def log_probabilities(self, risk: Risk) -> Float[Array, "node 1"]:
        together = self.logs(jax.lax.all_gather(risk.log_negative, "cluster").T)
        return together[:, jax.lax.axis_index("cluster")][:, None]

    def chances(self, risk: Risk) -> Chances:
        return Chances(self.log_probabilities(risk))


def log_beta_mixture(
    logs: OverNodes,
    mean: Float[Array, "cluster"],
    correlation: Float[Array, ""],
    individuals: Float[AnyArray, "cluster"],
    nodes: int,
) -> Float[Array, "cluster"]:
    """`logs` takes the log-probability that an individual is negative."""

    def one(mean: Float[Array, ""], individuals: Float[Array, ""]) -> Float[Array, ""]:
        tally = _OneCluster(logs, individuals)
        return beta_mixture.log_mixture(tally, mean, correlation, nodes)[0]

    return jax.vmap(one, axis_name="cluster")(mean, jnp.asarray(individuals))
