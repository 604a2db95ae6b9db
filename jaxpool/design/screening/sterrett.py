"""Sterrett's procedure, which pools the rest again after each positive person."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, HostArray
from jaxpool.core.trees import is_traced, namespace
from jaxpool.design.screening.schemes import Expectations, Scheme
from jaxpool.design.screening.states import Assays, Readings, Screened
from jaxpool.errors import InputError

_LARGEST = 500


@dataclasses.dataclass(frozen=True, init=False)
class SterrettTesting(Scheme):
    """Test the members of a positive pool singly until one is positive, and then pool the rest again.

    People with their own risks are tested from the highest down (Bilder, Tebbs and Chen, 2010). The last who
    remains has one test, and nobody is positive by elimination. An assay has one accuracy, or two: for pools
    and for individuals.

    Args:
        size: Of the first pool, up to 500.
        repools: How often the rest may be pooled again: 1 and 2 are the one-stage and two-stage forms, and
            None is the full one. After that, every member of a positive pool is tested.

    >>> SterrettTesting(10, repools=2)
    SterrettTesting(size=10, repools=2)
    """

    size: int
    repools: int | None

    def __init__(self, size: int, *, repools: int | None = None):
        if checks.count("size", size) > _LARGEST:
            raise InputError(f"size can be at most {_LARGEST}, but is {size}.")
        most = None if repools is None else checks.count("repools", repools, smallest=0)
        vars(self).update(size=int(size), repools=most)

    @property
    def individuals(self) -> int:
        return self.size

    @property
    def stages(self) -> int:
        return 2

    @functools.cached_property
    def _members(self) -> list[tuple[int, Int[HostArray, "_"]]]:
        pools = [(0, np.arange(first, self.size)) for first in range(self.size - 1)]
        return pools + [(1, np.array([person])) for person in range(self.size)]

    def _run(self, positive: Bool[AnyArray, "run test"]) -> Bool[AnyArray, "run test"]:
        xp, last = namespace(positive), self.size - 1
        pooled, singly = xp.ones(len(positive), bool), xp.zeros(len(positive), bool)
        left, pools, people = self.size if self.repools is None else self.repools, [], []
        for person in range(last):
            pools.append(pooled)
            people.append(singly | pooled & positive[:, person])
            pooled = people[-1] & positive[:, last + person] & (left > 0)
            singly, left = people[-1] & ~pooled, left - pooled.astype(int)
        return xp.stack([*pools, *people, singly | pooled], axis=1)

    def _places(self, risk: Float[HostArray, "person"], arrangement: str) -> Int[HostArray, "person"]:
        return super()._places(-risk, arrangement)

    def _screen(self, joint: Float[HostArray, "#person state"], readings: Readings) -> Screened:
        if readings.states > 2:
            raise InputError("Sterrett's procedure is for one infection. Use a hierarchy or an array.")
        tests, tested = self._walk(np.broadcast_to(joint, (self.size, 2)), readings, count_tests=True)
        return Screened(
            float(tests @ np.arange(len(tests))), tested[:, :, None] * readings.calls[1], tests.copy
        )

    def _expectations(self, prevalence: Float[AnyArray, "*batch"], assay: Assays) -> Expectations:
        if is_traced(prevalence):
            raise InputError("Sterrett's procedure is worked out on the host, so it cannot be traced.")
        readings = Readings.of(assay, 1, 2)

        def at(p: float) -> tuple[float, ...]:
            joint = np.tile([1 - p, p], (self.size, 1))
            run, positives = self._screen(joint, readings), self._walk(joint, readings, count_tests=False)[0]
            (accused, found), number = run.called[:, :, 0].sum(0), np.arange(len(positives))
            return run.tests, found, accused, positives @ number, positives @ (number * (number - 1))

        return Expectations(*np.vectorize(at, [float] * 5)(prevalence))

    def _walk(
        self, joint: Float[HostArray, "person 2"], readings: Readings, *, count_tests: bool
    ) -> tuple[Float[HostArray, "number"], Float[HostArray, "person 2"]]:
        """The distribution of the tests, or of the positive calls, and each person's chance of a test.

        The past depends on those who remain only through whether any of them is positive. So every chance
        here is given that, on its first axis. The others are the pools used and the number so far.
        """
        unlimited = self.repools is None or self.repools >= self.size - 1
        pooled = np.zeros((2, 1 if unlimited else (self.repools or 0) + 1, 2 * self.size))
        singly, cleared, tested = np.zeros_like(pooled), np.zeros_like(pooled), np.empty((self.size, 2))
        pooled[:, 0, 0], pool_reads, own_reads = 1, readings.positive[0][:, None, None], readings.positive[1]
        rest_clean = np.append(np.cumprod(joint[:0:-1, 0])[::-1], 1)
        for person, (q, p) in enumerate(joint):
            if person < self.size - 1:
                pooled = np.roll(pooled, count_tests, 2)
                cleared, pooled = cleared + pooled * (1 - pool_reads), pooled * pool_reads
            singly = np.roll(singly + pooled, count_tests, 2)
            if_clean, if_infected = singly.sum((1, 2))
            tested[person] = if_infected + rest_clean[person] * (if_clean - if_infected), if_infected
            called, singly = [
                q * reads[0] * singly + p * reads[1] * singly[1:] for reads in (own_reads, 1 - own_reads)
            ]
            cleared, pooled = q * cleared + p * cleared[1:], np.roll(called, not count_tests, 2)
            if not unlimited:  # each moves on to its next pool, or without one carries on singly
                pooled = np.roll(pooled, 1, 1)
                singly[:, -1] += pooled[:, 0]
                pooled[:, 0] = 0
        return (cleared + pooled + singly)[0].sum(0), tested
