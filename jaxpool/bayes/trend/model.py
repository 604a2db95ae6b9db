"""The model: each cell's logit is a sum of effects, each with normal weights and a scale of its own."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxpool.bayes.trend.curves import Kernel, knots_among, matern
from jaxpool.bayes.trend.evidence import Evidence
from jaxpool.core.arrays import HostArray
from jaxpool.errors import InputError

# The mean logit is normal. For a rare trait its tail is much like that of Jeffreys' prior.
CENTRE, _INTERCEPT = -4.0, 4.0
# Every other scale is half-normal, with these scales.
_CURVE, _GROUP_LEVEL, _GROUP_CURVE, _CLUSTER = 2.0, 1.5, 1.0, 1.0
# Groups and clusters differ by at least this. Taking them for identical gains next to nothing, and beside a
# small one a very large one would make a funnel that no sampler can enter.
_FLOOR = 0.1
RANGE_SPREAD = 1.0  # the standard deviation of the log of the range
_MOST_WEIGHTS, _MOST_DENSE = 20_000, 2_500  # in the largest effect, and in all the others


class Effect(NamedTuple):
    """A level or a curve for each of some owners, such as the groups."""

    name: str
    owner: Int[HostArray, " cell"]
    owners: int
    curved: bool
    prior: float
    floor: float = 0.0
    of_clusters: bool = False  # then a population's prevalence is its mean over this effect


@dataclasses.dataclass(frozen=True)
class TrendModel:
    evidence: Evidence
    times: Int[HostArray, " time"]  # the periods with tests
    time: Int[HostArray, " cell"]  # each cell's place among them
    effects: tuple[Effect, ...]  # the largest first, and last the intercept, whose scale is fixed
    usual_range: float  # the prior's median, in periods
    kernel: Kernel


def trend_model(
    evidence: Evidence,
    period: Int[HostArray, " cell"],
    group: Int[HostArray, " cell"],
    clusters: Mapping[str, Int[HostArray, " cell"]],
    usual_range: float,
    kernel: Kernel = matern,
) -> TrendModel:
    """Groups are numbered from 0, with none left out."""
    times, time = np.unique(period, return_inverse=True)
    everyone, groups, knots = np.zeros_like(group), int(group.max()) + 1, len(knots_among(times))
    effects = [Effect("the curve", everyone, 1, True, _CURVE)]
    if groups > 1:
        effects.append(Effect("the groups' curves", group, groups, True, _GROUP_CURVE, _FLOOR))
        effects.append(Effect("the groups' levels", group, groups, False, _GROUP_LEVEL, _FLOOR))
    for name, codes in clusters.items():
        labels, owner = np.unique(codes, return_inverse=True)
        effects.append(Effect(name, owner, len(labels), False, _CLUSTER, _FLOOR, of_clusters=True))

    def weights(effect: Effect) -> int:
        return effect.owners * (knots if effect.curved else 1)

    effects.sort(key=weights, reverse=True)
    largest, *others = map(weights, effects)
    if largest > _MOST_WEIGHTS or sum(others) > _MOST_DENSE:
        raise InputError(
            f"This trend has {largest + sum(others):,} unknowns, too many to sample. Choose a longer period, "
            "or fewer groups or clusters."
        )
    effects.append(Effect("the intercept", everyone, 1, False, _INTERCEPT))
    return TrendModel(evidence, times, time, tuple(effects), usual_range, kernel)
