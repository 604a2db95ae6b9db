"""The score's mean, and the derivatives at the bounds."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.core.batching.datasets import map_datasets
from jaxpool.errors import InputError
from jaxpool.inference.checking.distribution import Slopes, slopes_of, value_and_score
from jaxpool.inference.checking.verdicts import BOUNDS, SAMPLER, SCORE, Verdict
from jaxpool.models.base import Model, Problem
from jaxpool.protocols.base import Data

# A likelihood ratio has mean 1 at most, so true draws favour a given rival by e^20 with chance under e^-20.
_EVIDENCE = 20.0
_MOST_PARAMETERS = 24  # that are tried one by one
_INSET = 1e-12  # of its range, from which a search approaches a bound


class Expansion(NamedTuple):
    value: Float[AnyArray, "*batch"]
    score: Float[AnyArray, "*batch parameter"]
    hessian: Float[AnyArray, "*batch parameter parameter"]


def _expand(problem: Problem, vector: Float[Array, "parameter"]) -> Expansion:
    def slope(vector: Array) -> tuple[AnyArray, Slopes]:
        found = value_and_score(problem, vector)
        return found.score, found

    hessian, (value, score) = jax.jacfwd(slope, has_aux=True)(vector)
    return Expansion(value, score, hessian)


def expand(model: Model, vector: Float[HostArray, "... parameter"], data: Data) -> Expansion:
    return Expansion(*map(np.asarray, map_datasets(_expand, model._bind, data, vector)))


def _tried(model: Model) -> list[int]:
    return np.unique(np.linspace(0, len(model.parameter_names) - 1, _MOST_PARAMETERS).astype(int)).tolist()


def _moved(vector: HostArray, index: int, value: float) -> HostArray:
    return np.where(np.arange(len(vector)) == index, value, vector)


def _valid(model: Model, vector: HostArray) -> bool:
    """Not every corner of the box need be."""
    try:
        model._parameters.pack(model._parameters.unpack(vector))
    except InputError:
        return False
    return True


def _room(model: Model, vector: HostArray) -> HostArray:
    return np.minimum(
        np.minimum(vector - model._parameters.lower, model._parameters.upper - vector), 1 + abs(vector)
    )


def judge_gradient(model: Model, vector: Float[HostArray, "parameter"], data: Data) -> Iterator[Verdict]:
    """Against differences, which `stop_gradient` or a wrong rule for a derivative cannot deceive."""
    here, names = expand(model, vector, data), model.parameter_names
    possible = np.isfinite(here.value)
    if not np.isfinite(here.score[possible]).all() or not np.isfinite(here.hessian[possible]).all():
        yield Verdict(SCORE, "At these parameters a derivative of the log-likelihood is not finite.")
        return
    for i in _tried(model):
        steps = _room(model, vector)[i] * np.array([1e-3, 1e-4, 1e-5])
        points = np.array([_moved(vector, i, vector[i] + sign * step) for sign in (1, -1) for step in steps])
        if not steps[0] or not possible.any() or not all(_valid(model, x) for x in points):
            continue
        up, down = expand(model, points[:, None], data).value[:, possible].reshape(2, len(steps), -1)
        with np.errstate(invalid="ignore"):
            slopes, score = (up - down) / (2 * steps[:, None]), here.score[possible, i]
        slack = 1e-3 * np.abs(score).max() + 1e-9 * (1 + np.abs(here.value[possible]).max()) / steps[0]
        # At a kink, as of `maximum`, the slopes on the two sides differ and either will do.
        slack = slack + abs(up[-1] + down[-1] - 2 * here.value[possible]) / steps[-1]
        for at in np.flatnonzero((abs(slopes - score[None]) > slack[None]).all(0))[:1]:
            yield Verdict(
                SCORE,
                f"The derivative in {names[i]} is {score[at]:.6g} where the log-likelihood's slope is "
                f"{slopes[1, at]:.6g}. Look for stop_gradient, rounding, or a custom derivative.",
            )


def judge_drawn_score(model: Model, vector: Float[HostArray, "parameter"], drawn: Data) -> Iterator[Verdict]:
    """A mean far from 0 counts only if a step that way fits better, since a score can be very skewed."""
    here = slopes_of(model, vector, drawn)
    sound = np.isfinite(here.value) & np.isfinite(here.score).all(1)
    if not sound.all():
        if not np.isfinite(here.value).all():
            yield Verdict(SAMPLER, "It draws datasets whose log-likelihood is not finite.")
        return
    total, squares, room = here.score.sum(0), (here.score**2).sum(0), _room(model, vector)
    z = np.where(room > 0, abs(total) / np.sqrt(np.maximum(squares, 1e-300)), 0)
    yield from (Verdict(SCORE), Verdict(SAMPLER))
    for i in (i for i in np.argsort(-z)[:3] if z[i] > 4):
        for step in np.clip(total[i] / squares[i] * np.array([0.25, 1, 4]), -room[i] / 2, room[i] / 2):
            rival, name = _moved(vector, i, vector[i] + step), model.parameter_names[i]
            if _valid(model, rival) and (slopes_of(model, rival, drawn).value - here.value).sum() > _EVIDENCE:
                mean, error = here.score[:, i].mean(), here.score[:, i].std() / np.sqrt(len(sound))
                yield Verdict(
                    SCORE, f"Over the draws, the score of {name} has mean {mean:.4g} ± {error:.2g}."
                )
                yield Verdict(
                    SAMPLER,
                    f"Data drawn with {name} = {vector[i]:.4g} are fitted far better by {rival[i]:.4g}.",
                )
                return


def judge_bounds(model: Model, vector: Float[HostArray, "parameter"], data: Data) -> Iterator[Verdict]:
    """Each parameter in turn, just inside each bound and on it, for the datasets that are possible there."""
    lower, upper, names = model._parameters.lower, model._parameters.upper, model.parameter_names
    yield Verdict(BOUNDS)
    for i, (bounds, sign) in itertools.product(_tried(model), ((lower, 1), (upper, -1))):
        bound, span = bounds[i], upper[i] - lower[i]
        if not np.isfinite(bound) or not _valid(model, _moved(vector, i, bound)):
            continue
        near = bound + sign * (_INSET * (span if span < np.inf else 1) + 1e-14 * abs(bound))
        found = expand(model, np.array([[_moved(vector, i, x)] for x in (near, bound)]), data)
        inside, on = (_not_finite(Expansion(*(x[row] for x in found))) for row in range(2))
        if inside:
            yield Verdict(BOUNDS, f"Just inside {names[i]} = {bound:g}, {inside}, so a fit can fail there.")
        elif on:
            yield Verdict(
                BOUNDS,
                f"At {names[i]} = {bound:g}, {on}. A fit stays just inside, where all is finite, but a score "
                "or an information on the bound will be NaN. Look for a logarithm or a root of 0.",
            )


def _not_finite(found: Expansion) -> str | None:
    possible = ~(found.value < -1e100)
    for name, values in zip(("log-likelihood", "score", "second derivative"), found, strict=True):
        if len(wrong := values[possible][~np.isfinite(values[possible])]):
            return f"the {name} is {wrong[0]}"
    return None
