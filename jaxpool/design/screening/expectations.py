"""Exact expectations over one run of a protocol.

A test is positive with probability Se - (Se + Sp - 1) [its pool is clean]. Every expectation here follows
from multiplying such factors out.
"""

import functools
import itertools
from collections import Counter
from typing import NamedTuple

from jaxpool.core.trees import Values
from jaxpool.design.screening.schemes import ArrayTesting, HierarchicalTesting, Pool


class Expectations(NamedTuple):
    tests: Values
    found: Values  # the sum over individuals of the chance of a positive classification, if positive
    accused: Values  # the same, if negative
    counted: Values  # positives counted towards the estimate
    pairs: Values  # ordered pairs of those


def hierarchy_expectations(
    protocol: HierarchicalTesting, prevalence: Values, sensitivity: Values, specificity: Values
) -> Expectations:
    q = 1 - prevalence

    @functools.cache
    def tested(pool: Pool, stage: int) -> tuple[Expectations, Expectations]:
        """For a pool that is tested: in general, and if it is clean."""
        if pool.parts:
            parts = [(tested(part, stage + 1), number) for part, number in Counter(pool.parts).items()]
            general, clean = (_together([(pair[i], number) for pair, number in parts]) for i in (0, 1))
        else:
            general = clean = Expectations(0, pool.size, pool.size, 1, 0)
        hit, false = sensitivity[stage], 1 - specificity[stage]
        others_clean = (hit - false) * q ** (pool.size - 1)
        tests, counted, pairs = (hit * general[i] - others_clean * q * clean[i] for i in (0, 3, 4))
        accused = hit * general.accused - others_clean * clean.accused
        return (
            Expectations(1 + tests, hit * general.found, accused, counted, pairs),
            Expectations(1 + false * clean.tests, *(false * value for value in clean[1:])),
        )

    return tested(protocol._tree, 0)[0]


def _together(parts: list[tuple[Expectations, int]]) -> Expectations:
    """Of independent parts, each of which occurs a number of times."""
    total = Expectations(*(sum(number * part[i] for part, number in parts) for i in range(5)))
    between = total.counted**2 - sum(number * part.counted**2 for part, number in parts)
    return total._replace(pairs=total.pairs + between)


# Some cells of an array, each with the weight that it has when clean and when infected.
_Cells = dict[tuple[int, int], tuple[Values, Values]]


def array_expectations(
    protocol: ArrayTesting, prevalence: Values, sensitivity: Values, specificity: Values
) -> Expectations:
    (rows, columns), size, p, q = protocol.shape, protocol.individuals, prevalence, 1 - prevalence
    first = int(protocol.master)
    lines = sensitivity[first], 1 - specificity[first]
    master = (sensitivity[0], 1 - specificity[0]) if protocol.master else (1, 1)
    hit, false = (sensitivity[-1], 1 - specificity[-1]) if protocol.retest else (1, 1)

    def chosen(cells: _Cells) -> Values:
        """The chance that all these cells are picked out by the lines, after a positive master pool."""
        clean = {at: (weights[0], 0) for at, weights in cells.items()}
        general, all_clean = _chosen(protocol, cells, (q, p), lines), _chosen(protocol, clean, (q, 0), lines)
        return master[0] * general - (master[0] - master[1]) * all_clean

    infected, clean = chosen({(0, 0): (0, 1)}), chosen({(0, 0): (1, 0)})
    opened = master[0] - (master[0] - master[1]) * q**size
    tests = first + opened * (rows + columns) + protocol.retest * size * (p * infected + q * clean)
    others = {(0, 1): columns - 1, (1, 0): rows - 1, (1, 1): (rows - 1) * (columns - 1)}
    pairs = sum(n * chosen(dict.fromkeys([(0, 0), at], (q * false, p * hit))) for at, n in others.items())
    found, accused = size * hit * infected, size * false * clean
    return Expectations(tests, found, accused, p * found + q * accused, size * pairs)


def _chosen(protocol: ArrayTesting, cells: _Cells, usual: tuple[Values, Values], lines: tuple) -> Values:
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
    shape: tuple[int, int], cells: _Cells, usual: tuple[Values, Values], lines: tuple, *, crossing: bool
) -> Values:
    """The chance that the cells' rows test positive, and with `crossing` their columns, or else no column."""
    (rows, columns), (hit, false) = shape, lines
    own_rows, own_columns = (sorted({at[i] for at in cells}) for i in (0, 1))

    def column(j: int, cleaned: tuple[bool, ...]) -> Values:
        """Columns are independent once some rows are held clean."""
        clean, total = usual[0] ** (rows - len(own_rows)), sum(usual) ** (rows - len(own_rows))
        for i, held in zip(own_rows, cleaned, strict=True):
            weights = cells.get((i, j), usual)
            clean, total = clean * weights[0], total * (weights[0] if held else sum(weights))
        if crossing and j not in own_columns:
            return total
        positive = hit * (total - clean) + false * clean
        return positive if crossing else total - positive

    chance = 0
    for cleaned in itertools.product((False, True), repeat=len(own_rows)):
        term = column(-1, cleaned) ** (columns - len(own_columns))
        for factor in [column(j, cleaned) for j in own_columns] + [
            false - hit if x else hit for x in cleaned
        ]:
            term = term * factor
        chance = chance + term
    return chance
