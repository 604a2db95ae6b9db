"""The exact distribution of an array's positive rows and columns, in sums of positive terms only.

The numbers of truly positive rows and columns come first. Each then passes through the assay.
"""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, Key

from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.core.logs import LOG_ZERO, Risk, log_choose
from jaxpool.core.trees import is_traced, namespace, pytree, static
from jaxpool.protocols.blocks import pad_to
from jaxpool.protocols.chances import Chances

LONGEST_SIDE = 48
_SMALL = 400  # individuals
_MILD = -300  # a log-probability whose square, which second derivatives divide by, does not underflow


def log_covered(risk: Risk, rows: int, columns: int) -> Float[Array, "node row column"]:
    """The log-probability that an i x j array has a positive in every line, with axes (prevalence, i, j).

    A new row must fill the columns that are still empty, or else hold any positive. The recursion is divided
    by p^j, which for j >= i keeps it between 1 and i^j at every prevalence. Symmetry gives the rest.
    """
    j = np.arange(max(rows, columns) + 1)
    empty = np.maximum(j[None, :] - j[:, None], 0)  # with axes (columns filled before, columns)
    ways = np.array([[math.comb(after, before) * (before < after) for after in j] for before in j], float)
    still_empty = jnp.exp(risk.log_negative[:, None, None] * empty[None])
    any_positive = -jnp.expm1(risk.log_negative[:, None] * j[None, :])

    def add_row(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        scaled, fills = state
        return ((scaled[:, :, None] * fills).sum(1) + scaled * any_positive, fills * still_empty), scaled

    start = jnp.zeros_like(any_positive).at[:, 0].set(1), jnp.broadcast_to(ways, still_empty.shape)
    scaled = jax.lax.scan(add_row, start, length=min(rows, columns) + 1)[1].swapaxes(0, 1)
    short, long = (f.outer(j[: rows + 1], j[: columns + 1]) for f in (np.minimum, np.maximum))
    possible = ((short > 0) | (long == 0))[None]
    logs = (
        jnp.log(jnp.where(possible, scaled[:, short, long], 1))
        + risk.log_positive[:, None, None] * long[None]
    )
    return jnp.where(possible, logs, LOG_ZERO)


def log_true_counts(
    covered: Float[AnyArray, "node _ _"], log_negative: Float[AnyArray, "node"], rows: int, columns: int
) -> Float[AnyArray, "node row column"]:
    """Of i truly positive rows and j truly positive columns, with axes (prevalence, i, j)."""
    i, j = np.arange(rows + 1)[:, None], np.arange(columns + 1)[None, :]
    ways, outside = log_choose(rows, i) + log_choose(columns, j), rows * columns - i * j
    return covered[:, : rows + 1, : columns + 1] + ways[None] + log_negative[:, None, None] * outside[None]


def _line_table(lines: int, sensitivity: Float[AnyArray, ""], specificity: Float[AnyArray, ""]) -> Chances:
    seen, true, hits = np.ix_(*[np.arange(lines + 1)] * 3)
    valid = (hits <= true) & (hits <= seen) & (seen - hits <= lines - true)
    hits, misses, false, clear = (
        np.where(valid, x, 0) for x in (hits, true - hits, seen - hits, lines - true - seen + hits)
    )
    ways = np.where(valid, log_choose(hits + misses, hits) + log_choose(false + clear, false), LOG_ZERO)
    chances = namespace(sensitivity, specificity).stack(
        [sensitivity, 1 - sensitivity, 1 - specificity, specificity]
    )
    powers = Chances.of(chances)[:, None] ** np.arange(lines + 1.0)[None]
    terms = Chances(ways) * powers[0, hits] * powers[1, misses] * powers[2, false] * powers[3, clear]
    return terms.sum(2).map(lambda leaf: pad_to(leaf, lines + 2, 0))


_known_line_table = functools.lru_cache(256)(_line_table)


def line_tables(
    lines: int, sensitivity: Float[AnyArray, "kind"], specificity: Float[AnyArray, "kind"]
) -> Chances:
    """The chance of a count of positive lines, with axes (kind, count seen, true count).

    One more count, `lines + 1`, stands for lines that were not tested.
    """
    if is_traced(sensitivity, specificity):
        return jax.vmap(functools.partial(_line_table, lines))(sensitivity, specificity)
    return Chances.stack(
        [_known_line_table(lines, *pair) for pair in zip(sensitivity, specificity, strict=True)]
    )


def with_master(
    rows: Chances, sensitivity: Float[AnyArray, "kind"], specificity: Float[AnyArray, "kind"]
) -> Chances:
    """The rows' tables joined with the master pool's result, which is negative if they were not tested."""
    xp = namespace(sensitivity, specificity)
    seen, true = (np.arange(length) for length in rows.log.shape[1:])
    tested = (seen < seen.max())[None, :, None]
    sensitivity, specificity = sensitivity[:, None, None], specificity[:, None, None]
    infected = xp.where(tested, sensitivity, 1 - sensitivity)
    clean = xp.where(tested, 1 - specificity, specificity)
    return rows * Chances.of(xp.where(true[None, None, :] > 0, infected, clean))


@pytree
class ArrayBlocks:
    """For each kind of array, every pairing of some results of its rows with some of its columns."""

    rows: Chances  # of each result, with axes (kind, result, true count)
    columns: Chances

    @property
    def cost(self) -> int:
        return math.prod(self.columns.log.shape[-3:]) * self.rows.log.shape[-1]

    def chances(self, risk: Risk) -> Chances:
        shape = self.rows.log.shape[-1] - 1, self.columns.log.shape[-1] - 1
        true = log_true_counts(log_covered(risk, *shape), risk.log_negative, *shape)
        half = (Chances(true[:, None, None]) * self.columns[None, :, :, None]).sum(4)
        whole = (half[:, :, None] * self.rows[None, :, :, None]).sum(4)
        return whole.map(lambda leaf: leaf.reshape(len(true), -1))


@functools.lru_cache(64)
def _arrangements(rows: int, columns: int) -> Float[HostArray, "positives row column"]:
    """The ways to place S positives in exactly i rows and j columns, with axes (S, i, j)."""
    i, j = np.arange(rows + 1)[:, None], np.arange(columns + 1)[None, :]
    ways = np.zeros((rows * columns + 1, rows + 1, columns + 1))
    ways[0, 0, 0] = 1
    for placed, (old, new) in enumerate(itertools.pairwise(ways)):
        new += old * np.maximum(i * j - placed, 0)
        new[1:] += (old * (rows - i) * j)[:-1]
        new[:, 1:] += (old * i * (columns - j))[:, :-1]
        new[1:, 1:] += (old * (rows - i) * (columns - j))[:-1, :-1]
        new /= placed + 1
    return ways


@pytree
class ArrayPolynomials:
    """The blocks of `ArrayBlocks` as sums of W_S p^S (1 - p)^(N - S), which is one matrix product."""

    weights: Float[AnyArray, "positives block"]

    @classmethod
    def of(
        cls, rows: Float[AnyArray, "kind _ _"], columns: Float[AnyArray, "kind _ _"]
    ) -> "ArrayPolynomials | None":
        """For small arrays and a known assay under which no result is too unlikely to do without logs."""
        shape = rows.shape[2] - 1, columns.shape[2] - 1
        if is_traced(rows, columns) or shape[0] * shape[1] > _SMALL or rows.min() + columns.min() < _MILD:
            return None
        weights = np.exp(rows)[None] @ _arrangements(*shape)[:, None] @ np.exp(columns).swapaxes(1, 2)[None]
        return cls(weights.reshape(1, len(weights), -1))

    @property
    def cost(self) -> int:
        return sum(self.weights.shape[-2:])

    def chances(self, risk: Risk) -> Chances:
        positives = np.arange(len(self.weights) * 1.0)[None, :]
        kernels = risk.log_positive[:, None] * positives + risk.log_negative[:, None] * positives[:, ::-1]
        return Chances(jnp.log(jnp.exp(kernels) @ self.weights))


@pytree
class ArraySampler:
    """Draws every individual, and then every test."""

    lines: tuple[
        Float[AnyArray, "array"], Float[AnyArray, "array"]
    ]  # each array's sensitivity and specificity
    master: tuple[Float[AnyArray, "array"], Float[AnyArray, "array"]] | None
    cluster: Int[AnyArray, "array"]
    shape: tuple[int, int] = static()

    def draw(self, key: Key[Array, ""], prevalence: Float[Array, "cluster"]) -> Int[Array, "array"]:
        (rows, columns), arrays = self.shape, len(self.cluster)
        noise = jax.random.uniform(key, (arrays, (rows + 1) * (columns + 1))).reshape(arrays, rows + 1, -1)
        cells = noise[:, 1:, 1:] < prevalence[self.cluster][:, None, None]

        def positives(true: Array, noise: Array, accuracy: tuple[AnyArray, AnyArray]) -> Array:
            return (noise < jnp.where(true, accuracy[0][:, None], 1 - accuracy[1][:, None])).sum(1)

        code = positives(cells.any(2), noise[:, 1:, 0], self.lines) * (columns + 2)
        code += positives(cells.any(1), noise[:, 0, 1:], self.lines)
        if self.master is None:
            return code
        opened = positives(cells.any((1, 2))[:, None], noise[:, 0, :1], self.master) > 0
        return jnp.where(opened, code, (rows + 2) * (columns + 2) - 1)
