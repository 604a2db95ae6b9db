"""What each check concludes, and how counts of draws are judged against probabilities."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxpool.core.arrays import HostArray

TOTAL, SAMPLER, SCORE, BOUNDS, INDIVIDUALS = NAMES = (
    "probabilities sum to 1",
    "sampler agrees with likelihood",
    "score has mean 0",
    "derivatives are finite at the bounds",
    "individuals are all counted",
)
ROUNDING = 1e-6  # allowed in a sum of probabilities
_FALSE_ALARM = 1e-8  # of each comparison of draws, so that a whole check has about one in a million
_GROUPS = 40


class Verdict(NamedTuple):
    name: str
    fault: str | None = None


def compare(
    probability: Float[HostArray, "cell"], count: Int[HostArray, "cell"], draws: int
) -> tuple[int, int] | None:
    """The run of cells, first to last, whose count is most surely wrong, if any is.

    The binomial tails are exact, so rare outcomes raise no false alarm. Runs pool the evidence of many cells.
    """
    from scipy import stats

    running, counted = np.append(0, np.cumsum(probability)), np.append(0, np.cumsum(count))
    edges = np.searchsorted(running, np.linspace(0, running[-1], _GROUPS + 1)).clip(0, len(count))
    edges = np.unique([0, *edges, len(count)])
    left, right = np.triu_indices(len(edges), 1)
    start, stop = (
        np.append(np.arange(len(count)), edges[left]),
        np.append(np.arange(len(count)) + 1, edges[right]),
    )
    chance, seen = running[stop] - running[start], counted[stop] - counted[start]
    low, high = (np.clip(chance + sign * ROUNDING, 0, 1) for sign in (-1, 1))
    tail = np.minimum(stats.binom.cdf(seen, draws, low), stats.binom.sf(seen - 1, draws, high))
    worst = int(np.argmin(tail))
    return (int(start[worst]), int(stop[worst]) - 1) if tail[worst] < _FALSE_ALARM / len(tail) else None


def judge_draws(
    labels: list[str] | HostArray,
    probability: Float[HostArray, "cell"],
    count: Int[HostArray, "cell"],
    draws: int,
    where: str,
) -> Verdict:
    """For cells that were chosen without looking at these draws."""
    if (run := compare(probability, count, draws)) is None:
        return Verdict(SAMPLER)
    first, last = (np.asarray(labels[at]).tolist() for at in run)
    cells, what = (
        slice(run[0], run[1] + 1),
        f"result {first}" if run[0] == run[1] else f"results from {first} to {last}",
    )
    return Verdict(
        SAMPLER,
        f"{where}, the likelihood gives the {what} a probability of {probability[cells].sum():.4g}, but a "
        f"share of {count[cells].sum() / draws:.4g} was drawn.",
    )


def judge_total(total: float, where: str, hint: str = "") -> Verdict:
    if abs(total - 1) < ROUNDING:
        return Verdict(TOTAL)
    return Verdict(TOTAL, f"{where}, they sum to {total:.7g}. {hint}".strip())
