"""The expectation of a cluster's likelihood over a beta-distributed prevalence.

Whatever the protocol and assay, the likelihood of N individuals is a sum of P^S (1 - P)^(N - S) with
coefficients that are never negative. A rule that integrates those N + 1 kernels to a relative error
therefore integrates every likelihood to that error. On an arcsine-like scale they all have one width,
so evenly spaced nodes do it with about 4 sqrt(N) points. docs/mathematics.md has the details.
"""

import math
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Float, Real

from jaxpool.core import elementary
from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.batching import lanes
from jaxpool.core.logs import LOG_ZERO, Risk
from jaxpool.core.solvers.linalg import pair, total
from jaxpool.core.trees import namespace
from jaxpool.protocols.chances import Chances

# In units of a kernel's standard deviation. Together they give a relative error near 1e-11.
_STEP = 0.85
TAIL = 7.2  # beyond an end, where the nodes thin out double-exponentially
_MARGIN = 8.0  # beyond the outermost kernel, where that is far from the end

_SIDE = np.array([[1.0], [-1.0]])
_ENDS = np.array([[LOG_ZERO, 0], [0, LOG_ZERO]])  # the risks at prevalences 0 and 1
_STENCIL = np.arange(-4.0, 5.0)
# Rows that turn values on the stencil into the first four derivatives.
_DIFFERENCES = np.linalg.inv(np.vander(_STENCIL, increasing=True))[1:5] * np.array([[1], [2], [6], [24]])
_SERIES_LIMIT = 5e-5
_LEAST_CORRELATION = 1e-24


class Nodes(NamedTuple):
    chances: Float[Array, "2 node"]  # of a positive and of a negative
    width: Float[Array, "node"]  # each node's share of the logit axis, up to a constant

    def risk(self) -> Risk:
        return Risk(*jnp.unstack(elementary.log_near_one(self.chances, -self.chances[::-1])))

    def moments(self) -> Float[Array, "3 node"]:
        """What `normalise` needs the sums of."""
        positive, negative = self.chances
        return jnp.stack([negative, positive, positive * negative])

    def log_ratios(self, prevalence: Float[Array, ""]) -> Float[Array, "2 node"]:
        """Of the chances to their means, since the two terms of a narrow beta's log-density nearly cancel."""
        mean = pair(prevalence, 1 - prevalence)[:, None]
        shift = jnp.where(prevalence < 0.5, self.chances[0] - mean[0], mean[1] - self.chances[1])
        return elementary.log_near_one(self.chances / mean, _SIDE * shift[None] / mean)


class Window(NamedTuple):
    """The part of the range that holds a beta after any result, in units of a kernel's standard deviation."""

    gaps: Float[Array, "2"]  # from each end of the range, or negative to take in its tail
    span: Float[Array, ""]

    @classmethod
    def of(cls, individuals: Array, tests: Array, shapes: Float[Array, "2"]) -> "Window":
        """No result says more than that all are negative, or than one positive individual in each test."""
        trials = individuals + total(shapes) + 4
        length, seen = jnp.sqrt(12 * trials), pair(individuals, tests)
        angle = jnp.arctan2(jnp.sqrt(shapes), jnp.sqrt(seen + shapes[::-1])) / 3
        outermost = 2 * length * jnp.sin(angle) * jnp.cos(np.pi / 6 - angle)  # inverts the cubic below
        margin = _MARGIN * jnp.sqrt(trials / (seen + total(shapes) + 4))
        # The kernels of small shapes have a heavier tail towards the end.
        gaps = jnp.maximum(outermost - margin * (1 + 2 / outermost), -TAIL)
        return cls(gaps, length - total(gaps))

    def needed(self) -> Float[Array, ""]:
        return self.span / _STEP + 1

    def nodes(self, number: int | Array, steps: Real[AnyArray, "node"]) -> Nodes:
        """Some of `number` evenly spaced ones."""
        distance = self.gaps[:, None] + self.span / (number - 1) * jnp.where(
            _SIDE > 0, steps[None], number - 1 - steps[None]
        )
        thinning = lanes.once(0.3 * elementary.exp(-distance / 2))
        y = distance / 2 - thinning
        small = lanes.once(elementary.exp(-abs(y)))
        sides = lanes.once(jnp.maximum(y, 0) + elementary.log1p(small))  # the softplus
        slopes = jnp.where(y > 0, 1, small) / (1 + small) * (1 + thinning) / sides
        t = sides / (sides[0] + sides[1])[None]
        return Nodes(t * t * (1 + 2 * t[::-1]), (slopes[0] + slopes[1]) / ((1 + 2 * t[0]) * (1 + 2 * t[1])))


def nodes_needed(trials: float) -> int:
    """To cover the whole range, where `trials` is the individuals plus the sum of the beta's shapes."""
    return math.ceil((math.sqrt(12 * (trials + 4)) + 2 * TAIL) / _STEP) + 1


def nodes_for(capacity: int) -> int:
    """Enough for any parameters, rounded up to one of a few sizes."""
    needed = nodes_needed(capacity + 62)  # shapes up to 31 keep the window open to both ends
    unit = max(32, 1 << (needed.bit_length() - 2))
    return max(96, -(-needed // unit) * unit)


def shapes_of(prevalence: AnyArray, correlation: AnyArray) -> Array:
    return pair(prevalence, 1 - prevalence) * (1 / correlation - 1)


def normalise(prevalence: AnyArray, correlation: AnyArray, sums: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The factor that makes weights probabilities, and the masses left for prevalences 0 and 1.

    `sums` holds the weighted sums of 1 - P, P and their product. The product vanishes at both ends, so
    its known mean fixes the factor even when a tiny shape puts nearly all the mass beyond the nodes.
    """
    xp = namespace(prevalence, correlation, sums)
    factor = prevalence * (1 - prevalence) * (1 - correlation) / sums[2]
    means = xp.stack([1 - prevalence, prevalence])
    small = means[::-1] * (1 / correlation - 1)[None] < 1
    return factor, xp.where(small, means - factor[None] * sums[:2], 0)


class Units(Protocol):
    """The part of a `Tally` that a mixture needs."""

    def largest_unit(self) -> Float[Array, ""]: ...

    def log_probabilities(self, risk: Risk) -> Float[Array, "node unit"]: ...

    def chances(self, risk: Risk) -> Chances: ...


def _quadrature(tally: Units, prevalence: Array, correlation: Array, number: int) -> Float[Array, "unit"]:
    shapes = shapes_of(prevalence, correlation)
    fixed, p, individuals = stop_gradient((shapes, prevalence, tally.largest_unit()))
    window = Window.of(individuals, individuals, fixed)
    nodes = window.nodes(number, np.arange(number))
    up, down = nodes.log_ratios(p)
    log_weight = fixed[0] * up + fixed[1] * down + jnp.log(nodes.width)
    # The nodes stay put under differentiation: parameters act through `change` alone, which equals 1.
    change = jnp.exp((shapes[0] - fixed[0]) * up + (shapes[1] - fixed[1]) * down)
    sums = (jnp.exp(log_weight)[None, :] * nodes.moments()) @ change
    factor, ends = normalise(prevalence, correlation, sums)
    scale, end_scale = stop_gradient(factor), jnp.stack([1 - p, p])
    log_mass = jnp.concatenate(
        [log_weight + jnp.log(scale), jnp.where(fixed < 1, jnp.log(end_scale), LOG_ZERO)]
    )
    risk = Risk(*jnp.concatenate([jnp.stack(nodes.risk()), _ENDS], axis=1))
    terms = Chances(log_mass[:, None]) * tally.chances(risk)
    top = stop_gradient(terms.log.max(0))
    whole = jnp.concatenate([change * (factor / scale), ends / end_scale]) @ terms.scaled(-top[None, :])
    # Only a traced design can hold more individuals than the nodes were counted for.
    return top + jnp.log(whole) * jnp.where(window.needed() <= 1.05 * number, 1, jnp.nan)


def _series(tally: Units, prevalence: Array, correlation: Array) -> tuple[Array, Array]:
    """The expansion to second order in the correlation, and the size of its small parameter."""
    step = stop_gradient(0.02 * jnp.minimum(prevalence, 1 - prevalence))
    values = tally.log_probabilities(Risk.at(prevalence + step * _STENCIL))
    centre = values[len(_STENCIL) // 2]
    derivatives = _DIFFERENCES @ (values - centre[None, :])
    noise = stop_gradient(jnp.where(abs(derivatives) < 1e-14 * abs(centre)[None, :], derivatives, 0))
    first, second, third, fourth = derivatives - noise
    variance = prevalence * (1 - prevalence) * correlation / step**2
    skew = 2 * variance * (1 - 2 * prevalence) * correlation / step
    value = (
        centre
        + variance / 2 * (second + first**2)
        + skew / 6 * (third + first * (3 * second + first**2))
        + variance**2 / 8 * (fourth + 4 * first * third + 2 * second * (second + 2 * first**2))
    )
    return value, variance * (first**2 + abs(second)) + correlation * (abs(first) + 0.02) / step


def log_mixture(tally: Units, prevalence: Array, correlation: Array, number: int) -> Array:
    """Each unit's log-probability. Near correlation 0 the rule's derivatives cancel, so a series serves."""
    series, smallness = _series(tally, prevalence, correlation)
    tiny = correlation < _LEAST_CORRELATION
    quadrature = _quadrature(tally, prevalence, jnp.where(tiny, 0.5, correlation), number)
    return jnp.where(tiny | (smallness < _SERIES_LIMIT), series, quadrature)
