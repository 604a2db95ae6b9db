"""Laplace's approximation, on the host. It chooses the curve's range, and shows the sampler the way."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import optimize, sparse
from scipy.linalg import block_diag

from jaxpool.bayes.trend.curves import Curve, knots_among
from jaxpool.bayes.trend.model import CENTRE, RANGE_SPREAD, TrendModel
from jaxpool.core.arrays import HostArray

PAD = 8  # periods, knots and cells are padded to a multiple of this, so that seasons share a program
_DIFFERENCE = 1e-3  # for derivatives, which need be only rough
_LONGEST_STEP = 3.0  # in any logit: a likelihood that flattens out sends Newton's step far astray
_NEWTON_STEPS, _HALVINGS, _GAIN = 60, 20, 1e-3


class Quadratic(NamedTuple):
    """A log-likelihood near some logits."""

    logit: Float[HostArray, " cell"]
    slope: Float[HostArray, " cell"]
    information: Float[HostArray, " cell"]


class Information(NamedTuple):
    """About the weights, from the data alone. The first effect's owners are independent, given the rest."""

    first: Float[HostArray, "owner weight weight"]
    cross: Float[HostArray, "owner weight rest"]
    rest: Float[HostArray, "rest rest"]

    def eliminated(self) -> tuple[Float[HostArray, "first rest"], Float[HostArray, "rest rest"]]:
        """The first effect's regression on the rest, and the information on those once it is integrated."""
        regression = np.linalg.solve(self.first + np.eye(self.first.shape[1]), self.cross)
        regression = regression.reshape(-1, len(self.rest))
        return regression, self.rest - self.cross.reshape(regression.shape).T @ regression

    def solve(self, pull: Float[HostArray, " every"]) -> tuple[Float[HostArray, " every"], float]:
        """With the prior's precision added. Also the log-determinant of that sum."""
        regression, reduced = self.eliminated()
        own, reduced = self.first + np.eye(self.first.shape[1]), reduced + np.eye(len(reduced))
        first, rest = np.split(pull, [len(regression)])
        rest = np.linalg.solve(reduced, rest - first @ regression)
        first = np.linalg.solve(own, first.reshape(len(own), -1, 1)).ravel() - regression @ rest
        return np.concatenate([first, rest]), np.linalg.slogdet(own)[1].sum() + np.linalg.slogdet(reduced)[1]


class Design:
    """The linear map from standard normal weights to logits, at one range and one scale for each effect."""

    def __init__(self, model: TrendModel, reach: float, scales: Float[HostArray, " effect"]):
        self.curve, self.scales = Curve(model.kernel, knots_among(model.times), reach), scales
        basis, cells, effects = self.curve.basis(model.times), len(model.time), model.effects
        basis = np.pad(basis, [(0, -n % PAD) for n in basis.shape])
        self.bases = [
            s * (basis if x.curved else np.ones((1, 1))) for x, s in zip(effects, scales, strict=True)
        ]
        self.owners, self.rest = (
            effects[0].owners,
            block_diag(
                *(np.kron(np.eye(x.owners), b) for x, b in zip(effects[1:], self.bases[1:], strict=True))
            ),
        )
        # A cell takes one of each effect's values: its owner's, at its time.
        starts = np.cumsum([0, *(x.owners * len(b) for x, b in zip(effects, self.bases, strict=True))])
        self.taken = [x.owner * len(basis) + model.time if x.curved else x.owner for x in effects]
        self._places, self._split, self._values = np.stack(self.taken, 1) + starts[:-1], starts[1], starts[-1]
        self._rows = np.arange(cells + 1) * len(effects)
        self.size = self.owners * self.bases[0].shape[1] + self.rest.shape[1]

    def _picking(self, weight: Float[HostArray, " cell"]) -> sparse.csr_array:
        entries = np.repeat(weight, self._places.shape[1]), self._places.ravel(), self._rows
        return sparse.csr_array(entries, shape=(len(weight), self._values))

    def logits(self, weights: Float[HostArray, " every"]) -> Float[HostArray, " cell"]:
        first, rest = np.split(weights, [self.size - self.rest.shape[1]])
        values = (first.reshape(self.owners, -1) @ self.bases[0].T).ravel(), self.rest @ rest
        return CENTRE + np.concatenate(values)[self._places].sum(1)

    def pull(self, force: Float[HostArray, " cell"]) -> Float[HostArray, " every"]:
        """The transpose of the map."""
        sums = np.bincount(self._places.ravel(), np.repeat(force, self._places.shape[1]), self._values)
        first, rest = np.split(sums, [self._split])
        return np.concatenate([(first.reshape(self.owners, -1) @ self.bases[0]).ravel(), rest @ self.rest])

    def information(self, weight: Float[HostArray, " cell"]) -> Information:
        root, basis, split = self._picking(np.sqrt(weight)), self.bases[0], self._split
        shared = root.T @ root
        own, mixed = shared.diagonal()[:split].reshape(self.owners, 1, -1), shared[:, split:] @ self.rest
        cross = basis.T @ mixed[:split].reshape(self.owners, len(basis), -1)
        return Information((basis.T * own) @ basis, cross, self.rest.T @ mixed[split:])


@dataclasses.dataclass(frozen=True)
class Approximation:
    design: Design
    shift: Float[HostArray, " uncertain"]  # of the assay's accuracy
    quadratic: Quadratic  # at the mode of the weights
    log_evidence: float


def _by_cell(
    model: TrendModel, logit: Float[HostArray, " cell"], shift: Float[HostArray, " uncertain"]
) -> Float[HostArray, " cell"]:
    return np.bincount(model.evidence.cell, np.concatenate(model.evidence.terms(logit, shift)), len(logit))


def expand(
    model: TrendModel, logit: Float[HostArray, " cell"], shift: Float[HostArray, " uncertain"]
) -> Quadratic:
    below, here, above = (_by_cell(model, logit + x, shift) for x in (-_DIFFERENCE, 0, _DIFFERENCE))
    information = np.maximum((2 * here - below - above) / _DIFFERENCE**2, 0)
    return Quadratic(logit, (above - below) / (2 * _DIFFERENCE), information)


def _at_mode(
    model: TrendModel, design: Design, shift: Float[HostArray, " uncertain"], near: Quadratic
) -> Approximation:
    def height(weights: HostArray) -> float:
        return _by_cell(model, design.logits(weights), shift).sum() - weights @ weights / 2

    force = near.slope + near.information * (near.logit - CENTRE)
    weights = design.information(near.information).solve(design.pull(force))[0]
    here = height(weights)
    for _ in range(_NEWTON_STEPS):
        near = expand(model, design.logits(weights), shift)
        slope = design.pull(near.slope) - weights
        step, log_determinant = design.information(near.information).solve(slope)
        if slope @ step < _GAIN:
            break
        step /= max(1, abs(design.logits(step) - CENTRE).max() / _LONGEST_STEP)
        for _ in range(_HALVINGS):
            if (there := height(weights + step)) > here:
                break
            step /= 2
        else:
            break
        weights, here = weights + step, there
    return Approximation(design, shift, near, here - log_determinant / 2)


def _first_guess(model: TrendModel, shift: Float[HostArray, " uncertain"]) -> Quadratic:
    """The best constant prevalence, as one observation spread over the cells."""
    logits, cells = np.arange(-16.0, 6), len(model.time)
    heights = [_by_cell(model, np.full(cells, x), shift).sum() - (x - CENTRE) ** 2 / 32 for x in logits]
    return Quadratic(np.full(cells, logits[np.argmax(heights)]), np.zeros(cells), np.full(cells, 10 / cells))


def approximate(model: TrendModel) -> Approximation:
    """At the mode of the logs of the range and the scales, and of the accuracy, with weights integrated."""
    priors, floors = np.array([(effect.prior, effect.floor) for effect in model.effects]).T
    scales, uncertain = len(priors) - 1, len(model.evidence.uncertain)
    near = _first_guess(model, np.zeros(uncertain))
    best: Approximation | None = None

    def depth(point: HostArray) -> float:
        nonlocal best
        (reach,), logs, shift = np.split(point, [1, 1 + scales])
        design = Design(
            model, model.usual_range * np.exp(reach), floors + priors * np.exp(np.append(logs, 0))
        )
        found = _at_mode(model, design, shift, near if best is None else best.quadratic)
        prior = logs.sum() - ((design.scales / priors) ** 2).sum() / 2 - (reach / RANGE_SPREAD) ** 2 / 2
        total = found.log_evidence + prior + float(model.evidence.log_prior(shift))
        if best is None or total > best.log_evidence:
            best = dataclasses.replace(found, log_evidence=total)
        return -total

    start = np.concatenate([[0], np.full(scales, -0.7), np.zeros(uncertain)])
    simplex = start + np.vstack([0 * start, -0.6 * np.eye(len(start))])
    bounds = [(-5, 4)] + [(-8, 2.5)] * scales + [(-8, 8)] * uncertain
    options = {"initial_simplex": simplex, "xatol": 0.1, "fatol": 0.05, "maxfev": 60 * len(start)}
    optimize.minimize(depth, start, method="Nelder-Mead", bounds=bounds, options=options)
    assert best is not None
    return best
