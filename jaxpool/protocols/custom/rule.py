"""A user's functions of one unit, called with whichever of its values they name."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Key, Real
from numpy.typing import ArrayLike

from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.core.logs import LOG_ZERO
from jaxpool.errors import InputError
from jaxpool.protocols.custom.rewriting import Stages, in_stages

ACCURACY = ("sensitivity", "specificity")
Columns: TypeAlias = Mapping[str, AnyArray]
Function: TypeAlias = Callable[..., ArrayLike]


@dataclasses.dataclass(frozen=True, eq=False)
class Functions:
    """Known by identity, so that a new protocol is traced afresh."""

    log_probability: Function
    sample: Function
    individuals: Function | float
    outcomes: Function | HostArray | None

    def arguments(self, role: str) -> Mapping[str, inspect.Parameter]:
        """By name, after the two that come first in `log_probability` and in `sample`."""
        function = getattr(self, role)
        listed = list(inspect.signature(function).parameters.items()) if callable(function) else []
        return dict(listed[2:] if role in ("log_probability", "sample") else listed)

    def call(self, role: str, values: Mapping[str, object], *first: object) -> ArrayLike:
        function, names = getattr(self, role), self.arguments(role)
        if not callable(function):
            return function
        return function(*first, **{name: value for name, value in values.items() if name in names})

    @functools.cached_property
    def accuracy(self) -> tuple[str, ...]:
        return tuple(name for name in ACCURACY if name in self.arguments("log_probability"))


@dataclasses.dataclass(frozen=True)
class Rule:
    """The functions, with the values that all units share, and the names and types of the others."""

    functions: Functions
    fixed: tuple[tuple[str, float], ...]
    varying: tuple[tuple[str, str], ...]

    def __post_init__(self) -> None:
        _traced(self)  # so that a function that JAX cannot trace is refused at once

    @property
    def shape(self) -> tuple[int, ...]:
        """Of a unit's result."""
        return _traced(self)[0].shape

    @property
    def entries(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> type:
        """In which results are kept."""
        return np.float64 if _traced(self)[0].dtype.kind == "f" else np.int64

    @property
    def open_ended(self) -> bool:
        """Whether a unit's individuals depend on its result."""
        return "result" in self.functions.arguments("individuals")

    def _own(self, result: Real[AnyArray, "entry"]) -> Array:
        """As the user's sampler gave it."""
        kind = bool if _traced(self)[0].dtype == bool else self.dtype
        return jnp.asarray(result).reshape(self.shape).astype(kind)

    def terms(self, result: Real[AnyArray, "entry"], columns: Columns) -> list[Array]:
        """All that the log-probability needs of a unit."""
        return _traced(self)[1].first(self._own(result), *(columns[name] for name, _ in self.varying))

    def log_probability(
        self, terms: list[Array], prevalence: Float[AnyArray, ""], accuracy: Columns
    ) -> Float[Array, ""]:
        value = _traced(self)[1].second(terms, prevalence, *(accuracy[x] for x in self.functions.accuracy))
        return _floored(value)

    def individuals(self, result: Real[AnyArray, "entry"], columns: Columns) -> Float[Array, ""]:
        values = {**dict(self.fixed), **columns, "result": self._own(result)}
        return _single("individuals", self.functions.call("individuals", values))

    def sample(
        self, key: Key[Array, ""], prevalence: Float[Array, ""], values: Columns
    ) -> Real[Array, "entry"]:
        drawn = self.functions.call("sample", {**dict(self.fixed), **values}, key, prevalence)
        return jnp.asarray(drawn).astype(self.dtype).ravel()


@jax.custom_jvp
def _floored(value: Array) -> Array:
    return jnp.where(value < LOG_ZERO / 2, LOG_ZERO, value)


_floored.defjvps(lambda tangent, *_: tangent)


def _single(role: str, value: ArrayLike) -> Float[Array, ""]:
    number = jnp.asarray(value, float)
    if number.shape:
        raise InputError(f"{role} must give one number for one unit, but gave shape {number.shape}.")
    return number


@functools.lru_cache(maxsize=256)
def _traced(rule: Rule) -> tuple[jax.ShapeDtypeStruct, Stages]:
    functions, fixed = rule.functions, dict(rule.fixed)
    names = [name for name, _ in rule.varying] + list(functions.accuracy)

    def sample(key: Array, prevalence: Array, *values: Array) -> Array:
        given = fixed | dict(zip(names, values, strict=True))
        return jnp.asarray(functions.call("sample", given, key, prevalence))

    def log_probability(result: Array, *rest: Array) -> Array:
        values = list(rest)
        prevalence = values.pop(len(rule.varying))
        given = fixed | dict(zip(names, values, strict=True))
        return _single("log_probability", functions.call("log_probability", given, result, prevalence))

    columns, number = [np.zeros((), kind) for _, kind in rule.varying], np.zeros(())
    accuracy = [number] * len(functions.accuracy)
    try:
        with jax.enable_x64(True), jax.core.eval_context():
            drawn = jax.eval_shape(sample, jax.random.key(0), number, *columns, *accuracy)
            result = np.zeros(drawn.shape, {"b": bool, "f": float}.get(drawn.dtype.kind, int))
            return drawn, in_stages(log_probability, [result, *columns], [number, *accuracy])
    except (TypeError, IndexError) as error:
        if "tracer" not in str(error).lower() and "traced" not in str(error).lower():
            raise
        raise InputError(
            "JAX cannot trace this protocol's functions. Use jax.numpy and jax.scipy, with jnp.where for "
            "`if` and jax.lax.while_loop for `while`. A value that sets a shape must be given as one number "
            f"for all units. JAX says: {str(error).strip().splitlines()[0]}"
        ) from error
