"""How a test errs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, Int, Real

from jaxpool.core import checks, elementary
from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.core.logs import LOG_ZERO, Risk, log_choose, log_complement, safe_log
from jaxpool.core.trees import is_traced, namespace, pytree, round_up, static
from jaxpool.errors import InputError

ByKind = Float[Array, "prevalence kind"]
Curve = Callable[[AnyArray, AnyArray], ArrayLike]

_LARGEST_DILUTED = 100_000  # a diluted pool's likelihood has a term for each number of positives


@jax.tree_util.register_pytree_node_class
class Dilution:
    """The share of its sensitivity that a test keeps: positives / (positives + strength * negatives).

    A `strength` of 0 is no dilution. At 1, a pool behaves like one of its members, picked at random.

    >>> print(Dilution(0.01)(size=26, positives=1))
    0.8
    """

    def __init__(self, strength: ArrayLike):
        self.strength = checks.single("strength", checks.between("strength", strength, 0, np.inf))

    def __call__(self, size: AnyArray | float, positives: AnyArray | float) -> AnyArray:
        return positives / (positives + self.strength * (size - positives))

    def tree_flatten(self) -> tuple[tuple[AnyArray], None]:
        return (self.strength,), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[AnyArray]) -> "Dilution":
        curve = object.__new__(cls)
        curve.strength = leaves[0]
        return curve

    def __repr__(self) -> str:
        return f"Dilution({self.strength})"


@jax.tree_util.register_pytree_node_class
class Assay:
    """A test's accuracy. Errors are independent, given the true status of what is tested.

    Args:
        sensitivity: The chance that a pool with a positive member tests positive.
        specificity: The chance that a pool with none tests negative.
        dilution: For `Pools`, a function `f(size, positives)` with values from 0 to 1, such as a `Dilution`.
            A pool with that many positive members then has sensitivity `sensitivity * f(size, positives)`.

    Sensitivity and specificity are single numbers, or have one value for each row or test of the data.

    >>> Assay(sensitivity=0.95, specificity=0.99)
    Assay(sensitivity=0.95, specificity=0.99)
    """

    def __init__(
        self,
        sensitivity: ArrayLike | list[float] = 1.0,
        specificity: ArrayLike | list[float] = 1.0,
        *,
        dilution: Curve | None = None,
    ):
        if dilution is not None and (not callable(dilution) or dilution is Dilution):
            raise InputError(
                f"dilution must be a function of (size, positives) or a Dilution(...), not {dilution!r}."
            )
        self.dilution = dilution
        self.sensitivity = checks.probability("sensitivity", sensitivity)
        self.specificity = checks.probability("specificity", specificity)
        shape = checks.common_shape(sensitivity=self.sensitivity.shape, specificity=self.specificity.shape)
        if len(shape) > 1:
            raise InputError(f"An assay takes one value, or one for each row or test, but has shape {shape}.")
        total = self.sensitivity + self.specificity
        checks.require(
            total > 1, "sensitivity + specificity", total, "must exceed 1 for a test to beat chance"
        )

    def tree_flatten(self) -> tuple[tuple[Any, ...], Any]:
        # A plain function is part of the structure. A curve that is a pytree has parameters to trace.
        if isinstance(self.dilution, Dilution | jax.tree_util.Partial):
            return (self.sensitivity, self.specificity, self.dilution), None
        return (self.sensitivity, self.specificity), self.dilution

    @classmethod
    def tree_unflatten(cls, function: Any, leaves: tuple[Any, ...]) -> "Assay":
        assay = object.__new__(cls)
        assay.sensitivity, assay.specificity, assay.dilution = (*leaves, function)[:3]
        return assay

    def __repr__(self) -> str:
        def show(value: object) -> str:
            return str(value.tolist() if isinstance(value, np.ndarray) and value.size < 8 else value)

        curve = (
            "" if self.dilution is None else f", dilution={getattr(self.dilution, '__name__', self.dilution)}"
        )
        return f"Assay(sensitivity={show(self.sensitivity)}, specificity={show(self.specificity)}{curve})"

    @property
    def _perfect(self) -> bool:
        """Whether the assay is known, before any tracing, never to err."""
        if self.dilution is not None or is_traced(self.sensitivity, self.specificity):
            return False
        return not any(np.count_nonzero(np.asarray(x) != 1) for x in (self.sensitivity, self.specificity))

    @property
    def _uniform(self) -> bool:
        return np.size(self.sensitivity) == np.size(self.specificity) == 1

    def _spread(
        self, length: int, things: str = "rows"
    ) -> tuple[Float[AnyArray, "row"], Float[AnyArray, "row"]]:
        """The sensitivity and the specificity of each of `length` rows or tests."""
        xp = namespace(self.sensitivity, self.specificity)
        given = max(np.size(self.sensitivity), np.size(self.specificity))
        if given not in (1, length):
            raise InputError(f"The assay has {given} values, but the data have {length} {things}.")
        return xp.full(length, self.sensitivity, float), xp.full(length, self.specificity, float)

    def _response(self, size: Real[AnyArray, "..."], row: Int[HostArray, "..."], rows: int) -> "Response":
        """The response of pools of each `size`, whose accuracy is that of each `row`."""
        sensitivity, specificity = self._spread(rows)
        kept = None if self.dilution is None else _kept(self.dilution, size)
        return Response(size * 1.0, sensitivity[row], specificity[row], self._perfect, kept, is_traced(self))

    def _undiluted(self, what: str) -> "Assay":
        if self.dilution is not None:
            raise InputError(
                f"Dilution works with Pools, not with {what}. Give each test or stage its own sensitivity."
            )
        return self


def _kept(curve: Curve, size: Real[AnyArray, "*kind"]) -> Float[AnyArray, "*kind positives"]:
    """The curve at 1, 2, ... positives, along a new last axis. It is never asked about more than `size`."""
    if is_traced(size):
        raise InputError("Dilution needs pool sizes that are not traced. Close over the design.")
    checks.require(
        size <= _LARGEST_DILUTED, "size", size, f"must be at most {_LARGEST_DILUTED:,} with dilution"
    )
    size = np.maximum(size, 1)[..., None] * 1.0
    positives = np.minimum(np.arange(1, round_up(size.max(), 8) + 1), size)
    size = np.broadcast_to(size, positives.shape).copy()
    try:
        kept = curve(size, positives)
    except (TypeError, ValueError):  # written for single numbers, with `if` or `math`
        kept = np.vectorize(curve, [float])(size.astype(int), positives.astype(int))
    kept = checks.numbers("dilution", kept).astype(float)
    if kept.shape not in ((), size.shape):
        raise InputError(f"dilution must give one value for each size, but gave shape {kept.shape}.")
    kept = namespace(kept).broadcast_to(kept, size.shape)
    if not is_traced(kept):
        for at in map(tuple, np.argwhere(~((kept >= 0) & (kept <= 1)))[:1]):
            raise InputError(
                f"dilution must be between 0 and 1, but is {kept[at]} for size {size[at]:g} with "
                f"{positives[at]:g} positive."
            )
    return kept


@pytree
class Response:
    """The chance of each result for several kinds of pool, as a function of prevalence."""

    size: Float[AnyArray, "*batch kind"]
    sensitivity: Float[AnyArray, "*#batch kind"]
    specificity: Float[AnyArray, "*#batch kind"]
    perfect: bool = static()
    # Under dilution, the share of the sensitivity left at 1, 2, ... positives.
    kept: Float[AnyArray, "*batch kind positives"] | None = None
    traced: bool = static(default=False)  # by the user, who may then want derivatives in the accuracy

    @property
    def cost(self) -> int:
        return self.size.shape[-1] * (1 if self.kept is None else self.kept.shape[-1])

    def log_probabilities(self, risk: Risk) -> tuple[ByKind, ByKind]:
        """Of a positive and of a negative test."""
        if self.kept is not None:
            log_mass, positive, negative = self.contents(risk)
            return _log_mean(log_mass, positive[None]), _log_mean(log_mass, negative[None])
        # With the prevalences innermost, as every sum over kinds wants them.
        log_clean = jnp.asarray(self.size[:, None] * risk.log_negative[None, :])
        if self.perfect:
            return log_complement(log_clean).T, log_clean.T
        sensitivity, specificity = self.sensitivity[:, None], self.specificity[:, None]
        gap = sensitivity + specificity - 1
        clean, change = elementary.exp_and_expm1(log_clean)
        hit, miss = 1 - specificity - gap * change, 1 - sensitivity + gap * clean
        log_hit = jnp.where(hit > 0, elementary.log(jnp.where(hit > 0, hit, 1)), LOG_ZERO)
        # With full sensitivity a negative's chance underflows long before its logarithm does.
        sizeable = miss > 1e-100
        log_miss = jnp.where(sizeable, elementary.log(jnp.where(sizeable, miss, 1)), jnp.log(gap) + log_clean)
        return log_hit.T, log_miss.T

    def contents(
        self, risk: Risk
    ) -> tuple[
        Float[Array, "prevalence kind content"], Float[Array, "kind content"], Float[Array, "kind content"]
    ]:
        """The log-probability of what a pool can hold, and the chance of each result given that.

        It is clean or not, or under dilution it holds 0, 1, 2, ... positives.
        """
        size, specificity, detected = self.size[:, None], self.specificity[:, None], self.sensitivity[:, None]
        if self.kept is None:
            log_clean = risk.log_negative[:, None, None] * size[None]
            log_mass = jnp.concatenate([log_clean, log_complement(log_clean)], axis=2)
        else:
            positives, detected = np.arange(self.kept.shape[1] + 1.0)[None, :], detected * self.kept
            negatives = jnp.maximum(size - positives, 0)
            log_ways = jnp.where(positives <= size, log_choose(positives + negatives, positives), LOG_ZERO)
            log_mass = (
                log_ways[None]
                + risk.log_positive[:, None, None] * positives[None]
                + risk.log_negative[:, None, None] * negatives[None]
            )
        positive = jnp.concatenate([1 - specificity, detected], axis=1)
        return jnp.maximum(log_mass, LOG_ZERO), positive, jnp.concatenate([specificity, 1 - detected], axis=1)


def _log_mean(log_mass: Array, chance: Array) -> Array:
    """The log of sum(mass * chance) over the last axis. A chance of 0 keeps its derivative."""
    top = jax.lax.stop_gradient(jnp.where(chance > 0, log_mass, LOG_ZERO).max(-1, keepdims=True))
    return top[..., 0] + safe_log((jnp.exp(jnp.minimum(log_mass - top, 200)) * chance).sum(-1))
