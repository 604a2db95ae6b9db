"""The clustered likelihood on a whole tile of prevalences and correlations, by one matrix product.

A fixed rule serves down to a small correlation, and a polynomial spans the rest of the way to 0. That is
good to about 1e-5 wherever a posterior usually lies, so each result is checked against the general form.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpool.bayes.density import Marginal, Target, inside
from jaxpool.core.logs import Risk
from jaxpool.core.trees import Values
from jaxpool.models.clustered.fixed_rule import FixedRule
from jaxpool.models.clustered.model import ClusteredProblem
from jaxpool.protocols.base import Tally

TILE = 24
_STEP = 1.15  # between nodes, in units of a kernel's standard deviation
_ANCHORS = np.arange(5.0)  # correlations, in units of the least that the rule covers
_LAGRANGE = np.linalg.inv(np.vander(_ANCHORS, increasing=True))


class _Enlarged(NamedTuple):
    """A tally that claims larger units, for which a fixed rule places closer nodes."""

    tally: Tally
    individuals: float

    def largest_unit(self) -> float:
        return self.individuals

    def log_probabilities(self, risk: Risk) -> Values:
        return self.tally.log_probabilities(risk)


def can_tile(target: Target) -> bool:
    likelihood = target.likelihood
    return isinstance(likelihood, Marginal) and type(likelihood.problem) is ClusteredProblem


def on_tile(target: Target, axes: Values) -> Values:
    """The log-density at every pair from two axes of coordinates, laid end to end."""
    assert isinstance(target.likelihood, Marginal)
    assert isinstance(target.likelihood.problem, ClusteredProblem)
    parameters = target.likelihood.parameters
    mesh = jnp.stack(jnp.meshgrid(axes[:TILE], axes[TILE:], indexing="ij"), axis=-1)
    vectors = jax.vmap(lambda x: inside(parameters, target.prior.decode(x)))(axes.reshape(2, TILE).T)
    log_prior = jax.vmap(jax.vmap(target.prior.log_density))(mesh)
    return log_prior + _log_likelihood(target.likelihood.problem, vectors[:, 0], vectors[:, 1])


def _log_likelihood(problem: ClusteredProblem, prevalences: Values, correlations: Values) -> Values:
    tally, nodes = problem.tally, 5 * problem.nodes // 2
    trials = (_STEP * nodes - 16) ** 2 / 12
    rule = FixedRule.of(_Enlarged(tally, (trials - 60) / 1.5), nodes)  # type: ignore[arg-type]
    least = 1 / (trials - tally.largest_unit())
    columns = jnp.concatenate([least * _ANCHORS[1:], jnp.maximum(correlations, least)])
    pairs = jnp.stack(jnp.meshgrid(prevalences, columns, indexing="ij"), axis=-1)
    ruled = jax.vmap(lambda pair: rule.probabilities(pair, derivatives=False))(pairs.reshape(-1, 2))
    anchors, direct = jnp.split(jnp.maximum(ruled, 1e-150).reshape(TILE, len(columns), -1), [4], axis=1)

    log_unclustered = tally.log_probabilities(Risk.at(prevalences)) - rule.log_scale[None, :]
    anchors = jnp.concatenate([jnp.exp(jnp.maximum(log_unclustered, -345))[:, None, :], anchors], axis=1)
    basis = jnp.vander(jnp.minimum(correlations / least, 1), 5, increasing=True) @ _LAGRANGE
    # With few positives expected the probability is nearly a polynomial. With many, its logarithm is.
    few = ((prevalences * (1 - prevalences))[:, None] * tally.individuals()[None, :] < 1)[:, None, :]
    spanned = jnp.einsum("ca,pau->pcu", basis, jnp.where(few, anchors, jnp.log(anchors)))
    covered = (correlations >= least)[None, :, None]
    logs = jnp.where(
        covered | few, jnp.log(jnp.where(covered, direct, jnp.maximum(spanned, 1e-150))), spanned
    )
    return (logs + rule.log_scale[None, None, :]) @ tally.weight + tally.constant
