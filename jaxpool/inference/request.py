"""What an interval method is asked, and what it answers."""

import dataclasses
import statistics
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, HostArray, Seed
from jaxpool.core.trees import is_traced
from jaxpool.errors import InputError
from jaxpool.models.base import Model
from jaxpool.models.independent import Independent
from jaxpool.protocols.base import Data, describe
from jaxpool.protocols.pools.data import Pools

SIDES = ("two-sided", "upper", "lower")
ALTERNATIVES = ("two-sided", "less", "greater")
# An interval's side, and the alternative of the test that it inverts.
SIDE_OF = dict(zip(ALTERNATIVES, SIDES, strict=True))
ALTERNATIVE_OF = dict(zip(SIDES, ALTERNATIVES, strict=True))


@dataclasses.dataclass(frozen=True)
class Request:
    model: Model
    data: Data
    method: str
    index: int
    side: str
    tail: float  # the error rate allowed on each side
    z: Float[AnyArray, "... 1"]  # its normal quantile, with one trailing axis
    key: Seed | None = None
    replicates: int = 0


class Answer(NamedTuple):
    vector: Float[AnyArray, "*batch parameter"]  # the point estimate
    limits: Float[AnyArray, "*batch 2"]
    status: Int[AnyArray, "*batch"]


def tail_probability(level: float, side: str) -> float:
    if is_traced(level):
        raise InputError("level must be a plain number, not a traced one.")
    level = checks.number("level", level)
    if checks.choice("side", side, SIDES) == "two-sided":
        return (1 - level) / 2
    if level <= 0.5:
        raise InputError(f"A one-sided level must exceed 0.5, but is {level}.")
    return 1 - level


def normal_quantile(tail: float) -> Float[HostArray, "1"]:
    return np.array([-statistics.NormalDist().inv_cdf(tail)])


def require_independent(method: str, model: Model, instead: str) -> Independent:
    if not isinstance(model, Independent):
        raise InputError(
            f"{method!r} is defined for the Independent model only. For {model!r} use {instead!r}."
        )
    return model


def require_pools(method: str, data: object, instead: str) -> Pools:
    if not isinstance(data, Pools):
        raise InputError(f"{method!r} is defined for Pools only. For {describe(data)} use {instead!r}.")
    return data


def require_fixed_design(method: str, pools: Pools) -> None:
    if is_traced(pools.size, pools.count):
        raise InputError(f"{method!r} needs sizes and counts that are not traced. Trace only the results.")


def require_one_kind(method: str, model: Model, pools: Pools, instead: str) -> None:
    require_fixed_design(method, pools)
    size, used = pools.size, pools.count > 0
    largest = np.where(used, size, 0).max(axis=-1, keepdims=True)
    if np.any(used & (size != largest)) or not model.assay._uniform:
        raise InputError(
            f"{method!r} needs pools of one size and one accuracy. For these data use {instead!r}."
        )
