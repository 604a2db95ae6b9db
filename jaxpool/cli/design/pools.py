"""Questions about the size of independent pools."""

# ruff: noqa: B008  (the default options are frozen)

from typing import Literal, Unpack

import jaxpool as jp
from jaxpool.cli.design.common import Prices, assay_of, share, show
from jaxpool.cli.output import Output
from jaxpool.cli.reading import Accuracy, Files, with_flags
from jaxpool.tables.options import Options


def pool_size(
    *,
    prevalence: str,
    criterion: Literal["information", "cost", "mse", "chiang-reeves", "thompson"] | None = None,
    largest_size: int = 100,
    count: int | None = None,
    largest_bias: float | None = None,
    prices: Prices = Prices(),
    accuracy: Accuracy = Accuracy(),
    out: Output = Output(),
) -> None:
    """How large should independent pools be?

    Args:
        prevalence: A guess, such as 0.005 or 1/200.
        criterion: By default cost if costs are given, mse if --count is, and otherwise information.
        largest_size: The most that the laboratory can pool.
        count: The number of pools, for the exact mean squared error.
        largest_bias: With --count, a cap on the bias as a share of the prevalence.
    """
    out.check()
    answer = jp.design.best_pool_size(
        share("--prevalence", prevalence),
        criterion=criterion,
        largest_size=largest_size,
        count=count,
        largest_bias=largest_bias,
        costs=None if prices == Prices() else prices.costs(),
        assay=assay_of(accuracy),
    )
    show(answer, out)


@with_flags
def next_stage(
    file: Files,
    /,
    *,
    largest_size: int,
    accuracy: Accuracy = Accuracy(),
    out: Output = Output(),
    **reading: Unpack[Options],
) -> None:
    """What pool size should the next stage use, given all results so far?

    Args:
        largest_size: The most that the laboratory can pool.
    """
    out.check(*file)
    from jaxpool.tables.next_stage import next_stage_table

    out.write(next_stage_table(file, largest_size=largest_size, **accuracy.keywords(), **reading))
