"""A regression bound to data."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpool.core import newton
from jaxpool.core.box import Box
from jaxpool.core.logs import restore_infinity, with_value
from jaxpool.core.trees import Values, pytree, static
from jaxpool.models.base import Problem
from jaxpool.models.regression import links, mixing
from jaxpool.models.regression.cells import Cells
from jaxpool.models.regression.results import PoolResults

_FEW_CELLS = 1000  # up to here chance alone often gives an imperfect assay a second maximum
_SCAN = np.geomspace(1e-7, 0.9, 32)
_ELEMENTS = 2**22  # in the Hessian's columns that are computed at once
_FLAT, _IDLE = 1e-10, 1e-13


@pytree
class Coordinates(Box):
    """Each coefficient times its covariate's scale, and the variance in place of a standard deviation.

    The likelihood has no slope in the standard deviation at 0, so only the variance can come to rest there.
    """

    scale: Values
    squared: bool = static()

    def encode(self, vector: Values) -> Values:
        return Box.encode(self, vector * self.scale * self._last(vector[-1]))

    def decode(self, x: Values) -> Values:
        vector = Box.decode(self, x) / self.scale
        return vector.at[-1].set(jnp.sqrt(jnp.maximum(vector[-1], 1e-30))) if self.squared else vector

    def _last(self, value: Values) -> Values:
        return jnp.ones(len(self.lower)).at[-1].set(value) if self.squared else 1.0

    def limits(self) -> tuple[Values, Values]:
        return Box(
            self.below, self.above, self.lower_inset, self.upper_inset, self.lower, self.upper
        ).limits()

    def clip(self, vector: Values) -> Values:
        return self.decode(jnp.clip(self.encode(vector), *self.limits()))


@pytree
class RegressionProblem(Problem):
    cells: Cells
    results: Any
    cell_cluster: Values
    individuals: Values  # in each cluster
    replicated: Values
    clustering: str | None = static()
    nodes: int = static()
    perfect: bool = static()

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

    def _by_cluster(self, log_clean: Values) -> Values:
        logs = self.results.log_probabilities(log_clean)
        return jax.ops.segment_sum(logs, self.results.cluster, len(self.individuals))

    def _given_intercepts(self, eta: Values) -> mixing.OverNodes:
        return mixing.over_nodes(lambda u: self._by_cluster(self.cells.log_clean(eta, u)), self._pass_cost)

    def _normal(self, eta: Values, sd: Values) -> Values:
        fixed, fixed_eta, fixed_sd = jax.lax.stop_gradient((self, eta, sd))
        logs = fixed._given_intercepts(fixed_eta)
        mode = mixing.modes(logs, fixed_sd, len(self.individuals), concave=self.perfect)
        return mixing.log_normal_mixture(self._given_intercepts(eta), sd, mode, self.nodes)

    def cluster_means(self, eta: Values) -> Values:
        """Where all members of a cluster share their covariates."""
        first = jnp.zeros(len(self.individuals), int).at[self.cells.cluster].max(jnp.arange(eta.shape[1]))
        mean = links.probability(self.cells.link, eta[0, first])
        return with_value(mean, jnp.clip(mean, 1e-30, 1 - 1e-13))

    def _beta(self, eta: Values, correlation: Values) -> Values:
        size = self.cells.total(jnp.ones(eta.shape))
        logs = mixing.over_nodes(lambda x: self._by_cluster(size * x[self.cell_cluster]), self._pass_cost)
        return mixing.log_beta_mixture(
            logs, self.cluster_means(eta), correlation, self.individuals, self.nodes
        )

    def log_likelihood(self, vector: Values) -> Values:
        eta = self.cells.predictor(vector[: self._coefficients])
        if self.clustering is None:
            logs = self.results.log_probabilities(self.cells.log_clean(eta))
        else:
            logs = (self._normal if self.clustering == "normal" else self._beta)(eta, vector[-1])
        return logs.sum() + self.results.constant

    def closed_log_likelihood(self, vector: Values) -> Values:
        if self.clustering == "beta":
            vector = with_value(vector, vector.at[-1].min(1 - 1e-15))
        return restore_infinity(self.log_likelihood(vector))

    def expected_information(self, vector: Values) -> Values:
        """Of unclustered pools: the curvature if each row had its expected number of positives."""
        results = self.results
        chances = results.chances(self.cells.log_clean(self.cells.predictor(vector)))
        positive, negative = ((results.positive + results.negative) * jnp.exp(x) for x in chances)
        expected = dataclasses.replace(results, positive=positive, negative=negative)
        return -dataclasses.replace(self, results=expected)._expand_pools(vector).hessian

    def box(self) -> Box:
        rows: list[tuple[Any, ...]] = [(1.0, 1.0, 0.0, 0.0, -np.inf, np.inf)] * self._coefficients
        if self.clustering == "normal":
            rows.append((0.05, 1.0, 1e-8, 0.0, 0.0, np.inf))
        elif self.clustering == "beta":
            near = 1 / (self.individuals.max() + 10)
            rows.append((near, 0.1, 1e-12 * near, 1e-11, 0.0, 1.0))
        below, above, lower_inset, upper_inset, lower, upper = zip(*rows, strict=True)
        scale = jnp.append(self.cells.scale, np.ones(len(rows) - self._coefficients))
        offsets = jnp.array(below), np.array(above), jnp.array(lower_inset), np.array(upper_inset)
        return Coordinates(*offsets, lower, upper, scale, self.clustering == "normal")

    def _common_prevalence(self, careful: bool) -> Values:
        if isinstance(self.results, PoolResults) and not careful:
            return self.results.guess()
        size = self.cells.total(jnp.ones(self.cells.weight.shape))
        values = jax.lax.map(lambda x: self.results.log_probabilities(size * x).sum(), np.log1p(-_SCAN))
        # On a plateau, start from its inner edge, where there is still a slope.
        high = values >= values.max() - 0.5
        return jnp.asarray(_SCAN)[jnp.where(high[0], len(_SCAN) - 1 - high[::-1].argmax(), high.argmax())]

    def starts(self) -> Values:
        careful = not self.perfect and self.cells.cells <= _FEW_CELLS
        cells, prevalence = self.cells, self._common_prevalence(careful)
        starts = (links.predictor(cells.link, prevalence) * cells.flat[0] - cells.flat[1])[None]
        if careful and self.clustering is None:
            # Slopes of either sign, which leave the mean of the linear predictor as it is.
            columns = cells.covariates.reshape(self._coefficients, -1)
            spread = columns.std(1)
            slopes = jnp.where(spread > 1e-9 * cells.scale, 1 / (spread * np.sqrt(len(spread)) + 1e-300), 0)
            tilt = slopes - (slopes @ columns.mean(1)) * cells.flat[0]
            starts = starts + np.array([[0.0], [1.0], [-1.0]]) * tilt[None]
        if self.clustering is None:
            return starts
        return jnp.append(starts, 0.5 if self.clustering == "normal" else prevalence / 4)[None]

    def expansion(self) -> Callable[[Values], newton.Point]:
        box = self.box()

        def expand(x: Values) -> newton.Point:
            if self.clustering is None and isinstance(self.results, PoolResults):
                scale, point = self.cells.scale, self._expand_pools(x / self.cells.scale)
                hessian = point.hessian / jnp.outer(scale, scale)
                return _flushed(newton.Point(x, point.value, point.gradient / scale, hessian))
            return _flushed(self._expand(lambda x: self.log_likelihood(box.decode(x)), x))

        return expand

    def _expand(self, function: Callable[[Values], Values], x: Values) -> newton.Point:
        if len(x) * self._pass_cost * self.nodes <= _ELEMENTS:
            return newton.expand(function, x)
        (value, gradient), along = jax.linearize(jax.value_and_grad(function), x)
        return newton.Point(x, value, gradient, jax.lax.map(lambda v: along(v)[1], jnp.eye(len(x))))

    def _expand_pools(self, coefficients: Values) -> newton.Point:
        """The chain rule through two maps that act element by element, so no tangent is carried for each."""
        cells = self.cells
        own, slope, bend = _elementwise(
            lambda x: links.log_negative(cells.link, x), cells.predictor(coefficients)
        )
        logs, first, second = _elementwise(self.results.log_probabilities, cells.total(own))
        moves = jax.vmap(lambda column: cells.total(column * slope))(cells.covariates)
        columns = cells.covariates.reshape(len(coefficients), -1)
        hessian = _gram(moves, second) + _gram(columns, (cells.spread(first) * bend).ravel())
        return newton.Point(coefficients, logs.sum() + self.results.constant, moves @ first, hessian)

    def empty(self) -> Values:
        return self.results.tests() == 0

    def identified(self) -> Values:
        return self.replicated if self.clustering else jnp.asarray(True)


def _gram(rows: Values, weights: Values) -> Values:
    return (rows * weights[None, :]) @ rows.T


def _elementwise(function: Callable[[Values], Values], x: Values) -> tuple[Values, Values, Values]:
    """The value and two derivatives."""
    ones = jnp.ones_like(x)
    (value, first), (_, second) = jax.jvp(lambda x: jax.jvp(function, (x,), (ones,)), (x,), (ones,))
    return value, first, second


def _flushed(point: newton.Point) -> newton.Point:
    """A coefficient on its way to infinity stops once it changes nothing, and the status then says so."""
    live = abs(jnp.diagonal(point.hessian)) + abs(point.gradient) >= _FLAT
    live |= ~jnp.isfinite(point.gradient + jnp.diagonal(point.hessian))
    hessian = jnp.where(live[:, None] & live[None, :], point.hessian, -_IDLE * np.eye(len(live)))
    return point._replace(gradient=jnp.where(live, point.gradient, 0), hessian=hessian)
