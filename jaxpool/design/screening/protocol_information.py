"""The Fisher information on prevalence that a protocol gives for each test."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.compiling import top_level_jit
from jaxpool.core.logs import Risk
from jaxpool.core.precision import in_float64
from jaxpool.core.trees import Values, is_traced
from jaxpool.design.screening.operating import operating_characteristics
from jaxpool.design.screening.schemes import (
    ArrayTesting,
    HierarchicalTesting,
    Pool,
    check_protocol,
    stage_accuracy,
)
from jaxpool.errors import InputError
from jaxpool.inference.derivatives import fisher_information
from jaxpool.models.independent import Independent
from jaxpool.protocols.arrays.tally import (
    LONGEST_SIDE,
    line_tables,
    log_covered,
    log_true_counts,
    with_master,
)

_MOST_CLASSES = 2000
_NEGLIGIBLE = 1e-14


@in_float64
def information_per_test(
    protocol: HierarchicalTesting | ArrayTesting,
    prevalence: float,
    *,
    assay: Assay | None = None,
    key: Any = None,
) -> float:
    """One run's expected information over its expected tests. The variance from n tests is 1 / (n * this).

    Args:
        protocol: The protocol.
        prevalence: One number, strictly between 0 and 1.
        assay: One accuracy, or one for each stage.
        key: Needed only for an array with individual tests that can err. Unless the array is tiny, its
            information is then estimated from 10,000 simulated arrays.

    >>> print(round(information_per_test(HierarchicalTesting([1]), 0.1), 4))
    11.1111
    """
    protocol, p = check_protocol(protocol), known_prevalence(prevalence, assay)
    if isinstance(protocol, HierarchicalTesting):
        information = hierarchy_information(p, assay, protocol.stages)(protocol)
    elif not protocol.retest:
        information = array_information(protocol, p, assay)
    elif all((each == 1).all() for each in protocol._accuracy(assay)):  # every status comes to light
        information = protocol.individuals / (p * (1 - p))
    else:
        information = fisher_information(Independent(assay), {"prevalence": p}, protocol.plan(), key=key)[
            0, 0
        ]
    return float(information / operating_characteristics(protocol, p, assay=assay).expected_tests)


def known_prevalence(prevalence: Any, assay: Any) -> float:
    if is_traced(prevalence, assay):
        raise InputError("This runs on the host, so the prevalence and the assay cannot be traced.")
    return checks.number("prevalence", prevalence)


def _covered_with_slope(prevalence: Values) -> tuple[Values, Values]:
    return jax.jvp(lambda p: log_covered(Risk.at(p), LONGEST_SIDE, LONGEST_SIDE), (prevalence,), (1.0,))


@functools.lru_cache(8)
def _covered(prevalence: float) -> tuple[Values, ...]:
    """One table serves every shape, so a search compiles nothing more."""
    return tuple(map(np.asarray, top_level_jit(_covered_with_slope, quick=True)(prevalence)))


def array_information(protocol: ArrayTesting, p: float, assay: Assay | None) -> float:
    """Of the row and column counts."""
    sensitivity, specificity = protocol._accuracy(assay)
    rows, columns = (line_tables(side, sensitivity[-1:], specificity[-1:]) for side in protocol.shape)
    rows = np.exp((with_master(rows, sensitivity[:1], specificity[:1]) if protocol.master else rows).log)[0]
    (covered, slope), (r, c) = _covered(p), protocol.shape
    true = np.exp(log_true_counts(covered, np.log1p([-p]), r, c)[0])
    score = slope[0, : r + 1, : c + 1] - (r * c - np.outer(np.arange(r + 1), np.arange(c + 1))) / (1 - p)
    tables = [rows @ each @ np.exp(columns.log[0]).T for each in (true, true * score)]
    chance, change = (np.append(x[:-1, :-1], x[-1, -1] * protocol.master) for x in tables)
    return float((change[chance > 0] ** 2 / chance[chance > 0]).sum())


class _Classes(NamedTuple):
    """A pool's possible results, gathered by the posterior chance that the pool is clean.

    That chance is all that a larger pool's test needs in order to update the score, and the update is linear.
    So two moments of the score in each class carry the information, and the results need not be listed.
    """

    clean: Values
    mass: Values
    first: Values  # the sums of mass * excess and of mass * excess², where excess is the score above its
    second: Values  # value for a clean pool: the expected positives given the results, over p (1 - p)


def hierarchy_information(
    p: float, assay: Assay | None, stages: int
) -> Callable[[HierarchicalTesting], float]:
    """A function of the protocol, which remembers the parts that protocols have in common."""
    sensitivity, specificity = stage_accuracy(assay, stages)

    def untested(size: int) -> _Classes:
        excess = size / (1 - p)
        return _Classes(*np.array([[(1 - p) ** size], [1], [excess], [excess**2]]))

    @functools.cache
    def joined(parts: tuple[Pool, ...], stage: int) -> _Classes:
        if len(parts) == 1:
            return tested(parts[0], stage)
        return _join(joined(parts[: len(parts) // 2], stage), joined(parts[len(parts) // 2 :], stage))

    def results(pool: Pool, stage: int) -> _Classes:
        inside = joined(pool.parts, stage + 1) if pool.parts else untested(pool.size)
        positive = _update(inside, sensitivity[stage], 1 - specificity[stage])
        negative = _update(untested(pool.size), 1 - sensitivity[stage], specificity[stage])
        return _Classes(*map(np.append, positive, negative))

    @functools.cache
    def tested(pool: Pool, stage: int) -> _Classes:
        return _gather(results(pool, stage))

    def information(protocol: HierarchicalTesting) -> float:
        whole = results(protocol._tree, 0)
        return float(whole.second.sum() - whole.first.sum() ** 2)

    return information


def _update(classes: _Classes, if_infected: float, if_clean: float) -> _Classes:
    """Joined with a result that has these chances."""
    chance = if_infected * (1 - classes.clean) + if_clean * classes.clean
    clean, mass, first, second = (x[chance > 0] for x in classes)
    chance = chance[chance > 0]
    return _Classes(
        if_clean * clean / chance, mass * chance, first * if_infected, second * if_infected**2 / chance
    )


def _join(a: _Classes, b: _Classes) -> _Classes:
    outer = np.multiply.outer
    first = outer(a.first, b.mass) + outer(a.mass, b.first)
    second = outer(a.second, b.mass) + 2 * outer(a.first, b.first) + outer(a.mass, b.second)
    return _gather(
        _Classes(*(x.ravel() for x in (outer(a.clean, b.clean), outer(a.mass, b.mass), first, second)))
    )


def _gather(classes: _Classes) -> _Classes:
    """Merge equal classes. If too many are left, merge near ones too."""
    matters = (classes.mass > _NEGLIGIBLE) | (classes.second > _NEGLIGIBLE * classes.second.sum())
    clean, mass, first, second = (x[matters & (classes.mass > 0)] for x in classes)
    bounded = np.clip(clean, _NEGLIGIBLE, 1 - _NEGLIGIBLE)
    odds, resolution = np.log(bounded) - np.log1p(-bounded), 1e-9
    keys, which = np.unique(np.round(odds / resolution), return_inverse=True)
    while len(keys) > _MOST_CLASSES:
        keys, coarser = np.unique(keys // 2, return_inverse=True)
        which = coarser[which]
    total = np.bincount(which, mass)
    return _Classes(
        np.bincount(which, mass * clean) / total, total, *(np.bincount(which, x) for x in (first, second))
    )
