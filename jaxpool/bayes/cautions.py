"""Where the data leave a result to the prior, and how to say so."""

import numpy as np
from jaxtyping import Bool

from jaxpool.bayes.binding import Setup
from jaxpool.bayes.density import Marginal
from jaxpool.bayes.engines.grid_density import Rows
from jaxpool.core.arrays import AnyArray
from jaxpool.core.batching.datasets import map_datasets
from jaxpool.models.base import Problem
from jaxpool.models.clustered.problem import ClusteredProblem


def weaknesses(setup: Setup) -> tuple[Bool[AnyArray, "dataset"], Bool[AnyArray, "dataset"]]:
    """For each dataset: whether it holds no test, and whether it cannot measure a correlation."""
    assert isinstance(setup.target.likelihood, Marginal)
    rows = Rows(setup.target.likelihood.problem, np.arange(setup.total))
    return map_datasets(_weaknesses, Rows.bound, rows)


def _weaknesses(problem: Problem) -> tuple[Bool[AnyArray, ""], Bool[AnyArray, ""]]:
    alone = (
        problem.tally.weight @ (problem.tally.individuals() > 0) < 2
        if isinstance(problem, ClusteredProblem)
        else False
    )
    return problem.empty(), ~problem.identified() | alone


def cautions_for(setup: Setup) -> list[str]:
    """Where the design leaves a parameter to its prior."""
    if setup.hierarchy:
        empty, sizes = bool(setup.data._empty()), [1, *(len(level.labels) for level in setup.levels)]
        idle = [
            level.name
            for level, above in zip(setup.levels, sizes, strict=False)
            if len(level.labels) == above
        ]
        unmeasured = sizes[1] == 1
    else:
        (empty, unmeasured), idle = (bool(flag[0]) for flag in weaknesses(setup)), []
    if empty:
        return ["The data hold no test, so this is the prior."]
    if unmeasured:
        return [
            "One cluster, or one pool in each, cannot measure how clusters vary, so the correlation and the "
            "limits of the mean prevalence rest on the prior. For these individuals alone, use Independent."
        ]
    return [
        f"Each {name} is alone in its parent, so only the prior splits the clustering between them."
        for name in idle
    ]


def notes_for(setup: Setup, method: str) -> list[str]:
    notes = ["SVI is an approximation, and its intervals tend to be too narrow."] * (method == "svi")
    data = setup.data
    if data._trials is None or data._empty():
        return notes
    if not data._results.any():
        clustered = setup.built_in and bool({"correlation", "sd"} & set(setup.priors))
        rest = ", which depends on the prior of the clustering too" * clustered
        notes.append(f"No pool is positive: the data give only an upper limit{rest}.")
    if (data._results == data._trials).all():
        notes.append("Every pool is positive: the data give only a lower limit, and the rest is the prior.")
    return notes
