"""Simulation in two steps: a prevalence for each cluster, then the protocol's results."""

from collections.abc import Callable
from typing import Any

import jax

from jaxpool.core.trees import Values, pytree, static
from jaxpool.models.base import Sampler


@pytree
class LatentSampler(Sampler):
    protocol: Any
    prevalences: Callable[[Values, Values, int], Values] = static()
    clusters: int = static()

    def draw(self, key: Values, vector: Values) -> Values:
        first, second = jax.random.split(key)
        return self.protocol.draw(second, self.prevalences(first, vector, self.clusters))
