"""The model that `posterior` uses, as a plain NumPyro function."""

import functools
import math
from typing import Protocol

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Float, Int

from jaxpool.assay import Assay
from jaxpool.bayes.binding import AnyModel, set_up, with_assay
from jaxpool.bayes.distributions.likelihood import Likelihood
from jaxpool.bayes.distributions.prior_sites import PriorSites, Site
from jaxpool.bayes.hierarchy.levels import Clusters
from jaxpool.bayes.hierarchy.likelihood import Hierarchy, risk_at
from jaxpool.bayes.priors.choices import Priors
from jaxpool.bayes.priors.coordinates import Named, shared
from jaxpool.bayes.uncertain_accuracy import assay_at
from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.logs import restore_infinity
from jaxpool.core.precision import in_float64
from jaxpool.core.trees import pick
from jaxpool.errors import InputError
from jaxpool.models.independent import Independent
from jaxpool.protocols.base import Data, check_data


class ModelFunction(Protocol):
    def __call__(self, observed: bool = True) -> Named: ...


@in_float64
def numpyro_model(
    model: AnyModel, data: Data, *, prior: Priors | None = None, cluster: Clusters | None = None
) -> ModelFunction:
    """A plain NumPyro model function, with the priors and the likelihood that `posterior` would use.

    Run it with any of NumPyro's tools, or call it inside a model of your own: it returns the parameters by
    name. It has a site for each, and the site "results". `function(observed=False)` draws those results.
    It needs `numpyro.enable_x64()`.
    """
    if check_data(data).batch_shape:
        raise InputError("numpyro_model takes one dataset. For a batch, use Likelihood.")
    setup = set_up(model, data, prior, cluster)
    sample_prior = PriorSites(setup)

    @in_float64
    def function(observed: bool = True) -> Named:
        params = sample_prior()
        own = setup.direct
        own = with_assay(own, assay_at(own.assay, params)) if setup.uncertain else own
        results: Likelihood
        if setup.hierarchy:
            logit = _sample_clusters(pick(setup.hierarchy, 0), params, observed)
            results = _GivenClusters(own.assay, logit, setup.data)
        else:
            results = Likelihood(own, {name: params[name] for name in own._parameters.names}, setup.data)
        numpyro.sample("results", results, obs=results.observed if observed else None)
        return params

    return function


def _sample_clusters(hierarchy: Hierarchy, params: Named, observed: bool) -> Float[Array, "cluster"]:
    """The innermost logits. Without the observed results they are of new clusters."""
    if observed:
        site = Site(
            dist.Normal().expand((hierarchy.latents,)).to_event(),
            lambda latent: hierarchy.logits(params, latent)[1],
            functools.partial(hierarchy.fresh_latent, params),
        )
        logit = hierarchy.logits(params, jnp.asarray(numpyro.sample("latent", site)))[0][-1]
    else:
        logit = hierarchy.fresh_logits(params, jnp.asarray(numpyro.prng_key()))
    numpyro.deterministic("cluster_prevalence", jax.nn.sigmoid(logit))
    if "prevalence" not in params:
        numpyro.deterministic("prevalence", hierarchy.describe(params)[0])
    return logit


class _GivenClusters(Likelihood):
    """The results given each cluster's prevalence."""

    pytree_data_fields = ("_logit",)

    def __init__(self, assay: Assay, logit: Float[Array, "cluster"], data: Data):
        super().__init__(Independent(assay), {"prevalence": 0.5}, data)
        self._logit = logit

    def _log_likelihood(self, data: Data) -> Float[AnyArray, "..."]:
        def one(results: AnyArray) -> Array:
            tally = pick(self._data._with_results(results[None])._cluster_tally(self._model.assay), 0)
            return restore_infinity(tally.own_log_probabilities(risk_at(self._logit)).sum() + tally.constant)

        if not data.batch_shape:
            return one(data._results)
        return jax.vmap(one)(data._results.reshape(-1, data._width)).reshape(data.batch_shape)

    @in_float64
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Int[AnyArray, "... result"]:
        sampler = pick(shared(self._data)._sampler(self._model.assay), 0)
        keys = jax.random.split(checks.random_key(key, "sample"), math.prod(sample_shape))
        drawn = jax.vmap(sampler.draw, (0, None))(keys, jax.nn.sigmoid(self._logit))
        return drawn.reshape(tuple(sample_shape) + self.event_shape)
