"""One set of results, decoded block by block."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from jaxpool.core.arrays import HostArray
from jaxpool.core.logs import LOG_ZERO
from jaxpool.design.decoding import passes, sampling, ties
from jaxpool.design.screening.states import sum_of
from jaxpool.errors import InputError
from jaxpool.protocols.chances import log_of
from jaxpool.protocols.retests import nesting, trellis
from jaxpool.protocols.retests.record import Pattern, Record


class Solution:
    """`readings` is the log-probability of each test's result if its pool is clean, and if it is infected."""

    def __init__(
        self,
        record: Record,
        readings: Float[HostArray, "test 2"],
        risk: Float[HostArray, "person"],
        method: str,
        rng: np.random.Generator,
    ):
        record, readings, self.risk, self.constant = _simplified(record, readings, risk)
        self.record, cell = record, record.cell
        self.log_positive = np.asarray(log_of(self.risk))
        self.log_negative = np.where(
            self.risk < 1, np.log1p(-np.where(self.risk < 1, self.risk, 0)), LOG_ZERO
        )
        self.odds = self.log_positive - self.log_negative
        tests = np.column_stack([np.bincount(record.site, each, record.sites) for each in readings.T])
        clean, highest = np.bincount(cell, self.log_negative), np.full(record.cells, -np.inf)
        np.maximum.at(highest, cell, self.odds)
        # At best, everyone has their likelier status, and failing any positive the highest risk is one.
        best = np.bincount(cell, np.maximum(self.log_positive, self.log_negative)) + np.minimum(highest, 0)
        infected, self.sites, self.best_sites = -np.expm1(clean), tests.copy(), tests
        self.sites[: record.cells] += np.column_stack([clean, log_of(infected)])
        self.best_sites[: record.cells] += np.column_stack([clean, best])

        exact, self.sampled = [], list[tuple[HostArray, sampling.Sampled]]()
        for group in record.groups:
            if _is_exact(group.pattern, method):
                exact.append(group)
                continue
            for own in group.sites:
                found = sampling.sample(group.pattern, self.sites[own], self.best_sites[own], rng)
                self.sampled.append((own[: len(found.infected)], found))
        self.exact = passes.Exact(exact)
        (total, chance), error = self.exact(self.sites), np.zeros(record.cells)
        for cells, found in self.sampled:
            total, chance[cells], error[cells] = total + found.log_total, found.infected, found.standard_error
        share = np.minimum(self.risk / np.where(infected > 0, infected, 1)[cell], 1)
        self.probability, self.standard_error = chance[cell] * share, error[cell] * share
        self.log_total = total

    @functools.cached_property
    def _members(self) -> list[Int[HostArray, "_"]]:
        return np.split(np.argsort(self.record.cell, kind="stable"), self.record.cell_size.cumsum()[:-1])

    def best_sets(self) -> Iterator[list[int]]:
        """The people who are positive in each of the most probable explanations."""
        most = ties.MOST_TIES + 1
        for status in ties.best_statuses(self.exact, self.best_sites, self.record.block[: self.record.cells]):
            for chosen in itertools.product(*(found.best[:most] for _, found in self.sampled)):
                for (cells, _), own in zip(self.sampled, chosen, strict=True):
                    status[cells] = own
                infected = [self._members[cell] for cell in np.flatnonzero(status)]
                options = [
                    itertools.islice(ties.best_members(self.odds[people]), most) for people in infected
                ]
                for inside in itertools.product(*options):
                    yield sorted(
                        int(x) for people, at in zip(infected, inside, strict=True) for x in people[at]
                    )

    def chance_of(self, people: list[int]) -> float:
        """That of one of `best_sets`."""
        infected = (
            self.record.contents @ np.bincount(self.record.cell[people], minlength=self.record.cells) > 0
        )
        logs = np.where(infected, self.best_sites[:, 1], self.best_sites[:, 0]).sum()
        return float(np.exp(min(logs - self.log_total, 0)))

    def positives(self) -> Float[HostArray, "positives"]:
        """The posterior of the number of positive people."""

        def inside(cell: int) -> HostArray:
            prior = functools.reduce(
                np.convolve, [[1 - p, p] for p in self.risk[self._members[cell]]], np.ones(1)
            )
            return np.append(0, prior[1:] / (prior[1:].sum() or 1))

        each = [
            passes.positives(
                group, self.sites[own], [inside(cell) for cell in own[: len(group.pattern.sizes)]]
            )
            for group in self.exact.groups
            for own in group.sites
        ]
        return sum_of(each)


def _is_exact(pattern: Pattern, method: str) -> bool:
    if nesting.parents(pattern) is not None or (method != "sampled" and trellis.plan(pattern) is not None):
        return True
    tangle = f"The pools that link a set of {pattern.individuals:,} people overlap too much"
    if method == "exact":
        raise InputError(f"{tangle} for the exact answer, whose limit is {trellis.MOST_TRANSITIONS:,} terms.")
    if len(pattern.sizes) > sampling.MOST_CELLS:
        raise InputError(
            f"{tangle} to decode. The approximation takes up to {sampling.MOST_CELLS:,} at a time."
        )
    return False


def _simplified(
    record: Record, readings: Float[HostArray, "test 2"], risk: Float[HostArray, "person"]
) -> tuple[Record, Float[HostArray, "kept 2"], Float[HostArray, "person"], float]:
    """Without tests that say nothing, and with those who are surely negative taken out of theirs.

    That often unties what no exact sum could manage. The last value is the log-probability taken out.
    """
    cleared = (risk == 0) | ((readings[:, 1] == LOG_ZERO) @ record.members > 0)
    kept = readings.any(1) & (record.members @ ~cleared > 0)
    if kept.all() and not cleared.any():
        return record, readings, risk, 0.0
    gone = cleared.tolist()
    tests = [[x for x in test if not gone[x]] for test in itertools.compress(record.tests, kept)]
    rest = np.flatnonzero(cleared | (kept @ record.members == 0)).tolist()  # in one test that says nothing
    constant = float(readings[~kept, 0].sum() + np.log1p(-risk[cleared]).sum())
    readings = np.vstack([readings[kept], np.zeros((int(bool(rest)), 2))])
    return Record(tests + [rest] * bool(rest)), readings, np.where(cleared, 0, risk), constant
