"""Posteriors of one or two parameters, on grids that move and refine until they hold each density.

The search runs on the host, and only the log-density is compiled, which keeps the first call short.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpool.bayes.grid import Axis, Grid, marginal
from jaxpool.bayes.target import Target, over_points
from jaxpool.core.batching import map_datasets, take_rows
from jaxpool.core.trees import Values

_ROUNDS = 40
_BLOCK = 48  # points of one dataset that a kernel takes at a time
_POINTS = 2**18  # held on the host at a time
_REACH = 40.0


class _Rule(NamedTuple):
    sizes: tuple[int, ...]  # nodes along each axis, as the grid is refined
    depth: float  # the grid ends where the log-density has fallen this far
    tolerance: float  # on the error of a probability
    typical: int  # points in a whole search


_RULES = {
    1: _Rule((48, 96, 192, 384, 768, 1536), 20.0, 2e-6, 256),
    2: _Rule((24, 36, 48, 72, 108, 168, 264, 408), 13.0, 1e-4, 4096),
}


@dataclasses.dataclass(frozen=True)
class Rows:
    """Datasets of a bound pytree as a batch, so that no round tallies the data again."""

    tree: Any
    rows: Values
    _width = _BLOCK

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.rows.shape

    def _take(self, index: Values) -> "Rows":
        return Rows(self.tree, self.rows[index])

    def bound(self) -> Any:
        return jax.tree.map(lambda leaf: take_rows(leaf, self.rows), self.tree)


def _on_block(target: Target, points: Values) -> Values:
    return jax.vmap(target.log_density)(points.reshape(_BLOCK, -1))


def _evaluate(target: Target, total: int, rows: Values, nodes: list[Values]) -> Values:
    """Log-densities with axes (dataset, node) or (dataset, node, node)."""
    if len(nodes) == 2:
        nodes = list(np.broadcast_arrays(nodes[0][:, :, None], nodes[1][:, None, :]))
    shape, points = nodes[0].shape, np.stack(nodes, axis=-1)
    if total == 1:
        points = points.reshape(-1, len(nodes))
        return over_points(Target.log_density, target, points, expected=_RULES[len(nodes)].typical).reshape(
            shape
        )
    points = points.reshape(-1, _BLOCK * len(nodes))
    # One chunk size serves every round. A lone block is doubled, or it would look shared and compile again.
    chunk = 128 if total >= 64 and target.cost <= 64 else 8 if target.cost <= 512 else 1
    source = np.repeat(rows, len(points) // len(rows))
    extra = np.maximum(np.arange(-1, len(points)), 0) if len(points) == 1 else slice(None)
    logs = map_datasets(_on_block, Rows.bound, Rows(target, source[extra]), points[extra], chunk=chunk)
    return logs[: len(points)].reshape(shape)


@functools.cache
def _waves(nodes: int) -> Values:
    """The shortest waves that a grid can hold. Their share of a density measures the error of its integrals."""
    phase = np.pi * np.arange(nodes)
    return np.stack([np.cos(phase), np.cos(0.95 * phase), np.sin(0.95 * phase)], axis=1) / np.pi


def _roughness(mass: Values) -> Values:
    waves = _waves(mass.shape[1])
    if mass.ndim == 2:
        return abs(mass @ waves).max(1)
    lines = [mass.transpose(0, 2, 1) @ waves, mass @ waves]
    # A ridge can alias along each line and yet leave a smooth marginal. A line's total errs by the square.
    return np.max([np.maximum(abs(x.sum(1)), abs(x).sum(1) ** 2).max(1) for x in lines], axis=0)


def _next_window(axis: Axis, heights: Values, density: Values, depth: float) -> tuple[Values, Values]:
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
    target: Target, total: int, rows: Values, window: Values, nodes: int
) -> tuple[Grid, Values, Values]:
    """The grid on `window`, the next window, and whether it is more nodes that are needed."""
    rule = _RULES[len(window)]
    axes = tuple(Axis.spanning(*each, nodes) for each in window)  # type: ignore[call-arg]
    points, lengths = zip(*(axis.nodes(nodes) for axis in axes), strict=True)
    logs = _evaluate(target, total, rows, list(points))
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


def integrate(target: Target, total: int = 1) -> Iterator[Grid]:
    """The posteriors of `total` datasets, in groups as they finish."""
    sizes = _RULES[target.size].sizes
    start = target.prior.centre()[:, None] * np.array([[1, 1, 1, 0]]) + np.array([[-_REACH, _REACH, 0, 3]])
    windows = np.repeat(start[:, :, None], total, axis=2)
    level, active = np.zeros(total, int), np.ones(total, bool)
    for number in range(_ROUNDS):
        for step, group in [
            (step, np.flatnonzero(active & (level == step))) for step in np.unique(level[active])
        ]:
            for rows in np.array_split(
                group, min(len(group), -(-len(group) * sizes[step] ** target.size // _POINTS))
            ):
                grid, windows[:, :, rows], settled = _round(
                    target, total, rows, windows[:, :, rows], sizes[step]
                )
                level[rows] += (settled & (number > 0)) | (number % 5 == 4)
                hopeless = (level[rows] == len(sizes)) | (number == _ROUNDS - 1)
                done = grid.converged | hopeless | ((grid.log_evidence == -np.inf) & (number >= 4))
                active[rows[done]] = False
                if done.any():
                    yield grid.take(done)


def log_evidence(target: Target, total: int = 1) -> Values:
    """The log of each target's integral, or NaN where it was not found."""
    values = np.empty(total)
    for grid in integrate(target, total):
        values[grid.rows] = np.where(
            grid.converged | (grid.log_evidence == -np.inf), grid.log_evidence, np.nan
        )
    return values
