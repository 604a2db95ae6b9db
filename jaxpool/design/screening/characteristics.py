"""How a protocol does for people with their own risks."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from jaxpool.core.arrays import HostArray
from jaxpool.design.risks import Risks, headcount
from jaxpool.design.screening.schemes import Scheme
from jaxpool.design.screening.states import Readings, bits
from jaxpool.errors import InputError
from jaxpool.inference.display import Displayed, Report


class Accuracy(NamedTuple):
    sensitivity: Float[HostArray, "*each"]
    specificity: Float[HostArray, "*each"]
    positive_predictive_value: Float[HostArray, "*each"]
    negative_predictive_value: Float[HostArray, "*each"]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Screening(Displayed):
    """A protocol's cost and errors, for people with their own risks.

    With two infections, every accuracy has a first axis for the infection. An overall accuracy is a ratio of
    expected numbers of people (Hitt et al., 2019).

    Attributes:
        protocol: The protocol.
        ids: The people, as the risks name them, or else their numbers from 0.
        order: The number of the person in each place of the protocol. An array's places run along its rows.
        expected_tests: For the whole group.
        sensitivity: The chance that a positive person is classified as positive.
        specificity: The chance that a negative person is classified as negative.
        positive_predictive_value: The share of those classified as positive who are. NaN if there are none.
        negative_predictive_value: The same for those classified as negative.
        person: Those four for each person, in the order of `ids`, as in `person.sensitivity`.
    """

    protocol: Scheme
    ids: list[Hashable]
    order: Int[HostArray, "person"]
    expected_tests: float
    sensitivity: Float[HostArray, "*infection"]
    specificity: Float[HostArray, "*infection"]
    positive_predictive_value: Float[HostArray, "*infection"]
    negative_predictive_value: Float[HostArray, "*infection"]
    person: Accuracy
    _distribution: Callable[[], Float[HostArray, "tests"] | None]

    @property
    def tests_per_individual(self) -> float:
        """The relative cost."""
        return self.expected_tests / len(self.ids)

    @functools.cached_property
    def tests_distribution(self) -> Float[HostArray, "tests"] | None:
        """The chance of 0, 1, 2... tests. None for arrays beyond 13 x 13, or 5 x 5 for two infections."""
        return self._distribution()

    @property
    def tests_variance(self) -> float | None:
        """Of the number of tests. None where `tests_distribution` is."""
        chances = self.tests_distribution
        return (
            None if chances is None else float(chances @ (np.arange(len(chances)) - self.expected_tests) ** 2)
        )

    @classmethod
    def _of(cls, protocol: Scheme, risks: Risks, readings: Readings, arrangement: str = "gradient") -> Self:
        people = protocol.individuals
        if risks._joint.shape[:-1] not in ((), (people,)):
            raise InputError(
                f"The protocol is for {headcount(people)}, but the risks are of {len(risks._joint):,}."
            )
        joint = np.broadcast_to(risks._joint, (people, readings.states))
        order = (
            np.arange(people)
            if arrangement == "given"
            else protocol._places(joint[:, 1:].sum(1), arrangement)
        )
        run = protocol._screen(joint[order], readings)
        overall, person = _accuracies(joint, run.called[order.argsort()])
        return cls(
            protocol, risks._ids or list(range(people)), order, run.tests, *overall, person, run.distribution
        )

    def _title(self) -> str:
        return f"{self.protocol!r}, for {headcount(len(self.ids))}"

    def _report(self) -> Report:
        variance = self.tests_variance
        rows: list[tuple[str, object]] = [("expected tests", self.expected_tests)]
        rows += [] if variance is None else [("their standard deviation", variance**0.5)]
        rows.append(("tests per individual", self.tests_per_individual))
        for name in Accuracy._fields:
            values = np.atleast_1d(getattr(self, name))
            which = [""] if len(values) == 1 else [", first", ", second"]
            rows += [(name.replace("_", " ") + x, value) for x, value in zip(which, values, strict=True)]
        return Report(self._title(), ("characteristic", "value"), rows)


def _accuracies(
    joint: Float[HostArray, "person state"], called: Float[HostArray, "person state infection"]
) -> tuple[Accuracy, Accuracy]:
    """Overall, and for each person."""
    states, infected = np.arange(joint.shape[1]), bits(joint.shape[1]).T[:, None]
    flipped = np.stack([joint[:, states ^ 1 << k] for k in range(len(infected))])
    calls = np.moveaxis(called, 2, 0)

    def rate(status: HostArray, summed: tuple[int, ...]) -> tuple[HostArray, HostArray]:
        """The chance of a status, and of a positive call given it. At a risk of 0 that is still defined."""
        share = (joint * status).sum(summed, keepdims=True)
        weight = np.where(share > 0, joint, flipped) * status
        return share.squeeze(summed), (weight * calls).sum(summed) / weight.sum(summed)

    def accuracy(summed: tuple[int, ...]) -> Accuracy:
        (p, hit), (q, false) = rate(infected, summed), rate(1 - infected, summed)
        with np.errstate(invalid="ignore"):
            values = (
                hit,
                1 - false,
                p * hit / (p * hit + q * false),
                q * (1 - false) / (q * (1 - false) + p * (1 - hit)),
            )
        return Accuracy(*(x[0] if len(x) == 1 else x for x in values))

    return accuracy((1, 2)), accuracy((2,))
