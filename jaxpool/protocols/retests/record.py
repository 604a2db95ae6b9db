"""Who was in which test, reduced on the host to the structure that the likelihood needs.

Individuals who were always tested together form a *cell*. A test reads a *site*: a cell, or a pool of several
cells. A *block* is a set of cells that tests connect, and blocks with the same structure share a `Pattern`.
"""

import contextlib
import functools
import itertools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
from jaxtyping import Bool, Int
from numpy.typing import ArrayLike

from jaxpool.core.arrays import AnyArray, HostArray
from jaxpool.core.trees import is_traced
from jaxpool.errors import InputError
from jaxpool.protocols.blocks import Layout

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Members: TypeAlias = Iterable[Iterable[Hashable]]  # the ids in each test
T = TypeVar("T")


class Rule(Protocol):
    """What a record needs of the protocol that it follows."""

    @property
    def _members(self) -> list[tuple[int, Int[HostArray, "_"]]]:
        """The stage and the members of every test that might be run."""

    def _run(self, positive: Bool[AnyArray, "run test"]) -> Bool[AnyArray, "run test"]:
        """Which tests are run, given the result that each would have."""


class Pattern(NamedTuple):
    sizes: tuple[int, ...]  # of the cells
    pools: tuple[tuple[int, ...], ...]  # the cells of each pool, the largest pools first

    @property
    def individuals(self) -> int:
        return sum(self.sizes)


class Group(NamedTuple):
    pattern: Pattern
    blocks: Int[HostArray, "block"]
    sites: Int[HostArray, "block site"]  # the pattern's cells and then its pools


class Record(Layout):
    """The tests without their results. With a `scheme`, they are all the tests that it might call for."""

    things = "tests"

    def __init__(self, members: Members, cluster: ArrayLike | None = None, scheme: Rule | None = None):
        self.ids, self.members = _encode_members(members)
        self.width, self.scheme = self.members.shape[0], scheme
        self.label(cluster)
        self._find_sites()
        self._find_blocks()
        self._find_clusters()

    def _fields(self) -> tuple[object, ...]:
        return self.members.indices, self.members.indptr, tuple(self.ids), self.scheme

    @functools.cached_property
    def tests(self) -> list[list[int]]:
        """Each test's members, as positions among the ids."""
        members = self.members.indices.tolist()
        return [members[start:end] for start, end in itertools.pairwise(self.members.indptr.tolist())]

    def _find_sites(self) -> None:
        keys = _keys(self.members.indices, self.members.indptr)
        pool, example = _number(keys, sorted(dict.fromkeys(keys), key=len, reverse=True))
        held_by = self.members[example].T.tocsr().sorted_indices()
        # In this order the cells of nested pools are consecutive.
        keys = _keys(held_by.indices, held_by.indptr)
        self.cell, example = _number(keys, sorted(dict.fromkeys(keys)))
        self.cell_size, self.cells = np.bincount(self.cell), len(example)
        holds = held_by[example].T.tocsr().sorted_indices()
        several = np.diff(holds.indptr) > 1
        self.site = np.where(several, self.cells + several.cumsum() - 1, holds.indices[holds.indptr[:-1]])[
            pool
        ]
        pools, self.sites = holds[several], self.cells + int(several.sum())
        inside = np.append(np.arange(self.cells), pools.indices)
        self.contents = incidence(inside, np.append(np.ones(self.cells, int), np.diff(pools.indptr)))

    def _find_blocks(self) -> None:
        from scipy.sparse.csgraph import connected_components

        links = self.contents.copy()
        links.resize(self.sites, self.sites)
        self.blocks, component = connected_components(links, directed=False)
        first = np.unique(component[self.site], return_index=True)[1]
        self.block = np.argsort(np.argsort(first))[component]  # of each site, in the order of the first tests
        self.first_test = np.sort(first)
        self.block_size = np.bincount(self.block[: self.cells], self.cell_size).astype(int)

    def _find_clusters(self) -> None:
        self.block_cluster = np.arange(self.blocks) if self.cluster is None else self.cluster[self.first_test]
        self.test_cluster = self.block_cluster[self.block[self.site]]
        if self.cluster is not None and self.labels is not None and (self.test_cluster != self.cluster).any():
            test = np.argmax(self.test_cluster != self.cluster)
            other = self.first_test[self.block[self.site[test]]]
            raise InputError(
                f"Tests {other} and {test} are linked by their members, but lie in clusters "
                f"{self.labels[self.test_cluster[other]]} and {self.labels[self.cluster[test]]}. An "
                "individual belongs to one cluster, and ids must differ between clusters."
            )
        size = np.bincount(self.block_cluster, self.block_size)
        self.clusters, self.capacity = len(size), int(size.max())
        self.varied = self.cells > self.clusters or size.min() < size.max()

    @functools.cached_property
    def groups(self) -> list[Group]:
        order, ends = np.argsort(self.block, kind="stable"), np.append(0, np.bincount(self.block).cumsum())
        local = np.empty_like(order)
        local[order] = np.arange(self.sites) - ends[self.block[order]]
        contents = self.contents[order]
        # A site is described by its size if it is a cell, and by its cells.
        size = np.append(self.cell_size, np.zeros(self.sites - self.cells, int))[order]
        described = np.insert(local[contents.indices], contents.indptr[:-1], -1 - size)
        keys = _keys(described, contents.indptr[ends] + ends)
        kind, example = _number(keys, list(dict.fromkeys(keys)))
        groups = []
        for block, blocks in zip(
            example, np.split(np.argsort(kind, kind="stable"), np.bincount(kind).cumsum()[:-1]), strict=True
        ):
            own = slice(ends[block], ends[block + 1])
            starts, sizes = contents.indptr[own.start : own.stop + 1], size[own][size[own] > 0]
            pools = (
                local[contents.indices[a:b]].tolist() for a, b in itertools.pairwise(starts[len(sizes) :])
            )
            sites = order[ends[blocks][:, None] + np.arange(own.stop - own.start)]
            groups.append(Group(Pattern(tuple(sizes.tolist()), tuple(map(tuple, pools))), blocks, sites))
        return groups


def incidence(columns: Int[HostArray, "entry"], lengths: Int[HostArray, "row"]) -> "csr_array":
    """A sparse matrix of ones, from the columns of each row in turn."""
    from scipy.sparse import csr_array

    return csr_array((np.ones(len(columns)), columns, np.append(0, np.cumsum(lengths))))


def _keys(values: Int[HostArray, "entry"], starts: Int[HostArray, "start"]) -> list[bytes]:
    """Runs of numbers as bytes, which sort as the runs do and give the garbage collector no work."""
    whole = values.astype(">i4").tobytes()
    return [whole[start:end] for start, end in itertools.pairwise((4 * starts.astype(int)).tolist())]


def _number(
    keys: Sequence[T], distinct: Sequence[T]
) -> tuple[Int[HostArray, "key"], Int[HostArray, "distinct"]]:
    """Each key's position among the distinct ones, and a key for each of those."""
    position = dict(zip(distinct, itertools.count()))
    number = np.fromiter(map(position.__getitem__, keys), int, len(keys))
    example = np.empty(len(distinct), int)
    example[number] = np.arange(len(keys))
    return number, example


def _encode_members(members: Members) -> tuple[list[Hashable], "csr_array"]:
    """The distinct ids, sorted if they can be, and the matrix of tests by individuals."""
    flat: list[Hashable] = []
    lengths = []
    for t, given in enumerate(_as_list("members", members)):
        test = given if type(given) is list else _as_list(f"members[{t}]", given)
        _check_test(t, test)
        flat += test
        lengths.append(len(test))
    if not lengths:
        raise InputError("Retests needs at least one test.")
    ids = list(dict.fromkeys(flat))
    for member in ids:
        if type(member) not in (int, str) and (member is None or str(member) == "<NA>" or member != member):
            place = next(i for i, each in enumerate(flat) if each is member)
            t = int(np.searchsorted(np.cumsum(lengths), place, "right"))
            raise InputError(f"Test {t} has a missing member id, {member!r}.")
    with contextlib.suppress(TypeError):
        ids = sorted(ids)  # type: ignore[type-var]
    return ids, incidence(_number(flat, ids)[0], np.array(lengths)).sorted_indices()


def _check_test(number: int, members: list[Hashable]) -> None:
    try:
        distinct = len(set(members))
    except TypeError:
        raise InputError(
            f"Member ids must be hashable and not traced, but test {number} has {members!r}."
        ) from None
    if not members:
        raise InputError(f"Test {number} has no members.")
    if distinct < len(members):
        raise InputError(f"Test {number} lists a member twice: {members!r}.")


def _as_list(name: str, items: Iterable[T]) -> list[T]:
    if hasattr(items, "__array__") and not is_traced(items):
        items = np.asarray(items).tolist()
    if isinstance(items, str | bytes | Mapping) or not isinstance(items, Iterable):
        raise InputError(f"members needs a list of ids for each test, but {name} is {items!r}.")
    return list(items)
