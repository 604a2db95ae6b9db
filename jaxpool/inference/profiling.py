"""The profile likelihood: its curve, and where it crosses a threshold."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpool.core import linalg, newton
from jaxpool.core.roots import find_root_with_state
from jaxpool.core.trees import Values, pick
from jaxpool.inference.maximum import Maximum
from jaxpool.models.base import Problem


class Ridge(NamedTuple):
    """The maximum over the other parameters, with one held fixed."""

    x: Values
    value: Values
    slope: Values
    drift: Values  # how x moves with the fixed coordinate
    converged: Values


def _ridge(summit: newton.Summit, index: int) -> Ridge:
    point = summit.point
    free = summit.free.at[index].set(False)
    pull = jnp.where(free, point.hessian[index], 0)
    drift = jnp.where(free, linalg.solve_uphill(linalg.restrict(-point.hessian, free), pull), 0)
    return Ridge(point.x, point.value, point.gradient[index], drift.at[index].set(1), summit.converged)


def climb_others(problem: Problem, start: Values, index: int, tolerance: float = 1e-9) -> Ridge:
    """Maximise over all coordinates but `index`, which stays as in `start`."""
    if len(start) == 1:
        box, one = problem.box(), jnp.ones(1)
        value, slope = jax.jvp(lambda x: problem.log_likelihood(box.decode(x)), (start,), (one,))
        return Ridge(start, value, slope, one, ~jnp.isnan(value))
    lower, upper = (limit.at[index].set(start[index]) for limit in problem.limits())

    def climb(start: Values) -> Ridge:
        return _ridge(newton.maximize(problem.expansion(), start, lower, upper, tolerance=tolerance), index)

    second = problem.restart(start, index)
    if second is None:
        return climb(start)
    both = jax.vmap(climb)(jnp.stack([start, second]))
    return pick(both, jnp.nanargmax(both.value))


def outermost_mode(maximum: Maximum, index: int, sign: Values, z: Values) -> newton.Point:
    """Of the local maxima within z²/2 of the highest, the farthest in the direction `sign`."""
    rivals = maximum.rivals
    if len(rivals.value) == 1:
        return maximum.best.point
    high_enough = rivals.value >= maximum.best.point.value - z**2 / 2
    return pick(rivals, jnp.argmax(jnp.where(high_enough, sign * rivals.x[:, index], -jnp.inf)))


def profile_limits(
    problem: Problem, maximum: Maximum, index: int, z: Values
) -> tuple[Values, Values, Values]:
    """Where the profile falls z²/2 below the maximum; whether both searches converged, and are trusted.

    With several modes above that threshold, the limits enclose them all.
    """
    box, (least, most), top = problem.box(), problem.limits(), maximum.log_likelihood

    def search(sign: Values) -> tuple[Values, Values, Values]:
        mode = outermost_mode(maximum, index, sign, z)
        start = _ridge(newton.Summit(mode, (mode.x > least) & (mode.x < most), jnp.asarray(True)), index)

        def excess(position: Values, last: Ridge) -> tuple[Values, Values, Ridge]:
            # The signed root of the deviance is near linear, so Newton's method needs few steps.
            move = jnp.clip(last.drift * (position - last.x[index]), -2, 2)
            ridge = climb_others(problem, jnp.clip(last.x + move, least, most).at[index].set(position), index)
            root = jnp.sqrt(2 * jnp.maximum(top - ridge.value, 0))
            return root - z, -ridge.slope / root, ridge

        room = z**2 - 2 * (top - mode.value)
        curvature, slope = abs(start.drift @ mode.hessian @ start.drift), abs(start.slope)
        guess = mode.x[index] + sign * jnp.minimum(room / (slope + jnp.sqrt(slope**2 + room * curvature)), 3)
        end = jnp.where(sign > 0, most[index], least[index])
        root = find_root_with_state(excess, mode.x[index], end, guess, start, tolerance=1e-6)
        ridge = root.state
        converged = root.converged & ridge.converged
        trusted = converged & problem.trusted(ridge.x, ridge.value, index)
        return box.snap(ridge.x.at[index].set(root.x))[index], converged, trusted

    limits, converged, trusted = jax.lax.map(search, np.array([-1.0, 1.0]))
    # Where another parameter is on a bound that leaves this one without effect, every value fits.
    idle = problem.degenerate(maximum.vector.at[index].set(box.decode((least + most) / 2)[index]))
    limits = jnp.where(idle, np.array([box.lower[index], box.upper[index]]), limits)
    return limits, converged.all() | idle, trusted.all()


def profile_at(
    problem: Problem, maximum: Maximum, index: int, value: Values
) -> tuple[Values, Values, Values]:
    """The best parameters with one fixed at `value`, their log-likelihood, and whether it converged."""
    box = problem.box()
    vector = box.decode(maximum.best.point.x).at[index].set(value)
    if len(vector) > 1:
        ridge = climb_others(problem, box.encode(box.clip(vector)), index, 1e-14)
        vector = box.snap(ridge.x).at[index].set(value)
        on_bound = (value == box.lower[index]) | (value == box.upper[index])
        exact = problem.closed_log_likelihood(vector)
        return vector, jnp.where(on_bound & ~jnp.isnan(exact), exact, ridge.value), ridge.converged | on_bound
    return vector, problem.closed_log_likelihood(vector), jnp.asarray(True)
