"""Coordinates in which a likelihood is near quadratic and its bounds can still be reached."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.core.solvers.newton import Point
from jaxpool.core.solvers.roots import value_and_slope
from jaxpool.core.trees import pytree, static


@pytree
class Box:
    """x = log(value - lower + below) - log(upper - value + above), leaving out an infinite bound's term.

    Far from a bound this is a log or logit. Within an offset of it the scale turns linear, so Newton's
    method arrives in a few steps. Solvers stop an inset short of each bound, where derivatives are finite.
    """

    below: Float[AnyArray, "parameter"]
    above: Float[AnyArray, "parameter"]
    lower_inset: Float[AnyArray, "parameter"]
    upper_inset: Float[AnyArray, "parameter"]
    lower: tuple[float, ...] = static()
    upper: tuple[float, ...] = static()

    def _sides(self) -> tuple[Bool[HostArray, "parameter"], Bool[HostArray, "parameter"], AnyArray, AnyArray]:
        has_lower, has_upper = np.isfinite(self.lower), np.isfinite(self.upper)
        left, right = np.where(has_lower, self.lower, 0), np.where(has_upper, self.upper, 0)
        return has_lower, has_upper, left - self.below, right + self.above

    def encode(self, vector: Float[AnyArray, "... #parameter"]) -> Float[Array, "... parameter"]:
        has_lower, has_upper, left, right = self._sides()
        x = jnp.log(jnp.where(has_lower, vector - left, 1) / jnp.where(has_upper, right - vector, 1))
        return jnp.where(has_lower | has_upper, x, vector)

    def decode(self, x: Float[AnyArray, "... #parameter"]) -> Float[Array, "... parameter"]:
        has_lower, has_upper, left, right = self._sides()
        both = has_lower & has_upper
        vector = left + (right - left) * jax.nn.sigmoid(x)
        if both.all():
            return jnp.asarray(vector)
        growth = jnp.exp(jnp.where(has_lower ^ has_upper, jnp.where(has_lower, x, -x), 0))
        one_sided = jnp.where(has_lower, left + growth, right - growth)
        return jnp.where(both, vector, jnp.where(has_lower | has_upper, one_sided, x))

    def pull_back(
        self,
        x: Float[Array, "parameter"],
        value: Float[Array, ""],
        gradient: Float[Array, "parameter"],
        hessian: Float[Array, "parameter parameter"],
    ) -> Point:
        """An expansion in the parameters, as one in these coordinates."""

        def slope_at(x: Array) -> Array:
            return value_and_slope(self.decode, x)[1]

        slope, bend = value_and_slope(slope_at, x)
        hessian = slope[:, None] * hessian * slope[None, :] + np.eye(len(x)) * (gradient * bend)[None, :]
        return Point(x, value, gradient * slope, hessian)

    def overshoot(self, x: Float[AnyArray, "... #parameter"]) -> Float[Array, "... parameter"]:
        """From x to the bound itself, where it touches one."""
        return jnp.where(jnp.logical_or(*self.touches(x)), self.encode(self.snap(x)) - x, 0)

    def limits(self) -> tuple[Float[Array, "parameter"], Float[Array, "parameter"]]:
        """The range of x that solvers search."""
        has_lower, has_upper, left, right = self._sides()
        least = self.encode(jnp.where(has_lower, left + self.below + self.lower_inset, right - 1e30))
        most = self.encode(jnp.where(has_upper, right - self.above - self.upper_inset, left + 1e30))
        return least, most

    def clip(self, vector: Float[AnyArray, "... #parameter"]) -> Float[Array, "... parameter"]:
        return jnp.clip(
            vector, np.array(self.lower) + self.lower_inset, np.array(self.upper) - self.upper_inset
        )

    def snap(self, x: Float[AnyArray, "... #parameter"]) -> Float[Array, "... parameter"]:
        """Decode, giving exactly the bound where x is at its limit."""
        at_lower, at_upper = self.touches(x)
        return jnp.where(
            at_lower, np.array(self.lower), jnp.where(at_upper, np.array(self.upper), self.decode(x))
        )

    def touches(
        self, x: Float[AnyArray, "... #parameter"]
    ) -> tuple[Bool[Array, "... parameter"], Bool[Array, "... parameter"]]:
        """Whether x is at its lower and at its upper limit. Rounding can leave it a few insets away."""
        least, most = self.limits()
        return jnp.less_equal(x, least + 10 * self.lower_inset / self.below), jnp.greater_equal(
            x, most - 10 * self.upper_inset / self.above
        )
