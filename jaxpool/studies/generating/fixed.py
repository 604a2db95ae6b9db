"""Datasets of one design under a model: drawn, or every one with its probability."""

import dataclasses
import functools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, Key, Real

from jaxpool.core import parallel
from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.errors import InputError
from jaxpool.inference.simulation.drawing import draw
from jaxpool.models.base import Model
from jaxpool.protocols.base import Data
from jaxpool.protocols.custom.data import COMPLETE, CustomData
from jaxpool.protocols.pools.data import Pools
from jaxpool.studies.generating.sample import Sample

MOST_OUTCOMES = 5_000_000
_BLOCK = 2**15


@dataclasses.dataclass(frozen=True, eq=False)
class Fixed:
    model: Model
    vector: Float[AnyArray, "parameter"]
    design: Data

    def sample(self, key: Key[Array, ""], numbers: Int[HostArray, "dataset"]) -> Sample:
        with parallel.residing(len(numbers)):
            data = self.design._with_results(draw(self.model, self.vector, self.design, key, numbers))
        return Sample.of(data, resident=True)

    def outcomes(self, numbers: Int[HostArray, "dataset"]) -> Sample:
        """An outcome's number is a mixed-radix code of its rows' results."""
        radix = self._radix()
        digits = numbers[:, None] // (np.cumprod(radix) // radix) % radix
        if self._choices is not None:
            digits = np.concatenate(
                [each[x] for each, x in zip(self._choices, digits.T, strict=True)], axis=1
            )
        with parallel.residing(len(numbers) * self.design._countable):
            data = self.design._with_results(digits)
            weights = jnp.exp(self.model.log_likelihood(self.model._parameters.unpack(self.vector), data))
        return Sample.of(data, weights, resident=True)

    def count_outcomes(self, scenario: str) -> int:
        outcomes = math.prod(self._radix().tolist())
        if outcomes > MOST_OUTCOMES:
            raise InputError(
                f"The scenario {scenario} has about 10^{math.log10(outcomes):.0f} outcomes, and exact "
                f"results can list {MOST_OUTCOMES:,}. Put pools of one size in one row, or give replicates "
                "and a key."
            )
        if self._choices is not None:
            self._require_complete(outcomes, scenario)
        return outcomes

    def _require_complete(self, outcomes: int, scenario: str) -> None:
        """A user's list can stop short of an endless one."""
        blocks = np.array_split(np.arange(outcomes), -(-outcomes // _BLOCK))
        total = sum(float(np.sum(self.outcomes(block).weights)) for block in blocks)
        if not abs(total - 1) < COMPLETE * self.design._width:
            raise InputError(
                f"In the scenario {scenario}, the protocol's outcomes have probabilities that sum to "
                f"{total:.10g}, not 1. List more of them, or give replicates and a key."
            )

    @functools.cached_property
    def _choices(self) -> list[Real[HostArray, "outcome entry"]] | None:
        return self.design._choices(self.model.assay) if isinstance(self.design, CustomData) else None

    def _radix(self) -> Int[HostArray, "row"]:
        if self._choices is not None:
            return np.array([len(each) for each in self._choices])
        if not isinstance(self.design, Pools):
            raise InputError(
                "Exact results are for Pools, and for a CustomProtocol that lists its outcomes. For other "
                "protocols give replicates and a key."
            )
        return np.asarray(self.design.count + 1)
