"""The tests of a contrast, and the limits that enclose every value that they accept."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Bool, Float

from jaxpool.core.arrays import Array
from jaxpool.core.logs import with_value
from jaxpool.core.solvers import implicit
from jaxpool.core.solvers.hull import Edge, outermost
from jaxpool.core.trees import pick, pytree, select
from jaxpool.inference.tests.contrast import Contrast, Landscape, PairProblem

_LADDER = np.array([0.5, 1, 2, 3, 4, 6, 8, 10, 12, 14, 16, 18, 20, 24, 28, 32, 40, 56, np.inf])
_HOPELESS = 6.0  # standard deviations past the critical value, beyond which only other modes are tried
_BLIND = 4.0  # the root of the deviance from which a score statistic is held to at least half of that root


class _Fit(NamedTuple):
    x: Float[Array, "free"]
    moving: Bool[Array, "free"]  # off the bounds, and with some effect
    statistic: Float[Array, ""]
    converged: Bool[Array, ""]


@pytree
class _Test:
    contrast: Contrast
    top: Float[Array, ""]  # the log-likelihood at the estimates
    centre: Float[Array, ""]  # their contrast
    skewed: Bool[Array, ""]

    def root(self, y: Array, value: Array) -> Array:
        """Of the deviance, signed."""
        deviance = 2 * (self.top - value)
        return jnp.sign(self.centre - y) * jnp.where(
            deviance <= 0, 0, jnp.sqrt(jnp.maximum(deviance, 1e-300))
        )

    def statistic(self, y: Array, x: Array, value: Array) -> Array:
        root = self.root(y, value)
        if not self.contrast.pair.outcomes:
            return root
        score, skew = self.contrast.score(y, x)
        # Solves score = z + skew (z² - 1) / 6. With no positives the correction is infinite at the estimate
        # itself, so it may at most double the statistic.
        skew = jnp.where(self.skewed, skew, 0)
        square = 9 + 6 * skew * score + skew**2
        z = (6 * score + skew) / (3 + jnp.where(square > 0, jnp.sqrt(jnp.maximum(square, 1e-300)), 0))
        score = jnp.where(self.skewed, jnp.clip(z, -2 * abs(score), 2 * abs(score)), score)
        # Where all pools would hold a positive, the likelihood has no slope however badly it fits.
        blind = (abs(root) > _BLIND) & ~(score * root >= root**2 / 2)
        return jnp.where(blind, root / 2, score)

    def fit(self, y: Array, maps: list[Landscape]) -> _Fit:
        point, free, converged = self.contrast.restrict(y, maps)
        moving = free & (abs(jnp.diagonal(point.hessian)) > 1e-10)
        return _Fit(point.x, moving, self.statistic(y, point.x, point.value), converged)

    def refit(self, y: Array, fit: _Fit) -> tuple[Array, Array]:
        """The restricted fit and its log-likelihood, with their derivatives."""
        x = implicit.follow(lambda x: jax.grad(self.contrast.log_likelihood, 1)(y, x), fit.x, fit.moving)
        return x, self.contrast.log_likelihood(y, x)

    def follow(self, y: Array, edge: Edge[_Fit], moving: Array) -> Array:
        """A limit, whose derivatives hold its statistic constant, or whatever makes that jump there."""
        either_side = jax.tree.map(lambda *leaves: jnp.stack(leaves), edge.inner, edge.outer)

        def equation(y: Array) -> Array:
            (x, other), (value, rival) = jax.vmap(self.refit, (None, 0))(y[0], either_side)
            switch = abs(x - other).max() > 1e-3  # from one maximum to another; otherwise it turns blind
            at_jump = jnp.where(switch, value - rival, self.root(y[0], value))
            return jnp.where(edge.jump, at_jump, self.statistic(y[0], x, value))[None]

        return implicit.follow(equation, y[None], moving[None])[0]


def invert(
    pair: PairProblem,
    first: Float[Array, "parameter"],
    second: Float[Array, "parameter"],
    first_range: Float[Array, "2"],
    second_range: Float[Array, "2"],
    top: Float[Array, "1"],
    null: Float[Array, "1"],
    z: Float[Array, "1"],
    skewed: Float[Array, "1"],
    *,
    index: int,
    ratio: bool,
) -> tuple[Float[Array, "2"], Float[Array, ""], Bool[Array, ""]]:
    """The two limits, the signed statistic at `null`, and whether every search converged.

    The test is the score's if the pair has its outcomes, and otherwise the likelihood ratio. It must reject
    every pair of prevalences outside the two ranges.
    """
    contrast = Contrast(pair, index, ratio)
    fixed, estimates = stop_gradient((contrast, (first, second)))
    samples = zip(fixed.pair.problems, estimates, strict=True)
    maps = [Landscape.of(*each, index, concave=pair.concave) for each in samples]
    # A concave likelihood's deviance only rises, so its first crossing is the limit.
    hopeless = 0.0 if pair.concave and not pair.outcomes else _HOPELESS
    a, b = (each.estimate[index] for each in maps) if ratio else (x[index] for x in estimates)
    centre, tested = fixed.between(a, b), contrast.encode(null[0])
    test = _Test(contrast, top[0], centre, skewed[0] > 0)
    frozen, still = stop_gradient((test, tested))
    # The null is among the marks, so that the limits enclose it whenever its p-value accepts it.
    marks = jnp.append(fixed.between(maps[0].modes[:, None], maps[1].modes[None, :]).ravel(), still)
    ends = fixed.between(*stop_gradient((first_range, second_range[::-1])))
    x = fixed.box.limits()[0]
    blank = _Fit(x, x > 0, 0 * centre, jnp.asarray(True))

    def search(sign: Array) -> tuple[Array, Edge[_Fit]]:
        """A limit, or for `sign` 0 a search of no length at the null, which shares the compiled code."""
        origin = jnp.where(sign == 0, still, centre)

        def excess(distance: Array, *_: _Fit) -> tuple[Array, _Fit]:
            fit = frozen.fit(origin + sign * distance, maps)
            return -sign * fit.statistic - z[0], fit

        ladder = jnp.minimum(_LADDER, jnp.maximum(sign * (ends[(sign > 0) * 1] - centre), 0))
        edge = outermost(excess, ladder, sign * (marks - centre), blank, hopeless=hopeless, tolerance=1e-10)
        return origin + sign * edge.position, edge

    ys, edges = jax.lax.map(search, np.array([-1.0, 1.0, 0.0]))

    def limit(y: Array, edge: Edge[_Fit], bound: Array) -> Array:
        absent = edge.open | jnp.isnan(y)
        # Where there is no limit to follow, any harmless point keeps the other derivatives finite.
        moving = jnp.where(absent, still, y)
        if implicit.wanted():
            harmless = select(absent, edge._replace(inner=at_null, outer=at_null), edge)
            moving = test.follow(moving, harmless, ~absent)
        # A score test can reject every value on one side, if a sample contradicts the stated accuracy.
        return jnp.where(jnp.isnan(y), np.nan, jnp.where(edge.open, bound, contrast.decode(moving)))

    at_null, bounds = pick(edges.inner, 2), jnp.array([0.0, np.inf] if ratio else [-1.0, 1.0])
    limits = jax.vmap(limit)(ys[:2], pick(edges, np.arange(2)), bounds)
    statistic = at_null.statistic
    if implicit.wanted():
        statistic = with_value(test.statistic(tested, *test.refit(tested, at_null)), statistic)
    unneeded = edges.open[:2] | jnp.isnan(ys[:2])
    sides = unneeded | (edges.closed & edges.inner.converged & edges.outer.converged)[:2]
    return limits, statistic, sides.all() & at_null.converged
