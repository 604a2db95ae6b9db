"""The clustered likelihood on a whole tile of prevalences and correlations, by one matrix product.

The model's lattice serves down to a small correlation, and a polynomial spans the rest of the way to 0. That
is good to about 1e-5 wherever a posterior usually lies, so each result is checked against the exact form.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpool.bayes.density import Marginal, Target, inside
from jaxpool.core import elementary
from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.batching import lanes
from jaxpool.core.logs import Risk
from jaxpool.models.clustered.beta_mixture import normalise
from jaxpool.models.clustered.lattice import Lattice
from jaxpool.models.clustered.problem import ClusteredProblem
from jaxpool.models.clustered.sums import Table
from jaxpool.protocols.base import Tally

TILE = 24
ROOM = 24.0  # of the lattice: the polynomial's error falls as its fifth power
_FLOOR = 1e-30  # of a probability. It can only add mass, which the check then sees.
_ANCHORS = np.arange(5.0)  # correlations, in units of the least that the lattice resolves
_LAGRANGE = np.linalg.inv(np.vander(_ANCHORS, increasing=True))


def can_tile(target: Target) -> bool:
    likelihood = target.likelihood
    return isinstance(likelihood, Marginal) and likelihood.can_tabulate and target.size == 2


def on_tile(target: Target, axes: Float[Array, "both_axes"]) -> Float[Array, "row column"]:
    """The log-density at every pair from two axes of coordinates, laid end to end."""
    assert isinstance(target.likelihood, Marginal)
    problem, parameters = target.likelihood.problem, target.likelihood.parameters
    assert isinstance(problem, ClusteredProblem)
    assert problem.lattice is not None
    mesh = jnp.stack(jnp.meshgrid(axes[:TILE], axes[TILE:], indexing="ij"), axis=-1)
    vectors = jax.vmap(lambda x: inside(parameters, target.prior.decode(x)))(axes.reshape(2, TILE).T)
    log_prior = jax.vmap(jax.vmap(target.prior.log_density))(mesh)
    return log_prior + _log_likelihood(problem.tally, problem.lattice, vectors[:, 0], vectors[:, 1:]).T


def _single(values: AnyArray) -> Array:
    return lanes.once(jnp.asarray(values, jnp.float32))


def _mixtures(
    table: Table, lattice: Lattice, prevalence: Float[Array, "row"], correlation: Float[Array, "column row"]
) -> Float[Array, "unit column row"]:
    """Each unit's probability over its scale, in single precision, which is three times as fast."""
    # The log-density is measured from that of the middle row, so that little cancels.
    centre, p, total = prevalence[TILE // 2], prevalence[None], 1 / correlation - 1
    nodes = lattice.log_kernel(centre), lattice.terms[1] - jnp.log(centre / (1 - centre))
    points = (
        total,
        total * (p - centre),
        total * (p * jnp.log(p / centre) + (1 - p) * jnp.log((1 - p) / (1 - centre))),
    )
    (kernel, logit), (total, shift, peak) = (
        (_single(x)[:, None] for x in nodes),
        (_single(x.ravel())[None] for x in points),
    )
    rows = _single(jnp.concatenate([lattice.moments, table.likelihood]) * lattice.powers[:1])
    weights = jnp.exp(kernel * total + logit * shift - peak)
    sums = jnp.matmul(rows, weights, precision="highest").reshape(-1, *correlation.shape)
    factor, ends = normalise(p + 0 * correlation, correlation, sums[:3])
    at_zero, at_one = _single(table.likelihood.T[:2, :, None, None]) * _single(jnp.maximum(ends, 0))[:, None]
    return _single(factor)[None] * sums[3:] + at_zero + at_one


def _log_likelihood(
    tally: Tally, lattice: Lattice, prevalence: Float[Array, "row"], correlation: Float[Array, "column 1"]
) -> Float[Array, "column row"]:
    table = Table.of(tally, lattice, tally.log_probabilities(lattice.risk).T)
    least = lattice.least_correlation(table.tests, table.individuals, prevalence, 1.5)[None]
    columns = jnp.concatenate([least * _ANCHORS[1:, None], jnp.maximum(correlation, least)])
    resolved = jnp.maximum(_mixtures(table, lattice, prevalence, columns), _FLOOR)
    unclustered = _single(jnp.exp(tally.log_probabilities(Risk.at(prevalence)).T - table.log_scale[:, None]))
    anchors = jnp.concatenate([jnp.maximum(unclustered, _FLOOR)[:, None], resolved[:, :4]], axis=1)
    # With few positives expected the probability is nearly a polynomial. With many, its logarithm is.
    few = ((prevalence * (1 - prevalence))[None] * tally.individuals()[:, None] < 1)[:, None]
    anchors = lanes.once(jnp.where(few, anchors, elementary.single_log(anchors)))
    place = jnp.minimum(correlation / least, 1)
    basis = _single(elementary.polynomial(place[None], list(jnp.asarray(_LAGRANGE)[:, :, None, None])))
    spanned = functools.reduce(jnp.add, (basis[None, i] * anchors[:, i, None] for i in range(len(_ANCHORS))))
    covered = (place == 1)[None]
    direct = elementary.single_log(jnp.where(covered, resolved[:, 4:], jnp.maximum(spanned, _FLOOR)))
    units = jnp.where(covered | few, direct, spanned).astype(float)
    return (tally.weight[:, None, None] * units).sum(0) + table.offset
