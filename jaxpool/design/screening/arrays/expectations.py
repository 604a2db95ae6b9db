"""Exact expectations over one run of an array, at a shared prevalence.

A line is positive with probability Se - (Se + Sp - 1) [it is clean]. Once the factors of some rows are
multiplied out, the columns are independent.
"""

import itertools
from typing import TypeAlias

from jaxtyping import Float

from jaxpool.core.arrays import AnyArray
from jaxpool.design.screening.arrays.grid import Grid
from jaxpool.design.screening.schemes import Expectations, Mean

_Pair: TypeAlias = tuple[Mean, Mean]
# Some cells of an array, each with the weight that it has when clean and when infected.
_Cells: TypeAlias = dict[tuple[int, int], _Pair]


def array_expectations(
    protocol: Grid,
    prevalence: Float[AnyArray, "*batch"],
    sensitivity: Float[AnyArray, "stage"],
    specificity: Float[AnyArray, "stage"],
) -> Expectations:
    (rows, columns), p, q = protocol.shape, prevalence, 1 - prevalence
    size, first = rows * columns, int(protocol.master)
    lines = sensitivity[first], 1 - specificity[first]
    master = (sensitivity[0], 1 - specificity[0]) if protocol.master else (1, 1)
    hit, false = (sensitivity[-1], 1 - specificity[-1]) if protocol.retest else (1, 1)

    def chosen(cells: _Cells) -> Mean:
        """The chance that all these cells are picked out by the lines, after a positive master pool."""
        cleaned: _Cells = {at: (weights[0], 0) for at, weights in cells.items()}
        general, all_clean = (
            _chosen(protocol, cells, (q, p), lines),
            _chosen(protocol, cleaned, (q, 0), lines),
        )
        return master[0] * general - (master[0] - master[1]) * all_clean

    infected, clean = chosen({(0, 0): (0, 1)}), chosen({(0, 0): (1, 0)})
    opened = master[0] - (master[0] - master[1]) * q**size
    tests = first + opened * (rows + columns) + protocol.retest * size * (p * infected + q * clean)
    others = {(0, 1): columns - 1, (1, 0): rows - 1, (1, 1): (rows - 1) * (columns - 1)}
    pairs = sum(n * chosen(dict.fromkeys([(0, 0), at], (q * false, p * hit))) for at, n in others.items())
    found, accused = size * hit * infected, size * false * clean
    return Expectations(tests, found, accused, p * found + q * accused, size * pairs)


def _chosen(protocol: Grid, cells: _Cells, usual: _Pair, lines: _Pair) -> Mean:
    crossing = _rows_positive(protocol.shape, cells, usual, lines, crossing=True)
    if not protocol.retest:
        return crossing
    turned = {at[::-1]: weights for at, weights in cells.items()}
    return (
        crossing
        + _rows_positive(protocol.shape, cells, usual, lines, crossing=False)
        + _rows_positive(protocol.shape[::-1], turned, usual, lines, crossing=False)
    )


def _rows_positive(
    shape: tuple[int, int], cells: _Cells, usual: _Pair, lines: _Pair, *, crossing: bool
) -> Mean:
    """The chance that the cells' rows test positive, and with `crossing` their columns, or else no column."""
    (rows, columns), (hit, false) = shape, lines
    own_rows, own_columns = (sorted({at[i] for at in cells}) for i in (0, 1))

    def column(j: int, cleaned: tuple[bool, ...]) -> Mean:
        """Columns are independent once some rows are held clean."""
        clean, total = usual[0] ** (rows - len(own_rows)), sum(usual) ** (rows - len(own_rows))
        for i, held in zip(own_rows, cleaned, strict=True):
            weights = cells.get((i, j), usual)
            clean, total = clean * weights[0], total * (weights[0] if held else sum(weights))
        if crossing and j not in own_columns:
            return total
        positive = hit * (total - clean) + false * clean
        return positive if crossing else total - positive

    chance: Mean = 0
    for cleaned in itertools.product((False, True), repeat=len(own_rows)):
        term = column(-1, cleaned) ** (columns - len(own_columns))
        for factor in [column(j, cleaned) for j in own_columns] + [
            false - hit if x else hit for x in cleaned
        ]:
            term = term * factor
        chance = chance + term
    return chance
