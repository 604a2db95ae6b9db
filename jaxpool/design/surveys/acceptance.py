"""Plans that pass or fail on the number of positive pools."""

import dataclasses
import warnings

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.arrays import HostArray
from jaxpool.core.precision import in_float64
from jaxpool.design import answers
from jaxpool.design.answers import Answer
from jaxpool.design.surveys.single_pools import tabulate
from jaxpool.errors import InputError, Notice

_MOST_POOLS, _MOST_ACCEPTED = 10**12, 100_000


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class AcceptancePlan(Answer):
    """An acceptance plan.

    Attributes:
        pools: How many to test.
        individuals: In those pools.
        acceptance_number: Accept if at most this many pools are positive.
        producer_risk: The chance of rejecting at the acceptable prevalence.
        consumer_risk: The chance of accepting at the rejectable prevalence.
    """

    pools: int
    individuals: int
    acceptance_number: int
    producer_risk: float
    consumer_risk: float


def _rejection(
    accepted: Int[HostArray, "*plan"], pools: Int[HostArray, "*plan"], chance: float
) -> Float[HostArray, "*plan"]:
    return special.betainc(accepted + 1.0, pools - accepted, chance)


def _acceptance(
    accepted: Int[HostArray, "*plan"], pools: Int[HostArray, "*plan"], chance: float
) -> Float[HostArray, "*plan"]:
    return special.betaincc(accepted + 1.0, pools - accepted, chance)


def _fewest_pools(accepted: Int[HostArray, "plan"], chance: float, risk: float) -> Int[HostArray, "plan"]:
    """For each acceptance number, the fewest pools that accept with probability `risk` at most."""
    if accepted[0] >= _MOST_POOLS or _acceptance(accepted[0], np.array(_MOST_POOLS), chance) > risk:
        raise InputError(f"Even {_MOST_POOLS:,} pools would be too few. Use larger pools.")
    from scipy import stats

    # The pools up to the first positive that is one too many are negative binomial.
    pools = accepted + 1 + stats.nbinom.isf(risk, accepted + 1, chance).astype(int)
    return pools + (_acceptance(accepted, pools, chance) > risk)  # where rounding fell on the wrong side


def _plan(
    size: int, accepted: Int[HostArray, ""], pools: Int[HostArray, ""], chances: list[float], notes: list[str]
) -> AcceptancePlan:
    return AcceptancePlan(
        pools=int(pools),
        individuals=int(pools) * size,
        acceptance_number=int(accepted),
        producer_risk=float(_rejection(accepted, pools, chances[0])),
        consumer_risk=float(_acceptance(accepted, pools, chances[1])),
        assumptions=(
            f"Pools of {answers.counted(size, 'independent individual')}, from a far larger lot or "
            "population.",
            *notes,
        ),
    )


@in_float64
def acceptance_plan(
    *,
    acceptable: float,
    rejectable: float,
    size: int,
    producer_risk: float = 0.05,
    consumer_risk: float = 0.05,
    assay: Assay | None = None,
) -> AcceptancePlan:
    """The fewest pools, and an acceptance number, that tell a good lot from a bad one.

    Args:
        acceptable: A prevalence at which lots should pass (the AQL).
        rejectable: A prevalence at which lots should fail (the LQL).
        size: Individuals in each pool.
        producer_risk: The most chance of rejecting an acceptable lot.
        consumer_risk: The most chance of accepting a rejectable lot.
        assay: The test's accuracy.
    """
    levels = checks.number("acceptable", acceptable, strict=False), checks.number("rejectable", rejectable)
    risks = checks.number("producer_risk", producer_risk), checks.number("consumer_risk", consumer_risk)
    if levels[0] >= levels[1]:
        raise InputError(f"acceptable ({levels[0]:g}) must be below rejectable ({levels[1]:g}).")
    size, assay = checks.count("size", size), answers.one_assay(assay)
    chances = tabulate(assay, np.array(levels), np.array([size]))[0][:, 0].tolist()
    spread = special.ndtri(risks) @ np.sqrt([chance * (1 - chance) for chance in chances])
    hopeless = (
        chances[1] <= chances[0] or chances[1] * (spread / (chances[1] - chances[0])) ** 2 > _MOST_ACCEPTED
    )
    for start in range(0, 0 if hopeless else 2 * _MOST_ACCEPTED, 2000):
        accepted = np.arange(start, start + 2000)
        pools = _fewest_pools(accepted, chances[1], risks[1])
        for i in np.flatnonzero(_rejection(accepted, pools, chances[0]) <= risks[0])[:1]:
            note = f"Lots at {levels[0]:g} should pass, and lots at {levels[1]:g} should fail."
            return _plan(size, accepted[i], pools[i], chances, [answers.assay_statement(assay), note])
    raise InputError(
        f"Pools of {size:,} test positive with chances {chances[0]:.6g} and {chances[1]:.6g} "
        "at the two levels, "
        "which no practical plan tells apart. Change the size, or move the levels apart."
    )


@in_float64
def clearance_plan(
    threshold: float,
    *,
    size: int = 1,
    level: float = 0.95,
    acceptance_number: int = 0,
    assay: Assay | None = None,
) -> AcceptancePlan:
    """The fewest pools that put the exact one-sided upper limit below `threshold`.

    That holds if at most `acceptance_number` of them are positive. The answer's `producer_risk` is the chance
    that false positives fail a population that has no positive at all.

    >>> clearance_plan(1 / 2000).individuals
    5990
    """
    threshold, level = checks.number("threshold", threshold), checks.number("level", level)
    size, assay = checks.count("size", size), answers.one_assay(assay)
    accepted = np.array([checks.count("acceptance_number", acceptance_number, smallest=0)])
    chances = tabulate(assay, np.array([0, threshold]), np.array([size]))[0][:, 0].tolist()
    notes = [
        answers.assay_statement(assay),
        f"The exact one-sided {level * 100:g}% limit is to be below {threshold:g}.",
    ]
    plan = _plan(size, accepted[0], _fewest_pools(accepted, chances[1], 1 - level)[0], chances, notes)
    if plan.producer_risk > 0.5:
        advice = (
            f"False positives alone would fail this plan {plan.producer_risk:.0%} of the time, and it is "
            "only as sound as the specificity. Raise the acceptance number or the pool size, or confirm "
            "positives."
        )
        warnings.warn(advice, Notice, stacklevel=3)
    return plan
