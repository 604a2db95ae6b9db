"""Densities on product grids, and their marginal distributions.

Along each axis the nodes are x = centre + scale * sinh(t), evenly spaced in t. A smooth density that has died
out at both ends is then its own sinc series, whose integrals converge exponentially (Stenger, 1993).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpool.core.arrays import HostArray
from jaxpool.errors import InputError

_MOST_ROUNDS = 200
_SLACK = 0.8  # within a cell the density varies by less than this factor, so below it the series is at fault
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
    centre: Float[HostArray, "dataset 1"]
    scale: Float[HostArray, "dataset 1"]
    first: Float[HostArray, "dataset 1"]
    step: Float[HostArray, "dataset 1"]

    @classmethod
    def spanning(
        cls,
        low: Float[HostArray, "dataset"],
        high: Float[HostArray, "dataset"],
        centre: Float[HostArray, "dataset"],
        scale: Float[HostArray, "dataset"],
        nodes: int,
    ) -> "Axis":
        first, last = (np.arcsinh((end - centre) / scale) for end in (low, high))
        return cls(*(x[:, None] for x in (centre, scale, first, (last - first) / (nodes - 1))))

    def at(self, position: Float[HostArray, "#dataset value"]) -> Float[HostArray, "dataset value"]:
        """The coordinate at a fractional node number."""
        return self.centre + self.scale * np.sinh(self.first + self.step * position)

    def position(self, x: Float[HostArray, "#dataset value"]) -> Float[HostArray, "dataset value"]:
        return (np.arcsinh((x - self.centre) / self.scale) - self.first) / self.step

    def nodes(self, number: int) -> tuple[Float[HostArray, "dataset node"], Float[HostArray, "dataset node"]]:
        """Their coordinates, and the length that each stands for."""
        growth = np.exp(self.first + self.step * np.arange(number))
        up, down = growth * (self.scale / 2), (self.scale / 2) / growth
        return self.centre + up - down, (up + down) * self.step


@functools.cache
def _sinc_matrices(nodes: int) -> tuple[Float[HostArray, "node node"], Float[HostArray, "node node"]]:
    """From a density at the nodes to its integral, and to its slope."""
    from scipy.special import sici

    lag = np.arange(nodes)[None, :] - np.arange(nodes)[:, None]
    return 0.5 + sici(np.pi * lag)[0] / np.pi, np.where(
        lag == 0, 0, (-1.0) ** lag / np.where(lag == 0, 1, lag)
    )


def marginal(
    values: Float[HostArray, "dataset ..."], axis: int, reduce: np.ufunc = np.add
) -> Float[HostArray, "dataset node"]:
    """Of values with axes (dataset, node) or (dataset, node, node)."""
    return values if values.ndim == 2 else reduce.reduce(values, 2 - axis)


class Grid(NamedTuple):
    """The posteriors of the datasets `rows`."""

    rows: Int[HostArray, "dataset"]
    axes: tuple[Axis, ...]
    mass: Float[HostArray, "dataset ..."]
    log_evidence: Float[HostArray, "dataset"]
    converged: Bool[HostArray, "dataset"]

    def take(self, chosen: Bool[HostArray, "dataset"]) -> "Grid":
        axes = tuple(Axis(*(field[chosen] for field in axis)) for axis in self.axes)
        return Grid(
            self.rows[chosen], axes, self.mass[chosen], self.log_evidence[chosen], self.converged[chosen]
        )

    def along(self, axis: int) -> tuple[Float[HostArray, "dataset node"], Float[HostArray, "dataset node"]]:
        """The nodes of one axis, and the mass at each."""
        return self.axes[axis].nodes(self.mass.shape[1])[0], marginal(self.mass, axis)

    def _curves(
        self, axis: int
    ) -> tuple[
        Float[HostArray, "dataset node"], Float[HostArray, "dataset node"], Float[HostArray, "dataset node"]
    ]:
        density = marginal(self.mass, axis)
        integral, slope = _sinc_matrices(density.shape[1])
        return density @ integral, density, density @ slope

    def cdf(self, axis: int, x: Float[HostArray, "#dataset value"]) -> Float[HostArray, "dataset value"]:
        last = self.mass.shape[1] - 1
        position = np.clip(self.axes[axis].position(x), 0, last)
        cell = np.minimum(position.astype(int), last - 1)
        value = _polynomial(_quintic(self._curves(axis), cell), position - cell)[0]
        return np.where(position == 0, 0, np.where(position == last, 1, np.clip(value, 0, 1)))

    def quantile(
        self, axis: int, probability: Float[HostArray, "#dataset value"]
    ) -> Float[HostArray, "dataset value"]:
        curves = self._curves(axis)
        below = (curves[0][:, None, :] < probability[:, :, None]).sum(2)
        cell = np.clip(below - 1, 0, self.mass.shape[1] - 2)
        coefficients, fraction = _quintic(curves, cell), np.full(cell.shape, 0.5)
        for _ in range(6):
            value, slope = _polynomial(coefficients, fraction)
            fraction = np.clip(fraction - (value - probability) / np.maximum(slope, 1e-300), 0, 1)
        return self.axes[axis].at(cell + fraction)

    def refined(self) -> tuple[Float[HostArray, "..."], float]:
        """The first dataset's sinc series in small cells, and their width in nodes.

        The series rings, and so leaves a trace of mass where the density has none.
        """
        mass, nodes = self.mass[0], self.mass.shape[1]
        fine = max(nodes, 4096 if mass.ndim == 1 else 1024)
        step = (nodes - 1) / fine
        finer = np.sinc((np.arange(fine)[:, None] + 0.5) * step - np.arange(nodes)[None, :])
        mass = np.maximum(finer @ mass if mass.ndim == 1 else finer @ mass @ finer.T, 0)
        return mass / mass.sum(), step

    def draw(
        self, log_density: Callable[[HostArray], HostArray], generator: np.random.Generator, number: int
    ) -> Float[HostArray, "draw coordinate"]:
        """Independent draws for the first dataset: the series proposes, and the density rejects."""
        mass, step = self.refined()
        total, points, wanted = np.cumsum(mass), np.empty((number, mass.ndim)), np.arange(number)
        for _ in range(_MOST_ROUNDS):
            left = len(wanted)
            cells = np.unravel_index(np.searchsorted(total, total[-1] * generator.random(left)), mass.shape)
            log_proposal = np.log(mass[cells])
            for i, (axis, cell) in enumerate(zip(self.axes, cells, strict=True)):
                x = axis.at((cell + generator.random(left))[None] * step)
                log_proposal -= np.log(np.hypot(axis.scale, x - axis.centre) * axis.step * step)[0]
                points[wanted, i] = x[0]
            log_ratio = log_density(points[wanted]) - self.log_evidence[0] - log_proposal
            wanted = wanted[~(log_ratio > np.log(_SLACK) - generator.exponential(size=left))]
            if not len(wanted):
                return points
        raise InputError('The grid is too far from this posterior to draw from it. Use method="nuts".')


def _quintic(
    curves: tuple[Float[HostArray, "dataset node"], ...], cell: Int[HostArray, "dataset value"]
) -> Float[HostArray, "6 dataset value"]:
    ends = [np.take_along_axis(curve, cell + side, 1) for side in (0, 1) for curve in curves]
    return np.tensordot(_QUINTIC.T, np.stack(ends), 1)


def _polynomial(
    coefficients: Float[HostArray, "6 dataset value"], x: Float[HostArray, "dataset value"]
) -> tuple[Float[HostArray, "dataset value"], Float[HostArray, "dataset value"]]:
    value, slope = coefficients[-1], np.zeros_like(x)
    for coefficient in coefficients[-2::-1]:
        value, slope = value * x + coefficient, slope * x + value
    return value, slope
