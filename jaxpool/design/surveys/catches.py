"""One cluster's pools, fixed or from a random catch, and the information that they carry."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float, Int, Key

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.arrays import Array, HostArray
from jaxpool.core.precision import in_float64
from jaxpool.design import answers
from jaxpool.errors import InputError
from jaxpool.inference.derivatives import expected_information, fisher_information
from jaxpool.models.base import Model
from jaxpool.models.clustered.model import Clustered
from jaxpool.models.independent import Independent
from jaxpool.protocols.pools.data import Pools

_LARGEST_CATCH = 20_000
_NEEDS = (
    "To estimate a correlation, each cluster needs two pools or more; and the pools must be small enough "
    "that some are negative."
)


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
        poisson, listed = excess <= 1e-6 * mean, np.arange(_LARGEST_CATCH + 1)
        catch = (
            stats.poisson(mean) if poisson else stats.nbinom(mean * (mean / excess), mean / (mean + excess))
        )
        # A vast variance hides the mean in catches that are too rare to show in the tail's probability.
        if not (
            mean < _LARGEST_CATCH
            and catch.sf(_LARGEST_CATCH) <= 1e-10
            and listed @ catch.pmf(listed) > 0.999 * mean
        ):
            raise InputError(
                f"A catch with mean {mean:g} and variance {mean + excess:g} can exceed the limit of "
                f"{_LARGEST_CATCH:,} individuals. Use fixed Pools."
            )
        caught = np.arange(int(catch.ppf(1e-10)), int(catch.isf(1e-10)) + 2)
        if self.size is not None:
            full, rest = np.divmod(caught, int(self.size))
            size, count = np.stack([0 * rest + self.size, rest], 1), np.stack([full, rest > 0], 1)
            rule = f"in pools of {self.size} and one of the remainder"
        else:
            pools = int(self.count or 1)
            small, larger = np.divmod(caught, pools)
            size, count = (
                np.stack([small, small + 1], 1),
                np.stack([(pools - larger) * (small > 0), larger], 1),
            )
            rule = f"split evenly into {answers.counted(pools, 'pool')}"
        kind = "Poisson with" if poisson else f"negative binomial with variance {self.variance:g} and"
        note = f"Each cluster's catch is {kind} mean {mean:g}, whatever its prevalence, {rule}."
        return Mixture(np.maximum(size, 1), count, catch.pmf(caught) / catch.pmf(caught).sum(), note)


@dataclasses.dataclass(frozen=True)
class Mixture:
    """The designs that a cluster can have, and their probabilities."""

    size: Int[HostArray, "design row"]
    count: Int[HostArray, "design row"]
    weights: Float[HostArray, "design"]
    statement: str

    def pools(self, positive: int | None = None) -> Pools:
        return Pools(self.size, self.count, positive, cluster=0)

    def expected(self) -> tuple[float, float]:
        """Pools and individuals in a cluster."""
        return float(self.weights @ self.count.sum(1)), float(self.weights @ (self.size * self.count).sum(1))

    def surveys(self, clusters: int, key: Key[Array, ""], replicates: int) -> Pools:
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


def mixture_of(cluster: Pools | RandomCatch) -> Mixture:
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
        f"{answers.counted(n, 'pool')} of {k}"
        for k, n in zip(cluster.size.tolist(), cluster.count.tolist(), strict=True)
    )
    return Mixture(
        np.asarray(cluster.size)[None],
        np.asarray(cluster.count)[None],
        np.ones(1),
        f"Each cluster has {rows}.",
    )


def model_at(
    prevalence: HostArray | float, correlation: float, assay: Assay
) -> tuple[Model, dict[str, HostArray | float]]:
    """A correlation of 0 means that the analysis takes individuals to be independent."""
    if correlation == 0:
        return Independent(assay), {"prevalence": prevalence}
    return Clustered(assay), {"prevalence": prevalence, "correlation": correlation}


def check_correlation(correlation: float) -> float:
    value = checks.number("correlation", correlation, strict=False)
    if value == 1:
        raise InputError("correlation must be below 1.")
    return value


def informations(
    designs: Pools, prevalence: float, correlation: float, assay: Assay
) -> Float[HostArray, "design parameter parameter"]:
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


def prevalence_variance(
    information: Float[HostArray, "*design parameter parameter"], known: bool
) -> Float[HostArray, "*design"]:
    """Unless the correlation is `known` it is estimated too: infinite where the two cannot be told apart."""
    own = information[..., 0, 0]
    with np.errstate(divide="ignore", invalid="ignore"):
        left = (
            own
            if known or information.shape[-1] == 1
            else own - information[..., 0, 1] ** 2 / information[..., 1, 1]
        )
        return np.where(left > 1e-9 * own, 1 / left, np.inf)


def best_for_money(
    variance: Float[HostArray, "design"], price: Float[HostArray, "design"], budget: float | None
) -> tuple[int, int | None]:
    """From the variance and the price of one cluster: the best design, and the clusters that it buys."""
    if np.isinf(variance).all():
        raise InputError(f"None of these designs can estimate the prevalence. {_NEEDS}")
    if budget is None:
        return int((variance * price).argmin()), None
    money, least = checks.number("budget", budget, 0, np.inf), 2 * price[variance < np.inf].min()
    if money < least:
        raise InputError(f"The budget of {money:g} is too small: the cheapest two clusters cost {least:g}.")
    clusters = np.floor(money / price + 1e-9)
    best = int(np.where(clusters >= 2, variance / np.maximum(clusters, 1), np.inf).argmin())
    return best, int(clusters[best])


def cluster_variance(
    mixture: Mixture, prevalence: float, correlation: float, assay: Assay, known: bool
) -> float:
    """The number of clusters times the estimate's large-sample variance."""
    each = informations(mixture.pools(), prevalence, correlation, assay)
    variance = float(prevalence_variance(np.tensordot(mixture.weights, each, 1), known))
    if variance == np.inf or (correlation > 0 and not known and mixture.count.sum() == 1):
        raise InputError(f"At prevalence {prevalence:g} this design cannot estimate the prevalence. {_NEEDS}")
    return variance


@in_float64
def cluster_information(
    cluster: Pools | RandomCatch, *, prevalence: float, correlation: float = 0.0, assay: Assay | None = None
) -> Float[HostArray, "parameter parameter"]:
    """One cluster's expected Fisher information on (prevalence, correlation), averaged over its catch.

    With a correlation of 0, it is the 1 x 1 matrix for the prevalence of independent individuals.
    """
    mixture, p = mixture_of(cluster), checks.number("prevalence", prevalence)
    each = informations(mixture.pools(), p, check_correlation(correlation), answers.one_assay(assay))
    return np.tensordot(mixture.weights, each, 1)


@in_float64
def design_effect(
    cluster: Pools | RandomCatch,
    *,
    prevalence: float,
    correlation: float = 0.0,
    known_correlation: bool = False,
    assay: Assay | None = None,
) -> float:
    """The survey's variance, over that of as many independent individuals tested singly by the same assay.

    With `known_correlation`, the analysis holds the correlation at its value, and does not estimate it.

    >>> round(design_effect(Pools(size=10, count=5), prevalence=0.01), 4)
    1.0467
    """
    mixture, p, assay = (
        mixture_of(cluster),
        checks.number("prevalence", prevalence),
        answers.one_assay(assay),
    )
    single = fisher_information(Independent(assay), {"prevalence": p}, Pools(1))[0, 0]
    known = checks.flag("known_correlation", known_correlation)
    variance = cluster_variance(mixture, p, check_correlation(correlation), assay, known)
    return float(mixture.expected()[1] * single * variance)
