"""Covariates laid out by cell: a set of individuals who were always tested together.

Every protocol needs only the log-probability that each cell is clean, which is a sum over its members.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.core.trees import namespace, pytree, static
from jaxpool.regression.likelihood import links


@pytree
class Cells:
    """Members lie down the columns of a rectangle, since sums along an axis are far faster than scatters."""

    covariates: Float[AnyArray, "coefficient depth column"]
    offset: Float[AnyArray, "depth column"] | None
    weight: Float[AnyArray, "depth column"]  # the individuals at each place: 0 pads a column
    cell: Int[AnyArray, "column"] | None  # None if each cell has one column
    cluster: Int[AnyArray, "column"]
    scale: Float[AnyArray, "coefficient"]  # each covariate's largest magnitude
    flat: Float[
        AnyArray, "2 coefficient"
    ]  # coefficients that come nearest to a linear predictor of 1, and to the offset
    link: str = static()
    cells: int = static()

    @classmethod
    def of(
        cls,
        covariates: Float[AnyArray, "row coefficient"],
        offset: Float[AnyArray, "row"] | None,
        cell: Int[HostArray, "row"],
        weight: Float[HostArray, "row"],
        cluster: Int[HostArray, "cell"],
        link: str,
    ) -> "Cells":
        """From each covariate row's `cell` and `weight`, and each cell's `cluster`."""
        xp = namespace(covariates, offset)
        row, present, owner = _rectangle(cell, len(cluster))
        scale = xp.maximum(xp.abs(covariates).max(0), 1e-100)
        targets = xp.stack([xp.ones(len(cell)), xp.zeros(len(cell)) if offset is None else offset])
        products = covariates.T @ covariates / xp.outer(scale, scale)
        flat = (targets @ covariates / scale[None]) @ xp.linalg.pinv(products, rtol=1e-13) / scale[None]
        return cls(
            xp.take(covariates.T, row, axis=1)[None],
            None if offset is None else offset[row][None],
            (weight[row] * 1.0 * present)[None],
            None if len(owner) == len(cluster) else owner[None],
            cluster[owner][None],
            scale[None],
            flat[None],
            link,
            len(cluster),
        )

    @property
    def places(self) -> int:
        return self.weight.shape[-2] * self.weight.shape[-1]

    def predictor(self, coefficients: Float[Array, "coefficient"]) -> Float[Array, "depth column"]:
        if len(coefficients) <= 8:  # this fuses with what follows
            eta = sum(value * column for value, column in zip(coefficients, self.covariates, strict=True))
        else:
            eta = jnp.tensordot(coefficients, self.covariates, 1)
        return jnp.asarray(eta if self.offset is None else eta + self.offset)

    def total(self, values: Float[Array, "depth column"]) -> Float[Array, "cell"]:
        """The sum over each cell's individuals of a value for each place."""
        terms = values * self.weight
        columns = sum(terms[1:], terms[0]) if len(terms) <= 12 else terms.sum(0)  # written out, it fuses
        return columns if self.cell is None else jax.ops.segment_sum(columns, self.cell, self.cells)

    def spread(self, values: Float[Array, "cell"]) -> Float[Array, "depth column"]:
        """From a value for each cell to one for each place, times the individuals there."""
        return (values if self.cell is None else values[self.cell])[None, :] * self.weight

    def log_clean(
        self, eta: Float[Array, "depth column"], shift: Float[Array, "cluster"] | None = None
    ) -> Float[Array, "cell"]:
        """Of each cell. `shift` is added to the linear predictor, and has a value for each cluster."""
        return self.total(
            links.log_negative(self.link, eta if shift is None else eta + shift[self.cluster][None, :])
        )


def _rectangle(
    cell: Int[HostArray, "row"], cells: int
) -> tuple[Int[HostArray, "depth column"], Bool[HostArray, "depth column"], Int[HostArray, "column"]]:
    """The row at each place, whether it counts, and each column's cell. A large cell takes several."""
    members = np.bincount(cell, minlength=cells)
    depth = int(members.max())
    if depth * cells > 1.5 * len(cell):
        depth = max(1, len(cell) // (2 * cells))
    columns = np.maximum(-(-members // depth), 1)
    owner = np.repeat(np.arange(cells), columns)
    first = (np.arange(len(owner)) - (columns.cumsum() - columns)[owner]) * depth
    rank = first[None, :] + np.arange(depth)[:, None]
    present = rank < members[owner][None, :]
    start = (members.cumsum() - members)[owner][None, :]
    row = np.argsort(cell, kind="stable")[np.minimum(start + np.where(present, rank, 0), len(cell) - 1)]
    return row, present, owner
