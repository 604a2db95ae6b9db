"""What the draws of the parameters imply for each cluster: its prevalence, its likelihood and new results."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, UInt32

from jaxpool.assay import Assay
from jaxpool.bayes.binding import Setup
from jaxpool.bayes.density import Marginal, inside, over_points
from jaxpool.bayes.engines.interface import Draws, decoded
from jaxpool.bayes.hierarchy.likelihood import Hierarchy
from jaxpool.bayes.priors.coordinates import Named, shared
from jaxpool.bayes.uncertain_accuracy import Accuracy, assay_at
from jaxpool.core.arrays import Array, HostArray
from jaxpool.core.logs import restore_infinity
from jaxpool.core.trees import pick, pytree
from jaxpool.errors import InputError
from jaxpool.inference.simulation.drawing import simulate
from jaxpool.models.base import TallyModel, TallyProblem
from jaxpool.models.clustered import beta_mixture
from jaxpool.models.clustered.approximate import ClusteredApprox
from jaxpool.models.clustered.model import Clustered
from jaxpool.models.clustered.problem import ClusteredProblem
from jaxpool.models.coinfection.model import Coinfection
from jaxpool.models.independent import Independent
from jaxpool.protocols.base import CountSampler, Data

_FINER = 3  # times the nodes that integration needs


def _by_cluster(setup: Setup, model: TallyModel) -> Marginal:
    flat = setup.flat
    problem = model._problem(flat._cluster_tally(model.assay), flat)
    return Marginal(
        problem, Accuracy.of(model.assay, flat, setup.uncertain, "ordered"), model._parameters, False
    )


def _seeds(generator: np.random.Generator, number: int) -> UInt32[HostArray, "draw 2"]:
    return generator.integers(2**32, size=(number, 2), dtype=np.uint32)


def _with_correlation(setup: Setup, params: Draws) -> Draws:
    known = setup.model.correlation if isinstance(setup.model, Clustered) else None
    return params if known is None else params | {"correlation": np.full_like(params["prevalence"], known)}


def prevalences(
    setup: Setup, x: Float[HostArray, "draw coordinate"], generator: np.random.Generator, level: int = -1
) -> Float[HostArray, "draw cluster"]:
    """With axes (draw, cluster), given each cluster's results."""
    params, clusters = decoded(setup.target, x), setup.data._clusters
    if hierarchy := setup.hierarchy:
        ends = np.cumsum(hierarchy.sizes)
        drawn = over_points(Hierarchy.prevalences, hierarchy, params, x[:, setup.target.prior.size :])
        return np.split(drawn, ends[:-1], axis=1)[level]
    if isinstance(setup.model, Independent):
        return np.repeat(params["prevalence"][:, None], clusters, axis=1)
    if not isinstance(setup.model, Clustered | ClusteredApprox):
        raise InputError(f"{setup.title} does not say how a cluster's prevalence depends on its results.")
    params = _with_correlation(setup, params)
    marginal = _by_cluster(setup, Clustered(setup.model.assay))
    assert isinstance(marginal.problem, TallyProblem)
    uniforms = generator.random((len(x), 2, marginal.problem.tally.weight.shape[-1]))
    return over_points(_conditional, marginal, params, uniforms, expected=8 * len(x))[:, :clusters]


def _conditional(marginal: Marginal, params: Named, uniforms: Float[Array, "2 unit"]) -> Float[Array, "unit"]:
    """Inverts each cluster's conditional distribution, whose log-density is linear between close logits."""
    problem = marginal.problem_at(params)
    assert isinstance(problem, ClusteredProblem)
    prevalence, correlation = inside(marginal.parameters, params)
    shapes = beta_mixture.shapes_of(prevalence, correlation)
    individuals, number = problem.tally.largest_unit(), _FINER * problem.nodes
    risk = beta_mixture.Window.of(individuals, individuals, shapes).nodes(number, np.arange(number)).risk()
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


def pointwise(setup: Setup, x: Float[HostArray, "draw coordinate"]) -> Float[HostArray, "draw cluster"]:
    """Each cluster's log-probability, with axes (draw, cluster)."""
    params = decoded(setup.target, x)
    if not setup.built_in:
        return pointwise_of_own(setup, params)
    if setup.hierarchy:
        latent = x[:, setup.target.prior.size :]
        return _normalised(setup, over_points(Hierarchy.pointwise, setup.hierarchy, params, latent))
    assert isinstance(setup.model, TallyModel)
    return _normalised(setup, over_points(_units, _by_cluster(setup, setup.model), params))


def pointwise_if_absent(setup: Setup, params: Draws) -> Float[HostArray, "draw cluster"]:
    if not setup.built_in:
        return pointwise_of_own(setup, params)
    return _normalised(setup, over_points(_units, _by_cluster(setup, Independent(setup.model.assay)), params))


def _units(marginal: Marginal, params: Named) -> Float[Array, "unit"]:
    problem = marginal.problem_at(params)
    assert isinstance(problem, TallyProblem)
    return restore_infinity(problem.unit_log_probabilities(inside(marginal.parameters, params)))


def _normalised(setup: Setup, logs: Float[HostArray, "draw unit"]) -> Float[HostArray, "draw cluster"]:
    return logs[:, : setup.data._clusters] + np.asarray(setup.data._cluster_constants())


def pointwise_of_own(setup: Setup, params: Draws) -> Float[HostArray, "draw cluster"]:
    """A user's function sees each cluster alone, with the other rows emptied."""
    data, model = setup.data, setup.direct
    if isinstance(model, Coinfection):
        return model._by_pool({name: params[name] for name in model.parameter_names}, data)
    parts = model.log_likelihood(
        {name: x[:, None] for name, x in params.items()}, data._apart(keep_rows=True)
    )
    if not np.allclose(np.sum(parts, axis=1), model.log_likelihood(params, data), rtol=1e-8, atol=1e-8):
        raise InputError(
            f"A pointwise log-likelihood of {setup.title} needs a sum over independent clusters."
        )
    return np.asarray(parts)


def fresh_prevalences(
    setup: Setup, params: Draws, generator: np.random.Generator
) -> Float[HostArray, "draw cluster"]:
    """Of new clusters in the places of the observed ones."""
    draws = len(next(iter(params.values())))
    if isinstance(setup.model, Independent):
        return np.repeat(params["prevalence"][:, None], setup.data._clusters, axis=1)
    if setup.hierarchy:
        return over_points(_fresh_latent, setup.hierarchy, params, _seeds(generator, draws))
    params = _with_correlation(setup, params)
    p, d = params["prevalence"][:, None], np.clip(params["correlation"][:, None], 1e-15, 1 - 1e-16)
    shapes = np.maximum(np.stack([p, 1 - p]) * (1 - d) / d, 1e-300)
    return generator.beta(shapes[0], shapes[1], (draws, setup.data._clusters))


def _fresh_latent(hierarchy: Hierarchy, params: Named, key: Array) -> Float[Array, "cluster"]:
    return jax.nn.sigmoid(hierarchy.fresh_logits(params, key))


def results_at(
    setup: Setup, params: Draws, prevalence: Float[HostArray, "draw cluster"], generator: np.random.Generator
) -> Data:
    """A batch of datasets from each draw's accuracy and cluster prevalences."""
    design = setup.data._design_only()
    retest = _Retest(shared(setup.model.assay), design._take(np.zeros(1, int))._for_kernel())
    values = {name: params[name] for name in setup.uncertain}
    if design._trials is not None:  # NumPy draws binomials many times faster
        chances = over_points(_Retest.chances, retest, prevalence, values)
        return design._with_results(generator.binomial(design._trials, chances))
    keys = _seeds(generator, len(prevalence))
    return design._with_results(over_points(_Retest.draw, retest, prevalence, values, keys))


@pytree
class _Retest:
    """The design, to be tested again with any accuracy."""

    assay: Assay
    data: Data

    @property
    def cost(self) -> int:
        return 16 * self.data._width

    def chances(self, prevalence: Float[Array, "cluster"], accuracy: Named) -> Float[Array, "row"]:
        sampler = pick(shared(self.data)._sampler(assay_at(self.assay, accuracy)), 0)
        assert isinstance(sampler, CountSampler)
        return sampler.chances(prevalence)

    def draw(
        self, prevalence: Float[Array, "cluster"], accuracy: Named, seed: UInt32[Array, "2"]
    ) -> Int[Array, "result"]:
        key = jax.random.wrap_key_data(seed)
        return pick(shared(self.data)._sampler(assay_at(self.assay, accuracy)), 0).draw(key, prevalence)


def has_own_sampler(setup: Setup) -> bool:
    """Whether new results need more than a prevalence for each cluster."""
    return not setup.built_in or isinstance(setup.model, ClusteredApprox)


def simulated(setup: Setup, params: Draws, generator: np.random.Generator) -> Data:
    """By the model's own sampler."""
    own = {name: params[name] for name in setup.direct._parameters.names}
    return simulate(setup.direct, own, setup.data, key=int(generator.integers(2**31)))
