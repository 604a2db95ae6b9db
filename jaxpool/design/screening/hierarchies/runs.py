"""The best split of people, sorted by risk, into consecutive pools. Expected tests add over pools."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from jaxpool.core.arrays import HostArray
from jaxpool.design.screening.states import Readings, from_free, log_free


class Runs:
    """A run holds the people from `start` up to `end`."""

    def __init__(self, joint: Float[HostArray, "person state"], readings: Readings):
        self.people, states = joint.shape
        self.sums = np.vstack([np.zeros(states), log_free(joint).cumsum(0)])
        # A pool's chance of reading positive at each stage, as weights on its being free of each set.
        self.weights = readings.positive @ from_free(states).T

    def _free(
        self, start: Int[HostArray, "*#run"] | int, end: Int[HostArray, "*#run"] | int
    ) -> Float[HostArray, "*run infections"]:
        return np.exp(self.sums[end] - self.sums[start])

    def tests(
        self, start: Int[HostArray, "*#run"], end: Int[HostArray, "*#run"] | int
    ) -> Float[HostArray, "*run"]:
        """Expected, in Dorfman's protocol."""
        size = end - start
        return 1 + (size > 1) * size * (self._free(start, end) @ self.weights[0])

    def best_pools(self, largest: int) -> list[int]:
        def costs(end: int) -> HostArray:
            return self.tests(np.arange(max(0, end - largest), end), end)[None]

        return _sizes(_cheapest(costs, 1, self.people)[1][0])

    def best_nested(self, largest: int) -> tuple[list[int], list[int]]:
        """For three stages: the first pools, and the parts of them all."""
        first = [self.people]
        if largest < self.people:
            whole = np.full(
                (self.people + 1, largest), np.inf
            )  # by its end, and its size from the largest down
            for size in range(1, largest + 1):
                whole[size:, -size] = self._nested(np.arange(self.people - size + 1), size)[0]
            first = _sizes(_cheapest(lambda end: whole[None, end, -end:], 1, self.people)[1][0])
        starts, parts = np.cumsum([0, *first[:-1]]), dict[int, list[int]]()
        for size in set(first):
            alike = starts[np.equal(first, size)]
            parts |= dict(zip(alike, map(_sizes, self._nested(alike, size)[1]), strict=True))
        return first, [size for start in starts for size in parts[start]]

    def _nested(
        self, start: Int[HostArray, "run"], size: int
    ) -> tuple[Float[HostArray, "run"], Int[HostArray, "run end"]]:
        """The expected tests of first pools of one size under their best splits, and those splits."""
        if size == 1:
            return np.ones(len(start)), np.ones((len(start), 2), int)
        sums = self.sums[start[:, None] + np.arange(size + 1)]
        whole, sets = sums[:, -1:] - sums[:, :1], np.arange(self.sums.shape[1])
        opened = np.exp(whole) @ self.weights[0]
        # Both tests are positive: the part is free of the sets of both, and the rest of that of the first.
        both = np.zeros((len(sets), len(sets)))
        np.add.at(both, (sets[:, None] | sets, sets[:, None]), np.outer(*self.weights[:2]))

        def costs(end: int) -> HostArray:
            first = int(end == size)  # there are at least two parts
            part, members = sums[:, end : end + 1] - sums[:, first:end], np.arange(end - first, 0, -1)
            retested = np.einsum("rps,rps->rp", np.exp(part) @ both, np.exp(whole - part))
            return opened + (members > 1) * members * retested

        least, last = _cheapest(costs, len(start), size)
        return 1 + least, last


def _cheapest(
    costs: Callable[[int], HostArray], runs: int, people: int
) -> tuple[Float[HostArray, "run"], Int[HostArray, "run end"]]:
    """The least total, and the best last pool up to each end. `costs(end)` has the largest pool first."""
    least, last, each = np.zeros((runs, people + 1)), np.zeros((runs, people + 1), int), np.arange(runs)
    for end in range(1, people + 1):
        options = costs(end)
        options = options + least[:, end - options.shape[1] : end]
        best = options.argmin(1)
        least[:, end], last[:, end] = options[each, best], options.shape[1] - best
    return least[:, -1], last


def _sizes(last: Int[HostArray, "end"]) -> list[int]:
    sizes, end = [], len(last) - 1
    while end:
        sizes.append(int(last[end]))
        end -= sizes[-1]
    return sizes[::-1]
