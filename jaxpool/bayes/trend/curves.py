"""A Gaussian process over time, as a weighted sum of basis functions."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import solve_triangular

from jaxpool.core.arrays import HostArray

# The covariance at two arrays of times, element by element, for a given range.
Kernel: TypeAlias = Callable[[HostArray, HostArray, float], HostArray]

MOST_KNOTS = 320  # the work of a gradient grows with them; beyond this, not every tested period is one
_NUGGET = 1e-10  # keeps the factor of a very smooth process real


def matern(first: HostArray, second: HostArray, reach: float) -> HostArray:
    """Matérn's covariance of order 3/2, whose curves have a slope. At `reach` apart it is about a half."""
    distance = np.sqrt(3) * abs(first - second) / reach
    return (1 + distance) * np.exp(-distance)


def knots_among(times: Int[HostArray, " time"]) -> Int[HostArray, " knot"]:
    return times[np.linspace(0, len(times) - 1, min(len(times), MOST_KNOTS)).round().astype(int)]


class Curve:
    """The process of unit scale. Standard normal weights give it exactly at the knots.

    Only tested periods are knots, so that a gap or a forecast adds nothing to what is sampled.
    """

    def __init__(self, kernel: Kernel, knots: Int[HostArray, " knot"], reach: float):
        self.kernel, self.knots, self.reach = kernel, knots, reach
        covariance = kernel(knots[:, None], knots[None, :], reach)
        self._factor = np.linalg.cholesky(covariance + _NUGGET * covariance.max() * np.eye(len(knots)))

    def basis(self, times: Int[HostArray, " time"]) -> Float[HostArray, "time knot"]:
        covariance = self.kernel(self.knots[:, None], times[None, :], self.reach)
        return solve_triangular(self._factor, covariance, lower=True).T

    def values(
        self, times: Int[HostArray, " time"]
    ) -> tuple[Float[HostArray, "time knot"], Float[HostArray, " time"]]:
        """The basis, and the variance that the knots leave open."""
        basis = self.basis(times)
        return basis, np.maximum(self.kernel(times, times, self.reach) - (basis**2).sum(1), 0)

    def steps(
        self, times: Int[HostArray, " time"]
    ) -> tuple[Float[HostArray, "time knot"], Float[HostArray, " time"]]:
        """The same for the change since the period before."""
        before = times - 1
        basis = self.basis(times) - self.basis(before)
        now, then, both = (
            self.kernel(a, b, self.reach) for a, b in ((times, times), (before, before), (times, before))
        )
        return basis, np.maximum(now + then - 2 * both - (basis**2).sum(1), 0)
