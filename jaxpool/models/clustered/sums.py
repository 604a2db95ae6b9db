"""The clustered log-likelihood and two derivatives, from a few weighted sums over the nodes.

A beta's log-density is linear in two terms of each node, so the derivatives of a sum over the nodes are sums
weighted by products of those terms. One matrix product gives them all. The nodes are the lattice's where that
resolves the beta. Otherwise they follow it, as `beta_mixture` places them.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Bool, Float

from jaxpool.core import elementary
from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.batching import lanes
from jaxpool.core.logs import LOG_ZERO
from jaxpool.core.solvers import newton
from jaxpool.core.solvers.linalg import pair, symmetric
from jaxpool.models.clustered.beta_mixture import Window, shapes_of
from jaxpool.models.clustered.lattice import POWERS, Lattice, products
from jaxpool.protocols.base import Tally

_BLOCK = 32  # moving nodes at a time: enough for most narrow betas
_STRETCH = 1.08  # of their steps, to that of the lattice, where it saves a block


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _sum(power: tuple[int, int], sums: Array, first: Array, second: Array) -> Array:
    """One of the `sums`, as a function of the two terms' factors in the log-density."""
    return sums[POWERS.index(power)]


@functools.partial(_sum.defjvp, symbolic_zeros=True)
def _(power: tuple[int, int], primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    raised = zip(((power[0] + 1, power[1]), (power[0], power[1] + 1)), tangents[1:], strict=True)
    terms = [_sum(each, *primals) * change for each, change in raised if not isinstance(change, SymbolicZero)]
    return _sum(power, *primals), functools.reduce(jnp.add, terms)


def _along(axis: int, function: Callable[..., Array]) -> Callable[..., Array]:
    def derivative(*point: Array) -> Array:
        def varied(value: Array) -> Array:
            return function(*point[:axis], value, *point[axis + 1 :])

        return jax.jvp(varied, (point[axis],), (np.float64(1),))[1]

    return derivative


class Sums(NamedTuple):
    """Each unit's sums and ends are divided by the exponential of its scale."""

    moments: Float[Array, "6 3"]
    units: Float[Array, "6 unit"]
    ends: Float[Array, "2 unit"]  # the likelihoods at prevalences 0 and 1
    offset: Float[Array, ""]  # the log-likelihood that those scales leave out
    centre: Float[Array, ""]  # the prevalence from which the terms are measured

    def probabilities(self, prevalence: Array, total: Array) -> Float[Array, "unit"]:
        """Given the sum of the shapes. This is `beta_mixture.normalise`, in single numbers."""
        factors = total, (prevalence - self.centre) * total
        negative, positive, both = jnp.unstack(_sum((0, 0), self.moments, *factors))
        factor = prevalence * (1 - prevalence) * total / ((1 + total) * both)
        value = factor * _sum((0, 0), self.units, *factors)
        for mean, other, held, end in zip(
            (1 - prevalence, prevalence),
            (prevalence, 1 - prevalence),
            (negative, positive),
            self.ends,
            strict=True,
        ):
            value += (mean - factor * held) * jnp.where(other * total < 1, end, 0)
        return value

    def expand(self, vector: Float[Array, "2"], weight: Float[AnyArray, "unit"]) -> newton.Point:
        """One direction at a time, which keeps every array small and every zero out of the program."""
        prevalence, inverse = vector[0], 1 / vector[1]
        first, second = _along(0, self.probabilities), _along(1, self.probabilities)
        each = self.probabilities, first, second, _along(0, first), _along(0, second), _along(1, second)
        value, *derivatives = (function(prevalence, inverse - 1) for function in each)
        value = lanes.once(value + 1e-300)
        p, s, pp, ps, ss = (x / value for x in derivatives)
        terms = elementary.log(value), p, s, pp - p * p, ps - p * s, ss - s * s
        value, p, s, pp, ps, ss = (term @ weight for term in terms)
        slope = -inverse * inverse  # of the sum of the shapes, in the correlation
        hessian = symmetric(pp, ps * slope, slope * (slope * ss - 2 * inverse * s))
        return newton.Point(vector, value + self.offset, pair(p, s * slope), hessian)


def _sums_of(rows: Float[Array, "row node"], powers: Float[AnyArray, "6 node"]) -> Float[Array, "6 row"]:
    """With the large factor on the left, where a CPU reads it without first making a copy."""
    return lanes.once(rows @ powers.T).T


class Table(NamedTuple):
    """A dataset's likelihoods on the lattice."""

    likelihood: Float[Array, "unit node"]  # over each unit's largest
    log_scale: Float[Array, "unit"]
    log_ends: Float[Array, "2 unit"]
    tests: Float[Array, ""]
    individuals: Float[Array, ""]
    offset: Float[Array, ""]

    @classmethod
    def of(cls, tally: Tally, lattice: Lattice, logs: Float[Array, "unit point"]) -> "Table":
        """`logs` are at the lattice's `risk`."""
        scale = logs.max(1)
        likelihood = elementary.exp(logs[:, : lattice.nodes] - scale[:, None])
        offset = scale @ tally.weight + tally.constant
        return cls(likelihood, scale, logs[:, :2].T, tally.most_tests(), tally.largest_unit(), offset)

    def sums(self, tally: Tally, lattice: Lattice, vector: Float[Array, "2"]) -> tuple[Sums, Bool[Array, ""]]:
        """And whether they are accurate."""
        p, total = vector[0], 1 / vector[1] - 1
        weights = lanes.once(elementary.exp(total * lattice.log_kernel(p)))

        def weighted(rows: AnyArray) -> Float[Array, "6 row"]:
            """Of rows that the batch shares, which then makes one product."""
            stacked = rows.T[:, None, :] * lattice.powers.T[:, :, None]
            return (weights @ stacked.reshape(len(weights), -1)).reshape(6, -1)

        if tally.listed:
            moments, units = jnp.split(weighted(jnp.concatenate([lattice.moments, self.likelihood])), [3], 1)
        else:
            moments, units = (
                weighted(lattice.moments),
                _sums_of(self.likelihood, weights[None] * lattice.powers),
            )
        in_range = jnp.where(tally.weight > 0, units[0], 1).min() > 1e-100
        accurate = (vector[1] >= lattice.least_correlation(self.tests, self.individuals, p)) & in_range
        return Sums(moments, units, self.likelihood[:, :2].T, self.offset, jnp.zeros(())), accurate

    def moving_sums(self, tally: Tally, vector: Float[Array, "2"]) -> Sums:
        """For any parameters, in bounded memory."""
        prevalence, shapes = vector[0], shapes_of(vector[0], vector[1])
        window = Window.of(self.individuals, self.tests, shapes)
        number = _BLOCK * jnp.ceil(window.needed() / (_STRETCH * _BLOCK))

        def add_block(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            first, top, moments, units = state
            nodes = window.nodes(number, first + np.arange(_BLOCK))
            up, down = lanes.once(nodes.log_ratios(prevalence))
            terms = prevalence * up + (1 - prevalence) * down, up - down
            powers, log_weights = products(*terms, nodes.width), (shapes[0] + shapes[1]) * terms[0]
            logs = lanes.once(tally.log_probabilities(lanes.once(nodes.risk())).T + log_weights[None, :])
            higher = jnp.maximum(top, logs.max(1))
            units = units * lanes.once(elementary.exp(top - higher))[None, :] + _sums_of(
                elementary.exp(logs - higher[:, None]), powers
            )
            moments += powers @ (nodes.moments() * lanes.once(elementary.exp(log_weights))[None, :]).T
            return first + _BLOCK, higher, moments, units

        # An end holds mass only if its shape is small, and then its likelihood may be all that a unit has.
        log_ends = jnp.where(shapes[:, None] < 1, self.log_ends, LOG_ZERO)
        start = 0 * number, jnp.maximum(*log_ends), jnp.zeros((6, 3)), jnp.zeros((6, len(self.log_scale)))
        _, top, moments, units = jax.lax.while_loop(lambda state: state[0] < number, add_block, start)
        return Sums(
            moments,
            units,
            elementary.exp(log_ends - top[None, :]),
            top @ tally.weight + tally.constant,
            prevalence,
        )


def expand(tally: Tally, lattice: Lattice, table: Table, vector: Float[Array, "2"]) -> newton.Point:
    sums, accurate = table.sums(tally, lattice, vector)
    needed = ~accurate & ~jnp.isnan(vector[0])
    return lanes.only_if(needed, lambda: table.moving_sums(tally, vector), sums).expand(vector, tally.weight)
