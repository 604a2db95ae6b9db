"""Dates as covariates: the number of days since 1 January 1970, as in R."""

import re

import numpy as np
from jaxtyping import Float

from jaxpool.core.arrays import HostArray
from jaxpool.errors import InputError
from jaxpool.files.cells.dates import ORDERS, is_day, read_periods
from jaxpool.files.table import Column, Table, key_of

_NUMBER = re.compile(r"[-+]?[\d ]*[.,]?\d*")


def holds_dates(column: Column) -> bool:
    """In most rows. A plain number is never taken for one, though it could be a spreadsheet's serial."""
    occurrences = column.occurrences()
    dated = [
        times > 0 and not _NUMBER.fullmatch(key_of(cell)) and any(is_day(cell, order) for order in ORDERS)
        for cell, times in zip(column.cells, occurrences, strict=True)
    ]
    return bool(occurrences @ dated > occurrences.sum() / 2)


def order_shown(column: Column) -> str | None:
    """The order of day, month and year, if only one fits, so that new rows need not show it again."""
    used = [column.cells[code] for code in np.flatnonzero(column.occurrences())]
    possible = [order for order in ORDERS if all(is_day(cell, order) for cell in used)]
    return possible[0] if len(possible) == 1 else None


def read_days(table: Table, column: Column, order: str | None) -> Float[HostArray, "row"]:
    try:
        days = read_periods(table, column, "day", order, np.ones(len(table), bool))
    except InputError as error:
        raise InputError(f"{error} If the column holds labels, write C({column.name}).") from None
    return np.array(days.cells, "datetime64[D]")[days.codes].astype(float)
