"""The best configuration of a retesting protocol, for identifying individuals or for estimation."""

import warnings
from collections.abc import Iterable, Iterator
from typing import TypeVar

import numpy as np
from jaxtyping import Float

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.arrays import HostArray
from jaxpool.core.precision import in_float64
from jaxpool.design.risks import Risks
from jaxpool.design.screening.arrays.scheme import ArrayTesting
from jaxpool.design.screening.hierarchies.information import hierarchy_information
from jaxpool.design.screening.hierarchies.scheme import HierarchicalTesting
from jaxpool.design.screening.hierarchies.search import Search
from jaxpool.design.screening.hierarchies.tree import sizes_of
from jaxpool.design.screening.operating import information_per_test, known_prevalence
from jaxpool.design.screening.schemes import Scheme
from jaxpool.design.screening.states import Assays, Readings, bits
from jaxpool.errors import InputError, Notice

Best = TypeVar("Best", bound=Scheme)

_CRITERIA = ("tests", "tests-per-correct", "information")
# For each number of stages, the first pools that a search covers in seconds.
_LARGEST = {1: 10_000, 2: 10_000, 3: 1000, 4: 128, 5: 48, 6: 40}


@in_float64
def best_hierarchy(
    prevalence: float | Risks,
    *,
    stages: int = 2,
    sizes: Iterable[int] = range(2, 41),
    assay: Assays = None,
    criterion: str = "tests",
) -> HierarchicalTesting:
    """The best hierarchical protocol with this many stages.

    Args:
        prevalence: One number, strictly between 0 and 1, or everyone's `Risks` of two infections.
        stages: 2 is Dorfman's protocol. Up to 6. Fewer come back if the best pools reach individuals sooner.
        sizes: The candidates for the first pool. If the largest is chosen, a larger one may be better.
        assay: One accuracy, or one for each stage. For two infections, it can be a pair of assays.
        criterion: "tests" is the fewest tests for each individual, and "tests-per-correct" for each one who
            is classified correctly. Both end in individual tests, and cover every unequal split, by dynamic
            programming. "information" is the most information on prevalence for each test, among hierarchies
            that split pools equally and end in individuals or in pools.

    >>> best_hierarchy(0.01), best_hierarchy(0.01, stages=3)
    (HierarchicalTesting([11, 1]), HierarchicalTesting([25, 5, 1]))
    """
    joint, stages = _shared(prevalence, assay), checks.count("stages", stages)
    if stages not in _LARGEST:
        raise InputError(f"stages can be at most {max(_LARGEST)}, but is {stages}.")
    readings, candidates = (
        Readings.of(assay, len(joint) // 2, stages),
        _candidates(sizes, 1, _LARGEST[stages]),
    )
    if checks.choice("criterion", criterion, _CRITERIA) == "information":
        return _most_informative(*_one_infection(joint, readings), stages, candidates)
    if stages == 1:
        return HierarchicalTesting([1])
    # Dinkelbach's method: the best ratio is the price of a correct result at which the best plan breaks even.
    price = 0.0
    for _ in range(100):
        best = HierarchicalTesting(sizes_of(Search(joint, readings, price).best(np.array(candidates))))
        ratio = _cost(best, joint, readings[: best.stages], criterion)
        if criterion == "tests" or 0 < price <= ratio * (1 + 1e-12):
            break
        price = ratio
    return _reviewed(best, joint, readings[: best.stages])


@in_float64
def best_array(
    prevalence: float | Risks,
    *,
    sizes: Iterable[int] = range(2, 49),
    master: bool = False,
    square: bool = True,
    assay: Assays = None,
    criterion: str = "tests",
) -> ArrayTesting:
    """The best array.

    Args:
        prevalence: One number, strictly between 0 and 1, or everyone's `Risks` of two infections.
        sizes: The candidates for the number of rows and of columns.
        master: Whether a master pool comes first.
        square: False searches rectangles too.
        assay: One accuracy, or one for each stage. For two infections, it can be a pair of assays.
        criterion: As in `best_hierarchy`. Arrays for "information" have no individual tests.

    >>> best_array(0.01)
    ArrayTesting(shape=(25, 25), master=False, retest=True)
    """
    joint, sides = _shared(prevalence, assay), _candidates(sizes, 2, 48)
    retest = checks.choice("criterion", criterion, _CRITERIA) != "information"
    square = checks.flag("square", square)
    shapes = [
        (rows, columns)
        for rows in sides
        for columns in sides
        if rows == columns or (rows < columns and not square)
    ]
    arrays = [ArrayTesting(shape, master=master, retest=retest) for shape in shapes]
    readings = Readings.of(assay, len(joint) // 2, arrays[0].stages)
    if retest:
        return _reviewed(
            min(arrays, key=lambda array: _cost(array, joint, readings, criterion)), joint, readings
        )
    p, one = _one_infection(joint, readings)
    return max(arrays, key=lambda array: information_per_test(array, p, assay=one))


def _shared(prevalence: float | Risks, assay: Assays) -> Float[HostArray, "state"]:
    """The chance of each state, which is the same for everyone."""
    risks = prevalence if isinstance(prevalence, Risks) else Risks(known_prevalence(prevalence, assay))
    if risks._joint.ndim > 1:
        raise InputError("This search is for people who share their risks. Use best_grouping.")
    return risks._joint


def _one_infection(joint: Float[HostArray, "state"], readings: Readings) -> tuple[float, Assay]:
    if len(joint) > 2:
        raise InputError("The criterion 'information' is for one infection.")
    return checks.number("prevalence", joint[1]), Assay(
        readings.sensitivity[:, 0], readings.specificity[:, 0]
    )


def _reviewed(best: Best, joint: Float[HostArray, "state"], readings: Readings) -> Best:
    if (tests := _cost(best, joint, readings, "tests")) > 1 + 1e-9:
        message = (
            f"At prevalence {joint[1:].sum():g} even {best!r} takes {tests:.3f} tests for each individual."
        )
        warnings.warn(f"{message} Test them singly.", Notice, stacklevel=4)
    return best


def _candidates(sizes: Iterable[int], smallest: int, largest: int) -> list[int]:
    values = checks.counts("sizes", list(sizes) if np.iterable(sizes) else sizes, smallest=smallest)
    checks.require(values <= largest, "sizes", values, f"must be at most {largest:,} in this search")
    if not values.size:
        raise InputError("sizes is empty.")
    return np.unique(values).tolist()


def _cost(protocol: Scheme, joint: Float[HostArray, "state"], readings: Readings, criterion: str) -> float:
    run = protocol._screen(joint[None], readings)
    if criterion == "tests":
        return run.tests / protocol.individuals
    return run.tests / float(np.where(bits(len(joint)), run.called, 1 - run.called).mean(2).sum(0) @ joint)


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
    costs = [float(x._expectations(np.array(p), assay).tests) / x.individuals for x in protocols]
    for cost, protocol in sorted(zip(costs, protocols, strict=True), key=lambda pair: pair[0]):
        if 1 / (p * (1 - p) * cost) <= most:  # even knowing every status would not be enough
            break
        per_test = information(protocol._pools[0]) / (cost * protocol.individuals)
        if per_test > most:
            most, best = per_test, protocol
    return best
