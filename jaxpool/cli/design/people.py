"""Who goes in which pool."""

# ruff: noqa: B008  (the default options are frozen)

import dataclasses
import re
from typing import TYPE_CHECKING, Literal

from cyclopts import Parameter

import jaxpool as jp
from jaxpool.cli.output import Output
from jaxpool.cli.reading import METHOD, Accuracy, File
from jaxpool.errors import InputError

if TYPE_CHECKING:
    from jaxpool.tables.screening.people import Accuracies


@Parameter(name="*", group=METHOD)
@dataclasses.dataclass(frozen=True, kw_only=True)
class Alone:
    individual_sensitivity: float | None = None
    "Of a test of one person, if it is not --sensitivity."
    individual_specificity: float | None = None
    "Of a test of one person, if it is not --specificity."

    def beside(self, pools: Accuracy) -> "Accuracies":
        from jaxpool.tables.screening.people import Accuracies

        sensitivity, specificity = self.individual_sensitivity, self.individual_specificity
        alone = jp.Assay(
            pools.sensitivity if sensitivity is None else sensitivity,
            pools.specificity if specificity is None else specificity,
        )
        return Accuracies(jp.Assay(pools.sensitivity, pools.specificity), alone)


def pools(
    file: File,
    /,
    *,
    id: str = "id",
    risk: str = "risk",
    stages: int = 2,
    largest_size: int | None = None,
    threshold: float | None = None,
    array: str | None = None,
    spiral: bool = False,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    accuracy: Accuracy = Accuracy(),
    alone: Alone = Alone(),
    out: Output = Output(),
) -> None:
    """Who goes in which pool, given a file of ids and risks? `jaxpool decode` reads the plan back.

    Args:
        id: The column of ids.
        risk: The column of risks, or one risk for all.
        stages: 2 retests the members of a positive pool, and 3 its subpools first.
        largest_size: The most that the laboratory can pool.
        threshold: Test people above this risk alone, and the rest in pools of one size.
        array: In place of those, fill arrays of this shape, such as 8x12.
        spiral: Gather an array's highest risks in a corner, and not in its first columns.
        sheet: A workbook's sheet, by name or number from 1.
        encoding: A text file's encoding, if it is not UTF-8 or UTF-16.
        decimal: The decimal mark, where the numbers do not show it.
    """
    out.check(file)
    shape = re.fullmatch(r"(\d{1,9}) ?[x×] ?(\d{1,9})", (array or "").strip().lower())
    if stages not in (2, 3):
        raise InputError(f"--stages must be 2 or 3, but is {stages}.")
    if shape is None and (array is not None or spiral):
        raise InputError("Give --array as rows and columns, such as --array 8x12.")
    if shape is not None and (stages, largest_size, threshold) != (2, None, None):
        raise InputError("--array fixes the pools, so leave out --stages, --largest-size and --threshold.")
    from jaxpool.tables.screening import plans
    from jaxpool.tables.screening.people import read_people

    people, accuracies = (
        read_people(file, id, risk, sheet=sheet, encoding=encoding, decimal=decimal),
        alone.beside(accuracy),
    )
    if shape is None:
        out.write(
            plans.nested_plan(
                people, accuracies, stages=stages, largest_size=largest_size, threshold=threshold
            )
        )
    else:
        out.write(
            plans.array_plan(
                people, accuracies, (int(shape[1]), int(shape[2])), "spiral" if spiral else "gradient"
            )
        )
