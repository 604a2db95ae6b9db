"""A risk for each person, of one infection or of two."""

import collections
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence, ValuesView
from typing import TypeAlias

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import special

from jaxpool.core import checks
from jaxpool.core.arrays import HostArray
from jaxpool.core.trees import is_traced
from jaxpool.design.answers import counted
from jaxpool.errors import InputError

# One number, a list, a mapping by id, or a pandas Series with the ids as its index.
RiskLike: TypeAlias = ArrayLike | Mapping[str, float] | Mapping[int, float] | Mapping[Hashable, float]

_ROUNDING = 1e-12
_MOST_ORDERED, _LEAST_SHAPE = 10**6, 1e-3


class Risks:
    """Each person's chance of being positive, to give in place of a prevalence. People are independent.

    Each argument is one number for everyone, a list, a mapping by id, or a pandas Series indexed by id.

    Args:
        first: The risk of the infection, or of the first of two that one test reads.
        second: The risk of the second.
        both: The risk of having both. By default the infections are independent.

    >>> Risks([0.01, 0.2, 0.05]), Risks(0.06, second=0.03, both=0.01)
    (Risks(3 people), Risks(the same for everyone, two infections))
    """

    def __init__(self, first: RiskLike, *, second: RiskLike | None = None, both: RiskLike | None = None):
        if second is None and both is not None:
            raise InputError("both is the risk of having two infections. Give second= too.")
        self._ids, one = read_risks("risk" if second is None else "first risk", first)
        if second is None:
            self._joint = np.stack([1 - one, one], -1)
            return
        two = self._alongside("second risk", second, one)
        shared = one * two if both is None else self._alongside("risk of both", both, one + two)
        joint = np.stack(np.broadcast_arrays(1 - one - two + shared, one - shared, two - shared, shared), -1)
        for person in np.flatnonzero(joint.min(-1) < -_ROUNDING)[:1]:
            a, b, c = (np.broadcast_to(x, joint.shape[:-1]).flat[person] for x in (one, two, shared))
            raise InputError(
                f"With risks of {a:g} and {b:g}, the risk of both{_whose(self._ids, person, joint.ndim > 1)} "
                f"must be between {max(0, a + b - 1):g} and {min(a, b):g}, but is {c:g}."
            )
        self._joint = np.maximum(joint, 0)

    def _alongside(self, name: str, given: RiskLike, earlier: HostArray) -> HostArray:
        ids, values = read_risks(name, given)
        if ids is not None and self._ids is not None:
            values = risks_of(self._ids, given, name)
        if values.ndim and earlier.ndim and len(values) != len(earlier):
            raise InputError(f"There is a {name} for {headcount(len(values))}, and not for {len(earlier):,}.")
        self._ids = self._ids or ids
        return values

    def __repr__(self) -> str:
        people = headcount(len(self._joint)) if self._joint.ndim > 1 else "the same for everyone"
        return f"Risks({people}{', two infections' * (self._infections == 2)})"

    @property
    def _infections(self) -> int:
        return self._joint.shape[-1] // 2


def headcount(number: int) -> str:
    return "1 person" if number == 1 else f"{number:,} people"


def _whose(ids: Sequence[Hashable] | None, person: int, several: bool = True) -> str:
    return f" for person {person if ids is None else repr(ids[person])}" * several


def _entries(given: RiskLike) -> tuple[list[Hashable] | None, object]:
    if hasattr(given, "items") and not hasattr(given, "columns"):
        ids = [pair[0] for pair in given.items()]
        if len(set(ids)) < len(ids):
            twice = collections.Counter(ids).most_common(1)[0][0]
            raise InputError(f"Person {twice!r} has more than one risk. A Series' index gives the ids.")
        return ids, [pair[1] for pair in given.items()]
    return None, list(given) if isinstance(given, Iterator | ValuesView) else given


def _checked(name: str, ids: Sequence[Hashable] | None, given: object) -> Float[HostArray, "*person"]:
    if is_traced(given):
        raise InputError("This runs on the host, so the risks cannot be traced.")
    if hasattr(given, "columns") or np.array(given, object).ndim > 1 or not np.size(np.array(given, object)):
        raise InputError(
            f"Give one {name} for each person: a list, a mapping by id, or one column of a table."
        )
    values = np.asarray(given) if hasattr(given, "dtype") else np.array(given, object)
    if values.dtype.kind not in "biuf":
        numbers = [
            x if hasattr(x, "__float__") and not np.ndim(x) else math.nan for x in values.ravel().tolist()
        ]
        found = np.array(numbers, float).reshape(values.shape)
    else:
        found = values.astype(float)
    for person in np.flatnonzero(~((found >= 0) & (found <= 1)))[:1]:
        raise InputError(
            f"The {name}{_whose(ids, person, found.ndim > 0)} must be a number between 0 and 1, but is "
            f"{values.ravel().tolist()[person]!r}."
        )
    return found


def read_risks(name: str, given: RiskLike) -> tuple[list[Hashable] | None, Float[HostArray, "*person"]]:
    """The ids, if there are any, and the risks."""
    ids, values = _entries(given)
    return ids, _checked(name, ids, values)


def risks_of(people: Sequence[Hashable], given: RiskLike, name: str = "risk") -> Float[HostArray, "person"]:
    """The risks of these people. A list is in their order."""
    ids, values = _entries(given)
    if ids is None:
        shape = np.array(values, object).shape
        if len(shape) == 1 and shape[0] != len(people):
            raise InputError(f"Found {counted(shape[0], name)} for {headcount(len(people))}.")
        return np.broadcast_to(_checked(name, people, values), len(people))
    position = {person: at for at, person in enumerate(ids)}
    if missing := [person for person in people if person not in position]:
        others = f", nor have {len(missing) - 1:,} more" * (len(missing) > 1)
        raise InputError(f"Person {missing[0]!r} has no {name}{others}.")
    return _checked(name, ids, values)[[position[person] for person in people]]


def beta_risks(mean: float, *, shape: float, individuals: int) -> Float[HostArray, "person"]:
    """The expected risks of a group, from the lowest up, when each is drawn from a beta distribution.

    Args:
        mean: The prevalence.
        shape: The beta's first shape. Risks vary widely below 1, and hardly at all above 100.
        individuals: In the group.

    >>> beta_risks(0.5, shape=1, individuals=3)
    array([0.25, 0.5 , 0.75])
    """
    mean, n = checks.number("mean", mean), checks.count("individuals", individuals)
    a = checks.number("shape", shape, _LEAST_SHAPE, 1e12, strict=False)
    if n > _MOST_ORDERED:
        raise InputError(f"individuals can be at most {_MOST_ORDERED:,}, but is {n:,}.")
    b = a * (1 / mean - 1)
    # The i-th smallest is the beta's quantile at the i-th smallest uniform. On the logit of that uniform the
    # integrand is smooth and dies away, so even steps converge fast. They resolve the narrowest of them.
    step = min(0.2, 1 / math.sqrt(n), (a + b) / 10)
    logit = np.arange(-45, 45, step)
    log_below, log_above = special.log_expit(logit), special.log_expit(-logit)
    quantile = np.where(
        logit < 0, special.betaincinv(a, b, np.exp(log_below)), special.betainccinv(a, b, np.exp(log_above))
    )
    means = []
    for ranks in np.array_split(np.arange(1, n + 1)[:, None], -(-n // 64)):
        ends = ranks[[0, -1]] * log_below + (n + 1 - ranks[[0, -1]]) * log_above
        near = np.flatnonzero((ends > ends.max(1, keepdims=True) - 45).any(0))
        span = slice(near[0], near[-1] + 1)
        means.append(
            special.softmax(ranks * log_below[span] + (n + 1 - ranks) * log_above[span], 1) @ quantile[span]
        )
    return np.concatenate(means)
