"""What a clustered analysis cannot be trusted to do."""

from jaxpool.files.cells.labels import describe_groups
from jaxpool.files.messages import notify, quoted
from jaxpool.tables.rows.survey import Survey

_FEW_FOR_A_TEST = 20  # positive pools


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
            "'below' can be wrong twice as often as stated. jaxpool test --method simulation calibrates it."
        )
