"""New results from a regression."""

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.trees import pytree, static
from jaxpool.models.base import Sampler
from jaxpool.models.clustered.model import draw_prevalences
from jaxpool.protocols.base import ResultSampler
from jaxpool.regression.likelihood.cells import Cells


@pytree
class RegressionSampler(Sampler):
    cells: Cells
    protocol: ResultSampler
    cluster: Int[AnyArray, "cell"]
    clusters: int = static()
    clustering: str | None = static()

    def draw(self, key: Array, vector: Float[Array, "parameter"]) -> Array:
        cells, (first, second) = self.cells, jax.random.split(key)
        eta = cells.predictor(vector[: len(cells.scale)])
        shift = (
            vector[-1] * jax.random.normal(first, (self.clusters,)) if self.clustering == "normal" else None
        )
        size = jnp.maximum(cells.total(jnp.ones(eta.shape)), 1)
        prevalence = -jnp.expm1(cells.log_clean(eta, shift) / size)
        if self.clustering == "beta":
            means = jnp.zeros(self.clusters).at[self.cluster].max(prevalence)
            vectors = jnp.stack([means, jnp.full(self.clusters, vector[-1])], axis=1)
            keys = jax.random.split(first, self.clusters)
            prevalence = jax.vmap(lambda k, v: draw_prevalences(k, v, 1)[0])(keys, vectors)[self.cluster]
        return self.protocol.draw(second, prevalence)
