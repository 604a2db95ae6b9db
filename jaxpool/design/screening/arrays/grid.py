"""An array's shape and rule, and who goes where."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxpool.core.arrays import AnyArray, HostArray


class Grid(NamedTuple):
    shape: tuple[int, int]
    master: bool
    retest: bool


def picked(row: AnyArray, column: AnyArray, any_row: AnyArray, any_column: AnyArray) -> AnyArray:
    """Who is tested alone, from the readings of their own lines and of all. Readings are flags, or states."""
    return row & (column | ~any_column) | column & ~any_row


def ranks(shape: tuple[int, int], arrangement: str) -> Int[HostArray, "row column"]:
    """The rank in each place, with 0 for the highest risk (McMahan, Tebbs and Bilder, 2012)."""
    row, column = np.indices(shape).reshape(2, -1)
    # A spiral grows a square from the corner: a new row from the left, then a new column from the bottom.
    spiral = np.where(column < row, column, -row), column >= row, np.maximum(row, column)
    return np.lexsort(spiral if arrangement == "spiral" else (row, column)).argsort().reshape(shape)
