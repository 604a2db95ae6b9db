"""Profile limits that enclose every accepted value, and are infinite where the deviance levels off."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Bool, Float

from jaxpool.core.arrays import Array
from jaxpool.core.solvers import implicit, linalg, newton
from jaxpool.core.solvers.hull import outermost
from jaxpool.core.trees import pick
from jaxpool.regression.likelihood import starting
from jaxpool.regression.likelihood.problem import RegressionProblem

Expansion = Callable[[Array], newton.Point]

# A coefficient that moves the linear predictor this far has made every prevalence 0 or 1, and stays accepted.
_FAR = 2e3
_LARGEST_SD = 30.0  # beyond which each cluster is all positive or all negative
_RUNGS = np.arange(1, 25) * 0.65  # each about doubles the distance from the estimate
_RIVALS = 3
_HOPELESS = 8.0  # standard deviations past the critical value, beyond which only other modes are tried


class Ridge(NamedTuple):
    """The best of the other coordinates, with one held."""

    x: Float[Array, "parameter"]
    drift: Float[Array, "parameter"]  # how they move with it
    converged: Bool[Array, ""]


class Limits(NamedTuple):
    position: Float[Array, "2"]  # in the held coordinate
    open: Bool[Array, "2"]  # whether values are accepted to the end of its range
    x: Float[Array, "2 parameter"]
    converged: Bool[Array, ""]


def _ridge(summit: newton.Summit, index: int) -> Ridge:
    hessian, free = summit.point.hessian, summit.free.at[index].set(False)
    drift = linalg.solve_uphill(linalg.restrict(-hessian, free), jnp.where(free, hessian[index], 0))
    drift = jnp.where(free & jnp.isfinite(drift), drift, 0).at[index].set(1)
    return Ridge(summit.point.x, drift, summit.converged)


def enclosing_limits(
    problem: RegressionProblem,
    expansion: Expansion,
    estimate: Float[Array, "parameter"],
    top: Float[Array, ""],
    z: Float[Array, ""],
    index: int,
    modes: Float[Array, "mode"],
    wanted: Bool[Array, "2"],
) -> Limits:
    """The outermost values of one coordinate whose profile is within z²/2 of `top`.

    `modes` are its values at other maxima. A side that is not `wanted` is known to be open.
    """
    (least, most), spread = problem.limits(), len(estimate) - 1 if problem.clustering else None
    if problem.clustering == "normal":
        most = most.at[-1].set(jnp.maximum(2 * np.log(_LARGEST_SD), estimate[-1]))
    centre, point = estimate[index], expansion(estimate)
    first = _ridge(newton.Summit(point, (estimate > least) & (estimate < most), jnp.asarray(True)), index)
    unit = jnp.clip(jax.lax.rsqrt(abs(first.drift @ point.hessian @ first.drift) + 1e-30), 1e-3, 1)

    if problem.uneven and not problem.perfect and index != spread:
        # Pools of different sizes can favour prevalences far apart.
        peaks = starting.common_prevalences(problem.cells, problem.results, scan=True, uneven=True)
        levels = starting.level(problem.cells, peaks)[:, index] * problem.cells.scale[index]
        modes = jnp.append(modes, jnp.where(peaks == peaks[0], centre, levels))

    def carried(ridge: Ridge, value: Array) -> Array:
        move = ridge.drift * (value - ridge.x[index])
        move = move if spread is None else move.at[spread].set(jnp.clip(move[spread], -1, 1))
        return (ridge.x + move).at[index].set(value)

    def starts(value: Array, inner: Ridge, outer: Ridge) -> Array:
        if not problem.rugged or len(estimate) == 1:
            return carried(inner, value)[None]
        held = inner.x.at[index].set(value)
        near = [carried(inner, value), carried(outer, value), held]
        if spread not in (None, index):  # clusters that vary widely can stand in for a coefficient
            near[2] = (
                carried(first, value).at[spread].set(2 * np.log(2.5) if problem.clustering == "normal" else 0)
            )
        return jnp.concatenate([jnp.stack(near), problem.rivals(held, index, 1 if spread else _RIVALS)])

    def search(side: tuple[Array, Array]) -> tuple[Array, Array, Array, Array]:
        sign, needed = side

        def excess(distance: Array, inner: Ridge, outer: Ridge) -> tuple[Array, Ridge]:
            value = centre + sign * unit * jnp.sinh(distance)
            lower, upper = least.at[index].set(value), most.at[index].set(value)
            summits = jax.lax.map(
                lambda x: newton.maximize(expansion, x, lower, upper, tolerance=1e-10),
                starts(value, inner, outer),
            )
            best = pick(summits, jnp.argmax(jnp.nan_to_num(summits.point.value, nan=-np.inf)))
            return jnp.sqrt(2 * jnp.maximum(top - best.point.value, 0)) - z, _ridge(best, index)

        room = jnp.clip(jnp.where(sign > 0, most[index] - centre, centre - least[index]), 0, _FAR) * needed
        end, rungs = jnp.arcsinh(room / unit), _RUNGS
        hopeless = 0.0 if problem.perfect else _HOPELESS
        if not problem.rugged:  # the first is then next to the limit of a regular likelihood
            rungs = jnp.arcsinh(z) + 2 * np.append(0, _RUNGS[:12])
        marks = jnp.arcsinh(sign * (modes - centre) / unit)
        edge = outermost(excess, jnp.minimum(rungs, end), marks, first, hopeless=hopeless, tolerance=1e-7)
        position = centre + sign * unit * jnp.sinh(edge.position)
        # An accepted fit stays accepted if it stops short, so only the fit at a limit must converge.
        sound = edge.open | (
            edge.closed & (edge.inner.converged | edge.outer.converged) & ~jnp.isnan(position)
        )
        return position, edge.open | ~needed, edge.inner.x, sound | ~needed

    position, unbounded, x, sound = jax.lax.map(search, (np.array([-1.0, 1.0]), wanted))
    return Limits(position, unbounded, x, sound.all())


def parameter_limits(
    problem: RegressionProblem,
    vector: Float[Array, "parameter"],
    top: Float[Array, "1"],
    z: Float[Array, "1"],
    wanted: Float[Array, "2"],
    modes: Float[Array, "mode"] | None = None,
    *,
    index: int,
) -> Float[Array, "2"]:
    """A kernel for one parameter of a fit that is known. A search that fails gives NaN."""
    fixed, estimate, height, peaks = stop_gradient(
        (problem, vector, top[0], jnp.zeros(0) if modes is None else modes)
    )
    box = fixed.box()
    estimate = box.encode(box.clip(estimate))
    found = enclosing_limits(fixed, fixed.expansion(), estimate, height, z[0], index, peaks, wanted > 0)
    x = found.x.at[:, index].set(found.position)

    def equations(x: Array) -> Array:
        value, gradient = jax.value_and_grad(lambda x: problem.log_likelihood(box.decode(x)))(x)
        return gradient.at[index].set(value - top[0] + z[0] ** 2 / 2)

    def followed(side: tuple[Array, Array]) -> Array:
        x, unbounded = side
        bend = abs(jnp.diagonal(fixed.expansion()(x).hessian)).at[index].set(1)
        return implicit.follow(equations, x, ~unbounded & ~jnp.logical_or(*box.touches(x)) & (bend > 1e-9))

    if implicit.wanted():
        x = jax.lax.map(followed, (x, found.open))
    limits = jax.vmap(box.decode)(x)[:, index]
    bounds = np.array([box.lower[index], box.upper[index]])
    return jnp.where(found.converged, jnp.where(found.open, bounds, limits), np.nan)


def fitted_limits(
    problem: RegressionProblem,
    vector: Float[Array, "parameter"],
    modes: Float[Array, "mode"],
    top: Float[Array, "1"],
    z: Float[Array, "1"],
    *,
    index: int,
) -> Float[Array, "2"]:
    """The kernel of `interval`."""
    return parameter_limits(problem, vector, top, z, jnp.ones(2), modes, index=index)
