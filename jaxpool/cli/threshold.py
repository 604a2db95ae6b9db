"""`jaxpool test`."""

# ruff: noqa: B008  (the default options are frozen)

from typing import Annotated, Literal, Unpack

from cyclopts import Parameter

from jaxpool.cli.output import OUTPUT, Output
from jaxpool.cli.reading import METHOD, Files, ValidatedAccuracy, with_flags
from jaxpool.errors import InputError
from jaxpool.tables.options import TestOptions

_METHOD = Parameter(group=METHOD)


@with_flags
def threshold(
    file: Files,
    /,
    *,
    null: Annotated[str, _METHOD],
    alternative: Annotated[Literal["two-sided", "less", "greater"] | None, _METHOD] = None,
    side: Annotated[Literal["two-sided", "upper", "lower"] | None, _METHOD] = None,
    method: Annotated[
        Literal["exact", "mid-p", "likelihood-ratio", "score", "wald", "simulation"] | None, _METHOD
    ] = None,
    alpha: Annotated[float, _METHOD] = 0.05,
    accuracy: ValidatedAccuracy = ValidatedAccuracy(),
    per: Annotated[str, Parameter(group=OUTPUT)] = "1",
    out: Output = Output(),
    **reading: Unpack[TestOptions],
) -> None:
    """Test whether each group's prevalence is below or above a threshold.

    Args:
        null: The threshold, such as 0.0005 or 1/2000.
        alternative: Two-sided by default. To show that the prevalence is below the threshold, use less.
        side: The same choice in the words of estimate: upper is less, and lower is greater.
        method: By default exact, or with clusters or retests likelihood-ratio. For clusters with few
            positives, use simulation.
        alpha: The size of each test.
        per: Give prevalences per this many individuals.
    """
    out.check(*file)
    from jaxpool.inference.request import ALTERNATIVE_OF
    from jaxpool.tables.thresholds import threshold_test

    implied = ALTERNATIVE_OF[side or "two-sided"]
    if side and alternative and alternative != implied:
        raise InputError(f"--side {side} means --alternative {implied}, not {alternative}. Give one of them.")

    out.write(
        threshold_test(
            file,
            null=null,
            alternative=alternative or implied,
            method=method,
            alpha=alpha,
            per=per,
            **accuracy.keywords(),
            **reading,
        )
    )
