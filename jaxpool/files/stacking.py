"""Several tables, stacked by column name."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxpool.files import limits
from jaxpool.files.header import Wanted
from jaxpool.files.messages import about
from jaxpool.files.table import Column, Table, positions


def stack(tables: Mapping[str, Table], wanted: Wanted) -> Table:
    """The columns that all the tables have, in the order of the first."""
    first, *others = parts = list(tables.values())
    if not others:
        return first
    limits.check_rows(sum(map(len, parts)))
    for name in wanted.names:
        if any(positions(table.names, name) for table in parts):
            for file, table in tables.items():
                with about(file):
                    table.column(name, "Files are stacked by column name")
    matches = {i: [positions(x.names, name) for x in others] for i, name in enumerate(first.names)}
    places = {i: [i, *(x[0] for x in found)] for i, found in matches.items() if all(found)}
    # The glimpse must be of the first rows, so it ends with the first table that it does not cover.
    covered = next((n for n, x in enumerate(parts, 1) if x.glimpsed < len(x)), len(parts))
    heads = [table.head(len(table)) for table in parts[:covered]]
    rows = min(sum(map(len, heads)), limits.glimpsed_rows(len(first.names)))
    columns, glimpse = {}, {}
    for new, found in enumerate(places.values()):
        if all(i in table.columns for table, i in zip(parts, found, strict=True)):
            columns[new] = end_to_end([table.columns[i] for table, i in zip(parts, found, strict=True)])
        elif all(i in table.columns for table, i in zip(heads, found, strict=False)):
            whole = end_to_end([table.columns[i] for table, i in zip(heads, found, strict=False)])
            glimpse[new] = whole.take(np.arange(rows))
    marks = {(table.delimiter, table.decimal) for table in parts}
    return Table(
        [first.names[i] for i in places],
        columns,
        np.concatenate([table.places for table in parts]),
        first.unit if len({table.unit for table in parts}) == 1 else "row",
        *(marks.pop() if len(marks) == 1 else (None, None)),
        glimpse=glimpse,
        file=Column("file", list(tables), np.repeat(np.arange(len(parts)), list(map(len, parts)))),
    )


def end_to_end(columns: Sequence[Column]) -> Column:
    """As in a frame's column, the last cell is None."""
    cells = [*dict.fromkeys(x for column in columns for x in column.cells if x is not None), None]
    code = {cell: i for i, cell in enumerate(cells)}
    recoded = [np.array([code[cell] for cell in column.cells], int) for column in columns]
    codes, labels = (
        np.concatenate([new[column.codes] for new, column in zip(recoded, each, strict=True)])
        for each in (columns, [column.as_labels() for column in columns])
    )
    dtypes = [column.dtype for column in columns]
    orders = [x.categories for x in dtypes if isinstance(x, pd.CategoricalDtype)]
    if len(orders) == len(dtypes):
        dtype = pd.CategoricalDtype(list(dict.fromkeys(x for order in orders for x in order)))
    else:
        dtype = dtypes[0] if all(str(x) == str(dtypes[0]) for x in dtypes) else None
    return Column(columns[0].name, cells, codes, labels, dtype)
