"""A user's function of one dataset. It is traced for a whole chunk if it can be, or else called for each."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from jaxpool.core.arrays import Array
from jaxpool.core.batching.datasets import map_datasets
from jaxpool.core.trees import is_traced
from jaxpool.protocols.base import Data
from jaxpool.studies.estimating.findings import Findings, read
from jaxpool.studies.estimating.job import Job
from jaxpool.studies.generating import calling


@dataclasses.dataclass(frozen=True)
class FunctionEstimator:
    function: Callable[..., object]

    def __post_init__(self) -> None:
        # JAX keeps a function's trace, and would miss a change in a global since the last study.
        vars(self)["_fresh"] = functools.partial(_with_data, self.function, _data_name(self.function))

    @property
    def _random(self) -> tuple[str, ...]:
        """A lone argument is the dataset, whatever its name."""
        return calling.random_arguments(self.function) if len(calling.required(self.function)) > 1 else ()

    @property
    def _slow(self) -> bool:
        return "rng" in self._random

    def _apply(self, job: Job) -> Findings:
        call, random = vars(self)["_fresh"], self._random

        def traced(data: Data) -> Findings:
            options = {"function": call, "parameter": job.parameter, "impl": job.impl}
            return map_datasets(
                _call, type(data)._for_kernel, data, *([job.seeds()] if random else []), **options
            )

        if job.sample.whole is not None and "rng" not in random:
            with contextlib.suppress(Exception):  # a fault of the function's own shows again on the host
                return job.over_batches(traced)
        return job.in_turn(call, random)


def _data_name(function: Callable[..., object]) -> str | None:
    """Of the dataset's argument, if it does not come first."""
    names = calling.required(function)
    others = [name for name in names if name not in calling.RANDOM]
    return others[0] if others and others[0] != names[0] else None


def _with_data(function: Callable[..., object], name: str | None, data: Data, **random: object) -> object:
    return function(data, **random) if name is None else function(**{name: data}, **random)


def _call(data: Data, *seed: Array, function: Callable[..., object], parameter: str, impl: str) -> Findings:
    random = calling.randomness(["key"], seed[0], impl) if seed else {}
    found = read(calling.without_global_streams(lambda: function(data, **random)), parameter)
    # A function that guards SciPy with `except Exception` swallows JAX's complaint, and returns its fallback.
    fixed = [x for x in found[:4] if x is not None and not is_traced(x)]
    if not is_traced(found[:4]) or np.isnan(np.array(fixed)).any():
        raise calling.Untraceable
    return found
