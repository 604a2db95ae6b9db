"""Groups of tests that share members, as batches of `Retests`."""

import collections
import dataclasses
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from jaxpool.assay import Assay
from jaxpool.errors import InputError
from jaxpool.files.cells.dates import PERIODS
from jaxpool.files.cells.labels import examples, number_pairs
from jaxpool.files.messages import notify
from jaxpool.files.table import Codes, Rows
from jaxpool.protocols.retests.data import Retests
from jaxpool.tables.batches import Chosen, Groups, size_classes, split
from jaxpool.tables.rows.survey import Survey

_Shape: TypeAlias = tuple[tuple[int, ...], ...]  # the members of each test
_Slot: TypeAlias = tuple[int, _Shape, int]
_LARGEST_BATCH = 2**22  # groups times the tests of the design that they share


@dataclasses.dataclass(frozen=True)
class RetestGroups(Groups):
    """Each group's blocks: sets of tests that members link. A block is its shape and its results.

    A batch shares one design, with enough blocks of each shape for any of its groups. A group leaves the
    tests of the spare blocks not run.
    """

    blocks: list[list[tuple[_Slot, list[int]]]]

    def batches(self) -> Iterator[tuple[Chosen, Retests]]:
        for groups in split(size_classes([(self.pools, 64)], 2**13), self.pools > 0):
            yield from self._bounded(groups)

    def _bounded(self, groups: Chosen) -> Iterator[tuple[Chosen, Retests]]:
        first: dict[_Slot, int] = {}
        members: list[list[tuple[int, int]]] = []
        cluster: list[int] = []
        for slot in dict.fromkeys(slot for group in groups for slot, _ in self.blocks[group]):
            (place, shape, _), first[slot] = slot, len(members)
            members += [[(first[slot], member) for member in test] for test in shape]
            cluster += [place] * len(shape)
        if len(groups) > 1 and len(groups) * len(members) > _LARGEST_BATCH:
            for half in np.array_split(groups, 2):
                yield from self._bounded(half)
            return
        result = np.full((len(groups), len(members)), -1, np.int8)
        for row, group in zip(result, groups, strict=True):
            for slot, results in self.blocks[group]:
                row[first[slot] : first[slot] + len(results)] = results
        labels = None if self.clusters is None else cluster
        yield groups, Retests(members, result == 1, tested=result >= 0, cluster=labels)


def group_tests(survey: Survey, assay: Assay) -> RetestGroups:
    """An id names one individual within its group."""
    assert survey.members is not None
    rows, groups = np.flatnonzero(survey.count), len(survey.labels)
    ids: dict[tuple[int, str], int] = {}
    tests = [
        [ids.setdefault((survey.group[i], x), len(ids)) for x in survey.members[i]] for i in rows.tolist()
    ]
    test, member = np.repeat(np.arange(len(rows)), survey.size[rows]), np.concatenate(tests)
    links = coo_array((np.ones(len(test)), (test, len(rows) + member)), (len(rows) + len(ids),) * 2)
    block = connected_components(links, directed=False)[1][: len(rows)]
    group, result = survey.group[rows], survey.positive[rows]
    if assay.sensitivity == assay.specificity == 1:
        cleared = np.bincount(member, result[test] == 0) > 0
        _refuse(survey, rows[(result == 1) & (np.bincount(test, ~cleared[member]) == 0)], _IMPOSSIBLE)
    place, clusters = np.zeros(len(rows), int), None
    if survey.cluster is not None:
        unit = number_pairs(group, survey.cluster[rows])
        _refuse(survey, rows[unit != unit[examples(block)][block]], _TWO_CLUSTERS)
        clusters = np.bincount(group[examples(unit)], minlength=groups)
        place = unit - (np.cumsum(clusters) - clusters)[group]
    if survey.labels.columns[:1].isin(PERIODS).any() and len({x for _, x in ids}) < len(ids):
        notify("Some ids are in several groups, and count once in each. Date a retest as its pool is dated.")
    individuals = np.bincount([owner for owner, _ in ids], minlength=groups)
    blocks = _blocks(tests, result, block, group, place, groups)
    return RetestGroups(np.bincount(group, minlength=groups), individuals, clusters, blocks)


def _blocks(
    tests: list[list[int]],
    result: Codes,
    block: Codes,
    group: Codes,
    place: Codes,
    groups: int,
) -> list[list[tuple[_Slot, list[int]]]]:
    """A block's slot is its cluster's place in the group, its shape, and how many such came before it."""
    found: list[list[tuple[_Slot, list[int]]]] = [[] for _ in range(groups)]
    seen: collections.Counter[tuple[int, int, _Shape]] = collections.Counter()
    order = np.lexsort((-np.array(list(map(len, tests))), block))
    for rows in np.split(order, np.cumsum(np.bincount(block))[:-1]):
        local: dict[int, int] = {}
        named = [(tuple(sorted(local.setdefault(x, len(local)) for x in tests[i])), result[i]) for i in rows]
        shape, results = zip(*sorted(named), strict=True)
        key = group[rows[0]], place[rows[0]], shape
        found[key[0]].append(((*key[1:], seen[key]), list(results)))
        seen[key] += 1
    return found


_IMPOSSIBLE = (
    "is positive, but each of its members is in a negative test. A perfect assay cannot do that, so check "
    "the rows, or give --sensitivity and --specificity."
)
_TWO_CLUSTERS = "shares a member with a test in another cluster. Ids must differ between clusters."


def _refuse(survey: Survey, rows: Rows, fault: str) -> None:
    if len(rows):
        raise InputError(f"The test in {survey.table.locate(rows)} {fault}")
