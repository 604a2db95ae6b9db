"""Cluster surveys: the best design for a budget, precision, and the chance of detection."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Shaped
from scipy import special

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.core.precision import in_float64
from jaxpool.design import answers
from jaxpool.design.answers import Answer, Costs
from jaxpool.design.surveys import catches
from jaxpool.design.surveys.catches import Mixture, RandomCatch
from jaxpool.errors import InputError
from jaxpool.inference.intervals.methods import interval
from jaxpool.inference.request import normal_quantile, tail_probability
from jaxpool.inference.simulation.drawing import map_simulated
from jaxpool.models.base import Model
from jaxpool.models.clustered.model import Clustered
from jaxpool.models.independent import Independent
from jaxpool.protocols.pools.data import Pools

_MOST_CANDIDATES, _MOST_SIMULATED = 200_000, 10**9
_PIECE, _MOST_PIECES = 128, 16  # more surveys than that repay a program of their own


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ClusterDesign(Answer):
    """The best cluster design.

    Attributes:
        size: Individuals in each pool.
        count: Pools in each cluster.
        cluster_cost: Of one cluster with its pools.
        unit_variance: The variance times the money spent, which the design minimises.
        clusters: That the budget pays for.
        standard_error: Of the prevalence, from that many clusters.
    """

    size: int
    count: int
    cluster_cost: float
    unit_variance: float
    clusters: int | None
    standard_error: float | None


@in_float64
def best_cluster_design(
    prevalence: float,
    *,
    correlation: float,
    known_correlation: bool = False,
    costs: Costs,
    budget: float | None = None,
    largest_size: int = 50,
    largest_count: int = 20,
    assay: Assay | None = None,
) -> ClusterDesign:
    """The pool size and the pools in each cluster that give the least variance for the money.

    Every size up to `largest_size` is tried with every count up to `largest_count`. With a `budget`, it
    has a whole number of clusters, and at least two. With `known_correlation`, the analysis holds the
    correlation at its value, so one pool in a cluster will do.
    """
    p, d = checks.number("prevalence", prevalence), catches.check_correlation(correlation)
    assay, costs, sizes = (
        answers.one_assay(assay),
        answers.check_costs(costs),
        answers.sizes_up_to(largest_size),
    )
    known = checks.flag("known_correlation", known_correlation)
    fewest = 2 if d and not known else 1  # a correlation shows only between pools
    most = checks.count("largest_count", largest_count, smallest=fewest)
    if len(sizes) * most > _MOST_CANDIDATES:
        raise InputError(f"largest_size times largest_count must be at most {_MOST_CANDIDATES:,}.")
    size, count = (x.ravel() for x in np.meshgrid(sizes, np.arange(fewest, most + 1)))
    price = costs.cluster + count * costs._of_pools(size)
    variance = catches.prevalence_variance(
        catches.informations(Pools(size[:, None], count[:, None]), p, d, assay), known
    )
    best, clusters = catches.best_for_money(variance, price, budget)
    notes = [
        answers.population_statement(p, d, answers.analysis_statement(known)),
        answers.assay_statement(assay),
        costs._statement(),
        "Many clusters.",
    ]
    notes.append(f"At most {answers.counted(most, 'pool')} of {len(sizes)} in a cluster.")
    if size[best] == len(sizes) or count[best] == most:
        notes.append("A limit binds: a design beyond it may be better.")
    return ClusterDesign(
        size=int(size[best]),
        count=int(count[best]),
        cluster_cost=float(price[best]),
        unit_variance=float(variance[best] * price[best]),
        clusters=clusters,
        standard_error=None if clusters is None else float(np.sqrt(variance[best] / clusters)),
        assumptions=tuple(notes),
    )


@dataclasses.dataclass(frozen=True)
class Survey:
    """What the questions about a survey share, checked."""

    mixture: Mixture
    prevalence: float
    correlation: float
    assay: Assay
    known: bool  # whether the analysis holds the correlation at its value
    largest: float | None  # or else its cap on it

    @classmethod
    def of(
        cls,
        cluster: Pools | RandomCatch,
        prevalence: float,
        correlation: float,
        assay: Assay | None,
        known: bool = False,
        largest: float | None = None,
    ) -> "Survey":
        p, d = checks.number("prevalence", prevalence), catches.check_correlation(correlation)
        known = checks.flag("known_correlation", known)
        if largest is not None:
            if known:
                raise InputError("Give known_correlation or largest_correlation, not both.")
            if d > (largest := checks.number("largest_correlation", largest)):
                raise InputError(f"The correlation, {d:g}, cannot exceed largest_correlation, {largest:g}.")
        return cls(catches.mixture_of(cluster), p, d, answers.one_assay(assay), known, largest)

    def variance(self, prevalence: float) -> float:
        return catches.cluster_variance(self.mixture, prevalence, self.correlation, self.assay, self.known)

    def statements(self, *, analysed: bool = True) -> tuple[str, ...]:
        analysis = answers.analysis_statement(self.known) * analysed
        notes = [answers.population_statement(self.prevalence, self.correlation, analysis)]
        if self.largest is not None:
            notes.append(
                f"The analysis caps the correlation at {self.largest:g}. Only the simulation uses that."
            )
        return *notes, self.mixture.statement, answers.assay_statement(self.assay)

    def analysis(self) -> Model:
        if self.largest is None and self.correlation == 0:
            return Independent(self.assay)
        held = self.correlation if self.known else None
        return Clustered(self.assay, correlation=held, largest_correlation=self.largest)

    def simulated(
        self, analyse: Callable[[Model, Pools], AnyArray], clusters: int, key: int | Array, replicates: int
    ) -> Shaped[HostArray, "replicate"]:
        """One value for each of `replicates` simulated surveys."""
        model, params = catches.model_at(self.prevalence, self.correlation, self.assay)
        first, second = jax.random.split(checks.random_key(key, "The check by simulation"))
        mixture, random = self.mixture, len(self.mixture.weights) > 1
        if self.correlation == 0 and self.largest is None and not random:  # the clusters merge
            mixture, clusters = dataclasses.replace(mixture, count=mixture.count * clusters), 1
        most = _MOST_SIMULATED // (100 if random else 1)
        if clusters * replicates > most:
            raise InputError(
                f"The check would simulate {clusters * replicates:,} clusters, and the limit is {most:,}. "
                "Lower replicates, or make it 0 for the formula alone."
            )
        designs, vector = mixture.surveys(clusters, first, replicates), model._parameters.pack(params)
        each = functools.partial(analyse, self.analysis())
        if random:
            return np.asarray(map_simulated(each, model, vector, designs, second, 1)).ravel()
        once = functools.partial(_each_distinct, each, designs, clusters)
        return np.asarray(map_simulated(once, model, vector, designs, second, replicates))


def _each_distinct(
    analyse: Callable[[Pools], AnyArray], design: Pools, clusters: int, surveys: Pools
) -> Shaped[HostArray, "survey"]:
    """The clusters are alike, so surveys that differ only in their order are analysed once."""
    rows = np.asarray(surveys.positive).reshape(-1, design._width // clusters)
    kinds, kind = np.unique(rows, axis=0, return_inverse=True)
    distinct, which = np.unique(np.sort(kind.reshape(-1, clusters)), axis=0, return_inverse=True)
    # Small batches are padded to common shapes, so the sizes that a search tries share their programs.
    length = min(_PIECE, surveys.batch_shape[0])  # never more than the block, which bounds the memory
    pieces = -(-len(distinct) // length)
    shape = (pieces, length) if pieces <= _MOST_PIECES else (1, len(distinct))
    positive = np.resize(kinds[distinct], (*shape, design._width))
    return np.concatenate([analyse(design._with_results(piece)) for piece in positive])[which.ravel()]


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Precision(Answer):
    """The expected precision of a survey.

    Attributes:
        standard_error: Of the prevalence, in large samples.
        width: Of the interval, in large samples: twice the normal quantile times the standard error.
        simulated_width: The mean width of profile intervals from simulated surveys.
        simulated_width_se: Its Monte Carlo standard error.
    """

    standard_error: float
    width: float
    simulated_width: float | None
    simulated_width_se: float | None


@in_float64
def survey_precision(
    cluster: Pools | RandomCatch,
    *,
    clusters: int,
    prevalence: float,
    correlation: float = 0.0,
    known_correlation: bool = False,
    largest_correlation: float | None = None,
    level: float = 0.95,
    assay: Assay | None = None,
    key: int | Array = 0,
    replicates: int = 1000,
) -> Precision:
    """The expected width of the interval from `clusters` clusters. The options are as in `survey_power`."""
    survey = Survey.of(cluster, prevalence, correlation, assay, known_correlation, largest_correlation)
    clusters = checks.count("clusters", clusters)
    z, error = (
        normal_quantile(tail_probability(level, "two-sided"))[0],
        np.sqrt(survey.variance(survey.prevalence) / clusters),
    )

    def width(model: Model, pools: Pools) -> AnyArray:
        found = interval(model, pools, level=level)
        return np.nan_to_num(found.upper - found.lower, nan=1)

    replicates = answers.check_replicates(replicates, smallest=0)
    widths = survey.simulated(width, clusters, key, replicates) if replicates else None
    return Precision(
        standard_error=float(error),
        width=float(2 * z * error),
        simulated_width=None if widths is None else float(widths.mean()),
        simulated_width_se=None if widths is None else float(widths.std() / np.sqrt(replicates)),
        assumptions=(
            *survey.statements(),
            f"A two-sided {level * 100:g}% interval from {answers.counted(clusters, 'cluster')}.",
        ),
    )


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Detection(Answer):
    """The chance of any positive pool.

    Attributes:
        detection: At the given prevalence. A false positive counts too.
        miss: One minus that.
        false_alarm: When no individual is positive.
    """

    detection: float
    miss: float
    false_alarm: float


@in_float64
def detection(
    cluster: Pools | RandomCatch,
    *,
    clusters: int = 1,
    prevalence: float,
    correlation: float = 0.0,
    assay: Assay | None = None,
) -> Detection:
    """The exact chance that a survey has a positive pool, with and without positive individuals.

    >>> round(detection(Pools(size=25, count=12), prevalence=0.005).miss, 4)
    0.2223
    """
    survey, clusters = Survey.of(cluster, prevalence, correlation, assay), checks.count("clusters", clusters)
    model, params = catches.model_at(np.array([[survey.prevalence], [0]]), survey.correlation, survey.assay)
    logs, weights = model.log_likelihood(params, survey.mixture.pools(0)), survey.mixture.weights
    any_positive = np.clip(-np.expm1(logs) @ weights, 0, 1)
    rare = np.log1p(-np.minimum(any_positive, 0.5))
    clean = clusters * np.where(any_positive < 0.5, rare, special.logsumexp(logs, axis=1, b=weights[None, :]))
    notes = survey.statements(analysed=False)
    return Detection(
        detection=float(-np.expm1(clean[0])),
        miss=float(np.exp(clean[0])),
        false_alarm=float(abs(np.expm1(clean[1]))),
        assumptions=(*notes, f"{answers.counted(clusters, 'cluster')}."),
    )
