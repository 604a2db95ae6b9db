"""The likelihood of two infections, in parameters that fill a box.

The marginals and the prevalence of both fill a tetrahedron, while solvers search a box. So a search uses a
chart: one of the three in its own place, and two shares that can each run from 0 to 1.
"""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.logs import restore_infinity
from jaxpool.core.solvers import scan
from jaxpool.core.solvers.box import Box
from jaxpool.core.solvers.scan import Starts
from jaxpool.core.trees import pytree, static
from jaxpool.models.base import Problem
from jaxpool.protocols.multiplex.tally import MultiplexTally

Joint = Callable[[Array], Array]  # from parameters to the chances of neither, the first, the second and both

_SCAN_POINTS = 32
_RIVAL = 10.0  # a mode of one infection's own likelihood that is this far down cannot win jointly


def from_marginals(vector: Float[Array, "3"]) -> Float[Array, "4"]:
    first, second, both = vector
    joint = jnp.stack([(1 - first) - (second - both), first - both, second - both, both])
    return joint - jax.lax.stop_gradient(jnp.minimum(joint, 0))  # which rounding can leave below 0


def if_independent(vector: Float[Array, "2"]) -> Float[Array, "4"]:
    return given_first(vector[np.array([0, 1, 1])])


def given_first(vector: Float[Array, "3"]) -> Float[Array, "4"]:
    first, if_not, if_so = vector
    return jnp.stack([(1 - first) * (1 - if_not), first * (1 - if_so), (1 - first) * if_not, first * if_so])


def _given_second(vector: Float[Array, "3"]) -> Float[Array, "4"]:
    return given_first(vector[np.array([1, 0, 2])])[np.array([0, 2, 1, 3])]


def given_both(vector: Float[Array, "3"]) -> Float[Array, "4"]:
    """At low prevalences the three are nearly the chances of the states, so this chart suits a fit."""
    first, second, both = vector
    rest = (1 - both) * (1 - first)
    return jnp.stack([rest * (1 - second), (1 - both) * first, rest * second, both])


def _charts_of(joint: Float[Array, "4"]) -> Float[Array, "3 3"]:
    """The inverses of the three charts."""
    neither, first, second, both = joint

    def share(part: Array, rest: Array) -> Array:
        return part / jnp.maximum(part + rest, 1e-300)

    return jnp.array(
        [
            [first + both, share(second, neither), share(both, first)],
            [share(first, neither), second + both, share(both, second)],
            [share(first, neither + second), share(second, neither), both],
        ]
    )


@pytree
class JointProblem(Problem):
    """In any parameters. Where they are the two marginals alone, it can be searched as it stands."""

    tally: MultiplexTally
    chart: Joint = static()
    size: int = static()
    perfect: bool = static()  # each infection's own likelihood then has one maximum

    @property
    def cost(self) -> int:
        return self.tally.cost

    def joint(self, vector: Float[Array, "parameter"]) -> Float[Array, "4"]:
        return self.chart(vector)

    def log_likelihood(self, vector: Float[Array, "parameter"]) -> Float[Array, ""]:
        return self.tally.log_likelihood(self.joint(jnp.asarray(vector)))

    def closed_log_likelihood(self, vector: Float[Array, "parameter"]) -> Float[Array, ""]:
        return restore_infinity(self.log_likelihood(vector))

    def cluster_logs(self, vector: Float[Array, "parameter"]) -> Float[Array, "unit"]:
        """Of each row."""
        return restore_infinity((self.tally.log_probabilities(self.joint(vector)) * self.tally.weight).sum(1))

    def empty(self) -> Bool[Array, ""]:
        return self.tally.individuals() == 0

    def box(self) -> Box:
        return _box(jnp.full(self.size, 1 / (self.tally.individuals() + 10)))

    def starts(self) -> Starts:
        """At the maxima of each infection's own likelihood."""
        box = _box(1 / (self.tally.individuals()[None] + 10))
        least, most = box.limits()

        def at(position: AnyArray) -> Array:
            return least + (most - least) * position / (_SCAN_POINTS - 1)

        def peaks(values: Array) -> tuple[Array, Array]:
            promise = scan.promises(values)
            best = scan.first_largest(promise)
            others = jnp.where(np.arange(_SCAN_POINTS) == best, -jnp.inf, promise)
            numbers = [best] if self.perfect else [best, scan.first_largest(others)]
            places = [jnp.where(n % (_SCAN_POINTS - 1) == 0, n, scan.refine(values, n)[0]) for n in numbers]
            return jnp.concatenate(
                [box.snap(at(place)) for place in places]
            ), others.max() > values.max() - _RIVAL

        grid = box.decode(at(np.arange(_SCAN_POINTS)))
        (first, second), rivals = jax.vmap(peaks)(self.tally.each_alone(grid))
        if self.perfect:
            return Starts.all_of(self._near(first[0], second[0])[None])
        promise = jnp.where(jnp.stack([True, *rivals, rivals.all()]), jnp.inf, -jnp.inf)
        return Starts(promise, lambda number: self._near(first[number % 2], second[number // 2]), 4)

    def _near(self, first: Array, second: Array) -> Array:
        return jnp.stack([first, second])


@pytree
class ChartedProblem(JointProblem):
    """The search for a maximum, or with `held` for the profile of that parameter."""

    held: Int[Array, ""] | None = None

    def joint(self, vector: Float[Array, "3"]) -> Float[Array, "4"]:
        if self.held is None:
            return given_both(vector)
        return jnp.where(
            self.held == 2,
            given_both(vector),
            jnp.where(self.held == 0, given_first(vector), _given_second(vector)),
        )

    def box(self) -> Box:
        below = super().box().below
        # Among those with one infection, the share with both is not small.
        return _box(
            below if self.held is None else jnp.where((np.arange(3) == 2) & (self.held < 2), 0.02, below)
        )

    def _near(self, first: Array, second: Array) -> Array:
        both = 0.9 * first * second + 0.1 * jnp.minimum(first, second)
        return _charts_of(from_marginals(jnp.stack([first, second, both])))[2]

    def degenerate(self, vector: Float[Array, "3"]) -> Bool[Array, ""]:
        """Where everyone has the first infection, nobody is left to have the second alone."""
        return ((vector[0] == 1) | (vector[2] == 1)) & (self.held is None)

    def holding(self, index: Int[Array, ""]) -> Self:
        return dataclasses.replace(self, held=index)

    def carried(self, x: Float[Array, "3"]) -> Float[Array, "3"]:
        box, vector = self.box(), super().box().decode(x)
        return box.encode(box.clip(_charts_of(given_both(vector))[self.held]))

    def reported(self, vector: Float[Array, "3"]) -> Float[Array, "3"]:
        joint = self.joint(vector)
        marginals = jnp.stack([joint[1] + joint[3], joint[2] + joint[3], joint[3]])
        marginals -= jax.lax.stop_gradient(jnp.maximum(marginals - 1, 0))
        return marginals if self.held is None else jnp.where(np.arange(3) == self.held, vector, marginals)

    def reported_covariance(
        self, vector: Float[Array, "3"], covariance: Float[Array, "3 3"]
    ) -> Float[Array, "3 3"]:
        """By the delta method, with whatever lies on a bound taken as known."""
        slopes = jax.jacfwd(self.reported)(vector)
        matrix = slopes @ jnp.where(jnp.isnan(covariance), 0, covariance) @ slopes.T
        known = jnp.diagonal(matrix) > 0
        return jnp.where(known[:, None] & known[None, :], matrix, jnp.nan)


def _box(below: Float[AnyArray, "parameter"]) -> Box:
    size = len(below)
    return Box(below, np.full(size, 0.02), 1e-8 * below, np.full(size, 1e-10), (0.0,) * size, (1.0,) * size)
