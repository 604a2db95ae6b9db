"""Probabilities held as logarithms, whose derivatives in an assay's accuracy hold at 0 and 1 too.

A perfect test makes some terms exactly 0 while their derivatives are not, and a logarithm cannot say that. So
a probability is exp(log) + exp(scale) * change, where `change` equals 0 and carries every derivative in the
accuracy. With an assay that is not traced there are no such derivatives, and only the logarithms are kept.
"""

from collections.abc import Callable, Sequence
from types import EllipsisType
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Float, Int

from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.logs import LOG_ZERO, safe_log
from jaxpool.core.trees import is_traced, namespace, pytree

_Index: TypeAlias = int | slice | EllipsisType | AnyArray | None

# The scale of a chance of 0. Terms with many such factors fade, and a fifth derivative still fits a float.
_LEAST = 1e-60
_LARGEST_EXPONENT = 200  # only a derivative above 1e146 reaches this


def log_of(chance: Float[AnyArray, "*shape"]) -> Float[AnyArray, "*shape"]:
    """`safe_log` that stays on the host for concrete values."""
    xp = namespace(chance)
    return xp.where(chance > 0, xp.log(xp.where(chance > 0, chance, 1)), LOG_ZERO)


def floored(logs: Float[AnyArray, "*shape"]) -> Float[AnyArray, "*shape"]:
    """Every multiple of LOG_ZERO made equal, so that no difference of two of them can overflow."""
    return namespace(logs).where(logs < LOG_ZERO / 2, LOG_ZERO, logs)


def log_sum(logs: Float[AnyArray, "..."], axis: int) -> Float[AnyArray, "..."]:
    xp, logs = namespace(logs), floored(logs)
    top = logs.max(axis, keepdims=True)
    top = stop_gradient(top) if xp is jnp else top
    return top.squeeze(axis) + xp.log(xp.exp(logs - top).sum(axis))


@pytree
class Chances:
    """An array of probabilities. `Chances(logs)` are those that no accuracy affects."""

    log: Float[AnyArray, "*shape"]
    varying: tuple[Float[AnyArray, "*shape"], Float[AnyArray, "*shape"]] | None = (
        None  # the scale, never below `log`, and the change
    )

    @classmethod
    def of(cls, chance: Float[AnyArray, "*shape"]) -> "Chances":
        """From an accuracy, or one minus it."""
        if not is_traced(chance):
            return cls(log_of(chance))
        value = stop_gradient(chance)
        scale = jnp.maximum(value, _LEAST)
        return cls(log_of(value), (jnp.log(scale), (chance - value) / scale))

    @staticmethod
    def combine(function: Callable[..., AnyArray], *each: "Chances") -> "Chances":
        """By a function that only moves entries around, such as `where`."""
        if any(one.varying is not None for one in each):
            each = tuple(Chances(one.log, one._varying()) for one in each)
        return jax.tree.map(function, *each)

    @staticmethod
    def concatenate(each: Sequence["Chances"], axis: int = 0) -> "Chances":
        return Chances.combine(lambda *leaves: namespace(leaves).concatenate(leaves, axis), *each)

    @staticmethod
    def stack(each: Sequence["Chances"], axis: int = 0) -> "Chances":
        return Chances.combine(lambda *leaves: namespace(leaves).stack(leaves, axis), *each)

    def map(self, function: Callable[[AnyArray], AnyArray]) -> "Chances":
        """By a function that moves entries around. Where it pads with zeros, the probability is 1."""
        return jax.tree.map(function, self)

    def __getitem__(self, index: _Index | tuple[_Index, ...]) -> "Chances":
        return self.map(lambda leaf: namespace(leaf, index).asarray(leaf)[index])

    def _varying(self) -> tuple[AnyArray, AnyArray]:
        return self.varying or (stop_gradient(floored(self.log)), jnp.zeros(self.log.shape))

    def _share(self) -> AnyArray:
        """The value, in units of the scale."""
        return jnp.exp(floored(self.log) - self._varying()[0])

    def __mul__(self, other: "Chances") -> "Chances":
        log = self.log + other.log
        if self.varying is None and other.varying is None:
            return Chances(log)
        (own_scale, own), (other_scale, others) = self._varying(), other._varying()
        change = own * (other._share() + others) + self._share() * others
        return Chances(floored(log), (floored(own_scale + other_scale), change))

    def __pow__(self, count: Float[AnyArray, "..."]) -> "Chances":
        log = floored(self.log * count)
        if self.varying is None:
            return Chances(log)
        scale, change = self.varying
        gap, term, total = floored(self.log) - scale, jnp.ones(log.shape), jnp.zeros(log.shape)
        for order in range(1, 6):  # the binomial series, to the last derivative that fits a float
            term = term * change * (count - order + 1) / order
            exponent = jnp.where((count < order) & (gap < -1), 0, (count - order) * gap)
            total += term * jnp.exp(exponent)
        return Chances(log, (floored(scale * count), total))

    def sum(self, axis: int) -> "Chances":
        log = log_sum(self.log, axis)
        if self.varying is None:
            return Chances(log)
        scale, change = self.varying
        top = jnp.maximum(scale.max(axis), stop_gradient(log))
        return Chances(log, (top, (jnp.exp(scale - jnp.expand_dims(top, axis)) * change).sum(axis)))

    def sum_by(self, target: Int[Array, "entry"]) -> "Chances":
        """Along the first axis, into as many places. A target beyond them is dropped."""
        kept = jnp.expand_dims(target < len(target), range(1, self.log.ndim))

        def largest(logs: AnyArray) -> Array:
            return jnp.full(logs.shape, LOG_ZERO).at[target].max(stop_gradient(logs), mode="drop")

        def total(logs: AnyArray, top: Array, factor: AnyArray | float) -> Array:
            terms = jnp.exp(jnp.where(kept, logs - top[target], 0)) * factor
            return jnp.zeros(logs.shape).at[target].add(terms, mode="drop")

        logs = floored(self.log)
        top = largest(logs)
        log = floored(top + safe_log(total(logs, top, 1)))
        if self.varying is None:
            return Chances(log)
        scale, change = self.varying
        top = jnp.maximum(largest(scale), stop_gradient(log))
        return Chances(log, (top, total(scale, top, change)))

    def product_by(self, label: Int[AnyArray, "entry"], length: int, most: int) -> "Chances":
        """Along the first axis, into `length` places, none of which has over `most` entries."""
        if self.varying is None:
            return Chances(floored(jax.ops.segment_sum(self.log, label, length)))
        # A sum of logarithms would lose the changes. So each entry takes in the next 1, 2, 4... of its label.
        xp, entries = namespace(label), len(label)
        order = xp.argsort(label, stable=True)
        labels = jnp.append(label[order], length)

        def double(runs: Chances, step: AnyArray) -> tuple[Chances, None]:
            partner = jnp.minimum(np.arange(entries + 1) + step, entries)
            return runs * runs[jnp.where(labels[partner] == labels, partner, entries)], None

        runs = self[order].map(lambda leaf: jnp.pad(leaf, [(0, 1)] + [(0, 0)] * (leaf.ndim - 1)))
        if most > 1:
            runs = jax.lax.scan(double, runs, 2 ** np.arange((most - 1).bit_length()))[0]
        return runs[jnp.full(length, entries).at[labels[:-1]].min(np.arange(entries))]

    def scaled(self, log_factor: Float[AnyArray, "..."]) -> Float[Array, "..."]:
        """Times a factor that brings them into range, as plain numbers. Those that are 0 keep derivatives."""
        plain = jnp.exp(self.log + log_factor)
        if self.varying is None:
            return plain
        scale, change = self.varying
        return plain + jnp.exp(jnp.minimum(scale + log_factor, _LARGEST_EXPONENT)) * change

    def logs(self) -> Float[AnyArray, "*shape"]:
        """With every derivative, wherever the probability is above 0."""
        log = floored(self.log)
        if self.varying is None:
            return log
        scale, change = self.varying
        ratio = jnp.where(log > LOG_ZERO, jnp.exp(jnp.minimum(scale - log, _LARGEST_EXPONENT)), 0)
        return log + jnp.log1p(ratio * change)
