"""What the draws of the parameters imply for each cluster: its prevalence, its likelihood and new results."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpool.bayes.binding import Setup
from jaxpool.bayes.density import Marginal, Target, inside, over_points
from jaxpool.bayes.priors.coordinates import Named, shared
from jaxpool.bayes.uncertain_accuracy import Accuracy, assay_at
from jaxpool.core.logs import restore_infinity
from jaxpool.core.trees import Values, pick
from jaxpool.errors import InputError
from jaxpool.inference.simulation import simulate
from jaxpool.models.clustered import beta_mixture
from jaxpool.models.clustered.approximate import ClusteredApprox
from jaxpool.models.clustered.model import Clustered
from jaxpool.models.independent import Independent
from jaxpool.protocols.pools.data import Pools

_FINER = 3  # times the nodes that integration needs


def _by_cluster(setup: Setup, model: Any) -> Marginal:
    flat = setup.flat
    problem = model._problem(flat._cluster_tally(model.assay), flat)
    return Marginal(
        problem, Accuracy.of(model.assay, flat, setup.uncertain, "ordered"), model._parameters, False
    )


def _seeds(generator: np.random.Generator, number: int) -> Values:
    return generator.integers(2**32, size=(number, 2), dtype=np.uint32)


def prevalences(setup: Setup, x: Values, generator: np.random.Generator, level: int = -1) -> Values:
    """With axes (draw, cluster), given each cluster's results."""
    if setup.hierarchical:
        return over_points(_latent_prevalences, setup.target, x)[level]
    params, clusters = setup.target.prior.decode(x), setup.data._clusters
    if isinstance(setup.model, Independent):
        return np.repeat(params["prevalence"][:, None], clusters, axis=1)
    if not isinstance(setup.model, Clustered | ClusteredApprox):
        raise InputError(f"{setup.title} does not say how a cluster's prevalence depends on its results.")
    marginal = _by_cluster(setup, Clustered(setup.model.assay))
    uniforms = generator.random((len(x), 2, marginal.problem.tally.weight.shape[-1]))
    return over_points(_conditional, marginal, params, uniforms, expected=8 * len(x))[:, :clusters]


def _latent_prevalences(target: Target, x: Values) -> list[Values]:
    return target.likelihood.prevalences(*target.split(x))


def _conditional(marginal: Marginal, params: Named, uniforms: Values) -> Values:
    """Inverts each cluster's conditional distribution, whose log-density is linear between close logits."""
    problem = marginal.problem_at(params)
    prevalence, correlation = inside(marginal.parameters, params)
    shapes = beta_mixture.shapes_of(prevalence, correlation)
    nodes = beta_mixture.place_nodes(_FINER * problem.nodes, problem.tally.largest_unit(), shapes)
    risk = pick(nodes.risk(), slice(-2))
    logit = risk.log_positive - risk.log_negative
    logs = (shapes @ jnp.stack(risk))[:, None] + problem.tally.log_probabilities(risk)
    logs = jnp.maximum(logs - logs.max(0)[None, :], -600)
    width, rise = jnp.diff(logit)[:, None], jnp.diff(logs, axis=0)
    rise = jnp.where(abs(rise) < 1e-9, 1e-9, rise)
    # Beyond the nodes the density of the logit is exponential. With a tiny shape, most of the mass is there.
    decay = jnp.maximum(jnp.stack([rise[0] / width[0], -rise[-1] / width[-1]]), shapes[:, None])
    decay = jnp.where(decay < shapes[:, None] + 1e-3, shapes[:, None], decay)
    heights = jnp.exp(logs)
    masses = [
        heights[:1] / decay[:1],
        heights[:-1] * width * jnp.expm1(rise) / rise,
        heights[-1:] / decay[1:],
    ]
    total = jnp.cumsum(jnp.concatenate(masses), axis=0)
    piece = (total < (uniforms[0] * total[-1])[None, :]).sum(0)
    cell = jnp.clip(piece - 1, 0, len(width) - 1)
    slope = jnp.take_along_axis(rise, cell[None, :], 0)[0]
    drawn = logit[cell] + width[cell, 0] * jnp.log1p(uniforms[1] * jnp.expm1(slope)) / slope
    beyond = jnp.log1p(-uniforms[1])[None, :] / decay
    drawn = jnp.where(
        piece == 0, logit[0] + beyond[0], jnp.where(piece > len(width), logit[-1] - beyond[1], drawn)
    )
    return jax.nn.sigmoid(drawn)


def pointwise(setup: Setup, x: Values) -> Values:
    """Each cluster's log-probability, with axes (draw, cluster)."""
    params = setup.target.prior.decode(x)
    if not setup.built_in:
        return pointwise_of_own(setup, params)
    if setup.hierarchical:
        return _normalised(setup, over_points(_latent_pointwise, setup.target, x))
    return _normalised(setup, over_points(_units, _by_cluster(setup, setup.model), params))


def pointwise_if_absent(setup: Setup, params: Named) -> Values:
    if not setup.built_in:
        return pointwise_of_own(setup, params)
    return _normalised(setup, over_points(_units, _by_cluster(setup, Independent(setup.model.assay)), params))


def _latent_pointwise(target: Target, x: Values) -> Values:
    return target.likelihood.pointwise(*target.split(x))


def _units(marginal: Marginal, params: Named) -> Values:
    return restore_infinity(
        marginal.problem_at(params).unit_log_probabilities(inside(marginal.parameters, params))
    )


def _normalised(setup: Setup, logs: Values) -> Values:
    return logs[:, : setup.data._clusters] + setup.data._cluster_constants()


def pointwise_of_own(setup: Setup, params: Named) -> Values:
    """A user's function sees each cluster alone, with the other rows emptied."""
    data, model = setup.data, setup.model
    parts = model.log_likelihood(
        {name: x[:, None] for name, x in params.items()}, data._apart(keep_rows=True)
    )
    if not np.allclose(np.sum(parts, axis=1), model.log_likelihood(params, data), rtol=1e-8, atol=1e-8):
        raise InputError(f"A pointwise log-likelihood of {setup.title} needs independent clusters.")
    return np.asarray(parts)


def fresh_prevalences(setup: Setup, x: Values, generator: np.random.Generator) -> Values:
    """Of new clusters in the places of the observed ones."""
    if isinstance(setup.model, Independent):
        return prevalences(setup, x, generator)
    if setup.hierarchical:
        return over_points(_fresh_latent, setup.target, x, _seeds(generator, len(x)))
    params = setup.target.prior.decode(x)
    p, d = params["prevalence"][:, None], np.maximum(params["correlation"][:, None], 1e-15)
    shapes = np.maximum(np.stack([p, 1 - p]) * (1 - d) / d, 1e-300)
    return generator.beta(shapes[0], shapes[1], (len(x), setup.data._clusters))


def _fresh_latent(target: Target, x: Values, key: Values) -> Values:
    return jax.nn.sigmoid(target.likelihood.fresh_logits(target.prior.decode(x), key))


def results_at(setup: Setup, params: Named, prevalence: Values, generator: np.random.Generator) -> Any:
    """A batch of datasets from each draw's accuracy and cluster prevalences."""
    design = setup.data._design_only()
    flat = design._take(np.zeros(1, int))
    accuracy = dataclasses.replace(
        Accuracy.of(setup.model.assay, flat, setup.uncertain, "any"), data=flat._for_kernel()
    )
    values = {name: params[name] for name in setup.uncertain}
    if isinstance(design, Pools):  # NumPy draws binomials many times faster
        chances = over_points(_chances, accuracy, prevalence, values)
        return design._with_results(generator.binomial(design.count, chances))
    return design._with_results(
        over_points(_draw, accuracy, prevalence, values, _seeds(generator, len(prevalence)))
    )


def _sampler(accuracy: Accuracy, values: Named) -> Any:
    return pick(shared(accuracy.data)._sampler(assay_at(accuracy.assay, values)), 0)


def _chances(accuracy: Accuracy, prevalence: Values, values: Named) -> Values:
    return _sampler(accuracy, values).chances(prevalence)


def _draw(accuracy: Accuracy, prevalence: Values, values: Named, key: Values) -> Values:
    return _sampler(accuracy, values).draw(key, prevalence)


def simulated(setup: Setup, params: Named, generator: np.random.Generator) -> Any:
    """By the model's own sampler."""
    return simulate(setup.model, params, setup.data, key=int(generator.integers(2**31)))
