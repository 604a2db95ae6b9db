"""The clustered likelihood, bound to data."""

import dataclasses
from typing import Self, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.batching import lanes
from jaxpool.core.solvers import newton
from jaxpool.core.solvers.box import Box
from jaxpool.core.solvers.linalg import pair
from jaxpool.core.solvers.scan import Starts
from jaxpool.core.trees import pytree, static
from jaxpool.models.base import TallyProblem
from jaxpool.models.clustered import beta_mixture, sums
from jaxpool.models.clustered.grid import Grid
from jaxpool.models.clustered.lattice import Lattice
from jaxpool.models.independent import prevalence_box
from jaxpool.protocols.base import Tally

# A correlation that changes the log-likelihood by about this much is reached along the tangent. At any
# smaller one, rounding would swamp the derivatives.
_FLOOR = 1e-7


@pytree
class ClusteredProblem(TallyProblem):
    tally: Tally
    lattice: Lattice | None  # for a search
    prepared: tuple[sums.Table, Grid] | None
    nodes: int = static()
    largest: float = static()  # correlation

    @property
    def cost(self) -> int:
        return self.nodes * self.tally.cost

    def prepare(self) -> Self:
        lattice = self.lattice
        if lattice is None or self.prepared is not None:
            return self
        logs = self.tally.log_probabilities(lattice.risk).T
        table = sums.Table.of(self.tally, lattice, logs)
        return dataclasses.replace(self, prepared=(table, Grid.of(self.tally, lattice, table, logs)))

    def on(self, lattice: Lattice) -> Self:
        return dataclasses.replace(self, lattice=lattice)

    def without_tally(self) -> Self:
        return dataclasses.replace(self, tally=cast(Tally, None))

    def unit_log_probabilities(self, vector: Float[Array, "2"]) -> Float[Array, "unit"]:
        return beta_mixture.log_mixture(self.tally, vector[0], vector[1], self.nodes)

    def expansion(self) -> newton.Expansion:
        assert self.lattice is not None
        assert self.prepared is not None
        box, lattice, table = self.box(), self.lattice, self.prepared[0]

        def expand(x: Array) -> newton.Point:
            p, d = box.decode(x)
            floor = _FLOOR * jnp.minimum(box.below[1], jnp.minimum(p, 1 - p) + box.below[0])
            short = jnp.minimum(d - floor, 0)
            _, value, slope, hessian = sums.expand(self.tally, lattice, table, lanes.once(pair(p, d - short)))
            # A slope lost in rounding leaves the correlation on its bound.
            level = (short < 0) & (abs(slope[1]) * floor < 1e-13)
            slope = pair(slope[0] + hessian[0, 1] * short, jnp.where(level, 0, slope[1]))
            point = box.pull_back(x, value + slope[1] * short, slope, hessian)
            # Where the prevalence is on a bound, the correlation has nothing to gain.
            alone = jnp.logical_or(*box.touches(x))[0] & (np.arange(2) == 1)
            hessian = jnp.where(alone[:, None] | alone[None, :], -np.eye(2), point.hessian)
            return point._replace(gradient=jnp.where(alone, 0, point.gradient), hessian=hessian)

        return expand

    def starts(self) -> Starts:
        assert self.prepared is not None
        return self.prepared[1].starts(self.tally.unimodal)

    def restarts(self, vector: Float[Array, "2"], fixed: Int[Array, ""]) -> Starts:
        assert self.prepared is not None
        return self.prepared[1].restarts(vector, fixed)

    def exact_value(self, vector: Float[Array, "2"], near: Float[Array, ""]) -> Float[Array, ""]:
        return jnp.where(self.all_or_nothing(vector), self.all_or_nothing_value(vector[0]), near)

    def all_or_nothing(self, vector: Float[Array, "2"]) -> Bool[Array, ""]:
        return self.degenerate(vector) | (vector[1] == 1)

    def box(self) -> Box:
        first = prevalence_box(self.tally.total_individuals())
        below = jnp.minimum(1 / (self.tally.largest_unit() + 10), self.largest)
        return Box(
            pair(first.below[0], below),
            np.append(first.above, 0.1 if self.largest == 1 else self.largest),
            pair(first.lower_inset[0], 1e-12 * below),
            np.append(first.upper_inset, 1e-11 * self.largest),
            (0.0, 0.0),
            (1.0, self.largest),
        )

    def identified(self) -> Bool[Array, ""]:
        return self.tally.replicated() & (self.tally.weight @ (self.tally.individuals() > 0) > 1)

    def canonical(self, vector: Float[Array, "2"]) -> Float[Array, "2"]:
        return jnp.where(self.degenerate(vector) & (np.arange(2) == 1), 0, vector)


@pytree
class KnownCorrelation(TallyProblem):
    """The prevalence alone."""

    tally: Tally
    both: ClusteredProblem  # without its tally, so that `dataclasses.replace` has only one to change
    correlation: Float[AnyArray, "*batch"]

    @property
    def _whole(self) -> ClusteredProblem:
        return dataclasses.replace(self.both, tally=self.tally)

    def _joined(self, vector: Array) -> Array:
        return jnp.append(vector, self.correlation)

    @property
    def cost(self) -> int:
        return self._whole.cost

    def prepare(self) -> Self:
        return dataclasses.replace(self, both=self._whole.prepare().without_tally())

    def on(self, lattice: Lattice) -> Self:
        return dataclasses.replace(self, both=self.both.on(lattice))

    def unit_log_probabilities(self, vector: Float[Array, "1"]) -> Float[Array, "unit"]:
        return self._whole.unit_log_probabilities(
            self._whole.inside(self._joined(vector)).at[0].set(vector[0])
        )

    def expansion(self) -> newton.Expansion:
        box, expansion = self._whole.box(), self._whole.expansion()
        held = box.encode(box.clip(self._joined(jnp.full(1, 0.5))))[1]
        # The search stays short of correlation 1, where mixed results within a cluster can be ruled out.
        impossible = (self.correlation == 1) & (self.all_or_nothing_value(jnp.asarray(0.5)) == -jnp.inf)

        def expand(x: Array) -> newton.Point:
            point = expansion(jnp.append(x, held))
            value = jnp.where(impossible, -jnp.inf, point.value)
            return newton.Point(x, value, point.gradient[:1], point.hessian[:1, :1])

        return expand

    def starts(self) -> Starts:
        assert self.both.prepared is not None
        return self.both.prepared[1].starts_at(jnp.asarray(self.correlation))

    def exact_value(self, vector: Float[Array, "1"], near: Float[Array, ""]) -> Float[Array, ""]:
        return self._whole.exact_value(self._joined(vector), near)

    def all_or_nothing(self, vector: Float[Array, "1"]) -> Bool[Array, ""]:
        return self._whole.all_or_nothing(self._joined(vector))

    def box(self) -> Box:
        return prevalence_box(self.tally.total_individuals())
