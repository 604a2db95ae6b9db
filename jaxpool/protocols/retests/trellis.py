"""The plan for summing over the true statuses of a block whose pools overlap.

Cells are taken one at a time. A state says which of the pools that are begun but unfinished already hold a
positive, and only states that can occur are kept. So the work is bounded both by 2^(unfinished pools) and by
2^(cells so far), whichever is less.
"""

import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Int, Shaped, UInt

from jaxpool.core.arrays import HostArray
from jaxpool.protocols.retests import nesting
from jaxpool.protocols.retests.record import Pattern, incidence

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MOST_TRANSITIONS = 2**22


class Step(NamedTuple):
    """Takes in a cell, or the tests of a finished pool. Transitions are sorted by their target."""

    site: int
    source: Int[HostArray, "transition"]
    target: Int[HostArray, "transition"]
    infected: Int[HostArray, "transition"]  # the site's status in each transition


@functools.lru_cache(256)
def plan(pattern: Pattern) -> tuple[Step, ...] | None:
    """None if the block needs more than MOST_TRANSITIONS."""
    pools_of: list[list[int]] = [[] for _ in pattern.sizes]
    for pool, cells in enumerate(pattern.pools):
        for cell in cells:
            pools_of[cell].append(pool)
    orders = [list(range(len(pattern.sizes)))]
    if nesting.parents(pattern) is None:
        orders += _greedy_orders(pattern)
    steps, transitions = [], 0
    for step in _steps(pattern, pools_of, min(orders, key=lambda order: _log_work(pattern, order))):
        steps.append(step)
        transitions += len(step.source)
        if transitions > MOST_TRANSITIONS:
            return None
    return tuple(steps)


def _greedy_orders(pattern: Pattern) -> Iterator[list[int]]:
    """Finish whichever pool begins the fewest others. Small pools can mislead, so they are also left out."""
    sizes = np.unique([len(pool) for pool in pattern.pools])
    for least in np.unique(np.quantile(sizes, np.linspace(0, 1, 6), method="lower")):
        yield _greedy_order([pool for pool in pattern.pools if len(pool) >= least], len(pattern.sizes))


def _greedy_order(pools: list[tuple[int, ...]], cells: int) -> list[int]:
    remaining = np.array([len(pool) for pool in pools])
    holds = incidence(np.concatenate(pools), remaining)
    touches, held_by = (holds @ holds.T).tocsr(), holds.T.tocsr()

    def row(matrix: "csr_array", index: int) -> HostArray:
        return matrix.indices[matrix.indptr[index] : matrix.indptr[index + 1]]

    begins, begun, near = np.diff(touches.indptr), np.zeros(len(pools), bool), np.zeros(len(pools), bool)
    order: dict[int, None] = {}
    while remaining.any():
        rank = (~near * (len(pools) + 1) + begins) * (cells + 1) + remaining
        chosen = pools[np.argmin(np.where(remaining > 0, rank, np.inf))]
        for cell in (cell for cell in chosen if cell not in order):
            order[cell], around = None, row(held_by, cell)
            remaining[around] -= 1
            for pool in around[~begun[around]]:
                begins[row(touches, pool)] -= 1
                begun[pool], near[row(touches, pool)] = True, True
    return list(order | dict.fromkeys(range(cells)))


def _log_work(pattern: Pattern, order: list[int]) -> float:
    position, change = np.argsort(order), np.zeros(len(order) + 1)
    for pool in pattern.pools:
        at = position[list(pool)]
        change[at.min()] += 1
        change[at.max()] -= 1
    return float(np.logaddexp2.reduce(np.minimum(change.cumsum(), np.arange(1, len(change) + 1))))


def _steps(pattern: Pattern, pools_of: list[list[int]], order: list[int]) -> Iterator[Step]:
    remaining = [len(pool) for pool in pattern.pools]
    states = np.zeros((1, 1), np.uint64)  # a bit for each unfinished pool, in as many words as it takes
    slot: dict[int, int] = {}
    free: list[int] = []
    for cell in order:
        for pool in pools_of[cell]:
            if pool not in slot:
                slot[pool] = free.pop() if free else len(slot)
        states = np.pad(states, ((0, 0), (0, max(0, -(-len(slot) // 64) - states.shape[1]))))
        source = np.tile(np.arange(len(states)), 2)
        marked = states | _mask([slot[pool] for pool in pools_of[cell]], states.shape[1])
        states, step = _merge(cell, np.vstack([states, marked]), source, np.repeat([0, 1], len(states)))
        yield step
        for pool in reversed(pools_of[cell]):
            remaining[pool] -= 1
            if not remaining[pool]:
                free.append(slot.pop(pool))
                bit = _mask(free[-1:], states.shape[1])
                site, infected = len(order) + pool, (states & bit).any(1)
                states, step = _merge(site, states & ~bit, np.arange(len(states)), infected)
                yield step


def _mask(slots: list[int], words: int) -> UInt[HostArray, "1 word"]:
    return np.frombuffer(sum(1 << slot for slot in slots).to_bytes(8 * words, "little"), "<u8")[None]


def _merge(
    site: int,
    reached: UInt[HostArray, "transition word"],
    source: Int[HostArray, "transition"],
    infected: Shaped[HostArray, "transition"],
) -> tuple[UInt[HostArray, "state word"], Step]:
    order = np.lexsort(reached.T)
    reached = reached[order]
    new = np.append(True, (reached[1:] != reached[:-1]).any(1))
    target = new.cumsum(dtype=np.int32) - 1
    return reached[new], Step(site, source[order].astype(np.int32), target, infected[order].astype(np.int8))
