"""The pools of a hierarchy, each with its parts."""

from typing import NamedTuple, TypeAlias

Sizes: TypeAlias = tuple[tuple[int, ...], ...]  # of every pool at each stage


class Pool(NamedTuple):
    size: int
    parts: tuple["Pool", ...]


def pools_of(sizes: Sizes) -> tuple[Pool, ...]:
    """Those of the first stage."""
    below: list[Pool] = []
    for stage in reversed(sizes):
        parts, pools = iter(below), []
        for size in stage:
            inside: list[Pool] = []
            left = size if below and size > 1 else 0
            while left:
                inside.append(next(parts))
                left -= inside[-1].size
            pools.append(Pool(size, tuple(inside)))
        below = pools
    return tuple(below)


def sizes_of(first: Pool) -> list[list[int]]:
    stages, pools = [], [first]
    while pools:
        stages.append([pool.size for pool in pools])
        pools = [part for pool in pools for part in pool.parts]
    return stages


def first_stage(pool: Pool, stages: int) -> int:
    """Whose accuracy a first pool has. Someone who is alone from the start has an individual test."""
    return stages - 1 if pool.size == 1 else 0
