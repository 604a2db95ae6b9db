"""From what the user gave, or left out, to a prior and its description."""

import math
import sys
from collections.abc import Mapping
from types import ModuleType
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxpool.bayes.priors.coordinates import (
    SPREAD_MEAN,
    BetaTerm,
    BoundedSpreadTerm,
    Distribution,
    DistributionTerm,
    Scale,
    SimplexTerm,
    SpreadTerm,
    Term,
)
from jaxpool.core import checks
from jaxpool.core.arrays import HostArray
from jaxpool.core.trees import is_traced
from jaxpool.errors import InputError
from jaxpool.models.parameters import Parameter
from jaxpool.models.validated.study import Validation as Validation

JEFFREYS = "jeffreys"
ACCURACY = ("sensitivity", "specificity")


class Beta(NamedTuple):
    """A default that needs no NumPyro."""

    first: float
    second: float


class Spread(NamedTuple):
    """A correlation's prior, given through that of the spread. None is the default."""

    choice: Distribution | Validation | str | None = None


Choice: TypeAlias = Distribution | Validation | str | Beta | Spread
Priors: TypeAlias = Mapping[str, Distribution | Validation | str] | str


def given_priors(prior: Priors | None, names: tuple[str, ...], spread: bool = False) -> dict[str, Choice]:
    """By name. Plain "jeffreys" stands for all of `names` jointly. `spread` says if the model has one."""
    if prior is None:
        return {}
    if isinstance(prior, str):
        return dict.fromkeys(names, checks.choice("prior", prior, (JEFFREYS,)))
    if not isinstance(prior, Mapping):
        raise InputError(
            f'prior must be "jeffreys" or a dict such as {{"{names[0]}": dist.Beta(1, 1)}}, '
            f"but is a {type(prior).__name__}."
        )
    known = dict.fromkeys((*names, *["spread"] * spread, *ACCURACY))
    for name in prior:
        if name not in known:
            raise InputError(f"prior names {name!r}, but this model's priors are on {', '.join(known)}.")
    given: dict[str, Choice] = dict(prior)
    if spread and "spread" in prior:
        if "correlation" in prior:
            raise InputError("The spread sets the correlation, so give a prior for only one of them.")
        del given["spread"]
        given["correlation"] = Spread(prior["spread"])
    return given


def is_jeffreys(choice: Choice) -> bool:
    return isinstance(choice, str) and choice == JEFFREYS


def vague(parameter: Parameter, start: float) -> Choice:
    """The default for a parameter of a user's model."""
    lower, upper = parameter.lower, parameter.upper
    if (lower, upper) == (0, 1):
        return Beta(0.5, 0.5) if parameter.name == "prevalence" else Beta(1, 1)
    import numpyro.distributions as dist

    if math.isfinite(upper - lower):
        return dist.Uniform(lower, upper)
    if math.isfinite(lower):
        return dist.TruncatedCauchy(lower, max(start - lower, 1.0), low=lower)
    if math.isfinite(upper):
        return dist.TruncatedCauchy(upper, max(upper - start, 1.0), high=upper)
    return dist.StudentT(3.0, 0.0, max(2 * abs(start), 10.0))


def term_for(parameter: Parameter, choice: Choice) -> tuple[Term, str]:
    """The term, and its description."""
    head = parameter.name, parameter.shape, Scale(parameter.lower, parameter.upper)
    if is_jeffreys(choice) and parameter.name not in ACCURACY:
        return Term(*head), "Jeffreys"
    if isinstance(choice, Spread):
        return _spread_term(parameter, choice)
    if isinstance(choice, Validation):
        term, text = term_for(parameter, Beta(choice.correct + 1, choice.tested - choice.correct + 1))
        return term, f"{text} from {choice.correct} correct of {choice.tested}"
    if isinstance(choice, Beta):
        _check_range(parameter, Scale(), "Beta")
        log_normaliser = math.lgamma(choice[0]) + math.lgamma(choice[1]) - math.lgamma(sum(choice))
        term = BetaTerm(
            parameter.name, parameter.shape, Scale(), np.array(choice, float), np.array(log_normaliser)
        )
        return term, f"Beta({choice[0]:g}, {choice[1]:g})"
    dist = sys.modules.get("numpyro.distributions")  # whoever holds a distribution has imported it
    if dist is None or not isinstance(choice, dist.Distribution):
        raise InputError(
            f"The prior of {parameter.name} must be a NumPyro distribution, such as dist.Beta(1, 1), "
            f"but is {choice!r}."
        )
    return _distribution_term(parameter, jax.tree.map(_in_float64, choice), dist)


def _spread_term(parameter: Parameter, spread: Spread) -> tuple[Term, str]:
    cap = parameter.upper
    if spread.choice is None:
        text = f"set by spread ~ Exponential(mean {SPREAD_MEAN:g})" + f", up to a correlation of {cap:g}" * (
            cap < 1
        )
        return SpreadTerm(parameter.name, (), Scale(0.0, cap), None), text
    if cap < 1:
        raise InputError(
            f"A prior of the spread does not keep the correlation below {cap:g}. "
            "Leave out largest_correlation, or put the prior on the correlation."
        )
    if isinstance(spread.choice, str | Validation):
        raise InputError(f"The prior of spread must be a NumPyro distribution, but is {spread.choice!r}.")
    own, text = term_for(Parameter("spread", 0.0, np.inf), spread.choice)
    given, text = jax.tree.map(_in_float64, spread.choice), f"set by spread ~ {text}"
    if own.scale == Scale(0.0, np.inf):
        return SpreadTerm(parameter.name, (), Scale(), given), text
    return BoundedSpreadTerm(parameter.name, (), own.scale, given), text


def _in_float64(leaf: ArrayLike) -> HostArray:
    if is_traced(leaf):
        raise InputError("A prior's arguments must be plain numbers, not traced ones.")
    array = np.array(leaf)
    if array.dtype == np.float32:
        return array.astype(str).astype(float)  # the decimal that was typed, rather than its rounding
    return array.astype(float) if array.dtype.kind in "iuf" else array


def _distribution_term(parameter: Parameter, choice: Distribution, dist: ModuleType) -> tuple[Term, str]:
    name, shape, text = parameter.name, parameter.shape, describe(choice)
    own = choice.batch_shape + choice.event_shape
    if own != shape[len(shape) - len(own) :] or len(own) > len(shape):
        raise InputError(f"{name} has shape {shape}, but its prior {text} has shape {own}.")
    support = choice.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    if type(choice) is dist.Beta and not own:
        shapes = (
            checks.between(f"A shape of the prior of {name}", x, 0, np.inf, strict=True)
            for x in (choice.concentration1, choice.concentration0)
        )
        return term_for(parameter, Beta(*map(float, shapes)))
    if isinstance(support, type(dist.constraints.simplex)) and len(shape) == 1:
        _check_range(parameter, Scale(), text)
        return SimplexTerm(name, shape, Scale(), choice), text
    bounds = [
        np.unique(getattr(support, side, end))
        for side, end in (("lower_bound", -np.inf), ("upper_bound", np.inf))
    ]
    plain = not (support.is_discrete or support.event_dim or isinstance(choice, dist.Delta))
    if not plain or any(len(bound) > 1 for bound in bounds):
        raise InputError(f"The prior of {name} must be continuous, on one range, but is {text}.")
    scale = Scale(float(bounds[0][0]), float(bounds[1][0]))
    _check_range(parameter, scale, text)
    return DistributionTerm(name, shape, scale, choice), text


def _check_range(parameter: Parameter, scale: Scale, text: str) -> None:
    if not parameter.lower <= scale.lower < scale.upper <= parameter.upper:
        raise InputError(
            f"{parameter.name} lies between {parameter.lower:g} and {parameter.upper:g}, but its prior "
            f"{text} runs from {scale.lower:g} to {scale.upper:g}. Truncate it, or choose another."
        )


def describe(distribution: Distribution) -> str:
    def show(value: Distribution | HostArray) -> str:
        if hasattr(value, "arg_constraints"):
            return describe(value)
        return f"{float(value):g}" if np.ndim(value) == 0 else f"[{', '.join(map(show, value))}]"

    held, kind = vars(distribution), type(distribution).__name__
    arguments = [getattr(distribution, name, None) for name in distribution.arg_constraints]
    parts = [show(value) for value in arguments if value is not None]
    if "base_dist" in held and (not parts or "Truncated" in kind):
        parts.insert(0, show(held["base_dist"]))
    if kind == "TransformedDistribution":
        parts += [type(transform).__name__ for transform in distribution.transforms]
    return f"{kind}({', '.join(parts)})"
