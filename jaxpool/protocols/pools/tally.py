"""The likelihood of tallied pools at a given prevalence."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpool.assay import Response
from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.batching import lanes
from jaxpool.core.logs import Risk
from jaxpool.core.solvers import implicit
from jaxpool.core.trees import pick, pytree, static
from jaxpool.protocols.base import Tally
from jaxpool.protocols.chances import Chances

_UNROLLED = 16  # kinds in a unit, up to which their sum is one fused loop


class Alike(NamedTuple):
    """Units have kinds of their own, but most recur. The response is then worked out for each just once."""

    response: Response
    kind: Int[AnyArray, "*#batch slot unit"]


@pytree
class PoolTally(Tally):
    """Positive and total pools with axes (unit, kind). Pools of a kind have one size and one accuracy."""

    response: Response
    positive: Float[AnyArray, "*#batch unit kind"]
    count: Float[AnyArray, "*#batch unit kind"]
    weight: Float[AnyArray, "*#batch unit"]
    constant: Float[AnyArray, "*#batch"]
    one_kind: bool = static(default=False)
    shared: bool = static(default=False)  # the units are outcomes, so only their weights vary in a batch
    own_kinds: bool = static(default=False)  # the response has each unit's kinds in turn
    alike: Alike | None = None

    @property
    def listed(self) -> bool:
        return self.shared

    @property
    def cost(self) -> int:
        return self.response.cost + self.positive.shape[-2]

    @property
    def unimodal(self) -> bool:
        # A perfect assay's log-likelihood is concave in log(1 - p).
        return self.response.perfect or (self.one_kind and self.response.kept is None)

    @property
    def size(self) -> Float[Array, "#unit kind"]:
        return jnp.reshape(self.response.size, (-1, self.count.shape[1]))

    def log_probabilities(self, risk: Risk) -> Float[Array, "prevalence unit"]:
        log_positive, log_negative = (self.alike or self).response.log_probabilities(risk)
        negative = self.count - self.positive
        if self.response.perfect:  # only the number of individuals in negative pools matters
            log_clean = (
                jnp.matmul(negative * self.size, np.ones((negative.shape[1], 1))) * risk.log_negative[None, :]
            )
        else:
            log_clean = self._combine(negative, log_negative)
        return (self._combine(self.positive, log_positive) + log_clean).T

    def chances(self, risk: Risk) -> Chances:
        if not (self.response.traced and implicit.wanted()):
            return super().chances(risk)
        log_mass, *given = self.response.contents(risk)
        kinds = self.count.shape[1]
        positive, negative = (
            (Chances(log_mass) * Chances.of(jnp.broadcast_to(chance[None], log_mass.shape)))
            .sum(2)
            .map(lambda x: jnp.broadcast_to(x.reshape(len(x), -1, kinds), (len(x), *self.count.shape)).T)
            for chance in given
        )
        each = (
            positive ** self.positive.T[:, :, None] * negative ** (self.count - self.positive).T[:, :, None]
        )
        product = jax.lax.scan(lambda so_far, kind: (so_far * kind, None), each[0], each[1:])[0]
        return product.map(jnp.transpose)

    def _combine(self, pools: AnyArray, log_probability: Array) -> Float[Array, "unit prevalence"]:
        """Sum over kinds. With the results on the left, a batch is one product that needs no transposing."""
        kinds = pools.shape[1]
        if self.alike is not None:
            rows = lanes.once(log_probability.T).at
            picked = (rows[x].get(mode="clip", wrap_negative_indices=False) for x in self.alike.kind)
            return functools.reduce(jnp.add, (row * pools[:, i, None] for i, row in enumerate(picked)))
        # XLA is slow at a batch of tiny products, and at a plain sum.
        if len(pools) == len(log_probability) == 1:
            return jnp.matmul(pools * log_probability, np.ones((kinds, 1)))
        if self.own_kinds or kinds == 1:
            terms = pools[:, :, None] * log_probability.T.reshape(-1, kinds, len(log_probability))
            return (
                terms.sum(1) if kinds > _UNROLLED else functools.reduce(jnp.add, jnp.unstack(terms, axis=1))
            )
        return jnp.matmul(pools, log_probability.T)

    def own_log_probabilities(self, risk: Risk) -> Float[Array, "unit"]:
        def one(response: Response, positive: AnyArray, count: AnyArray, risk: Risk) -> Array:
            unit = dataclasses.replace(
                self, response=response, positive=positive[None], count=count[None], alike=None
            )
            return unit.log_probabilities(pick(risk, None))[0, 0]

        units, response = slice(len(risk.log_positive)), self.response
        if self.own_kinds:
            response = jax.tree.map(lambda x: x.reshape(*self.count.shape, *x.shape[1:])[units], response)
        each = jax.vmap(one, (0 if self.own_kinds else None, 0, 0, 0))
        return each(response, self.positive[units], self.count[units], risk)

    def with_accuracy(self, accuracy: Mapping[str, Float[AnyArray, ""]]) -> Self:
        response = self.response
        sensitivity, specificity = (
            jnp.broadcast_to(accuracy.get(name, getattr(response, name)), response.size.shape)
            for name in ("sensitivity", "specificity")
        )
        response = dataclasses.replace(response, sensitivity=sensitivity, specificity=specificity)
        return dataclasses.replace(self, response=response, alike=None)

    def individuals(self) -> Float[Array, "unit"]:
        return (self.count * self.size).sum(1)

    def most_tests(self) -> Float[Array, ""]:
        return self.count.sum(1).max() if self.response.kept is None else self.largest_unit()

    def replicated(self) -> Bool[Array, ""]:
        used = self.count > 0
        several_sizes = jnp.where(used, self.size, 0).max() > jnp.where(used, self.size, jnp.inf).min()
        return (self.count.sum(1) > 1).any() | several_sizes

    def totals(self) -> tuple[Float[Array, "kind"], Float[Array, "kind"]]:
        """Positive and total pools of each of the response's kinds."""
        positive, count = (jnp.multiply(self.weight[:, None], x) for x in (self.positive, self.count))
        return (positive.ravel(), count.ravel()) if self.own_kinds else (positive.sum(0), count.sum(0))

    def guess(self) -> Float[Array, ""]:
        positive, count = self.totals()
        size = self.response.size
        if self.one_kind:
            sensitivity, specificity = self.response.sensitivity[0], self.response.specificity[0]
            infected = (positive[0] / jnp.maximum(count[0], 1) + specificity - 1) / (
                sensitivity + specificity - 1
            )
            # Rounding leaves 19 of 20 just short of a sensitivity of 0.95.
            infected = jnp.where(infected > 1 - 1e-14, 1, infected)
            return -jnp.expm1(jnp.log1p(-jnp.maximum(infected, 0)) / size[0])
        # With r = -log(1 - p) the score equation is sum(x h(k r)) = r N, where h(y) = y / (1 - exp(-y)) is
        # 1 + y/2 + y²/12 - y⁴/720 + y⁶/30240 - .... Solving that is exact to rounding for most real data.
        m0, m1, m2, m4, m6, m8 = positive @ jnp.stack([size**n for n in (0, 1, 2, 4, 6, 8)], axis=1)
        individuals = count @ size
        slope = individuals - m1 / 2
        rate = 2 * m0 / (slope + jnp.sqrt(jnp.maximum(slope**2 - m0 * m2 / 3, 0)))
        square = rate**2
        rest = square**2 * (m4 / 720 - square * (m6 / 30240 - square * m8 / 1209600))
        polished = rate - rest / (slope - rate * m2 / 6 + square * rate * m4 / 180)
        rate = jnp.where(
            square**4 * m8 < 100 * m0,
            polished,
            jnp.minimum(rate, jnp.log1p(m1 / (individuals - m1)) * m0 / m1),
        )
        return jnp.where(m0 == 0, 0, jnp.where(m1 >= individuals, 1, -jnp.expm1(-rate)))


@pytree
class SinglePools(Tally):
    """The two results of one pool of each kind: first all the positive ones, then the negative."""

    response: Response
    weight: Float[AnyArray, "*#batch unit"]
    constant: Float[AnyArray, "*#batch"]

    @property
    def cost(self) -> int:
        return 2 * self.response.cost

    def log_probabilities(self, risk: Risk) -> Float[Array, "prevalence unit"]:
        return jnp.concatenate(self.response.log_probabilities(risk), axis=1)

    def individuals(self) -> Float[Array, "unit"]:
        return jnp.tile(self.response.size, 2)

    def replicated(self) -> Bool[Array, ""]:
        return jnp.asarray(False)


@pytree
class PoolSampler:
    response: Response
    count: Float[AnyArray, "*#batch row"]
    cluster: Int[AnyArray, "*#batch row"]

    def chances(self, prevalence: Float[Array, "cluster"]) -> Float[Array, "row"]:
        """Of a positive test in each row, given each cluster's prevalence."""

        def chance(response: Response, prevalence: Array) -> Array:
            one_row = jax.tree.map(lambda leaf: leaf[None], response)
            return jnp.exp(one_row.log_probabilities(Risk.at(prevalence))[0][0, 0])

        return jnp.minimum(jax.vmap(chance)(self.response, prevalence[self.cluster]), 1)

    def draw(self, key: Array, prevalence: Float[Array, "cluster"]) -> Int[Array, "row"]:
        return jax.random.binomial(key, self.count, self.chances(prevalence)).astype(int)
