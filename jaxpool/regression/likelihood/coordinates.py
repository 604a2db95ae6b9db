"""The coordinates in which a regression is solved."""

import jax.numpy as jnp
from jaxtyping import Float

from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.solvers.box import Box
from jaxpool.core.trees import pytree, static


@pytree
class Coordinates(Box):
    """Each coefficient times its covariate's scale, and the variance in place of a standard deviation.

    The likelihood has no slope in the standard deviation at 0, so only the variance can come to rest there.
    """

    scale: Float[Array, "parameter"]
    squared: bool = static()

    def encode(self, vector: Float[AnyArray, "parameter"]) -> Float[Array, "parameter"]:
        return Box.encode(self, vector * self.scale * self._last(vector[-1]))

    def decode(self, x: Float[AnyArray, "parameter"]) -> Float[Array, "parameter"]:
        vector = Box.decode(self, x) / self.scale
        return vector.at[-1].set(jnp.sqrt(jnp.maximum(vector[-1], 1e-30))) if self.squared else vector

    def _last(self, value: Float[AnyArray, ""]) -> Float[Array, "parameter"] | float:
        return jnp.ones(len(self.lower)).at[-1].set(value) if self.squared else 1.0

    def limits(self) -> tuple[Float[Array, "parameter"], Float[Array, "parameter"]]:
        return Box(
            self.below, self.above, self.lower_inset, self.upper_inset, self.lower, self.upper
        ).limits()

    def clip(self, vector: Float[AnyArray, "parameter"]) -> Float[Array, "parameter"]:
        return self.decode(jnp.clip(self.encode(vector), *self.limits()))
