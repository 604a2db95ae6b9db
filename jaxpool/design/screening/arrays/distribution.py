"""The distribution of an array's number of tests, which depends only on how many lines give each reading."""

import itertools

import numpy as np
from jaxtyping import Float, Int

from jaxpool.core.arrays import HostArray
from jaxpool.design.screening.arrays.grid import Grid, picked
from jaxpool.design.screening.states import Readings

_MOST_WORK = 10**8  # covers 13 x 13 for one infection, and 5 x 5 for two


def tests_distribution(
    grid: Grid, joint: Float[HostArray, "#person state"], readings: Readings, opened: float
) -> Float[HostArray, "tests"] | None:
    """`opened` is the chance that the lines are tested. None if the array is too large."""
    (columns, rows), states, stage = sorted(grid.shape), readings.states, int(grid.master)
    distribution = np.zeros(stage + rows + columns + grid.retest * rows * columns + 1)
    distribution[stage] = 1 - opened if grid.master else 0
    if not grid.retest:
        distribution[-1] = opened
        return distribution
    if rows * columns * states ** (columns + 2) * (rows + 1) ** (states - 1) > _MOST_WORK:
        return None
    cells = np.broadcast_to(joint, (rows * columns, states)).reshape(*grid.shape, states)
    table = readings.table[stage]
    # With axes (the true states of all the columns, the tally of the rows' readings).
    so_far = np.eye(1, states**columns * (rows + 1) ** (states - 1)).reshape(states**columns, -1)
    for row in cells if grid.shape[0] == rows else cells.swapaxes(0, 1):
        so_far = _read(np.tensordot(table.T, _add_row(so_far, row), 1), rows)
    true = np.indices((states,) * columns).reshape(columns, -1)
    down = np.eye(1, (columns + 1) ** (states - 1))
    for column in true:
        down = _read(table[column].T[:, :, None] * down, columns)
    if grid.master:
        down *= readings.positive[0, np.bitwise_or.reduce(true)][:, None]
    chance = so_far.T @ down
    possible = chance > 0
    tests = stage + rows + columns + _retests(rows, columns, states)[possible]
    return distribution + np.bincount(tests, chance[possible], len(distribution))


def _add_row(
    so_far: Float[HostArray, "columns tally"], row: Float[HostArray, "column state"]
) -> Float[HostArray, "state columns tally"]:
    """Jointly with the new row's true state."""
    states = row.shape[1]
    joined = np.eye(states, 1)[:, :, None] * so_far
    for column, chances in enumerate(row):
        old = joined.reshape(states, states**column, states, -1)
        joined = np.zeros_like(old)
        for own, across, down in itertools.product(range(states), repeat=3):
            joined[across | own, :, down | own] += chances[own] * old[across, :, down]
    return joined.reshape(states, *so_far.shape)


def _read(
    chances: Float[HostArray, "reading columns tally"], lines: int
) -> Float[HostArray, "columns tally"]:
    """Counts one more line. A tally has a digit for each positive reading."""
    total = chances[0].copy()
    for digit, each in enumerate(chances[1:]):
        total[:, (lines + 1) ** digit :] += each[:, : -((lines + 1) ** digit)]
    return total


def _retests(rows: int, columns: int, states: int) -> Int[HostArray, "across down"]:
    def tallies(lines: int) -> tuple[HostArray, HostArray]:
        """The lines with each reading, and the infections that any of them shows."""
        digits = np.indices((lines + 1,) * (states - 1)).reshape(states - 1, -1)[::-1]
        counts = np.vstack([lines - digits.sum(0), digits])
        return counts, np.bitwise_or.reduce((counts > 0) * np.arange(states)[:, None])

    (across, any_row), (down, any_column) = tallies(rows), tallies(columns)
    total = np.zeros((across.shape[1], down.shape[1]), int)
    for row, column in np.ndindex(states, states):
        chosen = np.asarray(picked(np.array(row), np.array(column), any_row[:, None], any_column)) > 0
        total += np.outer(across[row], down[column]) * chosen
    return total
