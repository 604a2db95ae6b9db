"""Methods built on the moments of the score of a single prevalence."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpool.core.arrays import Array
from jaxpool.core.batching.datasets import map_datasets
from jaxpool.core.solvers.roots import find_root, value_and_slope
from jaxpool.core.trees import pytree
from jaxpool.inference.derivatives import OutcomeBinder, OutcomeProblem
from jaxpool.inference.maximum import Maximum, find_maximum
from jaxpool.inference.request import Answer, Request, require_independent
from jaxpool.inference.status import unless_failed
from jaxpool.models.base import Problem, TallyModel
from jaxpool.protocols.base import Data

_GRID = 160


class Moments(NamedTuple):
    score: Float[Array, ""]
    information: Float[Array, ""]
    third: Float[Array, ""]  # the score's third cumulant
    bias_term: Float[Array, ""]  # the information times the first-order bias

    @property
    def bias(self) -> Float[Array, ""]:
        return self.bias_term / self.information


@pytree
class ScoreProblem:
    """The data, and every outcome that their design allows."""

    problem: Problem
    outcomes: OutcomeProblem

    def moments(self, prevalence: Array) -> Moments:
        every = self.outcomes.problem

        def logs_and_scores(p: Array) -> tuple[Array, Array]:
            return value_and_slope(lambda p: every.unit_log_probabilities(p[None]), p)

        (logs, scores), (_, bends) = value_and_slope(logs_and_scores, prevalence)
        weighted = jnp.multiply(every.tally.weight, jnp.exp(logs + self.outcomes.log_ways)) * scores
        information, third = (weighted * scores).sum(), (weighted * scores**2).sum()
        score = value_and_slope(lambda p: self.problem.log_likelihood(p[None]), prevalence)[1]
        return Moments(score, information, third, -(weighted * (scores**2 + bends)).sum() / (2 * information))

    def first_crossing(
        self, excess: Callable[[Moments], Array], start: Array, sign: Array
    ) -> tuple[Array, ...]:
        """Going from `start` in the direction `sign`, the first prevalence where `excess` rises through 0.

        With none, the bound, or NaN if `excess` is positive all the way. A grid is walked because these
        functions need not be monotone: near a bound the skewness correction outgrows the statistic.
        """
        box = self.problem.box()

        def function(x: Array) -> Array:
            prevalence = box.decode(x[None])[0]
            at = self.moments(prevalence)
            # Where every pool is sure to hold a positive, the moments are lost in rounding.
            lost = (at.information < 1e-6) & (at.information * (1 - prevalence) ** 2 < 1e-20)
            return jnp.where(lost, np.nan, excess(at))

        grid = jnp.linspace(*box.limits(), _GRID)[:, 0]
        grid = jnp.where(sign > 0, grid, grid[::-1])
        values = jax.vmap(function)(jnp.append(grid, start))
        ahead = sign * (grid - start) > 1e-6  # a start on a bound can be a rounding error short of it
        path, heights = jnp.where(ahead, grid, start), jnp.where(ahead, values[:-1], values[-1])
        rises = (heights[:-1] <= 0) & (heights[1:] > 0)
        at = jnp.argmax(rises)
        inside, outside = (jnp.where(rises.any(), x, grid[-1]) for x in (path[at], path[at + 1]))
        root = find_root(function, inside, outside, (inside + outside) / 2)
        empty = ahead.any() & ~(heights <= 0).any()
        return jnp.where(empty, np.nan, box.snap(root.x[None])[0]), root.converged


@pytree
class ScoreBinder:
    model: TallyModel

    def __call__(self, data: Data) -> ScoreProblem:
        return ScoreProblem(self.model._bind(data), OutcomeBinder(self.model)(data))


def score_interval(request: Request) -> Answer:
    model = require_independent(request.method, request.model, "profile")
    # As numbers, so that the three methods share one compilation.
    corrections = np.array(["skew" in request.method, "bc" in request.method], float)
    return map_datasets(_score_interval, ScoreBinder(model), request.data, request.z, corrections)


def _score_interval(
    bound: ScoreProblem, quantile: Float[Array, "1"], corrections: Float[Array, "2"]
) -> Answer:
    z = quantile[0]
    found = find_maximum(bound.problem, drop=z**2 / 2)

    def statistic(at: Moments) -> Array:
        skew = jnp.where(corrections[0], at.third / at.information**1.5 * (z**2 - 1) / 6, 0)
        return at.score / jnp.sqrt(at.information) - skew - jnp.where(corrections[1], at.bias, 0)

    def limit(sign: Array) -> tuple[Array, ...]:
        return bound.first_crossing(
            lambda at: -sign * statistic(at) - z, found.modes.outermost(0, sign, z**2 / 2)[0], sign
        )

    limits, converged = jax.lax.map(limit, np.array([-1.0, 1.0]))
    return Answer(found.vector, limits, unless_failed(found.status, converged.all()))


def firth(bound: ScoreProblem, found: Maximum) -> tuple[Array, ...]:
    """The root of the bias-reducing score that lies next to the maximum."""
    start = found.best.point.x
    at = bound.moments(bound.problem.box().decode(start)[0])
    sign = jnp.where(at.score > at.bias_term, 1.0, -1.0)
    return bound.first_crossing(lambda at: sign * (at.bias_term - at.score), start[0], sign)


def gart(bound: ScoreProblem, found: Maximum) -> Float[Array, ""]:
    problem, estimate = bound.problem, found.vector[0]
    bias = bound.moments(problem.box().decode(found.best.point.x)[0]).bias
    corrected = jnp.where((estimate == 0) | (abs(bias) < 1e-14), estimate, estimate - bias)
    # Near saturation the bias formula explodes. A correction past 0 is kept only if 0 is plausible.
    plausible = problem.closed_log_likelihood(jnp.zeros(1)) > found.log_likelihood - 2
    return jnp.where(
        corrected >= 0, jnp.minimum(corrected, 1), jnp.where(plausible & (estimate < 1), 0, np.nan)
    )
