"""Nested pools: one pass from the smallest pools up, in time linear in the tests.

Each part of a block carries two probabilities: that of its results with no positive in it (clean), and
with at least one (infected). Two parts join by sums of positive terms.
"""

import collections
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jaxpool.core.arrays import AnyArray, HostArray
from jaxpool.core.trees import pytree
from jaxpool.errors import InputError
from jaxpool.protocols.blocks import pad_to
from jaxpool.protocols.chances import Chances, floored
from jaxpool.protocols.retests.record import Group, Pattern, Record


@functools.lru_cache(4096)
def parents(pattern: Pattern) -> tuple[int, ...] | None:
    """The smallest pool around each site, or -1. None if some pools overlap without nesting."""
    cells = len(pattern.sizes)
    around, above = [-1] * cells, []
    for site, pool in enumerate(pattern.pools, cells):
        above.append(around[pool[0]])
        for cell in pool:
            if around[cell] != above[-1]:
                return None
            around[cell] = site
    return (*around, *above)


class Joins(NamedTuple):
    """Join number k makes part `cells + k`. The last one is the whole block."""

    left: Int[HostArray, "join"]
    right: Int[HostArray, "join"]
    site: Int[HostArray, "join"]  # the pool that the join completes, or -1
    level: Int[HostArray, "join"]


@functools.lru_cache(4096)
def _joins(pattern: Pattern) -> Joins:
    parent, cells = parents(pattern), len(pattern.sizes)
    assert parent is not None
    inside: dict[int, list[int]] = {site: [] for site in range(-1, len(parent))}
    for cell in range(cells):
        inside[parent[cell]].append(cell)
    joins, level = [], [0] * cells
    for site in reversed(range(cells, len(parent))):
        queue = collections.deque(sorted(inside[site], key=level.__getitem__))
        while len(queue) > 1:
            left, right = queue.popleft(), queue.popleft()
            level.append(1 + max(level[left], level[right]))
            joins.append((left, right, -1 if queue else site, level[-1]))
            queue.append(len(level) - 1)
        inside[parent[site]].append(queue[0])
    return Joins(*np.array(joins, int).reshape(-1, 4).T)


@pytree
class Forest:
    """The joins of many blocks, in waves that each depend on earlier ones only."""

    cells: Int[AnyArray, "cell"]  # the sites that are the first parts
    left: Int[AnyArray, "wave join"]
    right: Int[AnyArray, "wave join"]
    site: Int[AnyArray, "wave join"]
    roots: Int[AnyArray, "block"]

    @classmethod
    def of(cls, groups: list[Group]) -> "Forest":
        cells = np.concatenate([group.sites[:, : len(group.pattern.sizes)].ravel() for group in groups])
        first_cell, first_join, columns, roots = 0, len(cells), [], []
        for pattern, blocks, sites in groups:
            joins, n = _joins(pattern), len(pattern.sizes)
            own = first_cell + np.arange(len(blocks) * n).reshape(-1, n)
            part = np.hstack(
                [own, first_join + np.arange(own.size - len(blocks)).reshape(len(blocks), n - 1)]
            )
            site = np.where(joins.site < 0, -1, sites[:, joins.site])
            table = np.broadcast_arrays(part[:, joins.left], part[:, joins.right], site, joins.level)
            columns.append(np.reshape(table, (4, -1)))
            roots.append(part[:, -1])
            first_cell, first_join = first_cell + own.size, first_join + own.size - len(blocks)
        left, right, site, level = np.hstack(columns)
        slot, shape = _schedule(level)
        place = np.append(np.arange(len(cells)), len(cells) + slot)
        waves = np.zeros((3, shape[0] * shape[1]), int)
        waves[:, slot] = place[left], place[right], site
        left, right, site = waves.reshape(3, 1, *shape)
        return cls(cells[None], left, right, site, place[np.concatenate(roots)][None])

    @property
    def cost(self) -> int:
        return 2 * (self.cells.shape[-1] + self.left.shape[-2] * self.left.shape[-1])

    def chances(self, cells: Chances, evidence: Chances) -> Chances:
        """With axes (node, block), from those of `Summed.given`."""
        waves, width = self.left.shape
        evidence = evidence.map(lambda leaf: pad_to(leaf, len(leaf) + 1, 0))  # site -1 has no tests

        def join(parts: Chances, wave: tuple[AnyArray, ...]) -> tuple[Chances, None]:
            start, left, right, site = wave
            a, b = parts[left], parts[right]
            infected = Chances.stack([a[:, 1] * b[:, 0], a[:, 0] * b[:, 1], a[:, 1] * b[:, 1]]).sum(0)
            joined = Chances.stack([a[:, 0] * b[:, 0], infected], 1) * evidence[site][:, :, None]
            return Chances.combine(
                lambda old, new: jax.lax.dynamic_update_slice_in_dim(old, floored(new), start, 0),
                parts,
                joined,
            ), None

        parts = cells[self.cells].map(lambda leaf: pad_to(leaf, len(leaf) + waves * width, 0))
        if waves:
            starts = len(self.cells) + width * np.arange(waves)
            parts = jax.lax.scan(join, parts, (starts, self.left, self.right, self.site))[0]
        return parts[self.roots].sum(1).map(jnp.transpose)


def _schedule(level: Int[HostArray, "join"]) -> tuple[Int[HostArray, "join"], tuple[int, int]]:
    """A slot for each join in waves of one width. At most half the slots are idle."""
    number = np.bincount(level, minlength=2)
    width = max(1, len(level) // (len(number) - 1))
    waves = -(-number // width)
    order = np.argsort(level, kind="stable")
    slot = np.empty_like(level)
    slot[order] = np.arange(len(level)) + np.repeat(
        (waves * width - number).cumsum() - (waves * width - number), number
    )
    return slot, (int(waves.sum()), width)


def superseded(record: Record) -> tuple[Int[HostArray, "pair"], Int[HostArray, "pair"]]:
    """Pairs of tests in which the second repeats the first, or tests a part of it."""
    parent = np.full(record.sites, -1)
    for pattern, blocks, sites in record.groups:
        local = parents(pattern)
        if local is None:
            raise InputError(
                f"Counting last-stage pools needs nested pools, but those linked to test "
                f"{record.first_test[blocks[0]]} overlap. Use fit."
            )
        parent[sites] = np.where(np.array(local) < 0, -1, sites[:, local])
    tests_at: dict[int, list[int]] = collections.defaultdict(list)
    pairs: list[tuple[int, int]] = []
    for test, site in enumerate(record.site.tolist()):
        pairs += [(earlier, test) for earlier in tests_at[site]]
        tests_at[site].append(test)
    for test, site in enumerate(record.site.tolist()):
        while (site := parent[site]) >= 0:
            pairs += [(whole, test) for whole in tests_at[site]]
    earlier, later = np.array(pairs, int).reshape(-1, 2).T
    return earlier, later
