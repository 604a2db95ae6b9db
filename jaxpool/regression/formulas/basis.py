"""Uncorrelated covariates of unit size, so that no origin or unit of measurement can trouble a solver."""

import numpy as np
from jaxtyping import Bool, Float

from jaxpool.core.arrays import HostArray
from jaxpool.core.wording import plural
from jaxpool.errors import InputError
from jaxpool.files.messages import listed, quoted

_COLLINEAR = 1e-10  # the share of a column's length that the earlier ones leave unexplained
_FAR = 1e4  # times the usual distance from the median


def whitening(matrix: Float[HostArray, "row column"], names: list[str]) -> Float[HostArray, "column column"]:
    """The matrix T for which `matrix @ T` has orthogonal columns with a mean square of 1."""
    rows, columns = matrix.shape
    if columns > rows:
        raise InputError(
            f"There are {columns} coefficients but only {plural(rows, 'row')}, so the columns are collinear."
        )
    triangle = np.asarray(np.linalg.qr(matrix, mode="r"))
    length = np.linalg.norm(triangle, axis=0)
    for bad in np.flatnonzero(abs(np.diagonal(triangle)) <= _COLLINEAR * length)[:1]:
        if not length[bad]:
            raise InputError(
                f"The column {quoted(names[bad])} is 0 in every row, so it is collinear with any other. "
                "If it is a combination of levels that never occurs, leave out the interaction."
            )
        shares = np.linalg.solve(triangle[:bad, :bad], triangle[:bad, bad]) * length[:bad] / length[bad]
        partners = [quoted(names[i]) for i in np.flatnonzero(abs(shares) > 1e-7)]
        raise InputError(
            f"The columns are collinear: {quoted(names[bad])} is a linear combination of {listed(partners)}, "
            "so their effects cannot be told apart. Leave one out of the formula."
        )
    return np.linalg.inv(triangle) * np.sign(np.diagonal(triangle))[None, :] * np.sqrt(rows)


def outliers(matrix: Float[HostArray, "row column"]) -> Bool[HostArray, "row column"]:
    """Entries so far from the rest of their column that those would look constant beside them."""
    far = np.zeros(matrix.shape, bool)
    for column, found in zip(matrix.T, far.T, strict=True):
        distinct = np.unique(column)
        centre = np.median(distinct)
        distance = abs(column - centre)
        found[:] = distance > _FAR * np.median(abs(distinct - centre))
    return far


def starting_with(direction: Float[HostArray, "column"]) -> Float[HostArray, "column column"]:
    """An orthogonal matrix whose first column lies along `direction`."""
    rotation = np.linalg.qr(direction[:, None], mode="complete")[0]
    return rotation * np.sign(rotation[:, 0] @ direction)
