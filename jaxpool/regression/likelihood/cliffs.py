"""Starts for the maxima that an imperfect assay allows.

Test errors can explain any result, so the likelihood stays finite where the prevalence drops from 1 to 0
across a plane of covariates. Each place for that cliff can hold a maximum of its own.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxpool.core.arrays import Array
from jaxpool.regression.likelihood import links
from jaxpool.regression.likelihood.cells import Cells

_WORK, _FEWEST, _MOST = 2**14, 16, 128  # places times the rows that cliffs pass through, and those rows
_HEIGHTS = np.array([0.0, -2.0])  # of the linear predictor at a cliff, from where half the pools are positive


class Cliffs(NamedTuple):
    """Lines of coefficients `base + steepness * direction`, along which one row's predictor stays put."""

    base: Float[Array, "cliff coefficient"]
    direction: Float[Array, "cliff coefficient"]  # with a standard deviation of 1 in the linear predictor

    @classmethod
    def of(cls, cells: Cells, fitted: Float[Array, "coefficient"]) -> "Cliffs":
        """Through each of some rows: one that faces that row, and one across the slope of `fitted`."""
        columns = cells.covariates.reshape(len(fitted), -1) / cells.scale[:, None]
        centred = columns - columns.mean(1, keepdims=True)
        spread = centred @ centred.T / cells.places
        # The outer rows matter most, so those chosen lie denser there.
        order = jnp.argsort((fitted * cells.scale + 1e-3) @ centred)
        number = min(cells.places, int(np.clip(_WORK // cells.places, _FEWEST, _MOST)))
        shares = np.linspace(0, 1, number)
        shares = shares if number == cells.places else np.sin(shares * np.pi / 2) ** 2
        rows = order[np.round(shares * (cells.places - 1)).astype(int)]
        facing = centred[:, rows].T @ jnp.linalg.pinv(spread, rtol=1e-10, hermitian=True)
        faces = [facing] + [jnp.broadcast_to(fitted * cells.scale, facing.shape)] * (len(fitted) > 2)
        direction, through = jnp.concatenate(faces), jnp.tile(columns[:, rows].T, (len(faces), 1))
        direction /= jnp.sqrt(abs(direction @ spread * direction).sum(1, keepdims=True) + 1e-20)
        direction = direction / cells.scale[None] - jnp.outer((direction * through).sum(1), cells.flat[0])
        half = links.predictor(cells.link, -jnp.expm1(np.log(0.5) * cells.cells / cells.weight.sum()))
        base = jnp.outer(half + _HEIGHTS, cells.flat[0]) - cells.flat[1:]
        return cls(jnp.repeat(base, len(direction), axis=0), jnp.tile(direction, (len(base), 1)))

    def at(self, steepness: float) -> Float[Array, "cliff coefficient"]:
        return self.base + steepness * self.direction

    def through(self, value: Float[Array, ""], index: Int[Array, ""]) -> Float[Array, "cliff coefficient"]:
        """Each as steep as gives one coefficient this value."""
        along = self.direction[:, index]
        steepness = (value - self.base[:, index]) * along / (along**2 + 1e-12)
        return (self.base + steepness[:, None] * self.direction).at[:, index].set(value)
