"""Separation: directions in which the likelihood rises for ever, as when a region has no positives."""

import dataclasses

import numpy as np
import pandas as pd

from jaxpool.files.messages import listed, plural, quoted
from jaxpool.files.table import text_of
from jaxpool.regression.formulas.records import Records
from jaxpool.regression.likelihood import links

_ALONG = 1e-5  # the share of a vector that must lie in the flat directions to count
_CERTAIN = 1e-4


@dataclasses.dataclass(frozen=True)
class Separation:
    flat: np.ndarray  # (coefficient, direction), whitened
    sign: np.ndarray  # of each unit: -1 if its prevalence goes to 0, 1 if to 1, and otherwise 0
    cone: np.ndarray  # the likelihood stays at its supremum along flat @ d wherever cone @ d >= 0

    def limits(self, directions: np.ndarray) -> np.ndarray:
        """For each linear combination: 0 if finite, else its infinite limit, or NaN if it could be either."""
        parts, limits = directions @ self.flat, np.zeros(len(directions))
        length = np.linalg.norm(parts, axis=1)
        moved = length > _ALONG * np.linalg.norm(directions, axis=1)
        distinct, which = np.unique(
            (parts[moved] / length[moved, None]).round(7), axis=0, return_inverse=True
        )
        limits[moved] = np.array([self._limit(part) for part in distinct])[which.ravel()]
        return limits

    def _limit(self, part: np.ndarray) -> float:
        from scipy.optimize import linprog

        zeros = np.zeros(len(self.cone))
        rises, falls = (
            -linprog(-sign * part, A_ub=-self.cone, b_ub=zeros, bounds=(-1, 1)).fun > 1e-4 for sign in (1, -1)
        )
        return np.nan if rises == falls else np.inf if rises else -np.inf

    def describe(self, records: Records, transform: np.ndarray) -> str:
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
        where = _levels(records.frame, units) or records.places.locate(units)
        return f"{where}: {found} out of {count:,}, so the prevalence there is estimated as {int(sign > 0)}"


def _levels(frame: pd.DataFrame, units: np.ndarray) -> str | None:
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
    records: Records, link: str, eta: np.ndarray, whitened: np.ndarray, flat: np.ndarray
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
    bound = sign != 0
    return Separation(
        flat, sign, np.unique((parts[bound] * (sign[bound] / length[bound])[:, None]).round(7), axis=0)
    )
