"""What a retesting protocol costs, and how well it classifies."""

from typing import Any

import numpy as np

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.precision import in_float64
from jaxpool.core.trees import Values, namespace, pytree, static
from jaxpool.design.screening.expectations import array_expectations, hierarchy_expectations
from jaxpool.design.screening.schemes import ArrayTesting, HierarchicalTesting, check_protocol
from jaxpool.inference.display import Displayed, Report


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

    expected_tests: Values
    tests_per_individual: Values
    sensitivity: Values
    specificity: Values
    positive_predictive_value: Values
    negative_predictive_value: Values
    bias: Values
    variance: Values
    binomial_variance: Values
    mse: Values
    _title: str = static()

    def _report(self) -> Report:
        rows = [(name.replace("_", " "), value) for name, value in vars(self).items() if name != "_title"]
        return Report(self._title, ("characteristic", "value"), rows)


@in_float64
def operating_characteristics(
    protocol: HierarchicalTesting | ArrayTesting,
    prevalence: Any,
    *,
    assay: Assay | None = None,
    individuals: int | None = None,
) -> OperatingCharacteristics:
    """A protocol's expected tests and errors: exact, and differentiable in the prevalence and the assay.

    Where a hierarchy ends in pools, all members of a positive one are classified as positive, but it adds
    only one to the estimated proportion.

    Args:
        protocol: The protocol.
        prevalence: A number or an array.
        assay: One accuracy, or one for each stage.
        individuals: The size of the study, for the variances. By default one run of the protocol.

    >>> print(operating_characteristics(HierarchicalTesting([11, 1]), 0.01).tests_per_individual.round(4))
    0.1956
    """
    protocol, p = check_protocol(protocol), checks.probability("prevalence", prevalence)
    size = protocol.individuals
    total = size if individuals is None else checks.count("individuals", individuals)
    if isinstance(protocol, ArrayTesting):
        mean = array_expectations(protocol, p, *protocol._accuracy(assay))
    else:
        mean = hierarchy_expectations(protocol, p, *protocol._accuracy(assay))
    xp = namespace(mean)
    sensitivity, false_rate, share = mean.found / size, mean.accused / size, mean.counted / size
    variance = xp.maximum(mean.pairs + mean.counted - mean.counted**2, 0) / (size * total)

    def right(correct: Values, wrong: Values) -> Values:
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
    title = f"{protocol!r}, with variances for {total:,} individuals"
    fields: list[Any] = [*((value + 0 * p)[()] for value in values), title]
    return OperatingCharacteristics(*fields)
