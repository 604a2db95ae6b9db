"""What a prior says before any result is seen."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxpool.bayes import cluster_draws
from jaxpool.bayes.absence import check_absent
from jaxpool.bayes.binding import AnyModel, Setup, require_concrete, set_up
from jaxpool.bayes.engines.interface import Draws, reported
from jaxpool.bayes.engines.nuts import generator_from
from jaxpool.bayes.hierarchy.families import LogitNormal
from jaxpool.bayes.hierarchy.levels import Clusters
from jaxpool.bayes.priors.choices import Priors
from jaxpool.core import checks
from jaxpool.core.arrays import Array, HostArray
from jaxpool.core.precision import in_float64
from jaxpool.errors import InputError
from jaxpool.inference.simulation.drawing import simulate
from jaxpool.models.base import check_model
from jaxpool.models.independent import Independent
from jaxpool.protocols.base import Data, check_data


class PriorPredictive(NamedTuple):
    """Draws from a prior, and the data that they lead to.

    Attributes:
        samples: By name, as in `Posterior.samples`.
        data: A batch of datasets, one for each draw.
    """

    samples: dict[str, Float[HostArray, "draw ..."]]
    data: Data

    def __repr__(self) -> str:
        lines = [f"Draws from the prior, each with a dataset: {self.data!r}"]
        for name, draws in self.samples.items():
            for at in np.ndindex(draws.shape[1:]):
                lower, median, upper = np.quantile(draws[:, *at], [0.025, 0.5, 0.975])
                label = f"{name}{list(at) or ''}"
                lines.append(f"{label}: median {median:.3g}, and 95% from {lower:.3g} to {upper:.3g}")
        return "\n".join(lines)


@in_float64
def prior_predictive(
    model: AnyModel,
    data: Data,
    *,
    key: int | Array,
    prior: Priors | None = None,
    absent: float = 0.0,
    cluster: Clusters | None = None,
    draws: int = 1000,
) -> PriorPredictive:
    """Parameters drawn from the prior that `posterior` would use, each with a dataset of this design.

    The arguments are those of `posterior`, but `data` need hold no results.

    >>> from jaxpool import Independent, Pools
    >>> prior_predictive(Independent(), Pools(size=100, count=60), key=0).data
    Pools(batch of (1000,), 1 row)
    """
    require_concrete("prior_predictive", model, data, prior, key)
    if check_data(data).batch_shape:
        raise InputError(f"prior_predictive takes one design, not a batch of {data.batch_shape}.")
    key, draws = checks.random_key(key, "prior_predictive"), checks.count("draws", draws)
    setup = set_up(model, _with_any_results(model, data), prior, cluster)
    return draw_prior(setup, check_absent(absent, setup), key, draws)


def _with_any_results(model: AnyModel, data: Data) -> Data:
    """A prior is bound together with a likelihood, which needs results. No draw depends on them."""
    try:
        data._results  # noqa: B018
    except InputError:
        own = Independent(model.assay) if isinstance(model, LogitNormal) else check_model(model)
        vector = own._parameters.usable(np.full(len(own.parameter_names), np.nan))
        return simulate(own, own._parameters.unpack(vector), data, key=0)
    return data


def draw_prior(setup: Setup, absent: float, key: Array, draws: int) -> PriorPredictive:
    generator = generator_from(key)
    params = _parameters(setup, jax.random.split(key, draws))
    present = generator.random(draws) >= absent
    samples = reported(setup.target, params, setup.level_names)
    if absent:
        samples = samples | {"prevalence": samples["prevalence"] * present}
    if cluster_draws.has_own_sampler(setup):
        return PriorPredictive(samples, cluster_draws.simulated(setup, samples, generator))
    prevalence = cluster_draws.fresh_prevalences(setup, params, generator) * present[:, None]
    return PriorPredictive(samples, cluster_draws.results_at(setup, params, prevalence, generator))


def _parameters(setup: Setup, keys: Array) -> Draws:
    from numpyro.handlers import seed

    from jaxpool.bayes.distributions.prior_sites import PriorSites

    sites = PriorSites(setup)
    try:
        drawn = jax.jit(jax.vmap(lambda key: seed(sites, key)()))(keys)
    except NotImplementedError:
        raise InputError(f"NumPyro cannot draw from this prior: {setup.prior_text(0)}.") from None
    params = {name: np.array(drawn[name]) for name in setup.target.prior.names}
    if any(np.isnan(params[name]).any() for name in setup.uncertain):
        raise InputError("These priors leave almost no chance that sensitivity + specificity exceeds 1.")
    return params
