"""From a one-sided test of each prevalence to the limits that enclose all that it accepts."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxpool.core.arrays import Array
from jaxpool.core.solvers.roots import find_root
from jaxpool.inference.exact.tails import CountProblem
from jaxpool.inference.maximum import Maximum
from jaxpool.inference.request import Answer
from jaxpool.inference.status import unless_failed

SIGNS = np.array([-1.0, 1.0])
_SCAN = 160


def invert(
    bound: CountProblem, found: Maximum, excess: Callable[[Array, Array], Array], *, monotone: bool = True
) -> Answer:
    """In each direction `sign`, the last prevalence at which `excess(prevalence, sign)` is not positive.

    `excess` is `monotone` if it follows the chance of a positive test.
    """
    box = stop_gradient(bound).problem.box()
    least, most = (limit[0] for limit in box.limits())
    centre, observed = stop_gradient((found.best.point.x[0], bound.observed()))

    def limit(sign: Array) -> tuple[Array, Array]:
        def function(x: Array) -> Array:
            return excess(box.decode(x[None]), sign)

        first, last = jnp.where(sign > 0, least, most), jnp.where(sign > 0, most, least)
        guess = jnp.clip(centre + sign / jnp.sqrt(1 + observed), least + 2, most - 4)
        inside, outside = first, last
        # Under dilution a few positives can make a positive test less likely than none do.
        if not monotone or bound.tally.response.kept is not None:
            grid = jnp.linspace(first, last, _SCAN)
            at = jnp.where(jax.lax.map(function, grid[:-1]) <= 0, np.arange(_SCAN - 1), 0).max()
            inside, outside = grid[at], grid[at + 1]
        root = find_root(function, inside, outside, guess)
        # If every prevalence is rejected, the results contradict the assay's stated accuracy.
        return jnp.where(abs(root.x - first) < 1e-10, np.nan, box.snap(root.x[None])[0]), root.converged

    limits, converged = jax.lax.map(limit, SIGNS)
    limits = jnp.where(bound.problem.empty(), np.array([0.0, 1.0]), limits)
    return Answer(found.vector, limits, unless_failed(found.status, converged.all()))
