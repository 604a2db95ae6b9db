"""`jaxpool design` and its questions."""

# ruff: noqa: B008  (the default options are frozen)

import dataclasses
import re
from typing import Any, Literal, Unpack

from cyclopts import App, Group, Parameter

from jaxpool.cli.output import Output
from jaxpool.cli.reading import Accuracy, Files, with_flags
from jaxpool.errors import InputError
from jaxpool.tables.options import Options

design = App(
    name="design", help="Plan a survey: pool sizes, clusters, power, acceptance plans and next stages."
)

Alternative = Literal["two-sided", "less", "greater"]


@Parameter(name="*", group=Group("Costs", sort_key=1))
@dataclasses.dataclass(frozen=True, kw_only=True)
class Prices:
    individual_cost: float = 0
    "Of collecting one individual."
    test_cost: float = 0
    "Of one test."

    def costs(self, cluster: float = 0) -> Any:
        from jaxpool.design.answers import Costs

        return Costs(individual=self.individual_cost, test=self.test_cost, cluster=cluster)


@Parameter(name="*", group=Group("Each cluster", sort_key=1))
@dataclasses.dataclass(frozen=True, kw_only=True)
class Cluster:
    size: int | None = None
    "Individuals in each pool."
    count: int | None = None
    "Pools in each cluster. The default is 1."
    catch: float | None = None
    "The mean of a random catch, which is pooled by either --size or --count."
    catch_variance: float | None = None
    "Makes the catch negative binomial, and not Poisson."
    correlation: float = 0
    "Of two individuals in one cluster."

    def keywords(self) -> dict[str, Any]:
        from jaxpool.design.surveys.catches import RandomCatch
        from jaxpool.protocols.pools.data import Pools

        if self.catch is not None:
            cluster: Any = RandomCatch(
                mean=self.catch, variance=self.catch_variance, size=self.size, count=self.count
            )
        elif self.size is None or self.catch_variance is not None:
            raise InputError("Describe each cluster by --size and --count, or by --catch and one of those.")
        else:
            cluster = Pools(self.size, 1 if self.count is None else self.count)
        return {"cluster": cluster, "correlation": self.correlation}


@Parameter(name="*", group=Group("Check by simulation", sort_key=3))
@dataclasses.dataclass(frozen=True, kw_only=True)
class Simulation:
    replicates: int = 2000
    "Simulated surveys. 0 skips the check."
    seed: int = 0
    "For the random numbers."

    def keywords(self) -> dict[str, Any]:
        return {"replicates": self.replicates, "key": self.seed}


def _answer(
    function: str, accuracy: Accuracy, out: Output, prevalences: dict[str, str], **options: Any
) -> None:
    out.check()
    import pandas as pd

    from jaxpool import Assay
    from jaxpool import design as library
    from jaxpool.host.files import write_atomically
    from jaxpool.tables.reports import proportion

    options |= {
        name: 0 if re.fullmatch(r"0*\.?0+%?", value) else proportion(f"--{name}", value, 1)
        for name, value in prevalences.items()
    }
    answer = getattr(library, function)(assay=Assay(**accuracy.keywords()), **options)
    if out._format() != "table":
        out.write(pd.DataFrame([answer._record()]))
    elif out.output is None:
        print(answer)
    else:
        write_atomically(out.output, f"{answer}\n".encode())


@design.command(sort_key=1)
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
    options = {
        "criterion": criterion,
        "largest_size": largest_size,
        "count": count,
        "largest_bias": largest_bias,
    }
    costs = None if prices == Prices() else prices.costs()
    _answer("best_pool_size", accuracy, out, {"prevalence": prevalence}, costs=costs, **options)


@design.command(sort_key=2)
def clusters(
    *,
    prevalence: str,
    correlation: float,
    prices: Prices = Prices(),
    cluster_cost: float,
    budget: float | None = None,
    largest_size: int = 50,
    largest_count: int = 20,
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
    """
    options = {
        "correlation": correlation,
        "budget": budget,
        "largest_size": largest_size,
        "largest_count": largest_count,
    }
    _answer(
        "best_cluster_design",
        accuracy,
        out,
        {"prevalence": prevalence},
        costs=prices.costs(cluster_cost),
        **options,
    )


@design.command(sort_key=3)
def power(
    *,
    null: str,
    prevalence: str,
    clusters: int | None = None,
    power: float | None = None,
    alpha: float = 0.05,
    alternative: Alternative = "two-sided",
    cluster: Cluster = Cluster(),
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
    """
    if clusters is not None and power is not None:
        raise InputError("Give --clusters to find the power, or --power to find the clusters, not both.")
    options = cluster.keywords() | simulation.keywords() | {"alpha": alpha, "alternative": alternative}
    options |= {
        name: value for name, value in (("clusters", clusters), ("power", power)) if value is not None
    }
    function = "survey_size" if clusters is None else "survey_power"
    _answer(function, accuracy, out, {"null": null, "prevalence": prevalence}, **options)


@design.command(sort_key=4)
def precision(
    *,
    prevalence: str,
    clusters: int,
    level: float = 0.95,
    cluster: Cluster = Cluster(),
    accuracy: Accuracy = Accuracy(),
    simulation: Simulation = Simulation(),
    out: Output = Output(),
) -> None:
    """How wide will the interval be?

    Args:
        prevalence: A guess.
        clusters: The number of clusters.
        level: The confidence level.
    """
    options = cluster.keywords() | simulation.keywords() | {"clusters": clusters, "level": level}
    _answer("survey_precision", accuracy, out, {"prevalence": prevalence}, **options)


@design.command(sort_key=5)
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
    _answer("detection", accuracy, out, {"prevalence": prevalence}, clusters=clusters, **cluster.keywords())


@design.command(sort_key=6)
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
    levels = {"acceptable": acceptable, "rejectable": rejectable}
    _answer(
        "acceptance_plan",
        accuracy,
        out,
        levels,
        size=size,
        producer_risk=producer_risk,
        consumer_risk=consumer_risk,
    )


@design.command(sort_key=7)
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
    options = {"size": size, "level": level, "acceptance_number": acceptance_number}
    _answer("clearance_plan", accuracy, out, {"threshold": threshold}, **options)


@design.command(name="next", sort_key=8)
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
