"""Two samples fitted with their difference or ratio held fixed, and the tests that this gives."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpool.core import newton
from jaxpool.core.box import Box
from jaxpool.core.roots import find_root_with_state
from jaxpool.core.trees import Values, pick, pytree
from jaxpool.inference.derivatives import OutcomeProblem
from jaxpool.inference.score_methods import ScoreProblem
from jaxpool.models.base import Problem

_LOG_RATIO_LIMIT = 45.0


@pytree
class PairProblem:
    problems: tuple[Problem, ...]
    outcomes: tuple[OutcomeProblem, ...]  # for the score methods

    @property
    def cost(self) -> int:
        return 4 * sum(problem.cost for problem in self.problems)


class _Contrast:
    """The contrast as a coordinate y, and the parameters that remain when it is fixed.

    These are one sample's vector, whose prevalence entry places the pair within the range that the
    contrast leaves them, followed by the other sample's other parameters.
    """

    def __init__(self, pair: PairProblem, index: int, ratio: bool):
        self.pair, self.index, self.ratio = pair, index, ratio
        self.boxes = first, second = [problem.box() for problem in pair.problems]
        self.length = len(first.lower)
        self.others = np.delete(np.arange(self.length), index)
        self.scale = jnp.minimum(first.below[index], second.below[index])

        def join(a: Values, b: Values) -> Values:
            return jnp.concatenate([jnp.asarray(a).at[index].max(b[index]), jnp.asarray(b)[self.others]])

        offsets = (
            join(getattr(first, name), getattr(second, name))
            for name in ("below", "above", "lower_inset", "upper_inset")
        )
        bounds = (ends + tuple(ends[i] for i in self.others) for ends in (first.lower, first.upper))
        self.box = Box(*offsets, *bounds)
        self.end = _LOG_RATIO_LIMIT if ratio else self.encode(1 - 1e-10)

    def encode(self, contrast: Values) -> Values:
        return jnp.log(contrast) if self.ratio else jnp.arcsinh(contrast / self.scale)

    def decode(self, y: Values) -> Values:
        return jnp.exp(y) if self.ratio else self.scale * jnp.sinh(y)

    def _lines(self, y: Values) -> tuple[Values, Values]:
        """Each prevalence is its intercept plus its slope times the free entry."""
        signs = np.array([1.0, -1.0])
        if self.ratio:
            return jnp.zeros(2), jnp.exp(jnp.minimum(signs * y, 0))
        difference = self.decode(y)
        return jnp.maximum(signs * difference, 0), jnp.full(2, 1 - abs(difference))

    def vectors(self, y: Values, x: Values) -> list[Values]:
        free, (intercept, slope) = self.box.decode(x), self._lines(y)
        prevalence = jnp.minimum(intercept + slope * free[self.index], 1 - 1e-16)
        first = free[: self.length]
        second = first.at[self.others].set(free[self.length :])
        return [vector.at[self.index].set(p) for vector, p in zip((first, second), prevalence, strict=True)]

    def restrict(self, y: Values, estimates: tuple[Values, Values]) -> newton.Summit:
        """The best fit, from starts that keep each sample at its own estimate, and from between them."""

        def log_likelihood(x: Values) -> Values:
            vectors = self.vectors(y, x)
            return sum(
                problem.log_likelihood(v) for problem, v in zip(self.pair.problems, vectors, strict=True)
            )

        def climb(entry: Values) -> newton.Summit:
            start = jnp.concatenate([estimates[0].at[self.index].set(entry), estimates[1][self.others]])
            x = self.box.encode(self.box.clip(start))
            return newton.maximize(lambda x: newton.expand(log_likelihood, x), x, *self.box.limits())

        intercept, slope = self._lines(y)
        entries = (jnp.stack([vector[self.index] for vector in estimates]) - intercept) / slope
        entries = jnp.clip(entries, self.box.below[self.index], 1)
        summits = jax.vmap(climb)(jnp.append(entries, jnp.sqrt(entries.prod())))
        return pick(summits, jnp.nanargmax(summits.point.value))

    def score(self, y: Values, x: Values) -> tuple[Values, Values]:
        """The efficient score statistic and its skewness."""
        bound = (ScoreProblem(*each) for each in zip(self.pair.problems, self.pair.outcomes, strict=True))
        a, b = (each.moments(vector[0]) for each, vector in zip(bound, self.vectors(y, x), strict=True))
        slope = jnp.stack([1.0, -jnp.exp(y) if self.ratio else -1.0])
        weight = slope / jnp.maximum(jnp.stack([a.information, b.information]), 1e-80)
        weight /= jnp.sqrt(weight @ slope)
        return weight @ jnp.stack([a.score, b.score]), weight**3 @ jnp.stack([a.third, b.third])


def invert(
    pair: PairProblem,
    first: Values,
    second: Values,
    top: Values,
    null: Values,
    z: Values,
    *,
    index: int,
    ratio: bool,
    method: str,
) -> tuple[Values, Values, Values]:
    """The two limits, the signed statistic at `null`, and whether every search converged."""
    contrast = _Contrast(pair, index, ratio)
    a, b = (box.clip(vector)[index] for box, vector in zip(contrast.boxes, (first, second), strict=True))
    centre = jnp.clip(
        contrast.encode(a / b if ratio else first[index] - second[index]), -contrast.end, contrast.end
    )

    def statistic(y: Values) -> tuple[Values, Values, Values]:
        summit = contrast.restrict(y, (first, second))
        if method == "profile":
            return (
                jnp.sign(centre - y) * jnp.sqrt(2 * jnp.maximum(top[0] - summit.point.value, 0)),
                0 * y,
                summit.converged,
            )
        value, skew = contrast.score(y, summit.point.x)
        return value, skew * (method == "skew-score"), summit.converged

    stride = None if method == "profile" else 1.5  # where all pools would be positive, a score test is blind

    def search(sign: Values) -> tuple[Values, ...]:
        """A limit, or for `sign` 0 a search of no length at the null, which shares the compiled code."""

        def excess(y: Values, last: tuple[Values, ...]) -> tuple[Values, Values, tuple[Values, ...]]:
            value, skew, converged = statistic(y)
            # With no positives the correction is infinite at the estimate itself, so it may at most double.
            outward = -sign * value + jnp.minimum(sign * skew * (z[0] ** 2 - 1) / 6, abs(value)) - z[0]
            return outward, (outward - last[1]) / (y - last[0]), (y, outward, value, skew, converged)

        inside = jnp.where(sign == 0, contrast.encode(null[0]), centre)
        outside = jnp.where(sign == 0, inside, sign * contrast.end)
        start = (inside, -z[0], 0 * inside, 0 * inside, jnp.asarray(True))
        root = find_root_with_state(
            excess, inside, outside, inside + sign / 2, start, tolerance=1e-10, stride=stride
        )
        bound = jnp.where(sign > 0, np.inf, 0) if ratio else sign
        limit = jnp.where(root.crossed & (inside != outside), contrast.decode(root.x), bound)
        # A score test can reject the estimate itself, if a sample contradicts the stated accuracy.
        limit = jnp.where((inside != outside) & (abs(root.x - inside) < 1e-9), np.nan, limit)
        return limit, *root.state[2:4], root.converged & root.state[4]

    limits, value, skew, converged = jax.lax.map(search, np.array([-1.0, 1.0, 0.0]))
    # Inverts value = z + skew (z² - 1) / 6, under the same cap.
    value, skew = value[2], skew[2]
    corrected = (6 * value + skew) / (3 + jnp.sqrt(jnp.maximum(9 + 6 * skew * value + skew**2, 0)))
    return limits[:2], jnp.clip(corrected, -2 * abs(value), 2 * abs(value)), converged.all()
