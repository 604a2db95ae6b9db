"""Separation: directions in which the likelihood rises for ever, as when a region has no positives."""

import dataclasses
import functools

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxpool.core.arrays import HostArray
from jaxpool.files.messages import listed, plural, quoted
from jaxpool.files.table import text_of
from jaxpool.regression.formulas.records import Records
from jaxpool.regression.likelihood import links

_ALONG = 1e-5  # the share of a vector that must lie in the flat directions to count
_CERTAIN = _SLACK = 1e-4
_FEW_EDGES = 4096  # up to here every pair is compared


@dataclasses.dataclass(frozen=True)
class Separation:
    flat: Float[HostArray, "coefficient direction"]  # whitened
    sign: Int[HostArray, "unit"]  # of each unit: -1 if its prevalence goes to 0, 1 if to 1, and otherwise 0
    cone: Float[
        HostArray, "edge direction"
    ]  # the likelihood stays at its supremum along flat @ d wherever cone @ d >= 0

    def limits(self, directions: Float[HostArray, "row coefficient"]) -> Float[HostArray, "row"]:
        """For each linear combination: 0 if finite, else its infinite limit, or NaN if it could be either."""
        parts, limits = directions @ self.flat, np.zeros(len(directions))
        length = np.linalg.norm(parts, axis=1)
        moved = length > _ALONG * np.linalg.norm(directions, axis=1)
        distinct, which = np.unique(
            (parts[moved] / length[moved, None]).round(7), axis=0, return_inverse=True
        )
        limits[moved] = self._limits(distinct)[which.ravel()]
        return limits

    @functools.cached_property
    def _inverse(self) -> Float[HostArray, "direction edge"] | None:
        """If the cone's rows are independent, as the levels of a factor are."""
        independent = np.linalg.matrix_rank(self.cone, tol=1e-5) == len(self.cone)
        return np.linalg.pinv(self.cone) if independent else None

    def _limits(self, parts: Float[HostArray, "part direction"]) -> Float[HostArray, "part"]:
        """A combination cannot fall if it is a sum of the cone's rows with weights of 0 or more (Farkas)."""
        if self._inverse is not None:
            weights = parts @ self._inverse
            outside = np.linalg.norm(weights @ self.cone - parts, axis=1) > _SLACK
            rises, falls = (outside | (sign * weights > _SLACK).any(1) for sign in (1, -1))
        else:
            from scipy.optimize import nnls

            rises, falls = (
                np.array([nnls(self.cone.T, -sign * part)[1] > _SLACK for part in parts], bool)
                for sign in (1, -1)
            )
        return np.where(rises == falls, np.nan, np.where(rises, np.inf, -np.inf))

    def describe(self, records: Records, transform: Float[HostArray, "coefficient coefficient"]) -> str:
        causes = [self._cause(records, sign) for sign in (-1, 1) if (self.sign == sign).any()]
        names = [quoted(records.encoding.names[i]) for i in np.flatnonzero(self.limits(transform) != 0)]
        return (
            f"Separation: {'; '.join(causes)}. There is no finite estimate or standard error for "
            f"{listed(names)}. Use profile limits and likelihood-ratio tests, merge levels, or use the "
            "Bayesian route."
        )

    def _cause(self, records: Records, sign: int) -> str:
        units = self.sign == sign
        tests = np.unique(records.test[units[records.unit]])
        positive, count = (int(x[tests].sum()) for x in records.counts)
        if positive == (0 if sign < 0 else count):
            found = "no positive pools" if sign < 0 else "only positive pools"
        else:
            found = f"{plural(positive, 'positive pool')}, which test errors or other members explain,"
        where = _levels(
            records.frame.drop(columns=list(records.encoding.dates)), units
        ) or records.places.locate(units)
        return f"{where}: {found} out of {count:,}, so the prevalence there is estimated as {int(sign > 0)}"


def _levels(frame: pd.DataFrame, units: Bool[HostArray, "unit"]) -> str | None:
    """The levels of one column that hold these units and no others."""
    if units.all():
        return "the whole table"
    found = []
    for name in frame:
        codes, labels = pd.factorize(frame[name])
        whole = np.bincount(codes, ~units) == 0
        if whole.any() and (len(labels) <= 20 or isinstance(frame[name].dtype, pd.CategoricalDtype)):
            shown = listed([quoted(text_of(label)) for label in labels[whole]])
            found.append((whole[codes].sum(), f"{name} = {shown}"))
    covered, text = max(found, default=(0, ""))
    return None if not covered else text + " and other rows" * int(covered < units.sum())


def find_separation(
    records: Records,
    link: str,
    eta: Float[HostArray, "unit"],
    whitened: Float[HostArray, "unit coefficient"],
    flat: Float[HostArray, "coefficient direction"],
) -> Separation | None:
    """None if the `flat` directions are a ridge among finite coefficients."""
    parts = whitened @ flat
    length = np.linalg.norm(parts, axis=1)
    moved = length > _ALONG * np.linalg.norm(whitened, axis=1)
    log_negative = links.log_negative(link, eta)
    open_tests = records.by_test(log_negative) > np.log(_CERTAIN)
    high = np.bincount(records.unit, open_tests[records.test]) == 0
    low = -log_negative * records.weight < _CERTAIN
    # A pool is certain through its likeliest members, whatever the others are.
    high &= log_negative < -1e-2 if records.weight.max() == 1 else True
    sign = np.where(moved & low, -1, np.where(moved & high, 1, 0))
    if not sign.any():
        return None
    return Separation(
        flat, sign, _edges(parts[sign != 0] * (sign / np.maximum(length, 1e-300))[sign != 0, None])
    )


def _edges(rows: Float[HostArray, "row direction"]) -> Float[HostArray, "edge direction"]:
    """The distinct rows, of unit length. Rounding alone would leave some twice."""
    rows = np.unique(rows.round(7), axis=0)
    if len(rows) > _FEW_EDGES:
        return rows
    unit = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    return rows[~np.triu(unit @ unit.T > 1 - 1e-10, 1).any(0)]
