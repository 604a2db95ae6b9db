"""The expectation of a cluster's likelihood over a beta-distributed prevalence.

Whatever the protocol and assay, the likelihood of N individuals is a sum of P^S (1 - P)^(N - S) with
coefficients that are never negative. A rule that integrates those N + 1 kernels to a relative error
therefore integrates every likelihood to that error. On an arcsine-like scale they all have one width,
so evenly spaced nodes do it with about 4 sqrt(N) points. docs/mathematics.md has the details.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxpool.core.logs import LOG_ZERO, Risk
from jaxpool.core.trees import Values
from jaxpool.protocols.base import Tally

# In units of a kernel's standard deviation. Together they give a relative error near 1e-11.
_STEP = 0.85
_TAIL = 7.2  # beyond an end, where the nodes thin out double-exponentially
_MARGIN = 8.0  # beyond the outermost kernel, where that is far from the end

_STENCIL = np.arange(-4.0, 5.0)
# Rows that turn values on the stencil into the first four derivatives.
_DIFFERENCES = np.linalg.inv(np.vander(_STENCIL, increasing=True))[1:5] * np.array([[1], [2], [6], [24]])
_SERIES_LIMIT = 5e-5
_LEAST_CORRELATION = 1e-24


class Nodes(NamedTuple):
    positive: Values
    negative: Values
    width: Values  # each node's share of the logit axis, up to a constant
    spacing: Values

    def risk(self) -> Risk:
        """Of the nodes, followed by the two ends."""
        log_positive = jnp.where(self.positive < 0.5, jnp.log(self.positive), jnp.log1p(-self.negative))
        log_negative = jnp.where(self.positive < 0.5, jnp.log1p(-self.positive), jnp.log(self.negative))
        ends = np.array([LOG_ZERO, 0.0])
        return Risk(jnp.concatenate([log_positive, ends]), jnp.concatenate([log_negative, ends[::-1]]))


def nodes_needed(trials: float) -> int:
    """To cover the whole range, where `trials` is the individuals plus the sum of the beta's shapes."""
    return math.ceil((math.sqrt(12 * (trials + 4)) + 2 * _TAIL) / _STEP) + 1


def nodes_for(capacity: int) -> int:
    """Enough for any parameters, rounded up to one of a few sizes."""
    needed = nodes_needed(capacity + 62)  # shapes up to 31 keep the window open to both ends
    unit = max(32, 1 << (needed.bit_length() - 2))
    return max(96, -(-needed // unit) * unit)


def place_nodes(number: int, individuals: Values, shapes: Values) -> Nodes:
    """Nodes for the kernels of a beta with these shapes, after any result on that many individuals."""
    length = jnp.sqrt(12 * (individuals + shapes.sum() + 4))
    angle = jnp.arctan2(jnp.sqrt(shapes), jnp.sqrt(individuals + shapes[::-1])) / 3
    outermost = 2 * length * jnp.sin(angle) * jnp.cos(np.pi / 6 - angle)  # inverts the cubic below
    first, last = jnp.where(outermost > _MARGIN + 3, outermost - _MARGIN, -_TAIL)
    spacing = (length - last - first) / (number - 1)
    steps = np.arange(number)
    distance = jnp.stack([first + spacing * steps, last + spacing * steps[::-1]])
    bend = 0.3 * jnp.exp(-distance / 2)
    (left, right), slope = (
        jax.nn.softplus(distance / 2 - bend),
        jax.nn.sigmoid(distance / 2 - bend) * (1 + bend),
    )
    t, u = left / (left + right), right / (left + right)
    width = (slope[0] / left + slope[1] / right) / ((1 + 2 * t) * (1 + 2 * u))
    return Nodes(t * t * (1 + 2 * u), u * u * (1 + 2 * t), width, spacing)


def shapes_of(prevalence: Values, correlation: Values) -> Values:
    return jnp.stack([prevalence, 1 - prevalence]) * (1 / correlation - 1)


def normalise(prevalence: Values, correlation: Values, sums: Values) -> tuple[Values, Values]:
    """The factor that makes weights probabilities, and the masses left for prevalences 0 and 1.

    `sums` holds the weighted sums of 1 - P, P and their product. The product vanishes at both ends, so
    its known mean fixes the factor even when a tiny shape puts nearly all the mass beyond the nodes.
    """
    factor = prevalence * (1 - prevalence) * (1 - correlation) / sums[2]
    left_over = jnp.stack([1 - prevalence, prevalence]) - factor * sums[:2]
    return factor, jnp.where(shapes_of(prevalence, correlation) < 1, left_over, 0)


def _log_ratio(value: Values, centre: Values, difference: Values) -> Values:
    return jnp.where(abs(difference) < centre / 2, jnp.log1p(difference / centre), jnp.log(value / centre))


def _quadrature(tally: Tally, prevalence: Values, correlation: Values, number: int) -> Values:
    shapes = shapes_of(prevalence, correlation)
    fixed, p = stop_gradient(shapes), stop_gradient(prevalence)
    nodes = place_nodes(number, stop_gradient(tally.largest_unit()), fixed)
    # Relative to the mean, since the two terms of a narrow beta's log-density nearly cancel.
    shift = jnp.where(p < 0.5, nodes.positive - p, 1 - p - nodes.negative)
    up, down = _log_ratio(nodes.positive, p, shift), _log_ratio(nodes.negative, 1 - p, -shift)
    log_weight = fixed[0] * up + fixed[1] * down + jnp.log(nodes.width)
    # The nodes stay put under differentiation: parameters act through `change` alone, which equals 1.
    change = jnp.exp((shapes[0] - fixed[0]) * up + (shapes[1] - fixed[1]) * down)
    moments = jnp.stack([nodes.negative, nodes.positive, nodes.positive * nodes.negative], axis=1)
    factor, ends = normalise(prevalence, correlation, change @ (jnp.exp(log_weight)[:, None] * moments))
    scale, end_scale = stop_gradient(factor), jnp.stack([1 - p, p])
    log_mass = jnp.concatenate(
        [log_weight + jnp.log(scale), jnp.where(fixed < 1, jnp.log(end_scale), LOG_ZERO)]
    )
    terms = log_mass[:, None] + tally.log_probabilities(nodes.risk())
    top = stop_gradient(terms.max(0))
    total = jnp.concatenate([change * (factor / scale), ends / end_scale]) @ jnp.exp(terms - top[None, :])
    # Only a traced design can hold more individuals than the nodes were counted for.
    return top + jnp.log(total) * jnp.where(nodes.spacing <= 1.05 * _STEP, 1, jnp.nan)


def _series(tally: Tally, prevalence: Values, correlation: Values) -> tuple[Values, Values]:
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


def log_mixture(tally: Tally, prevalence: Values, correlation: Values, number: int) -> Values:
    """Each unit's log-probability. Near correlation 0 the rule's derivatives cancel, so a series serves."""
    series, smallness = _series(tally, prevalence, correlation)
    tiny = correlation < _LEAST_CORRELATION
    quadrature = _quadrature(tally, prevalence, jnp.where(tiny, 0.5, correlation), number)
    return jnp.where(tiny | (smallness < _SERIES_LIMIT), series, quadrature)
