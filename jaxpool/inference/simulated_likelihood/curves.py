"""Each protocol's log-likelihood by simulation, up to a constant, at an increasing grid of prevalences.

Every prevalence gets the same random numbers, so that differences between neighbours are not lost in noise.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpool.assay import Assay
from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.core.logs import LOG_ZERO
from jaxpool.core.trees import count_by
from jaxpool.errors import InputError
from jaxpool.protocols.arrays.data import Arrays
from jaxpool.protocols.base import Data, describe
from jaxpool.protocols.chances import log_of, log_sum
from jaxpool.protocols.pools.data import Pools
from jaxpool.protocols.retests.data import Retests

_DRAWS, _UPDATES = 10**7, 10**6  # individuals simulated at each prevalence, by default
_CHUNK = 2**18
_CHAINS = 8


class Curve(NamedTuple):
    log_likelihood: Callable[[HostArray], HostArray]
    individuals: float


@functools.singledispatch
def curve_for(data: Data, assay: Assay, seed: list[int], replicates: int | None) -> Curve:
    """For one dataset."""
    raise InputError(f"simulated_mle takes Pools, Arrays or Retests, not {describe(data)}. Use fit.")


def _uniforms(
    seed: list[int], individuals: int, replicates: int | None
) -> Iterator[Float[HostArray, "individual replicate"]]:
    """An individual is positive at prevalences above its number."""
    generator, chunk = np.random.default_rng(seed), max(1, _CHUNK // individuals)
    replicates = replicates or max(1000, _DRAWS // individuals)
    for start in range(0, replicates, chunk):
        yield generator.random((individuals, min(chunk, replicates - start)))


def _total(
    logs: Float[HostArray, "prevalence kind"], count: Float[HostArray, "kind"]
) -> Float[HostArray, "prevalence"]:
    total = logs @ count
    return np.where(total < 1e-100 * LOG_ZERO, -np.inf, total)


@curve_for.register
def _arrays(data: Arrays, assay: Assay, seed: list[int], replicates: int | None) -> Curve:
    """Simulate the true statuses, and average the chance of the observed counts given them."""
    (r, c), layout, used = data.shape, data._layout, np.asarray(data.count) > 0
    rows, columns, kind = layout.tables(assay)
    kinds, which = np.unique(kind[used] * layout.codes + data._results[used], return_inverse=True)
    kind, code = np.divmod(kinds, layout.codes)
    given = rows.log[kind, code // (c + 2)][:, :, None] + columns.log[kind, code % (c + 2)][:, None, :]

    def log_likelihood(grid: Float[HostArray, "prevalence"]) -> Float[HostArray, "prevalence"]:
        seen = np.zeros((len(grid), (r + 1) * (c + 1)))
        for noise in _uniforms(seed, r * c, replicates):
            by_row, by_column = noise.reshape(r, c, -1).min(1), noise.reshape(r, c, -1).min(0)
            for times, p in zip(seen, grid, strict=True):
                times += np.bincount(
                    (by_row < p).sum(0) * (c + 1) + (by_column < p).sum(0), minlength=len(times)
                )
        logs = np.stack([log_sum(given.reshape(len(kinds), -1) + times, 1) for times in log_of(seen)])
        return _total(logs, np.bincount(which, np.asarray(data.count)[used]))

    return Curve(log_likelihood, float(data.count.sum()) * r * c)


@curve_for.register
def _pools(data: Pools, assay: Assay, seed: list[int], replicates: int | None) -> Curve:
    """Simulate the positives in a pool of each size. Smaller pools are the first members of the largest."""
    size, count, positive = (np.asarray(x) for x in (data.size, data.count, data.positive))
    response = assay._response(size, np.arange(len(size)), len(size))
    sizes, which = np.unique(np.maximum(size, 1), return_inverse=True)
    kept = np.ones((len(size), 1)) if response.kept is None else np.asarray(response.kept)
    chance = np.hstack([1 - response.specificity[:, None], response.sensitivity[:, None] * kept])

    def log_likelihood(grid: Float[HostArray, "prevalence"]) -> Float[HostArray, "prevalence"]:
        seen = np.zeros((len(grid), len(sizes), chance.shape[1]))
        for noise in _uniforms(seed, sizes[-1], replicates):
            for times, p in zip(seen, grid, strict=True):
                positives = np.add.reduceat(noise < p, np.append(0, sizes[:-1]), dtype=int).cumsum(0)
                times += count_by(np.minimum(positives, kept.shape[1]), chance.shape[1])
        logs = [log_of((seen[:, which] * each[None]).sum(2)) for each in (chance, 1 - chance)]
        return _total(np.hstack(logs), np.append(positive, count - positive))

    return Curve(log_likelihood, size @ (count * 1.0))


@curve_for.register
def _retests(data: Retests, assay: Assay, seed: list[int], replicates: int | None) -> Curve:
    """Simulate the true statuses given the results, since blind draws would almost never match a record.

    The expected positives less N p is the slope of the log-likelihood in the logit, which is then integrated.
    """
    record, evidence = data._layout, data._take(np.zeros(1, int))._evidence(assay).log[0]
    holders = record.contents.T.tocsr()[record.cell]
    degree, individuals = np.diff(holders.indptr), len(record.cell)
    sites = np.full((individuals, degree.max()), record.sites)  # a spare site, with no tests
    sites[np.arange(degree.max())[None, :] < degree[:, None]] = holders.indices
    # A negative test that cannot err outweighs any positives, which the other members then explain.
    log_ratio = np.append(np.clip(evidence[:, 1] - evidence[:, 0], -1e9, 1e3), 0)
    start = (log_ratio[sites] >= 0).all(1)
    sweeps = -(-(replicates or int(np.clip(_UPDATES // individuals, 400, 20_000))) // _CHAINS)
    key = jax.random.key(np.random.default_rng(seed).integers(2**31))

    def log_likelihood(grid: Float[HostArray, "prevalence"]) -> Float[HostArray, "prevalence"]:
        logits = np.log(grid) - np.log1p(-grid)
        # Every call has one shape, and so one compilation.
        parts = np.resize(logits, (-(-len(grid) // 11), 11))
        positives = np.concatenate([_gibbs(key, part, sites, log_ratio, start, sweeps) for part in parts])
        slope = positives[: len(grid)] - individuals * grid
        return np.append(0, np.cumsum((slope[1:] + slope[:-1]) / 2 * np.diff(logits)))

    return Curve(log_likelihood, individuals * bool(data.tested.any()))


@jax.jit
def _gibbs(
    key: Array,
    logits: Float[Array, "logit"],
    sites: Int[AnyArray, "individual test"],
    log_ratio: Float[AnyArray, "site"],
    start: Bool[AnyArray, "individual"],
    sweeps: Int[Array, ""] | int,
) -> Float[Array, "logit"]:
    """The mean number of positives at each logit. Arrays have axes (individual or site, logit, chain)."""
    shape, burn = (len(logits), _CHAINS), sweeps // 4 + 20

    def update(
        logit: Float[Array, "logit"], state: tuple[Array, Array], one: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], Array]:
        (inside, total), (status, own, noise) = state, one
        others = inside[own] - status[None]
        chance = jax.nn.sigmoid(
            logit[:, None] + jnp.where(others == 0, log_ratio[own][:, None, None], 0).sum(0)
        )
        new = (noise[None, :] < chance).astype(jnp.int32)
        return (inside.at[own].set(others + new[None]), total + chance), new

    def sweep(number: Int[Array, ""] | int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        status, inside, total = state
        noise = jax.random.uniform(jax.random.fold_in(key, number), (len(sites), _CHAINS))
        # Cooling from even odds keeps a chain from settling on a poor explanation of the results.
        logit = jnp.where(logits < 0, logits * jnp.minimum(1.5 * number / burn, 1), logits)
        step = functools.partial(update, logit)
        (inside, added), status = jax.lax.scan(step, (inside, jnp.zeros(shape)), (status, sites, noise))
        return status, inside, total + added * (number >= burn)

    inside = jnp.zeros(len(log_ratio), jnp.int32).at[sites].add(start[:, None].astype(jnp.int32))
    first = [jnp.broadcast_to(x[:, None, None], (len(x), *shape)).astype(jnp.int32) for x in (start, inside)]
    return jax.lax.fori_loop(0, burn + sweeps, sweep, (*first, jnp.zeros(shape)))[2].mean(1) / sweeps
