"""The verb `decode`, and what it returns."""

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Hashable
from typing import Literal

import jax
import numpy as np
from jaxtyping import Float

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.arrays import Array, HostArray
from jaxpool.core.logs import LOG_ZERO
from jaxpool.core.trees import is_traced
from jaxpool.design.decoding.solving import Solution
from jaxpool.design.decoding.ties import MOST_TIES
from jaxpool.design.risks import RiskLike, Risks, headcount, risks_of
from jaxpool.errors import InputError, Notice
from jaxpool.inference.display import Displayed, Report
from jaxpool.models.independent import Independent
from jaxpool.protocols.blocks import ACCURACY_ADVICE
from jaxpool.protocols.retests.data import Retests
from jaxpool.protocols.retests.record import Record
from jaxpool.protocols.retests.tally import readings_of

_SHOWN = 10


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Decoding(Displayed):
    """Who is positive. For a batch of results, every array has the batch's leading axes.

    Attributes:
        individuals: The ids, as in `Retests.individuals`.
        probability: Of each being positive, given all results.
        exact: False if some of it is approximated, by sampling.
        standard_error: Of each probability, from that sampling. 0 where it is exact.
        log_likelihood: The log-probability of the results.
    """

    individuals: list[Hashable]
    probability: Float[HostArray, "*batch person"]
    exact: bool
    standard_error: Float[HostArray, "*batch person"]
    log_likelihood: Float[HostArray, "*batch"]
    _solution: Solution | None

    @property
    def _one(self) -> Solution:
        if self._solution is None:
            raise InputError("That is for one set of results, not a batch. Decode retests[i].")
        return self._solution

    @functools.cached_property
    def _best(self) -> list[list[int]]:
        return list(itertools.islice(self._one.best_sets(), MOST_TIES + 1))

    @property
    def most_probable(self) -> list[list[Hashable]]:
        """Every set of positive people that ties as the most probable, up to 100. Usually there is one.

        It need not be those whose probability is above a half. Unless `exact`, it is the best that was found.
        """
        if len(self._best) > MOST_TIES:
            warnings.warn(f"More than {MOST_TIES} sets tie. These are some of them.", Notice, stacklevel=2)
        return [[self.individuals[person] for person in people] for people in sorted(self._best[:MOST_TIES])]

    @property
    def most_probable_probability(self) -> float:
        """That exactly the people of one such set are positive."""
        return self._one.chance_of(next(self._one.best_sets()))

    @functools.cached_property
    def positives_distribution(self) -> Float[HostArray, "positives"] | None:
        """The chance that 0, 1, 2... people are positive. None unless `exact`."""
        return self._one.positives() if self.exact else None

    def _report(self) -> Report:
        chance = self.probability.reshape(-1, len(self.individuals)).mean(0)
        rows = [(str(self.individuals[i]), chance[i]) for i in np.argsort(-chance, kind="stable")[:_SHOWN]]
        title = f"{chance.sum():.3g} expected positives among {headcount(len(chance))}"
        notes = [f"The other {len(chance) - _SHOWN:,} are no higher."] * (len(chance) > _SHOWN)
        notes += (
            []
            if self.exact
            else [f"Approximate, with standard errors of up to {self.standard_error.max():.2g}."]
        )
        return Report(
            title + ", averaged over the batch" * (self._solution is None),
            ("individual", "probability"),
            rows,
            notes,
        )


def decode(
    retests: Retests,
    risks: RiskLike,
    *,
    assay: Assay | None = None,
    method: Literal["auto", "exact", "sampled"] = "auto",
    key: int | Array = 0,
) -> Decoding:
    """Each person's probability of being positive, from any record of tests and a risk for each.

    People are independent, and the risks and the assay are taken as known. The protocol does not matter, as
    long as only earlier results decided which tests were run.

    Args:
        retests: The tests and their results.
        risks: One number, a mapping or a pandas Series by id, or a list in the order of `individuals`.
        assay: One accuracy, or one for each test.
        method: Nested pools are always exact. "auto" samples only the pools that overlap too much for an
            exact sum, and says so. "exact" refuses those, and "sampled" samples all that overlap.
        key: For the sampling.

    >>> decode(Retests([["ann", "bo"], ["ann"]], [1, 1]), {"ann": 0.01, "bo": 0.3}).probability
    array([1. , 0.3])
    """
    if not isinstance(retests, Retests):
        raise InputError(f"decode takes Retests(members, result), but was given a {type(retests).__name__}.")
    if is_traced(retests, assay):
        raise InputError("decode runs on the host and cannot be traced. Retests.probability_positive can.")
    if isinstance(risks, Risks):
        raise InputError(
            "decode takes the risks themselves, of one infection: a number, a mapping or a list."
        )
    checks.choice("method", method, ("auto", "exact", "sampled"))
    record, batch = retests._layout, retests.batch_shape
    risk, table = risks_of(record.ids, risks), np.asarray(readings_of(record, Independent(assay).assay).log)
    rng = np.random.default_rng(np.asarray(jax.random.key_data(checks.random_key(key, "decode"))))
    probability, error = np.empty((2, *batch, len(risk)))
    evidence, exact, solution = np.empty(batch), True, None
    for at in np.ndindex(batch):
        readings = table[np.asarray(retests._results)[at], np.arange(record.width)]
        _check_possible(record, readings, risk, f" of dataset {', '.join(map(str, at))}" * bool(at))
        solution = Solution(record, readings, risk, method, rng)
        probability[at], error[at] = solution.probability, solution.standard_error
        evidence[at], exact = solution.log_total + solution.constant, exact and not solution.sampled
    if not exact and method == "auto":
        message = (
            "These pools overlap too much for the exact answer, so it is approximated by sampling. The "
            f"probabilities have standard errors of up to {error.max():.2g}."
        )
        warnings.warn(message, Notice, stacklevel=2)
    return Decoding(retests.individuals, probability, exact, error, evidence[()], None if batch else solution)


def _check_possible(
    record: Record, readings: Float[HostArray, "test 2"], risk: Float[HostArray, "person"], dataset: str
) -> None:
    needs, clears = (readings == LOG_ZERO).T
    cleared = clears @ record.members > 0
    for person in np.flatnonzero(cleared & (risk == 1))[:1]:
        test = next(test for test in np.flatnonzero(clears) if person in record.tests[test])
        raise ImpossibleResult(int(test), dataset, f"is negative, but {record.ids[person]!r} has a risk of 1")
    for test in np.flatnonzero(needs & (record.members @ (~cleared & (risk > 0)) == 0))[:1]:
        members = [repr(record.ids[person]) for person in record.tests[test]]
        named = ", ".join(members[:_SHOWN]) + ", ..." * (len(members) > _SHOWN)
        reason = "is in a negative test" + " or has a risk of 0" * int((risk[record.tests[test]] == 0).any())
        raise ImpossibleResult(int(test), dataset, f"is positive, but each of its members ({named}) {reason}")


class ImpossibleResult(InputError):
    """It keeps the test apart from the reason, so that a table can name the row."""

    def __init__(self, test: int, dataset: str, reason: str):
        super().__init__(test, dataset, reason)
        self.test, self.dataset = test, dataset
        self.reason = f"{reason}, which is impossible with a perfect assay."

    def __str__(self) -> str:
        return f"Test {self.test}{self.dataset} {self.reason} {ACCURACY_ADVICE}"
