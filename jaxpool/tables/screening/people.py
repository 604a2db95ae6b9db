"""A table with a row for each person: an id, a risk, and perhaps the pools of a plan."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.arrays import HostArray
from jaxpool.errors import InputError
from jaxpool.files.cells.numbers import read_numbers
from jaxpool.files.sources import Source, read_table
from jaxpool.files.table import Column, Table, key_of, positions, text_of

NESTED, CROSSED = ("pool", "subpool"), ("array", "row", "column")  # the columns of a plan


class Accuracies(NamedTuple):
    pools: Assay
    individuals: Assay

    def where(self, alone: Bool[HostArray, "test"]) -> Assay:
        sensitivity, specificity = (
            np.where(alone, getattr(self.individuals, name), getattr(self.pools, name))
            for name in ("sensitivity", "specificity")
        )
        return Assay(sensitivity, specificity)


@dataclasses.dataclass(frozen=True)
class People:
    ids: list[str]  # as they were typed
    risk: Float[HostArray, "person"]
    plan: dict[str, list[str]]  # for each of the plan's columns, each person's label, which can be empty


def name_of(cell: object) -> str:
    """Cells with one name are one person or pool. An apostrophe only guards a cell from a spreadsheet."""
    return key_of(cell).removeprefix("'")


def shared_risk(risk: str) -> float | None:
    """The number given in place of a column's name, if it is one."""
    try:
        value = float(risk)
    except ValueError:
        return None
    return checks.number("--risk", value, strict=False)


def read_people(
    source: Source,
    id: str,
    risk: str,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> People:
    shared = shared_risk(risk)
    table = read_table(source, [id, risk][: 1 + (shared is None)], sheet=sheet, encoding=encoding, every=True)
    column = table.column(id, "--id")
    if not len(table):
        raise InputError("The table of people is empty: it has column names, but no rows.")
    names = column.spread([name_of(cell) for cell in column.cells], object)
    table.refuse(names == "", column, "Each person needs an id.")
    _, which, times = np.unique(names, return_inverse=True, return_counts=True)
    table.refuse(times[which] > 1, column, "Each person needs one row, and an id of their own.")
    ids = _texts(column)
    risks = (
        np.full(len(ids), shared)
        if shared is not None
        else _risks(table, table.column(risk, "--risk"), ids, decimal)
    )
    plan = {
        name: _texts(table.column(name, "The plan").as_labels())
        for name in (*NESTED, *CROSSED)
        if positions(table.names, name)
    }
    return People(ids, risks, plan)


def _texts(column: Column) -> list[str]:
    return column.spread([text_of(cell) for cell in column.cells], object).tolist()


def _risks(table: Table, column: Column, ids: list[str], decimal: str | None) -> Float[HostArray, "row"]:
    percent = [isinstance(cell, str) and cell.rstrip().endswith("%") for cell in column.cells]
    cells = [
        text_of(cell)[:-1] if marked else cell for cell, marked in zip(column.cells, percent, strict=True)
    ]
    risks = read_numbers(table, dataclasses.replace(column, cells=cells), decimal, whole=False)
    risks = risks / np.where(column.spread(percent, bool), 100, 1)
    bad = ~((risks >= 0) & (risks <= 1))
    table.refuse(bad, column, f"The risk of {ids[int(bad.argmax())]!r} must be a number between 0 and 1.")
    return risks
