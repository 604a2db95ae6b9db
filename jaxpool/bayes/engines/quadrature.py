"""Posteriors of one or two parameters, on grids that move and refine until they hold each density.

The search runs on the host, and only the log-density is compiled, which keeps the first call short.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpool.bayes.density import Target
from jaxpool.bayes.engines import grid_density as evaluation
from jaxpool.bayes.engines.clustered_grid import can_tile
from jaxpool.bayes.engines.grid import Axis, Grid, marginal
from jaxpool.core.arrays import HostArray

_ROUNDS = 40
_POINTS = 2**18  # held on the host at a time
_REACH = 40.0
_CHECKED = 16  # points of each tiled posterior. The error is smooth, so a few show it.
_TILED_BATCH, _TILED_COST = 16, 2**15  # from either of these the fast form repays its compilation

Evaluate = Callable[[HostArray, tuple[HostArray, ...]], HostArray]


class _Rule(NamedTuple):
    sizes: tuple[int, ...]  # nodes along each axis, as the grid is refined
    depth: float  # the grid ends where the log-density has fallen this far
    tolerance: float  # on the error of a probability


_RULES = {
    1: _Rule((48, 96, 192, 384, 768, 1536), 20.0, 2e-6),
    2: _Rule((24, 48, 72, 120, 192, 288, 432), 13.0, 1e-4),
}


@functools.cache
def _waves(nodes: int) -> Float[HostArray, "node 3"]:
    """The shortest waves that a grid can hold. Their share of a density measures its error."""
    phase = np.pi * np.arange(nodes)
    return np.stack([np.cos(phase), np.cos(0.95 * phase), np.sin(0.95 * phase)], axis=1) / np.pi


def _roughness(mass: Float[HostArray, "dataset ..."]) -> Float[HostArray, "dataset"]:
    waves = _waves(mass.shape[1])
    if mass.ndim == 2:
        return abs(mass @ waves).max(1)
    lines = [mass.transpose(0, 2, 1) @ waves, mass @ waves]
    # A ridge can alias along each line and yet leave a smooth marginal. A line's total errs by the square.
    return np.max([np.maximum(abs(x.sum(1)), abs(x).sum(1) ** 2).max(1) for x in lines], axis=0)


def _next_window(
    axis: Axis,
    heights: Float[HostArray, "dataset node"],
    density: Float[HostArray, "dataset node"],
    depth: float,
) -> tuple[Float[HostArray, "4 dataset"], Bool[HostArray, "dataset"]]:
    """The ends, centre and scale of the next axis, and whether this one was too short."""
    last = heights.shape[1] - 1
    rise = np.diff(heights, axis=1)
    kept = heights > -depth
    # Between nodes a narrow peak can stand higher by as much as its steeper side falls.
    peak = (rise[:, :-1] > 0) & (rise[:, 1:] < 0)
    kept[:, 1:-1] |= peak & (heights[:, 1:-1] + np.maximum(rise[:, :-1], -rise[:, 1:]) > -depth)
    first, final = kept.argmax(1) - 1, last - kept[:, ::-1].argmax(1) + 1
    mean, square = (density @ np.arange(last + 1.0)[:, None] ** np.array([[1, 2]])).T
    width = np.sqrt(np.maximum(square - mean**2, 0.1))
    # A little margin keeps the next grid's ends from turning out to matter.
    positions = np.stack([first - 0.1, final + 0.1, heights.argmax(1), mean - width, mean + width], axis=1)
    low, high, centre, left, right = axis.at(positions).T
    ends = heights[:, [0, -1]].T
    # An end that nearly suffices moves a little, since nodes wasted on a tail blur a ridge there.
    growth = np.where(ends > -depth, np.where(ends > -depth / 3, 3, 0.3), 0)
    low, high = low - growth[0] * (high - low), high + growth[1] * (high - low)
    return np.stack([low, high, centre, 0.75 * (right - left)]), ends.max(0) > 2 - depth


def _round(
    evaluate: Evaluate,
    rows: Int[HostArray, "dataset"],
    window: Float[HostArray, "axis 4 dataset"],
    nodes: int,
) -> tuple[Grid, Float[HostArray, "axis 4 dataset"], Bool[HostArray, "dataset"]]:
    """The grid on `window`, the next window, and whether it is more nodes that are needed."""
    rule = _RULES[len(window)]
    axes = tuple(Axis.spanning(*each, nodes) for each in window)  # type: ignore[call-arg]
    points, lengths = zip(*(axis.nodes(nodes) for axis in axes), strict=True)
    logs = evaluate(rows, points)
    logs += np.log(lengths[0] if len(axes) == 1 else lengths[0][:, :, None] * lengths[1][:, None, :])
    logs[~(abs(logs) < 1e100)] = -1e100
    others = tuple(range(1, logs.ndim))
    top = logs.max(others, keepdims=True)
    logs -= top
    mass = np.exp(np.maximum(logs, -200))
    whole = mass.sum(others, keepdims=True)
    mass /= whole
    found = [
        _next_window(axis, marginal(logs, i, np.maximum), marginal(mass, i), rule.depth)
        for i, axis in enumerate(axes)
    ]
    moved, cut = np.stack([each[0] for each in found]), np.any([each[1] for each in found], axis=0)
    settled = ~cut & (moved[:, 1] - moved[:, 0] > 0.5 * (window[:, 1] - window[:, 0])).all(0)
    evidence = np.where(top > -1e100, top + np.log(whole), -np.inf).ravel()
    return Grid(rows, axes, mass, evidence, ~cut & (_roughness(mass) < rule.tolerance)), moved, settled


def _search(evaluate: Evaluate, centre: HostArray, datasets: HostArray) -> Iterator[Grid]:
    sizes = _RULES[len(centre)].sizes
    start = centre[:, None] * np.array([[1, 1, 1, 0]]) + np.array([[-_REACH, _REACH, 0, 3]])
    windows = np.repeat(start[:, :, None], len(datasets), axis=2)
    level, active = np.zeros(len(datasets), int), np.ones(len(datasets), bool)
    for number in range(_ROUNDS):
        for nodes, group in _groups(np.take(sizes, level, mode="clip") * active, len(centre)):
            grid, windows[:, :, group], settled = _round(
                evaluate, datasets[group], windows[:, :, group], nodes
            )
            level[group] += (settled & (number > 0)) | (number % 5 == 4)
            hopeless = (level[group] == len(sizes)) | (number == _ROUNDS - 1)
            done = grid.converged | hopeless | ((grid.log_evidence == -np.inf) & (number >= 4))
            active[group[done]] = False
            if done.any():
                yield grid.take(done)


def _groups(nodes: HostArray, dimensions: int) -> Iterator[tuple[int, HostArray]]:
    """Datasets whose grids have one size, a bounded number at a time."""
    for size in np.unique(nodes[nodes > 0]).tolist():
        alike, most = np.flatnonzero(nodes == size), max(1, _POINTS // size**dimensions)
        yield from ((size, alike[first : first + most]) for first in range(0, len(alike), most))


def _confirmed(target: Target, total: int, grid: Grid) -> Bool[HostArray, "dataset"]:
    """Whether the exact form agrees with each grid, at nodes spread through its mass."""
    number, flat = grid.mass.shape[1], grid.mass.reshape(len(grid.rows), -1)
    shares = (np.arange(_CHECKED) + 0.5) / _CHECKED
    cells = np.stack([np.searchsorted(running, shares) for running in flat.cumsum(1)])
    first, second = (
        [np.take_along_axis(x, at, 1) for x in axis.nodes(number)]
        for axis, at in zip(grid.axes, np.divmod(cells, number), strict=True)
    )
    fast = np.log(np.take_along_axis(flat, cells, 1) / (first[1] * second[1])) + grid.log_evidence[:, None]
    general = evaluation.at_points(target, total, grid.rows, np.stack([first[0], second[0]], axis=-1))
    with np.errstate(invalid="ignore"):
        return grid.converged & (abs(general - fast).mean(1) < _RULES[2].tolerance)


def integrate(target: Target, total: int = 1) -> Iterator[Grid]:
    """The posteriors of `total` datasets, in groups as they finish."""
    centre, left = target.prior.centre(), np.ones(total, bool)
    if can_tile(target) and (total >= _TILED_BATCH or total * target.cost >= _TILED_COST):
        target = target.tabulated()
        for grid in _search(functools.partial(evaluation.on_tiles, target), centre, np.arange(total)):
            sound = _confirmed(target, total, grid)
            left[grid.rows[sound]] = False
            if sound.any():
                yield grid.take(sound)
    yield from _search(functools.partial(evaluation.on_grids, target, total), centre, np.flatnonzero(left))


def log_evidence(target: Target, total: int = 1) -> Float[HostArray, "dataset"]:
    """The log of each target's integral, or NaN where it was not found."""
    values = np.empty(total)
    for grid in integrate(target, total):
        values[grid.rows] = np.where(
            grid.converged | (grid.log_evidence == -np.inf), grid.log_evidence, np.nan
        )
    return values
