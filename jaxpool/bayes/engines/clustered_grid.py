"""The clustered likelihood on a whole tile of prevalences and correlations, by one matrix product.

The model's lattice serves down to a small correlation, and a polynomial spans the rest of the way to 0. That
is good to about 1e-5 wherever a posterior usually lies, so each result is checked against the general form.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpool.bayes.density import Marginal, Target, inside
from jaxpool.core import elementary
from jaxpool.core.arrays import Array
from jaxpool.core.logs import Risk
from jaxpool.models.clustered.lattice import Lattice
from jaxpool.models.clustered.problem import ClusteredProblem
from jaxpool.models.clustered.sums import Table
from jaxpool.protocols.base import Tally

TILE = 24
ROOM = 24.0  # of the lattice: the polynomial's error falls as its fifth power
_ANCHORS = np.arange(5.0)  # correlations, in units of the least that the lattice resolves
_LAGRANGE = np.linalg.inv(np.vander(_ANCHORS, increasing=True))


def can_tile(target: Target) -> bool:
    return getattr(getattr(target.likelihood, "problem", None), "lattice", None) is not None


def on_tile(target: Target, axes: Float[Array, "both_axes"]) -> Float[Array, "row column"]:
    """The log-density at every pair from two axes of coordinates, laid end to end."""
    assert isinstance(target.likelihood, Marginal)
    problem, parameters = target.likelihood.problem, target.likelihood.parameters
    assert isinstance(problem, ClusteredProblem)
    assert problem.lattice is not None
    mesh = jnp.stack(jnp.meshgrid(axes[:TILE], axes[TILE:], indexing="ij"), axis=-1)
    vectors = jax.vmap(lambda x: inside(parameters, target.prior.decode(x)))(axes.reshape(2, TILE).T)
    log_prior = jax.vmap(jax.vmap(target.prior.log_density))(mesh)
    return log_prior + _log_likelihood(problem.tally, problem.lattice, vectors[:, 0], vectors[:, 1])


def _log_likelihood(
    tally: Tally, lattice: Lattice, prevalences: Float[Array, "row"], correlations: Float[Array, "column"]
) -> Float[Array, "row column"]:
    table = Table.of(tally, lattice, tally.log_probabilities(lattice.risk).T)

    def row(prevalence: Array, log_unclustered: Array) -> Array:
        least = lattice.least_correlation(table.tests, table.individuals, prevalence, 1.5)
        columns = jnp.concatenate([least * _ANCHORS[1:], jnp.maximum(correlations, least)])
        resolved = jnp.maximum(lattice.masses(prevalence + 0 * columns, columns) @ table.likelihood.T, 1e-150)
        anchors = jnp.concatenate(
            [jnp.exp(jnp.maximum(log_unclustered - table.log_scale, -345))[None], resolved[:4]]
        )
        basis = jnp.vander(jnp.minimum(correlations / least, 1), 5, increasing=True) @ _LAGRANGE
        # With few positives expected the probability is nearly a polynomial. With many, its logarithm is.
        few = (prevalence * (1 - prevalence) * tally.individuals() < 1)[None, :]
        spanned, covered = basis @ jnp.where(few, anchors, jnp.log(anchors)), (correlations >= least)[:, None]
        direct = elementary.log(jnp.where(covered, resolved[4:], jnp.maximum(spanned, 1e-150)))
        return (jnp.where(covered | few, direct, spanned) + table.log_scale[None, :]) @ tally.weight

    return jax.vmap(row)(prevalences, tally.log_probabilities(Risk.at(prevalences))) + tally.constant
