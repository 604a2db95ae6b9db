"""What the tests say of each cell: the pools of one period, group and cluster, which share a prevalence.

The likelihoods run in JAX for the sampler, and in NumPy for the search that shapes its coordinates.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int, Real
from scipy.special import expit

from jaxpool.assay import Assay
from jaxpool.core.arrays import AnyArray, HostArray
from jaxpool.core.trees import namespace, pytree, static
from jaxpool.models.validated.study import Validation

ACCURACIES = ("sensitivity", "specificity")
_BLOCK = 256  # rows are padded to a multiple of this, so that seasons of like size share a program
_LOWEST, _STEP, _NODES = -24.0, 0.125, 289  # a table's logits; a cubic's error is 1e-6 of the curvature


class Rows(NamedTuple):
    """Pools of one result, added up by cell and size."""

    cell: Int[AnyArray, " row"]
    size: Float[AnyArray, " row"]
    number: Float[AnyArray, " row"]


@pytree
class Counts:
    """Pools that share no member. An accuracy with a validation study is sampled, as a standardised logit."""

    positive: Rows
    negative: Rows
    known: Float[AnyArray, "2"]
    studies: Float[AnyArray, "uncertain 2"]  # the two shapes of each beta prior
    uncertain: tuple[str, ...] = static()
    sensitive: bool = static()  # whether the accuracy is known, and a negative pool is sure to be clean

    @property
    def cell(self) -> Int[AnyArray, " term"]:
        return np.concatenate([self.positive.cell, self.negative.cell])

    def accuracy(self, shift: Float[AnyArray, "*draw uncertain"]) -> Float[AnyArray, "*draw uncertain"]:
        xp = namespace(self, shift)
        right, wrong = (xp.broadcast_to(x, shift.shape) for x in self.studies.T)
        return 1 / (1 + wrong / right * xp.exp(-shift * xp.sqrt(1 / right + 1 / wrong)))

    def log_prior(self, shift: Float[AnyArray, " uncertain"]) -> Real[AnyArray | np.floating, ""]:
        xp, value = namespace(self, shift), self.accuracy(shift)
        return (self.studies[:, 0] * xp.log(value) + self.studies[:, 1] * xp.log1p(-value)).sum()

    def terms(
        self, logit: Float[AnyArray, " cell"], shift: Float[AnyArray, " uncertain"]
    ) -> list[Float[AnyArray, " _"]]:
        """The log-likelihood up to a constant, in parts that belong end to end to the entries of `cell`."""
        xp, sampled = namespace(self, logit), self.accuracy(shift)
        sensitivity, specificity = (
            sampled[self.uncertain.index(name)] if name in self.uncertain else self.known[i]
            for i, name in enumerate(ACCURACIES)
        )
        gap, log_clean = xp.maximum(sensitivity + specificity - 1, 1e-300), -xp.logaddexp(0.0, logit)
        hit, miss = (log_clean[rows.cell] * rows.size for rows in (self.positive, self.negative))
        hit = xp.log(1 - specificity - gap * xp.expm1(hit) + 1e-300)
        if not self.sensitive:
            miss = xp.log(1 - sensitivity + gap * xp.exp(miss) + 1e-300)
        return [hit * self.positive.number, miss * self.negative.number]


@pytree
class Tabulated:
    """Any protocol, as a cubic spline through each cell's log-likelihood. It is straight beyond its ends."""

    cubics: Float[AnyArray, "cell piece 4"]  # highest power first
    uncertain: tuple[str, ...] = static(default=())

    @property
    def cell(self) -> Int[AnyArray, " term"]:
        return np.arange(len(self.cubics))

    def accuracy(self, shift: Float[AnyArray, "*draw uncertain"]) -> Float[AnyArray, "*draw uncertain"]:
        return shift

    def log_prior(self, shift: Float[AnyArray, " uncertain"]) -> Real[AnyArray | np.floating, ""]:
        return shift.sum()

    def terms(
        self, logit: Float[AnyArray, " cell"], shift: Float[AnyArray, " uncertain"]
    ) -> list[Float[AnyArray, " _"]]:
        xp, along = namespace(self, logit), logit[: len(self.cubics)] - _LOWEST
        piece = xp.clip(xp.floor(along / _STEP), 0, _NODES - 2).astype(int)
        a, b, c, d = self.cubics[self.cell, piece].T
        beyond = along - piece * _STEP
        x = xp.where(beyond < 0, 0, xp.where(beyond > _STEP, _STEP, beyond))
        return [((a * x + b) * x + c) * x + d + ((3 * a * x + 2 * b) * x + c) * (beyond - x)]


Evidence: TypeAlias = Counts | Tabulated


def counted(
    cell: Int[HostArray, " row"],
    size: Real[HostArray, " row"],
    count: Int[HostArray, " row"],
    positive: Int[HostArray, " row"],
    assay: Assay,
    studies: Mapping[str, Validation],
) -> Counts:
    sensitive, negative = bool(assay.sensitivity == 1) and not studies, count - positive
    if sensitive:  # then a cell's negative pools are as one large pool, up to a constant
        individuals = np.bincount(cell, size * 1.0 * negative)
        negatives = _rows(np.arange(len(individuals)), individuals, (individuals > 0) * 1)
    else:
        negatives = _rows(cell, size, negative)
    shapes = np.array([(x.correct + 1, x.tested - x.correct + 1) for x in studies.values()], float)
    known = np.array([assay.sensitivity, assay.specificity], float)
    return Counts(
        _rows(cell, size, positive), negatives, known, shapes.reshape(-1, 2), (*studies,), sensitive
    )


def _rows(
    cell: Int[HostArray, " row"], size: Real[HostArray, " row"], number: Int[HostArray, " row"]
) -> Rows:
    sizes, kind = np.unique(size, return_inverse=True)
    pairs, pair = np.unique((cell * len(sizes) + kind)[number > 0], return_inverse=True)
    spare = (0, -len(pairs) % _BLOCK if len(pairs) else _BLOCK)
    return Rows(
        np.pad(pairs // len(sizes), spare),
        np.pad(sizes[pairs % len(sizes)] * 1.0, spare, constant_values=1),
        np.pad(np.bincount(pair, number[number > 0]) * 1.0, spare),
    )


def tabulated(log_likelihood: Callable[[HostArray], HostArray]) -> Tabulated:
    """From a function of some prevalences, whose result has the axes (prevalence, cell)."""
    from scipy.interpolate import CubicSpline

    logits = _LOWEST + _STEP * np.arange(_NODES)
    return Tabulated(np.ascontiguousarray(CubicSpline(logits, log_likelihood(expit(logits))).c.T))
