"""Whether a user's `sample_prevalence` and `assay` draw from the user's log-likelihood."""

import functools
from collections.abc import Callable, Hashable

import jax
import numpy as np
from jaxtyping import Float

from jaxpool.core.arrays import AnyArray, HostArray
from jaxpool.core.trees import is_traced
from jaxpool.inference.simulation.listing import at_once
from jaxpool.models.custom import CustomModel
from jaxpool.protocols.base import Data
from jaxpool.protocols.pools.data import Pools

# A likelihood ratio has mean 1 at most, so true draws favour a given rival by e^25 with chance under e^-25.
_EVIDENCE = 25.0
_STEPS = (0.01, 0.04, 0.15, 0.6)
_MOST_DIRECTIONS, _MOST_POINTS = 6, 3
_RESULTS, _FEWEST, _MOST = 2**15, 4, 2048  # results in all, and datasets, that a check draws

Draw = Callable[[CustomModel, HostArray, Data, int], Data]


def disagreement(model: CustomModel, vector: AnyArray, data: Data, draw: Draw) -> str | None:
    """Why the draws do not follow the likelihood, if that can be shown. It uses none of the user's keys."""
    if is_traced(model.assay):
        return None
    if name := _ignored(model, vector, data._clusters):
        return f"sample_prevalence does not use {name}, and the results would be drawn with {model.assay}"
    if is_traced(data):
        return None
    points = np.array([model._start]) if is_traced(vector) else np.asarray(vector, float)
    points = np.unique(points.reshape(-1, points.shape[-1]), axis=0)
    points = points[np.unique(np.linspace(0, len(points) - 1, _MOST_POINTS).astype(int))]
    one = data._take(np.zeros((), int)) if data.batch_shape else data
    # Taken from a batch of designs its sizes would be traced, which a dilution curve cannot take.
    design = _Design(one._regrouped(one.cluster) if isinstance(one, Pools) else one)
    reasons = (at_once(functools.partial(_refuted, model, tuple(x.tolist()), design, draw)) for x in points)
    return next(filter(None, reasons), None)


def _ignored(model: CustomModel, vector: AnyArray, clusters: int) -> str | None:
    """A parameter that cannot reach the draws, unless the assay already has its value."""
    accuracy = np.append(model.assay.sensitivity, model.assay.specificity)
    known = np.concatenate([accuracy, 1 - accuracy, np.ravel(getattr(model.assay.dilution, "strength", []))])
    for name in _unread(model, clusters):
        value = model._parameters.unpack(vector)[name]
        if is_traced(value) or not np.isclose(np.reshape(value, (-1, 1)), known[None], 0, 1e-12).any(1).all():
            return name
    return None


@functools.lru_cache(maxsize=32)
def _unread(model: CustomModel, clusters: int) -> list[str]:
    assert model._draw is not None
    function, params = model._draw.function, model._parameters.unpack(np.array(model._start))
    program = jax.make_jaxpr(lambda params, key: function(key, params, clusters))(
        params, jax.random.key(0)
    ).jaxpr
    read = {id(x) for x in program.outvars} | {id(x) for step in program.eqns for x in step.invars}
    return [name for name, x in zip(sorted(params), program.invars, strict=False) if id(x) not in read]


class _Design:
    """One dataset as the key of a cache."""

    def __init__(self, data: Data):
        leaves, structure = jax.tree.flatten(data)
        self.data = data
        self.key: Hashable = structure, *(np.asarray(x).tobytes() for x in leaves)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Design) and self.key == other.key


@functools.lru_cache(maxsize=32)  # a study asks again for every chunk
def _refuted(model: CustomModel, point: tuple[float, ...], design: _Design, draw: Draw) -> str | None:
    vector = np.array(point)
    drawn = draw(model, vector, design.data, int(np.clip(_RESULTS // design.data._width, _FEWEST, _MOST)))
    rivals = np.concatenate([vector[None], _rivals(model, vector)])
    logs = model.log_likelihood(model._parameters.unpack(rivals[:, None]), drawn)
    if is_traced(logs):  # a function closes over a tracer
        return None
    logs = np.asarray(logs)
    if np.isneginf(logs[0]).any():
        return "it draws results that the log-likelihood calls impossible"
    with np.errstate(invalid="ignore"):
        gains = np.nan_to_num((logs - logs[:1]).sum(1), nan=0)
    if gains.max() < _EVIDENCE:
        return None
    best = rivals[gains.argmax()]
    at = abs(best - vector).argmax()
    return (
        f"data drawn with {model.parameter_names[at]} = {vector[at]:.4g} are fitted far better "
        f"by {best[at]:.4g}"
    )


def _rivals(model: CustomModel, vector: Float[HostArray, "parameter"]) -> Float[HostArray, "rival parameter"]:
    """Steps of several lengths either way, for each parameter, or for groups if they are many."""
    lower, upper = np.array(model._parameters.lower), np.array(model._parameters.upper)
    room = np.minimum(vector - lower, upper - vector)
    scale = np.where(np.isfinite(room) & (room > 0), room, np.minimum(1 + abs(vector), upper - lower))
    groups = min(len(vector), _MOST_DIRECTIONS)
    moved = np.arange(groups)[:, None] == np.arange(len(vector))[None] * groups // len(vector)
    steps = np.concatenate([sign * step * moved for step in _STEPS for sign in (-1, 1)])
    return np.clip(vector[None] + steps * scale[None], lower[None], upper[None])
