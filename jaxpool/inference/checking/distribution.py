"""A model's distribution over the results of a design: by a list of its outcomes, or else from draws."""

import copy
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.core.batching.datasets import map_datasets
from jaxpool.errors import InputError
from jaxpool.inference.checking import frequencies
from jaxpool.inference.checking.verdicts import TOTAL, Verdict, judge_draws, judge_total
from jaxpool.inference.simulation.listing import Listing, find_listing
from jaxpool.models.base import Model, Problem
from jaxpool.models.coinfection.model import Coinfection
from jaxpool.models.coinfection.problem import JointProblem
from jaxpool.models.custom import CustomModel
from jaxpool.protocols.base import Data
from jaxpool.protocols.pools.listing import MOST_OUTCOMES

WHERE = "At these parameters"


def list_outcomes(
    model: Model, vector: Float[HostArray, "parameter"], design: Data
) -> Listing | Verdict | None:
    """Or the fault that stands in the way."""
    sampled = isinstance(model, CustomModel) and model._draw is not None
    if isinstance(model, CustomModel):  # with a sampler to fall back on, the listing would not complain
        model = copy.copy(model)
        model._draw = None
    try:
        listing = find_listing(model, design, MOST_OUTCOMES, vector, nearby=True)
        if listing is not None:
            listing.probabilities(vector)
    except InputError as error:
        # Clusters that depend on each other are no fault, if the model can be drawn from.
        return None if sampled and "not 1" not in str(error) else Verdict(TOTAL, str(error))
    return listing


class Slopes(NamedTuple):
    value: Float[AnyArray, "*batch"]
    score: Float[AnyArray, "*batch parameter"]


def slopes_of(model: Model, vector: Float[HostArray, "parameter"], data: Data) -> Slopes:
    """With no check of the data, which a faulty sampler may have drawn."""
    return Slopes(*map(np.asarray, map_datasets(value_and_score, model._bind, data, vector)))


def value_and_score(problem: Problem, vector: Float[Array, "parameter"]) -> Slopes:
    score, value = jax.jacfwd(lambda x: (problem.closed_log_likelihood(x),) * 2, has_aux=True)(vector)
    return Slopes(value, score)


def judge_listed(listing: Listing, vector: Float[HostArray, "parameter"], drawn: Data) -> Iterator[Verdict]:
    """The clusters of one design pool their draws."""
    listed, (first, _) = listing.outcomes, listing.spans()
    probability, results = np.asarray(listing.probabilities(vector)), np.asarray(drawn._results)
    radix = np.asarray(listed.pools.count).reshape(-1, listed.pools._width) + 1
    stride = np.broadcast_to(np.cumprod(radix, 1) // radix, (len(probability), radix.shape[1]))
    steps = results * stride[first[listed.cluster], listed.slot][None]
    codes = first[:, None] + np.stack([steps[:, listed.cluster == each].sum(1) for each in range(len(first))])
    count = np.bincount(codes.ravel(), minlength=len(probability))
    for design, clusters in enumerate(np.bincount(listed.design)):
        own = listed.owner == design
        where = f"In the cluster of row {np.argmax(listed.design[listed.cluster] == design)}"
        labels = np.asarray(listed.pools.positive)[own]
        yield judge_draws(labels, probability[own], count[own], clusters * len(results), where)


def judge_whole(
    model: Model, vector: Float[HostArray, "parameter"], drawn: Data, *, total: bool
) -> Iterator[Verdict]:
    """This says something only if the design has few outcomes."""
    results, one = np.asarray(drawn._results), drawn._take(np.zeros((), int))
    if isinstance(model, Coinfection):
        yield from _judge_pairs(model, vector, one)
    elif not (results % 1).any():

        def logs(outcomes: HostArray) -> HostArray:
            return np.asarray(slopes_of(model, vector, one._with_results(outcomes)).value)

        yield from frequencies.judge(results, frequencies.in_blocks(logs, len(results)), WHERE, total=total)


def _judge_pairs(model: Coinfection, vector: Float[HostArray, "parameter"], data: Data) -> Iterator[Verdict]:
    """Its likelihood leaves out the multinomial coefficients, but its list of outcomes has them."""
    if model._bind_outcomes(data._take(np.zeros(1, int))) is not None:
        expected = map_datasets(_expected_pools, model._bind_outcomes, data, vector)
        yield judge_total(float(expected / model._check(data).count.sum()), WHERE)


def _expected_pools(outcomes: JointProblem, vector: Float[Array, "parameter"]) -> Float[Array, ""]:
    return (
        outcomes.tally.weight * jax.numpy.exp(outcomes.tally.log_probabilities(outcomes.joint(vector)))
    ).sum()
