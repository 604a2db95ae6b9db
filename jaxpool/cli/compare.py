"""`jaxpool compare`."""

# ruff: noqa: B008  (the default options are frozen)

from typing import Annotated, Literal, Unpack

from cyclopts import Parameter

from jaxpool.cli.output import OUTPUT, Output
from jaxpool.cli.reading import METHOD, Accuracy, Files, with_flags
from jaxpool.tables.options import Options

_METHOD = Parameter(group=METHOD)


@with_flags
def compare(
    file: Files,
    /,
    *,
    between: Annotated[str, _METHOD],
    contrast: Annotated[Literal["difference", "ratio"], _METHOD] = "difference",
    interval: Annotated[
        Literal["profile", "score", "skew-score", "wald", "wald-expected"], _METHOD
    ] = "profile",
    level: Annotated[float, _METHOD] = 0.95,
    accuracy: Accuracy = Accuracy(),
    per: Annotated[str, Parameter(group=OUTPUT)] = "1",
    out: Output = Output(),
    **reading: Unpack[Options],
) -> None:
    """Compare the prevalence between every two labels of a column.

    Args:
        between: The column whose labels are compared, within each --by group. It may be the --period.
        contrast: The first prevalence minus the second, or over it.
        interval: The method of the interval and of its test.
        level: The confidence level of each interval on its own.
        per: Give differences per this many individuals.
    """
    out.check(*file)
    from jaxpool.tables.pairs import pairwise

    out.write(
        pairwise(
            file,
            between=between,
            contrast=contrast,
            interval=interval,
            level=level,
            per=per,
            **accuracy.keywords(),
            **reading,
        )
    )
