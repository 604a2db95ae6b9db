"""A change of each coordinate that makes a skewed posterior nearly normal, for the sampler's sake.

The logit of a rare prevalence or of a weak correlation has a long exponential tail beside a steep side. NUTS
then needs small steps, and mixes slowly. The Jacobian is included, so a poor fit costs only speed.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.core.solvers.roots import bisect
from jaxpool.core.trees import namespace

_SCORES = np.linspace(-2, 2, 21)


def _tails(u: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Curves that grow as u² to the right and to the left, and their rate of growth."""
    xp = namespace(u)
    root = xp.sqrt(u**2 + 4)
    return ((root + u) / 2) ** 2, ((root - u) / 2) ** 2, 2 / root


class Warp(NamedTuple):
    """Each coordinate is shift + slope * u, plus a multiple of each tail, plus `lean` times the first."""

    shift: Float[AnyArray, "coordinate"]
    slope: Float[AnyArray, "coordinate"]
    right: Float[AnyArray, "coordinate"]
    left: Float[AnyArray, "coordinate"]
    lean: Float[AnyArray, "coordinate"]

    @classmethod
    def identity(cls, size: int) -> "Warp":
        return cls(np.zeros(size), np.ones(size), np.zeros(size), np.zeros(size), np.zeros(size))

    def fitted(self, draws: Float[HostArray, "draw coordinate"], first: int) -> "Warp":
        """To the quantiles of rough draws of the `first` coordinates."""
        from scipy.optimize import nnls
        from scipy.special import ndtr

        fields, (right, left, _) = np.array(self), _tails(_SCORES)
        draws = draws - draws[:, :1] * np.asarray(self.lean)
        curves = np.stack([_SCORES, right, -left], axis=1)
        for i, quantiles in enumerate(np.quantile(draws[:, :first], ndtr(_SCORES), axis=0).T):
            if quantiles[-1] > quantiles[0]:
                weights = nnls(curves - curves.mean(0), quantiles - quantiles.mean())[0]
                weights[0] = max(weights[0], 0.3 * weights.sum())  # or one side would flatten out
                fields[:4, i] = np.mean(quantiles - curves @ weights), *weights
        return Warp(*fields)

    def place(self, u: Float[AnyArray, "coordinate"]) -> Float[AnyArray, "coordinate"]:
        right, left, _ = _tails(u)
        x = self.shift + self.slope * u + self.right * right - self.left * left
        return x + self.lean * x[0]

    def log_slope(self, u: Float[Array, "coordinate"]) -> Float[Array, ""]:
        right, left, rate = _tails(u)
        return jnp.log(self.slope + rate * (self.right * right + self.left * left)).sum()

    def locate(self, x: Float[HostArray, "coordinate"]) -> Float[HostArray, "coordinate"]:
        """The inverse of `place`, on the host. Tails are unreliable far out, so it stays within 30."""
        upright, x = self._replace(lean=0 * self.lean), x - np.asarray(self.lean) * x[0]
        return bisect(lambda u: upright.place(u) < x, np.full(len(x), -30.0), np.full(len(x), 30.0))
