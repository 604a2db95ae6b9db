"""Coefficients from which to climb."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpool.core.arrays import Array
from jaxpool.core.solvers.scan import highest_peaks
from jaxpool.regression.likelihood import links
from jaxpool.regression.likelihood.cells import Cells
from jaxpool.regression.likelihood.cliffs import Cliffs
from jaxpool.regression.likelihood.results import Results

_SCAN = 1 / (1 + np.exp(np.linspace(16, -7, 72)))
_MODES = 3
_STEEPNESS = (4.0, 30.0)  # a slope beside a cliff's maximum, and nearly the cliff itself


def common_prevalences(cells: Cells, results: Results, *, scan: bool, uneven: bool) -> Float[Array, "start"]:
    """The best for everyone, and with `scan` the peaks that pools of different sizes can give."""
    if not scan and (guess := results.guess()) is not None:
        return guess[None]
    size = cells.total(jnp.ones(cells.weight.shape))
    values = jax.lax.map(lambda x: results.log_probabilities(size * x).sum(), np.log1p(-_SCAN))
    # On a plateau, start from its inner edge, where there is still a slope.
    high = values >= values.max() - 0.5
    best = jnp.where(high[0] & ~high[-1], high.argmin() - 1, high.argmax())
    if not (scan and uneven):
        return jnp.asarray(_SCAN)[best][None]
    peaks = highest_peaks(values, _MODES)
    return jnp.asarray(_SCAN)[jnp.append(best, jnp.where(abs(peaks - best) > 2, peaks, best))]


def level(cells: Cells, prevalences: Float[Array, "start"]) -> Float[Array, "start coefficient"]:
    """The nearest to each of these prevalences in every row."""
    return jnp.outer(links.predictor(cells.link, prevalences), cells.flat[0]) - cells.flat[1:]


def tilted(cells: Cells, start: Float[Array, "coefficient"]) -> Float[Array, "2 coefficient"]:
    """With slopes either way, which leave the mean of the linear predictor as it is."""
    columns = jnp.asarray(cells.covariates).reshape(len(start), -1)
    spread = columns.std(1)
    slopes = jnp.where(spread > 1e-9 * cells.scale, 1 / (spread * np.sqrt(len(spread)) + 1e-300), 0)
    return start[None] + jnp.outer(np.array([1.0, -1.0]), slopes - (slopes @ columns.mean(1)) * cells.flat[0])


def steep(
    cells: Cells, results: Results, fitted: Float[Array, "coefficient"]
) -> Float[Array, "start coefficient"]:
    """The best cliff of each steepness."""
    cliffs = Cliffs.of(cells, fitted)
    rows = jnp.stack([jnp.concatenate([cliffs.at(x), cliffs.at(-x)]) for x in _STEEPNESS])
    return jax.lax.map(lambda rows: highest(cells, results, rows, 1)[0], rows)


def highest(
    cells: Cells, results: Results, rows: Float[Array, "candidate coefficient"], number: int
) -> Float[Array, "start coefficient"]:
    """By the likelihood without clusters."""

    def value(row: Array) -> Array:
        return results.log_probabilities(cells.log_clean(cells.predictor(row))).sum()

    values = jax.lax.map(value, rows, batch_size=16)
    return rows[jax.lax.top_k(jnp.where(jnp.isnan(values), -np.inf, values), min(number, len(rows)))[1]]
