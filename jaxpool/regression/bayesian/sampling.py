"""Regression with nested or crossed random intercepts, which are sampled with the coefficients."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxpool.bayes.density import Target
from jaxpool.bayes.engines.interface import Sampled, Settings
from jaxpool.bayes.engines.nuts import generator_from
from jaxpool.bayes.priors import choices as priors
from jaxpool.bayes.priors.coordinates import Named, Prior, shared
from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.core.precision import in_float64
from jaxpool.core.trees import pytree, static
from jaxpool.models.parameters import Parameter
from jaxpool.protocols.base import Data
from jaxpool.regression.likelihood import links
from jaxpool.regression.likelihood.designs import design_of
from jaxpool.regression.likelihood.model import Regression
from jaxpool.regression.likelihood.problem import RegressionProblem

_REST = "whitened coefficients"


class Draws(NamedTuple):
    coefficients: Float[HostArray, "draw coefficient"]
    sds: Float[HostArray, "draw level"]
    complaints: list[str]


@pytree
class Intercepts:
    """Each cluster's intercept is its level's standard deviation times a standard normal latent value."""

    problem: RegressionProblem
    clusters: tuple[Int[AnyArray, "column"], ...]  # for each level, the latent value of each column of cells
    coefficients: tuple[str, ...] = static()
    levels: tuple[str, ...] = static()
    latents: int = static()

    @property
    def cost(self) -> int:
        return self.problem.cost

    def log_density(self, params: Named, latent: Float[Array, "latent"]) -> Float[Array, ""]:
        cells, results = self.problem.cells, self.problem.results
        eta = cells.predictor(jnp.concatenate([jnp.ravel(params[name]) for name in self.coefficients]))
        for name, cluster in zip(self.levels, self.clusters, strict=True):
            eta += params[name] * latent[cluster][None, :]
        logs = results.log_probabilities(cells.log_clean(eta))
        return logs.sum() + results.constant - latent @ latent / 2


def _by_column(model: Regression, data: Data, cluster: Int[HostArray, "row"]) -> Int[HostArray, "column"]:
    """From the cluster of each row of covariates to that of each column of cells."""
    cells, _ = model._plan(data)
    by_cell = np.zeros(cells.cells, int)
    by_cell[design_of(data).members(len(cluster), model.pool, model.assay)[0]] = cluster
    return by_cell if cells.cell is None else by_cell[cells.cell[0]]


def _prior(model: Regression, own: list[str], levels: list[str], given: Mapping[str, object]) -> Prior:
    import numpyro.distributions as dist

    parameters = [Parameter(name, -np.inf, np.inf) for name in own]
    chosen = dict.fromkeys(levels, dist.FoldedDistribution(dist.StudentT(3.0, 0.0, 2.5))) | dict(given)
    if rest := model.covariates.shape[1] - len(own):
        parameters.append(Parameter(_REST, -np.inf, np.inf, (rest,)))
        # Centred on a common prevalence of 5%, since pools are used for rare traits.
        centre = links.predictor(model.link, np.array(0.05)) * model.covariates[:, len(own) :].mean(0)
        chosen[_REST] = dist.StudentT(3.0, centre, 2.5)
    parameters += [Parameter(name, 0.0, np.inf) for name in levels]
    return Prior(shared(tuple(priors.term_for(each, chosen[each.name])[0] for each in parameters)))


@in_float64
def sample(
    model: Regression,
    data: Data,
    levels: dict[str, Int[HostArray, "row"]],
    own: list[str],
    prior: Mapping[str, object],
    *,
    key: Array | int | None,
    draws: int,
    warmup: int,
    chains: int,
    target_acceptance: float,
) -> Draws:
    """The first coefficients are named by `own` and have a `prior`. The other covariates are whitened."""
    generator = generator_from(checks.random_key(key, "A Bayesian regression"))
    draws, chains = checks.count("draws", draws, smallest=4), checks.count("chains", chains)
    acceptance = checks.number("target_acceptance", target_acceptance)
    settings = Settings("nuts", draws, checks.count("warmup", warmup), chains, acceptance, 0, None)
    problem = model._bind(model._check(data)._take(np.zeros(1, int)))
    starts = np.cumsum([0, *(cluster.max() + 1 for cluster in levels.values())])
    clusters = tuple(
        start + _by_column(model, data, x)[None] for start, x in zip(starts, levels.values(), strict=False)
    )
    terms = _prior(model, own, list(levels), prior)
    names = tuple(name for name in terms.names if name not in levels)
    target = Target(terms, Intercepts(problem, clusters, names, tuple(levels), int(starts[-1])))
    found = Sampled(target, generator, settings, ())
    columns = np.column_stack([found.samples[name] for name in terms.names])
    coefficients, sds = np.hsplit(columns, [model.covariates.shape[1]])
    return Draws(coefficients, sds, found.complaints)
