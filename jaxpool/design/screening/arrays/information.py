"""The Fisher information on prevalence of an array's row and column counts."""

import functools

import jax
import numpy as np
from jaxtyping import Float

from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.core.batching.compiling import top_level_jit
from jaxpool.core.logs import Risk
from jaxpool.design.screening.arrays.grid import Grid
from jaxpool.protocols.arrays.tally import (
    LONGEST_SIDE,
    line_tables,
    log_covered,
    log_true_counts,
    with_master,
)


def _covered_with_slope(
    prevalence: Float[Array, ""],
) -> tuple[Float[Array, "1 row column"], Float[Array, "1 row column"]]:
    return jax.jvp(lambda p: log_covered(Risk.at(p), LONGEST_SIDE, LONGEST_SIDE), (prevalence,), (1.0,))


@functools.lru_cache(8)
def _covered(prevalence: float) -> tuple[Float[HostArray, "1 row column"], ...]:
    """One table serves every shape, so a search compiles nothing more."""
    return tuple(map(np.asarray, top_level_jit(_covered_with_slope, quick=True)(prevalence)))


def array_information(
    protocol: Grid, p: float, sensitivity: Float[AnyArray, "stage"], specificity: Float[AnyArray, "stage"]
) -> float:
    rows, columns = (line_tables(side, sensitivity[-1:], specificity[-1:]) for side in protocol.shape)
    seen = np.exp((with_master(rows, sensitivity[:1], specificity[:1]) if protocol.master else rows).log)[0]
    (covered, slope), (r, c) = _covered(p), protocol.shape
    true = np.exp(log_true_counts(covered, np.log1p([-p]), r, c)[0])
    score = slope[0, : r + 1, : c + 1] - (r * c - np.outer(np.arange(r + 1), np.arange(c + 1))) / (1 - p)
    tables = [seen @ each @ np.exp(columns.log[0]).T for each in (true, true * score)]
    chance, change = (np.append(x[:-1, :-1], x[-1, -1] * protocol.master) for x in tables)
    return float((change[chance > 0] ** 2 / chance[chance > 0]).sum())
