"""The likelihood of tallied pools at a given prevalence."""

import dataclasses
from collections.abc import Mapping
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpool.assay import Response
from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.logs import Risk
from jaxpool.core.trees import Values, pytree, static
from jaxpool.protocols.base import Tally


@pytree
class PoolTally(Tally):
    """Positive and total pools with axes (unit, kind). Pools of a kind have one size and one accuracy."""

    response: Response
    positive: Values
    count: Values
    weight: Values
    constant: Values
    one_kind: bool = static(False)
    alike: bool = static(False)  # all units have one design

    @property
    def cost(self) -> int:
        return self.response.cost + self.positive.shape[-2]

    @property
    def unimodal(self) -> bool:
        # A perfect assay's log-likelihood is concave in log(1 - p).
        return self.response.perfect or (self.one_kind and self.response.kept is None)

    def log_probabilities(self, risk: Risk) -> Values:
        log_positive, log_negative = self.response.log_probabilities(risk)
        negative = self.count - self.positive
        if self.response.perfect:  # only the number of individuals in negative pools matters
            log_clean = risk.log_negative[:, None] * (negative @ self.response.size)[None, :]
            return _combine(log_positive, self.positive) + log_clean
        return _combine(log_positive, self.positive) + _combine(log_negative, negative)

    def own_log_probabilities(self, risk: Risk) -> Float[Array, "unit"]:
        def one(positive: Array, count: Array, risk: Risk) -> Array:
            unit = dataclasses.replace(self, positive=positive[None], count=count[None])
            return unit.log_probabilities(Risk(risk.log_positive[None], risk.log_negative[None]))[0, 0]

        units = len(risk.log_positive)
        return jax.vmap(one)(self.positive[:units], self.count[:units], risk)

    def with_accuracy(self, accuracy: Mapping[str, Float[AnyArray, ""]]) -> Self:
        response = self.response
        sensitivity, specificity = (
            jnp.broadcast_to(accuracy.get(name, getattr(response, name)), response.size.shape)
            for name in ("sensitivity", "specificity")
        )
        response = dataclasses.replace(response, sensitivity=sensitivity, specificity=specificity)
        return dataclasses.replace(self, response=response)

    def individuals(self) -> Values:
        return self.count @ self.response.size

    def replicated(self) -> Values:
        size, used = self.response.size, self.count.sum(0) > 0
        several_sizes = jnp.where(used, size, 0).max() > jnp.where(used, size, jnp.inf).min()
        return (self.count.sum(1) > 1).any() | several_sizes

    def totals(self) -> tuple[Values, Values]:
        """Positive and total pools of each kind."""
        weight = self.weight[:, None]
        return (weight * self.positive).sum(0), (weight * self.count).sum(0)

    def guess(self) -> Values:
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


def _combine(log_probability: Values, pools: Values) -> Values:
    """Sum over kinds. For one unit XLA is slow at a batched product, and slower still at a plain sum."""
    if len(pools) == 1 and len(log_probability) == 1:
        return ((log_probability * pools) @ np.ones(pools.shape[1]))[:, None]
    return log_probability @ pools.T


@pytree
class SinglePools(Tally):
    """The two results of one pool of each kind: first all the positive ones, then the negative."""

    response: Response
    weight: Values
    constant: Values

    @property
    def cost(self) -> int:
        return 2 * self.response.cost

    def log_probabilities(self, risk: Risk) -> Values:
        return jnp.concatenate(self.response.log_probabilities(risk), axis=1)

    def individuals(self) -> Values:
        return jnp.tile(self.response.size, 2)

    def replicated(self) -> Values:
        return jnp.asarray(False)


@pytree
class PoolSampler:
    response: Response
    count: Values
    cluster: Values

    @property
    def cost(self) -> int:
        return self.response.cost

    def chances(self, prevalence: Values) -> Values:
        """Of a positive test in each row, given each cluster's prevalence."""

        def chance(response: Response, prevalence: Values) -> Values:
            one_row = jax.tree.map(lambda leaf: leaf[None], response)
            return jnp.exp(one_row.log_probabilities(Risk.at(prevalence))[0][0, 0])

        return jnp.minimum(jax.vmap(chance)(self.response, prevalence[self.cluster]), 1)

    def draw(self, key: Values, prevalence: Values) -> Values:
        return jax.random.binomial(key, self.count, self.chances(prevalence)).astype(int)
