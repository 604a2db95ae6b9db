"""Two samples fitted with their difference or ratio held fixed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Float, Int

from jaxpool.core.arrays import Array, HostArray
from jaxpool.core.solvers import newton
from jaxpool.core.solvers.box import Box
from jaxpool.core.solvers.scan import highest_peaks
from jaxpool.core.trees import pick, pytree, static
from jaxpool.inference.derivatives import OutcomeProblem
from jaxpool.inference.score_methods import Moments, ScoreProblem
from jaxpool.models.base import Problem

_LOG_RATIO_LIMIT = 45.0
_MODES = 3  # of each sample
_SCAN, _COARSE_SCAN = 96, 24  # prevalences tried: alone, and beside other parameters
_RUNGS = 6  # values tried of those other parameters
_AT_ONCE = 24  # evaluations, which bounds the memory


@pytree
class PairProblem:
    problems: tuple[Problem, ...]
    outcomes: tuple[OutcomeProblem, ...]  # for the score methods
    concave: bool = static()  # in the prevalences, so that each restricted fit has one maximum


class Landscape(NamedTuple):
    """A rough map of one sample's likelihood, from which restricted fits take their starts."""

    estimate: Float[Array, "parameter"]
    modes: Float[Array, "mode"]  # prevalences, with the estimate first
    ridge: Float[
        Array, "point parameter"
    ]  # increasing prevalences, each with the best of the other values tried

    @classmethod
    def of(
        cls, problem: Problem, estimate: Float[Array, "parameter"], index: int, *, concave: bool
    ) -> "Landscape":
        box = problem.box()
        (least, most), estimate = box.limits(), box.clip(estimate)
        if concave:
            return cls(estimate, estimate[index][None], estimate[None])
        own = np.arange(len(estimate)) == index
        ranged = np.isfinite(box.lower) & np.isfinite(box.upper) & ~own
        # The rungs keep off the bounds, where a likelihood can have a maximum of no width.
        shares = np.linspace(0, 1, _RUNGS + 2)[1:-1] if ranged.any() else np.zeros(1)
        rungs = jnp.where(
            ranged[None], least[None] + jnp.outer(shares, most - least), box.encode(estimate)[None]
        )
        grid = jnp.linspace(least[index], most[index], _COARSE_SCAN if ranged.any() else _SCAN)
        vectors = jax.vmap(box.decode)(
            jnp.where(own[None, None], grid[:, None, None], rungs[None]).reshape(-1, len(own))
        )
        values = jax.lax.map(problem.log_likelihood, vectors, batch_size=_AT_ONCE).reshape(len(grid), -1)
        values = jnp.where(jnp.isnan(values), -np.inf, values)
        ridge = vectors[np.arange(len(grid)) * len(shares) + values.argmax(1)]
        peaks = highest_peaks(values.max(1), _MODES)
        same = abs(grid[peaks] - box.encode(estimate)[index]) <= grid[1] - grid[0]
        return cls(
            estimate,
            jnp.append(estimate[index], jnp.where(same, estimate[index], ridge[peaks, index])),
            ridge,
        )

    def near(self, prevalence: Float[Array, ""], index: int) -> Float[Array, "parameter"]:
        row = jnp.minimum((self.ridge[:, index] < prevalence).sum(), len(self.ridge) - 1)
        return self.ridge[row].at[index].set(prevalence)


def _moments(bound: ScoreProblem, prevalence: Float[Array, ""]) -> Moments:
    """Near saturation they underflow. The standardised score has long settled, so it is read earlier."""
    tally = bound.outcomes.problem.tally
    smallest = jnp.where(tally.weight > 0, tally.individuals(), np.inf).min()
    earlier = jnp.minimum(prevalence, -jnp.expm1(np.log(1e-70) / stop_gradient(smallest)))
    both = jax.vmap(bound.moments)(jnp.stack([prevalence, earlier]))
    return pick(both, (both.information[0] < 1e-150).astype(int))


@pytree
class Contrast:
    """The contrast as a coordinate y, and the coordinates x that remain when it is fixed.

    These are one sample's vector, whose prevalence entry places the pair within the range that the
    contrast leaves them, followed by the other sample's other parameters.
    """

    pair: PairProblem
    index: int = static()
    ratio: bool = static()

    @property
    def _boxes(self) -> list[Box]:
        return [problem.box() for problem in self.pair.problems]

    @property
    def _others(self) -> Int[HostArray, "other"]:
        return np.delete(np.arange(len(self._boxes[0].lower)), self.index)

    @property
    def box(self) -> Box:
        (first, second), index, others = self._boxes, self.index, self._others

        def join(name: str) -> Array:
            a, b = (jnp.asarray(getattr(box, name)) for box in (first, second))
            return jnp.concatenate([a.at[index].max(b[index]), b[others]])

        lower, upper = (ends + tuple(ends[i] for i in others) for ends in (first.lower, first.upper))
        return Box(join("below"), join("above"), join("lower_inset"), join("upper_inset"), lower, upper)

    @property
    def _scale(self) -> Float[Array, ""]:
        return jnp.minimum(*(box.below[self.index] for box in self._boxes))

    @property
    def end(self) -> Float[Array, ""]:
        return jnp.asarray(_LOG_RATIO_LIMIT) if self.ratio else self.encode(jnp.asarray(1 - 1e-10))

    def encode(self, contrast: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.log(contrast) if self.ratio else jnp.arcsinh(contrast / self._scale)

    def decode(self, y: Float[Array, ""]) -> Float[Array, ""]:
        return jnp.exp(y) if self.ratio else self._scale * jnp.sinh(y)

    def between(self, first: Float[Array, "*#shape"], second: Float[Array, "*#shape"]) -> Float[Array, "..."]:
        """The coordinate of two prevalences."""
        return jnp.clip(self.encode(first / second if self.ratio else first - second), -self.end, self.end)

    def _lines(self, y: Float[Array, ""]) -> tuple[Float[Array, "2"], Float[Array, "2"]]:
        """Each prevalence is its intercept plus its slope times the free entry."""
        signed = np.array([1.0, -1.0]) * (y if self.ratio else self.decode(y))
        # At y = 0 exactly one of the two must move with y, or the derivative there is wrong.
        larger = jnp.stack([y >= 0, y < 0])
        if self.ratio:
            return jnp.zeros(2), jnp.exp(jnp.where(larger, 0, signed))
        intercept = jnp.where(larger, signed, 0)
        return intercept, jnp.full(2, 1 - intercept.sum())

    def _prevalences(self, y: Float[Array, ""], entry: Float[Array, ""]) -> Float[Array, "2"]:
        intercept, slope = self._lines(y)
        return jnp.minimum(intercept + slope * entry, 1 - 1e-16)

    def vectors(self, y: Float[Array, ""], x: Float[Array, "free"]) -> list[Float[Array, "parameter"]]:
        free, length = self.box.decode(x), len(self._others) + 1
        both = free[:length], free[:length].at[self._others].set(free[length:])
        prevalences = self._prevalences(y, free[self.index])
        return [vector.at[self.index].set(p) for vector, p in zip(both, prevalences, strict=True)]

    def log_likelihood(self, y: Float[Array, ""], x: Float[Array, "free"]) -> Float[Array, ""]:
        (first, second), (a, b) = self.pair.problems, self.vectors(y, x)
        return first.log_likelihood(a) + second.log_likelihood(b)

    def _starts(self, y: Float[Array, ""], maps: list[Landscape]) -> Float[Array, "start free"]:
        """The two highest peaks along the line that the contrast leaves, and one between the estimates."""
        box, index, (intercept, slope) = self.box, self.index, self._lines(y)

        def join(entry: Array, first: Array, second: Array) -> Array:
            return box.encode(box.clip(jnp.concatenate([first.at[index].set(entry), second[self._others]])))

        def start(entry: Array) -> Array:
            prevalences = self._prevalences(y, entry)
            return join(entry, *(each.near(p, index) for each, p in zip(maps, prevalences, strict=True)))

        modes = jnp.clip(
            (jnp.stack([each.modes for each in maps]) - intercept[:, None]) / slope[:, None], 0, 1
        )
        middle = jnp.sqrt(jnp.maximum(modes[:, 0], box.below[index]).prod())
        between = join(middle, *(each.estimate for each in maps))[None]
        if self.pair.concave:
            return between
        grid = jax.vmap(box.decode)(jnp.linspace(*box.limits(), len(maps[0].ridge) // 2))[:, index]
        line = jax.vmap(start)(jnp.sort(jnp.concatenate([grid, modes.ravel()])))
        values = jax.lax.map(lambda x: self.log_likelihood(y, x), line, batch_size=_AT_ONCE)
        # A repeated entry would pass for a second peak.
        repeated = jnp.append(False, jnp.diff(line[:, index]) < 1e-12)
        order = jnp.argsort(repeated, stable=True)
        peaks = order[highest_peaks(jnp.where(repeated, -np.inf, values)[order], 2)]
        return jnp.concatenate([line[peaks], between])

    def restrict(self, y: Float[Array, ""], maps: list[Landscape]) -> newton.Summit:
        """The best fit with the contrast at `y`."""

        def expansion(x: Array) -> newton.Point:
            return newton.expand(lambda x: self.log_likelihood(y, x), x)

        summits = jax.vmap(lambda x: newton.maximize(expansion, x, *self.box.limits()))(self._starts(y, maps))
        return pick(summits, jnp.nanargmax(summits.point.value))

    def score(
        self, y: Float[Array, ""], x: Float[Array, "free"]
    ) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The efficient score statistic and its skewness."""
        bound = (ScoreProblem(*each) for each in zip(self.pair.problems, self.pair.outcomes, strict=True))
        a, b = (_moments(each, vector[0]) for each, vector in zip(bound, self.vectors(y, x), strict=True))
        slope = jnp.stack([1.0, -jnp.exp(y) if self.ratio else -1.0])
        weight = slope / jnp.maximum(jnp.stack([a.information, b.information]), 1e-200)
        weight /= jnp.sqrt(weight @ slope)
        return weight @ jnp.stack([a.score, b.score]), weight**3 @ jnp.stack([a.third, b.third])
