"""`jaxpool estimate`."""

# ruff: noqa: B008  (the default options are frozen)

from pathlib import Path
from typing import Annotated, Literal, Unpack

from cyclopts import Parameter

from jaxpool.cli.output import OUTPUT, Output
from jaxpool.cli.reading import METHOD, Files, ValidatedAccuracy, with_flags
from jaxpool.tables.options import IndexOptions

_METHOD, _OUTPUT = Parameter(group=METHOD), Parameter(group=OUTPUT)


@with_flags
def estimate(
    file: Files,
    /,
    *,
    accuracy: ValidatedAccuracy = ValidatedAccuracy(),
    estimator: Annotated[str | None, _METHOD] = None,
    interval: Annotated[str | None, _METHOD] = None,
    level: Annotated[float, _METHOD] = 0.95,
    side: Annotated[Literal["two-sided", "upper", "lower"], _METHOD] = "two-sided",
    bayes: Annotated[bool, _METHOD] = False,
    seed: Annotated[int | None, _METHOD] = None,
    per: Annotated[str, _OUTPUT] = "1",
    threshold: Annotated[str | None, _OUTPUT] = None,
    varying_catch: Annotated[bool, _METHOD] = False,
    out: Output = Output(),
    plot: Annotated[Path | None, _OUTPUT] = None,
    **reading: Unpack[IndexOptions],
) -> None:
    """Estimate the prevalence in each group, with an interval.

    Args:
        estimator: mle (the default), firth, gart, mir, or with clusters moments.
        interval: profile (the default), score, skew-score, bc-skew-score, exact, mid-p, hepworth, blaker,
            agresti-coull, mir, wald, wald-expected, bootstrap, quasi-profile, quasi-score, quasi-wald, or cdc
            for PooledInfRate's default.
        level: The confidence level.
        side: Both limits, or only one.
        bayes: Give the posterior median and a credible interval instead.
        seed: For methods that draw random numbers.
        per: Give prevalences per this many individuals.
        threshold: A prevalence, such as 0.0005 or 1/2000, to hold each interval against.
        varying_catch: With --trap, let the limits of the vector index allow for catches that vary.
        plot: Also draw the estimates in this png, svg or pdf file.
    """
    out.check(*file)
    out.check_plot(plot, *file, reading.get("join"))
    from jaxpool.tables import estimation

    frame = estimation.estimate(
        file,
        estimator=estimator,
        interval=interval,
        level=level,
        side=side,
        bayes=bayes,
        key=seed,
        per=per,
        threshold=threshold,
        varying_catch=varying_catch,
        **accuracy.keywords(),
        **reading,
    )
    if plot is not None:
        from jaxpool.host.files import write_atomically
        from jaxpool.plots.groups import estimates_picture

        write_atomically(plot, estimates_picture(frame, plot.suffix.lower()[1:]))
    out.write(frame)
