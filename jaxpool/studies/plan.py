"""A study laid out as scenarios, and the work for a range of one scenario's replicates."""

import dataclasses
import inspect
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence, Sized
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, UInt32

from jaxpool.core import checks, parallel
from jaxpool.core.arrays import AnyArray, HostArray
from jaxpool.core.precision import to_host
from jaxpool.core.trees import round_up
from jaxpool.errors import InputError
from jaxpool.inference.simulation.drawing import draw
from jaxpool.models.base import Model, check_model
from jaxpool.protocols.base import Data, check_data
from jaxpool.protocols.pools.data import Pools
from jaxpool.studies import metrics
from jaxpool.studies.describing import Describer, digest
from jaxpool.studies.estimators import Estimator, Findings, FunctionEstimator

T = TypeVar("T")
Scenarios: TypeAlias = Mapping[str, object] | Sequence[Mapping[str, object]] | pd.DataFrame

MOST_OUTCOMES = 5_000_000
MOST_SCENARIOS = 1_000_000  # each takes a few kilobytes and milliseconds, however few its replicates


class Scenario(NamedTuple):
    values: dict[str, object]
    model: Model
    vector: Float[AnyArray, "parameter"]
    design: Data
    null: float | None
    stream: tuple[int, int]  # folded into the key

    def __str__(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.values.items())


def _stream(values: dict[str, object]) -> tuple[int, int]:
    """From the values and not the position, so that other scenarios can come and go."""
    plain = {name: int(x) if isinstance(x, float) and x.is_integer() else x for name, x in values.items()}
    text = digest(Describer()(plain))
    return int(text[:8], 16), int(text[8:16], 16)


class Task(NamedTuple):
    scenario: int
    start: int
    stop: int


class Outcome(NamedTuple):
    task: Task
    sums: Float[HostArray, "estimator sum"]
    errors: dict[str, str]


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

    def datasets(self, scenario: Scenario) -> int:
        return count_outcomes(scenario) if self.replicates is None else self.replicates

    def truth(self, scenario: Scenario) -> float:
        return float(scenario.vector[scenario.model._parameters.index(self.parameter)])

    def work(self, task: Task) -> Outcome:
        """Every estimator sees the same datasets. One that raises does not stop the others."""
        scenario, found, errors = self.scenarios[task.scenario], {}, {}
        numbers, counted = share_out(task, parallel.device_count())
        with parallel.residing(len(numbers)):
            data, weights = self._data(scenario, numbers)
        with parallel.residing(len(numbers) * data._countable):
            data = data if data._countable else to_host(data)
            for name, estimator in self.estimators.items():
                try:
                    found[name] = estimator._apply(data, self.parameter, scenario.null)
                except Exception as error:
                    found[name], errors[name] = Findings(np.full(len(numbers), np.nan)), _summary(error)
        reference = None if self.reference is None else found[self.reference]
        context = weights, counted, self.truth(scenario), scenario.null, self.alpha
        return Outcome(task, np.asarray(metrics.sums(list(found.values()), reference, *context)), errors)

    def _data(
        self, scenario: Scenario, numbers: Int[HostArray, "dataset"]
    ) -> tuple[Data, Float[AnyArray, "dataset"]]:
        model, design = scenario.model, scenario.design
        if self.replicates is None:
            assert isinstance(design, Pools)
            radix = design.count + 1
            data = design._with_results(numbers[:, None] // (np.cumprod(radix) // radix) % radix)
            return data, jnp.exp(model.log_likelihood(model._parameters.unpack(scenario.vector), data))
        key = jax.random.wrap_key_data(jnp.asarray(self.seed), impl=self.generator)
        for word in scenario.stream:
            key = jax.random.fold_in(key, word)
        return design._with_results(draw(model, scenario.vector, design, key, numbers)), np.ones(len(numbers))


def share_out(task: Task, devices: int) -> tuple[Int[HostArray, "dataset"], Bool[HostArray, "dataset"]]:
    """The task's replicates, a few repeated so that all devices get an equal share, and which count.

    Tasks that differ by one replicate then share a compilation too.
    """
    replicates = task.stop - task.start
    unit = devices * max(1, round_up(replicates) // (128 * devices))
    length = -(-replicates // unit) * unit
    numbers = task.start + np.arange(length) * replicates // length
    return numbers, np.diff(numbers, prepend=-1) > 0


def _summary(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"


def count_outcomes(scenario: Scenario) -> int:
    if not isinstance(scenario.design, Pools):
        raise InputError("Exact results are for Pools. For other protocols give replicates and a key.")
    outcomes = math.prod((scenario.design.count + 1).tolist())
    if outcomes > MOST_OUTCOMES:
        raise InputError(
            f"The scenario {scenario} has about 10^{math.log10(outcomes):.0f} outcomes, and "
            "exact results can "
            f"list {MOST_OUTCOMES:,}. Put pools of one size in one row, or give replicates and a key."
        )
    return outcomes


def lay_out(
    model: Model | Callable[..., Model],
    design: Data | Callable[..., Data],
    scenarios: Scenarios,
    null: float | None,
) -> list[Scenario]:
    make_model, make_design, laid = _Maker[Model]("model", model), _Maker[Data]("design", design), []
    for values in _rows(scenarios):
        generating = check_model(make_model(values))
        names = generating._parameters.names
        if missing := [name for name in names if name not in values]:
            raise InputError(f"Each scenario must give {missing[0]}, a parameter of {generating!r}.")
        if unused := set(values) - {*names, "null", *make_model.takes(values), *make_design.takes(values)}:
            raise InputError(
                f"The scenarios give {sorted(unused)}, which neither {generating!r} nor a design or model "
                "function takes."
            )
        vector = generating._parameters.pack({name: checks.numbers(name, values[name]) for name in names})
        data = generating._check(check_data(make_design(values))._design_only())
        if data.batch_shape or vector.ndim > 1:
            raise InputError("A scenario must have one design and one value of each parameter, not a batch.")
        laid.append(
            Scenario(values, generating, vector, data, _null(values.get("null", null)), _stream(values))
        )
    return laid


def _null(value: object) -> float | None:
    """Whole numbers stay as they are, since a checkpoint's digest tells 0 from 0.0."""
    if value is None:
        return None
    checked = checks.number("null", value, -np.inf, np.inf, strict=False)
    return int(checked) if np.asarray(value).dtype.kind in "iu" else checked


def _levels(given: object) -> list[object]:
    """One more than the limit at most, since a range or a generator can be of any length."""
    if isinstance(given, str) or not isinstance(given, Iterable) or not np.iterable(given):
        return [given]
    return list(itertools.islice(given, MOST_SCENARIOS + 1))


def _check_number(scenarios: int) -> None:
    if scenarios > MOST_SCENARIOS:
        raise InputError(
            f"A study can have {MOST_SCENARIOS:,} scenarios, and this has at least {scenarios:,}. Use fewer "
            "values, or run it in parts: a scenario's results do not depend on the others."
        )


def _rows(scenarios: Scenarios) -> list[dict[str, object]]:
    rows: object
    if isinstance(scenarios, Mapping):
        levels = [_levels(x) for x in scenarios.values()]
        _check_number(math.prod(map(len, levels)))
        rows = [dict(zip(scenarios, row, strict=True)) for row in itertools.product(*levels)]
    else:
        _check_number(len(scenarios) if isinstance(scenarios, Sized) else 0)
        rows = scenarios.to_dict("records") if hasattr(scenarios, "to_dict") else scenarios
    if not isinstance(rows, list | tuple) or not rows or not all(isinstance(row, Mapping) for row in rows):
        raise InputError(
            "scenarios must be a dict of lists, a list of dicts or a DataFrame, and not be empty."
        )
    return [{name: x.tolist() if hasattr(x, "tolist") else x for name, x in row.items()} for row in rows]


def _key(value: object) -> Hashable:
    """Different objects can print alike, so only plain values are known by how they print."""
    if isinstance(value, list | tuple):
        return tuple(map(_key, value))
    return repr(value) if isinstance(value, int | float | str | None) else id(value)


class _Maker(Generic[T]):
    """Calls a function with those of a scenario's values that it takes, once for each distinct set."""

    def __init__(self, name: str, given: T | Callable[..., T]):
        self.name, self.given = name, given
        self.made: dict[Hashable, T] = {}

    def takes(self, values: dict[str, object]) -> dict[str, object]:
        if not callable(self.given):
            return {}
        arguments = inspect.signature(self.given).parameters
        if any(argument.kind is argument.VAR_KEYWORD for argument in arguments.values()):
            return values
        for name, argument in arguments.items():
            if name not in values and argument.default is argument.empty:
                raise InputError(f"The {self.name} function takes {name}, which the scenarios do not give.")
        return {name: value for name, value in values.items() if name in arguments}

    def __call__(self, values: dict[str, object]) -> T:
        if not callable(self.given):
            return self.given
        arguments = self.takes(values)
        if (key := _key([*arguments, *arguments.values()])) not in self.made:
            self.made[key] = self.given(**arguments)
        return self.made[key]
