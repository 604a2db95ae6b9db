"""The posterior of one dataset, in one call."""

import warnings

import numpy as np

from jaxpool.bayes import absence
from jaxpool.bayes.absence_mixture import Mixture
from jaxpool.bayes.binding import AnyModel, Setup, require_concrete, set_up
from jaxpool.bayes.cautions import cautions_for, notes_for
from jaxpool.bayes.engines.interface import ENGINES, Explored, Integrated, Sampled, Settings, can_integrate
from jaxpool.bayes.engines.nuts import generator_from
from jaxpool.bayes.hierarchy.levels import Clusters
from jaxpool.bayes.priors.choices import Priors
from jaxpool.bayes.priors.coordinates import BoundedSpreadTerm
from jaxpool.bayes.result import Posterior
from jaxpool.core import checks
from jaxpool.core.arrays import Array
from jaxpool.core.precision import in_float64
from jaxpool.errors import InputError, Notice
from jaxpool.protocols.base import Data, check_data


@in_float64
def posterior(
    model: AnyModel,
    data: Data,
    *,
    key: int | Array | None = None,
    prior: Priors | None = None,
    absent: float = 0.0,
    cluster: Clusters | None = None,
    method: str = "nuts",
    draws: int = 1500,
    warmup: int = 400,
    chains: int = 4,
    target_acceptance: float = 0.95,
    steps: int = 3000,
    progress: bool | None = None,
) -> Posterior:
    """The posterior of a model's parameters. Poor convergence raises a `Notice` that says what to do.

    Args:
        model: Any model, or `LogitNormal`.
        data: One dataset. For a batch, use `credible_interval`.
        key: A `jax.random.key`, or a whole-number seed. Quadrature needs none.
        prior: A NumPyro distribution for any of the parameters, by name; the rest keep their defaults, which
            the output states. A prior on "sensitivity" or "specificity", which may be a `Validation`, makes
            it a parameter in place of the assay's value. The prevalence's may be "jeffreys", and plain
            `prior="jeffreys"` is the joint Jeffreys prior. One on "spread" sets the correlation's.
        absent: The prior probability that the prevalence is exactly 0.
        cluster: Nested labels for each row, outermost first, as a dict or a DataFrame. They replace the
            data's own. A label names a cluster only within its parent.
        method: "nuts"; "quadrature", for one or two parameters; or "svi", which approximates large models.
        draws: Kept from each chain. The other methods also give `draws * chains`.
        warmup: Iterations of each chain that tune the sampler, and are dropped.
        chains: Independent runs.
        target_acceptance: Nearer to 1, NUTS takes smaller steps and diverges less.
        steps: Of the optimiser, for SVI.
        progress: Whether to show a bar. By default one appears in a terminal or notebook if the run is long.

    >>> from jaxpool import Independent, Pools
    >>> result = posterior(Independent(), Pools(size=100, count=60, positive=0), method="quadrature")
    >>> print(result.probability_below(1 / 2000).round(3))
    0.986
    """
    require_concrete("posterior", model, data, prior, key)
    if check_data(data).batch_shape:
        raise InputError(
            f"posterior takes one dataset, not a batch of {data.batch_shape}. Use credible_interval."
        )
    settings = Settings(
        checks.choice("method", method, ENGINES),
        checks.count("draws", draws, smallest=4),
        checks.count("warmup", warmup),
        checks.count("chains", chains),
        checks.number("target_acceptance", target_acceptance),
        checks.count("steps", steps),
        progress,
    )
    generator = generator_from(
        checks.random_key(0 if key is None and method == "quadrature" else key, "posterior")
    )
    setup = set_up(model, data, prior, cluster)
    absent = absence.check_absent(absent, setup)
    if method == "quadrature" and not can_integrate(setup.target):
        if any(isinstance(term, BoundedSpreadTerm) for term in setup.target.prior.terms):
            raise InputError('Quadrature needs a prior of the spread from 0 to infinity. Use method="nuts".')
        unknowns = ", ".join(setup.priors) + " and a value for each cluster" * bool(setup.hierarchy)
        raise InputError(
            f'Quadrature takes one or two parameters, but this model has {unknowns}. Use method="nuts".'
        )
    present = ENGINES[method](setup.target, generator, settings, setup.level_names)
    without, chance = _if_absent(setup, present, absent, generator, settings) if absent else (None, 0.0)
    complaints, cautions = present.complaints + (without.complaints if without else []), cautions_for(setup)
    for message in complaints + cautions:
        warnings.warn(message, Notice, stacklevel=3)
    mixture = Mixture(present, without, chance, generator)
    return Posterior(setup, mixture, method, absent, complaints, cautions + notes_for(setup, method))


def _if_absent(
    setup: Setup, present: Explored, absent: float, generator: np.random.Generator, settings: Settings
) -> tuple[Explored | None, float]:
    """The posterior of any parameters that matter without the trait, and the probability of that."""
    target, without = absence.absent_target(setup), None
    if target is None or (setup.built_in and "specificity" not in setup.uncertain):
        log_without = absence.log_likelihood_at_zero(setup)[0]
    else:
        log_without = absence.highest_at_zero(target, generator)
    if log_without == -np.inf:
        return None, 0.0
    if target is not None:
        without = (Integrated if can_integrate(target) else Sampled)(target, generator, settings, ())
        log_without = without.log_evidence()
    log_with = present.log_evidence() - absence.log_normaliser(setup)[0]
    chance = float(absence.probability_absent(absent, log_without, log_with))
    if np.isnan(chance):
        raise InputError(
            "absent= needs the likelihood at a prevalence of 0 and its prior mean, but one is NaN."
        )
    return without, chance
