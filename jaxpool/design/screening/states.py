"""The true state of a person or a pool, and what a test reads.

A state has a bit for each infection: 0 and 1 for one infection, and 00, 10, 01, 11 as 0 to 3 for two. A
pool's state is the OR of its members'. It is free of some infections if every member is, so those chances
multiply, and their logarithms add.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from jaxpool.assay import Assay
from jaxpool.core.arrays import AnyArray, HostArray
from jaxpool.core.trees import is_traced
from jaxpool.errors import InputError

Assays: TypeAlias = Assay | Sequence[Assay] | None  # one for all infections, or one for each

_NEVER = 1e-30  # stands for a chance of 0, so that a logarithm can be taken out of a sum again
_NEGLIGIBLE = 1e-150  # its square is still a normal float, on which arithmetic is fast


def bits(states: int) -> Int[HostArray, "state infection"]:
    return np.arange(states)[:, None] >> np.arange(states // 2) & 1


@functools.cache
def is_free(states: int) -> Float[HostArray, "state infections"]:
    """1 where a state has none of a set of infections. Sets are numbered as states are."""
    return (np.bitwise_and.outer(np.arange(states), np.arange(states)) == 0) * 1.0


@functools.cache
def from_free(states: int) -> Float[HostArray, "infections state"]:
    return np.linalg.inv(is_free(states)).round()


def log_free(joint: Float[HostArray, "*pool state"]) -> Float[HostArray, "*pool state"]:
    """Of the chance of being free of each set of infections."""
    infected = joint @ (1 - is_free(joint.shape[-1]))
    return np.where(infected < 1, np.log1p(-np.where(infected < 1, infected, 0)), np.log(_NEVER))


def states_of(logs: Float[HostArray, "*pool state"]) -> Float[HostArray, "*pool state"]:
    """The inverse of `log_free`."""
    return np.maximum(np.exp(logs) @ from_free(logs.shape[-1]), 0)


def given_part(
    chance: Float[HostArray, "part state *more"], rest: Float[HostArray, "part state"]
) -> Float[HostArray, "part state *more"]:
    """From a chance given a pool's state, that given a part's. `rest` is `log_free` of the other members."""
    states = np.arange(rest.shape[1])
    return np.einsum("pst...,pt->ps...", chance[:, states[:, None] | states], states_of(rest))


def sum_of(each: list[Float[HostArray, "_"]]) -> Float[HostArray, "tests"]:
    """The distribution of a sum of independent counts. Only the middle of a long one is worth convolving."""
    if len(each) == 1:
        return each[0]
    a, b = sum_of(each[: len(each) // 2]), sum_of(each[len(each) // 2 :])
    (i, last_i), (j, last_j) = (np.flatnonzero(x > _NEGLIGIBLE)[[0, -1]] for x in (a, b))
    total = np.zeros(len(a) + len(b) - 1)
    total[i + j : last_i + last_j + 1] = np.convolve(a[i : last_i + 1], b[j : last_j + 1])
    return total


def stage_accuracy(assay: Assays, stages: int) -> tuple[Float[AnyArray, "stage"], Float[AnyArray, "stage"]]:
    if assay is not None and not isinstance(assay, Assay):
        raise InputError(f"assay must be an Assay(sensitivity=..., specificity=...), but is {assay!r}.")
    return (assay or Assay())._undiluted("retesting protocols")._spread(stages, "stages")


@dataclasses.dataclass(frozen=True)
class Readings:
    """Given the state, the readings for different infections err independently."""

    sensitivity: Float[HostArray, "stage infection"]
    specificity: Float[HostArray, "stage infection"]

    @classmethod
    def of(cls, assay: Assays, infections: int, stages: int) -> "Readings":
        if is_traced(assay):
            raise InputError("This runs on the host, so the assay cannot be traced.")
        each = assay if isinstance(assay, list | tuple) else [assay] * infections
        if len(each) != infections:
            raise InputError(
                f"Give one assay, or one for each infection: there are {len(each)} for {infections}. For an "
                "accuracy at each stage, write Assay(sensitivity=[...], specificity=[...])."
            )
        return cls(*np.transpose([stage_accuracy(one, stages) for one in each], (1, 2, 0)))

    def __getitem__(self, stages: slice | list[int]) -> "Readings":
        return Readings(self.sensitivity[stages], self.specificity[stages])

    @property
    def states(self) -> int:
        return 2 * self.sensitivity.shape[1]

    @functools.cached_property
    def calls(self) -> Float[HostArray, "stage state infection"]:
        """The chance of reading positive for each infection."""
        return np.where(bits(self.states), self.sensitivity[:, None], 1 - self.specificity[:, None])

    @functools.cached_property
    def table(self) -> Float[HostArray, "stage state reading"]:
        return np.where(bits(self.states), self.calls[:, :, None], 1 - self.calls[:, :, None]).prod(3)

    @functools.cached_property
    def positive(self) -> Float[HostArray, "stage state"]:
        """The chance of reading positive for any infection."""
        return self.table[:, :, 1:].sum(2)


class Screened(NamedTuple):
    """One run of a protocol, on people with their own risks."""

    tests: float  # expected
    called: Float[
        HostArray, "person state infection"
    ]  # the chance of being classified as positive, given the own state
    distribution: Callable[
        [], Float[HostArray, "tests"] | None
    ]  # of the number of tests, unless that is too much work
