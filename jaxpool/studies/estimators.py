"""What a study applies to each dataset."""

import dataclasses
import functools
from typing import cast

from jaxtyping import Float

from jaxpool.bayes.binding import AnyModel, set_up
from jaxpool.bayes.credible import credible_interval
from jaxpool.bayes.engines.interface import can_integrate
from jaxpool.bayes.hierarchy.families import LogitNormal
from jaxpool.bayes.priors.choices import Priors
from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray
from jaxpool.errors import InputError
from jaxpool.inference.estimators import ESTIMATORS, point_estimate
from jaxpool.inference.exact.testing import exact_test
from jaxpool.inference.intervals import methods as intervals
from jaxpool.inference.request import ALTERNATIVES, require_independent, require_pools, tail_probability
from jaxpool.inference.simulation.drawing import check_replicates
from jaxpool.inference.tests import likelihood_tests
from jaxpool.models.base import Model, check_model
from jaxpool.protocols.base import Data
from jaxpool.studies.estimating.findings import Findings, of_posterior
from jaxpool.studies.estimating.functions import FunctionEstimator
from jaxpool.studies.estimating.job import Job

TESTS = ("exact", "mid-p", *likelihood_tests.METHODS)


class _Unchosen(str):
    """A default, which a credible interval can tell from the same word typed."""


_MLE = _Unchosen("mle")


@dataclasses.dataclass(frozen=True)
class Estimator:
    """One of jaxpool's own analyses, for a study. It runs on the tuned batch path.

    Attributes:
        model: The model that is fitted, which need not be the one that generates the data.
        method: A method of `point_estimate`, or "median" for the posterior median, which is the default
            with a credible interval.
        interval: A method of `interval`, or "credible". It adds coverage and width.
        level: The interval's level.
        side: The interval's side.
        test: "exact", "mid-p" or a method of `likelihood_test`. It tests the study's `null`.
        alternative: The test's alternative.
        prior: For a credible interval or a posterior median, as for `bayes.posterior`.
        replicates: For the bootstrap: how many datasets to draw from each fit. The default is 2,000.
    """

    model: AnyModel
    _: dataclasses.KW_ONLY
    method: str = _MLE
    interval: str | None = None
    level: float = 0.95
    side: str = "two-sided"
    test: str | None = None
    alternative: str = "two-sided"
    prior: Priors | None = None
    replicates: int | None = None

    def __post_init__(self) -> None:
        if isinstance(self.method, _Unchosen):
            vars(self)["method"] = "median" if self.interval == "credible" else "mle"
        checks.choice("method", self.method, (*ESTIMATORS, "median"))
        checks.choice("alternative", self.alternative, ALTERNATIVES)
        tail_probability(self.level, self.side)
        if self.interval is not None:
            checks.choice("interval", self.interval, (*intervals.METHODS, "credible"))
        if self.test is not None:
            checks.choice("test", self.test, TESTS)
        only_posterior = self.method == "median" and self.interval in (None, "credible") and not self.test
        if not (only_posterior and isinstance(self.model, LogitNormal)):
            check_model(self._fitted)
        if self.prior is not None and not self._bayesian:
            raise InputError('prior goes with interval="credible" or method="median".')
        if self.replicates is not None:
            if self.interval != "bootstrap":
                raise InputError(
                    'replicates goes with interval="bootstrap". The study\'s own is given to run.'
                )
            check_replicates(self.replicates)

    @property
    def _fitted(self) -> Model:
        return cast(Model, self.model)  # a LogitNormal gets this far only if a posterior is all it gives

    @property
    def _bayesian(self) -> bool:
        return self.interval == "credible" or self.method == "median"

    @property
    def _random(self) -> tuple[str, ...]:
        return ("key",) * (self.interval == "bootstrap")

    @property
    def _slow(self) -> bool:
        return self.interval == "bootstrap" or isinstance(self.model, LogitNormal)

    def _samples(self, data: Data) -> bool:
        """Whether its posterior of such data needs NUTS."""
        return self._bayesian and not can_integrate(set_up(self.model, data, self.prior).target)

    def _apply(self, job: Job) -> Findings:
        posterior = self._posterior(job) if self._bayesian else Findings()
        found = posterior if self.interval == "credible" else self._limits(job)
        if self.method == "median":
            found = found._replace(estimate=posterior.estimate, status=posterior.status)
        elif self.method != "mle" or self.interval in (None, "mir", "credible"):
            point = job.over_batches(lambda data: self._point(data, job.parameter))
            found = found._replace(estimate=point.estimate, status=point.status)
        if self.test is None:
            return found
        tested = job.over_batches(lambda data: Findings(p_value=self._p_value(data, job.parameter, job.null)))
        return found._replace(p_value=tested.p_value)

    def _posterior(self, job: Job) -> Findings:
        limits = functools.partial(
            credible_interval, self.model, prior=self.prior, level=self.level, side=self.side
        )
        if self._samples(job.sample.one(0)):
            return job.in_turn(limits, ("key",))
        return job.over_batches(lambda data: of_posterior(limits(data), job.parameter), on_devices=False)

    def _limits(self, job: Job) -> Findings:
        if self.interval is None:
            return Findings()
        limits = functools.partial(
            intervals.interval,
            self._fitted,
            method=self.interval,
            level=self.level,
            side=self.side,
            parameter=job.parameter,
        )
        if self.interval == "bootstrap":  # each dataset's refits are a batch of their own
            given = (
                limits if self.replicates is None else functools.partial(limits, replicates=self.replicates)
            )
            return job.in_turn(given, ("key",))

        def apply(data: Data) -> Findings:
            found = limits(data)
            return Findings(found.estimate, found.lower, found.upper, status=found.status)

        return job.over_batches(apply)

    def _point(self, data: Data, parameter: str) -> Findings:
        point, parameters = point_estimate(self._fitted, data, method=self.method), self._fitted._parameters
        return Findings(parameters.join(point.params)[..., parameters.index(parameter)], status=point.status)

    def _p_value(self, data: Data, parameter: str, null: float | None) -> Float[AnyArray, "..."]:
        assert self.test is not None
        assert null is not None
        if self.test in likelihood_tests.METHODS:
            return likelihood_tests.likelihood_test(
                self._fitted,
                data,
                parameter=parameter,
                method=self.test,
                null=null,
                alternative=self.alternative,
            ).p_value
        assay = require_independent(self.test, self._fitted, "likelihood-ratio").assay
        pools = require_pools(self.test, data, "likelihood-ratio")
        return exact_test(
            pools, mid_p=self.test == "mid-p", assay=assay, null=null, alternative=self.alternative
        ).p_value


def as_estimator(name: str, given: object) -> Estimator | FunctionEstimator:
    if isinstance(given, Estimator | Model):
        return given if isinstance(given, Estimator) else Estimator(given)
    if callable(given) and not isinstance(given, type):
        return FunctionEstimator(given)
    raise InputError(f"Estimator {name!r} must be a model, an Estimator or a function, but is {given!r}.")
