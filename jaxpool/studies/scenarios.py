"""A study's arguments, laid out as scenarios."""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence, Sized
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd

from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray
from jaxpool.design.screening.schemes import Scheme
from jaxpool.design.surveys.adaptive import AdaptivePlan
from jaxpool.errors import InputError
from jaxpool.models.base import Model, check_model
from jaxpool.models.independent import Independent
from jaxpool.protocols.base import Data
from jaxpool.studies.describing import Describer, digest
from jaxpool.studies.generating import calling
from jaxpool.studies.generating.fixed import Fixed
from jaxpool.studies.generating.generator import Generated
from jaxpool.studies.generating.recipes import OwnData, RandomDesign, as_design, stages_of

Scenarios: TypeAlias = Mapping[str, object] | Sequence[Mapping[str, object]] | pd.DataFrame
Design: TypeAlias = Data | AdaptivePlan | Scheme
Values: TypeAlias = dict[str, object]

MOST_SCENARIOS = 1_000_000  # each takes a few kilobytes and milliseconds, however few its replicates


class Scenario(NamedTuple):
    values: Values
    model: object  # these two as a checkpoint knows them
    design: object
    source: Fixed | Generated
    truth: float
    null: float | None
    stream: tuple[int, int]  # folded into the key

    def __str__(self) -> str:
        return _show(self.values)


def _show(values: Values) -> str:
    return ", ".join(f"{name}={value}" for name, value in values.items())


def _stream(values: Values) -> tuple[int, int]:
    """From the values and not the position, so that other scenarios can come and go."""
    plain = {name: int(x) if isinstance(x, float) and x.is_integer() else x for name, x in values.items()}
    text = digest(Describer()(plain))
    return int(text[:8], 16), int(text[8:16], 16)


def lay_out(
    model: object, design: object, truth: object, scenarios: Scenarios, parameter: str, null: float | None
) -> list[Scenario]:
    makers, laid = (_Maker("model", model), _Maker("design", design), _Maker("truth", truth)), []
    for values in _rows(scenarios):
        generating, planned = makers[0](values), makers[1](values)
        source, known = _source(generating, planned, values)
        taken = {name for maker in makers for name in maker.takes(values)}
        stated = [parameter] * (truth is None and isinstance(generating, OwnData))
        if (unused := set(values) - {*known, *taken, *stated, "null"}) and not taken - set(values):
            first = repr(generating) if isinstance(generating, Model) else "the generator"
            raise InputError(
                f"The scenarios give {sorted(unused)}, which neither {first} nor a design, model or truth "
                "function takes."
            )
        value = _stated(generating, values, parameter) if truth is None else makers[2](values)
        laid.append(
            Scenario(
                values,
                model if isinstance(generating, OwnData) else generating,
                source.design
                if isinstance(source, Fixed)
                else design
                if isinstance(planned, OwnData)
                else planned,
                source,
                checks.number(f"The truth at {_show(values)}", value, -np.inf, np.inf),
                _null(values.get("null", null)),
                _stream(values),
            )
        )
    return laid


def _stated(generating: object, values: Values, parameter: str) -> object:
    """The truth, where the scenario gives it as the parameter's value."""
    if isinstance(generating, Model):
        if parameter in generating.parameter_names:
            return _vector(generating, values)[generating._parameters.index(parameter)]
        raise InputError(
            f"parameter must be one of {', '.join(map(repr, generating.parameter_names))}, but is "
            f"{parameter!r}. To score against something else, give truth=, a function of the scenario."
        )
    if parameter not in values:
        raise InputError(f"The scenarios do not give {parameter}. Give truth=, a function of their values.")
    return values[parameter]


def _vector(model: Model, values: Values) -> AnyArray:
    names = model._parameters.names
    if missing := [name for name in names if name not in values]:
        raise InputError(f"Each scenario must give {missing[0]}, a parameter of {model!r}.")
    vector = model._parameters.pack({name: checks.numbers(name, values[name]) for name in names})
    if vector.ndim > 1:
        raise InputError(_NO_BATCH)
    return vector


_NO_BATCH = "A scenario must have one design and one value of each parameter, not a batch."


def _source(generating: object, design: object, values: Values) -> tuple[Fixed | Generated, tuple[str, ...]]:
    """And the scenario's values that it uses as a model's parameters."""
    if isinstance(generating, OwnData):
        return Generated(_given_design(generating, design, values), np.zeros(0)), ()
    if isinstance(generating, AdaptivePlan) and design is None:
        generating, design = Independent(generating.assay), generating
    if generating is None or isinstance(generating, Data) or design is None:
        raise InputError(
            "A study needs a model and a design, or else a generator and None. A generator is a function "
            "that returns data, and has an argument key (for JAX) or rng (for NumPy) with no default."
        )
    model = check_model(cast(Model, generating))
    vector, names = _vector(model, values), model._parameters.names
    if isinstance(design, OwnData):
        return Generated(RandomDesign(design, model, model._parameters.unpack(vector)), np.zeros(0)), names
    if isinstance(design, AdaptivePlan):
        if not isinstance(model, Independent) or Describer()(model.assay) != Describer()(design.assay):
            raise InputError(
                f"This AdaptivePlan draws its results from {Independent(design.assay)!r}, not {model!r}. For "
                "another model, write a generator with jaxpool.design.next_pool_size."
            )
        return Generated(stages_of(design), vector), names
    data = model._check(as_design(design)._design_only())
    if data.batch_shape:
        raise InputError(_NO_BATCH)
    return Fixed(model, vector, data), names


def _given_design(generator: OwnData, design: object, values: Values) -> OwnData:
    takes = "design" in calling.required(generator.function) and "design" not in values
    if takes != (design is not None) or isinstance(design, OwnData):
        raise InputError(
            "A generator that has an argument design gets the study's design, which must not be random. With "
            "any other generator, pass None as the design."
        )
    return (
        OwnData(functools.partial(generator.function, design=design), generator.random)
        if takes
        else generator
    )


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


class _Maker:
    """Calls a function with those of a scenario's values that it takes, once for each distinct set.

    A function that needs random numbers too is bound to them instead, to be called for each replicate.
    """

    def __init__(self, name: str, given: object):
        self.name, self.given = name, given
        self.made: dict[Hashable, object] = {}

    def _random(self, values: Values) -> tuple[str, ...]:
        return () if self.name == "truth" else calling.random_arguments(self.given, values)

    def takes(self, values: Values) -> Values:
        if not callable(self.given):
            return {}
        arguments, random = calling.parameters_of(self.given), self._random(values)
        missing = set(calling.required(self.given)) - {*values, *random, *["design"] * bool(random)}
        for name in sorted(missing - {"scenario"}):
            hint = " For random numbers, name the argument key or rng." * (
                self.name != "truth" and not random
            )
            raise InputError(f"The {self.name} function takes {name}, which the scenarios do not give.{hint}")
        everything = any(argument.kind is argument.VAR_KEYWORD for argument in arguments.values())
        named = {name: value for name, value in values.items() if everything or name in arguments}
        return named | {"scenario": dict(values)} if missing else named

    def __call__(self, values: Values) -> object:
        if not callable(self.given):
            return self.given
        arguments = self.takes(values)
        known = values if "scenario" in arguments else arguments
        if (key := _key([*known, *known.values()])) not in self.made:
            bound: Callable[..., object] = functools.partial(self.given, **arguments)
            self.made[key] = OwnData(bound, random) if (random := self._random(values)) else bound()
        return self.made[key]
