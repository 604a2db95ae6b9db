"""A prior as NumPyro sites, each of which draws from the density that it scores.

Nothing here is a `numpyro.factor`: `Predictive` ignores those, and ArviZ takes them for observations.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Float

from jaxpool.bayes.binding import Setup
from jaxpool.bayes.distributions.jeffreys_table import JeffreysTable
from jaxpool.bayes.priors.coordinates import (
    SPREAD_MEAN,
    BetaTerm,
    BoundedSpreadTerm,
    DistributionTerm,
    Named,
    SimplexTerm,
    SpreadTerm,
    Term,
    correlation_at,
)
from jaxpool.bayes.uncertain_accuracy import Accuracy
from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.trees import pick
from jaxpool.errors import InputError

_MOST_TRIES = 100_000  # for a test that beats chance, after which the draw is NaN


class Site(dist.Distribution):
    """With the support and the shape of `like`, and its own functions for one value."""

    pytree_data_fields = ()
    pytree_aux_fields = ("_support", "_score", "_draw")

    def __init__(
        self, like: dist.Distribution, score: Callable[[Array], Array], draw: Callable[[Array], Array]
    ):
        self._support, self._score, self._draw = like.support, score, draw
        super().__init__((), like.shape(), validate_args=False)

    def log_prob(self, value: AnyArray) -> Float[Array, "..."]:
        value = jnp.asarray(value)
        batch = value.shape[: value.ndim - self.event_dim]
        if not batch:
            return self._score(value)
        return jax.vmap(self._score)(value.reshape(-1, *self.event_shape)).reshape(batch)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        if not sample_shape:
            return self._draw(key)
        keys = jax.random.split(key, math.prod(sample_shape))
        return jax.vmap(self._draw)(keys).reshape(self.shape(sample_shape))


class PriorSites:
    """Called in a NumPyro model, it samples each parameter and returns them by name."""

    def __init__(self, setup: Setup):
        self._prior = pick(setup.target.prior, 0)
        self._accuracy = Accuracy(setup.model.assay, None, setup.uncertain, "any")
        self._jeffreys = JeffreysTable(setup.target.prior)

    def __call__(self) -> Named:
        params: Named = {}
        for term in self._prior.terms:
            if isinstance(term, SpreadTerm | BoundedSpreadTerm):
                spread = numpyro.sample("spread", _spread(term, params["prevalence"]))
                value = numpyro.deterministic(term.name, correlation_at(spread, params["prevalence"]))
            else:
                value = numpyro.sample(term.name, self._site(term, dict(params)))
            params[term.name] = jnp.asarray(value)
        return params

    def _site(self, term: Term, earlier: Named) -> dist.Distribution:
        alone = _alone(term)
        if term.name in self._jeffreys.names:
            score, draw = self._jeffreys.log_density, self._jeffreys.draw
        elif term.name in self._accuracy.names:
            score, draw = self._score_accuracy, self._draw_accuracy
        else:
            return alone
        return Site(alone, functools.partial(score, term, earlier), functools.partial(draw, term, earlier))

    def _score_accuracy(self, term: Term, earlier: Named, value: Array) -> Float[Array, ""]:
        """Up to a constant. The last site rules out a test that is no better than chance."""
        own = jnp.asarray(_alone(term).log_prob(value))
        last = term.name == self._accuracy.names[-1]
        return own + self._accuracy.log_possible(earlier | {term.name: value}) if last else own

    def _draw_accuracy(self, term: Term, earlier: Named, key: Array) -> Float[Array, ""]:
        """By rejection, together with any accuracy that is still to come."""
        later = [x for x in self._prior.terms if x.name in self._accuracy.names and x.name not in earlier]

        def attempt(key: Array) -> Array:
            drawn: Named = {
                x.name: jnp.asarray(_alone(x).sample(key if x is term else jax.random.fold_in(key, 0)))
                for x in later
            }
            return jnp.where(self._accuracy.log_possible(earlier | drawn) == 0, drawn[term.name], jnp.nan)

        return jax.lax.while_loop(
            lambda state: jnp.isnan(state[1]) & (state[0] < _MOST_TRIES),
            lambda state: (state[0] + 1, attempt(jax.random.fold_in(key, state[0] + 2))),
            (jnp.asarray(1), attempt(key)),
        )[1]


def _spread(term: SpreadTerm | BoundedSpreadTerm, prevalence: AnyArray) -> dist.Distribution:
    if isinstance(term, BoundedSpreadTerm) or term.scale.upper == 1:
        return dist.Exponential(1 / SPREAD_MEAN) if term.distribution is None else term.distribution
    largest = term.largest_spread(prevalence)
    return Site(
        dist.Uniform(0.0, largest),
        lambda spread: jnp.where(
            (spread >= 0) & (spread <= largest), term.log_density_of(spread, prevalence), -jnp.inf
        ),
        lambda key: -SPREAD_MEAN * jnp.log1p(jax.random.uniform(key) * jnp.expm1(-largest / SPREAD_MEAN)),
    )


def _alone(term: Term) -> dist.Distribution:
    """The term's own distribution, without whatever couples it to others."""
    prior: dist.Distribution
    if isinstance(term, DistributionTerm | SimplexTerm):
        prior = term.distribution
    elif isinstance(term, BetaTerm):
        prior = dist.Beta(term.shapes[0], term.shapes[1])
    elif math.isfinite(term.scale.upper - term.scale.lower):
        prior = dist.Uniform(term.scale.lower, term.scale.upper)
    else:
        raise InputError(f"To draw from it, the Jeffreys prior needs bounds on both sides of {term.name}.")
    return prior.expand(term.shape[: len(term.shape) - prior.event_dim]).to_event()
