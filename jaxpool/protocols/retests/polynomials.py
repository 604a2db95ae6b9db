"""A block's likelihood as the sum of W_S p^S (1 - p)^(N - S), with every W_S found once on the host.

This needs concrete results and a concrete assay. In return the kernels see nothing of a record's structure,
so records of a similar size share one compilation.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxpool.core.arrays import AnyArray, HostArray
from jaxpool.core.logs import LOG_ZERO, Risk
from jaxpool.core.trees import pytree, round_up
from jaxpool.protocols.blocks import pad_to
from jaxpool.protocols.chances import Chances, floored
from jaxpool.protocols.retests import trellis
from jaxpool.protocols.retests.record import Pattern

LARGEST_BLOCK = 511  # individuals: the work grows with their square
_ELEMENTS = 2**20


@pytree
class Polynomials:
    log_weights: Float[AnyArray, "block positives"]
    size: Float[AnyArray, "block"]

    @classmethod
    def of(
        cls, log_weights: Float[HostArray, "dataset block positives"], size: Int[HostArray, "block"]
    ) -> "Polynomials":
        """Padded with empty blocks, whose probability is 1."""
        blocks = round_up(len(size), 32)
        padded = np.asarray(pad_to(log_weights, blocks, 1, LOG_ZERO))
        padded[:, len(size) :, 0] = 0
        return cls(padded, pad_to(size * 1.0, blocks)[None])

    @property
    def cost(self) -> int:
        return math.prod(self.log_weights.shape[-2:])

    def chances(self, risk: Risk) -> Chances:
        positives = np.arange(self.log_weights.shape[1] * 1.0)[None, None, :]
        negatives = jnp.maximum(self.size[None, :, None] - positives, 0)
        kernels = risk.log_positive[:, None, None] * positives + risk.log_negative[:, None, None] * negatives
        return Chances(self.log_weights[None] + kernels).sum(2)


def log_weights(
    pattern: Pattern, evidence: Float[HostArray, "block site 2"]
) -> Float[HostArray, "block positives"] | None:
    """The last axis of `evidence` is clean or infected. None if floats cannot hold them."""
    steps = trellis.plan(pattern)
    if steps is None:
        return None
    scale = evidence.max(2)
    relative = evidence - scale[:, :, None]
    chunk = max(1, _ELEMENTS // (max(len(step.source) for step in steps) * (pattern.individuals + 1)))
    for dtype in (np.float64, np.longdouble):
        try:
            with np.errstate(under="raise", divide="ignore"):
                factors = np.exp(np.where(relative < LOG_ZERO / 2, -np.inf, relative).astype(dtype))
                sums = [_sum(pattern, steps, factors[i : i + chunk].T) for i in range(0, len(factors), chunk)]
                return np.asarray(floored(np.log(np.hstack(sums).T).astype(float) + scale.sum(1)[:, None]))
        except FloatingPointError:
            continue
    return None


def _sum(
    pattern: Pattern, steps: tuple[trellis.Step, ...], factors: Shaped[HostArray, "2 site block"]
) -> Shaped[HostArray, "positives block"]:
    weights = np.ones((1, 1, factors.shape[2]), factors.dtype)
    for site, source, target, infected in steps:
        size = pattern.sizes[site] if site < len(pattern.sizes) else 0
        new = np.zeros((target[-1] + 1, weights.shape[1] + size, weights.shape[2]), weights.dtype)
        for status, shifts in enumerate([[0], range(1, size + 1) if size else [0]]):
            reached, sums = _gather(weights, source[infected == status], target[infected == status])
            sums *= factors[status, site]
            for shift in shifts:
                new[reached, shift : shift + sums.shape[1]] += sums * float(math.comb(size, shift))
        weights = new
    return weights[0]


def _gather(
    weights: Shaped[HostArray, "state positives block"],
    source: Int[HostArray, "transition"],
    target: Int[HostArray, "transition"],
) -> tuple[Int[HostArray, "reached"], Shaped[HostArray, "reached positives block"]]:
    """The distinct targets, and the sum of the sources of each."""
    repeat = np.append(False, target[1:] == target[:-1])[: len(target)]
    sums, place = weights[source[~repeat]], np.cumsum(~repeat) - 1
    rank = np.arange(len(target)) - np.flatnonzero(~repeat)[place]
    if rank.max(initial=0) > 8:
        return target[~repeat], np.add.reduceat(weights[source], np.flatnonzero(~repeat))
    for turn in range(1, rank.max(initial=0) + 1):  # far quicker than reduceat on short runs
        sums[place[rank == turn]] += weights[source[rank == turn]]
    return target[~repeat], sums
