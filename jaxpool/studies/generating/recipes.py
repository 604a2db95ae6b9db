"""The ways to make one dataset from a seed. Each is known by its identity, so a new study traces afresh."""

import dataclasses
import functools
from collections.abc import Callable

import jax
from jaxtyping import Float, UInt32

from jaxpool.core.arrays import AnyArray
from jaxpool.design.screening.schemes import Scheme
from jaxpool.design.surveys.adaptive import AdaptivePlan
from jaxpool.errors import InputError
from jaxpool.inference.simulation.drawing import simulate
from jaxpool.models.base import Model
from jaxpool.protocols.base import Data, check_data
from jaxpool.studies.generating.calling import key_of, randomness
from jaxpool.studies.generating.generator import has_results


def as_design(given: object) -> Data:
    """A retesting scheme stands for one run of it."""
    return given.plan() if isinstance(given, Scheme) else check_data(given)


@dataclasses.dataclass(frozen=True, eq=False)
class OwnData:
    """A user's function, with the scenario's values bound."""

    function: Callable[..., object]
    random: tuple[str, ...]

    def __call__(self, seed: UInt32[AnyArray, "word"], impl: str, vector: Float[AnyArray, "entry"]) -> object:
        return self.function(**randomness(self.random, seed, impl))


@dataclasses.dataclass(frozen=True, eq=False)
class RandomDesign:
    """A user's function draws the design, and the model its results."""

    design: OwnData
    model: Model
    params: dict[str, AnyArray]

    def __call__(self, seed: UInt32[AnyArray, "word"], impl: str, vector: Float[AnyArray, "entry"]) -> Data:
        first, second = jax.random.split(key_of(seed, impl))
        design = as_design(self.design(jax.random.key_data(first), impl, vector))
        if has_results(design):
            raise InputError(
                "The design function returned results, which the model would replace. To keep them, pass the "
                "function first: run(generator, None, ...)."
            )
        return simulate(self.model, self.params, design, key=second)


@dataclasses.dataclass(frozen=True, eq=False)
class _Stages:
    plan: AdaptivePlan

    def __call__(self, seed: UInt32[AnyArray, "word"], impl: str, vector: Float[AnyArray, "1"]) -> Data:
        return self.plan.simulate(vector[0], key=key_of(seed, impl), replicates=1)[0]


@functools.lru_cache(maxsize=64)
def stages_of(plan: AdaptivePlan) -> _Stages:
    return _Stages(plan)
