"""A regression bound to data."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpool.core import newton
from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.box import Box
from jaxpool.core.logs import restore_infinity, with_value
from jaxpool.core.scan import highest_peaks
from jaxpool.core.trees import pytree, static
from jaxpool.models.base import Problem
from jaxpool.regression.likelihood import curvature, links, mixing
from jaxpool.regression.likelihood.cells import Cells
from jaxpool.regression.likelihood.results import Results

_FEW_CELLS = 1000  # up to here chance alone often gives an imperfect assay a second maximum
_SCAN = 1 / (1 + np.exp(np.linspace(16, -7, 72)))
_MODES = 3
_ELEMENTS = 2**22  # in the Hessian's columns that are computed at once


@pytree
class Coordinates(Box):
    """Each coefficient times its covariate's scale, and the variance in place of a standard deviation.

    The likelihood has no slope in the standard deviation at 0, so only the variance can come to rest there.
    """

    scale: Float[Array, "parameter"]
    squared: bool = static()

    def encode(self, vector: Float[Array, "parameter"]) -> Float[Array, "parameter"]:
        return Box.encode(self, vector * self.scale * self._last(vector[-1]))

    def decode(self, x: Float[Array, "parameter"]) -> Float[Array, "parameter"]:
        vector = Box.decode(self, x) / self.scale
        return vector.at[-1].set(jnp.sqrt(jnp.maximum(vector[-1], 1e-30))) if self.squared else vector

    def _last(self, value: Float[Array, ""]) -> Float[Array, "parameter"] | float:
        return jnp.ones(len(self.lower)).at[-1].set(value) if self.squared else 1.0

    def limits(self) -> tuple[Float[Array, "parameter"], Float[Array, "parameter"]]:
        return Box(
            self.below, self.above, self.lower_inset, self.upper_inset, self.lower, self.upper
        ).limits()

    def clip(self, vector: Float[Array, "parameter"]) -> Float[Array, "parameter"]:
        return self.decode(jnp.clip(self.encode(vector), *self.limits()))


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

    def _common_prevalences(self, scan: bool) -> Float[Array, "start"]:
        """The best for everyone, and with `scan` the peaks that pools of different sizes can give."""
        if not scan and (guess := self.results.guess()) is not None:
            return guess[None]
        size = self.cells.total(jnp.ones(self.cells.weight.shape))
        values = jax.lax.map(lambda x: self.results.log_probabilities(size * x).sum(), np.log1p(-_SCAN))
        # On a plateau, start from its inner edge, where there is still a slope.
        high = values >= values.max() - 0.5
        best = jnp.where(high[0] & ~high[-1], high.argmin() - 1, high.argmax())
        if not (scan and self.uneven):
            return jnp.asarray(_SCAN)[best][None]
        peaks = highest_peaks(values, _MODES)
        return jnp.asarray(_SCAN)[jnp.append(best, jnp.where(abs(peaks - best) > 2, peaks, best))]

    def _tilt(self) -> Float[Array, "coefficient"]:
        """Slopes that leave the mean of the linear predictor as it is."""
        columns = self.cells.covariates.reshape(self._coefficients, -1)
        spread = columns.std(1)
        slopes = jnp.where(spread > 1e-9 * self.cells.scale, 1 / (spread * np.sqrt(len(spread)) + 1e-300), 0)
        return slopes - (slopes @ columns.mean(1)) * self.cells.flat[0]

    def starts(self) -> Float[Array, "start parameter"]:
        cells, few = self.cells, self.cells.cells <= _FEW_CELLS
        prevalences = self._common_prevalences(not self.perfect and (few or self.uneven))
        starts = jnp.outer(links.predictor(cells.link, prevalences), cells.flat[0]) - cells.flat[1:]
        if self.clustering is not None:
            return jnp.append(starts[0], 0.5 if self.clustering == "normal" else prevalences[0] / 4)[None]
        if self.perfect or not few:
            return starts
        return jnp.concatenate([starts, starts[:1] + jnp.outer(np.array([1.0, -1.0]), self._tilt())])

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
