"""From a one-sided test of each prevalence to the limits that enclose all that it accepts."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxpool.core.arrays import Array
from jaxpool.core.logs import with_value
from jaxpool.core.roots import find_root
from jaxpool.core.solutions import follow
from jaxpool.inference.exact.tails import CountProblem
from jaxpool.inference.maximum import Maximum
from jaxpool.inference.request import Answer
from jaxpool.inference.status import Status, unless_failed

T = TypeVar("T")

SIGNS = np.array([-1.0, 1.0])
_SCAN = 160


def invert(
    bound: CountProblem,
    found: Maximum,
    excess: Callable[[CountProblem, T, Array, Array], Array],
    inputs: T,
    *,
    monotone: bool = True,
) -> Answer:
    """In each direction `sign`, the last prevalence where `excess(bound, inputs, prevalence, sign)` <= 0.

    `excess` closes over nothing that is traced. It is `monotone` if it follows the chance of a positive test.
    """
    fixed, fixed_inputs = stop_gradient((bound, inputs))
    box = fixed.problem.box()
    least, most = (limit[0] for limit in box.limits())

    def equation(given: tuple[CountProblem, T, Array, Array], x: Array) -> Array:
        bound, inputs, sign, moving = given
        return jnp.where(moving, excess(bound, inputs, bound.problem.box().decode(x[None]), sign), x)

    def limit(sign: Array) -> tuple[Array, Array]:
        def function(x: Array) -> Array:
            return excess(fixed, fixed_inputs, box.decode(x[None]), sign)

        first, last = jnp.where(sign > 0, least, most), jnp.where(sign > 0, most, least)
        guess = jnp.clip(found.best.point.x[0] + sign / jnp.sqrt(1 + fixed.observed()), least + 2, most - 4)
        inside, outside = first, last
        # Under dilution a few positives can make a positive test less likely than none do.
        if not monotone or bound.tally.response.kept is not None:
            grid = jnp.linspace(first, last, _SCAN)
            at = jnp.where(jax.lax.map(function, grid[:-1]) <= 0, np.arange(_SCAN - 1), 0).max()
            inside, outside = grid[at], grid[at + 1]
        root = find_root(function, inside, outside, guess)
        # If every prevalence is rejected, the results contradict the assay's stated accuracy.
        value = jnp.where(abs(root.x - first) < 1e-10, np.nan, box.snap(root.x[None])[0])
        x = follow(equation, (bound, inputs, sign, (value > 0) & (value < 1)), root.x)
        return with_value(box.decode(x[None])[0], value), root.converged

    limits, converged = jax.lax.map(limit, SIGNS)
    limits = jnp.where(bound.problem.empty(), np.array([0.0, 1.0]), limits)
    moving = found.interior & (found.status <= Status.BOUNDARY)
    x = follow(_score_equation, (bound, moving), found.best.point.x)
    return Answer(
        with_value(box.decode(x), found.vector), limits, unless_failed(found.status, converged.all())
    )


def _score_equation(inputs: tuple[CountProblem, Array], x: Array) -> Array:
    problem = inputs[0].problem
    return jnp.where(inputs[1], jax.grad(lambda x: problem.log_likelihood(problem.box().decode(x)))(x), x)
