"""The Fisher information on prevalence of a hierarchy, without a list of its results."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpool.assay import Assay
from jaxpool.core.arrays import HostArray
from jaxpool.design.screening.hierarchies.tree import Pool, first_stage
from jaxpool.design.screening.states import stage_accuracy

_MOST_CLASSES = 2000
_NEGLIGIBLE = 1e-14


class _Classes(NamedTuple):
    """A pool's possible results, gathered by the posterior chance that the pool is clean.

    That chance is all that a larger pool's test needs in order to update the score, and the update is linear.
    So two moments of the score in each class carry the information, and the results need not be listed.
    """

    clean: Float[HostArray, "kind"]
    mass: Float[HostArray, "kind"]
    # The sums of mass * excess and of mass * excess², where excess is the score above its value for a clean
    # pool: the expected positives given the results, over p (1 - p).
    first: Float[HostArray, "kind"]
    second: Float[HostArray, "kind"]


def hierarchy_information(p: float, assay: Assay | None, stages: int) -> Callable[[Pool], float]:
    """A function of a first pool, which remembers the parts that protocols have in common."""
    sensitivity, specificity = (each.tolist() for each in stage_accuracy(assay, stages))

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

    @functools.cache
    def information(pool: Pool) -> float:
        whole = results(pool, first_stage(pool, stages))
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
