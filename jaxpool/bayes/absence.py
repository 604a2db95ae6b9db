"""A prior mass at a prevalence of 0, and its posterior probability."""

import numpy as np
from jaxtyping import Float

from jaxpool.bayes.binding import Setup, marginal
from jaxpool.bayes.density import Target, over_points
from jaxpool.bayes.engines import quadrature
from jaxpool.bayes.priors.coordinates import DistributionTerm, Prior, sigmoid
from jaxpool.core import checks
from jaxpool.core.arrays import HostArray
from jaxpool.errors import InputError
from jaxpool.models.independent import Independent


def check_absent(absent: float, setup: Setup) -> float:
    absent = checks.number("absent", absent, strict=False)
    if absent == 1:
        raise InputError("absent must be below 1, or no data could show that the trait is present.")
    if absent == 0:
        return absent
    if not setup.built_in and "prevalence" not in setup.direct.parameter_names:
        raise InputError(f"absent= needs a parameter named prevalence, which {setup.title} does not have.")
    for term in setup.target.prior.terms:
        if isinstance(term, DistributionTerm) and type(term.distribution).__name__ == "ImproperUniform":
            raise InputError(f"absent= needs proper priors, but that of {term.name} is improper.")
    return absent


def absent_target(setup: Setup) -> Target | None:
    """The posterior of the parameters that still matter when the trait is absent, if there are any."""
    prior = setup.target.prior
    names = setup.uncertain if setup.built_in else set(prior.names) - {"prevalence"}
    if not names:
        return None
    if prior.jeffreys is not None and set(prior.jeffreys.parameters.names) & set(names):
        raise InputError("A joint Jeffreys prior says nothing of the other parameters when absent= is given.")
    model = Independent(setup.model.assay) if setup.built_in else setup.direct
    terms = tuple(term for term in prior.terms if term.name in names)
    return Target(Prior(terms), marginal(model, setup.flat, setup.uncertain, absent=True))


def log_likelihood_at_zero(setup: Setup) -> Float[HostArray, "dataset"]:
    """For each dataset, where no other parameter matters."""
    model = Independent(setup.model.assay) if setup.built_in else setup.direct
    return np.asarray(model.log_likelihood({"prevalence": 0.0}, setup.flat))


def highest_at_zero(target: Target, generator: np.random.Generator) -> float:
    """The best of some guesses at the other parameters, which is -inf if the data rule absence out."""
    guesses = target.prior.centre() + generator.uniform(-5, 5, (256, target.size))
    return np.fmax.reduce(over_points(Target.log_density, target, guesses))


def log_normaliser(setup: Setup) -> Float[HostArray, "dataset"]:
    """Of each dataset's prior. Only the Jeffreys prior lacks one."""
    prior = setup.target.prior
    if prior.jeffreys is None:
        return np.zeros(setup.total)
    terms = tuple(term for term in prior.terms if term.name in prior.jeffreys.parameters.names)
    return quadrature.log_evidence(Target(Prior(terms, prior.jeffreys), None), setup.total)


def probability_absent(
    absent: float, log_without: float | Float[HostArray, "..."], log_with: float | Float[HostArray, "..."]
) -> Float[HostArray, "..."]:
    """From the marginal likelihoods without and with the trait."""
    with np.errstate(invalid="ignore"):
        odds = np.log(absent / (1 - absent)) + log_without - log_with
    return np.where(log_without == -np.inf, 0, sigmoid(np.asarray(odds)))


def given_presence(
    probability: Float[HostArray, "..."], absent: float | Float[HostArray, "..."]
) -> Float[HostArray, "..."]:
    """Where a quantile of the prevalence lies in its continuous part. At 0 or below, it is exactly 0."""
    return (probability - absent) / np.maximum(1 - absent, 1e-300)


def bridge(
    target: Target, draws: Float[HostArray, "draw coordinate"], generator: np.random.Generator
) -> float:
    """The log of the target's integral, by bridge sampling from its draws (Meng and Wong, 1996)."""
    fitted, held = np.array_split(draws, 2)
    mean, size = fitted.mean(0), draws.shape[1]
    covariance = np.atleast_2d(np.cov(fitted.T))
    if len(fitted) < 20 * size:  # too few draws to estimate every covariance
        covariance = np.diag(np.diag(covariance))
    root = np.linalg.cholesky(covariance)
    proposed = mean + generator.standard_normal((4 * len(held), size)) @ root.T
    points = np.concatenate([held, proposed])
    log_proposal = -(np.linalg.solve(root, (points - mean).T) ** 2).sum(0) / 2
    log_proposal -= np.log(np.diag(root)).sum() + size * np.log(2 * np.pi) / 2
    ratios = (
        np.nan_to_num(over_points(Target.log_density, target, points), nan=-1e300, neginf=-1e300)
        - log_proposal
    )
    own, other = ratios[: len(held)], ratios[len(held) :]
    estimate, odds = np.median(own), np.log(len(own) / len(other))
    for _ in range(200):
        estimate += np.log(sigmoid(other - estimate + odds).sum() / sigmoid(estimate - own - odds).sum())
    return float(estimate)
