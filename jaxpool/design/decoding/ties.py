"""The most probable statuses, with their ties.

With every log-weight multiplied by a vast number, the posterior lies on the maxima alone. So the exact pass
gives 1 or 0 for a cell on which they agree, and something between for one on which they differ.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpool.core.arrays import HostArray
from jaxpool.core.logs import LOG_ZERO
from jaxpool.design.decoding.passes import Exact

MOST_TIES = 100
TIE = 1e-9  # log-probabilities this close are equal: far above rounding, and far below any real difference
_SETTLED = 1e-6
_NUDGE = 1000  # in units of TIE: enough to settle most ties in one pass


def best_statuses(
    exact: Exact, sites: Float[HostArray, "site 2"], block: Int[HostArray, "cell"]
) -> Iterator[Bool[HostArray, "cell"]]:
    """Whether each cell is infected, in every maximum. Cells of other blocks are given as clean."""
    sharp = np.maximum(sites - sites.max(1, keepdims=True), LOG_ZERO) / TIE

    def solve(held: HostArray, nudge: HostArray | float = 0) -> tuple[HostArray, HostArray]:
        """`held` is a cell's status, or -1. Gives the likelier statuses, and the cells that are unsettled."""
        weights = sharp.copy()
        weights[: len(block), 1] += nudge
        weights[np.flatnonzero(held >= 0), 1 - held[held >= 0]] = LOG_ZERO
        chance = exact(weights).infected[: len(block)]
        return (chance > 0.5).astype(int), np.flatnonzero((chance > _SETTLED) & (chance < 1 - _SETTLED))

    def any_maximum(status: HostArray, unsettled: HostArray) -> HostArray:
        """Fixing one cell a pass could take a pass for every cell, so random nudges settle most at once."""
        rng = np.random.default_rng(0)
        while len(unsettled):
            held = status.copy()
            held[np.delete(unsettled, np.unique(block[unsettled], return_index=True)[1])] = -1
            status, unsettled = solve(held, rng.uniform(0, _NUDGE, len(block)) * (held < 0))
        return status

    # Each maximum found splits the rest by the first unsettled cell in which they differ from it.
    def every(held: HostArray) -> Iterator[HostArray]:
        status, unsettled = solve(held)
        first = any_maximum(status, unsettled)
        yield first > 0
        held = held.copy()
        while len(unsettled):
            cell = unsettled[0]
            held[cell] = 1 - first[cell]
            yield from every(held)
            held[cell] = first[cell]
            unsettled = solve(held)[1]

    return every(np.full(len(block), -1))


def best_members(odds: Float[HostArray, "member"]) -> Iterator[list[int]]:
    """Who is most probably positive in a cell that is infected, from the log-odds of its members."""
    sure, even = np.flatnonzero(odds > TIE).tolist(), np.flatnonzero(abs(odds) <= TIE).tolist()
    if not sure and not even:
        return ([member] for member in np.flatnonzero(odds >= odds.max() - TIE).tolist())
    numbers = range(0 if sure else 1, len(even) + 1)
    return (sure + list(some) for number in numbers for some in itertools.combinations(even, number))
