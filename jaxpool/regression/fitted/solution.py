"""The maximum-likelihood fit, in whitened coordinates, and what it says about any linear combination."""

import contextlib
import dataclasses

import numpy as np
from jaxtyping import Float

from jaxpool.core.arrays import HostArray
from jaxpool.errors import InputError
from jaxpool.files.messages import notify
from jaxpool.inference.derivatives import fisher_information, score
from jaxpool.inference.fitting import Fit, fit
from jaxpool.inference.status import Status
from jaxpool.models.parameters import Params
from jaxpool.regression.fitted.separation import Separation, find_separation
from jaxpool.regression.formulas.basis import whitening
from jaxpool.regression.formulas.records import Records
from jaxpool.regression.likelihood.model import MOST_POINTS, SPREADS, Regression, ScaledRegression

_HUGE_SD = 8.0
_ROUGH = 1e-3  # a change in the log-likelihood, on doubling the points, that calls for more


@dataclasses.dataclass(frozen=True)
class Specification:
    records: Records
    link: str
    clustering: str | None
    points: int

    @property
    def spread_name(self) -> str | None:
        return SPREADS[self.clustering].name if self.clustering else None

    def model(
        self, covariates: Float[HostArray, "row column"], offset: Float[HostArray, "row"] | None = None
    ) -> Regression:
        records = self.records
        model = Regression(
            covariates,
            link=self.link,
            assay=records.assay,
            pool=records.pool,
            clustering=self.clustering,
            offset=offset,
            points=self.points,
        )
        return model if records.typical is None else ScaledRegression.of(model, records.typical)

    def highest(
        self, covariates: Float[HostArray, "row column"], offset: Float[HostArray, "row"] | None = None
    ) -> float:
        """The log-likelihood's supremum, or NaN. Columns of 0 pad the model, so that it compiles once."""
        spare = self.records.matrix.shape[1] - covariates.shape[1]
        found = fit(self.model(np.pad(covariates, ((0, 0), (0, spare))), offset), self.records.data)
        return np.nan if found.status == Status.NOT_CONVERGED else float(found.log_likelihood)


@dataclasses.dataclass(frozen=True)
class Solution:
    specification: Specification
    transform: Float[HostArray, "coefficient coefficient"]  # from whitened coefficients to the formula's
    whitened: Float[HostArray, "row coefficient"]  # the covariates
    vector: Float[HostArray, "parameter"]  # whitened coefficients, then any spread
    covariance: Float[HostArray, "parameter parameter"]  # 0 along what is on a bound or infinite
    log_likelihood: float
    status: Status
    separation: Separation | None = None

    @property
    def size(self) -> int:
        return len(self.transform)

    @property
    def sound(self) -> bool:
        return self.status <= Status.BOUNDARY

    @property
    def spread(self) -> float:
        return float(self.vector[-1]) if self.specification.clustering else 0.0

    def combine(
        self, rows: Float[HostArray, "row coefficient"]
    ) -> tuple[Float[HostArray, "row"], Float[HostArray, "row"]]:
        """The estimates of `rows @ coefficients`, and their standard errors."""
        directions, k = rows @ self.transform, self.size
        estimate = directions @ self.vector[:k]
        error = np.sqrt(np.maximum((directions @ self.covariance[:k, :k] * directions).sum(1), 0))
        if self.separation is not None:
            limit = self.separation.limits(directions)
            estimate, error = np.where(limit == 0, estimate, limit), np.where(limit == 0, error, np.nan)
        return (estimate, error) if self.sound else (estimate * np.nan, error * np.nan)


def solve(specification: Specification, *, refine: bool) -> Solution:
    """With `refine`, the quadrature's points are doubled until they are enough."""
    records = specification.records
    transform = whitening(records.matrix, records.encoding.names)
    if records.typical is not None:
        with contextlib.suppress(InputError):  # some coefficient rests on the far rows alone
            transform = whitening(records.matrix[records.typical], records.encoding.names)
    whitened = records.matrix @ transform
    while True:
        model = specification.model(whitened)
        found = fit(model, records.data)
        finer = dataclasses.replace(specification, points=min(2 * specification.points, MOST_POINTS))
        change = _quadrature_error(finer, model, found)
        # A rough rule's errors can also keep the climb from settling.
        rough = change > _ROUGH or (change > _ROUGH / 1000 and found.status == Status.NOT_CONVERGED)
        if not (rough and refine and finer.points > specification.points):
            break
        specification = finer
    if change > _ROUGH:
        notify(
            f"Quadrature with {specification.points} points is rough: the log-likelihood is off by about "
            f"{change:.2g}. Give more points, or use the Bayesian route."
        )
    vector, status = np.asarray(model._parameters.join(found.params)), Status(int(found.status))
    covariance, value = np.nan_to_num(found.covariance), float(found.log_likelihood)
    solution = Solution(specification, transform, whitened, vector, covariance, value, status)
    if np.isfinite(vector).all() and (not solution.sound or np.diagonal(covariance).max() > 1e4):
        solution = _examine(solution, model, found.params)
    if not solution.sound:
        notify(_failure(solution))
    if solution.status == Status.NOT_CONVERGED:
        return dataclasses.replace(solution, log_likelihood=np.nan)
    return solution


def _quadrature_error(finer: Specification, model: Regression, found: Fit) -> float:
    if (
        model.clustering != "normal"
        or not found.params["sd"] > 0
        or np.isnan(found.params["coefficients"]).any()
    ):
        return 0.0
    if finer.points == model.points:
        finer = dataclasses.replace(finer, points=3 * model.points // 4)
    value = finer.model(np.asarray(model.covariates)).log_likelihood(found.params, finer.records.data)
    return abs(float(value) - float(found.log_likelihood))


def _examine(solution: Solution, model: Regression, params: Params) -> Solution:
    """If the likelihood is flat only where coefficients run to infinity, the rest of the fit stands."""
    records, k = solution.specification.records, solution.size
    information = np.asarray(fisher_information(model, params, records.data, kind="observed"))
    if not np.isfinite(information[:k, :k]).all():
        return solution
    values, vectors = np.linalg.eigh(information[:k, :k])
    flat = abs(values) < 1e-6 + 1e-8 * values.max()
    eta = solution.whitened @ solution.vector[:k]
    separation = find_separation(records, model.link, eta, solution.whitened, vectors[:, flat])
    if separation is None:
        return (
            dataclasses.replace(solution, status=max(solution.status, Status.NOT_IDENTIFIED))
            if flat.any()
            else solution
        )
    notify(separation.describe(records, solution.transform))
    if flat.all():  # with every prevalence on a bound, clusters cannot vary
        solution = dataclasses.replace(solution, vector=solution.vector * (np.arange(len(information)) < k))
    free = np.pad(vectors[:, ~flat], ((0, len(information) - k), (0, 0)))
    if solution.spread > 0 and (model.clustering == "normal" or solution.spread < 1):
        free = np.hstack([free, np.eye(k + 1)[:, -1:]])
    curvature = free.T @ np.nan_to_num(information) @ free
    slope = free.T @ np.nan_to_num(model._parameters.join(score(model, params, records.data)))
    if (np.linalg.eigvalsh(curvature) < 1e-6).any() or slope @ np.linalg.solve(curvature, slope) > 1e-6:
        return dataclasses.replace(solution, status=max(solution.status, Status.NOT_IDENTIFIED))
    covariance = free @ np.linalg.inv(curvature) @ free.T
    return dataclasses.replace(solution, covariance=covariance, status=Status.BOUNDARY, separation=separation)


def _failure(solution: Solution) -> str:
    if solution.specification.clustering == "normal" and solution.spread > _HUGE_SD:
        return (
            "The sd grows without limit, as when the pools of each cluster all agree, so there are no "
            "estimates. Use the Bayesian route."
        )
    if solution.status == Status.NOT_CONVERGED:
        return "The fit has not converged, so there are no estimates. Try fewer terms, or the Bayesian route."
    hint = " Clustering needs clusters with two or more pools." * bool(solution.specification.clustering)
    return (
        "The model is not identified: other coefficients fit these pools equally well, so there are no "
        f"estimates. The pools must differ in each covariate.{hint}"
    )
