"""Intervals that invert an exact test, and their binomial relatives."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Float

from jaxpool.core.arrays import Array
from jaxpool.core.batching.datasets import map_datasets
from jaxpool.core.logs import Risk, log_choose
from jaxpool.core.solvers.roots import find_root
from jaxpool.core.trees import resolve, round_up
from jaxpool.errors import InputError
from jaxpool.inference.exact.inversion import SIGNS, invert
from jaxpool.inference.exact.tails import Count, CountBinder, CountProblem
from jaxpool.inference.maximum import find_maximum
from jaxpool.inference.request import Answer, Request, require_independent, require_one_kind, require_pools
from jaxpool.models.independent import Independent, IndependentProblem
from jaxpool.protocols.pools.data import Pools

_MOST_OUTCOMES = 2**16


def _checked(request: Request) -> tuple[CountBinder, Pools]:
    require_independent(request.method, request.model, "profile")
    pools = require_pools(request.method, request.data, "profile")
    return CountBinder.of(request.method, pools, request.model.assay, "profile"), pools


def count_interval(request: Request) -> Answer:
    """Inverts the test on the number of positive pools. For equal sizes it is Clopper and Pearson's."""
    settings = np.array([request.tail, 0.5 if request.method == "mid-p" else 1.0])
    return map_datasets(_count_interval, *_checked(request), settings)


def _count_interval(bound: CountProblem, settings: Float[Array, "2"]) -> Answer:
    def excess(prevalence: Float[Array, "1"], sign: Float[Array, ""]) -> Float[Array, ""]:
        tails = bound.at(prevalence).tails(bound.observed(), bound.most)
        return jnp.log(settings[0]) - tails.beyond(-sign, settings[1])

    return invert(bound, find_maximum(bound.problem), excess)


def hepworth(request: Request) -> Answer:
    """Exact, with the outcomes ordered by their maximum-likelihood estimates (Hepworth, 1996)."""
    bind, pools = _checked(request)
    assay = request.model.assay
    kinds = pools._design.flat()
    count = kinds[1]
    if assay._uniform:
        blank = Pools._of_mean_sizes(*kinds[:2], 0 * count)
        count = resolve(blank._tally_by_size(Independent().assay)).count[:, 0]
    digits = np.log10(count + 1.0).sum(1).max()
    if digits > np.log10(_MOST_OUTCOMES):
        raise InputError(
            f"'hepworth' lists every outcome, and this design has about 10^{digits:.0f}; the limit is "
            f"{_MOST_OUTCOMES:,}. Use 'exact'."
        )
    outcomes = round_up(round(10**digits), 256)
    return map_datasets(
        _hepworth,
        bind,
        pools,
        np.array([request.tail]),
        outcomes=outcomes,
        chunk=1 if outcomes > 256 or not pools.batch_shape else 8,
    )


def _hepworth(bound: CountProblem, tail: Float[Array, "1"], *, outcomes: int) -> Answer:
    tally, found = stop_gradient(bound.tally), find_maximum(bound.problem)
    count = jnp.asarray(tally.count)
    code, radix = jnp.arange(outcomes)[:, None], count.astype(int) + 1
    positive = (code // (jnp.cumprod(radix, axis=1) // radix) % radix) * 1.0
    log_ways = jnp.where(code[:, 0] < radix.prod(), log_choose(count, positive).sum(1), -np.inf)

    def estimate(positive: Float[Array, "kind"]) -> Float[Array, ""]:
        return find_maximum(IndependentProblem(dataclasses.replace(tally, positive=positive[None]))).vector[0]

    estimates = jax.lax.map(estimate, positive, batch_size=256)
    every = dataclasses.replace(bound.tally, positive=positive, count=jnp.broadcast_to(count, positive.shape))

    def excess(prevalence: Float[Array, "1"], sign: Float[Array, ""]) -> Float[Array, ""]:
        as_extreme = sign * (estimates - found.vector[0]) <= 1e-9 * found.vector[0]
        logs = every.log_probabilities(Risk.at(prevalence))[0] + log_ways
        return jnp.log(tail[0]) - jax.nn.logsumexp(logs, where=as_extreme)

    return invert(bound, found, excess, monotone=False)


def _from_pool_scale(bound: CountProblem, logits: Float[Array, "2"]) -> Answer:
    """Limits on the prevalence from limits on the log-odds of a positive test."""

    def excess(prevalence: Float[Array, "1"], sign: Float[Array, ""]) -> Float[Array, ""]:
        count, target = bound.at(prevalence), logits[(sign > 0).astype(int)]
        return jnp.where(
            sign * target == np.inf, -1, sign * (count.log_positive[0] - count.log_negative[0] - target)
        )

    return invert(bound, find_maximum(bound.problem), excess)


def agresti_coull(request: Request) -> Answer:
    bind, pools = _checked(request)
    require_one_kind(request.method, request.model, pools, "score")
    return map_datasets(_agresti_coull, bind, pools, request.z)


def _agresti_coull(bound: CountProblem, z: Float[Array, "1"]) -> Answer:
    trials = bound.tally.count.sum() + z[0] ** 2
    centre = (bound.observed() + z[0] ** 2 / 2) / trials
    limits = centre + SIGNS * z[0] * jnp.sqrt(centre * (1 - centre) / trials)
    return _from_pool_scale(bound, jax.scipy.special.logit(jnp.clip(limits, 0, 1)))


def blaker(request: Request) -> Answer:
    bind, pools = _checked(request)
    require_one_kind(request.method, request.model, pools, "exact")
    if request.side != "two-sided":
        raise InputError("'blaker' is two-sided. For one side use 'exact', which is what it reduces to.")
    return map_datasets(_blaker, bind, pools, np.array([request.tail]))


def _blaker(bound: CountProblem, tail: Float[Array, "1"]) -> Answer:
    total, most = stop_gradient(bound.tally.count.sum()), bound.most

    def binomial(logit: Float[Array, ""]) -> Count:
        return Count(jax.nn.log_sigmoid(logit)[None], jax.nn.log_sigmoid(-logit)[None], total[None])

    def lower_limit(observed: Float[Array, ""]) -> Float[Array, ""]:
        def upper_tail(logit: Float[Array, ""]) -> Float[Array, ""]:
            return binomial(logit).tails(observed, most).beyond(1.0)

        centre = jnp.log((observed + 0.5) / (total - observed + 0.5))
        start = find_root(lambda logit: upper_tail(logit) - jnp.log(tail[0]), -80.0, 80.0, centre - 1).x
        opposite, _ = binomial(start).critical(tail[0], -1.0, most)

        # Inward from the Clopper-Pearson limit, the p-value passes the level either smoothly, or by a jump
        # when the opposite tail gains one more count.
        def excess(logit: Float[Array, ""]) -> Float[Array, ""]:
            own, other = upper_tail(logit), binomial(logit).tails(opposite, most)
            return jnp.maximum(
                jnp.logaddexp(own, other.fewer) - jnp.log(2 * tail[0]), own - other.beyond(-1.0)
            )

        return jnp.where(observed == 0, -np.inf, find_root(excess, start, centre + 2, (start + centre) / 2).x)

    observed = stop_gradient(bound.observed())
    return _from_pool_scale(bound, -SIGNS * jax.lax.map(lower_limit, jnp.stack([observed, total - observed])))
