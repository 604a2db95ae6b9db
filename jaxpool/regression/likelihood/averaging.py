"""Profile limits for the prevalence averaged over a random intercept.

The first coefficient is the linear predictor of the row in question. The average's logit takes its place as a
coordinate, which can then be held like any other.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Float

from jaxpool.core.arrays import Array
from jaxpool.core.logs import log_complement
from jaxpool.core.solvers import implicit, newton
from jaxpool.core.solvers.roots import find_root
from jaxpool.regression.likelihood import links
from jaxpool.regression.likelihood.problem import RegressionProblem
from jaxpool.regression.likelihood.profile import enclosing_limits

_NODES = np.linspace(-10, 10, 401)  # even spacing converges fast, and this resolves an sd of 20
_CERTAIN = 35.0  # a logit beyond which the average is 0 or 1 to rounding


def _logit_of_average(link: str, eta: Float[Array, ""], sd: Float[Array, ""]) -> Float[Array, ""]:
    negative = links.log_negative(link, eta + sd * _NODES)
    return logsumexp(log_complement(negative) - _NODES**2 / 2) - logsumexp(negative - _NODES**2 / 2)


def average_limits(
    problem: RegressionProblem,
    vector: Float[Array, "parameter"],
    top: Float[Array, "1"],
    z: Float[Array, "1"],
    wanted: Float[Array, "2"],
    length: Float[Array, "1"],
) -> Float[Array, "2"]:
    """A kernel, where the row's linear predictor is `length` times the first coefficient."""
    box, link, inner = problem.box(), problem.cells.link, problem.expansion()
    factor = length[0] / problem.cells.scale[0]  # from the first coordinate to that predictor

    def usual(x: Array) -> Array:
        def gap(eta: Array, x: Array) -> Array:
            return _logit_of_average(link, eta, box.decode(x)[-1]) - jnp.clip(x[0], -_CERTAIN, _CERTAIN)

        fixed = jax.lax.stop_gradient(x)
        reach = _CERTAIN + 5 + 10 * box.decode(fixed)[-1]
        eta = find_root(lambda eta: gap(eta, fixed), -reach, reach, fixed[0]).x
        eta = implicit.follow(lambda eta: gap(eta[0], x)[None], eta[None], jnp.ones(1, bool))[0]
        return x.at[0].set(eta / factor)

    def expansion(x: Array) -> newton.Point:
        """By the chain rule, from the second-order model of the log-likelihood in the usual coordinates."""
        point = inner(usual(x))

        def model(x: Array) -> Array:
            move = usual(x) - point.x
            return point.value + move @ (point.gradient + point.hessian @ move / 2)

        return newton.expand(model, x)

    estimate = box.encode(box.clip(vector))
    logit = _logit_of_average(link, factor * estimate[0], box.decode(estimate)[-1])
    estimate = estimate.at[0].set(jnp.clip(logit, -_CERTAIN, _CERTAIN))
    found = enclosing_limits(problem, expansion, estimate, top[0], z[0], 0, jnp.zeros(0), wanted > 0)
    limits = jnp.where(found.open, np.array([0.0, 1.0]), jax.nn.sigmoid(found.position))
    return jnp.where(found.converged, limits, np.nan)
