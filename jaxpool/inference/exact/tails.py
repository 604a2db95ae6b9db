"""Tail probabilities of the number of positive pools, with relative accuracy at any depth.

The distribution is tilted so that its mean is the count in question, and read off its characteristic
function. That is the saddlepoint method with its integral summed exactly, in about 9 sqrt(pools) terms.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Float

from jaxpool.assay import Assay
from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.logs import Risk, safe_log, with_value
from jaxpool.core.solvers import implicit
from jaxpool.core.solvers.roots import find_root
from jaxpool.core.trees import pytree, round_up, static
from jaxpool.inference.request import require_fixed_design, require_pools
from jaxpool.models.independent import Independent, IndependentProblem
from jaxpool.protocols.pools.data import Pools
from jaxpool.protocols.pools.tally import PoolTally


class Tails(NamedTuple):
    """Log-probabilities of fewer positive pools than a count, of exactly that many, and of more."""

    fewer: Float[Array, ""]
    equal: Float[Array, ""]
    more: Float[Array, ""]

    def beyond(
        self, sign: Float[AnyArray, "*side"] | float, share: Float[AnyArray, ""] | float = 1.0
    ) -> Float[Array, "..."]:
        """The log of the upper (sign 1) or lower (sign -1) tail, with this share of the count itself."""
        return jnp.logaddexp(jnp.where(sign > 0, self.more, self.fewer), self.equal + safe_log(share))


class Count(NamedTuple):
    """A sum of binomials: `pools` of each kind, with these log-probabilities."""

    log_positive: Float[Array, "kind"]
    log_negative: Float[Array, "kind"]
    pools: Float[Array, "kind"]

    def cumulants(self) -> Float[Array, "4"]:
        """The first four."""
        positive, negative = jnp.exp(self.log_positive), jnp.exp(self.log_negative)
        variance = positive * negative
        return (
            jnp.stack([positive, variance, variance * (negative - positive), variance * (1 - 6 * variance)])
            @ self.pools
        )

    def tilted(self, tilt: Float[Array, ""]) -> tuple["Count", Float[Array, ""]]:
        """With each probability of t weighted by exp(tilt t), and the log of the normaliser."""
        log_mass = jnp.logaddexp(self.log_negative, self.log_positive + tilt)
        return Count(
            self.log_positive + tilt - log_mass, self.log_negative - log_mass, self.pools
        ), self.pools @ log_mass

    def saddlepoint(self, mean: Float[Array, ""]) -> Float[Array, ""]:
        """The tilt that gives this mean."""
        fixed, total = stop_gradient(self), self.pools.sum()
        target = jnp.log(mean / (total - mean))

        def excess(tilt: Float[Array, ""]) -> Float[Array, ""]:
            tilted, _ = fixed.tilted(tilt)
            return (
                jnp.log(
                    fixed.pools @ jnp.exp(tilted.log_positive) / (fixed.pools @ jnp.exp(tilted.log_negative))
                )
                - target
            )

        # Each kind alone would need this tilt, so the answer lies among them.
        alone = target - (fixed.log_positive - fixed.log_negative)
        guess = alone @ fixed.pools / total
        return stop_gradient(find_root(excess, alone.min() - 1, alone.max() + 1, guess).x)

    def tails(self, count: Float[Array, ""], most: int) -> Tails:
        """`most` bounds the number of pools."""
        total = self.pools.sum()
        tilt = self.saddlepoint(jnp.clip(count, 0.25, total - 0.25))
        tilted, log_mass = self.tilted(tilt)
        # By Hoeffding's inequality, less than 1e-17 lies farther than this from the mean.
        reach = min(most, math.ceil(4.5 * math.sqrt(most)) + 2)
        steps = np.arange(reach + 1)
        angle = 2 * np.pi * steps[:, None] / (2 * reach + 1)
        positive, negative = jnp.exp(tilted.log_positive)[None, :], jnp.exp(tilted.log_negative)[None, :]
        log_modulus = jnp.log1p(-4 * positive * negative * np.sin(angle / 2) ** 2) @ self.pools / 2
        phase = jnp.arctan2(positive * np.sin(angle), negative + positive * np.cos(angle)) @ self.pools
        sign = jnp.where(tilt > 0, 1, -1)
        spectrum = jnp.exp(jax.lax.complex(log_modulus, -sign * (phase - angle[:, 0] * count)))
        outward = jnp.fft.irfft(spectrum, 2 * reach + 1)[: reach + 1]
        possible = (count + sign * steps >= 0) & (count + sign * steps <= total)
        terms = jnp.where(possible, outward * jnp.exp(-abs(tilt) * steps), 0)
        equal, far = (log_mass - tilt * count + safe_log(x) for x in (terms[0], terms[1:].sum()))
        exists = jnp.where(sign > 0, count > 0, count < total)
        near = safe_log(jnp.where(exists, -jnp.expm1(jnp.logaddexp(equal, far)), 0))
        return Tails(jnp.where(sign > 0, near, far), equal, jnp.where(sign > 0, far, near))

    def critical(
        self, level: Float[Array, ""], sign: Float[AnyArray, "*side"] | float, most: int
    ) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The count that ends a tail of probability `level`, and the share of it that the tail takes."""
        fixed, fixed_level = stop_gradient((self, level))
        count, share = fixed._search(fixed_level, sign, most)
        if not implicit.wanted():
            return count, share
        # The share keeps the tail's probability at the level, unless it has been clipped.
        tails, inside = self.tails(count, most), (share > 0) & (share < 1)
        rest = (level - jnp.exp(tails.beyond(sign, 0.0))) * jnp.exp(jnp.where(inside, -tails.equal, 0))
        return count, with_value(jnp.where(inside, rest, 0), share)

    def _search(
        self, level: Float[Array, ""], sign: Float[AnyArray, ""] | float, most: int
    ) -> tuple[Float[Array, ""], Float[Array, ""]]:
        mean, variance, third, _ = self.cumulants()
        z, total = -jax.scipy.special.ndtri(jnp.maximum(level, 1e-300)), self.pools.sum()
        guess = jnp.nan_to_num(mean + sign * z * jnp.sqrt(variance) + third / variance * (z**2 - 1) / 6)
        edge = jnp.where(sign > 0, total, 0)

        def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
            count, _, last, steps = state
            tails = self.tails(count, most)
            share = (level - jnp.exp(tails.beyond(sign, 0.0))) / jnp.exp(tails.equal)
            # A tail that equals the level, up to rounding, is taken whole.
            move = jnp.where(share < -1e-12, sign, jnp.where(share >= 1 - 1e-12, -sign, 0))
            move = jnp.where(
                (count + move < 0) | (count + move > total) | ((move == -last) & (steps > 0)), 0, move
            )
            return count + move, jnp.clip(share, 0, 1), move, steps + 1

        start = jnp.where(level > 0, jnp.clip(jnp.round(guess), 0, total), edge)
        first: tuple[Array, ...] = (
            start,
            0 * start,
            jnp.where(level > 0, 1.0, 0) + 0 * start,
            jnp.asarray(0),
        )
        end = jax.lax.while_loop(lambda state: (state[2] != 0) & (state[3] <= most + 1), step, first)
        return end[0], end[1]


@pytree
class CountProblem:
    tally: PoolTally
    most: int = static()

    @property
    def problem(self) -> IndependentProblem:
        return IndependentProblem(self.tally)

    def observed(self) -> Float[Array, ""]:
        return self.tally.totals()[0].sum()

    def at(self, prevalence: Float[Array, "1"]) -> Count:
        log_positive, log_negative = self.tally.response.log_probabilities(Risk.at(prevalence))
        return Count(log_positive[0], log_negative[0], self.tally.totals()[1])


@pytree
class CountBinder:
    assay: Assay
    most: int = static()

    @classmethod
    def of(cls, method: str, pools: Pools, assay: Assay | None, instead: str) -> "CountBinder":
        model = Independent(assay)
        require_fixed_design(method, require_pools(method, pools, instead))
        model._check(pools)
        return cls(model.assay, round_up(pools.count.sum(-1).max(initial=1), 64))

    def __call__(self, pools: Pools) -> CountProblem:
        return CountProblem(pools._tally_by_size(self.assay), self.most)


def off_bounds(prevalence: Float[Array, "1"]) -> Float[Array, "1"]:
    """Just inside 0 and 1, with its derivatives kept."""
    return with_value(prevalence, jnp.clip(prevalence, 1e-300, 1 - 1e-16))


def design_of(pools: Pools) -> Pools:
    """With results of 0, for questions about the design alone."""
    return pools._with_results(np.zeros(pools.size.shape, int))
