"""A model's distribution over every outcome of each cluster of pools, found from its log-likelihood.

Clusters are listed alone where that gives the whole design's likelihood. A user's function can also read a
row's position, or tie clusters together. Each outcome is then scored in its place in the whole design.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxpool.core.arrays import AnyArray, HostArray
from jaxpool.core.trees import is_traced, namespace
from jaxpool.errors import InputError
from jaxpool.models.base import Model
from jaxpool.models.custom import CustomModel
from jaxpool.protocols.base import Data
from jaxpool.protocols.pools.data import Pools
from jaxpool.protocols.pools.design import Design
from jaxpool.protocols.pools.outcomes import ClusterOutcomes, list_outcomes

R = TypeVar("R")

MOST_IN_PLACE = 2**24  # outcomes times rows
_TRIALS = 16  # datasets on which a listing must give the whole design's likelihood


class Listing(NamedTuple):
    model: Model
    outcomes: ClusterOutcomes
    datasets: Pools  # one for each outcome
    in_place: bool  # whether they hold the other clusters too, whose part must be taken out

    def spans(self) -> tuple[Int[HostArray, "cluster"], Int[HostArray, "cluster"]]:
        """Each cluster's first outcome, and how many it has."""
        lengths = np.bincount(self.outcomes.owner)
        return (np.cumsum(lengths) - lengths)[self.outcomes.design], lengths[self.outcomes.design]

    def usable(self, vector: Float[AnyArray, "... parameter"]) -> Float[AnyArray, "... parameter"]:
        """Just off the bounds, where the other clusters' results could be impossible."""
        if not self.in_place:
            return vector
        lower, upper = np.array(self.model._parameters.lower), np.array(self.model._parameters.upper)
        inset = 1e-12 * np.where(np.isfinite(upper - lower), upper - lower, 1)
        xp = namespace(vector)
        return xp.clip(vector, *(xp.broadcast_to(x, vector.shape) for x in (lower + inset, upper - inset)))

    def log_probabilities(self, vector: Float[AnyArray, "... parameter"]) -> Float[AnyArray, "... outcome"]:
        logs = _log_likelihoods(self.model, self.usable(vector), self.datasets)
        if not self.in_place:
            return logs
        xp = namespace(logs)
        with np.errstate(invalid="ignore"):
            logs = logs - self._within("max", logs)
        return logs - xp.log(self._within("sum", xp.exp(logs)))

    def probabilities(self, vector: Float[AnyArray, "... parameter"]) -> Float[AnyArray, "... outcome"]:
        """Checked to be a distribution."""
        logs = self.log_probabilities(vector)
        probabilities = namespace(logs).exp(logs)
        if namespace(logs) is np:
            self.check_totals(probabilities)
        return probabilities

    def check_totals(self, probabilities: Float[HostArray, "... outcome"]) -> None:
        totals = np.asarray(self._within("sum", probabilities))
        if (wrong := ~(abs(totals - 1) < 1e-6)).any():
            raise InputError(
                f"Under {self.model!r} a cluster's outcomes have probabilities that sum to "
                f"{totals[wrong][0]:.6g}, not 1. The log-likelihood must include the binomial coefficients, "
                "and be a sum over independent clusters."
            )

    def own_scores(
        self, scores: Float[AnyArray, "... outcome parameter"], probabilities: Float[AnyArray, "... outcome"]
    ) -> Float[AnyArray, "... outcome parameter"]:
        """From those of `datasets`. A cluster's own score has mean 0, so the mean is the others' part."""
        xp = namespace(scores, probabilities)
        scores = xp.where(probabilities[..., None] > 0, scores, 0)
        if not self.in_place:
            return scores
        means = self._within("sum", xp.swapaxes(scores * probabilities[..., None], -1, -2))
        return scores - xp.swapaxes(means, -1, -2)

    def _within(self, how: str, values: Float[AnyArray, "... outcome"]) -> Float[AnyArray, "... outcome"]:
        """The "sum" or "max" over the outcomes that share each one's owner."""
        owner = self.outcomes.owner
        if namespace(values) is np:
            reduce = np.add if how == "sum" else np.maximum
            return reduce.reduceat(values, np.flatnonzero(np.diff(owner, prepend=-1)), axis=-1)[..., owner]
        segments = jax.ops.segment_sum if how == "sum" else jax.ops.segment_max
        return segments(values.T, owner, int(owner[-1]) + 1)[owner].T


def find_listing(
    model: Model, data: Data, most: int, vector: AnyArray | None = None, *, nearby: bool = False
) -> Listing | None:
    """One that holds at `vector`, or None if it would have more than `most` outcomes.

    Derivatives need it to hold `nearby` too. Without a concrete `vector`, it holds near the model's start.
    """
    if not isinstance(data, Pools) or not data._design.static:
        return None
    if not isinstance(model, CustomModel):
        listed = (
            list_outcomes(data, by_cluster=model._by_cluster, most=most) if model.assay._uniform else None
        )
        return listed and Listing(model, listed, listed.pools, False)
    if vector is None or is_traced(vector):
        vector, nearby = np.array(model._start), True
    points = np.unique(np.asarray(vector, float).reshape(-1, vector.shape[-1]), axis=0)
    if nearby:
        points = np.concatenate([points, _near(model, points[0]), _near(model, points[-1])])
    return at_once(functools.partial(_verified, model, data._design, most, points.tobytes()))


def at_once(check: Callable[[], R]) -> R:
    """Run a check now, even under a user's `jit`, unless the user's function closes over a tracer."""
    try:
        with jax.core.eval_context():
            return check()
    except jax.errors.UnexpectedTracerError:
        return check()


def _near(model: Model, vector: Float[HostArray, "parameter"]) -> Float[HostArray, "1 parameter"]:
    """A point with no special values, such as a slope of 0 or two equal rates."""
    lower = np.maximum(model._parameters.lower, vector - 1 - abs(vector))
    upper = np.minimum(model._parameters.upper, vector + 1 + abs(vector))
    farther = np.where(upper - vector >= vector - lower, upper, lower)
    return vector[None] + (farther - vector)[None] * np.random.default_rng(0).uniform(
        0.01, 0.03, (1, len(vector))
    )


def _log_likelihoods(model: Model, vector: AnyArray, datasets: Pools) -> Float[AnyArray, "... dataset"]:
    logs = model.log_likelihood(model._parameters.unpack(vector[..., None, :]), datasets)
    return namespace(logs).asarray(logs)


@functools.lru_cache(maxsize=8)  # a study asks again for every chunk
def _verified(model: CustomModel, design: Design, most: int, packed: bytes) -> Listing | None:
    points, pools = np.frombuffer(packed).reshape(-1, len(model._start)), Pools._from(design, None)
    alone = list_outcomes(pools, by_cluster=True, most=most)
    if alone is None:
        return None
    listing, complaint = Listing(model, alone, alone.pools, False), None
    trials = _trials(listing, pools, points)
    try:
        if _reproduces(listing, points, *trials):
            return listing
    except Exception as error:  # it has just run on the whole design, so it is lone clusters that it refuses
        complaint = error if "not 1" in str(error) else None
    tried = False
    for listing in _in_place(model, pools, alone, most):
        tried = True
        if _reproduces(listing, points, *_trials(listing, pools, points)):
            return listing
    if tried and model._draw is None:
        raise complaint or InputError(
            f"{model!r} is not a normalised sum over independent clusters, so its outcomes cannot be listed. "
            "Include the binomial coefficients, and give rows that depend on each other one cluster label."
        )
    return None


def _in_place(model: Model, pools: Pools, alone: ClusterOutcomes, most: int) -> Iterator[Listing]:
    """Each cluster's outcomes among fixed results of the others; and last, every outcome of the design."""
    whole = list_outcomes(pools._regrouped(np.zeros((), int)), by_cluster=True, most=most)
    for listed, others in (alone, 0), (alone, pools.count // 2), (alone, pools.count), (whole, 0):
        if listed is None:
            continue
        first, lengths = Listing(model, listed, listed.pools, False).spans()
        if lengths.sum() * pools._width > MOST_IN_PLACE:
            continue
        owner = np.repeat(np.arange(len(lengths)), lengths)
        table = listed.pools._take(np.arange(len(owner)) + (first - np.cumsum(lengths) + lengths)[owner])
        results = np.where(listed.cluster[None] == owner[:, None], table.positive[:, listed.slot], others)
        outcomes = listed._replace(pools=table, owner=owner, design=np.arange(len(lengths)))
        yield Listing(model, outcomes, pools._with_results(results), True)


def _trials(
    listing: Listing, pools: Pools, points: Float[HostArray, "point parameter"]
) -> tuple[Int[HostArray, "trial cluster"], Float[AnyArray, "point trial"]]:
    """Outcomes for every cluster, from few positives to many, and the whole design's likelihood of them."""
    (first, lengths), listed = listing.spans(), listing.outcomes
    shares = np.random.default_rng(0).random((_TRIALS, len(first))) ** np.geomspace(30, 0.1, _TRIALS)[:, None]
    chosen = first[None] + np.minimum((shares * lengths[None]).astype(int), lengths[None] - 1)
    results = listed.pools.positive[chosen[:, listed.cluster], listed.slot[None]]
    return chosen, _log_likelihoods(listing.model, listing.usable(points), pools._with_results(results))


def _reproduces(
    listing: Listing,
    points: Float[HostArray, "point parameter"],
    chosen: Int[HostArray, "trial cluster"],
    whole: Float[AnyArray, "point trial"],
) -> bool:
    if is_traced(whole):  # the function closes over a tracer, so take the listing that assumes less
        return listing.in_place
    whole, logs = np.asarray(whole), np.asarray(listing.log_probabilities(points))
    defined = ~np.isnan(whole).all(1)
    if not listing.in_place:
        listing.check_totals(np.exp(logs[defined]))
    summed = np.stack([logs[:, each].sum(1) for each in chosen], axis=1)
    # In place, each cluster brings the error that `check_totals` allows.
    slack = 1e-6 * chosen.shape[1] if listing.in_place else 1e-8
    return bool((np.isclose(summed, whole, rtol=1e-10, atol=slack) | np.isnan(whole)).all())
