"""Power and sample size of a cluster survey against a threshold, checked by simulation."""

import dataclasses
import functools
import math

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.core.precision import in_float64
from jaxpool.design.answers import Answer, check_replicates, counted
from jaxpool.design.surveys.catches import RandomCatch
from jaxpool.design.surveys.clusters import Survey
from jaxpool.errors import InputError
from jaxpool.inference.exact.testing import tail_levels
from jaxpool.inference.tests.likelihood_tests import likelihood_test
from jaxpool.models.base import Model
from jaxpool.protocols.pools.data import Pools

# Each link's value and slope.
LINKS = {
    "logit": lambda p: (math.log(p / (1 - p)), 1 / (p * (1 - p))),
    "log": lambda p: (math.log(p), 1 / p),
    "cloglog": lambda p: (math.log(-math.log1p(-p)), -1 / ((1 - p) * math.log1p(-p))),
    "identity": lambda p: (p, 1.0),
}
_MOST_CLUSTERS, _SEARCH_STEPS = 10**7, 12
_LENIENCE = 2  # times alpha. A test of few positives is often somewhat too bold.


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SurveyPower(Answer):
    """The size and power of a survey.

    Attributes:
        clusters: Given, or the fewest by the large-sample formula.
        pools: Expected in all.
        individuals: Expected in all.
        power: By the large-sample formula.
        simulated_power: Of the likelihood-ratio test, on simulated surveys of that size.
        simulated_power_se: Its Monte Carlo standard error.
        simulated_clusters: Where the formula is poor, the number that reaches the power in simulation.
        warning: Says so where the formula is poor, or the test rejects too often, and is otherwise None.
        simulated_alpha: How often that test rejects when the null is true, at `simulated_clusters`, or
            without them at `clusters`.
        calibrated_clusters: Where that is far above `alpha`, the number with which a test calibrated by
            simulation reaches the power. It is then the size to use.
    """

    clusters: int
    pools: float
    individuals: float
    power: float
    simulated_power: float | None = None
    simulated_power_se: float | None = None
    simulated_clusters: int | None = None
    warning: str | None = None
    simulated_alpha: float | None = None
    calibrated_clusters: int | None = None

    @property
    def _needed(self) -> int:
        return self.calibrated_clusters or self.simulated_clusters or self.clusters

    def _shown(self) -> dict[str, object]:
        """The size that works comes first."""
        sizes = {
            "calibrated_clusters": self.calibrated_clusters,
            "simulated_clusters": self.simulated_clusters,
        }
        return {name: x for name, x in sizes.items() if x} | super()._shown()

    def _rows(self) -> list[tuple[str, object]]:
        if not (self.simulated_clusters or self.calibrated_clusters):
            return super()._rows()
        growth = self._needed / self.clusters
        how = "for a calibrated test" if self.calibrated_clusters else "by simulation"
        return [
            (f"clusters needed, {how}", self._needed),
            ("pools in them", self.pools * growth),
            ("individuals in them", self.individuals * growth),
            ("clusters by the formula", self.clusters),
            ("their power by the formula", self.power),
            ("their simulated power", self.simulated_power),
            ("its standard error", self.simulated_power_se),
        ]


class _Question:
    def __init__(
        self,
        survey: Survey,
        null: float,
        alpha: float,
        alternative: str,
        link: str,
        key: int | Array,
        replicates: int,
    ):
        self.survey, self.null, self.key = survey, checks.number("null", null), key
        self.alpha, self.alternative = checks.number("alpha", alpha, 0, 0.5), alternative
        self.z = -special.ndtri(tail_levels(self.alpha, alternative))  # below and above; infinite if unused
        self.replicates, self.link = (
            check_replicates(replicates, smallest=0),
            checks.choice("link", link, LINKS),
        )
        (at_null, null_slope), (at_truth, slope) = LINKS[link](self.null), LINKS[link](survey.prevalence)
        self.effect = at_truth - at_null
        self.null_error = null_slope * math.sqrt(survey.variance(self.null))
        self.error = slope * math.sqrt(survey.variance(survey.prevalence))
        self.p_values = functools.cache(self._p_values)

    def power(self, clusters: int) -> float:
        shift = np.array([-1, 1]) * self.effect * math.sqrt(clusters)
        return float(special.ndtr((shift - self.z * self.null_error) / self.error).sum())

    def _p_values(self, clusters: int, prevalence: float) -> Float[HostArray, " replicate"]:
        def p_value(model: Model, pools: Pools) -> AnyArray:
            return likelihood_test(model, pools, null=self.null, alternative=self.alternative).p_value

        survey = dataclasses.replace(self.survey, prevalence=prevalence)
        return np.nan_to_num(survey.simulated(p_value, clusters, self.key, self.replicates), nan=1)

    def simulated(self, clusters: int) -> float:
        return float((self.p_values(clusters, self.survey.prevalence) < self.alpha).mean())

    def calibrated(self, clusters: int) -> float:
        """The power of rejecting only those results that are as rare as `alpha` under the null."""
        null, truth = (self.p_values(clusters, x) for x in (self.null, self.survey.prevalence))
        as_extreme = np.searchsorted(np.sort(null), truth * (1 + 1e-6), side="right")
        return float((as_extreme <= self.alpha * len(null)).mean())

    def calibrated_size(self, too_few: int, target: float) -> int | None:
        """By bisection, since this power can leap from 0 to 1."""
        enough = math.inf
        for _ in range(_SEARCH_STEPS):
            clusters = 2 * too_few if enough == math.inf else int(too_few + enough) // 2
            try:
                reached = self.calibrated(clusters) >= target
            except InputError:  # too many to simulate, which must not cost the rest of the answer
                break
            too_few, enough = (too_few, clusters) if reached else (clusters, enough)
            if enough - too_few <= max(1, too_few / 20):
                break
        return None if enough == math.inf else int(enough)

    def simulated_size(self, clusters: int, target: float) -> int | None:
        """The probit of the power is near linear in the root of the size, which guides a bracketed search."""
        z, too_few, enough = self.z.min(), 0, math.inf
        for _ in range(_SEARCH_STEPS):
            power = self.simulated(clusters)
            too_few, enough = (too_few, clusters) if power >= target else (clusters, enough)
            if enough - too_few <= max(1, too_few / 50):
                break
            growth = (z + special.ndtri(target)) / max(z + special.ndtri(min(power, 0.999)), 0.1)
            step = max(1, clusters // 100)
            clusters = int(np.clip(round(clusters * min(growth**2, 4)), too_few + step, enough - step))
        return None if enough == math.inf else int(enough)

    def answer(self, clusters: int, target: float | None = None) -> SurveyPower:
        pools, individuals = self.survey.mixture.expected()
        test = f"The null is {self.null:g}, the alternative {self.alternative} and alpha {self.alpha:g}."
        notes = (
            *self.survey.statements(),
            test,
            f"The formula takes the estimate to be normal on the {self.link} scale.",
        )
        answer = SurveyPower(
            clusters=clusters,
            pools=clusters * pools,
            individuals=clusters * individuals,
            power=self.power(clusters),
            assumptions=notes,
        )
        if not self.replicates:
            return answer
        found = self.simulated(clusters)
        error = math.sqrt(max(found * (1 - found), 1 / self.replicates) / self.replicates)
        notes += (
            f"The simulation applies the likelihood-ratio test to {counted(self.replicates, 'survey')}.",
        )
        answer = dataclasses.replace(
            answer, simulated_power=found, simulated_power_se=error, assumptions=notes
        )
        if abs(found - answer.power) > 2.5 * error:
            answer = self._with_poor_formula(answer, target)
        return self._with_error_rate(answer, target)

    def _with_poor_formula(self, answer: SurveyPower, target: float | None) -> SurveyPower:
        clusters, found = answer.clusters, self.simulated(answer.clusters)
        warning = (
            f"The large-sample formula is poor here: it gives a power of {answer.power:.3f}, and "
            f"simulation {found:.3f}."
        )
        size = None if target is None else self.simulated_size(clusters, target)
        if target is not None:
            warning += (
                f" In simulation it takes {counted(size, 'cluster')} to reach {target:g}."
                if size
                else " No simulated size reached it."
            )
        return dataclasses.replace(answer, simulated_clusters=size, warning=warning)

    def _with_error_rate(self, answer: SurveyPower, target: float | None) -> SurveyPower:
        """Power that comes from rejecting a true null is no use."""
        clusters, most = answer._needed, _LENIENCE * self.alpha
        rate = float((self.p_values(clusters, self.null) < self.alpha).mean())
        answer = dataclasses.replace(answer, simulated_alpha=rate)
        if rate <= most + math.sqrt(most / self.replicates):
            return answer
        power = self.calibrated(clusters)
        warning = (
            f"With {counted(clusters, 'cluster')} the likelihood-ratio test rejects a true null {rate:.0%} "
            f"of the time, not {100 * self.alpha:g}%. A test calibrated by simulation has a power of "
            f"{power:.2f}"
        )
        size = None if target is None or power >= target else self.calibrated_size(clusters, target)
        warning += f", and needs {counted(size, 'cluster')}." if size else "."
        warning = " ".join(filter(None, [answer.warning, warning]))
        return dataclasses.replace(answer, calibrated_clusters=size, warning=warning)


@in_float64
def survey_power(
    cluster: Pools | RandomCatch,
    *,
    clusters: int,
    null: float,
    prevalence: float,
    correlation: float = 0.0,
    known_correlation: bool = False,
    largest_correlation: float | None = None,
    alpha: float = 0.05,
    alternative: str = "two-sided",
    link: str = "logit",
    assay: Assay | None = None,
    key: int | Array = 0,
    replicates: int = 2000,
) -> SurveyPower:
    """The chance that a survey rejects `null` when the truth is `prevalence`.

    Args:
        cluster: One cluster's pools, or a `RandomCatch`.
        clusters: How many such clusters.
        null: The threshold.
        prevalence: The truth.
        correlation: Within clusters. With 0 the analysis takes individuals to be independent.
        known_correlation: Whether the analysis is `Clustered(correlation=...)`, at the true value.
        largest_correlation: Makes the analysis `Clustered(largest_correlation=...)`. Only the simulation
            allows for that.
        alpha: The test's size.
        alternative: "two-sided", "less" or "greater".
        link: The scale on which the formula takes the estimate to be normal: "logit", "log", "cloglog" or
            "identity".
        assay: The test's accuracy.
        key: For the check by simulation.
        replicates: Simulated surveys. 0 skips the check.
    """
    survey = Survey.of(cluster, prevalence, correlation, assay, known_correlation, largest_correlation)
    question = _Question(survey, null, alpha, alternative, link, key, replicates)
    return question.answer(checks.count("clusters", clusters))


@in_float64
def survey_size(
    cluster: Pools | RandomCatch,
    *,
    null: float,
    prevalence: float,
    power: float = 0.8,
    correlation: float = 0.0,
    known_correlation: bool = False,
    largest_correlation: float | None = None,
    alpha: float = 0.05,
    alternative: str = "two-sided",
    link: str = "logit",
    assay: Assay | None = None,
    key: int | Array = 0,
    replicates: int = 2000,
) -> SurveyPower:
    """The fewest clusters that reach a `power`. The other arguments are those of `survey_power`.

    Where simulation contradicts the formula, the answer has a `warning`, and `simulated_clusters` is the
    size to use. Where the test would reject a true null too often, `calibrated_clusters` is.
    """
    survey = Survey.of(cluster, prevalence, correlation, assay, known_correlation, largest_correlation)
    question = _Question(survey, null, alpha, alternative, link, key, replicates)
    target, z = checks.number("power", power, question.alpha, 1), question.z[int(question.effect > 0)]
    if z == np.inf or question.effect == 0:
        raise InputError(
            f"No survey tells {prevalence:g} from the null {null:g}: it does not lie on the side of the "
            f"alternative {alternative!r}."
        )
    needed = max(z * question.null_error + special.ndtri(target) * question.error, 0)
    if not needed < abs(question.effect) * math.sqrt(_MOST_CLUSTERS):
        raise InputError(
            f"No survey of up to {_MOST_CLUSTERS:,} clusters has power {target:g} to tell "
            f"{prevalence:g} from the null "
            f"{null:g} with alternative {alternative!r}."
        )
    return question.answer(
        max(math.ceil((needed / question.effect) ** 2), 2 if correlation and not survey.known else 1), target
    )
