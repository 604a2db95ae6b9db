"""The likely column for a flag, for the user to confirm."""

import numpy as np

from jaxpool.files.cells.numbers import parse
from jaxpool.files.messages import closest, did_you_mean, quoted
from jaxpool.files.table import Column, Numbers, Table
from jaxpool.tables.hints.names import says

_LARGEST_USUAL = 200  # few laboratories pool more


def numbers_of(column: Column) -> Numbers:
    return column.spread([parse(cell, ".") for cell in column.cells], float)


def _counts_something(column: Column) -> bool:
    values = numbers_of(column)
    values = values[~np.isnan(values)]
    whole = len(values) >= len(column.codes) / 2 and (values % 1 == 0).all() and (values >= 0).all()
    return bool(whole) and not is_id(column) and not says(column.name, "positive")


def is_id(column: Column) -> bool:
    values = numbers_of(column)
    serial = len(values) > 3 and (np.diff(values) == 1).all()
    return not says(column.name, "per pool") and bool(serial or says(column.name, "id"))


def pools_column(head: Table) -> Column | None:
    """The one that seems to give each row's number of pools."""
    named = (x for x in head.columns.values() if says(x.name, "pools") and not says(x.name, "per pool"))
    return next((x for x in named if _counts_something(x) and (numbers_of(x) > 1).any()), None)


def is_total(column: Column, count: Numbers) -> bool:
    """Whether a column seems to hold the individuals in all of a row's pools, and not in each."""
    size = numbers_of(column)
    size, count = (x[(size > 0) & (count > 0)] for x in (size, count))
    if not (count > 1).any() or (size < count).mean() > 0.05:
        return False
    # Totals grow with the pools, so that their ratio varies less than they do.
    spread, ratio = np.log(size).std(), np.log(size / count).std()
    if says(column.name, "per pool"):
        grows = len(np.unique(count)) > 3 and ratio < spread / 2
        return bool(grows and size.max() > _LARGEST_USUAL and (size / count).mean() > 2)
    if says(column.name, "total"):
        return True
    alone = len(size) == 1 or spread > 0  # one value in many rows is a design
    large = alone and size.max() > _LARGEST_USUAL and says(column.name, "individuals", "amount")
    return bool(large or ratio < 0.8 * spread)


def suggestion(head: Table, flag: str, given: object = None) -> str:
    """A sentence to end an error with, or nothing. `given` is a name that the table lacks."""
    columns = list(head.columns.values())
    if flag == "--size":
        return _size(head, given)
    if given is not None and (near := closest(str(given), head.names)):
        return did_you_mean(near)
    likely = [x.name for x in columns if flag == "--result" and says(x.name, "result") and not is_id(x)]
    return did_you_mean(min(likely, key=lambda name: not says(name, "positive"), default=None))


def likely_size(head: Table, given: object = None) -> Column | None:
    """The column of individuals, in each pool or in all of a row's."""
    pools = pools_column(head)
    columns = {x.name: x for x in head.columns.values() if x is not pools and _counts_something(x)}
    likely = [closest(str(given), list(columns))] if given is not None else []
    for kind in "per pool", "individuals", "total", "amount":
        likely += [x for x in columns if says(x, kind) and (kind == "per pool" or not says(x, "pools"))]
    return next((columns[name] for name in likely if name), None)


def is_per_pool(size: Column, pools: Column) -> bool:
    return says(size.name, "per pool") and not is_total(size, numbers_of(pools))


def _size(head: Table, given: object) -> str:
    if (size := likely_size(head, given)) is None:
        return ""
    name, pools = size.name, pools_column(head)
    if pools is None:
        return did_you_mean(name)
    if is_per_pool(size, pools):
        return f"{did_you_mean(name)} If a row has several pools, add --count {quoted(pools.name)}."
    return f" The rows look like totals: try --individuals {quoted(name)} --count {quoted(pools.name)}."
