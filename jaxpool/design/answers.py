"""What the design functions share: costs, checks, and answers that state their assumptions."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.arrays import HostArray
from jaxpool.errors import InputError
from jaxpool.inference.display import Displayed, Report
from jaxpool.models.independent import Independent

LARGEST_SIZE = 100_000
_MOST_REPLICATES = 10**7  # each keeps its result in memory


@dataclasses.dataclass(frozen=True, kw_only=True)
class Costs:
    """The price of collecting an `individual`, of a `test`, and of visiting a `cluster`, in any one unit.

    `period` is the price of trapping in one cluster for one period, for `best_trapping_periods`.
    """

    individual: float = 0.0
    test: float = 0.0
    cluster: float = 0.0
    period: float = 0.0

    def __post_init__(self) -> None:
        for name, price in vars(self).items():
            object.__setattr__(
                self, name, checks.number(f"The cost of each {name}", price, 0, np.inf, strict=False)
            )
        if not any(vars(self).values()):
            raise InputError("At least one cost must be above 0.")

    def _of_pools(self, size: Int[HostArray, "*pool"]) -> Float[HostArray, "*pool"]:
        return self.individual * size + self.test

    def _statement(self) -> str:
        return (
            "Costs: "
            + ", ".join(f"{price:g} for each {name}" for name, price in vars(self).items() if price)
            + "."
        )


def check_costs(costs: Costs, *, periods: bool = False) -> Costs:
    if not isinstance(costs, Costs):
        raise InputError(f"costs must be a Costs(individual=..., test=..., cluster=...), but is {costs!r}.")
    if costs.period and not periods:
        raise InputError("This design has no trapping periods to pay for. Use best_trapping_periods.")
    return costs


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def check_replicates(replicates: int, *, smallest: int) -> int:
    number = checks.count("replicates", replicates, smallest=smallest)
    if number > _MOST_REPLICATES:
        raise InputError(f"replicates can be at most {_MOST_REPLICATES:,}, but is {number:,}.")
    return number


def pool_costs(costs: Costs | None) -> Costs:
    """By default only tests cost anything."""
    costs = Costs(test=1) if costs is None else check_costs(costs)
    if costs.cluster:
        raise InputError("Independent pools have no cluster to pay for. Use best_cluster_design.")
    return costs


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Answer(Displayed):
    """Prints its single values, and then what it assumes."""

    assumptions: tuple[str, ...]

    def _shown(self) -> dict[str, object]:
        fields = (
            field.name for field in dataclasses.fields(self) if field.repr and field.name != "assumptions"
        )
        return {name: getattr(self, name) for name in fields if getattr(self, name) is not None}

    def _record(self) -> dict[str, object]:
        """As one row of a table."""
        row: dict[str, object] = {}
        for name, value in self._shown().items():
            row |= (
                dict(zip((f"{name}_from", f"{name}_to"), value, strict=True))
                if isinstance(value, tuple)
                else {name: value}
            )
        return row | {"assumptions": " ".join(self.assumptions)}

    def _rows(self) -> list[tuple[str, object]]:
        return [(name.replace("_", " "), x) for name, x in self._record().items() if not isinstance(x, str)]

    def _report(self) -> Report:
        notes = [f"Warning: {self._shown()['warning']}"] if "warning" in self._shown() else []
        title = (self.__doc__ or "").partition(".")[0]
        return Report(
            title,
            ("", "value"),
            self._rows(),
            [*notes, "Assumptions:", *(f"- {x}" for x in self.assumptions)],
        )


def sizes_up_to(largest: int) -> Int[HostArray, "size"]:
    largest = checks.count("largest_size", largest)
    checks.require(
        np.asarray(largest <= LARGEST_SIZE), "largest_size", largest, f"must be at most {LARGEST_SIZE:,}"
    )
    return np.arange(1, largest + 1)


def one_assay(assay: Assay | None) -> Assay:
    assay = Independent(assay).assay
    if not assay._uniform:
        raise InputError("A design needs an assay with one sensitivity and one specificity.")
    return assay


def assay_statement(assay: Assay) -> str:
    if assay._perfect:
        return "The test never errs."
    accuracy = f"sensitivity {assay.sensitivity.item():g} and specificity {assay.specificity.item():g}"
    return f"The test has {accuracy}, both known, " + (
        "at every pool size." if assay.dilution is None else "with dilution."
    )


def population_statement(prevalence: float, correlation: float = 0, analysis: str = "estimates both") -> str:
    if correlation == 0:
        return f"Individuals are independent, with prevalence {prevalence:g}."
    text = (
        f"Cluster prevalences are beta-distributed with mean {prevalence:g} and correlation {correlation:g}"
    )
    return f"{text}, and the analysis {analysis}." if analysis else f"{text}."


def analysis_statement(known: bool) -> str:
    return "holds the correlation at that value" if known else "estimates both"


def check_shares(shares: ArrayLike, length: int | None = None) -> Float[HostArray, "share"]:
    found = np.atleast_1d(checks.probability("shares", shares))
    if found.ndim > 1 or len(found) != (length or len(found)) or abs(found.sum() - 1) > 1e-6:
        raise InputError(
            f"shares must be {length or 'some'} numbers that sum to 1, but are {found.tolist()}."
        )
    return found / found.sum()
