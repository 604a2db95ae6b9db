"""Who goes in which pool, and which tests a plan calls for next."""

import collections
from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxpool.core.arrays import HostArray
from jaxpool.design import answers
from jaxpool.design.risks import Risks, headcount
from jaxpool.design.screening.arrays.grid import picked, ranks
from jaxpool.design.screening.arrays.scheme import ArrayTesting
from jaxpool.design.screening.grouping import best_grouping
from jaxpool.design.screening.operating import Arrangement, operating_characteristics
from jaxpool.errors import InputError
from jaxpool.files.messages import notify, quoted
from jaxpool.tables.screening.people import CROSSED, NESTED, Accuracies, People, name_of

Members = frozenset[int]  # people, by their rows
# For each person: their pools that are due, whether they are to be tested alone, and if that is still open.
_Progress = tuple[list[list[str]], list[bool], list[bool]]


def nested_plan(
    people: People, accuracies: Accuracies, *, stages: int, largest_size: int | None, threshold: float | None
) -> pd.DataFrame:
    assay = accuracies.where(np.arange(stages) == stages - 1)
    found = best_grouping(
        people.risk, stages=stages, largest_size=largest_size, threshold=threshold, assay=assay
    )
    first, last = (np.repeat(np.arange(len(sizes)), sizes) for sizes in (found.first_sizes, found.sizes))
    labels = {"pool": [f"pool {number + 1}" for number in first]}
    if stages == 3:
        part = last - last[np.searchsorted(first, first)] + 1
        labels["subpool"] = [f"{pool}.{number}" for pool, number in zip(labels["pool"], part, strict=True)]
    notify(
        f"Start with {answers.counted(len(found.first_sizes), 'pool')}, and expect "
        f"{found.expected_tests:,.1f} tests in all. The protocol has sensitivity {found.sensitivity:.4g} "
        f"and specificity {found.specificity:.4g}."
    )
    return _frame(people, found.order, labels)


def array_plan(
    people: People, accuracies: Accuracies, shape: tuple[int, int], arrangement: Arrangement
) -> pd.DataFrame:
    """The highest risks fill the first array. The last may have empty places."""
    protocol = ArrayTesting(shape)
    array, rank = np.divmod(np.arange(len(people.ids)), protocol.individuals)
    lines = np.divmod(ranks(protocol.shape, arrangement).ravel().argsort()[rank], protocol.shape[1])
    labels = {"array": [f"array {number + 1}" for number in array]}
    for name, line in zip(CROSSED[1:], lines, strict=True):
        labels[name] = [f"{name} {a + 1}.{b + 1}" for a, b in zip(array, line, strict=True)]
    order, assay = np.argsort(-people.risk, kind="stable"), accuracies.where(np.array([False, True]))
    spare = len(order) % protocol.individuals
    tests = sum(
        operating_characteristics(protocol, Risks(risks), assay=assay, arrangement=arrangement).expected_tests
        for risks in people.risk[order[: len(order) - spare]].reshape(-1, protocol.individuals)
    )
    first = answers.counted(sum(len(set(labels[name])) for name in CROSSED[1:]), "pool")
    scope = f"besides those of the last array, which has {headcount(spare)}" if spare else "in all"
    notify(f"Start with {first}" + (f", and expect {tests:,.1f} tests {scope}." if tests else "."))
    return _frame(people, order, labels)


def _frame(people: People, order: Int[HostArray, "person"], labels: dict[str, list[str]]) -> pd.DataFrame:
    ids = [people.ids[person] for person in order]
    Plan(People(ids, people.risk[order], labels))  # refuses an id that is also the name of a pool
    return pd.DataFrame({"id": ids, "risk": people.risk[order], **labels})


def _check_within(people: People, inner: str, outer: str) -> None:
    """A name is one test, so row A of two plates would be read as a single pool."""
    parents: dict[str, str] = {}
    for label, parent in zip(people.plan[inner], people.plan[outer], strict=True):
        if label and name_of(other := parents.setdefault(name_of(label), parent)) != name_of(parent):
            raise InputError(
                f"The {inner} {quoted(label)} is in {quoted(other)} and in {quoted(parent)}. "
                f"A result names its test, so give each {inner} a name of its own."
            )


class Plan:
    """The tests that have names: each pool of the plan, and each person alone."""

    def __init__(self, people: People):
        self.ids, crossed = people.ids, set(CROSSED[1:]) <= people.plan.keys()
        names = [name for name in (CROSSED[1:] if crossed else NESTED) if name in people.plan]
        self.pools = [[people.plan[name][person] for name in names] for person in range(len(self.ids))]
        self.arrays = people.plan.get("array", [""] * len(self.ids)) if crossed else None
        self.known = bool(names)
        members: dict[tuple[str, str], list[int]] = collections.defaultdict(list)
        for person, labels in enumerate(self.pools):
            for name, label in [("id", self.ids[person]), *zip(names, labels, strict=True)]:
                members[name, name_of(label)].append(person)
        self.named: dict[str, Members] = {}
        for (column, label), inside in members.items():
            if label and self.named.setdefault(label, frozenset(inside)) != frozenset(inside):
                raise InputError(
                    f"{quoted(label)} names two different tests: see the plan's column {quoted(column)}. "
                    "Give each pool a name that no other pool or person has, such as 'pool 1'."
                )
        for inner, outer in (("subpool", "pool"), ("row", "array"), ("column", "array")):
            if inner in names and outer in people.plan:
                _check_within(people, inner, outer)

    def progress(self, results: Mapping[Members, bool]) -> tuple[list[str], list[str]]:
        """For each person, the protocol's call, and the tests of theirs that it needs next."""
        if not self.known:  # so go by the pools that were tested
            suspect: dict[int, bool] = {}
            for members, positive in results.items():
                suspect |= {person: suspect.get(person, True) and positive for person in members}
            alone = [suspect.get(person, True) for person in range(len(self.ids))]
            due, waiting = [list[str]() for _ in self.ids], [False] * len(self.ids)
        else:
            read = [
                [results.get(self.named[name_of(x)]) if x else True for x in labels] for labels in self.pools
            ]
            due, alone, waiting = (
                self._nested(read) if self.arrays is None else self._crossed(read, self.arrays)
            )
        calls, tests = [], []
        for person, name in enumerate(self.ids):
            own = results.get(frozenset([person]))
            pending = own is None and (waiting[person] or alone[person])
            calls.append("pending" if pending else "positive" if own else "negative")
            tests.append(name if pending and alone[person] else "; ".join(due[person]))
        return calls, tests

    def _nested(self, read: list[list[bool | None]]) -> _Progress:
        due = [
            [label for stage, label in enumerate(labels) if own[stage] is None and all(own[:stage])]
            for labels, own in zip(self.pools, read, strict=True)
        ]
        return due, [all(own) for own in read], list(map(bool, due))

    def _crossed(self, read: list[list[bool | None]], arrays: list[str]) -> _Progress:
        due = [
            [label for label, x in zip(labels, own, strict=True) if x is None]
            for labels, own in zip(self.pools, read, strict=True)
        ]
        array, (row, column) = np.unique(arrays, return_inverse=True)[1], np.array(read, bool).T
        any_row, any_column, waiting = (
            np.bincount(array, x)[array] > 0 for x in (row, column, [bool(x) for x in due])
        )
        return due, (picked(row, column, any_row, any_column) & ~waiting).tolist(), waiting.tolist()
