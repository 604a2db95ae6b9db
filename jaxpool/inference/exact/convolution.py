"""The distribution of one design's number of positive pools, as a convolution of binomials.

This runs on the host, where the entries that underflow can be cut away, and nothing need be compiled.
"""

import math

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxpool.assay import Assay, Response
from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.core.logs import Risk
from jaxpool.protocols.pools.data import Pools

_NEGLIGIBLE = 1e-300


def pmf_on_host(pools: Pools, assay: Assay, prevalence: Float[AnyArray, ""]) -> Float[HostArray, "count"]:
    size, count, row = _kinds(pools, assay)
    if assay._perfect and prevalence < 1:
        odds = np.expm1(np.minimum(size * -math.log1p(-prevalence), 700)) + 1e-305
    else:
        logit = _logit(assay._response(size, row, pools._width), prevalence)
        odds = np.exp(np.asarray(logit).clip(-700, 700))
    terms, offsets = _binomials(odds, count)
    kept = terms > _NEGLIGIBLE
    first, length = kept.argmax(1), kept.sum(1)
    parts = [row[i : i + n] for row, i, n in zip(terms, first.tolist(), length.tolist(), strict=True)]
    offset = (offsets + first).sum()
    while len(parts) > 1:  # in pairs, which keeps the factors short
        joined = parts[len(parts) & ~1 :]
        for left, right in zip(parts[::2], parts[1::2], strict=False):
            values = np.correlate(left, right[::-1], "full")
            if values[0] <= _NEGLIGIBLE or values[-1] <= _NEGLIGIBLE:
                inside = (values > _NEGLIGIBLE).nonzero()[0]
                values, offset = values[inside[0] : inside[-1] + 1], offset + inside[0]
            joined.append(values)
        parts = joined
    pmf = np.zeros(count.sum() + 1)
    pmf[offset : offset + len(parts[0])] = parts[0]
    return pmf


def _kinds(
    pools: Pools, assay: Assay
) -> tuple[Int[HostArray, "kind"], Int[HostArray, "kind"], Int[HostArray, "kind"]]:
    """The size and number of the pools of each kind, and a row that has their accuracy."""
    if not assay._uniform:
        return np.asarray(pools.size), np.asarray(pools.count), np.arange(pools._width)
    if pools.size.max() <= 4096:
        count = np.bincount(pools.size, pools.count)
        size = count.nonzero()[0] if count.any() else np.zeros(1, int)
        count = count[size]
    else:
        size, kind = np.unique(pools.size, return_inverse=True)
        count = np.bincount(kind, pools.count)
    return size, count.astype(int), np.zeros(len(size), int)


@jax.jit
def _logit(response: Response, prevalence: Float[AnyArray, ""]) -> Float[Array, "kind"]:
    log_positive, log_negative = response.log_probabilities(Risk.at(prevalence))
    return (log_positive - log_negative)[0]


def _binomials(
    odds: Float[HostArray, "kind"], count: Int[HostArray, "kind"]
) -> tuple[Float[HostArray, "kind term"], Int[HostArray, "kind"]]:
    """A row for each, and the count that it starts from. Ratios from the mode avoid large factorials."""
    odds, n, most = odds[:, None], count[:, None] * 1.0, int(count.max())
    mode = np.minimum(np.floor((n + 1) * (odds / (1 + odds))), n)
    steps = np.arange(min(most, 20 * math.isqrt(most)) * 1.0)  # Hoeffding's bound is 1e-300 there
    rest = n - mode
    above = (np.maximum(rest - steps, 0) / (mode + 1 + steps) * odds).cumprod(1)
    below = (np.maximum(mode - steps, 0) / (rest + 1 + steps) / odds).cumprod(1)
    terms = np.concatenate([below[:, ::-1], np.ones((len(n), 1)), above], axis=1)
    return terms / terms.sum(1, keepdims=True), mode[:, 0].astype(int) - len(steps)
