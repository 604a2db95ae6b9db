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
from jaxpool.core.solvers import linalg, newton
from jaxpool.core.solvers.box import Box
from jaxpool.core.solvers.scan import Starts
from jaxpool.core.trees import pytree, static
from jaxpool.models.base import Problem
from jaxpool.models.coinfection.starts import Guide, guide
from jaxpool.protocols.multiplex.expansion import expand
from jaxpool.protocols.multiplex.tally import INFECTED, MultiplexTally

Joint = Callable[[Array], Array]  # from parameters to the chances of neither, the first, the second and both

_MARGIN = 0.05  # of a start from a bound, where a reading can be impossible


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
    perfect: bool = static()  # pools alone, and no errors: each infection's own likelihood has one maximum
    prepared: Guide | None = None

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

    def expansion(self) -> Callable[[Array], newton.Point]:
        if self.tally.retests is not None:
            return super().expansion()
        box = self.box()

        def at(x: Array) -> newton.Point:
            vector = box.decode(x)
            value, gradient, hessian = expand(self.tally, self.joint(vector), far=self._profiles)
            slopes = jax.jacfwd(self.joint)(vector)[1:]
            chart = newton.expand(lambda v: linalg.total(gradient * self.joint(v)[1:]), vector)
            hessian = chart.hessian + slopes.T @ hessian @ slopes
            return box.pull_back(x, value, chart.gradient, hessian)

        return at

    @property
    def _profiles(self) -> bool:
        return False

    def prepare(self) -> Self:
        return dataclasses.replace(self, prepared=guide(self.tally))

    @property
    def _guide(self) -> Guide:
        return self.prepared or guide(self.tally)

    def starts(self) -> Starts:
        def point(number: Array) -> Array:
            return linalg.pair(*self._guide.pair(number % 3, number // 3))

        return self._among(self._guide.pairs(), point)

    def _among(self, worth: Bool[Array, "start"], point: Callable[[Array], Array]) -> Starts:
        return Starts(jnp.where(worth, jnp.inf, -jnp.inf), point, 1 if self.perfect else len(worth))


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
        if self.held is None:
            return self._search_box()
        # Among those with one infection, the share with both is not small.
        return _box(jnp.where((np.arange(3) == 2) & (self.held < 2), 0.02, below))

    def _search_box(self) -> Box:
        """Nearly linear up to each infection's rate, since a ridge runs straight at fixed marginals."""
        first, second = (INFECTED @ self.tally.weight.sum(0) + 1) / (self.tally.individuals() + 10)
        return _box(2 * linalg.triple(first, second, jnp.minimum(first, second)), 1e-10)

    @property
    def _profiles(self) -> bool:
        return self.held is not None

    def starts(self) -> Starts:
        """The moment estimate. If in doubt, then each pair of prevalences both apart and together."""

        def point(number: Array) -> Array:
            pair, side = jnp.divmod(jnp.maximum(number - 1, 0), 2)
            first, second = self._guide.pair(pair % 3, pair // 3)
            both = jnp.where(number == 0, self.tally.both_near(first, second), side)
            return _charts_of(_inside(first, second, both))[2]

        others = jnp.repeat(self._guide.pairs(), 2) & self._guide.doubtful
        return self._among(jnp.append(True, others), point)

    def restarts(self, vector: Float[Array, "3"], fixed: Int[Array, ""]) -> Starts:
        """If in doubt, the four corners of what is plausible for the two that are free."""
        own = vector[fixed]

        def point(number: Array) -> Array:
            outer, inner = jnp.divmod(number, 2)
            pair = linalg.pair(*self._guide.pair(1 + outer, 1 + jnp.where(fixed == 2, inner, outer)))
            pair = jnp.clip(pair, jnp.where(fixed == 2, own, 0), 1 - _MARGIN)
            first, second = jnp.where(np.arange(2) == fixed, own, pair)
            return _charts_of(_inside(first, second, jnp.where(fixed == 2, own, inner)))[fixed]

        return Starts(jnp.full(4, jnp.where(self._guide.doubtful, jnp.inf, -jnp.inf)), point, 4)

    def degenerate(self, vector: Float[Array, "3"]) -> Bool[Array, ""]:
        """Where everyone has the first infection, nobody is left to have the second alone."""
        return ((vector[0] == 1) | (vector[2] == 1)) & (self.held is None)

    def holding(self, index: Int[Array, ""]) -> Self:
        return dataclasses.replace(self, held=index)

    def carried(self, x: Float[Array, "3"]) -> Float[Array, "3"]:
        box, vector = self.box(), self._search_box().decode(x)
        return box.encode(box.clip(_charts_of(given_both(vector))[self.held]))

    def reported(self, vector: Float[Array, "3"]) -> Float[Array, "3"]:
        joint = self.joint(vector)
        marginals = jnp.stack([joint[1] + joint[3], joint[2] + joint[3], joint[3]])
        marginals -= jax.lax.stop_gradient(jnp.maximum(marginals - 1, 0))
        return marginals if self.held is None else jnp.where(np.arange(3) == self.held, vector, marginals)

    def reported_covariance(
        self, vector: Float[Array, "3"], covariance: Float[Array, "3 3"]
    ) -> Float[Array, "3 3"]:
        """By the delta method. On a bound the estimates are not normal, and none has a standard error."""
        slopes = jax.jacfwd(self.reported)(vector)
        known = ~jnp.isnan(covariance)
        return jnp.where(known.all(), slopes @ jnp.where(known, covariance, 0) @ slopes.T, jnp.nan)


def _inside(first: Array, second: Array, both: Array) -> Float[Array, "4"]:
    """With `both` kept a margin within the range that the marginals leave it."""
    least, most = jnp.maximum(first + second - 1, 0), jnp.minimum(first, second)
    margin = _MARGIN * (most - least)
    return from_marginals(linalg.triple(first, second, jnp.clip(both, least + margin, most - margin)))


def _box(below: Float[AnyArray, "parameter"], inset: float = 1e-8) -> Box:
    size = len(below)
    return Box(below, np.full(size, 0.02), inset * below, np.full(size, 1e-10), (0.0,) * size, (1.0,) * size)
