"""The number of pools that the exact test needs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, HostArray
from jaxpool.core.precision import in_float64
from jaxpool.core.trees import is_traced
from jaxpool.errors import InputError
from jaxpool.inference.exact.testing import rejection_chances, tail_levels
from jaxpool.protocols.pools.data import Pools

_MOST_POOLS = 2**18


class SampleSize(NamedTuple):
    """The answer of `exact_sample_size`.

    Attributes:
        pools: The fewest pools that reach the power.
        individuals: In those pools.
        power: What they reach.
        stable_pools: The fewest from which more pools never fall short. The count is discrete, so power
            saws up and down; use this if the number of pools may overshoot the plan.
    """

    pools: int
    individuals: int
    power: float
    stable_pools: int


@in_float64
def exact_sample_size(
    *,
    size: ArrayLike,
    null: float,
    prevalence: float,
    power: float = 0.8,
    alpha: float = 0.05,
    alternative: str = "two-sided",
    randomized: bool = False,
    assay: Assay | None = None,
) -> SampleSize:
    """The fewest pools with which `exact_test` has a given power. Several sizes are used in turn.

    The default is for a decision by the p-value, as surveys make it. `exact_power` gives that power with
    `randomized=False`.
    """
    if is_traced(size, null, prevalence, power, alpha, assay):
        raise InputError(
            "exact_sample_size searches whole numbers on the host, so it cannot be used under jit, vmap or "
            "grad. exact_power can."
        )
    sizes = checks.counts("size", size, smallest=1).ravel()
    null, prevalence = (
        checks.number(n, x, strict=False) for n, x in (("null", null), ("prevalence", prevalence))
    )
    target = checks.number("power", power)
    levels = tail_levels(checks.single("alpha", alpha), alternative)
    if prevalence == null or levels[int(prevalence > null)] == 0:
        raise InputError(
            f"No number of pools tells prevalence {prevalence} from null {null} "
            f"with alternative {alternative!r}."
        )

    def design(numbers: Int[HostArray, "*design"]) -> Pools:
        return Pools(sizes, (numbers[..., None] - np.arange(len(sizes)) + len(sizes) - 1) // len(sizes))

    def chances(numbers: Int[HostArray, "*design"]) -> Float[AnyArray, "*design 3"]:
        return rejection_chances(design(numbers), null, prevalence, levels, assay)

    first, last = _window(chances, target, checks.flag("randomized", randomized))
    numbers = np.arange(first, last + 1)
    powers = chances(numbers)[:, int(randomized)]
    enough = np.flatnonzero(powers >= target)[0]
    stable = numbers[powers < target].max(initial=first - 1) + 1
    return SampleSize(
        int(numbers[enough]), int(design(numbers[enough]).count @ sizes), float(powers[enough]), int(stable)
    )


def _window(chances: Callable[[HostArray], AnyArray], target: float, randomized: bool) -> tuple[int, int]:
    """Numbers of pools below which none reaches the target, and beyond which all do.

    The plain test's power lies below the randomised test's, by at most the chance of a critical value.
    Both envelopes are smooth, so a coarse grid finds where they cross the target.
    """
    for most in (2**10, 2**14, _MOST_POOLS):
        grid = np.unique(np.geomspace(1, most, 256).round().astype(int))
        never, smooth, always = chances(grid).T
        floor = smooth if randomized else smooth - (always - never)
        short = np.flatnonzero(floor < target + (1 - target) / 20)
        if len(short) == 0 or short[-1] < len(grid) - 8:
            close = np.flatnonzero(smooth >= target - (1 - target) / 20)[0]
            return int(grid[max(close - 2, 0)]), int(grid[short.max(initial=0) + 2])
    raise InputError(
        f"No design of up to about {_MOST_POOLS:,} pools reaches a power of {target}. Try another pool size."
    )
