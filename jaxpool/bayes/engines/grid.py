"""Densities on product grids, and their marginal distributions.

Along each axis the nodes are x = centre + scale * sinh(t), evenly spaced in t. A smooth density that has died
out at both ends is then its own sinc series, whose integrals converge exponentially (Stenger, 1993).
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxpool.core.trees import Values

# Rows give the coefficients of the quintic with a given value and two derivatives at 0, then at 1.
_QUINTIC = np.array(
    [
        [1, 0, 0, -10, 15, -6],
        [0, 1, 0, -6, 8, -3],
        [0, 0, 0.5, -1.5, 1.5, -0.5],
        [0, 0, 0, 10, -15, 6],
        [0, 0, 0, -4, 7, -3],
        [0, 0, 0, 0.5, -1, 0.5],
    ]
)


class Axis(NamedTuple):
    """Each field has axes (dataset, 1)."""

    centre: Values
    scale: Values
    first: Values
    step: Values

    @classmethod
    def spanning(cls, low: Values, high: Values, centre: Values, scale: Values, nodes: int) -> "Axis":
        first, last = (np.arcsinh((end - centre) / scale) for end in (low, high))
        return cls(*(x[:, None] for x in (centre, scale, first, (last - first) / (nodes - 1))))

    def at(self, position: Values) -> Values:
        """The coordinate at a fractional node number."""
        return self.centre + self.scale * np.sinh(self.first + self.step * position)

    def position(self, x: Values) -> Values:
        return (np.arcsinh((x - self.centre) / self.scale) - self.first) / self.step

    def nodes(self, number: int) -> tuple[Values, Values]:
        """Their coordinates, and the length that each stands for."""
        growth = np.exp(self.first + self.step * np.arange(number))
        up, down = growth * (self.scale / 2), (self.scale / 2) / growth
        return self.centre + up - down, (up + down) * self.step


@functools.cache
def _sinc_matrices(nodes: int) -> tuple[Values, Values]:
    """From a density at the nodes to its integral, and to its slope."""
    from scipy.special import sici

    lag = np.arange(nodes)[None, :] - np.arange(nodes)[:, None]
    return 0.5 + sici(np.pi * lag)[0] / np.pi, np.where(
        lag == 0, 0, (-1.0) ** lag / np.where(lag == 0, 1, lag)
    )


def marginal(values: Values, axis: int, reduce: np.ufunc = np.add) -> Values:
    """Of values with axes (dataset, node) or (dataset, node, node)."""
    return values if values.ndim == 2 else reduce.reduce(values, 2 - axis)


class Grid(NamedTuple):
    """The posteriors of the datasets `rows`."""

    rows: Values
    axes: tuple[Axis, ...]
    mass: Values
    log_evidence: Values
    converged: Values

    def take(self, chosen: Values) -> "Grid":
        axes = tuple(Axis(*(field[chosen] for field in axis)) for axis in self.axes)
        return Grid(
            self.rows[chosen], axes, self.mass[chosen], self.log_evidence[chosen], self.converged[chosen]
        )

    def along(self, axis: int) -> tuple[Values, Values]:
        """The nodes of one axis, and the mass at each."""
        return self.axes[axis].nodes(self.mass.shape[1])[0], marginal(self.mass, axis)

    def _curves(self, axis: int) -> tuple[Values, Values, Values]:
        density = marginal(self.mass, axis)
        integral, slope = _sinc_matrices(density.shape[1])
        return density @ integral, density, density @ slope

    def cdf(self, axis: int, x: Values) -> Values:
        """`x` has axes (dataset, value)."""
        last = self.mass.shape[1] - 1
        position = np.clip(self.axes[axis].position(x), 0, last)
        cell = np.minimum(position.astype(int), last - 1)
        value = _polynomial(_quintic(self._curves(axis), cell), position - cell)[0]
        return np.where(position == 0, 0, np.where(position == last, 1, np.clip(value, 0, 1)))

    def quantile(self, axis: int, probability: Values) -> Values:
        """`probability` has axes (dataset, value)."""
        curves = self._curves(axis)
        below = (curves[0][:, None, :] < probability[:, :, None]).sum(2)
        cell = np.clip(below - 1, 0, self.mass.shape[1] - 2)
        coefficients, fraction = _quintic(curves, cell), np.full(cell.shape, 0.5)
        for _ in range(6):
            value, slope = _polynomial(coefficients, fraction)
            fraction = np.clip(fraction - (value - probability) / np.maximum(slope, 1e-300), 0, 1)
        return self.axes[axis].at(cell + fraction)

    def draw(self, generator: np.random.Generator, number: int) -> Values:
        """Independent draws of the first dataset's coordinates, from the sinc series on a finer grid."""
        mass, nodes = self.mass[0], self.mass.shape[1]
        fine = max(nodes, 4096 if mass.ndim == 1 else 1024)
        step = (nodes - 1) / fine
        finer = np.sinc((np.arange(fine)[:, None] + 0.5) * step - np.arange(nodes)[None, :])
        mass = finer @ mass if mass.ndim == 1 else finer @ mass @ finer.T
        total = np.cumsum(np.maximum(mass, 0))
        cells = np.unravel_index(np.searchsorted(total, total[-1] * generator.random(number)), mass.shape)
        positions = [(cell + generator.random(number))[None] * step for cell in cells]
        return np.stack([axis.at(at)[0] for axis, at in zip(self.axes, positions, strict=True)], axis=1)


def _quintic(curves: tuple[Values, ...], cell: Values) -> Values:
    ends = [np.take_along_axis(curve, cell + side, 1) for side in (0, 1) for curve in curves]
    return np.tensordot(_QUINTIC.T, np.stack(ends), 1)


def _polynomial(coefficients: Values, x: Values) -> tuple[Values, Values]:
    value, slope = coefficients[-1], 0.0
    for coefficient in coefficients[-2::-1]:
        value, slope = value * x + coefficient, slope * x + value
    return value, slope
