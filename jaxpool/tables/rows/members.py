"""Tables with one row a test and a column that lists its members."""

import collections
import dataclasses
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from jaxpool.assay import Assay
from jaxpool.errors import InputError
from jaxpool.files.cells.dates import PERIODS
from jaxpool.files.cells.numbers import MISSING
from jaxpool.files.messages import notify, quoted
from jaxpool.files.table import Column, Table, key_of
from jaxpool.protocols.retests.data import Retests
from jaxpool.tables.batches import Groups, examples, number_pairs, size_classes, split
from jaxpool.tables.rows.survey import Survey

_SEPARATOR = re.compile(r"[;,|\n]")
_RANGE = re.compile(r"((?:.*\D)??)(\d{1,15}) ?(?:-|\u2013|:|\.\.|to) ?\1(\d{1,15})")
# One mark at a time, since the ids themselves may hold another.
_JOINS = [re.compile(x) for x in (r"[+&]| and ", "/", " ", r"[-\u2013]", r":|\.\.| to ")]
_LARGEST_BATCH = 2**22  # groups times the tests of the design that they share
_HOW = "List every member's id, with semicolons between them."


def read_members(table: Table, column: Column) -> tuple[np.ndarray, np.ndarray]:
    """Each row's ids as a tuple, and their number, which is NaN for an empty cell."""
    spaces = not any(isinstance(cell, str) and _SEPARATOR.search(cell) for cell in column.cells)
    lists = [_ids(cell, spaces) for cell in column.cells]
    known = collections.Counter(member for ids in lists for member in set(ids))
    single = all(len(ids) < 2 for ids in lists)
    numbered = single or any(map(str.isdecimal, known))
    # In "Bat 1" and "Bat 2" the space is part of the id.
    prefixes = {x for x, n in known.items() if spaces and n == sum(map(bool, lists)) > 1 and x.isalpha()}
    faults = {
        "A member is listed twice.": lambda ids: len(set(ids)) < len(ids),
        f"That could be a range or one id. {_HOW}": lambda ids: any(_is_range(x, numbered) for x in ids),
        f"That holds the ids of other tests, but would be read as one id. {_HOW}": lambda ids: any(
            _joins_ids(x, known) for x in ids
        ),
        f"Spaces could be inside ids or between them. {_HOW}": lambda ids: bool(prefixes.intersection(ids)),
        f"That is not a list of ids. {_HOW}": lambda ids: any(x in MISSING for x in ids),
    }
    for rule, found in faults.items():
        table.refuse(column.spread([found(ids) for ids in lists], bool), column, rule)
    fractions = [isinstance(cell, float) and not cell.is_integer() for cell in column.cells]
    table.refuse(column.spread(fractions, bool), column, f"A list has been turned into a number. {_HOW}")
    _mention_doubts(column, known, single)
    sizes = column.spread([len(ids) or np.nan for ids in lists], float)
    return np.fromiter(lists, object, len(lists))[column.codes], sizes


def _ids(cell: Any, spaces: bool) -> tuple[str, ...]:
    if isinstance(cell, tuple):
        return tuple(map(key_of, cell))
    if key_of(cell) in MISSING:
        return ()
    text = (cell if isinstance(cell, str) else key_of(cell)).strip().strip("[](){}")
    parts = (key_of(part).strip("'\"") for part in (text.split() if spaces else _SEPARATOR.split(text)))
    return tuple(filter(None, parts))


def _joins_ids(member: str, known: Any) -> bool:
    """Such as S1-S3 or A+B, where S1 and S3, or A and B, are ids too."""
    return any(sum(part.strip() in known for part in mark.split(member)) > 1 for mark in _JOINS)


def _mention_doubts(column: Column, known: Any, single: bool) -> None:
    if single:
        notify(f"No cell of {quoted(column.name)} lists two ids, so every test is of one individual. {_HOW}")
    spelt: dict[str, str] = {}
    for member in filter(str.isdecimal, known):
        if (other := spelt.setdefault(member.lstrip("0"), member)) != member:
            notify(
                f"Ids such as {quoted(other)} and {quoted(member)} count as different individuals. If a "
                "spreadsheet dropped leading zeros, restore them."
            )
            return


def _is_range(member: str, numbered: bool) -> bool:
    ends = _RANGE.fullmatch(member)
    if ends is None or int(ends[2]) >= int(ends[3]):
        return False
    # 4-10 can be an id, as of person 10 in house 4, but not among ids that are plain numbers.
    return bool(ends[1]) or (numbered and not ends[3].startswith("0"))


@dataclasses.dataclass(frozen=True)
class RetestGroups(Groups):
    """Each group's blocks: sets of tests that members link. A block is its shape and its results.

    A batch shares one design, with enough blocks of each shape for any of its groups. A group leaves the
    tests of the spare blocks not run.
    """

    blocks: list[list[tuple[Any, list[int]]]]

    def batches(self) -> Iterator[tuple[np.ndarray, Retests]]:
        for groups in split(size_classes([(self.pools, 64)], 2**13), self.pools > 0):
            yield from self._bounded(groups)

    def _bounded(self, groups: np.ndarray) -> Iterator[tuple[np.ndarray, Retests]]:
        first: dict[Any, int] = {}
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
    ids: dict[Any, int] = {}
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
    result: np.ndarray,
    block: np.ndarray,
    group: np.ndarray,
    place: np.ndarray,
    groups: int,
) -> list[list[tuple[Any, list[int]]]]:
    """A block's slot is its cluster's place in the group, its shape, and how many such came before it."""
    found: list[list[tuple[Any, list[int]]]] = [[] for _ in range(groups)]
    seen: collections.Counter[Any] = collections.Counter()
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


def _refuse(survey: Survey, rows: np.ndarray, fault: str) -> None:
    if len(rows):
        raise InputError(f"The test in {survey.table.locate(rows)} {fault}")
