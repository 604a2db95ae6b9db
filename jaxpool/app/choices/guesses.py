"""The likely answers about a file. They only fill in the form, for the user to confirm."""

import re
from collections.abc import Iterable

import numpy as np

from jaxpool.app.choices.form import Choices
from jaxpool.files.cells.dates import ORDERS, is_day
from jaxpool.files.cells.labels import examples, keys_of
from jaxpool.files.cells.numbers import is_missing
from jaxpool.files.table import Column, Table, text_of
from jaxpool.tables.hints.names import says
from jaxpool.tables.hints.suggestions import is_id, is_per_pool, likely_size, numbers_of, pools_column
from jaxpool.tables.rows.reading import checked
from jaxpool.tables.rows.results import guess_results, typed_fractions

_MOST_TARGETS = 30


def guess(head: Table) -> Choices:
    columns = [x for x in head.columns.values() if x.name and not is_missing(x).all()]
    size, pools = likely_size(head), pools_column(head)
    result = _result([x for x in columns if x is not size and x is not pools])
    others = [x for x in columns if x is not result and x is not size]
    date = _first(x for x in sorted(others, key=lambda x: not says(x.name, "date")) if _dated(x))
    trap = _first(x for x in others if says(x.name, "trap") and x is not date and not says(x.name, "trait"))
    found = {
        "result": result,
        "size": size,
        "individuals": size,
        "count": pools,
        "date": date,
        "pool": _first(x for x in others if says(x.name, "pool id") and _labels(x) < len(x.codes)),
        "target": _first(x for x in others if says(x.name, "target") and 1 < _labels(x) <= _MOST_TARGETS),
        "members": _first(x for x in others if _lists_ids(x)),
        "species": _first(x for x in others if says(x.name, "species")),
    }
    likely = {name: [x.name] for name, x in found.items() if x is not None}
    if trap and date:
        likely["trap"] = [trap.name, date.name]
    if result and says(result.name, "ct") and (numbers_of(result) > 1).any():
        likely["measure"] = ["positive_below"]
    return likely | {"shape": [_shape(found)]}


def _shape(found: dict[str, Column | None]) -> str:
    size, pools, pool, result = (found[x] for x in ("size", "count", "pool", "result"))
    if pools:
        return "pools" if size is None or is_per_pool(size, pools) else "totals"
    if result and not np.isnan(typed_fractions(result)[0]).all():
        return "pools"
    if found["members"] and size is None:
        return "list"
    if found["target"]:
        return "test"
    if pool and result and _labels(pool) <= 0.75 * len(pool.codes) and not is_missing(pool).any():
        ids = np.unique(keys_of(pool), return_inverse=True)[1]
        first = examples(ids)[ids]
        # The members of a pool share its result, and its size is their number.
        counted = size is None or (numbers_of(size) == np.bincount(ids)[ids]).mean() > 0.8
        if counted and (keys_of(result) == keys_of(result)[first]).all():
            return "member"
    return "pool"


def _result(columns: list[Column]) -> Column | None:
    def merit(column: Column) -> tuple[int, bool, bool]:
        values = guess_results(column, checked())[~is_missing(column)]
        binary, named = bool(np.isin(values, (0, 1)).mean() > 0.7), says(column.name, "result", "positive")
        return named + binary, named, says(column.name, "positive")

    merits = [(merit(x), x) for x in columns if not is_id(x)]
    best = max(merits, key=lambda pair: pair[0], default=None)
    return best[1] if best and best[0][0] else None


def _dated(column: Column) -> bool:
    """Any large number could be a spreadsheet's date, so a number needs a date's name."""
    cells = [column.cells[code] for code in np.unique(column.codes[~is_missing(column)])[:10]]
    if not np.isnan(numbers_of(column)).all() and not says(column.name, "date"):
        return False
    return 2 * sum(any(is_day(cell, order) for order in ORDERS) for cell in cells) > len(cells)


def _lists_ids(column: Column) -> bool:
    return any(re.fullmatch(r"\w*\d( ?[;|] ?\w*\d)+", text_of(cell)) for cell in column.cells[:50])


def _labels(column: Column) -> int:
    return len(np.unique(keys_of(column)))


def _first(columns: Iterable[Column]) -> Column | None:
    return next(iter(columns), None)
