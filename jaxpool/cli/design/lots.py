"""Questions about plans that pass or fail."""

# ruff: noqa: B008  (the default options are frozen)

import jaxpool as jp
from jaxpool.cli.design.common import assay_of, share, show
from jaxpool.cli.output import Output
from jaxpool.cli.reading import Accuracy


def acceptance(
    *,
    acceptable: str,
    rejectable: str,
    size: int,
    producer_risk: float = 0.05,
    consumer_risk: float = 0.05,
    accuracy: Accuracy = Accuracy(),
    out: Output = Output(),
) -> None:
    """How many pools, and how many positives may a lot have?

    Args:
        acceptable: A prevalence at which lots should pass.
        rejectable: A prevalence at which lots should fail.
        size: Individuals in each pool.
        producer_risk: The most chance of rejecting an acceptable lot.
        consumer_risk: The most chance of accepting a rejectable lot.
    """
    out.check()
    answer = jp.design.acceptance_plan(
        acceptable=share("--acceptable", acceptable),
        rejectable=share("--rejectable", rejectable),
        size=size,
        producer_risk=producer_risk,
        consumer_risk=consumer_risk,
        assay=assay_of(accuracy),
    )
    show(answer, out)


def clearance(
    *,
    threshold: str,
    size: int = 1,
    level: float = 0.95,
    acceptance_number: int = 0,
    accuracy: Accuracy = Accuracy(),
    out: Output = Output(),
) -> None:
    """How many negative pools put the upper limit below a threshold?

    Args:
        threshold: Such as 0.0005 or 1/2000.
        size: Individuals in each pool.
        level: Of the exact one-sided limit.
        acceptance_number: Positive pools to allow for.
    """
    out.check()
    answer = jp.design.clearance_plan(
        share("--threshold", threshold),
        size=size,
        level=level,
        acceptance_number=acceptance_number,
        assay=assay_of(accuracy),
    )
    show(answer, out)


def lots(
    *,
    prevalence: str,
    correlation: float = 0,
    lot_size: int,
    size: int,
    count: int = 1,
    acceptance_number: int = 0,
    accuracy: Accuracy = Accuracy(),
    out: Output = Output(),
) -> None:
    """How often does a contaminated lot pass, and how many positives get through?

    Args:
        prevalence: The mean over lots.
        correlation: Of two individuals in one lot.
        lot_size: Individuals in a lot.
        size: Individuals in each pool.
        count: Pools tested from each lot.
        acceptance_number: A lot passes with at most this many positive pools.
    """
    out.check()
    answer = jp.design.lot_risk(
        jp.Pools(size, count),
        lot_size=lot_size,
        prevalence=share("--prevalence", prevalence),
        correlation=correlation,
        acceptance_number=acceptance_number,
        assay=assay_of(accuracy),
    )
    show(answer, out)
