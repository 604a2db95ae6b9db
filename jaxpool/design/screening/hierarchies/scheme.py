"""The protocol that splits each positive pool."""

import dataclasses
import functools
from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.core.trees import is_traced, namespace
from jaxpool.design.screening.hierarchies import people
from jaxpool.design.screening.hierarchies.expectations import hierarchy_expectations
from jaxpool.design.screening.hierarchies.information import hierarchy_information
from jaxpool.design.screening.hierarchies.tree import Pool, Sizes, first_stage, pools_of
from jaxpool.design.screening.schemes import Expectations, Scheme
from jaxpool.design.screening.states import Assays, Readings, Screened
from jaxpool.errors import InputError


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class HierarchicalTesting(Scheme):
    """Test a pool, and at each later stage the parts of every pool that was positive.

    Args:
        sizes: The pool size at each stage: `[1]` is individual testing, `[11, 1]` is Dorfman's protocol, and
            `[16, 4]` ends without individual tests. A size that does not divide a pool leaves a smaller last
            part. A stage can also list its pools in order, as in `[18, [5, 5, 4, 4], 1]`. A pool of one is
            not tested again, and later lists leave it out. The first stage can be a list too, as in
            `[[5, 3, 2], 1]`. An empty list is a stage that nobody reaches.

    >>> HierarchicalTesting([10, 4, 1])
    HierarchicalTesting([10, [4, 4, 2], 1])
    """

    sizes: Sizes

    def __init__(self, sizes: Iterable[ArrayLike]):
        if isinstance(sizes, str) or not np.iterable(sizes) or is_traced(sizes) or not (sizes := list(sizes)):
            raise InputError(
                f"sizes must list a pool size for each stage, such as [11, 1], but is {sizes!r}."
            )
        first = checks.counts("The first size", np.squeeze(sizes[0]), smallest=1)
        if first.ndim > 1 or not first.size:
            raise InputError(f"The first stage needs one pool size or a list of them, but has {sizes[0]!r}.")
        stages = [tuple(first.ravel().tolist())]
        for number, stage in enumerate(sizes[1:], 2):
            stages.append(_split([size for size in stages[-1] if size > 1], stage, number))
        object.__setattr__(self, "sizes", tuple(stages))

    @classmethod
    def halving(cls, size: int, stages: int) -> "HierarchicalTesting":
        """Split each positive pool in two, the smaller half first, and test individuals at the last stage.

        >>> HierarchicalTesting.halving(11, stages=4)
        HierarchicalTesting([11, [5, 6], [2, 3, 3, 3], 1])
        """
        size, stages = checks.count("size", size, smallest=2), checks.count("stages", stages, smallest=2)
        if stages > (most := (size - 1).bit_length() + 1):
            raise InputError(f"Halving a pool of {size} reaches individuals in {most} stages, not {stages}.")
        sizes = [[size]]
        for _ in range(stages - 2):
            sizes.append([half for n in sizes[-1] if n > 1 for half in (n // 2, n - n // 2)])
        return cls([*sizes, 1])

    def __repr__(self) -> str:
        shown = [stage[0] if len(set(stage)) == 1 else list(stage) for stage in self.sizes]
        if len(self.sizes[0]) > 1:
            shown[0] = list(self.sizes[0])
        return f"HierarchicalTesting({shown})"

    @property
    def individuals(self) -> int:
        return sum(self.sizes[0])

    @property
    def stages(self) -> int:
        return len(self.sizes)

    @functools.cached_property
    def _pools(self) -> tuple[Pool, ...]:
        return pools_of(self.sizes)

    @functools.cached_property
    def _tests(self) -> list[tuple[Pool, int, list[int]]]:
        """The pool, its first member and the tests that must all be positive first, stage by stage."""

        def placed(
            pools: tuple[Pool, ...], start: int, before: list[int]
        ) -> list[tuple[Pool, int, list[int]]]:
            starts = np.cumsum([start, *(pool.size for pool in pools)])
            return [(pool, first, before) for pool, first in zip(pools, starts, strict=False)]

        queue = placed(self._pools, 0, [])
        for test, (pool, start, before) in enumerate(queue):
            queue += placed(pool.parts, start, [*before, test])
        return queue

    @functools.cached_property
    def _members(self) -> list[tuple[int, Int[HostArray, "_"]]]:
        return [
            (len(before) or first_stage(pool, self.stages), start + np.arange(pool.size))
            for pool, start, before in self._tests
        ]

    def _run(self, positive: Bool[AnyArray, "run test"]) -> Bool[AnyArray, "run test"]:
        before = np.array([tests + [-1] * (self.stages - len(tests)) for _, _, tests in self._tests])
        return namespace(positive).all(positive[:, before] | (before < 0)[None], 2)

    def _expectations(self, prevalence: Float[AnyArray, "*batch"], assay: Assays) -> Expectations:
        return hierarchy_expectations(self._pools, prevalence, *self._accuracy(assay))

    def _screen(self, joint: Float[HostArray, "#person state"], readings: Readings) -> Screened:
        return people.screen(
            self.sizes, np.broadcast_to(joint, (self.individuals, readings.states)), readings
        )

    def _information(self, prevalence: float, assay: Assay | None, key: int | Array | None) -> float:
        return sum(map(hierarchy_information(prevalence, assay, self.stages), self._pools))


def _split(pools: list[int], stage: ArrayLike, number: int) -> tuple[int, ...]:
    name = f"The sizes of stage {number}"
    sizes = checks.counts(name, stage, smallest=1)
    if not pools and sizes.shape == (0,):
        return ()
    if not pools:
        raise InputError(f"Stage {number} has nothing to test: the stage before it tests individuals.")
    if sizes.ndim == 0:
        if sizes > max(pools):
            raise InputError(
                f"{name} cannot exceed those of the stage before, {max(pools)}, but are {sizes}."
            )
        return tuple(min(int(sizes), pool - start) for pool in pools for start in range(0, pool, sizes))
    if sizes.ndim > 1 or sizes.sum() != sum(pools) or not np.isin(np.cumsum(pools), sizes.cumsum()).all():
        raise InputError(f"{name} must divide up the pools {pools} in order, but are {sizes.tolist()}.")
    return tuple(sizes.tolist())
