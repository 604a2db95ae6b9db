"""`jaxpool trend`."""

# ruff: noqa: B008  (the default options are frozen)

from pathlib import Path
from typing import Annotated, Literal, Unpack

from cyclopts import Parameter

from jaxpool.cli.output import OUTPUT, Output
from jaxpool.cli.reading import METHOD, Files, ValidatedAccuracy, with_flags
from jaxpool.tables.options import IndexOptions

_METHOD, _OUTPUT = Parameter(group=METHOD), Parameter(group=OUTPUT)


@with_flags
def trend(
    file: Files,
    /,
    *,
    ahead: Annotated[int, _METHOD] = 0,
    accuracy: ValidatedAccuracy = ValidatedAccuracy(),
    level: Annotated[float, _METHOD] = 0.95,
    side: Annotated[Literal["two-sided", "upper", "lower"], _METHOD] = "two-sided",
    seed: Annotated[int | None, _METHOD] = None,
    draws: Annotated[int | None, _METHOD] = None,
    warmup: Annotated[int | None, _METHOD] = None,
    target_acceptance: Annotated[float | None, _METHOD] = None,
    varying_catch: Annotated[bool, _METHOD] = False,
    threshold: Annotated[str | None, _OUTPUT] = None,
    per: Annotated[str, _OUTPUT] = "1",
    out: Output = Output(),
    plot: Annotated[Path | None, _OUTPUT] = None,
    **reading: Unpack[IndexOptions],
) -> None:
    """Estimate a smooth prevalence over time, and whether it is rising.

    It needs --date, and goes by week unless --period says otherwise. Groups (--by) vary round a shared curve,
    and each --cluster has its own level.

    Args:
        ahead: Periods to forecast, after the last in the file.
        level: The probability within the limits.
        side: Both limits, or only one.
        seed: Of the sampler. By default it is 0.
        draws: In each of four chains. By default 1,000, and a run that samples badly is repeated.
        warmup: Iterations of each chain that tune the sampler. By default 300.
        target_acceptance: Nearer 1, the sampler takes shorter steps. By default 0.9.
        varying_catch: With --trap, let the limits of the vector index allow for catches that vary.
        threshold: A prevalence, such as 0.0005 or 1/2000. Adds the probability of being above it.
        per: Give prevalences per this many individuals.
        plot: Also draw the trend in this png, svg or pdf file.
    """
    out.check(*file)
    out.check_plot(plot, *file, reading.get("join"))
    from jaxpool.tables.trend import analysis

    frame = analysis.trend(
        file,
        ahead=ahead,
        threshold=threshold,
        per=per,
        level=level,
        side=side,
        varying_catch=varying_catch,
        key=seed,
        draws=draws,
        warmup=warmup,
        target_acceptance=target_acceptance,
        **accuracy.keywords(),
        **reading,
    )
    if plot is not None:
        from jaxpool.host.files import write_atomically
        from jaxpool.plots.trends import trend_picture

        write_atomically(plot, trend_picture(frame, plot.suffix.lower()[1:]))
    out.write(frame)
