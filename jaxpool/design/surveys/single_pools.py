"""The chance and the Fisher information of one pool, for many sizes at once."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxpool.assay import Assay, Response
from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.core.batching.compiling import top_level_jit
from jaxpool.core.logs import Risk
from jaxpool.core.precision import inside_jit, to_host
from jaxpool.core.trees import is_traced, namespace, round_up
from jaxpool.inference.derivatives import OutcomeProblem
from jaxpool.models.independent import IndependentProblem
from jaxpool.protocols.pools.tally import SinglePools


def response_of(assay: Assay, sizes: Int[HostArray, "size"]) -> Response:
    return assay._response(np.asarray(sizes), np.zeros(len(sizes), int), 1)


def information_of(response: Response, prevalence: Float[AnyArray, ""]) -> Float[Array, "size"]:
    """Of one pool of each kind."""
    both = 2 * len(response.size)
    outcomes = OutcomeProblem(
        IndependentProblem(SinglePools(response, np.ones(both), np.zeros(()))), np.zeros(both)
    )
    weights, scores = outcomes.weighted_scores(prevalence[None])
    positive, negative = (weights * scores[:, 0] ** 2).reshape(2, -1)
    return positive + negative


def _tabulate(
    response: Response, prevalences: Float[AnyArray, "node"]
) -> tuple[Float[Array, "node size"], Float[Array, "node size"]]:
    chances = jnp.exp(response.log_probabilities(Risk.at(prevalences))[0])
    return chances, jax.vmap(information_of, (None, 0))(response, prevalences)


def tabulate(
    assay: Assay, prevalence: Float[AnyArray, "*batch"] | float, sizes: Int[HostArray, "size"]
) -> tuple[Float[AnyArray, "*batch size"], Float[AnyArray, "*batch size"]]:
    """A pool's chance of a positive test, and its information, with axes (*prevalence, size)."""
    response = response_of(assay, np.resize(sizes, round_up(len(sizes), 64)))
    flat = namespace(prevalence).ravel(prevalence)
    run = _tabulate if is_traced(response, flat) or inside_jit() else top_level_jit(_tabulate, quick=True)
    chances, information = (
        x[:, : len(sizes)].reshape(*np.shape(prevalence), -1) for x in to_host(run(response, flat))
    )
    return chances, information
