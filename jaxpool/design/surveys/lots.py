"""What gets through an acceptance plan when the prevalence varies between lots."""

import dataclasses
import math

import numpy as np
from scipy import special

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.precision import in_float64
from jaxpool.design import answers
from jaxpool.design.answers import Answer, counted
from jaxpool.design.surveys import catches
from jaxpool.design.surveys.acceptance import AcceptancePlan
from jaxpool.errors import InputError
from jaxpool.protocols.pools.data import Pools

_MOST_OUTCOMES = 200_000
_MOST_TERMS = 2**20


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class LotRisk(Answer):
    """What a plan lets through.

    Attributes:
        contaminated: The share of lots that hold a positive individual.
        passing: The share of all lots that pass.
        contaminated_passing: The chance that a contaminated lot passes.
        leaking: The share of all lots that pass with a positive left in their untested part.
        expected_leakage: The positives that get through, for each lot that is offered.
        leakage_per_passed_lot: The same, for each lot that passes.
    """

    contaminated: float
    passing: float
    contaminated_passing: float
    leaking: float
    expected_leakage: float
    leakage_per_passed_lot: float


@in_float64
def lot_risk(
    plan: AcceptancePlan | Pools,
    *,
    lot_size: int,
    prevalence: float,
    correlation: float = 0.0,
    acceptance_number: int | None = None,
    assay: Assay | None = None,
) -> LotRisk:
    """The chance that a contaminated lot passes a plan, and the positives expected to get through.

    Each lot draws its prevalence from a beta distribution, as in `Clustered`. Testing uses up the sample, and
    the rest of a lot that passes gets through.

    Args:
        plan: An `AcceptancePlan`, or the `Pools` that are tested from each lot.
        lot_size: Individuals in a lot, the sample included.
        prevalence: The mean over lots.
        correlation: Of two individuals in one lot, as `Clustered` estimates it from past lots.
        acceptance_number: A lot passes with at most this many positive pools. By default the plan's, or 0.
        assay: The test's accuracy.

    >>> round(lot_risk(Pools(size=100, count=3), lot_size=10_300, prevalence=0.001).expected_leakage, 3)
    7.407
    """
    p, d = checks.number("prevalence", prevalence), catches.check_correlation(correlation)
    assay, lot_size = answers.one_assay(assay), checks.count("lot_size", lot_size)
    passing, accepted = _passing_results(plan, acceptance_number)
    sample = int((passing[0].size * 1.0) @ passing[0].count)
    if sample > lot_size:
        raise InputError(f"The plan tests {sample:,} individuals, but lot_size is only {lot_size:,}.")
    rest = lot_size - sample

    def chance(prevalence: float, correlation: float) -> float:
        model, params = catches.model_at(prevalence, correlation, assay)
        return min(1.0, float(np.exp(model.log_likelihood(params, passing)).sum()))

    def knowing(positive: int, negative: int) -> float:
        """The chance of passing, given the status of some untested individuals, which updates the beta."""
        weight = 1 - d + d * (positive + negative)
        return chance((p * (1 - d) + d * positive) / weight, d / (weight + d))

    passes, log_clean, leakage = knowing(0, 0), _log_clean(lot_size, p, d), rest * p * knowing(1, 0)
    contaminated = -math.expm1(log_clean)
    return LotRisk(
        contaminated=contaminated,
        passing=passes,
        contaminated_passing=float(
            np.clip((passes - math.exp(log_clean) * chance(0, d)) / contaminated, 0, 1)
        ),
        leaking=float(np.clip(passes - math.exp(_log_clean(rest, p, d)) * knowing(0, rest), 0, leakage)),
        expected_leakage=leakage,
        leakage_per_passed_lot=leakage / passes if passes else math.nan,
        assumptions=(
            f"Lots of {lot_size:,} have prevalence {p:g}"
            + (f" on average, beta-distributed with correlation {d:g}." if d else "."),
            f"A random sample of {sample:,} is used up, and passes with at most "
            f"{counted(accepted, 'positive pool')}.",
            answers.assay_statement(assay),
        ),
    )


def _passing_results(plan: AcceptancePlan | Pools, acceptance_number: int | None) -> tuple[Pools, int]:
    """Every result that passes, as a batch, and the acceptance number."""
    accepted = 0
    if isinstance(plan, AcceptancePlan):
        accepted, plan = plan.acceptance_number, Pools(plan.individuals // plan.pools, plan.pools)
    if not isinstance(plan, Pools):
        raise InputError(f"plan must be an AcceptancePlan or Pools(size=..., count=...), but is {plan!r}.")
    if acceptance_number is not None:
        accepted = checks.count("acceptance_number", acceptance_number, smallest=0)
    design = catches.mixture_of(plan)
    size, kind = np.unique(design.size[0], return_inverse=True)
    count, results = np.bincount(kind, design.count[0]).astype(int), np.zeros((1, 0), int)
    for pools in count:
        options = np.minimum(pools, accepted - results.sum(1)) + 1
        if options.sum() > _MOST_OUTCOMES:
            raise InputError(
                f"Over {_MOST_OUTCOMES:,} results pass. Lower the acceptance number, or use fewer pool sizes."
            )
        positive = np.concatenate([np.arange(number) for number in options])
        results = np.column_stack([np.repeat(results, options, 0), positive])
    return Pools(size, count, results, cluster=0), accepted


def _log_clean(individuals: int, p: float, d: float) -> float:
    """Of the chance that none of so many individuals of one lot is positive."""
    if d == 0:
        return individuals * math.log1p(-p)
    # A difference of log-betas loses digits when the chance is near 1, so the first factors are summed.
    first, (a, b) = min(individuals, _MOST_TERMS), np.array([p, 1 - p]) * (1 / d - 1)
    summed = np.log1p(-a / (a + b + np.arange(first))).sum()
    return float(summed + (special.betaln(a, b + individuals) - special.betaln(a, b + first)))
