"""A hierarchy's tests and errors when each person has their own risks."""

import functools

import numpy as np
from jaxtyping import Float

from jaxpool.core.arrays import HostArray
from jaxpool.design.screening.hierarchies.tree import Pool, Sizes, pools_of
from jaxpool.design.screening.states import Readings, Screened, given_part, log_free, states_of, sum_of


def screen(sizes: Sizes, joint: Float[HostArray, "person state"], readings: Readings) -> Screened:
    """From the first stage down, carry each pool's chance of being tested, given its own state."""
    logs, tests = log_free(joint), 0.0
    called, who = np.empty((*joint.shape, readings.states // 2)), np.arange(len(joint))
    # Those who are still being tested, and for each the pool that they were last in.
    last_pool, around, passed = 0 * who, logs.sum(0)[None], np.ones((1, readings.states))
    for stage, size in enumerate(np.array(each) for each in sizes if each):
        starts, pool = size.cumsum() - size, np.repeat(np.arange(len(size)), size)
        own, parent = np.add.reduceat(logs[who], starts), last_pool[starts]
        tested = given_part(passed[parent], around[parent] - own)
        tests += float((tested * states_of(own)).sum())
        # Someone alone from the start has an individual test, by the custom for one infection only.
        accuracy = np.where((size == 1) & (stage == 0) & (readings.states == 2), -1, stage)
        ends = (size[pool] == 1) | (stage == len(sizes) - 1)
        calls = tested[:, :, None] * readings.calls[accuracy]
        called[who[ends]] = given_part(calls[pool[ends]], own[pool[ends]] - logs[who[ends]])
        who, last_pool, around, passed = who[~ends], pool[~ends], own, tested * readings.positive[stage]
    return Screened(tests, called, functools.partial(_distribution, sizes, logs, readings))


def _distribution(
    sizes: Sizes, logs: Float[HostArray, "person state"], readings: Readings
) -> Float[HostArray, "tests"]:
    def parts(pools: tuple[Pool, ...], stage: int, start: int) -> list[HostArray]:
        starts = np.cumsum([start, *(pool.size for pool in pools[:-1])])
        return [tested(pool, stage, at) for pool, at in zip(pools, starts, strict=True)]

    def tested(pool: Pool, stage: int, start: int) -> HostArray:
        """The chance of each state of a pool that is tested, together with each number of tests in it."""
        states = states_of(logs[start : start + pool.size].sum(0))
        if any(part.parts for part in pool.parts):
            inside = functools.reduce(_join, parts(pool.parts, stage + 1, start))
        else:
            inside = np.outer(states, np.arange(len(pool.parts) + 1) == len(pool.parts))
        whole = np.column_stack([0 * states, inside * readings.positive[stage][:, None]])
        whole[:, 1] += states * readings.table[stage, :, 0]
        return whole

    return sum_of([each.sum(0) for each in parts(pools_of(sizes), 0, 0)])


def _join(a: Float[HostArray, "state _"], b: Float[HostArray, "state _"]) -> Float[HostArray, "state _"]:
    joined = np.zeros((len(a), a.shape[1] + b.shape[1] - 1))
    for one, other in np.ndindex(len(a), len(a)):
        joined[one | other] += np.convolve(a[one], b[other])
    return joined
