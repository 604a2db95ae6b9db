"""The clustered log-likelihood on a coarse grid, and the starts that it suggests."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxpool.core import elementary
from jaxpool.core.arrays import Array
from jaxpool.core.batching import lanes
from jaxpool.core.solvers import scan
from jaxpool.core.solvers.linalg import pair
from jaxpool.core.solvers.scan import Starts
from jaxpool.models.clustered.lattice import Axis, Lattice
from jaxpool.models.clustered.sums import Table
from jaxpool.protocols.base import Tally

_ROUNDING = 1e-6  # of single precision, which is twice as fast and enough for a start
_DOUBT = 0.3  # in the height of a peak, from the coarse nodes and the interpolation
_LEVEL = 0.02  # a stretch this near the top can hide a peak between the columns
_MOST_STARTS = 5


class Grid(NamedTuple):
    values: Float[Array, "column row"]  # less `offset`. The first column is for no correlation.
    unclustered: Float[Array, "point"]  # that column in full precision, between prevalences 0 and 1
    offset: Float[Array, ""]
    prevalences: Axis
    correlations: Axis

    @classmethod
    def of(cls, tally: Tally, lattice: Lattice, table: Table, logs: Float[Array, "unit point"]) -> "Grid":
        """`logs` are at the lattice's `risk`."""

        def total(values: Array) -> Array:
            # Weights of the dataset's own keep the datasets on the left of the product.
            weight = tally.weight if tally.listed else tally.weight + 0 * table.offset
            return jnp.matmul(weight.astype(values.dtype), values, precision="highest")

        ends, rows = total(logs[:, :2]), total(logs[:, lattice.nodes :])
        line = jnp.maximum(jnp.concatenate([ends[:1], rows, ends[1:]]) + tally.constant - table.offset, -1e12)
        coarse = table.likelihood[:, : len(lattice.weights)].astype(jnp.float32)
        values = total(
            elementary.single_log(jnp.matmul(coarse, lattice.weights, precision="highest") + 1e-30)
        )
        first = line[None, 1:-1].astype(jnp.float32)
        values, share = values.reshape(-1, first.size), lattice.share.reshape(-1, first.size)
        return cls(
            share * values + (1 - share) * first,
            line,
            table.offset,
            lattice.prevalences,
            lattice.correlations,
        )

    def _correlation(self, column: Array) -> Array:
        return jnp.where(column == 0, 0, self.correlations.at(column))

    def _prevalence(self, row: Array) -> Array:
        """Rows beyond the ends stand for the bounds."""
        return jnp.where(row < 0, 0, jnp.where(row > self.values.shape[1] - 1, 1, self.prevalences.at(row)))

    def starts(self, unimodal: bool) -> Starts:
        """The peaks on the ridge of each correlation's best prevalence, and any others at correlation 0.

        There are no others if the likelihood is known to be `unimodal` there.
        """
        (columns, last), ends = self.values.shape, (self.unclustered[0], self.unclustered[-1])
        rows, heights = lanes.once(scan.ridge(self.values))
        # A peak at the grid's edge, or on the plateau of saturated pools, starts from the bound itself.
        slack = _ROUNDING * (100 + abs(ends[1]))
        at_zero = (rows == 0) & (heights <= ends[0])
        at_one = (heights <= ends[1] + slack) & ((rows == last - 1) | (heights >= ends[1] - slack))
        rows = jnp.where(at_zero, -1, jnp.where(at_one, last, rows))
        promise = scan.promises(heights, _ROUNDING)
        # Rounding can hide that a bound at correlation 0 is as high as the plateau that leads to it.
        at_zero, at_one = (((promise > -jnp.inf) | (np.arange(columns) == 0)) & x for x in (at_zero, at_one))
        promise = jnp.where(at_zero, ends[0], jnp.where(at_one, ends[1], promise))
        if not unimodal:
            # The ridge has already led away from the peak at correlation 0 that lies on it.
            places = np.arange(-1, last + 1)
            near = jnp.where(places == last, at_one.any(), abs(rows[1] - places) < 2.5)
            others = jnp.where(
                jnp.where(places < 0, at_zero.any(), near), -jnp.inf, scan.promises(self.unclustered)
            )
            promise = jnp.concatenate(lanes.once([promise, others]))

        def point(number: Int[Array, ""]) -> Array:
            peak = jnp.minimum(number, columns - 1)
            column, row = scan.refine(heights, peak)[0], rows[peak]
            between = scan.follow_curve(rows, peak, column)
            row = jnp.where(
                (abs(between - row) < 1.5) & (row >= 0) & (row < last), between.clip(0, last - 1), row
            )
            row, column = jnp.where(number < columns, row, number - columns - 1), column * (number < columns)
            row, column = lanes.once((row, column))
            return pair(self._prevalence(row.astype(float)), self._correlation(column.astype(float)))

        return Starts(promise + self.offset + _DOUBT, point, _MOST_STARTS)

    def _line(self, correlation: Array) -> Array:
        values = scan.interpolate(self.values, self.correlations.position(correlation))
        return jnp.concatenate([self.unclustered[:1], values, self.unclustered[-1:]])

    def starts_at(self, correlation: Float[Array, ""]) -> Starts:
        """Of the prevalence alone."""
        line = self._line(correlation)

        def point(number: Int[Array, ""]) -> Array:
            row = scan.refine(line[1:-1], jnp.clip(number - 1, 0, len(line) - 3))[0]
            return self._prevalence(jnp.where((number == 0) | (number == len(line) - 1), number - 1, row))[
                None
            ]

        return Starts(scan.contenders(line, _ROUNDING), point, _MOST_STARTS)

    def restarts(self, vector: Float[Array, "2"], fixed: Int[Array, ""]) -> Starts:
        """The other peaks along the line on which one parameter is as in `vector`."""
        row, column = self.prevalences.position(vector[0]), self.correlations.position(vector[1])
        across, along = scan.interpolate(self.values.T, row), self._line(vector[1])
        columns, rows = np.arange(len(across)), np.arange(len(along)) - 1
        peaks = scan.contenders(across, _ROUNDING, level=_LEVEL)
        promise = jnp.concatenate(
            [
                jnp.where((fixed == 0) & (abs(columns - column) > 1), peaks, -jnp.inf),
                jnp.where(
                    (fixed == 1) & (abs(rows - row.clip(-1, rows[-1])) > 1),
                    scan.contenders(along, _ROUNDING),
                    -jnp.inf,
                ),
            ]
        )

        def point(number: Int[Array, ""]) -> Array:
            other = pair(self._prevalence(number - len(across) - 1.0), self._correlation(number * 1.0))
            return jnp.where(np.arange(2) == fixed, vector, other)

        return Starts(promise, point, _MOST_STARTS)
