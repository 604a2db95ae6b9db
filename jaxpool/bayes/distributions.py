"""The likelihoods as parts of NumPyro models of your own."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from jaxpool.bayes.binding import Setup, set_up, with_assay
from jaxpool.bayes.priors.coordinates import (
    SPREAD_MEAN,
    BetaTerm,
    DistributionTerm,
    Named,
    SimplexTerm,
    SpreadTerm,
    Term,
)
from jaxpool.bayes.uncertain_accuracy import assay_at
from jaxpool.core.precision import in_float64
from jaxpool.core.trees import Values, is_traced, namespace, pick
from jaxpool.errors import InputError
from jaxpool.inference.simulation import simulate
from jaxpool.models.base import Model, TallyModel, check_model
from jaxpool.models.independent import Independent
from jaxpool.models.parameters import Params
from jaxpool.protocols.arrays.data import Arrays
from jaxpool.protocols.base import Data, check_data
from jaxpool.protocols.pools.data import Pools


class Likelihood(dist.Distribution):
    """The distribution of a dataset's results under a model, as a NumPyro distribution.

    A value is one array: for `Pools`, the positive pools in each row. `observed` is that array for `data`,
    and `to_data` turns values back into datasets. NumPyro's samplers need `numpyro.enable_x64()`.

    Args:
        model: The model. The values of its assay may be sampled ones.
        params: Its parameters. Their axes, with those of a batch of datasets, are the batch shape.
        data: The design, with or without results.

    >>> from jaxpool import Independent, Pools
    >>> results = Likelihood(Independent(), {"prevalence": 0.5}, Pools(size=2, count=[1, 1]))
    >>> print(results.log_prob([0, 1]).round(4))
    -1.674
    """

    support = dist.constraints.independent(dist.constraints.nonnegative_integer, 1)
    pytree_data_fields: tuple[str, ...] = ("_params", "_data", "_traced_model")
    pytree_aux_fields = ("_fixed_model",)

    def __init__(self, model: Model, params: Params, data: Data):
        # A model is a pytree only if its assay is all that it holds.
        traced = isinstance(check_model(model), TallyModel) and is_traced(model)
        self._traced_model: Any = model if traced else None
        self._fixed_model: Any = None if traced else model
        self._params, self._data = dict(params), check_data(data)
        batch = np.broadcast_shapes(_batch_of(model, self._params), data.batch_shape)
        width = data._layout.singly[0].width if isinstance(data, Arrays) else data._width
        super().__init__(batch, (width,), validate_args=False)

    @property
    def _model(self) -> Model:
        return self._fixed_model or self._traced_model

    @property
    def observed(self) -> Values:
        """The results of `data`, for `obs=`."""
        data: Any = self._data
        if isinstance(data, Pools):
            return data.positive
        return data._results[..., data._layout.singly[1]] if isinstance(data, Arrays) else data._results

    def to_data(self, value: Any) -> Any:
        """The design with these results."""
        value = namespace(value).asarray(value)
        if value.shape[-1:] != self.event_shape:
            raise InputError(f"A value holds {self.event_shape[0]} results, but has shape {value.shape}.")
        shape = np.broadcast_shapes(value.shape, self._data.batch_shape + self.event_shape)
        return self._data._with_results(namespace(value).broadcast_to(value.astype(int), shape))

    @in_float64
    def log_prob(self, value: Any) -> Values:
        if isinstance(value, Data):
            return self._model.log_likelihood(self._params, value)
        xp = namespace(value, self._data)
        value, data = xp.asarray(value), self.to_data(value)
        if not isinstance(data, Pools):
            return self._model.log_likelihood(self._params, data)
        value, whole, most = xp.broadcast_arrays(value, data.positive, data.count)
        valid = (value == whole) & (whole >= 0) & (whole <= most)
        logs = self._model.log_likelihood(self._params, self.to_data(xp.where(valid, whole, 0)))
        xp = namespace(logs, valid)
        return xp.where(xp.broadcast_to(valid.all(-1), np.shape(logs)), logs, -np.inf)[()]

    @in_float64
    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Values:
        drawn = simulate(self._model, self._params, self._data, key=key, replicates=math.prod(sample_shape))
        results = drawn.positive if isinstance(drawn, Pools) else drawn._results
        return results.reshape(tuple(sample_shape) + results.shape[1:])


@in_float64
def _batch_of(model: Model, params: Params) -> tuple[int, ...]:
    return model._parameters.pack(params).shape[:-1]


@in_float64
def numpyro_model(model: Any, data: Any, *, prior: Any = None, cluster: Any = None) -> Any:
    """A plain NumPyro model function, with the priors and the likelihood that `posterior` would use.

    Run it with any of NumPyro's tools, or call it inside a model of your own: it returns the parameters by
    name. It has a site for each, and the site "results". `function(observed=False)` draws those results.
    It needs `numpyro.enable_x64()`.
    """
    if check_data(data).batch_shape:
        raise InputError("numpyro_model takes one dataset. For a batch, use Likelihood.")
    setup = set_up(model, data, prior, cluster)

    @in_float64
    def function(observed: bool = True) -> Named:
        target, params = pick(setup.target, 0), dict[str, Values]()
        for term in target.prior.terms:
            params[term.name] = _sample(term, params)
        if target.prior.jeffreys is not None:
            numpyro.factor("jeffreys", target.prior.jeffreys.log_density(params))
        if setup.uncertain:
            numpyro.factor("better_than_chance", target.likelihood.accuracy.log_possible(params))
        results = _hierarchy(setup, params, observed) if setup.hierarchical else _marginal(setup, params)
        numpyro.sample("results", results, obs=results.observed if observed else None)
        return params

    return function


def _sample(term: Term, earlier: Named) -> Values:
    if isinstance(term, SpreadTerm):
        p = earlier["prevalence"]
        odds = numpyro.sample("spread", dist.Exponential(1 / SPREAD_MEAN)) ** 2 * p * (1 - p)
        return numpyro.deterministic(term.name, odds / (1 + odds))
    if isinstance(term, DistributionTerm | SimplexTerm):
        prior = term.distribution
    elif isinstance(term, BetaTerm):
        prior = dist.Beta(*term.shapes)
    elif math.isfinite(term.scale.upper - term.scale.lower):
        prior = dist.Uniform(term.scale.lower, term.scale.upper)
    else:
        raise InputError(f"In a NumPyro model the Jeffreys prior needs bounds on both sides of {term.name}.")
    return numpyro.sample(term.name, prior.expand(term.shape[: len(term.shape) - prior.event_dim]).to_event())


def _marginal(setup: Setup, params: Named) -> Likelihood:
    model = with_assay(setup.model, assay_at(setup.model.assay, params)) if setup.uncertain else setup.model
    return Likelihood(model, {name: params[name] for name in model._parameters.names}, setup.data)


def _hierarchy(setup: Setup, params: Named, observed: bool) -> "_GivenClusters":
    hierarchy = pick(setup.target.likelihood, 0)
    if observed:
        normal = dist.Normal().expand((hierarchy.latents,)).to_event()
        latent = numpyro.sample("latent", normal)
        logits, log_latent = hierarchy.logits(params, latent)
        numpyro.factor("clusters", log_latent - normal.log_prob(latent))
        logit = logits[-1]
    else:
        logit = hierarchy.fresh_logits(params, numpyro.prng_key())
    numpyro.deterministic("cluster_prevalence", jax.nn.sigmoid(logit))
    if "prevalence" not in params:
        numpyro.deterministic("prevalence", hierarchy.describe(params)[0])
    return _GivenClusters(setup, params, logit)


class _GivenClusters(Likelihood):
    """The results given each cluster's prevalence. It scores only the observed ones."""

    pytree_data_fields = ("_logit",)
    pytree_aux_fields = ("_setup",)

    def __init__(self, setup: Setup, params: Named, logit: Values):
        super().__init__(Independent(), {"prevalence": 0.5}, setup.data)
        self._setup, self._params, self._logit = setup, params, logit

    def log_prob(self, value: Any) -> Values:
        hierarchy = pick(self._setup.target.likelihood, 0)
        return jnp.where(
            (value == self.observed).all(), hierarchy.log_likelihood(self._params, self._logit), jnp.nan
        )

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Values:
        sampler = pick(self._setup.flat._sampler(assay_at(self._setup.model.assay, self._params)), 0)
        keys = jax.random.split(key, math.prod(sample_shape))
        drawn = jax.vmap(sampler.draw, (0, None))(keys, jax.nn.sigmoid(self._logit))
        return drawn.reshape(tuple(sample_shape) + self.event_shape)
