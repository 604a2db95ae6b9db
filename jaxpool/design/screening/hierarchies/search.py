"""The cheapest splits of a pool of people with equal risks, over every unequal split."""

import numpy as np
from jaxtyping import Float, Int

from jaxpool.core.arrays import HostArray
from jaxpool.design.screening.hierarchies.tree import Pool
from jaxpool.design.screening.states import Readings, bits, given_part, log_free, states_of


class Search:
    """Minimises expected tests less `price` times correct results.

    A part's cost depends on the pools around it only through its chance of being tested, given its state. It
    does not depend on the other parts, so the best split is a knapsack problem.
    """

    def __init__(self, joint: Float[HostArray, "state"], readings: Readings, price: float):
        self.logs, self.readings, self.price = log_free(joint), readings, price
        self.last = len(readings.sensitivity) - 1

    def best(self, sizes: Int[HostArray, "size"]) -> Pool:
        """The first pool with the least cost for each person."""
        always = np.ones((len(sizes), self.readings.states))
        best = int((self._costs(sizes, 0, always) / sizes).argmin())
        return self._split(int(sizes[best]), 0, always[:1])

    def _costs(
        self, size: Int[HostArray, "pool"], stage: int, tested: Float[HostArray, "pool state"]
    ) -> Float[HostArray, "pool"]:
        """Of each pool with the best splits below it."""
        states = states_of(size[:, None] * self.logs)
        costs, infected = (tested * states).sum(1), bits(self.readings.states)
        called = tested[size == 1, :, None] * self.readings.calls[stage]
        costs[size == 1] -= self.price * (
            states[size == 1] * np.where(infected, called, 1 - called).mean(2)
        ).sum(1)
        several = np.flatnonzero(size > 1)
        if len(several):
            size = size[several]
            first, part, passed = self._parts(size, stage, tested[several])
            below = self._costs(part, stage + 1, passed)
            if stage + 1 == self.last:
                costs[several] += size * below
            else:
                for n in np.unique(size):
                    costs[several[size == n]] += _knapsack(below[first[size == n, None] + np.arange(n - 1)])[
                        0
                    ]
        return costs

    def _parts(
        self, size: Int[HostArray, "pool"], stage: int, tested: Float[HostArray, "pool state"]
    ) -> tuple[Int[HostArray, "pool"], Int[HostArray, "part"], Float[HostArray, "part state"]]:
        """Every size of part of each pool: where the pool's begin, the sizes, and their chances of a test."""
        number = np.ones_like(size) if stage + 1 == self.last else size - 1
        first, pool = number.cumsum() - number, np.repeat(np.arange(len(size)), number)
        part = np.arange(len(pool)) - first[pool] + 1
        passed = tested * self.readings.positive[stage]
        return first, part, given_part(passed[pool], (size[pool] - part)[:, None] * self.logs)

    def _split(self, size: int, stage: int, tested: Float[HostArray, "1 state"]) -> Pool:
        if size == 1 or stage + 1 == self.last:
            return Pool(size, (Pool(1, ()),) * size * (size > 1))
        _, part, passed = self._parts(np.array([size]), stage, tested)
        last, split = _knapsack(self._costs(part, stage + 1, passed)[None])[1][0].tolist(), [0]
        while sum(split) < size:
            split.append(last[size - sum(split)])
        parts = {n: self._split(n, stage + 1, passed[n - 1 : n]) for n in set(split[1:])}
        return Pool(size, tuple(parts[n] for n in sorted(split[1:], reverse=True)))


def _knapsack(
    costs: Float[HostArray, "pool size"],
) -> tuple[Float[HostArray, "pool"], Int[HostArray, "pool filled"]]:
    """The least cost of filling a pool one larger than the largest part, and each total's last part."""
    total, pools = costs.shape[1] + 1, np.arange(len(costs))
    least, last = np.zeros((len(costs), total + 1)), np.zeros((len(costs), total + 1), int)
    for filled in range(1, total + 1):
        options = costs[:, :filled] + least[:, filled - 1 :: -1][:, : total - 1]
        best = options.argmin(1)
        least[:, filled], last[:, filled] = options[pools, best], best + 1
    return least[:, total], last
