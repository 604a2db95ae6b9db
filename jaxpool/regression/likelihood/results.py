"""The probability of the results when each cell has its own chance of being clean."""

import abc
import dataclasses
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxpool.assay import Response
from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.logs import Risk, safe_log
from jaxpool.core.trees import pytree
from jaxpool.protocols.retests.tally import Summed


class Results(abc.ABC):
    """A protocol's results, as blocks that are independent given their cells."""

    cluster: Int[AnyArray, "block"]
    constant: Float[AnyArray, ""]
    blockwise: ClassVar[bool]  # whether each cell is a block of its own, which makes derivatives cheap

    @property
    @abc.abstractmethod
    def cost(self) -> int: ...

    @abc.abstractmethod
    def log_probabilities(self, log_clean: Float[Array, "cell"]) -> Float[Array, "block"]: ...

    @abc.abstractmethod
    def tests(self) -> Float[AnyArray, ""]:
        """How many were run."""

    def guess(self) -> Float[Array, ""] | None:
        """A common prevalence, if one can be had without a search."""
        return None

    def expected(self, log_clean: Float[Array, "cell"]) -> Self:
        """With each result at its mean. Only blockwise results have one."""
        raise NotImplementedError


@pytree
class PoolResults(Results):
    """Each row of pools is a cell, and a block of its own."""

    response: Response
    positive: Float[AnyArray, "cell"]
    negative: Float[AnyArray, "cell"]
    cluster: Int[AnyArray, "block"]
    constant: Float[AnyArray, ""]
    blockwise = True

    @property
    def cost(self) -> int:
        return self.response.cost

    def chances(self, log_clean: Float[Array, "cell"]) -> tuple[Float[Array, "cell"], Float[Array, "cell"]]:
        """The log-probabilities of a positive and of a negative test."""

        def one(response: Response, log_clean: Float[Array, ""]) -> tuple[Array, Array]:
            each = (log_clean / response.size)[None]
            row = jax.tree.map(lambda leaf: leaf[None], response)
            positive, negative = row.log_probabilities(Risk(safe_log(-jnp.expm1(each)), each))
            return positive[0, 0], negative[0, 0]

        return jax.vmap(one)(self.response, log_clean)

    def log_probabilities(self, log_clean: Float[Array, "cell"]) -> Float[Array, "block"]:
        positive, negative = self.chances(log_clean)
        return self.positive * positive + self.negative * negative

    def tests(self) -> Float[AnyArray, ""]:
        return (self.positive + self.negative).sum()

    def expected(self, log_clean: Float[Array, "cell"]) -> Self:
        positive, negative = ((self.positive + self.negative) * jnp.exp(x) for x in self.chances(log_clean))
        return dataclasses.replace(self, positive=positive, negative=negative)

    def guess(self) -> Float[Array, ""]:
        """A common prevalence, as if all pools had the mean size and accuracy."""
        count, response = self.positive + self.negative, self.response
        share = count / jnp.maximum(count.sum(), 1)
        false, true = share @ (1 - response.specificity), share @ response.sensitivity
        infected = ((self.positive.sum() + 0.5) / (count.sum() + 1) - false) / (true - false)
        least = 0.5 / (count.sum() + 2)
        return -jnp.expm1(jnp.log1p(-jnp.clip(infected, least, 1 - least)) / (share @ response.size + 1e-9))


@pytree
class RetestResults(Results):
    summed: Summed
    cluster: Int[AnyArray, "block"]
    constant: Float[AnyArray, ""]
    run: Float[AnyArray, ""]
    blockwise = False

    @property
    def cost(self) -> int:
        return self.summed.cost

    def log_probabilities(self, log_clean: Float[Array, "cell"]) -> Float[Array, "block"]:
        states = jnp.stack([log_clean, safe_log(-jnp.expm1(log_clean))], axis=1)
        return jnp.asarray(self.summed.given(states[:, :, None]).logs()[0])

    def tests(self) -> Float[AnyArray, ""]:
        return self.run
