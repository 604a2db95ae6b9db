"""The best configuration of a retesting protocol, for identifying individuals or for estimation."""

import warnings
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.precision import in_float64
from jaxpool.core.trees import Values
from jaxpool.design.screening.operating import operating_characteristics
from jaxpool.design.screening.protocol_information import (
    hierarchy_information,
    information_per_test,
    known_prevalence,
)
from jaxpool.design.screening.schemes import ArrayTesting, HierarchicalTesting, Pool, stage_accuracy
from jaxpool.errors import InputError, Notice

Best = TypeVar("Best", HierarchicalTesting, ArrayTesting)

_CRITERIA = ("tests", "tests-per-correct", "information")
_LARGEST = {
    1: 10_000,
    2: 10_000,
    3: 1000,
    4: 128,
    5: 48,
    6: 40,
}  # first pools that a search covers in seconds


@in_float64
def best_hierarchy(
    prevalence: float,
    *,
    stages: int = 2,
    sizes: Iterable[int] = range(2, 41),
    assay: Assay | None = None,
    criterion: str = "tests",
) -> HierarchicalTesting:
    """The best hierarchical protocol with this many stages.

    Args:
        prevalence: One number, strictly between 0 and 1.
        stages: 2 is Dorfman's protocol. Up to 6. Fewer come back if the best pools reach individuals sooner.
        sizes: The candidates for the first pool. If the largest is chosen, a larger one may be better.
        assay: One accuracy, or one for each stage.
        criterion: "tests" is the fewest tests for each individual, and "tests-per-correct" for each one who
            is classified correctly. Both end in individual tests, and cover every unequal split, by dynamic
            programming. "information" is the most information on prevalence for each test, among hierarchies
            that split pools equally and end in individuals or in pools.

    >>> best_hierarchy(0.01), best_hierarchy(0.01, stages=3)
    (HierarchicalTesting([11, 1]), HierarchicalTesting([25, 5, 1]))
    """
    p, stages = known_prevalence(prevalence, assay), checks.count("stages", stages)
    if stages not in _LARGEST:
        raise InputError(f"stages can be at most {max(_LARGEST)}, but is {stages}.")
    accuracy, candidates = stage_accuracy(assay, stages), _candidates(sizes, 1, _LARGEST[stages])
    if checks.choice("criterion", criterion, _CRITERIA) == "information":
        return _most_informative(p, assay, stages, candidates)
    if stages == 1:
        return HierarchicalTesting([1])
    # Dinkelbach's method: the best ratio is the price of a correct result at which the best plan breaks even.
    price = 0.0
    for _ in range(100):
        plans = [_Search(p, *accuracy, price).best(size, 0, 1.0, 1.0) for size in candidates]
        best = _protocol(min(plans, key=lambda plan: plan[0] / plan[1].size)[1])
        ratio = _cost(best, p, Assay(*(each[: best.stages] for each in accuracy)), criterion)
        if criterion == "tests" or 0 < price <= ratio * (1 + 1e-12):
            break
        price = ratio
    return _reviewed(best, p, Assay(*(each[: best.stages] for each in accuracy)))


@in_float64
def best_array(
    prevalence: float,
    *,
    sizes: Iterable[int] = range(2, 49),
    master: bool = False,
    square: bool = True,
    assay: Assay | None = None,
    criterion: str = "tests",
) -> ArrayTesting:
    """The best array.

    Args:
        prevalence: One number, strictly between 0 and 1.
        sizes: The candidates for the number of rows and of columns.
        master: Whether a master pool comes first.
        square: False searches rectangles too.
        assay: One accuracy, or one for each stage.
        criterion: As in `best_hierarchy`. Arrays for "information" have no individual tests.

    >>> best_array(0.01)
    ArrayTesting(shape=(25, 25), master=False, retest=True)
    """
    p, sides = known_prevalence(prevalence, assay), _candidates(sizes, 2, 48)
    retest = checks.choice("criterion", criterion, _CRITERIA) != "information"
    square = checks.flag("square", square)
    shapes = [
        (rows, columns)
        for rows in sides
        for columns in sides
        if rows == columns or (rows < columns and not square)
    ]
    arrays = [ArrayTesting(shape, master=master, retest=retest) for shape in shapes]
    if retest:
        return _reviewed(min(arrays, key=lambda array: _cost(array, p, assay, criterion)), p, assay)
    return max(arrays, key=lambda array: information_per_test(array, p, assay=assay))


def _reviewed(best: Best, p: float, assay: Assay | None) -> Best:
    if (tests := _cost(best, p, assay, "tests")) > 1 + 1e-9:
        message = (
            f"At prevalence {p:g} even {best!r} takes {tests:.3f} tests for each individual. Test "
            "them singly."
        )
        warnings.warn(message, Notice, stacklevel=4)
    return best


def _candidates(sizes: Any, smallest: int, largest: int) -> list[int]:
    values = checks.counts("sizes", list(sizes) if np.iterable(sizes) else sizes, smallest=smallest)
    checks.require(values <= largest, "sizes", values, f"must be at most {largest:,} in this search")
    if not values.size:
        raise InputError("sizes is empty.")
    return np.unique(values).tolist()


def _cost(
    protocol: HierarchicalTesting | ArrayTesting, p: float, assay: Assay | None, criterion: str
) -> float:
    found = operating_characteristics(protocol, p, assay=assay)
    correct = 1 if criterion == "tests" else p * found.sensitivity + (1 - p) * found.specificity
    return found.tests_per_individual / correct


class _Search:
    """Minimises expected tests less `price` times correct results.

    A part's cost depends on the pools around it only through its chances of being tested when it is infected
    and when it is clean. It does not depend on the other parts, so the best split is a knapsack problem.
    """

    def __init__(self, p: float, sensitivity: Values, specificity: Values, price: float):
        self.p, self.hit, self.false, self.price = p, sensitivity.tolist(), (1 - specificity).tolist(), price

    def best(self, size: int, stage: int, if_infected: float, if_clean: float) -> tuple[float, Pool]:
        q = 1 - self.p
        tests = if_infected + (if_clean - if_infected) * q**size
        infected, clean = if_infected * self.hit[stage], if_clean * self.false[stage]
        if size == 1:
            return tests - self.price * (self.p * infected + q * (1 - clean)), Pool(1, ())
        largest = 1 if stage == len(self.hit) - 2 else size - 1
        parts = [
            self.best(part, stage + 1, infected, infected + (clean - infected) * q ** (size - part))
            for part in range(1, largest + 1)
        ]
        if largest == 1:
            return tests + size * parts[0][0], Pool(size, (parts[0][1],) * size)
        cost, split = _knapsack(np.array([part[0] for part in parts]), size)
        return tests + cost, Pool(size, tuple(parts[part - 1][1] for part in split))


def _knapsack(costs: Values, total: int) -> tuple[float, list[int]]:
    """The cheapest sizes that add up to `total`, largest first. Size k costs `costs[k - 1]`."""
    least, last = np.zeros(total + 1), [0]
    for filled in range(1, total + 1):
        options = costs[:filled] + least[filled - 1 :: -1][: len(costs)]
        last.append(int(options.argmin()) + 1)
        least[filled] = options[last[-1] - 1]
    split, left = [], total
    while left:
        split.append(last[left])
        left -= last[left]
    return least[total], sorted(split, reverse=True)


def _protocol(tree: Pool) -> HierarchicalTesting:
    stages, pools = [], [tree]
    while pools:
        stages.append([pool.size for pool in pools])
        pools = [part for pool in pools for part in pool.parts]
    return HierarchicalTesting(stages)


def _equal_splits(size: int, stages: int) -> Iterator[list[int]]:
    if stages == 1:
        yield [size]
        return
    for part in range(1, size // 2 + 1):
        if size % part == 0:
            yield from ([size, *rest] for rest in _equal_splits(part, stages - 1))


def _most_informative(p: float, assay: Assay | None, stages: int, sizes: list[int]) -> HierarchicalTesting:
    protocols = [HierarchicalTesting(split) for size in sizes for split in _equal_splits(size, stages)]
    if not protocols:
        raise InputError(f"None of the sizes can be split equally over {stages} stages. Give larger sizes.")
    information, most, best = hierarchy_information(p, assay, stages), -np.inf, protocols[0]
    for cost, protocol in sorted(
        ((_cost(x, p, assay, "tests"), x) for x in protocols), key=lambda pair: pair[0]
    ):
        if 1 / (p * (1 - p) * cost) <= most:  # even knowing every status would not be enough
            break
        per_test = information(protocol) / (cost * protocol.individuals)
        if per_test > most:
            most, best = per_test, protocol
    return best
