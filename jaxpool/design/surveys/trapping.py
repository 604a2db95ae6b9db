"""How long to trap in each cluster, when the catch is random."""

import dataclasses
import math

import numpy as np
from jaxtyping import Float

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.arrays import HostArray
from jaxpool.core.precision import in_float64
from jaxpool.design import answers
from jaxpool.design.answers import Answer, Costs
from jaxpool.design.surveys import catches
from jaxpool.design.surveys.catches import RandomCatch
from jaxpool.errors import InputError
from jaxpool.protocols.pools.data import Pools

_MOST_CANDIDATES = 10_000


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class TrappingDesign(Answer):
    """The best number of trapping periods.

    Attributes:
        periods: In each cluster.
        size: Of the pools, if the catch is pooled by size.
        count: Of the pools, if it is pooled by count.
        individuals: Expected in each cluster.
        cluster_cost: Expected, with the trapping and the tests.
        unit_variance: The variance times the money spent, which the design minimises.
        clusters: That the budget pays for, at the expected cost.
        standard_error: Of the prevalence, from that many clusters.
        catch: That of all the periods together, to pass to `survey_size` and the like.
    """

    periods: int
    size: int | None
    count: int | None
    individuals: float
    cluster_cost: float
    unit_variance: float
    clusters: int | None
    standard_error: float | None
    catch: RandomCatch = dataclasses.field(repr=False)


@in_float64
def best_trapping_periods(
    catch: RandomCatch,
    *,
    prevalence: float,
    correlation: float,
    known_correlation: bool = False,
    costs: Costs,
    budget: float | None = None,
    largest_periods: int = 10,
    choose_pooling: bool = False,
    assay: Assay | None = None,
) -> TrappingDesign:
    """The number of trapping periods in each cluster that gives the least variance for the money.

    Args:
        catch: That of one period. Periods are independent, and their catches are pooled together.
        prevalence: A guess.
        correlation: Within clusters.
        known_correlation: Whether the analysis holds it at that value, and does not estimate it.
        costs: With the price of a `period`.
        budget: The money in all. It then pays for a whole number of clusters, and at least two.
        largest_periods: The most to try.
        choose_pooling: Also try every pool `size`, or `count`, below that of `catch`.
        assay: The test's accuracy.
    """
    if not isinstance(catch, RandomCatch):
        raise InputError(f"catch must be a RandomCatch(mean=..., size=...), but is {catch!r}.")
    p, d = checks.number("prevalence", prevalence), catches.check_correlation(correlation)
    assay, costs = answers.one_assay(assay), answers.check_costs(costs, periods=True)
    known = checks.flag("known_correlation", known_correlation)
    longest, own = checks.count("largest_periods", largest_periods), int(catch.size or catch.count or 1)
    rules = range(1, own + 1) if checks.flag("choose_pooling", choose_pooling) else [own]
    if longest * len(rules) > _MOST_CANDIDATES:
        raise InputError(f"That is {longest * len(rules):,} designs, and the limit is {_MOST_CANDIDATES:,}.")
    candidates = [
        (periods, _over(catch, periods, rule)) for rule in rules for periods in range(1, longest + 1)
    ]
    mixtures = [each._mixture() for _, each in candidates]
    pools, individuals = np.transpose([mixture.expected() for mixture in mixtures])
    price = costs.cluster + costs.period * np.array([periods for periods, _ in candidates])
    price = price + costs.test * pools + costs.individual * individuals
    variance = catches.prevalence_variance(_informations(mixtures, p, d, assay), known)
    if d > 0 and not known:  # a correlation shows only between pools
        variance[[mixture.count.sum(1).max() < 2 for mixture in mixtures]] = np.inf
    best, clusters = catches.best_for_money(variance, price, budget)
    periods, chosen = candidates[best]
    notes = [
        answers.population_statement(p, d, answers.analysis_statement(known)),
        mixtures[best].statement,
        answers.assay_statement(assay),
    ]
    notes += [costs._statement(), f"Many clusters, and at most {answers.counted(longest, 'period')} in each."]
    if periods == longest or (len(rules) > 1 and own in (chosen.size, chosen.count)):
        notes.append("A limit binds: a design beyond it may be better.")
    return TrappingDesign(
        periods=periods,
        size=chosen.size,
        count=chosen.count,
        individuals=chosen.mean,
        cluster_cost=float(price[best]),
        unit_variance=float(variance[best] * price[best]),
        clusters=clusters,
        standard_error=None if clusters is None else math.sqrt(variance[best] / clusters),
        catch=chosen,
        assumptions=tuple(notes),
    )


def _over(catch: RandomCatch, periods: int, rule: int) -> RandomCatch:
    variance = None if catch.variance is None else catch.variance * periods
    return RandomCatch(
        mean=catch.mean * periods, variance=variance, size=catch.size and rule, count=catch.count and rule
    )


def _informations(
    mixtures: list[catches.Mixture], p: float, d: float, assay: Assay
) -> Float[HostArray, "candidate parameter parameter"]:
    """Catches of different lengths share most of their designs, and each of those is computed once."""
    every = np.vstack([np.hstack([mixture.size, mixture.count]) for mixture in mixtures])
    distinct, which = np.unique(every, axis=0, return_inverse=True)
    each = catches.informations(Pools(distinct[:, :2], distinct[:, 2:]), p, d, assay)[which.ravel()]
    weights = [mixture.weights for mixture in mixtures]
    return np.add.reduceat(
        each * np.concatenate(weights)[:, None, None], np.cumsum([0, *map(len, weights[:-1])])
    )
