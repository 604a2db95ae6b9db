"""What a retesting protocol costs, how well it classifies, and what it tells of the prevalence."""

import dataclasses
from collections.abc import Mapping
from typing import Literal, TypeAlias, overload

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.precision import in_float64
from jaxpool.core.trees import is_traced, namespace, pytree, static
from jaxpool.core.wording import plural
from jaxpool.design.risks import Risks
from jaxpool.design.screening.characteristics import Screening
from jaxpool.design.screening.schemes import Mean, Scheme, check_protocol
from jaxpool.design.screening.states import Assays, Readings
from jaxpool.errors import InputError
from jaxpool.inference.display import Displayed, Report

Arrangement: TypeAlias = Literal["gradient", "spiral", "given"]


@pytree
class OperatingCharacteristics(Displayed):
    """Every array has the axes of the prevalence. Accuracies are averages over the individuals.

    Attributes:
        expected_tests: In one run of the protocol.
        tests_per_individual: The relative cost.
        sensitivity: The chance that a positive individual is classified as positive.
        specificity: The chance that a negative individual is classified as negative.
        positive_predictive_value: The share of those classified as positive who are. NaN if there are none.
        negative_predictive_value: The same for those classified as negative.
        bias: Of the proportion classified as positive, as an estimate of the prevalence.
        variance: Of that proportion. It is exact: individuals who share a test share its errors.
        binomial_variance: The variance if classifications were independent, as Martins, Santos and Felgueiras
            take them to be.
        mse: The squared bias plus `variance`.
    """

    expected_tests: Float[AnyArray, "*batch"]
    tests_per_individual: Float[AnyArray, "*batch"]
    sensitivity: Float[AnyArray, "*batch"]
    specificity: Float[AnyArray, "*batch"]
    positive_predictive_value: Float[AnyArray, "*batch"]
    negative_predictive_value: Float[AnyArray, "*batch"]
    bias: Float[AnyArray, "*batch"]
    variance: Float[AnyArray, "*batch"]
    binomial_variance: Float[AnyArray, "*batch"]
    mse: Float[AnyArray, "*batch"]
    _title: str = static()

    def _report(self) -> Report:
        rows = [(name.replace("_", " "), value) for name, value in vars(self).items() if name != "_title"]
        return Report(self._title, ("characteristic", "value"), rows)


@overload
def operating_characteristics(
    protocol: Scheme, prevalence: Risks, *, assay: Assays = None, arrangement: Arrangement = "gradient"
) -> Screening: ...
@overload
def operating_characteristics(
    protocol: Scheme, prevalence: ArrayLike, *, assay: Assay | None = None, individuals: int | None = None
) -> OperatingCharacteristics: ...
@in_float64
def operating_characteristics(
    protocol: Scheme,
    prevalence: ArrayLike | Risks,
    *,
    assay: Assays = None,
    individuals: int | None = None,
    arrangement: Arrangement = "gradient",
) -> OperatingCharacteristics | Screening:
    """A protocol's expected tests and errors, exactly.

    At a shared prevalence, those of hierarchies and arrays are differentiable in it and in the assay. With
    `Risks`, the result is a `Screening`: it has each person's accuracy and the distribution of the tests.

    Where a hierarchy ends in pools, all members of a positive one are classified as positive, but it adds
    only one to the estimated proportion.

    Args:
        protocol: The protocol.
        prevalence: A number, an array of numbers to try, or the `Risks` of the people in one run.
        assay: One accuracy, or one for each stage. For two infections, it can be a pair of assays.
        individuals: The size of the study, for the variances. By default one run of the protocol.
        arrangement: How people with `Risks` take their places. "gradient" fills a hierarchy from the lowest
            risk up, and an array's columns or Sterrett's queue from the highest down. "spiral" gathers an
            array's highest risks in a corner. "given" keeps their order.

    >>> from jaxpool.design import HierarchicalTesting
    >>> print(operating_characteristics(HierarchicalTesting([11, 1]), 0.01).tests_per_individual.round(4))
    0.1956
    """
    protocol = check_protocol(protocol)
    checks.choice("arrangement", arrangement, ("gradient", "spiral", "given"))
    if isinstance(prevalence, Risks):
        if individuals is not None:
            raise InputError("individuals is for the variances at a shared prevalence, and Risks have none.")
        return Screening._of(
            protocol, prevalence, Readings.of(assay, prevalence._infections, protocol.stages), arrangement
        )
    if arrangement != "gradient" or isinstance(prevalence, Mapping):
        raise InputError("For people with their own risks, pass Risks(...) as the prevalence.")
    total = protocol.individuals if individuals is None else checks.count("individuals", individuals)
    return _at_prevalence(protocol, checks.probability("prevalence", prevalence), assay, total)


def _at_prevalence(
    protocol: Scheme, p: Float[AnyArray, "*batch"], assay: Assays, total: int
) -> OperatingCharacteristics:
    mean, size = protocol._expectations(p, assay), protocol.individuals
    xp = namespace(mean)
    sensitivity, false_rate, share = mean.found / size, mean.accused / size, mean.counted / size
    variance = xp.maximum(mean.pairs + mean.counted - mean.counted**2, 0) / (size * total)

    def right(correct: Mean, wrong: Mean) -> Mean:
        return xp.where(
            correct + wrong > 0, correct / xp.where(correct + wrong > 0, correct + wrong, 1), np.nan
        )

    values = (
        mean.tests,
        mean.tests / size,
        sensitivity,
        1 - false_rate,
        right(p * sensitivity, (1 - p) * false_rate),
        right((1 - p) * (1 - false_rate), p * (1 - sensitivity)),
        share - p,
        variance,
        share * (1 - share) / total,
        (share - p) ** 2 + variance,
    )
    title = f"{protocol!r}, with variances for {plural(total, 'individual')}"
    named = {
        field.name: (value + 0 * p)[()]
        for field, value in zip(dataclasses.fields(OperatingCharacteristics), values, strict=False)
    }
    return OperatingCharacteristics(**named, _title=title)


@in_float64
def information_per_test(
    protocol: Scheme,
    prevalence: float,
    *,
    assay: Assay | None = None,
    key: int | Array | None = None,
) -> float:
    """One run's expected information over its expected tests. The variance from n tests is 1 / (n * this).

    Args:
        protocol: The protocol.
        prevalence: One number, strictly between 0 and 1.
        assay: One accuracy, or one for each stage.
        key: Needed only for Sterrett's procedure, or an array with individual tests, if tests can err. Unless
            it is tiny, its information is then estimated from 10,000 simulated runs.

    >>> from jaxpool.design import HierarchicalTesting
    >>> print(round(information_per_test(HierarchicalTesting([1]), 0.1), 4))
    11.1111
    """
    protocol, p = check_protocol(protocol), known_prevalence(prevalence, assay)
    return float(protocol._information(p, assay, key) / protocol._expectations(np.array(p), assay).tests)


def known_prevalence(prevalence: float, assay: Assays) -> float:
    if is_traced(prevalence, assay):
        raise InputError("This runs on the host, so the prevalence and the assay cannot be traced.")
    return checks.number("prevalence", prevalence)
