"""Where to climb from, by each infection's own likelihood."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.solvers import linalg, scan
from jaxpool.protocols.multiplex.tally import MultiplexTally

_POINTS = 48
_RIVAL = 10.0  # a mode of one infection's own likelihood that is this far down cannot win jointly
_PLAUSIBLE = 6.0  # the other infection's readings can raise a mode on a shoulder that is this far down
_WIDE = 1.8  # in logits: a narrower peak has no room for a shoulder
_FULL = 3.0  # positives in a pool, beyond which it says little of the prevalence


class Guide(NamedTuple):
    """For each infection, its own maximum and a prevalence on each side of it.

    Where nearly all pools hold an infection, the joint likelihood can have maxima that its own does not show:
    at a lower or higher prevalence, and with the two infections as far apart or together as they can be.
    """

    prevalence: Float[Array, "2 3"]
    worth: Bool[Array, "2 3"]  # a climb

    @property
    def doubtful(self) -> Bool[Array, ""]:
        return self.worth[:, 1:].any()

    def pair(self, first: Int[AnyArray, ""] | int, second: Int[AnyArray, ""] | int) -> tuple[Array, Array]:
        return self.prevalence[0, first], self.prevalence[1, second]

    def pairs(self) -> Bool[Array, "9"]:
        """Which are worth a climb. The first infection's place runs fastest."""
        return (self.worth[0][None] & self.worth[1][:, None]).ravel()


def guide(tally: MultiplexTally) -> Guide:
    # Even in the logit, and linear near 0 and 1. It depends on the design alone, so that a batch shares it.
    largest = tally.size.max()
    below, above = 1e-3 / largest, 0.02
    least = jnp.log(below / (1 + above))
    step = (jnp.log((1 + below) / above) - least) / (_POINTS - 1)

    def at(place: AnyArray) -> Array:
        inside = (1 + below + above) * jax.nn.sigmoid(least + step * place) - below
        return jnp.where(place <= 0, 0, jnp.where(place >= _POINTS - 1, 1, inside))

    def three(values: Float[Array, "point"]) -> tuple[Float[Array, "3"], Bool[Array, "3"]]:
        promise = scan.promises(values)
        best, places = scan.first_largest(promise), np.arange(_POINTS)
        top = jnp.where(best % (_POINTS - 1) == 0, best, scan.refine(values, best)[0])
        rival = (promise > values.max() - _RIVAL) & (places != best)
        plausible = values > values.max() - _PLAUSIBLE
        low, high = jnp.where(plausible, places, best).min(), jnp.where(plausible, places, best).max()
        vague = (step * (high - low + 1) > _WIDE) & (-largest * jnp.log1p(-at(high)) > _FULL)
        others = rival | (vague & plausible)
        low, high = jnp.where(others, places, best).min(), jnp.where(others, places, best).max()
        low -= low == _POINTS - 1
        return at(linalg.triple(top, low, high)), jnp.stack([True, low < best, high > best])

    grid = jnp.clip(at(np.arange(_POINTS)), 1e-8 * below, 1 - 1e-10)
    return Guide(*jax.vmap(three)(tally.each_alone(grid)))
