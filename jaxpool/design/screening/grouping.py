"""Who to pool with whom, when each person has their own risks."""

import dataclasses
from collections.abc import Hashable

import numpy as np
from jaxtyping import Float

from jaxpool.core import checks
from jaxpool.core.arrays import HostArray
from jaxpool.design.risks import RiskLike, Risks, headcount
from jaxpool.design.screening.characteristics import Screening
from jaxpool.design.screening.hierarchies.runs import Runs
from jaxpool.design.screening.hierarchies.scheme import HierarchicalTesting
from jaxpool.design.screening.states import Assays, Readings
from jaxpool.errors import InputError

_MOST_COSTS = 10**9  # of pools, in one search


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Grouping(Screening):
    """Pools filled from the lowest risk up, with all that a `Screening` tells.

    Attributes:
        sizes: Of the pools whose members are tested alone next, from the lowest risk up.
        first_sizes: Of the pools that are tested first. With two stages they are `sizes`.
        threshold: Under the threshold rule, the risk above which people are tested alone.
    """

    sizes: tuple[int, ...] = ()
    first_sizes: tuple[int, ...] = ()
    threshold: float | None = None

    @property
    def pools(self) -> list[list[Hashable]]:
        """The ids in each pool of `sizes`."""
        return [[self.ids[i] for i in pool] for pool in np.split(self.order, np.cumsum(self.sizes)[:-1])]

    def _title(self) -> str:
        def listed(sizes: tuple[int, ...]) -> str:
            return ", ".join(map(str, sizes[:30])) + ", ..." * (len(sizes) > 30)

        first = f"{listed(self.first_sizes)} and then of " * (self.first_sizes != self.sizes)
        return f"{headcount(len(self.ids))} by rising risk, in pools of {first}{listed(self.sizes)}"


def best_grouping(
    risks: RiskLike | Risks,
    *,
    stages: int = 2,
    largest_size: int | None = None,
    threshold: float | None = None,
    threshold_size: int | None = None,
    assay: Assays = None,
) -> Grouping:
    """The pools with the fewest expected tests, among all runs of people sorted by risk (Hwang, 1975).

    Args:
        risks: One for each person: a list, a mapping by id, a pandas Series, or `Risks` of two infections.
        stages: 2 is Dorfman's protocol. With 3, everyone is tested together first, and then in two pools or
            more. If that first pool would exceed `largest_size`, the best first pools are chosen too.
        largest_size: The most that the laboratory can pool.
        threshold: For comparison, the rule of McMahan, Tebbs and Bilder (2012): people above this risk are
            tested alone, and the rest in pools of the best common size.
        threshold_size: That rule, with its threshold where pools of this size stop saving tests.
        assay: One accuracy, or one for each stage. For two infections, it can be a pair of assays.

    >>> best_grouping([0.01, 0.6, 0.02, 0.01, 0.2, 0.15]).pools
    [[0, 3, 2, 5, 4], [1]]
    """
    people = risks if isinstance(risks, Risks) else Risks(risks)
    if people._joint.ndim == 1:
        raise InputError("best_grouping needs a risk for each person. For a shared risk, use best_hierarchy.")
    if (stages := checks.count("stages", stages)) not in (2, 3):
        raise InputError(f"stages must be 2 or 3, but is {stages}.")
    risk, readings = people._joint[:, 1:].sum(1), Readings.of(assay, people._infections, stages)
    order, n = np.argsort(risk, kind="stable"), len(risk)
    largest = n if largest_size is None else min(n, checks.count("largest_size", largest_size))
    costs = (
        n * largest ** (3 if stages == 3 and largest < n else 1) // (6 if stages == 3 and largest < n else 2)
    )
    if costs > _MOST_COSTS:
        raise InputError(
            f"Grouping {n:,} people in pools of up to {largest:,} compares {costs:,} pools, and the limit is "
            f"{_MOST_COSTS:,}. Give a smaller largest_size."
        )
    runs = Runs(people._joint[order], readings)
    if threshold is None and threshold_size is None:
        first, sizes = (runs.best_pools(largest),) * 2 if stages == 2 else runs.best_nested(largest)
    elif stages == 3 or (threshold is not None and threshold_size is not None):
        raise InputError("The threshold rule has two stages, and takes either threshold or threshold_size.")
    else:
        if threshold_size is not None:
            threshold = _threshold(
                runs, risk[order], checks.count("threshold_size", threshold_size, smallest=2)
            )
        threshold = checks.number("threshold", threshold, strict=False)
        pooled = int((risk <= threshold).sum())
        first = sizes = _common_size(runs, pooled, largest) + [1] * (n - pooled)
    found = Grouping._of(_protocol(first, sizes, stages), people, readings)
    return dataclasses.replace(found, sizes=tuple(sizes), first_sizes=tuple(first), threshold=threshold)


def _protocol(first: list[int], sizes: list[int], stages: int) -> HierarchicalTesting:
    alone = set(np.cumsum(first)[np.equal(first, 1)].tolist())
    parts = [size for size, end in zip(sizes, np.cumsum(sizes).tolist(), strict=True) if end not in alone]
    return HierarchicalTesting([first, *[parts] * (stages - 2), 1 if max(sizes) > 1 else []])


def _threshold(runs: Runs, risk: Float[HostArray, "person"], size: int) -> float:
    """Between the highest pool of this size that saves tests and the person above it."""
    ends = np.arange(len(risk), 0, -size)
    sizes = np.minimum(size, ends)
    saving = ends[(runs.tests(ends - sizes, ends) <= sizes) & (sizes > 1)]
    if not len(saving):
        return 0.0
    return 1.0 if saving[0] == len(risk) else float(risk[saving[0] - 1 : saving[0] + 1].mean())


def _common_size(runs: Runs, people: int, largest: int) -> list[int]:
    def ends(size: int) -> HostArray:
        return np.append(np.arange(0, people, size), people)

    best = min(range(1, largest + 1), key=lambda size: runs.tests(ends(size)[:-1], ends(size)[1:]).sum())
    return np.diff(ends(best)).tolist()
