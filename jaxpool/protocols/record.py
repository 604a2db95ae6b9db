"""Who was in which test, reduced on the host to the structure that the likelihood needs.

Individuals who were always tested together form a *cell*. A test reads a *site*: a cell, or a pool of several
cells. A *block* is a set of cells that tests connect, and blocks with the same structure share a `Pattern`.
"""

import contextlib
import functools
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpool.core.trees import Values, is_traced
from jaxpool.errors import InputError
from jaxpool.protocols.blocks import Layout


class Pattern(NamedTuple):
    sizes: tuple[int, ...]  # of the cells
    pools: tuple[tuple[int, ...], ...]  # the cells of each pool, the largest pools first

    @property
    def individuals(self) -> int:
        return sum(self.sizes)


class Group(NamedTuple):
    pattern: Pattern
    blocks: Values
    sites: Values  # (blocks, the pattern's cells and then its pools)


class Record(Layout):
    """The tests without their results. With a `scheme`, they are all the tests that it might call for."""

    things = "tests"

    def __init__(self, members: Any, cluster: Any = None, scheme: Any = None):
        self.ids, self.tests = _encode_members(members)
        self.width, self.scheme = len(self.tests), scheme
        self.label(cluster)
        self._find_sites()
        self._find_blocks()
        self._find_clusters()

    def _fields(self) -> tuple[Any, ...]:
        return self.tests, tuple(self.ids), self.scheme

    def _find_sites(self) -> None:
        distinct = sorted(dict.fromkeys(self.tests), key=len, reverse=True)
        memberships: list[list[int]] = [[] for _ in self.ids]
        for number, members in enumerate(distinct):
            for member in members:
                memberships[member].append(number)
        # In this order the cells of nested pools are consecutive.
        cells = {key: i for i, key in enumerate(sorted(set(map(tuple, memberships))))}
        cell = [cells[tuple(key)] for key in memberships]
        self.cell, self.cell_size = np.array(cell), np.bincount(cell)
        self.pools: list[tuple[int, ...]] = []
        site = {}
        for members in distinct:
            inside = tuple(sorted({cell[member] for member in members}))
            site[members] = inside[0] if len(inside) == 1 else len(cells) + len(self.pools)
            if len(inside) > 1:
                self.pools.append(inside)
        self.site = np.array([site[members] for members in self.tests])
        self.cells, self.sites = len(cells), len(cells) + len(self.pools)

    def _find_blocks(self) -> None:
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import connected_components

        sites = [(cell,) for cell in range(self.cells)] + self.pools
        inside = np.fromiter((cell for cells in sites for cell in cells), int)
        starts = np.cumsum([0, *map(len, sites)])
        self.contents = csr_array((np.ones(len(inside)), inside, starts), (self.sites, self.sites))
        self.blocks, component = connected_components(self.contents, directed=False)
        self.contents = self.contents[:, : self.cells]
        first = np.unique(component[self.site], return_index=True)[1]
        self.block = np.argsort(np.argsort(first))[component]  # of each site, in the order of the first tests
        self.first_test = np.sort(first)
        self.block_size = np.bincount(self.block[: self.cells], self.cell_size).astype(int)

    def _find_clusters(self) -> None:
        self.block_cluster = np.arange(self.blocks) if self.cluster is None else self.cluster[self.first_test]
        self.test_cluster = self.block_cluster[self.block[self.site]]
        for test in () if self.cluster is None else np.flatnonzero(self.test_cluster != self.cluster)[:1]:
            other = self.first_test[self.block[self.site[test]]]
            raise InputError(
                f"Tests {other} and {test} are linked by their members, but lie in clusters "
                f"{self.labels[self.cluster[other]]} and {self.labels[self.cluster[test]]}. An individual "
                "belongs to one cluster, and ids must differ between clusters."
            )
        size = np.bincount(self.block_cluster, self.block_size)
        self.clusters, self.capacity = len(size), int(size.max())
        self.varied = self.cells > self.clusters or size.min() < size.max()

    @functools.cached_property
    def groups(self) -> list[Group]:
        order = np.argsort(self.block, kind="stable").tolist()
        ends, sizes = np.cumsum(np.bincount(self.block)).tolist(), self.cell_size.tolist()
        found = defaultdict(list)
        for block, (start, end) in enumerate(zip([0, *ends], ends, strict=False)):
            sites = order[start:end]
            local = {site: i for i, site in enumerate(sites) if site < self.cells}
            pools = (
                tuple(local[cell] for cell in self.pools[site - self.cells]) for site in sites[len(local) :]
            )
            found[Pattern(tuple(sizes[cell] for cell in local), tuple(pools))].append([block, *sites])
        rows = {pattern: np.array(blocks) for pattern, blocks in found.items()}
        return [Group(pattern, each[:, 0], each[:, 1:]) for pattern, each in rows.items()]


def _encode_members(members: Any) -> tuple[list[Any], tuple[tuple[int, ...], ...]]:
    """The distinct ids, sorted if they can be, and each test's members as positions among them."""
    tests = [_as_list(f"members[{t}]", test) for t, test in enumerate(_as_list("members", members))]
    if not tests:
        raise InputError("Retests needs at least one test.")
    for t, test in enumerate(tests):
        try:
            repeats = len(set(test)) < len(test)
        except TypeError:
            raise InputError(
                f"Member ids must be hashable and not traced, but test {t} has {test!r}."
            ) from None
        if repeats or not test:
            raise InputError(
                f"Test {t} lists a member twice: {test!r}." if test else f"Test {t} has no members."
            )
    ids = list(dict.fromkeys(member for test in tests for member in test))
    for member in ids:
        if member is None or str(member) == "<NA>" or member != member:
            t = next(t for t, test in enumerate(tests) if any(each is member for each in test))
            raise InputError(f"Test {t} has a missing member id, {member!r}.")
    with contextlib.suppress(TypeError):
        ids = sorted(ids)
    position = {member: i for i, member in enumerate(ids)}
    return ids, tuple(tuple(sorted(position[member] for member in test)) for test in tests)


def _as_list(name: str, items: Any) -> list[Any]:
    if hasattr(items, "__array__") and not is_traced(items):
        items = np.asarray(items).tolist()
    if isinstance(items, str | bytes | Mapping) or not isinstance(items, Iterable):
        raise InputError(f"members needs a list of ids for each test, but {name} is {items!r}.")
    return list(items)
