"""A user's protocol, one unit at a time, apart from any model."""

import functools
import itertools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Key, Real

from jaxpool.assay import Assay
from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.core.batching.compiling import top_level_jit
from jaxpool.inference.checking import frequencies
from jaxpool.inference.checking.verdicts import BOUNDS, INDIVIDUALS, Verdict, judge_total
from jaxpool.protocols.custom.rule import Columns, Rule
from jaxpool.protocols.custom.units import PROBES, Units, distinct, least_individuals

_MOST_KINDS, _DRAWS, _BLOCK = 4, 2**16, 2**12
_FALLIBLE = (0.85, 0.95)  # a perfect assay would hide a mistake in the use of the accuracy


def judge_protocol(units: Units, assay: Assay, prevalence: float, key: Key[Array, ""]) -> Iterator[Verdict]:
    """At this prevalence and at one either side, for a few kinds of unit."""
    examples, taken = units.kinds(assay).example, units.rule.functions.accuracy
    rows = examples[np.unique(np.linspace(0, len(examples) - 1, _MOST_KINDS).astype(int))]
    erring = Assay(
        **{
            name: x
            for name, x in zip(("sensitivity", "specificity"), _FALLIBLE, strict=True)
            if name in taken
        },
        dilution=None,
    )
    points = prevalence, prevalence / 4, min(4 * prevalence, (1 + prevalence) / 2)
    for number, (each, row, p) in enumerate(
        itertools.product([assay] + [erring] * bool(taken), rows, points)
    ):
        yield from _judge_unit(units, each, int(row), p, jax.random.fold_in(key, number))


def _judge_unit(units: Units, assay: Assay, row: int, p: float, key: Key[Array, ""]) -> Iterator[Verdict]:
    rule = units.rule
    columns, accuracy = (
        {name: x[row] for name, x in each.items()} for each in (units.columns, units.accuracies(assay)[0])
    )
    values = {"prevalence": p} | dict(rule.fixed) | columns | accuracy
    where = "At " + ", ".join(f"{name} = {value:.4g}" for name, value in values.items())

    run = functools.partial(top_level_jit(_logs, (0,), quick=True), rule, p, columns, accuracy)
    logs = frequencies.in_blocks(lambda results: np.asarray(run(results.astype(rule.dtype))), _BLOCK)
    drawn = np.asarray(top_level_jit(_draws, (0,), quick=False)(rule, key, p, columns | accuracy))
    seen, listed = drawn[distinct(list(drawn.T)).example[:: 1 + len(np.unique(drawn[:, 0])) // _BLOCK]], False
    if rule.functions.outcomes is not None:
        outcomes, listed = units.outcomes(row), True
        missing = len(distinct(list(np.concatenate([outcomes, seen]).T)).example) > len(outcomes)
        hint = "The sampler draws results that outcomes does not list." if missing else frequencies.HINT
        yield judge_total(np.exp(logs(outcomes)).sum(), where, hint)
    yield from frequencies.judge(drawn, logs, where, total=not listed)
    seen = seen[np.isfinite(seen).all(1)]
    if len(seen):
        yield from _judge_cases(seen, *units.try_out(np.full(len(seen), row), seen, assay), where)


def _judge_cases(
    results: Real[HostArray, "case entry"],
    individuals: Float[HostArray, "case"],
    logs: Float[HostArray, "case probe"],
    where: str,
) -> Iterator[Verdict]:
    least, fault = least_individuals(logs), None
    for at in np.flatnonzero(~(1.05 * individuals >= least))[:1]:
        fault = (
            f"{where}, the result {results[at].tolist()} is as telling as {least[at]:.0f} individuals, but "
            f"the unit is said to hold {individuals[at]:g}."
        )
    yield Verdict(INDIVIDUALS, fault)
    for at, probe in np.argwhere(~(logs < np.inf))[:1]:
        yield Verdict(
            BOUNDS,
            f"At a prevalence of {PROBES[probe]:g}, log_probability of {results[at].tolist()} is "
            f"{logs[at, probe]}. A clustered model needs it at every prevalence.",
        )


def _draws(rule: Rule, key: Array, prevalence: Array, values: Columns) -> Array:
    return jax.vmap(lambda each: rule.sample(each, prevalence, values))(jax.random.split(key, _DRAWS))


def _logs(rule: Rule, prevalence: Array, columns: Columns, accuracy: Columns, results: AnyArray) -> Array:
    p = jnp.asarray(prevalence, float)
    return jax.vmap(lambda each: rule.log_probability(rule.terms(each, columns), p, accuracy))(results)
