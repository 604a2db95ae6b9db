"""A fitted regression, and what can be asked of it."""

import functools
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxpool.core import checks
from jaxpool.core.arrays import HostArray
from jaxpool.errors import InputError
from jaxpool.files.cells.labels import as_list
from jaxpool.files.sources import Source
from jaxpool.inference.display import Displayed, Report
from jaxpool.regression.fitted import limits, prediction, residuals, testing
from jaxpool.regression.fitted.solution import Solution
from jaxpool.regression.likelihood.model import Regression


class RegressionFit(Displayed):
    """A regression fitted by maximum likelihood. If the fit failed, every estimate is NaN.

    Attributes:
        coefficients: A Series, on the scale of the link. Under separation some are infinite.
        standard_errors: From the observed information.
        sd: Of the random intercept, or None.
        correlation: Of beta clustering, or None.
        points: That the quadrature used, or None.
        log_likelihood: At the estimates.
        aic: Akaike's criterion, which counts `sd` or `correlation` as a parameter.
        status: A `Status`. Separation, and a spread of 0, are on the boundary.
        converged: True for a maximum inside the bounds or on them.
        data: The `Pools` or `Retests` that were fitted.
    """

    def __init__(self, solution: Solution):
        specification, self._solution = solution.specification, solution
        self._records, self.data = specification.records, specification.records.data
        self._encoding = self._records.encoding
        names = pd.Index(self._encoding.names, name="term")
        estimate, error = solution.combine(np.eye(solution.size))
        self.coefficients = pd.Series(estimate, names, name="estimate")
        self.standard_errors = pd.Series(error, names, name="standard_error")
        self._spread = solution.spread if solution.sound else np.nan
        self.sd = self._spread if specification.clustering == "normal" else None
        self.correlation = self._spread if specification.clustering == "beta" else None
        self.points = None if self.sd is None else specification.points
        self.log_likelihood, self.status, self.converged = (
            solution.log_likelihood,
            solution.status,
            solution.sound,
        )
        self.aic = 2 * (len(solution.vector) - self.log_likelihood)

    @property
    def covariance(self) -> pd.DataFrame:
        """Of the coefficients."""
        solution, known, names = (
            self._solution,
            self.standard_errors.notna().to_numpy(),
            self.coefficients.index,
        )
        matrix = (
            solution.transform @ solution.covariance[: solution.size, : solution.size] @ solution.transform.T
        )
        return pd.DataFrame(np.where(np.outer(known, known), matrix, np.nan), names, names)

    @functools.cached_property
    def model(self) -> Regression:
        """The model on arrays, for `simulate`, studies and the rest, with `params` and `data`."""
        return self._solution.specification.model(self._records.matrix)

    @property
    def params(self) -> dict[str, Float[HostArray, "coefficient"] | float]:
        """The estimates, as `model` takes them."""
        name = self._solution.specification.spread_name
        return {"coefficients": self.coefficients.to_numpy()} | ({name: self._spread} if name else {})

    @property
    def deviance(self) -> float:
        """Twice the log-likelihood's shortfall from fitting every row's share of positives exactly."""
        return 2 * (residuals.saturated(self._records) - self.log_likelihood)

    @functools.cached_property
    def null_deviance(self) -> float:
        """Of an intercept alone, with the same assay and clustering."""
        value = testing.highest_with(self._solution, np.ones((len(self._records.matrix), 1)))
        return 2 * (residuals.saturated(self._records) - value)

    def summary(self, *, interval: str = "wald", level: float = 0.95) -> pd.DataFrame:
        """A row a parameter: estimate, standard_error, lower, upper, Wald's z and p_value, and interval.

        `interval` is "wald" or "profile". An estimate that is infinite or on a bound gets profile limits.
        """
        solution, method = self._solution, checks.choice("interval", interval, limits.METHODS)
        _, lower, upper, profiled = limits.linear_limits(solution, np.eye(solution.size), method, level)
        z = self.coefficients / self.standard_errors
        rest = {"lower": lower, "upper": upper, "z": z, "p_value": 2 * special.ndtr(-abs(z))}
        table = pd.concat([self.coefficients, self.standard_errors], axis=1).assign(**rest)
        table["interval"] = np.where(profiled, "profile", method)
        if name := solution.specification.spread_name:
            low, high, profile = limits.spread_limits(solution, method, level)
            row = self._spread, limits.spread_error(solution), low, high, np.nan, np.nan
            last = [(*row, "profile" if profile else method)]
            table = pd.concat([table, pd.DataFrame(last, pd.Index([name], name="term"), table.columns)])
        return table

    def test(
        self, terms: str | Sequence[str] | None = None, *, method: str = "likelihood-ratio"
    ) -> pd.DataFrame:
        """Tests that coefficients are 0: statistic, df, p_value and method.

        Args:
            terms: Terms or coefficients to test together. By default there is a row for each term that no
                interaction contains, and a likelihood-ratio test of any clustering.
            method: "likelihood-ratio" or "wald".
        """
        return testing.term_tests(
            self._solution, as_list(terms), checks.choice("method", method, testing.METHODS)
        )

    def compare(self, other: "RegressionFit") -> pd.Series:
        """The likelihood-ratio test between this fit and a smaller or larger one of the same rows."""
        if not isinstance(other, RegressionFit):
            raise InputError(
                f"compare takes another maximum-likelihood regression, not {type(other).__name__}."
            )
        return testing.compare(self._solution, other._solution)

    def residuals(self) -> pd.DataFrame:
        """For each pool or row of pools: its `fitted` chance of a positive test, and three residuals.

        They are `response`, `pearson` and `deviance`. Chances are averaged over clusters. Retests get NaN.
        """
        return residuals.residuals(self._solution)

    def predict(self, source: Source, *, interval: str = "wald", level: float = 0.95) -> pd.DataFrame:
        """An individual's chance of being positive, for each row of a data frame, dict or file.

        The columns are `prevalence`, `lower` and `upper`. With clusters they come twice: with `typical_`
        before them for the median cluster, and with `average_` for the mean over clusters. `interval` is
        "wald" or "profile", which is slower, and far better for that mean when clusters are few.
        """
        method = checks.choice("interval", interval, limits.METHODS)
        rows, index = prediction.new_rows(self._encoding, source)
        return prediction.labelled(prediction.predict(self._solution, rows, method, level), index)

    def _report(self) -> Report:
        solution, specification = self._solution, self._solution.specification
        rows = list(zip(self.coefficients.index, self.coefficients, self.standard_errors, strict=True))
        if specification.spread_name:
            rows.append((specification.spread_name, self._spread, limits.spread_error(solution)))
        title = f"{self._encoding.formula.text}, {specification.link} link"
        notes = [
            f"log-likelihood {self.log_likelihood:.6g}, AIC {self.aic:.6g}",
            f"status: {self.status.label}",
        ]
        return Report(title, ("term", "estimate", "standard error"), rows, notes)
