"""What the design questions share. The library is imported only when one of them runs."""

import dataclasses
import re
from typing import TYPE_CHECKING

from cyclopts import Group, Parameter

import jaxpool as jp
from jaxpool.cli.output import Output
from jaxpool.cli.reading import Accuracy
from jaxpool.errors import InputError

if TYPE_CHECKING:
    from jaxpool.design.answers import Answer


@Parameter(name="*", group=Group("Costs", sort_key=1))
@dataclasses.dataclass(frozen=True, kw_only=True)
class Prices:
    individual_cost: float = 0
    "Of collecting one individual."
    test_cost: float = 0
    "Of one test."

    def costs(self, cluster: float = 0, period: float = 0) -> "jp.design.Costs":
        return jp.design.Costs(
            individual=self.individual_cost, test=self.test_cost, cluster=cluster, period=period
        )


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

    def described(self) -> "jp.Pools | jp.design.RandomCatch":
        if self.catch is not None:
            return jp.design.RandomCatch(
                mean=self.catch, variance=self.catch_variance, size=self.size, count=self.count
            )
        if self.size is None or self.catch_variance is not None:
            raise InputError("Describe each cluster by --size and --count, or by --catch and one of those.")
        return jp.Pools(self.size, 1 if self.count is None else self.count)


@Parameter(name="*", group=Group("Check by simulation", sort_key=3))
@dataclasses.dataclass(frozen=True, kw_only=True)
class Simulation:
    replicates: int = 2000
    "Simulated surveys. 0 skips the check."
    seed: int = 0
    "For the random numbers."


def assay_of(accuracy: Accuracy) -> "jp.Assay":
    return jp.Assay(accuracy.sensitivity, accuracy.specificity)


def share(flag: str, value: str) -> float:
    """Such as 0.005, 0.5% or 1/200."""
    from jaxpool.tables.reports import proportion

    return 0 if re.fullmatch(r"0*\.?0+%?", value) else proportion(flag, value, 1)


def show(answer: "Answer", out: Output) -> None:
    import pandas as pd

    from jaxpool.host.files import write_atomically

    if out._format() != "table":
        out.write(pd.DataFrame([answer._record()]))
    elif out.output is None:
        print(answer)
    else:
        write_atomically(out.output, f"{answer}\n".encode())
