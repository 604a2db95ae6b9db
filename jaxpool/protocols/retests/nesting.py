"""Nested pools: one pass from the smallest pools up, in time linear in the tests.

Each part of a block carries two log-probabilities: that of its results with no positive in it (clean), and
with at least one (infected). Two parts join by sums of positive terms.
"""

import collections
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpool.core.logs import LOG_ZERO
from jaxpool.core.trees import Values, pytree
from jaxpool.errors import InputError
from jaxpool.protocols.blocks import log_sum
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

    left: Values
    right: Values
    site: Values  # the pool that the join completes, or -1
    level: Values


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

    cells: Values  # the sites that are the first parts
    left: Values  # (waves, joins)
    right: Values
    site: Values
    roots: Values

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

    def log_probabilities(self, cells: Values, evidence: Values) -> Values:
        """From the cells' log-probabilities and the sites' tests, each when clean and when infected."""
        waves, width = self.left.shape
        evidence = jnp.pad(evidence, ((0, 1), (0, 0)))  # site -1 has no tests

        def join(parts: Values, wave: tuple[Values, ...]) -> tuple[Values, None]:
            start, left, right, site = wave
            a, b = parts[left], parts[right]
            infected = log_sum(jnp.stack([a[:, 1] + b[:, 0], a[:, 0] + b[:, 1], a[:, 1] + b[:, 1]]), 0)
            joined = jnp.stack([a[:, 0] + b[:, 0], infected], axis=1) + evidence[site][:, :, None]
            return jax.lax.dynamic_update_slice_in_dim(parts, jnp.maximum(joined, LOG_ZERO), start, 0), None

        parts = jnp.pad(cells[self.cells], ((0, waves * width), (0, 0), (0, 0)))
        if waves:
            starts = len(self.cells) + width * np.arange(waves)
            parts = jax.lax.scan(join, parts, (starts, self.left, self.right, self.site))[0]
        return log_sum(parts[self.roots], 1).T


def _schedule(level: Values) -> tuple[Values, tuple[int, int]]:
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


def superseded(record: Record) -> tuple[Values, Values]:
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
