"""`jaxpool coinfection`."""

# ruff: noqa: B008  (the default options are frozen)

from typing import Annotated, Unpack

from cyclopts import Parameter

from jaxpool.cli.output import Output
from jaxpool.cli.reading import METHOD, Accuracy, Files, with_flags
from jaxpool.tables.options import PairOptions

_METHOD = Parameter(group=METHOD)


@with_flags
def coinfection(
    file: Files,
    /,
    *,
    accuracy: Accuracy = Accuracy(),
    second_sensitivity: Annotated[float | None, _METHOD] = None,
    second_specificity: Annotated[float | None, _METHOD] = None,
    level: Annotated[float, _METHOD] = 0.95,
    out: Output = Output(),
    **reading: Unpack[PairOptions],
) -> None:
    """The prevalences of two infections and of both, and their odds ratio. Give --result twice.

    Args:
        second_sensitivity: For the second result, if it is not --sensitivity.
        second_specificity: For the second result, if it is not --specificity.
        level: The confidence level.
    """
    out.check(*file)
    from jaxpool.tables.screening.coinfection import coinfection

    out.write(
        coinfection(
            file,
            second_sensitivity=second_sensitivity,
            second_specificity=second_specificity,
            level=level,
            **accuracy.keywords(),
            **reading,
        )
    )
