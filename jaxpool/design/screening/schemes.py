"""What every retesting protocol can say: which tests it runs, and how well it does."""

import abc
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.core.wording import plural
from jaxpool.design.screening.states import Assays, Readings, Screened, stage_accuracy
from jaxpool.errors import InputError
from jaxpool.inference.derivatives import fisher_information
from jaxpool.models.independent import Independent
from jaxpool.protocols.base import encode_labels
from jaxpool.protocols.retests.data import Retests
from jaxpool.protocols.retests.record import Record

Mean: TypeAlias = Float[AnyArray, "*batch"] | float  # at each prevalence


class Expectations(NamedTuple):
    """Over one run of a protocol, on people who share a prevalence."""

    tests: Mean
    found: Mean  # the sum over individuals of the chance of a positive classification, if positive
    accused: Mean  # the same, if negative
    counted: Mean  # positives counted towards the estimate
    pairs: Mean  # ordered pairs of those


class Scheme(abc.ABC):
    """A rule for one set of individuals."""

    @property
    @abc.abstractmethod
    def individuals(self) -> int:
        """In one run of the protocol."""

    @property
    @abc.abstractmethod
    def stages(self) -> int:
        """An assay for this protocol has one value, or one for each stage."""

    @property
    @abc.abstractmethod
    def _members(self) -> list[tuple[int, Int[HostArray, "_"]]]:
        """The stage and the members of every test that might be run."""

    @abc.abstractmethod
    def _run(self, positive: Bool[AnyArray, "run test"]) -> Bool[AnyArray, "run test"]:
        """Which tests are run, given the result that each would have."""

    def plan(self, count: int = 1, *, cluster: ArrayLike | None = None) -> Retests:
        """`count` runs of the protocol, as a design whose simulations and information follow its rule.

        The design lists every test that might be run. In simulated data, `tested` says which were. `cluster`
        has a label for each run.
        """
        count = checks.count("count", count)
        stages, tests = zip(*self._members, strict=True)
        if cluster is not None:
            codes, labels = encode_labels("cluster", cluster)
            if labels is None or codes.shape not in ((), (count,)):
                raise InputError(f"cluster needs a fixed label for each of the {count} runs of the protocol.")
            cluster = labels[np.repeat(np.broadcast_to(codes, count), len(tests))]
        record = Record(
            [run * self.individuals + test for run in range(count) for test in tests], cluster, self
        )
        record.source, record.sources = np.tile(stages, count), self.stages
        record.things = f"tests in {plural(self.stages, 'stage')}"
        return Retests._from(record, None)

    def _accuracy(self, assay: Assays) -> tuple[Float[AnyArray, "stage"], Float[AnyArray, "stage"]]:
        return stage_accuracy(assay, self.stages)

    @abc.abstractmethod
    def _expectations(self, prevalence: Float[AnyArray, "*batch"], assay: Assays) -> Expectations: ...

    @abc.abstractmethod
    def _screen(self, joint: Float[HostArray, "#person state"], readings: Readings) -> Screened:
        """For the person in each place, or for one who stands for all."""

    def _places(self, risk: Float[HostArray, "person"], arrangement: str) -> Int[HostArray, "person"]:
        """Who goes in each place."""
        if arrangement == "spiral":
            raise InputError("Only an array can be arranged in a spiral.")
        return np.argsort(risk, kind="stable")

    def _information(self, prevalence: float, assay: Assay | None, key: int | Array | None) -> float:
        """In one run of a protocol that ends in individual tests."""
        if all((each == 1).all() for each in self._accuracy(assay)):  # every status comes to light
            return self.individuals / (prevalence * (1 - prevalence))
        return float(
            fisher_information(Independent(assay), {"prevalence": prevalence}, self.plan(), key=key)[0, 0]
        )


def check_protocol(protocol: Scheme) -> Scheme:
    if isinstance(protocol, Scheme):
        return protocol
    raise InputError(
        f"protocol must be a HierarchicalTesting, an ArrayTesting or a SterrettTesting, but is {protocol!r}."
    )
