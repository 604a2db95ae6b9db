"""Questions about cluster surveys."""

# ruff: noqa: B008  (the default options are frozen)

import functools
from typing import Literal

import jaxpool as jp
from jaxpool.cli.design.common import Cluster, Prices, Simulation, assay_of, share, show
from jaxpool.cli.output import Output
from jaxpool.cli.reading import Accuracy
from jaxpool.errors import InputError


def clusters(
    *,
    prevalence: str,
    correlation: float,
    prices: Prices = Prices(),
    cluster_cost: float,
    budget: float | None = None,
    largest_size: int = 50,
    largest_count: int = 20,
    known_correlation: bool = False,
    accuracy: Accuracy = Accuracy(),
    out: Output = Output(),
) -> None:
    """How many pools of what size in each cluster, for the money?

    Args:
        prevalence: A guess.
        correlation: Of two individuals in one cluster.
        cluster_cost: Of visiting one cluster.
        budget: The money in all.
        largest_size: The most that the laboratory can pool.
        largest_count: The most pools in one cluster.
        known_correlation: The analysis holds the correlation at --correlation, and does not estimate it.
    """
    out.check()
    answer = jp.design.best_cluster_design(
        share("--prevalence", prevalence),
        correlation=correlation,
        costs=prices.costs(cluster_cost),
        budget=budget,
        largest_size=largest_size,
        largest_count=largest_count,
        known_correlation=known_correlation,
        assay=assay_of(accuracy),
    )
    show(answer, out)


def periods(
    *,
    prevalence: str,
    cluster: Cluster = Cluster(),
    prices: Prices = Prices(),
    cluster_cost: float,
    period_cost: float,
    budget: float | None = None,
    largest_periods: int = 10,
    choose_pooling: bool = False,
    known_correlation: bool = False,
    accuracy: Accuracy = Accuracy(),
    out: Output = Output(),
) -> None:
    """For how many periods should each cluster be trapped, when --catch is that of one period?

    Args:
        prevalence: A guess.
        cluster_cost: Of visiting one cluster.
        period_cost: Of trapping in one cluster for one period.
        budget: The money in all.
        largest_periods: The most to try.
        choose_pooling: Also try every smaller --size or --count.
        known_correlation: The analysis holds the correlation at --correlation, and does not estimate it.
    """
    if not isinstance(catch := cluster.described(), jp.design.RandomCatch):
        raise InputError("Give --catch, the mean catch of one period.")
    out.check()
    answer = jp.design.best_trapping_periods(
        catch,
        prevalence=share("--prevalence", prevalence),
        correlation=cluster.correlation,
        costs=prices.costs(cluster_cost, period_cost),
        budget=budget,
        largest_periods=largest_periods,
        choose_pooling=choose_pooling,
        known_correlation=known_correlation,
        assay=assay_of(accuracy),
    )
    show(answer, out)


def power(
    *,
    null: str,
    prevalence: str,
    clusters: int | None = None,
    power: float | None = None,
    alpha: float = 0.05,
    alternative: Literal["two-sided", "less", "greater"] = "two-sided",
    cluster: Cluster = Cluster(),
    known_correlation: bool = False,
    largest_correlation: float | None = None,
    accuracy: Accuracy = Accuracy(),
    simulation: Simulation = Simulation(),
    out: Output = Output(),
) -> None:
    """How many clusters reach a power against a threshold, or what power do given clusters have?

    Args:
        null: The threshold, such as 0.0005 or 1/2000.
        prevalence: The truth that the survey should tell from it.
        clusters: The number of clusters, whose power is then found.
        power: The power to reach, 0.8 by default.
        alpha: The test's size.
        alternative: To show that the prevalence is below the threshold, use less.
        known_correlation: The analysis holds the correlation at --correlation, and does not estimate it.
        largest_correlation: The analysis estimates the correlation up to this cap.
    """
    if clusters is not None and power is not None:
        raise InputError("Give --clusters to find the power, or --power to find the clusters, not both.")
    out.check()
    question = (
        functools.partial(jp.design.survey_size, power=0.8 if power is None else power)
        if clusters is None
        else functools.partial(jp.design.survey_power, clusters=clusters)
    )
    answer = question(
        cluster.described(),
        null=share("--null", null),
        prevalence=share("--prevalence", prevalence),
        correlation=cluster.correlation,
        alpha=alpha,
        alternative=alternative,
        known_correlation=known_correlation,
        largest_correlation=largest_correlation,
        assay=assay_of(accuracy),
        key=simulation.seed,
        replicates=simulation.replicates,
    )
    show(answer, out)


def precision(
    *,
    prevalence: str,
    clusters: int,
    level: float = 0.95,
    cluster: Cluster = Cluster(),
    known_correlation: bool = False,
    largest_correlation: float | None = None,
    accuracy: Accuracy = Accuracy(),
    simulation: Simulation = Simulation(),
    out: Output = Output(),
) -> None:
    """How wide will the interval be?

    Args:
        prevalence: A guess.
        clusters: The number of clusters.
        level: The confidence level.
        known_correlation: The analysis holds the correlation at --correlation, and does not estimate it.
        largest_correlation: The analysis estimates the correlation up to this cap.
    """
    out.check()
    answer = jp.design.survey_precision(
        cluster.described(),
        clusters=clusters,
        prevalence=share("--prevalence", prevalence),
        correlation=cluster.correlation,
        level=level,
        key=simulation.seed,
        replicates=simulation.replicates,
        known_correlation=known_correlation,
        largest_correlation=largest_correlation,
        assay=assay_of(accuracy),
    )
    show(answer, out)


def detection(
    *,
    prevalence: str,
    clusters: int = 1,
    cluster: Cluster = Cluster(),
    accuracy: Accuracy = Accuracy(),
    out: Output = Output(),
) -> None:
    """What is the chance of any positive pool, and of a false alarm?

    Args:
        prevalence: The prevalence to detect.
        clusters: The number of clusters.
    """
    out.check()
    answer = jp.design.detection(
        cluster.described(),
        clusters=clusters,
        prevalence=share("--prevalence", prevalence),
        correlation=cluster.correlation,
        assay=assay_of(accuracy),
    )
    show(answer, out)
