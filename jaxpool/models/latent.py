"""Simulation in two steps: a prevalence for each cluster, then the protocol's results."""

from collections.abc import Callable

import jax
from jaxtyping import Float, Real

from jaxpool.core.arrays import Array
from jaxpool.core.trees import pytree, static
from jaxpool.models.base import Sampler
from jaxpool.protocols.base import ResultSampler


@pytree
class LatentSampler(Sampler):
    protocol: ResultSampler
    prevalences: Callable[[Array, Array, int], Array] = static()
    clusters: int = static()

    def draw(self, key: Array, vector: Float[Array, "parameter"]) -> Real[Array, "result"]:
        first, second = jax.random.split(key)
        return self.protocol.draw(second, self.prevalences(first, vector, self.clusters))
