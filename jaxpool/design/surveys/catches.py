"""One cluster's pools, fixed or from a random catch, and the information that they carry."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.precision import in_float64
from jaxpool.core.trees import Values
from jaxpool.design import answers
from jaxpool.errors import InputError
from jaxpool.inference.derivatives import expected_information, fisher_information
from jaxpool.models.base import Model
from jaxpool.models.clustered.model import Clustered
from jaxpool.models.independent import Independent
from jaxpool.protocols.pools.data import Pools

_LARGEST_CATCH = 20_000


@dataclasses.dataclass(frozen=True, kw_only=True)
class RandomCatch:
    """A cluster whose number of individuals is random, and independent of its prevalence.

    Give `size` or `count` as the pooling rule.

    Attributes:
        mean: Individuals caught, on average.
        variance: Above the mean for a negative binomial catch. The default is Poisson.
        size: Fill pools of this size, and put the remainder in one more.
        count: Split the catch as evenly as possible into this many pools.
    """

    mean: float
    variance: float | None = None
    size: int | None = None
    count: int | None = None

    def __post_init__(self) -> None:
        mean = checks.number("mean", self.mean, 0, np.inf)
        if self.variance is not None:
            checks.number("variance", self.variance, mean, np.inf, strict=False)
        if (self.size is None) == (self.count is None):
            raise InputError("RandomCatch needs one pooling rule: size= or count=.")
        checks.count(
            "size" if self.count is None else "count", self.count if self.size is None else self.size
        )

    def _mixture(self) -> "Mixture":
        from scipy import stats

        mean, excess = self.mean, (self.variance or self.mean) - self.mean
        catch = (
            stats.nbinom(mean**2 / excess, mean / (mean + excess))
            if excess > 1e-6 * mean
            else stats.poisson(mean)
        )
        least, most = catch.ppf(1e-10), catch.isf(1e-10)
        if not most <= _LARGEST_CATCH:
            raise InputError(
                f"Catches can reach {most:,.0f}, above the limit of {_LARGEST_CATCH:,}. Use fixed Pools."
            )
        caught = np.arange(int(least), int(most) + 2)
        if self.size is not None:
            full, rest = np.divmod(caught, int(self.size))
            size, count = np.stack([0 * rest + self.size, rest], 1), np.stack([full, rest > 0], 1)
            rule = f"in pools of {self.size} and one of the remainder"
        else:
            small, larger = np.divmod(caught, int(self.count or 1))
            size, count = (
                np.stack([small, small + 1], 1),
                np.stack([(self.count - larger) * (small > 0), larger], 1),
            )
            rule = f"split evenly into {self.count} pools"
        kind = (
            "Poisson"
            if catch.dist.name == "poisson"
            else f"negative binomial with variance {self.variance:g} and"
        )
        note = f"Each cluster's catch is {kind} with mean {mean:g}, whatever its prevalence, {rule}."
        return Mixture(
            np.maximum(size, 1),
            count,
            catch.pmf(caught) / catch.pmf(caught).sum(),
            note.replace("and with", "and"),
        )


class Mixture(NamedTuple):
    """The designs that a cluster can have, with axes (design, row), and their probabilities."""

    size: Values
    count: Values
    weights: Values
    statement: str

    def pools(self, positive: Any = None) -> Pools:
        return Pools(self.size, self.count, positive, cluster=0)

    def expected(self) -> tuple[float, float]:
        """Pools and individuals in a cluster."""
        return float(self.weights @ self.count.sum(1)), float(self.weights @ (self.size * self.count).sum(1))

    def surveys(self, clusters: int, key: Values, replicates: int) -> Pools:
        """A design of `clusters` clusters, or a batch of them if catches are random."""
        labels = np.repeat(np.arange(clusters), self.size.shape[1])
        if len(self.weights) == 1:
            return Pools(np.tile(self.size[0], clusters), np.tile(self.count[0], clusters), cluster=labels)
        generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        drawn = generator.choice(len(self.weights), (replicates, clusters), p=self.weights)
        return Pools(
            self.size[drawn].reshape(replicates, -1),
            self.count[drawn].reshape(replicates, -1),
            cluster=labels,
        )


def mixture_of(cluster: Any) -> Mixture:
    if isinstance(cluster, RandomCatch):
        return cluster._mixture()
    if not isinstance(cluster, Pools) or cluster.size.ndim > 1 or not cluster.count.any():
        raise InputError(
            f"Describe one cluster by Pools(size=..., count=...) or a RandomCatch, not by {cluster!r}."
        )
    if cluster.cluster is not None and cluster._clusters > 1:
        raise InputError(
            "Describe one cluster: these Pools have several labels. Give their number as clusters=."
        )
    rows = " and ".join(
        f"{n} pool{'s' * (n != 1)} of {k}"
        for k, n in zip(cluster.size.tolist(), cluster.count.tolist(), strict=True)
    )
    return Mixture(cluster.size[None], cluster.count[None], np.ones(1), f"Each cluster has {rows}.")


def model_at(prevalence: Any, correlation: float, assay: Assay) -> tuple[Model, dict[str, Any]]:
    """A correlation of 0 means that the analysis takes individuals to be independent."""
    if correlation == 0:
        return Independent(assay), {"prevalence": prevalence}
    return Clustered(assay), {"prevalence": prevalence, "correlation": correlation}


def check_correlation(correlation: Any) -> float:
    value = checks.number("correlation", correlation, strict=False)
    if value == 1:
        raise InputError("correlation must be below 1.")
    return value


def informations(designs: Pools, prevalence: float, correlation: float, assay: Assay) -> Values:
    """Of each cluster in a flat batch. Similar ones go together, so that none is padded to the largest."""
    model, params = model_at(prevalence, correlation, assay)
    vector = model._parameters.pack(params)
    outcomes, individuals = np.log2(designs.count + 1).sum(1), (designs.size * designs.count).sum(1)
    bucket = np.maximum(np.ceil(outcomes / 2), 3) * 100 + np.maximum(np.ceil(np.log2(individuals + 1) / 4), 3)
    result = np.empty((len(bucket), len(vector), len(vector)))
    for key in np.unique(bucket * (correlation > 0)):
        rows = np.flatnonzero(bucket * (correlation > 0) == key)
        found = expected_information(model, vector, Pools(designs.size[rows], designs.count[rows], cluster=0))
        if found is None:
            raise InputError(
                "A cluster has too many outcomes to list. Use fewer pool sizes, or jaxpool.studies."
            )
        result[rows] = found
    return result


def prevalence_variance(information: Values) -> Values:
    """With the correlation estimated too. Infinite where the two cannot be told apart."""
    own = information[..., 0, 0]
    with np.errstate(divide="ignore", invalid="ignore"):
        left = (
            own if information.shape[-1] == 1 else own - information[..., 0, 1] ** 2 / information[..., 1, 1]
        )
        return np.where(left > 1e-9 * own, 1 / left, np.inf)


def cluster_variance(mixture: Mixture, prevalence: float, correlation: float, assay: Assay) -> float:
    """The number of clusters times the estimate's large-sample variance."""
    each = informations(mixture.pools(), prevalence, correlation, assay)
    variance = float(prevalence_variance(np.tensordot(mixture.weights, each, 1)))
    if variance == np.inf or (correlation > 0 and mixture.count.sum() == 1):
        raise InputError(
            f"At prevalence {prevalence:g} this design cannot estimate the prevalence. With a "
            "correlation, each "
            "cluster needs two pools or more; and the pools must be small enough that some are negative."
        )
    return variance


@in_float64
def cluster_information(
    cluster: Pools | RandomCatch, *, prevalence: float, correlation: float = 0.0, assay: Assay | None = None
) -> Values:
    """One cluster's expected Fisher information on (prevalence, correlation), averaged over its catch.

    With a correlation of 0, it is the 1 x 1 matrix for the prevalence of independent individuals.
    """
    mixture, p = mixture_of(cluster), checks.number("prevalence", prevalence)
    each = informations(mixture.pools(), p, check_correlation(correlation), answers.one_assay(assay))
    return np.tensordot(mixture.weights, each, 1)


@in_float64
def design_effect(
    cluster: Pools | RandomCatch, *, prevalence: float, correlation: float = 0.0, assay: Assay | None = None
) -> float:
    """The survey's variance, over that of as many independent individuals tested singly by the same assay.

    >>> round(design_effect(Pools(size=10, count=5), prevalence=0.01), 4)
    1.0467
    """
    mixture, p, assay = (
        mixture_of(cluster),
        checks.number("prevalence", prevalence),
        answers.one_assay(assay),
    )
    single = fisher_information(Independent(assay), {"prevalence": p}, Pools(1))[0, 0]
    return float(
        mixture.expected()[1] * single * cluster_variance(mixture, p, check_correlation(correlation), assay)
    )
