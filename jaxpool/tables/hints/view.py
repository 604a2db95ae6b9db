"""The first rows of a table, in every column, since the telling one is seldom among those that were named."""

import dataclasses

import numpy as np

from jaxpool.files.cells.labels import as_list, identify, number_pairs
from jaxpool.files.cells.numbers import constant, is_missing
from jaxpool.files.table import Codes, Column, Mask, Numbers, Table, positions
from jaxpool.tables.hints.suggestions import numbers_of
from jaxpool.tables.options import IndexOptions


@dataclasses.dataclass(frozen=True)
class View:
    head: Table
    reading: IndexOptions
    others: list[Column]  # those that no flag names
    group: Codes  # -1 in a row that --where leaves out
    result: Numbers
    whole: bool  # these are all the rows

    def named(self, names: object) -> list[Column]:
        found = (positions(self.head.names, x) for x in as_list(names) if not isinstance(x, float))
        return [self.head.columns[x[0]] for x in found if x and x[0] in self.head.columns]

    def amount(self, given: str | float | None) -> Numbers:
        columns = self.named(given)
        return numbers_of(columns[0]) if columns else np.full(len(self.head), constant(given) or np.nan)

    def within(self, *columns: Column) -> tuple[Mask, Codes]:
        """The chosen rows that have all these labels, and a code for each combination in each group."""
        rows = (self.group >= 0) & ~np.any([is_missing(x.as_labels()) for x in columns], axis=0)
        codes = np.full(len(rows), -1)
        codes[rows] = number_pairs(self.group[rows], identify(columns)[rows])
        return rows, codes
