"""The likelihood and the sampler of a user's protocol, on the device.

A case is one result of one row's design. An entry is a row of one dataset, and a unit is a sum of entries.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, Key, Real

from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.logs import LOG_ZERO, Risk
from jaxpool.core.trees import pytree, static
from jaxpool.protocols.base import Tally
from jaxpool.protocols.custom.rule import Columns, Rule

R = TypeVar("R")

MOST_INDIVIDUALS = 2**26  # of a cluster whose results decide its size. One beyond this fails alone.
_UNROLLED, _SPARSE = 16, 64
_MOVING_NODES = 32  # up to here the prevalences are a dataset's own, and beyond it the batch's


@pytree
class Cases:
    rule: Rule = static()
    results: Real[AnyArray, "*#batch case entry"]
    columns: Columns
    accuracy: Columns

    def terms(self) -> list[Array]:
        return jax.vmap(self.rule.terms)(self.results, self.columns)

    def individuals(self) -> Float[Array, "case"]:
        return jax.vmap(self.rule.individuals)(self.results, self.columns)

    def log_probabilities(self, prevalence: Float[AnyArray, "node"]) -> Float[Array, "case node"]:
        return _table(self.rule, self.terms(), self.accuracy, prevalence, len(self.results))


def _table(rule: Rule, terms: list[Array], accuracy: Columns, prevalence: AnyArray, cases: int) -> Array:
    if len(prevalence) == 1:  # the cases are then the axis that a CPU vectorises
        return jax.vmap(rule.log_probability, (0, None, 0), axis_size=cases)(terms, prevalence[0], accuracy)[
            :, None
        ]
    over_nodes = jax.vmap(rule.log_probability, (None, 0, None))
    return jax.vmap(over_nodes, (0, None, 0), axis_size=cases)(terms, prevalence, accuracy)


@pytree
class Sums:
    """Which entries make up each unit. With none of these, each entry is a unit."""

    slots: Int[AnyArray, "*#batch unit slot"] | None = None  # entries, or -1
    owner: Int[AnyArray, "*#batch entry"] | None = None
    real: Float[AnyArray, "*#batch entry"] | None = None  # all make one unit, and this is 0 for padding

    def add(self, values: Float[Array, "entry node"], units: int) -> Float[Array, "unit node"]:
        if self.real is not None and values.shape[1] == 1:  # XLA is slow at a plain sum
            return jnp.matmul(values.T * self.real[None], np.ones((len(values), 1)))
        if self.real is not None:
            return jnp.matmul(self.real[None], values)
        if self.slots is None:
            return values if self.owner is None else jax.ops.segment_sum(values, self.owner, units)

        def term(slot: AnyArray) -> Array:
            return jnp.where(slot[..., None] < 0, 0, jnp.take(values, slot, 0, mode="clip"))

        if self.slots.shape[1] > _UNROLLED:
            return term(self.slots).sum(1)
        return functools.reduce(jnp.add, map(term, self.slots.T))

    def count(
        self, picks: Int[AnyArray, "entry"], units: int, cases: int
    ) -> Float[Array, "unit case"] | None:
        """How often each unit holds each case, if a product with that is the faster way to add."""
        if self.real is not None:
            return jnp.zeros(cases).at[picks].add(self.real)[None]
        if self.owner is None or units * cases > _SPARSE * len(picks):
            return None
        return jnp.zeros(units * cases).at[self.owner * cases + picks].add(1).reshape(units, cases)


@pytree
class CustomTally(Tally):
    rule: Rule = static()
    cases: int = static()
    shared: bool = static()
    terms: list[Array]  # of each case
    accuracy: Columns
    picks: Int[AnyArray, "*#batch entry"] | None  # each entry's case, where the batch shares the cases
    picked: list[Array] | None  # the terms of those
    counts: Float[AnyArray, "*#batch unit case"] | None
    sums: Sums
    size: Float[AnyArray, "*#batch unit"]
    extent: Float[AnyArray, "*#batch 2"]  # individuals in all, and in the largest unit
    weight: Float[AnyArray, "*#batch unit"]
    constant: Float[AnyArray, "*#batch"]

    @property
    def listed(self) -> bool:
        return self.shared

    @property
    def cost(self) -> int:
        entries = 0 if self.picks is None else self.picks.shape[-1]
        return 4 * (self.cases + entries) + self.weight.shape[-1]

    def _entries(self) -> tuple[list[Array], Columns, int]:
        if self.picks is None or self.picked is None:
            return self.terms, self.accuracy, self.cases
        return (
            self.picked,
            {name: jnp.asarray(x)[self.picks] for name, x in self.accuracy.items()},
            len(self.picks),
        )

    def log_probabilities(self, risk: Risk) -> Float[Array, "node unit"]:
        prevalence, units = jnp.exp(risk.log_positive), len(self.weight)
        if self.picks is not None and (len(prevalence) > _MOVING_NODES or self.cases <= len(self.picks)):
            logs = _table(self.rule, self.terms, self.accuracy, prevalence, self.cases)
            if self.counts is not None:
                return jnp.matmul(self.counts, logs).T
            return self.sums.add(jnp.take(logs, self.picks, 0, mode="clip"), units).T
        terms, accuracy, entries = self._entries()
        return self.sums.add(_table(self.rule, terms, accuracy, prevalence, entries), units).T

    def own_log_probabilities(self, risk: Risk) -> Float[Array, "unit"]:
        assert self.sums.owner is not None
        terms, accuracy, _ = self._entries()
        prevalence = jnp.take(jnp.exp(risk.log_positive), self.sums.owner, mode="clip")
        logs = jax.vmap(self.rule.log_probability)(terms, prevalence, accuracy)
        return jax.ops.segment_sum(logs, self.sums.owner, len(risk.log_positive))

    def with_accuracy(self, accuracy: Mapping[str, Float[AnyArray, ""]]) -> Self:
        given = {name: jnp.broadcast_to(accuracy.get(name, x), x.shape) for name, x in self.accuracy.items()}
        return dataclasses.replace(self, accuracy=given)

    def individuals(self) -> Float[Array, "unit"]:
        return jnp.asarray(self.size)

    def total_individuals(self) -> Float[Array, ""]:
        return jnp.asarray(self.extent[0])

    def largest_unit(self) -> Float[Array, ""]:
        return jnp.asarray(self.extent[1])

    def replicated(self) -> Bool[Array, ""]:
        """Not if the units differ and yet are all linear in one function of the prevalence.

        Then, as with one pool in each cluster, they measure the mean of that function and nothing else.
        """
        logs = self.log_probabilities(Risk.at(np.array([0.1, 0.4, 0.9]) / (self.largest_unit() + 1)))
        steps = logs[1:] - logs[:1]
        rises = jnp.maximum(steps, 0) + jnp.log(-jnp.expm1(-abs(steps)))  # log |exp(step) - 1|
        bend = rises[1] - rises[0]
        used = (self.weight > 0) & jnp.isfinite(bend) & (logs.min(0) > LOG_ZERO / 2)

        def varies(values: Array) -> Array:
            return jnp.where(used, values, -jnp.inf).max() - jnp.where(used, values, jnp.inf).min() > 1e-7

        return varies(bend) | ~varies(steps[0]) & (self.largest_unit() > 1)


@pytree
class Blueprint:
    """What the host plans, from which the device makes a tally."""

    cases: Cases
    picks: Int[AnyArray, "dataset entry"] | None
    sums: Sums
    weight: Float[AnyArray, "#dataset unit"]
    size: Float[AnyArray, "1 unit"] | None  # None if the results decide
    extent: Float[AnyArray, "1 2"] | None
    constant: Float[AnyArray, "1"]
    shared: bool = static()

    def _sizes(self) -> tuple[Array, Array, Array]:
        each = self.cases.individuals()[:, None]
        size = self.sums.add(each if self.picks is None else each[self.picks], len(self.weight))[:, 0]
        size = jnp.where(self.weight > 0, size, 0)
        fits = size.max() <= (MOST_INDIVIDUALS if self.sums.real is None else np.inf)
        size = jnp.where(fits, size, 1)
        return size, jnp.stack([size @ self.weight, size.max()]), jnp.where(fits, self.constant, jnp.nan)


def _over_datasets(function: Callable[..., R], *trees: object) -> R:
    """`function` of each dataset. What it makes of shared leaves alone is shared too."""
    length = max(len(leaf) for leaf in jax.tree.leaves(trees))
    axes = jax.tree.map(lambda leaf: 0 if len(leaf) == length else None, trees)
    return jax.vmap(function, axes)(
        *jax.tree.map(lambda leaf: leaf if len(leaf) == length else leaf[0], trees)
    )


def tally_of(plan: Blueprint) -> CustomTally:
    cases, size, extent, constant = plan.cases, plan.size, plan.extent, plan.constant
    terms = _over_datasets(Cases.terms, cases)
    picked, counts, number = None, None, cases.results.shape[1]
    if plan.picks is not None:
        picked = [jnp.take(x[0], plan.picks, 0, mode="clip") for x in terms]
        count = functools.partial(Sums.count, units=plan.weight.shape[1], cases=number)
        counts = _over_datasets(count, plan.sums, plan.picks)
    if size is None:
        size, own, constant = _over_datasets(Blueprint._sizes, plan)
        extent = own if extent is None else extent
    assert extent is not None
    head = cases.rule, number, plan.shared, terms, cases.accuracy
    return CustomTally(*head, plan.picks, picked, counts, plan.sums, size, extent, plan.weight, constant)


# For use outside a kernel. Inside one, a `jit` would hide what the datasets share, and shrink its chunks.
tally_now = jax.jit(tally_of)


@pytree
class CustomSampler:
    rule: Rule = static()
    values: Columns  # of each row, with its accuracy
    cluster: Int[AnyArray, "*#batch row"]

    def draw(self, key: Key[Array, ""], prevalence: Float[Array, "cluster"]) -> Real[Array, "result"]:
        keys = jax.random.split(key, len(self.cluster))
        return jax.vmap(self.rule.sample)(keys, prevalence[self.cluster], self.values).ravel()
