"""How well an adaptive plan does, with its sizes random."""

import dataclasses

import numpy as np

from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.precision import in_float64
from jaxpool.core.wording import plural
from jaxpool.design import answers
from jaxpool.design.answers import Answer
from jaxpool.design.surveys.adaptive import RULE, AdaptivePlan, next_pool_size
from jaxpool.design.surveys.pool_size import exact_errors
from jaxpool.errors import InputError
from jaxpool.inference.fitting import fit
from jaxpool.inference.intervals import methods as intervals
from jaxpool.models.independent import Independent
from jaxpool.protocols.pools.data import Pools

_MOST_OUTCOMES = 2_000_000


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class AdaptivePerformance(Answer):
    """The performance of an adaptive plan's final estimate and interval.

    Attributes:
        bias: Of the maximum-likelihood estimate. Each `_se` is a Monte Carlo standard error, or 0 if exact.
        mse: Its mean squared error.
        coverage: Of the interval. One that the method cannot give does not cover.
        efficiency: The exact MSE of as many pools of the baseline size, over `mse`.
        individuals: The expected number.
    """

    bias: float
    bias_se: float
    mse: float
    mse_se: float
    coverage: float
    coverage_se: float
    efficiency: float
    efficiency_se: float
    individuals: float


@in_float64
def adaptive_performance(
    plan: AdaptivePlan,
    prevalence: float,
    *,
    baseline_size: int | None = None,
    interval: str = "profile",
    level: float = 0.95,
    key: int | Array | None = None,
    replicates: int = 100_000,
) -> AdaptivePerformance:
    """The true bias, MSE, coverage and efficiency of a plan.

    Without a key they are exact, which needs one or two stages. With a key the whole scheme is simulated. The
    baseline is the plan's first size by default.
    """
    if not isinstance(plan, AdaptivePlan):
        raise InputError(f"plan must be an AdaptivePlan, but is {plan!r}.")
    p, model = checks.number("prevalence", prevalence), Independent(plan.assay)
    baseline = plan.first_size if baseline_size is None else checks.count("baseline_size", baseline_size)
    exact = key is None and len(plan.count) <= 2 and np.prod(np.add(plan.count, 1.0)) <= _MOST_OUTCOMES
    if exact:
        results = _every_outcome(plan)
        # Each size follows from earlier results, so the likelihood is also the outcome's probability.
        weights = np.exp(model.log_likelihood({"prevalence": p}, results))
    else:
        key = checks.random_key(
            key, "A plan with over two stages, or with very many pools, is simulated, and"
        )
        results = plan.simulate(p, key=key, replicates=answers.check_replicates(replicates, smallest=2))
        weights = np.full(replicates, 1 / replicates)
    found = intervals.interval(model, results, method=interval, level=level, key=key)
    error = (fit(model, results).params["prevalence"] if interval == "mir" else found.estimate) - p

    def mean(values: AnyArray) -> tuple[float, float]:
        return float(weights @ values), 0.0 if exact else float(values.std(ddof=1) / np.sqrt(replicates))

    (bias, bias_se), (mse, mse_se) = mean(error), mean(error**2)
    coverage, coverage_se = mean((found.lower <= p) & (p <= found.upper))
    efficiency = float(exact_errors(p, np.array([baseline]), sum(plan.count), plan.assay)[1][0] / mse)
    notes = (
        answers.population_statement(p),
        answers.assay_statement(plan.assay),
        f"Stages of {', '.join(map(str, plan.count))} pools, first of size {plan.first_size} "
        f"and then at most {plan.largest_size}.",
        RULE,
        f"A {level * 100:g}% {interval} interval, and a baseline of "
        f"{answers.counted(sum(plan.count), 'pool')} of {baseline}.",
        "Exact, over every outcome." if exact else f"From {plural(replicates, 'simulated experiment')}.",
    )
    return AdaptivePerformance(
        bias=bias,
        bias_se=bias_se,
        mse=mse,
        mse_se=mse_se,
        coverage=coverage,
        coverage_se=coverage_se,
        efficiency=efficiency,
        efficiency_se=efficiency * mse_se / mse,
        individuals=mean((results.size * results.count).sum(-1))[0],
        assumptions=notes,
    )


def _every_outcome(plan: AdaptivePlan) -> Pools:
    positive = np.indices([pools + 1 for pools in plan.count]).reshape(len(plan.count), -1).T
    size = np.full(positive.shape, plan.first_size)
    if len(plan.count) == 2:
        first = Pools(plan.first_size, plan.count[0], np.arange(plan.count[0] + 1)[:, None])
        size[:, 1] = next_pool_size(first, largest_size=plan.largest_size, assay=plan.assay)[positive[:, 0]]
    return Pools(size, plan.count, positive)
