"""What an analysis of few positives, or of clusters, cannot be trusted to do."""

import numpy as np
from jaxtyping import Bool
from scipy import special

from jaxpool.core.arrays import HostArray
from jaxpool.files.cells.labels import describe_groups, examples, number_pairs
from jaxpool.files.messages import notify, quoted
from jaxpool.models.clustered.model import Clustered
from jaxpool.models.independent import Independent
from jaxpool.tables.methods import Method
from jaxpool.tables.reports import TableModel, of_survey
from jaxpool.tables.rows.survey import Survey

_EXACT = ("exact", "blaker", "hepworth")
_FEW_FOR_A_TEST = 20  # positive pools
_FEW_POOLS, _FEW_CLUSTERS = 10, 5  # that are positive; with fewer of both, any correlation fits


def mention_clusters(survey: Survey, model: TableModel) -> None:
    """For an analysis by likelihood."""
    mention_nesting(list(survey.levels))
    model = of_survey(model)
    if survey.cluster is None or not isinstance(model, Clustered):
        return
    if model.correlation is not None or model.largest_correlation is not None:
        return
    unit = number_pairs(survey.group, survey.cluster)
    owner, groups = survey.group[examples(unit)], len(survey.labels)
    tested, infected = (
        np.bincount(owner, np.bincount(unit, x) > 0, groups) for x in (survey.count, survey.positive)
    )
    few = (tested > 1) & (infected < _FEW_CLUSTERS) & (survey.total(survey.positive) < _FEW_POOLS)
    if few.any():
        notify(
            f"There are too few positives in {describe_groups(survey.labels, few)} to measure the "
            "correlation. The upper limit then allows for any, and can even be higher with no positive than "
            "with one. If other surveys bound it, give --largest-correlation, or --correlation to hold it at "
            "a value.",
            groups=survey.labels[few],
        )


def mention_nesting(names: list[str]) -> None:
    if len(names) > 1:
        notify(
            f"Each combination of {' and '.join(map(quoted, names))} is one cluster. That ignores any "
            f"likeness between the clusters of one {quoted(names[-2])}, so the limits may be too narrow. For "
            "the nested model use estimate with --bayes."
        )


def mention_simulation(survey: Survey) -> None:
    """For a verdict from the chi-square distribution."""
    few = (survey.total(survey.positive) < _FEW_FOR_A_TEST) & (survey.total(survey.count) > 0)
    if survey.cluster is not None and survey.members is None and few.any():
        notify(
            f"With so few positive pools in {describe_groups(survey.labels, few)}, a clustered verdict of "
            "'below' can be wrong several times as often as stated. "
            "jaxpool test --method simulation calibrates it.",
            groups=survey.labels[few],
        )


def mention_exact(
    survey: Survey, method: Method, threshold: float, below: Bool[HostArray, " group"], flag: str
) -> None:
    """For verdicts of "below" from approximate limits, where an exact test may not give them."""
    model = method.model
    if (
        not isinstance(of_survey(model), Independent)
        or survey.members is not None
        or method.interval in _EXACT
    ):
        return
    sensitivity, specificity = float(model.assay.sensitivity), float(model.assay.specificity)
    chance = sensitivity - (sensitivity + specificity - 1) * np.exp(survey.size * np.log1p(-threshold))
    pools, positive, expected = (
        np.bincount(survey.group, x, len(below))
        for x in (survey.count, survey.positive, survey.count * chance)
    )
    # Pools of unequal sizes have a thinner lower tail than this binomial (Hoeffding, 1956).
    tail = special.betainc(pools - positive, positive + 1, 1 - expected / np.maximum(pools, 1))
    doubted = below & (positive < _FEW_FOR_A_TEST) & (tail > 1 - method.level)
    if doubted.any():
        number = "" if isinstance(model, Independent) else ", with the accuracy as a number"
        notify(
            f"Do not rely on the verdict 'below' for {describe_groups(survey.labels, doubted)}. These limits "
            "are too narrow with so few positive pools: at the threshold itself, as few would be found up to "
            f"{tail[doubted].max():.1%} of the time. Give {flag} exact{number}.",
            groups=survey.labels[doubted],
        )
