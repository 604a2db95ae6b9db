"""A regression bound to data."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.logs import restore_infinity, with_value
from jaxpool.core.solvers import newton
from jaxpool.core.solvers.box import Box
from jaxpool.core.solvers.scan import Starts
from jaxpool.core.trees import pytree, static
from jaxpool.models.base import Problem
from jaxpool.regression.likelihood import curvature, links, mixing, starting
from jaxpool.regression.likelihood.cells import Cells
from jaxpool.regression.likelihood.cliffs import Cliffs
from jaxpool.regression.likelihood.coordinates import Coordinates
from jaxpool.regression.likelihood.results import Results

_FEW_CELLS = 1000  # up to here chance alone often gives an imperfect assay a second maximum
_FEW_COEFFICIENTS = 12
_ELEMENTS = 2**22  # in the Hessian's columns that are computed at once


@pytree
class RegressionProblem(Problem):
    cells: Cells
    results: Results
    cell_cluster: Int[AnyArray, "cell"]
    individuals: Float[AnyArray, "cluster"]  # in each cluster
    replicated: Bool[AnyArray, ""]
    clustering: str | None = static()
    nodes: int = static()
    perfect: bool = static()
    uneven: bool = static()  # whether the cells differ in size

    @property
    def _coefficients(self) -> int:
        return self.cells.scale.shape[-1]

    @property
    def _pass_cost(self) -> int:
        return max(self.cells.places, self.results.cost)

    @property
    def cost(self) -> int:
        # Weighted so that a fit of some thousand rows is worth optimised machine code.
        return self._pass_cost * self.nodes * (4 if self.clustering else 16)

    def _by_cluster(self, log_clean: Float[Array, "cell"]) -> Float[Array, "cluster"]:
        logs = self.results.log_probabilities(log_clean)
        return jax.ops.segment_sum(logs, self.results.cluster, len(self.individuals))

    def _given_intercepts(self, eta: Float[Array, "depth column"]) -> mixing.OverNodes:
        return mixing.over_nodes(lambda u: self._by_cluster(self.cells.log_clean(eta, u)), self._pass_cost)

    def _normal(self, eta: Float[Array, "depth column"], sd: Float[Array, ""]) -> mixing.Rule:
        fixed, fixed_eta, fixed_sd = jax.lax.stop_gradient((self, eta, sd))
        logs = fixed._given_intercepts(fixed_eta)
        mode = mixing.modes(logs, fixed_sd, len(self.individuals), concave=self.perfect)
        return mixing.normal_mixture(self._given_intercepts(eta), sd, mode, self.nodes)

    def cluster_means(self, eta: Float[Array, "depth column"]) -> Float[Array, "cluster"]:
        """Where all members of a cluster share their covariates."""
        first = jnp.zeros(len(self.individuals), int).at[self.cells.cluster].max(jnp.arange(eta.shape[1]))
        mean = links.probability(self.cells.link, eta[0, first])
        return with_value(mean, jnp.clip(mean, 1e-30, 1 - 1e-13))

    def _beta(
        self, eta: Float[Array, "depth column"], correlation: Float[Array, ""]
    ) -> Float[Array, "cluster"]:
        size = self.cells.total(jnp.ones(eta.shape))
        logs = mixing.over_nodes(lambda x: self._by_cluster(size * x[self.cell_cluster]), self._pass_cost)
        return mixing.log_beta_mixture(
            logs, self.cluster_means(eta), correlation, self.individuals, self.nodes
        )

    def log_likelihood(self, vector: Float[Array, "parameter"]) -> Float[Array, ""]:
        eta = self.cells.predictor(vector[: self._coefficients])
        if self.clustering is None:
            logs = self.results.log_probabilities(self.cells.log_clean(eta))
        elif self.clustering == "normal":
            logs = self._normal(eta, vector[-1]).logs
        else:
            logs = self._beta(eta, vector[-1])
        return logs.sum() + self.results.constant

    def closed_log_likelihood(self, vector: Float[Array, "parameter"]) -> Float[Array, ""]:
        if self.clustering == "beta":
            vector = with_value(vector, vector.at[-1].min(1 - 1e-15))
        return restore_infinity(self.log_likelihood(vector))

    def cluster_logs(self, vector: Float[Array, "parameter"]) -> Float[Array, "unit"]:
        eta = self.cells.predictor(vector[: self._coefficients])
        if self.clustering == "beta":
            return restore_infinity(
                self._beta(eta, with_value(vector[-1], jnp.minimum(vector[-1], 1 - 1e-15)))
            )
        logs = (
            self._normal(eta, vector[-1]).logs
            if self.clustering
            else self._by_cluster(self.cells.log_clean(eta))
        )
        return restore_infinity(logs)

    def expected_information(self, vector: Float[Array, "parameter"]) -> Float[Array, "parameter parameter"]:
        """Of unclustered pools: the curvature if each row had its expected number of positives."""
        expected = self.results.expected(self.cells.log_clean(self.cells.predictor(vector)))
        return -curvature.expand_pools(self.cells, expected, vector).hessian

    def box(self) -> Box:
        rows: list[tuple[Array | float, ...]] = [(1.0, 1.0, 0.0, 0.0, -np.inf, np.inf)] * self._coefficients
        if self.clustering == "normal":
            rows.append((0.05, 1.0, 1e-8, 0.0, 0.0, np.inf))
        elif self.clustering == "beta":
            near = 1 / (self.individuals.max() + 10)
            rows.append((near, 0.1, 1e-12 * near, 1e-11, 0.0, 1.0))
        below, above, lower_inset, upper_inset, lower, upper = zip(*rows, strict=True)
        scale = jnp.append(self.cells.scale, np.ones(len(rows) - self._coefficients))
        offsets = jnp.array(below), np.array(above), jnp.array(lower_inset), np.array(upper_inset)
        return Coordinates(*offsets, lower, upper, scale, self.clustering == "normal")

    @property
    def rugged(self) -> bool:
        """Whether rival maxima are likely, and the model is small enough to search for them."""
        return not self.perfect and self.cells.cells <= _FEW_CELLS and self._coefficients <= _FEW_COEFFICIENTS

    def starts(self) -> Starts:
        return Starts.all_of(self._starts())

    def _starts(self) -> Float[Array, "start parameter"]:
        plain = dataclasses.replace(self, clustering=None, nodes=1)
        scan = not self.perfect and (self.cells.cells <= _FEW_CELLS or self.uneven)
        prevalences = starting.common_prevalences(self.cells, self.results, scan=scan, uneven=self.uneven)
        rows = starting.level(self.cells, prevalences)
        if not self.perfect and self.cells.cells <= _FEW_CELLS:
            rows = jnp.concatenate([rows, starting.tilted(self.cells, rows[0])])
        if self.rugged and self._coefficients > 1:
            rows = jnp.concatenate([rows, starting.steep(self.cells, self.results, rows[-1])])
        if self.clustering is None:
            return rows
        spreads = (0.5, 2.5, 0.1) if self.clustering == "normal" else (prevalences[0] / 4, 0.3, 1e-4)
        if not self.rugged:
            return jnp.append(rows[0], spreads[0])[None]
        # Without clusters a climb is cheap, so only the best of those is carried over.
        box, expansion = plain.box(), plain.expansion()
        tops = jax.vmap(lambda row: newton.maximize(expansion, box.encode(row), *box.limits()).point)(rows)
        best = box.decode(tops.x[jnp.nanargmax(tops.value)])
        return jnp.column_stack([jnp.stack([rows[0], rows[0], best]), jnp.array(spreads)])

    def rivals(
        self, x: Float[Array, "parameter"], fixed: Int[Array, ""] | int, number: int
    ) -> Float[Array, "rival parameter"]:
        """Starts, far from `x`, for the other coordinates when one is held."""
        box, k = self.box(), self._coefficients
        vector, column = box.decode(x), jnp.minimum(fixed, k - 1)
        cliffs = Cliffs.of(self.cells, vector[:k])
        either_way = np.resize([[4.0], [-4.0]], (len(cliffs.base), 1))  # if it is the spread that is held
        rows = jnp.where(
            fixed < k, cliffs.through(vector[column], column), cliffs.base + either_way * cliffs.direction
        )
        rows = starting.highest(self.cells, self.results, rows, number)
        if self.clustering is not None:
            rows = jnp.column_stack([rows, jnp.full(len(rows), 0.3 if self.clustering == "normal" else 0.01)])
        return jax.vmap(box.encode)(rows).at[:, fixed].set(x[fixed])

    def restarts(self, vector: Float[Array, "parameter"], fixed: Int[Array, ""]) -> Starts | None:
        if not self.rugged or len(vector) == 1:
            return None
        box = self.box()
        return Starts.all_of(jax.vmap(box.decode)(self.rivals(box.encode(vector), fixed, 2)))

    def expansion(self) -> Callable[[Array], newton.Point]:
        box = self.box()

        def expand(x: Float[Array, "parameter"]) -> newton.Point:
            if self.clustering != "beta" and self.results.blockwise:
                return curvature.flushed(curvature.in_coordinates(box.decode, x, self._expand_pools))
            return curvature.flushed(self._expand(lambda x: self.log_likelihood(box.decode(x)), x))

        return expand

    def _expand(self, function: Callable[[Array], Array], x: Float[Array, "parameter"]) -> newton.Point:
        if len(x) * self._pass_cost * self.nodes <= _ELEMENTS:
            return newton.expand(function, x)
        (value, gradient), along = jax.linearize(jax.value_and_grad(function), x)
        return newton.Point(x, value, gradient, jax.lax.map(lambda v: along(v)[1], jnp.eye(len(x))))

    def _expand_pools(self, vector: Float[Array, "parameter"]) -> newton.Point:
        if self.clustering is None:
            return curvature.expand_pools(self.cells, self.results, vector)

        def total(vector: Float[Array, "parameter"]) -> tuple[Float[Array, ""], mixing.Rule]:
            rule = self._normal(self.cells.predictor(vector[:-1]), vector[-1])
            return rule.logs.sum() + self.results.constant, rule

        (value, rule), gradient = jax.value_and_grad(total, has_aux=True)(vector)
        hessian = curvature.mixed_hessian(self.cells, self.results, vector, rule.nodes, rule.shares)
        return newton.Point(vector, value, gradient, hessian)

    def empty(self) -> Bool[AnyArray, ""]:
        return self.results.tests() == 0

    def identified(self) -> Bool[AnyArray, ""]:
        return self.replicated if self.clustering else jnp.asarray(True)
