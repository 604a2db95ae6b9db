"""The exact distribution of an array's positive rows and columns, in sums of positive terms only.

The numbers of truly positive rows and columns come first. Each then passes through the assay.
"""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxpool.core.logs import LOG_ZERO, Risk, log_choose
from jaxpool.core.trees import Values, is_traced, namespace, pytree, static
from jaxpool.protocols.blocks import log_of, log_sum

LONGEST_SIDE = 48
_SMALL = 400  # individuals
_MILD = -300  # a log-probability whose square, which second derivatives divide by, does not underflow


def log_covered(risk: Risk, rows: int, columns: int) -> Values:
    """The log-probability that an i x j array has a positive in every line, with axes (prevalence, i, j).

    A new row must fill the columns that are still empty, or else hold any positive. The recursion is divided
    by p^j, which for j >= i keeps it between 1 and i^j at every prevalence. Symmetry gives the rest.
    """
    j = np.arange(max(rows, columns) + 1)
    empty = np.maximum(j[None, :] - j[:, None], 0)  # with axes (columns filled before, columns)
    ways = np.array([[math.comb(after, before) * (before < after) for after in j] for before in j], float)
    still_empty = jnp.exp(risk.log_negative[:, None, None] * empty[None])
    any_positive = -jnp.expm1(risk.log_negative[:, None] * j[None, :])

    def add_row(state: tuple[Values, Values], _: None) -> tuple[Values, Values]:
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


def log_true_counts(covered: Values, log_negative: Values, rows: int, columns: int) -> Values:
    """Of i truly positive rows and j truly positive columns, with axes (prevalence, i, j)."""
    i, j = np.arange(rows + 1)[:, None], np.arange(columns + 1)[None, :]
    ways, outside = log_choose(rows, i) + log_choose(columns, j), rows * columns - i * j
    return covered[:, : rows + 1, : columns + 1] + ways[None] + log_negative[:, None, None] * outside[None]


def _line_table(lines: int, sensitivity: Values, specificity: Values) -> Values:
    seen, true, hits = np.ix_(*[np.arange(lines + 1)] * 3)
    valid = (hits <= true) & (hits <= seen) & (seen - hits <= lines - true)
    hits, misses, false, clear = (
        np.where(valid, x, 0) for x in (hits, true - hits, seen - hits, lines - true - seen + hits)
    )
    ways = np.where(valid, log_choose(hits + misses, hits) + log_choose(false + clear, false), LOG_ZERO)
    infected = hits * log_of(sensitivity) + misses * log_of(1 - sensitivity)
    table = log_sum(ways + infected + false * log_of(1 - specificity) + clear * log_of(specificity), 2)
    return namespace(table).pad(table, ((0, 1), (0, 0)))


_known_line_table = functools.lru_cache(256)(_line_table)


def line_tables(lines: int, sensitivity: Values, specificity: Values) -> Values:
    """The log-probability of a count of positive lines, with axes (accuracy, count seen, true count).

    One more count, `lines + 1`, stands for lines that were not tested.
    """
    if is_traced(sensitivity, specificity):
        return jax.vmap(functools.partial(_line_table, lines))(sensitivity, specificity)
    return np.stack([_known_line_table(lines, *pair) for pair in zip(sensitivity, specificity, strict=True)])


def with_master(rows: Values, sensitivity: Values, specificity: Values) -> Values:
    """The rows' tables joined with the master pool's result, which is negative if they were not tested."""
    xp = namespace(rows, sensitivity, specificity)
    seen, true = np.arange(rows.shape[1])[None, :, None], np.arange(rows.shape[2])[None, None, :]
    sensitivity, specificity, tested = (
        sensitivity[:, None, None],
        specificity[:, None, None],
        seen < seen.max(),
    )
    infected = xp.where(tested, sensitivity, 1 - sensitivity)
    return rows + log_of(xp.where(true > 0, infected, xp.where(tested, 1 - specificity, specificity)))


@pytree
class ArrayBlocks:
    """For each kind of array, every pairing of some results of its rows with some of its columns."""

    rows: Values  # the log-probability of each result, with axes (kind, result, true count)
    columns: Values

    @property
    def cost(self) -> int:
        kinds, results, true = self.columns.shape[-3:]
        return kinds * results * true * self.rows.shape[-1]

    def log_probabilities(self, risk: Risk) -> Values:
        shape = self.rows.shape[-1] - 1, self.columns.shape[-1] - 1
        true = log_true_counts(log_covered(risk, *shape), risk.log_negative, *shape)
        half = log_sum(true[:, None, None] + self.columns[None, :, :, None], 4)
        return log_sum(half[:, :, None] + self.rows[None, :, :, None], 4).reshape(len(true), -1)


@functools.lru_cache(64)
def _arrangements(rows: int, columns: int) -> Values:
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

    weights: Values  # (S, block)

    @classmethod
    def of(cls, rows: Values, columns: Values) -> "ArrayPolynomials | None":
        """For small arrays and a known assay under which no result is too unlikely to do without logs."""
        shape = rows.shape[2] - 1, columns.shape[2] - 1
        if is_traced(rows, columns) or shape[0] * shape[1] > _SMALL or rows.min() + columns.min() < _MILD:
            return None
        weights = np.exp(rows)[None] @ _arrangements(*shape)[:, None] @ np.exp(columns).swapaxes(1, 2)[None]
        return cls(weights.reshape(1, len(weights), -1))

    @property
    def cost(self) -> int:
        return sum(self.weights.shape[-2:])

    def log_probabilities(self, risk: Risk) -> Values:
        positives = np.arange(len(self.weights) * 1.0)[None, :]
        kernels = risk.log_positive[:, None] * positives + risk.log_negative[:, None] * positives[:, ::-1]
        return jnp.log(jnp.exp(kernels) @ self.weights)


@pytree
class ArraySampler:
    """Draws every individual, and then every test."""

    lines: tuple[Values, Values]  # each array's sensitivity and specificity
    master: tuple[Values, Values] | None
    cluster: Values
    shape: tuple[int, int] = static()

    @property
    def cost(self) -> int:
        return self.cluster.shape[-1] * self.shape[0] * self.shape[1]

    def draw(self, key: Values, prevalence: Values) -> Values:
        (rows, columns), arrays = self.shape, len(self.cluster)
        noise = jax.random.uniform(key, (arrays, (rows + 1) * (columns + 1))).reshape(arrays, rows + 1, -1)
        cells = noise[:, 1:, 1:] < prevalence[self.cluster][:, None, None]

        def positives(true: Values, noise: Values, accuracy: tuple[Values, Values]) -> Values:
            return (noise < jnp.where(true, accuracy[0][:, None], 1 - accuracy[1][:, None])).sum(1)

        code = positives(cells.any(2), noise[:, 1:, 0], self.lines) * (columns + 2)
        code += positives(cells.any(1), noise[:, 0, 1:], self.lines)
        if self.master is None:
            return code
        opened = positives(cells.any((1, 2))[:, None], noise[:, 0, :1], self.master) > 0
        return jnp.where(opened, code, (rows + 2) * (columns + 2) - 1)
