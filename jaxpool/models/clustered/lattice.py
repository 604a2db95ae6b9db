"""Nodes that no parameter moves, and a coarse grid of parameters. Both are planned on the host.

Each cluster's likelihood is then tabulated once for a fit. With r = -log(1 - P), a cluster of N individuals
in n tests and a beta with shapes a and b make an integrand whose curvature in log r is at most the lesser of
(N + a + b) r and n + a. So the nodes are even in the root of r at first, and then in its logarithm.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.core.logs import LOG_ZERO, Risk
from jaxpool.core.trees import namespace
from jaxpool.models.clustered.beta_mixture import TAIL, normalise

POWERS = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))

_STEP = 0.92  # in standard deviations of the integrand: a relative error near 1e-11
_LARGEST_RATE = 28.0
_SPARE = 5  # tests and individuals that stand for the moments and for the skew of a small shape
_ROOM = 4.0  # times the design's curvature. More leaves fewer betas too narrow, but adds nodes.
_MOST_TESTS = 400  # beyond these the lattice serves the grid alone


class Axis(NamedTuple):
    """Values whose coordinate log(value + below) - log(above - value) is evenly spaced."""

    below: Float[AnyArray, "*batch"]
    above: Float[AnyArray, "*batch"]
    first: Float[AnyArray, "*batch"]
    step: Float[AnyArray, "*batch"]

    @classmethod
    def spanning(cls, least: float, most: float, below: float, above: float, points: int) -> "Axis":
        first, last = (math.log((x + below) / (above - x)) for x in (least, most))
        return cls(*(np.array([x]) for x in (below, above, first, (last - first) / (points - 1))))

    def at(self, position: AnyArray) -> AnyArray:
        odds = namespace(self, position).exp(self.first + self.step * position)
        return (self.above * odds - self.below) / (1 + odds)

    def position(self, value: Float[Array, ""]) -> Float[Array, ""]:
        return (jnp.log((value + self.below) / (self.above - value)) - self.first) / self.step


class Lattice(NamedTuple):
    """The first two nodes are prevalences 0 and 1, which have no width. Every other node comes next.

    On the host each array has a leading axis of 1, as a batch shares it.
    """

    risk: Risk  # of the nodes, and then of the grid's rows
    powers: Float[AnyArray, "*batch 6 node"]  # of the two terms of a beta's log-density, times the width
    terms: Float[AnyArray, "*batch 2 node"]
    moments: Float[AnyArray, "*batch 3 node"]
    capacity: Float[AnyArray, "*batch 2"]  # the curvature that it resolves, in tests and in individuals
    prevalences: Axis
    correlations: Axis
    weights: Float[AnyArray, "*batch coarse point"]  # of the first nodes, at each point of the grid
    share: Float[AnyArray, "*batch point"]  # of those weights in each value: the rest is for correlation 0

    @property
    def nodes(self) -> int:
        return self.terms.shape[-1]

    def least_correlation(
        self, tests: Array, individuals: Array, prevalence: Array, load: float = 1
    ) -> Array:
        """That the nodes resolve. A `load` above 1 gives up digits."""
        return _least_correlation(self.capacity, (tests + _SPARE, individuals + _SPARE), prevalence, load)

    def log_kernel(self, prevalence: Float[Array, ""]) -> Float[Array, "node"]:
        """A beta's log-density, less its peak, over the sum of its shapes."""
        p = prevalence
        return self.terms[0] + p * self.terms[1] - (p * jnp.log(p) + (1 - p) * jnp.log(1 - p))


def _least_correlation(
    capacity: AnyArray, own: tuple[AnyArray, AnyArray], prevalence: AnyArray, load: float
) -> Array:
    """The design and the beta each use a share of both capacities, and the shares must sum to 1 at most."""
    xp = namespace(capacity, own, prevalence)
    spare = xp.maximum(load - own[0] / capacity[0] - own[1] / capacity[1], 0)
    return 1 / (1 + spare / (prevalence / capacity[0] + 1 / capacity[1]))


def _masses(terms: HostArray, width: HostArray, moments: HostArray, p: HostArray, d: HostArray) -> HostArray:
    logs = (1 / d - 1)[:, None] * (terms[:1] + p[:, None] * terms[1:])
    weights = width[None] * np.exp(logs - logs.max(1, keepdims=True))
    factor, ends = normalise(p, d, moments @ weights.T)
    return np.concatenate([np.maximum(ends, 0).T, factor[:, None] * weights[:, 2:]], axis=1)


def products(first: AnyArray, second: AnyArray, width: AnyArray) -> Float[AnyArray, "6 node"]:
    """The width times the `POWERS` of the two terms. Sums weighted by these give two derivatives."""
    xp, product = namespace(first, second, width), width[None, :]
    for term, powers in zip((first, second), np.transpose(POWERS), strict=True):
        for power in 1, 2:
            product = product * xp.where(powers[:, None] >= power, term[None, :], 1)
    return product


def _nodes(capacity: HostArray, multiple: int) -> tuple[HostArray, HostArray, HostArray]:
    """Their rates, their widths on the logit scale, and the capacity that rounding up their number gave."""
    scale, bend = capacity[0] / capacity[1], 2 * math.sqrt(capacity[0])
    length = TAIL + bend * math.asinh(math.sqrt(_LARGEST_RATE / scale))
    number = multiple * math.ceil((length / _STEP + 3) / multiple) - 2
    distance = np.linspace(0, length, number)[np.r_[0, 0, 0:number:2, 1:number:2]] - TAIL
    thinning = 0.3 * np.exp(-distance / 2)
    angle = 2 * np.logaddexp(0, distance / 2 - thinning) / bend
    rate = scale * np.sinh(angle) ** 2
    width = rate / -np.expm1(-rate) / np.tanh(angle) * (1 + thinning) / (1 + np.exp(thinning - distance / 2))
    width[:2] = 0
    return rate, width, capacity * (_STEP * (number - 1) / length) ** 2


@functools.lru_cache(64)
def lattice_for(
    individuals: int, tests: int, clusters: int, largest: float, *, fine: bool, pad: bool, room: float = _ROOM
) -> Lattice:
    """For clusters up to this size and correlations up to `largest`. A `fine` grid suits listed outcomes."""
    own = np.array([tests + _SPARE, individuals + _SPARE]) * min(1, _MOST_TESTS / tests)
    rate, width, capacity = _nodes(room * own, 128 if pad else 8)
    positive, negative = -np.expm1(-rate), np.exp(-rate)
    terms, moments = (
        np.stack([-rate, np.log(positive) + rate]),
        np.stack([negative, positive, positive * negative]),
    )

    rows, columns = (32, 12) if fine or pad else (24, 9)
    prevalences = Axis.spanning(0.3 / (individuals * clusters + 3), 0.98, 0, 1.1, rows)
    correlations = Axis.spanning(0, largest, min(1 / (individuals + 10), largest), 1.1 * largest, columns)
    p, d = np.meshgrid(
        prevalences.at(np.arange(rows)), correlations.at(np.arange(columns)).clip(0, 1 - 1e-12)
    )
    # A start needs three digits, so every other node will do. Narrower betas are interpolated.
    coarse, load = (slice(None), 2.5) if fine else (slice(len(rate) // 2 + 1), 0.85)
    resolved = np.maximum(d, _least_correlation(capacity, (own[0], own[1]), p, load))
    weights = _masses(terms[:, coarse], width[coarse], moments[:, coarse], p.ravel(), resolved.ravel())

    return Lattice(
        Risk(
            np.r_[LOG_ZERO, 0, np.log(positive[2:]), np.log(p[0])][None],
            np.r_[0, LOG_ZERO, -rate[2:], np.log1p(-p[0])][None],
        ),
        products(terms[0], terms[1], width)[None],
        terms[None],
        moments[None],
        capacity[None],
        prevalences,
        correlations,
        np.where(weights > 1e-30, weights, 0).T[None].astype(np.float32, order="C"),
        (d / resolved).reshape(1, -1).astype(np.float32),
    )
