"""Links between the linear predictor and an individual's probability. They work on the host too."""

from types import ModuleType
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Float

from jaxpool.core import elementary
from jaxpool.core.arrays import Array, HostArray
from jaxpool.core.trees import namespace

Same = TypeVar("Same", Array, HostArray)

LINKS = ("logit", "cloglog", "probit")
# Beyond these the square of a probability, which second derivatives divide by, would underflow.
_REACH, _PROBIT_REACH = 150.0, 24.0


def _within(eta: Float[Same, "*shape"], reach: float) -> Float[Same, "*shape"]:
    xp = namespace(eta)
    return xp.where(eta < -reach, -reach, xp.where(eta > reach, reach, eta))


def _special(eta: Float[Same, "*shape"]) -> ModuleType:
    from scipy import special

    return special if namespace(eta) is np else jax.scipy.special


def log_negative(link: str, eta: Float[Same, "*shape"]) -> Float[Same, "*shape"]:
    """The log-probability that an individual is negative, accurate in both tails."""
    xp = namespace(eta)
    if link == "cloglog":
        return -xp.exp(_within(eta, _REACH))
    if link == "logit":
        log1p = np.log1p if xp is np else elementary.log1p
        return -log1p(xp.exp(_within(eta, _REACH))) - xp.where(eta > _REACH, eta - _REACH, 0)
    near = _within(eta, _PROBIT_REACH)
    tail = _special(eta).erfc(xp.where(near < 0, -near, near) / np.sqrt(2)) / 2
    return xp.where(near < 0, xp.log1p(-tail), xp.log(tail) - (eta**2 - near**2) / 2)


def probability(link: str, eta: Float[Same, "*shape"]) -> Float[Same, "*shape"]:
    return -namespace(eta).expm1(log_negative(link, eta))


def predictor(link: str, prevalence: Float[Same, "*shape"]) -> Float[Same, "*shape"]:
    """The inverse of `probability`."""
    xp = namespace(prevalence)
    if link == "probit":
        return _special(prevalence).ndtri(prevalence)
    rest = xp.log1p(-prevalence)
    return xp.log(-rest) if link == "cloglog" else xp.log(prevalence) - rest
