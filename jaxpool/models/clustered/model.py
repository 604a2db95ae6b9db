"""Prevalence that varies between clusters as a beta distribution."""

from collections.abc import Hashable, Iterable
from typing import Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.batching.datasets import shares_programs
from jaxpool.core.trees import is_traced, namespace, pytree, round_up
from jaxpool.errors import InputError
from jaxpool.models.base import Sampler, TallyModel, TallyProblem
from jaxpool.models.clustered import beta_mixture
from jaxpool.models.clustered.lattice import Lattice, lattice_for
from jaxpool.models.clustered.problem import ClusteredProblem, KnownCorrelation
from jaxpool.models.latent import LatentSampler
from jaxpool.models.parameters import Parameter, Parameters
from jaxpool.protocols.base import Data, Tally

# Individuals in a cluster. The nodes grow as the root of that, and take gigabytes beyond these.
_LARGEST_FITTED, _LARGEST_EVALUATED = 5 * 10**11, 5 * 10**13


class Clustered(TallyModel):
    """Each cluster draws its own prevalence from a beta distribution. The likelihood is exact.

    `prevalence` is the mean p over clusters, and `correlation` d is that of two individuals in one cluster.
    The beta's shapes are p(1 - d)/d and (1 - p)(1 - d)/d (Montesinos-López et al., 2014). Clusters may
    hold any number of pools, of any sizes.

    Few positives cannot measure the correlation, and the upper limit of the prevalence is then very high.
    Either option brings in what is known from elsewhere.

    Args:
        assay: The test's accuracy.
        correlation: Holds the correlation at this value, which leaves `prevalence` the only parameter.
        largest_correlation: The correlation is estimated, but cannot exceed this.
    """

    _parameters = Parameters((Parameter("prevalence"), Parameter("correlation")))

    def __init__(
        self,
        assay: Assay | None = None,
        *,
        correlation: ArrayLike | None = None,
        largest_correlation: float | None = None,
    ):
        super().__init__(assay)
        if correlation is not None and largest_correlation is not None:
            raise InputError("Give correlation, to hold it at a value, or largest_correlation, not both.")
        if correlation is not None:
            correlation = checks.single("correlation", checks.probability("correlation", correlation))
        if is_traced(largest_correlation):
            raise InputError(
                "largest_correlation bounds the search, so it cannot be traced. Where the cap binds, the "
                "answer is that of correlation=, which can."
            )
        if largest_correlation is not None:
            largest_correlation = checks.number("largest_correlation", largest_correlation, strict=False)
            if largest_correlation < 1e-12:
                raise InputError(
                    f"largest_correlation must be at least 1e-12, but is {largest_correlation:g}. "
                    "To hold the correlation at 0, give correlation=0."
                )
        self._configure(correlation, largest_correlation)

    def _configure(self, correlation: ArrayLike | None, largest: float | None) -> None:
        self.correlation, self.largest_correlation = correlation, largest
        prevalence, estimated = Parameter("prevalence"), Parameter("correlation", upper=largest or 1.0)
        self._parameters = Parameters((prevalence, estimated) if correlation is None else (prevalence,))

    def _flatten(self) -> tuple[tuple[object, ...], float | None]:
        return (self.assay, self.correlation), self.largest_correlation

    @classmethod
    def _unflatten(cls, fixed: Hashable, leaves: Iterable[object]) -> Self:
        assay, correlation = leaves
        model = super()._unflatten(None, [assay])
        model._configure(None if correlation is None else 0.0, fixed if isinstance(fixed, float) else None)
        vars(model)["correlation"] = correlation  # JAX can put any object in its place
        return model

    def _settings(self) -> dict[str, ArrayLike]:
        given = {"correlation": self.correlation, "largest_correlation": self.largest_correlation}
        return {name: value for name, value in given.items() if value is not None}

    def _bound(self, tally: Tally, lattice: Lattice | None, nodes: int) -> TallyProblem:
        problem = ClusteredProblem(tally, lattice, None, nodes, self.largest_correlation or 1.0)
        if self.correlation is None:
            return problem
        return KnownCorrelation(tally, problem.without_tally(), self._known())

    def _known(self) -> AnyArray:
        return namespace(self.correlation).reshape(self.correlation, 1)

    def _problem(self, tally: Tally, data: Data) -> TallyProblem:
        check_cluster_size(data, _LARGEST_EVALUATED)
        return self._bound(tally, None, beta_mixture.nodes_for(data._capacity))

    def _bind_search(self, data: Data) -> TallyProblem:
        tally = data._tally(self.assay, by_cluster=True)
        lattice = plan_lattice(data, self.assay, tally, self.largest_correlation or 1.0)
        # Only a fit's own derivatives use these nodes, and coarse sizes let more designs share a program.
        nodes = beta_mixture.nodes_for(data._capacity)
        return self._bound(tally, lattice, round_up(nodes, 256) if shares_programs(data) else nodes)

    def _sampler(self, data: Data) -> Sampler:
        sampler = LatentSampler(data._sampler(self.assay), draw_prevalences, data._clusters)
        return sampler if self.correlation is None else _KnownSampler(sampler, self._known())


def check_cluster_size(data: Data, most: int = _LARGEST_FITTED) -> None:
    if data._capacity > most:
        raise InputError(
            f"A cluster holds about {data._capacity:.2g} individuals, and the limit is {most:,}. "
            "Check that the size is that of one pool, and the count a number of pools."
        )


def plan_lattice(data: Data, assay: Assay, tally: Tally, largest: float, **options: float) -> Lattice:
    check_cluster_size(data)
    pad = shares_programs(data)
    extent = data._capacity, data._most_tests(assay), data._clusters
    return lattice_for(*extent, largest, fine=tally.listed and not pad, pad=pad, **options)


@pytree
class _KnownSampler(Sampler):
    both: LatentSampler
    correlation: Float[AnyArray, "*batch"]

    def draw(self, key: Array, vector: Float[Array, "1"]) -> Array:
        return self.both.draw(key, jnp.append(vector, self.correlation))


def draw_prevalences(key: Array, vector: Float[Array, "2"], clusters: int) -> Float[Array, "cluster"]:
    """From the beta distribution, or from its limits on the bounds."""
    prevalence, correlation = vector
    regular = (prevalence > 0) & (prevalence < 1) & (correlation > 1e-15) & (correlation < 1)
    a, b = jnp.where(regular, beta_mixture.shapes_of(prevalence, correlation), 1)
    first, second = jax.random.split(key)
    limit = jnp.where(correlation < 1, prevalence, jax.random.uniform(second, (clusters,)) < prevalence)
    return jnp.where(regular, jax.random.beta(first, a, b, (clusters,)), limit)
