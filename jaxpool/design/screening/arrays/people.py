"""An array's tests and errors when each person has their own risks.

Whether someone is picked out is a polynomial in four events for each infection: that their row reads
negative, that their column does, that all other rows do, and that all other columns do. A line reads negative
with probability (1 - Se) + (Se + Sp - 1) [it is free], so each product is a sum of positive terms.
"""

import collections
import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxpool.core.arrays import HostArray
from jaxpool.design.screening.arrays.distribution import tests_distribution
from jaxpool.design.screening.arrays.grid import Grid
from jaxpool.design.screening.states import Readings, Screened, from_free, is_free
from jaxpool.errors import InputError


class _Negative(NamedTuple):
    """The infections, as the bits of a state, for which some lines all read negative."""

    row: int = 0
    column: int = 0
    other_rows: int = 0
    other_columns: int = 0


_NOT_CROSSING = {_Negative(1): 1, _Negative(0, 1): 1, _Negative(1, 1): -1}
_NOT_PICKED = _NOT_CROSSING | {
    _Negative(0, 1, 0, 1): -1,  # a positive row and no positive column
    _Negative(1, 1, 0, 1): 1,
    _Negative(1, 0, 1, 0): -1,  # and the reverse
    _Negative(1, 1, 1, 0): 1,
}


def screen(grid: Grid, joint: Float[HostArray, "#person state"], readings: Readings) -> Screened:
    states, infections = readings.states, tuple(range(readings.states // 2))
    alike = bool((joint == joint[0]).all())
    if len(infections) > 1 and not alike:
        raise InputError("An array for two infections needs the same risks for everyone.")
    cells = joint[:1, None] if alike else joint.reshape(*grid.shape, states)
    lines = _Lines(grid.shape, cells @ is_free(states), readings, int(grid.master))
    # The master pool's chance of reading positive, as weights on "the whole array is free of this set".
    opens = from_free(states) @ readings.positive[0] if grid.master else np.eye(states)[0]

    def chance(terms: dict[_Negative, int]) -> HostArray:
        """Jointly with a positive master pool, given each person's state."""
        pairs = itertools.product(np.flatnonzero(opens).tolist(), terms.items())
        total = sum(opens[held] * sign * lines.all_negative(term, held) for held, (term, sign) in pairs)
        return np.clip(np.broadcast_to(total, (*grid.shape, states)).reshape(-1, states), 0, 1)

    opened = (chance({_Negative(): 1})[0] * joint[0]).sum()
    tests = grid.master + opened * sum(grid.shape)
    if grid.retest:
        tested = chance(_either(infections, retest=True))
        tests, called = tests + (tested * joint).sum(), tested[:, :, None] * readings.calls[-1]
    else:
        called = np.stack([chance(_either((k,), retest=False)) for k in infections], 2)
    return Screened(
        float(tests), called, functools.partial(tests_distribution, grid, joint, readings, opened)
    )


@functools.cache
def _either(infections: tuple[int, ...], *, retest: bool) -> dict[_Negative, int]:
    """The polynomial for being picked out for any of these infections."""
    terms = collections.Counter({_Negative(): 1})
    for factors in itertools.product(
        (_NOT_PICKED if retest else _NOT_CROSSING).items(), repeat=len(infections)
    ):
        events = sum(np.array(event) << k for k, (event, _) in zip(infections, factors, strict=True))
        terms[_Negative(*np.ravel(events).tolist())] -= math.prod(sign for _, sign in factors)
    return dict(terms)


class _Lines:
    def __init__(
        self,
        shape: tuple[int, int],
        free: Float[HostArray, "#row #column infections"],
        readings: Readings,
        stage: int,
    ):
        self.shape, self.free = shape, free
        # For each set of infections, a line's chance of reading negative for all, as weights on being free.
        states = readings.states
        self.weights = (from_free(states) @ readings.table[stage] @ is_free(states)).T

    def _expanded(self, infections: int) -> list[tuple[int, float]]:
        return [
            (held, weight) for held, weight in enumerate(self.weights[infections]) if not held & ~infections
        ]

    def all_negative(self, event: _Negative, held: int) -> Float[HostArray, "#row #column state"]:
        """Given each person's state, and jointly with the whole array being free of the infections `held`."""
        if event.other_rows.bit_count() <= event.other_columns.bit_count():
            return self._by_columns(self.free, self.shape, event, held)
        turned = _Negative(event.column, event.row, event.other_columns, event.other_rows)
        return self._by_columns(self.free.swapaxes(0, 1), self.shape[::-1], turned, held).swapaxes(0, 1)

    def _by_columns(self, free: HostArray, shape: tuple[int, int], event: _Negative, held: int) -> HostArray:
        """Columns are independent once it is settled which rows are held free, and of what."""
        (rows, columns), states = shape, np.arange(free.shape[2])
        share, rest = np.ones(1), _others(free, 0, rows)[None]
        if event.other_rows:  # of one infection, among people who are alike: only the number held matters
            (_, loose), (_, bound) = self._expanded(event.other_rows)
            number = np.arange(rows)
            share = special.comb(rows - 1, number) * bound**number * loose ** number[::-1]
            number = number[:, None, None, None]
            rest = free[:, :, states | event.other_rows] ** number * free ** number[::-1]
        total = np.zeros(free.shape)
        for row, weight in self._expanded(event.row):
            other = sum(
                w * rest[..., x | held] * free[..., row | x | held]
                for x, w in self._expanded(event.other_columns)
            )
            own = sum(
                w * rest[..., x | held, None] * is_free(len(states))[:, row | x | held]
                for x, w in self._expanded(event.column)
            )
            total += weight * np.einsum("n,nij,nijs->ijs", share, _others(np.asarray(other), 2, columns), own)
        return total


def _others(values: HostArray, axis: int, length: int) -> HostArray:
    """The product over all other places along an axis, where one place can stand for `length` alike."""
    if values.shape[axis] == 1:
        return values ** (length - 1)
    values = np.moveaxis(values, axis, 0)
    before, after = (np.cumprod([np.ones_like(values[0]), *each[:-1]], 0) for each in (values, values[::-1]))
    return np.moveaxis(before * after[::-1], 0, axis)
