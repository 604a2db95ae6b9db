"""Named parameters, and the flat vector that solvers see."""

import dataclasses
import functools
import math
from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, HostArray
from jaxpool.core.trees import namespace
from jaxpool.errors import InputError

Params = Mapping[str, ArrayLike]


@dataclasses.dataclass(frozen=True)
class Parameter:
    name: str
    lower: float = 0.0
    upper: float = 1.0
    shape: tuple[int, ...] = ()


@dataclasses.dataclass(frozen=True)
class Parameters:
    items: tuple[Parameter, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(item.name for item in self.items)

    @functools.cached_property
    def labels(self) -> tuple[str, ...]:
        """One for each entry of the vector, such as `slope[2]`."""
        return tuple(
            item.name + (str(list(at)) if at else "") for item in self.items for at in np.ndindex(item.shape)
        )

    @property
    def lower(self) -> tuple[float, ...]:
        return tuple(item.lower for item in self.items for _ in np.ndindex(item.shape))

    @property
    def upper(self) -> tuple[float, ...]:
        return tuple(item.upper for item in self.items for _ in np.ndindex(item.shape))

    def index(self, label: str) -> int:
        return self.labels.index(checks.choice("parameter", label, self.labels))

    def pack(self, params: Params) -> Float[AnyArray, "*batch parameter"]:
        """Check the values and lay them along a last axis. Leading axes are a batch."""
        if not isinstance(params, Mapping) or set(params) != set(self.names):
            given = f"has {list(params)}" if isinstance(params, Mapping) else f"is {params!r}"
            raise InputError(f"params must be a dict with the keys {list(self.names)}, but {given}.")
        parts = {}
        for item in self.items:
            value = checks.between(item.name, params[item.name], item.lower, item.upper)
            batch = value.shape[: value.ndim - len(item.shape)]
            if batch + item.shape != value.shape:
                raise InputError(f"{item.name} must have shape {item.shape}, but has shape {value.shape}.")
            parts[item.name] = value.reshape(*batch, math.prod(item.shape))
        shape = checks.common_shape(**{name: part.shape[:-1] for name, part in parts.items()})
        xp = namespace(parts)
        return xp.concatenate([xp.broadcast_to(x, shape + x.shape[-1:]) for x in parts.values()], axis=-1)

    def join(self, params: Params) -> Float[AnyArray, "*batch parameter"]:
        """The inverse of `unpack`, with no checks, so that it takes the NaN of a failed fit."""
        first, xp = self.items[0], namespace(params)
        batch = np.shape(params[first.name])[: np.ndim(params[first.name]) - len(first.shape)]
        return xp.concatenate([xp.reshape(params[name], (*batch, -1)) for name in self.names], axis=-1)

    def unpack(self, vector: Float[AnyArray, "*batch parameter"]) -> dict[str, Float[AnyArray, "..."]]:
        params, start = {}, 0
        for item in self.items:
            stop = start + math.prod(item.shape)
            params[item.name] = vector[..., start:stop].reshape(vector.shape[:-1] + item.shape)[()]
            start = stop
        return params

    def derived(self, params: dict[str, HostArray]) -> dict[str, HostArray]:
        """With whatever else is reported beside them."""
        return params

    def degenerate(self, vector: Float[AnyArray, "*batch parameter"]) -> Bool[AnyArray, "*batch"]:
        """Whether the prevalence is 0 or 1, where the other parameters no longer matter."""
        if "prevalence" not in self.labels:
            return np.zeros(vector.shape[:-1], bool)
        prevalence = vector[..., self.index("prevalence")]
        return (prevalence == 0) | (prevalence == 1)

    def usable(self, vector: Float[AnyArray, "*batch parameter"]) -> Float[AnyArray, "*batch parameter"]:
        """With a valid value for the NaN of each failed fit, so that a batch can go on."""
        stand_in = np.broadcast_to(np.clip(0.5, self.lower, self.upper), vector.shape)
        xp = namespace(vector)
        return xp.where(xp.isnan(vector), stand_in, vector)
