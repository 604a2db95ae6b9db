"""Exact expectations over one run of a hierarchy, at a shared prevalence.

A test is positive with probability Se - (Se + Sp - 1) [its pool is clean]. Every expectation here follows
from multiplying such factors out.
"""

import functools
from collections import Counter

from jaxtyping import Float

from jaxpool.core.arrays import AnyArray
from jaxpool.design.screening.hierarchies.tree import Pool, first_stage
from jaxpool.design.screening.schemes import Expectations


def hierarchy_expectations(
    first: tuple[Pool, ...],
    prevalence: Float[AnyArray, "*batch"],
    sensitivity: Float[AnyArray, "stage"],
    specificity: Float[AnyArray, "stage"],
) -> Expectations:
    q = 1 - prevalence

    @functools.cache
    def tested(pool: Pool, stage: int) -> tuple[Expectations, Expectations]:
        """For a pool that is tested: in general, and if it is clean."""
        if pool.parts:
            parts = [(tested(part, stage + 1), number) for part, number in Counter(pool.parts).items()]
            general, clean = (_together([(pair[i], number) for pair, number in parts]) for i in (0, 1))
        else:
            general = clean = Expectations(0, pool.size, pool.size, 1, 0)
        hit, false = sensitivity[stage], 1 - specificity[stage]
        others_clean = (hit - false) * q ** (pool.size - 1)
        tests, counted, pairs = (hit * general[i] - others_clean * q * clean[i] for i in (0, 3, 4))
        accused = hit * general.accused - others_clean * clean.accused
        return (
            Expectations(1 + tests, hit * general.found, accused, counted, pairs),
            Expectations(1 + false * clean.tests, *(false * value for value in clean[1:])),
        )

    return _together(
        [
            (tested(pool, first_stage(pool, len(sensitivity)))[0], number)
            for pool, number in Counter(first).items()
        ]
    )


def _together(parts: list[tuple[Expectations, int]]) -> Expectations:
    """Of independent parts, each of which occurs a number of times."""
    total = Expectations(*(sum(number * part[i] for part, number in parts) for i in range(5)))
    between = total.counted**2 - sum(number * part.counted**2 for part, number in parts)
    return total._replace(pairs=total.pairs + between)
