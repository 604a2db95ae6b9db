"""A study, and the work for a range of one scenario's replicates."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, Key, UInt32

from jaxpool.core import parallel
from jaxpool.core.arrays import Array, HostArray
from jaxpool.core.trees import round_up
from jaxpool.errors import InputError
from jaxpool.studies import metrics
from jaxpool.studies.estimating.findings import Findings
from jaxpool.studies.estimating.functions import FunctionEstimator
from jaxpool.studies.estimating.job import Job
from jaxpool.studies.estimators import Estimator
from jaxpool.studies.generating.fixed import Fixed
from jaxpool.studies.generating.sample import Sample
from jaxpool.studies.scenarios import Scenario


class Task(NamedTuple):
    scenario: int
    start: int
    stop: int


class Outcome(NamedTuple):
    task: Task
    sums: Float[HostArray, "estimator sum"]
    raised: dict[str, tuple[int, str]]  # by estimator: the first replicate on which it did, and what
    retry: bool


@dataclasses.dataclass(frozen=True)
class Plan:
    scenarios: list[Scenario]
    estimators: dict[str, Estimator | FunctionEstimator]
    parameter: str
    reference: str | None
    alpha: float
    replicates: int | None  # None lists every outcome
    seed: UInt32[HostArray, "word"]
    generator: str
    own_truth: bool

    def datasets(self, scenario: Scenario) -> int:
        return (
            _listable(scenario).count_outcomes(str(scenario)) if self.replicates is None else self.replicates
        )

    def work(self, task: Task) -> Outcome:
        """Every estimator sees the same datasets. One that raises does not stop the others."""
        scenario = self.scenarios[task.scenario]
        numbers, counted = share_out(task, parallel.device_count())
        key = jax.random.wrap_key_data(jnp.asarray(self.seed), impl=self.generator)
        for word in scenario.stream:
            key = jax.random.fold_in(key, word)
        sample, found, jobs = self._sample(scenario, key, numbers), {}, {}
        for name, estimator in self.estimators.items():
            job = jobs[name] = Job(
                sample, numbers, counted, key, self.generator, self.parameter, scenario.null
            )
            try:
                found[name] = estimator._apply(job)
            except Exception as error:
                job.note(0, error)
                found[name], job.retry = Findings(np.full(len(numbers), np.nan)), True
        reference = None if self.reference is None else found[self.reference]
        context = sample.weights, counted, scenario.truth, scenario.null, self.alpha
        sums = np.asarray(metrics.sums(list(found.values()), reference, *context))
        raised = {name: job.raised for name, job in jobs.items() if job.raised}
        return Outcome(task, sums, raised, any(job.retry for job in jobs.values()))

    def _sample(self, scenario: Scenario, key: Key[Array, ""], numbers: Int[HostArray, "dataset"]) -> Sample:
        try:
            if self.replicates is None:
                return _listable(scenario).outcomes(numbers)
            return scenario.source.sample(key, numbers)
        except Exception as error:
            error.add_note(f"This arose in making the data of the scenario ({scenario}).")
            raise


def _listable(scenario: Scenario) -> Fixed:
    if not isinstance(scenario.source, Fixed):
        raise InputError(
            "Exact results need a model and one design, whose outcomes can be listed. For a generator, a "
            "random design or an AdaptivePlan, give replicates and a key."
        )
    return scenario.source


def share_out(task: Task, devices: int) -> tuple[Int[HostArray, "dataset"], Bool[HostArray, "dataset"]]:
    """The task's replicates, a few repeated so that all devices get an equal share, and which count.

    Tasks that differ by one replicate then share a compilation too.
    """
    replicates = task.stop - task.start
    unit = devices * max(1, round_up(replicates) // (128 * devices))
    length = -(-replicates // unit) * unit
    numbers = task.start + np.arange(length) * replicates // length
    return numbers, np.diff(numbers, prepend=-1) > 0
