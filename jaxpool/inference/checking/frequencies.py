"""Draws against probabilities, with no list of outcomes: half the draws find them, and half count them."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Real

from jaxpool.core.arrays import HostArray
from jaxpool.inference.checking.verdicts import ROUNDING, SAMPLER, TOTAL, Verdict, compare, judge_draws
from jaxpool.protocols.custom.units import distinct

Logs: TypeAlias = Callable[[HostArray], HostArray]  # of results with axes (draw, entry)

_ENOUGH = 0.9  # of the draws must be among the outcomes found, to say what those sum to
_SMOOTH = 2e-3  # allowed in the integral of a density, which can jump
_MOST_NEARBY = 2**14
HINT = "Is a binomial coefficient or another constant missing?"


def in_blocks(logs: Logs, size: int) -> Logs:
    """Of one size, so that one program serves."""

    def of_any(results: HostArray) -> HostArray:
        blocks = np.minimum(np.arange(-(-len(results) // size) * size), len(results) - 1).reshape(-1, size)
        return np.concatenate([logs(results[each]) for each in blocks])[: len(results)]

    return of_any


def judge(
    results: Real[HostArray, "draw entry"], logs: Logs, where: str, *, total: bool
) -> Iterator[Verdict]:
    """With `total`, on what the probabilities sum to as well."""
    if not np.isfinite(results).all():
        yield Verdict(SAMPLER, f"{where}, it draws {results[~np.isfinite(results).all(1)][0].tolist()}.")
        return
    found, half = distinct(list(results.T)), len(results) // 2
    outcomes = results[found.example]
    own = logs(outcomes)
    for at in np.flatnonzero(~(own > -1e100))[:1]:
        value = "NaN" if np.isnan(own[at]) else "that of an impossible result"
        yield Verdict(
            SAMPLER, f"{where}, it draws {_shown(outcomes)[at].tolist()}, whose log-likelihood is {value}."
        )
        return
    first, second = (np.bincount(x, minlength=len(own)) for x in (found.code[:half], found.code[half:]))
    loose = first[found.code[:half]] == 1
    if (results % 1).any() and loose.mean() > 0.01:  # there is a density, and perhaps a few atoms
        if results.shape[1] > 1:
            return
        atoms, slack = first > 1, _SMOOTH
        edges, mass = _integrated(np.sort(results[:half][loose, 0]), logs)
        later = results[half:][~atoms[found.code[half:]], 0]
        labels = np.append(outcomes[atoms, 0], edges[:-1])
        probability = np.append(np.exp(own[atoms]), mass)
        count = np.append(second[atoms], np.histogram(later, edges)[0])
    else:
        cells, slack = first > 0, ROUNDING
        labels, probability, count = _shown(outcomes)[cells], np.exp(own[cells]), second[cells]
    draws, whole = len(results) - half, probability.sum()
    share = count.sum() / draws
    if total and (whole > 1 + slack or share > _ENOUGH):
        wrong = whole > 1 + slack or (
            abs(whole - share) > slack and compare(np.array([whole]), np.array([count.sum()]), draws)
        )
        fault = f"{where}, outcomes that make up {share:.2%} of the draws sum to {whole:.6g}. {HINT}"
        yield Verdict(TOTAL, fault if wrong and not _lies_nearby(outcomes, logs) else None)
    if share > 1 - _ENOUGH:
        scale = share / whole if abs(whole - share) < slack else 1
        yield judge_draws(labels, probability * scale, count, draws, where)


def _lies_nearby(outcomes: Real[HostArray, "outcome entry"], logs: Logs) -> bool:
    """Whether counts near the drawn ones hold the rest of the probability, which blames the sampler."""
    low, high = outcomes.min(), outcomes.max()
    if outcomes.shape[1] > 1 or (outcomes % 1).any() or high - low > _MOST_NEARBY:
        return False
    reach = 4 * (high - low) + 20
    near = np.arange(max(low - reach, min(low, 0)), high + reach).astype(outcomes.dtype)
    return bool(abs(np.nansum(np.exp(logs(near[:, None]))) - 1) < ROUNDING)


def _shown(outcomes: Real[HostArray, "outcome entry"]) -> HostArray:
    return outcomes[:, 0] if outcomes.shape[1] == 1 else outcomes


def _integrated(
    points: Float[HostArray, "point"], logs: Logs
) -> tuple[Float[HostArray, "edge"], Float[HostArray, "cell"]]:
    """The density's mass between sorted draws, which lie closest where it matters most."""
    nodes, weights = np.polynomial.legendre.leggauss(3)
    middle, half = (points[1:] + points[:-1])[:, None] / 2, np.diff(points)[:, None] / 2
    density = np.exp(logs((middle + half * nodes[None]).reshape(-1, 1))).reshape(-1, len(nodes))
    starts = np.arange(0, len(half), max(1, len(half) // 200))
    return np.append(points[starts], points[-1]), np.add.reduceat(
        (np.nan_to_num(density) * half) @ weights, starts
    )
