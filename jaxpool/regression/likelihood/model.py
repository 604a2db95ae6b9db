"""Regression on pooled results, on arrays."""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, HostArray
from jaxpool.core.batching.datasets import map_datasets
from jaxpool.core.trees import is_traced, namespace
from jaxpool.errors import InputError
from jaxpool.models.base import Model
from jaxpool.models.clustered import beta_mixture
from jaxpool.models.clustered.model import check_cluster_size
from jaxpool.models.independent import Independent
from jaxpool.models.parameters import Parameter, Parameters
from jaxpool.protocols.base import Data, check_data
from jaxpool.regression.likelihood import profile
from jaxpool.regression.likelihood.cells import Cells
from jaxpool.regression.likelihood.designs import Shape, design_of
from jaxpool.regression.likelihood.links import LINKS
from jaxpool.regression.likelihood.problem import RegressionProblem
from jaxpool.regression.likelihood.sampler import RegressionSampler

SPREADS = {"normal": Parameter("sd", 0.0, np.inf), "beta": Parameter("correlation")}
MOST_POINTS = 200

_Leaves = tuple[AnyArray, AnyArray | None, Assay, *tuple[AnyArray, ...]]
_Settings = tuple[bytes | None, str, str | None, int]


@jax.tree_util.register_pytree_node_class
class _RowAssay(Assay):
    """Rows with different covariates are not alike, so nothing may merge them or list their outcomes."""

    @property
    def _uniform(self) -> bool:
        return False


@jax.tree_util.register_pytree_node_class
class Regression(Model):
    """Each individual is positive with probability inverse_link(covariates @ coefficients + offset).

    The parameters are the vector `coefficients` and, with clustering, `sd` or `correlation`. For formulas,
    tables, tests and predictions, use `regress`.

    Args:
        covariates: A matrix with a column a coefficient, so include a column of ones. It has a row for each
            row of `Pools`, or for each of the `individuals` of `Retests`.
        link: "logit", "cloglog" or "probit".
        assay: The test's accuracy.
        pool: For covariates of individuals in `Pools`: the row, from 0, that holds each individual.
        clustering: How the data's clusters vary. "normal" adds a random intercept with standard deviation
            `sd`. "beta" draws each cluster's prevalence round its regression mean, with a `correlation`.
        offset: A known term of the linear predictor, for each row of `covariates`.
        points: Of the adaptive Gauss-Hermite rule for a random intercept.

    >>> from jaxpool import Pools, fit
    >>> model = Regression([[1, 0], [1, 1]], link="cloglog")
    >>> print(fit(model, Pools(size=10, count=40, positive=[4, 12])).params["coefficients"].round(4))
    [-4.553   1.2194]
    """

    def __init__(
        self,
        covariates: ArrayLike,
        *,
        link: str = "logit",
        assay: Assay | None = None,
        pool: ArrayLike | None = None,
        clustering: str | None = None,
        offset: ArrayLike | None = None,
        points: int = 25,
    ):
        self.covariates = checks.numbers("covariates", covariates).astype(float)
        if self.covariates.ndim != 2 or 0 in self.covariates.shape:
            raise InputError(
                f"covariates must have axes (row, coefficient), not shape {np.shape(covariates)}."
            )
        if not is_traced(self.covariates):
            for number, column in enumerate(self.covariates.T):
                checks.require(
                    np.isfinite(column), f"Column {number} of covariates", column, "must be finite"
                )
        if is_traced(pool):
            raise InputError("pool is part of the design, and cannot be traced.")
        self.pool = None if pool is None else np.asarray(self._by_row("pool", checks.counts("pool", pool)))
        finite = None if offset is None else checks.between("offset", offset, -np.inf, np.inf)
        self.offset = None if finite is None else self._by_row("offset", finite)
        self.link = checks.choice("link", link, LINKS)
        self.clustering = None if clustering is None else checks.choice("clustering", clustering, SPREADS)
        self.points = checks.count("points", points, smallest=5)
        checks.require(self.points <= MOST_POINTS, "points", self.points, f"must be at most {MOST_POINTS}")
        leaves, structure = Independent(assay).assay.tree_flatten()
        self.assay = _RowAssay.tree_unflatten(structure, leaves)
        self._planned: tuple[None] | tuple[object, Cells, Shape] = (None,)

    def _by_row(self, name: str, values: Float[AnyArray, "row"]) -> Float[AnyArray, "row"]:
        if values.shape != (rows := len(self.covariates),):
            raise InputError(f"{name} needs a value for each of {rows} rows, but has shape {values.shape}.")
        return values

    @property
    def _parameters(self) -> Parameters:  # type: ignore[override]
        coefficients = Parameter("coefficients", -np.inf, np.inf, self.covariates.shape[-1:])
        return Parameters((coefficients, SPREADS[self.clustering]) if self.clustering else (coefficients,))

    def __repr__(self) -> str:
        parts = ["{} x {} covariates".format(*np.shape(self.covariates)[-2:]), f"link={self.link!r}"]
        parts += [] if self.assay._perfect else [f"assay={self.assay!r}"]
        return f"Regression({', '.join(parts + [f'clustering={self.clustering!r}'] * bool(self.clustering))})"

    def tree_flatten(self) -> tuple[_Leaves, _Settings]:
        pool = None if self.pool is None else self.pool.tobytes()
        return (self.covariates, self.offset, self.assay), (pool, self.link, self.clustering, self.points)

    @classmethod
    def tree_unflatten(cls, settings: _Settings, leaves: _Leaves) -> Self:
        model = object.__new__(cls)
        model.covariates, model.offset, model.assay = leaves[:3]
        pool, model.link, model.clustering, model.points = settings
        model.pool, model._planned = None if pool is None else np.frombuffer(pool, np.int64), (None,)
        return model

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_planned": (None,)}

    def _check(self, data: Data) -> Data:
        self._plan(check_data(data))
        return super()._check(data)

    def _plan(self, data: Data) -> tuple[Cells, Shape]:
        """The work on the design alone, which is kept for the next call."""
        design, planned = design_of(data), self._planned
        if planned[0] is design.identity and len(planned) == 3:
            return planned[1], planned[2]
        shape = design.shape()
        cell, weight = design.members(len(self.covariates), self.pool, self.assay)
        if self.clustering == "beta":
            self._check_shared(shape.cluster[cell])
        offset = None if self.offset is None else _concrete(self.offset)
        cells = Cells.of(_concrete(self.covariates), offset, cell, weight, shape.cluster, self.link)
        cells = self._scaled(cells)
        if not is_traced(cells):
            self._planned = design.identity, cells, shape
        return cells, shape

    def _scaled(self, cells: Cells) -> Cells:
        return cells

    def _check_shared(self, cluster: Int[HostArray, "row"]) -> None:
        example = np.zeros(cluster.max() + 1, int)
        example[cluster] = np.arange(len(cluster))
        for values in (self.covariates, self.offset):
            if values is not None and not is_traced(values):
                gaps = abs(values - values[example[cluster]]).reshape(len(cluster), -1)
                for row in np.flatnonzero((gaps > 1e-10 * np.abs(values).max(0).reshape(1, -1)).any(1))[:1]:
                    raise InputError(
                        f"Beta clustering gives a cluster one mean, but rows {row} and "
                        f"{example[cluster[row]]} share a cluster and differ in their covariates. "
                        'Use clustering="normal".'
                    )

    def _bind(self, data: Data) -> RegressionProblem:
        cells, shape = self._plan(data)
        if self.clustering == "beta":
            check_cluster_size(data)
        nodes = {None: 1, "normal": self.points, "beta": beta_mixture.nodes_for(data._capacity)}
        return RegressionProblem(
            cells,
            design_of(data).results(self.assay),
            shape.cluster[None],
            shape.individuals[None],
            np.array([shape.replicated]),
            self.clustering,
            nodes[self.clustering],
            self.assay._perfect,
            bool(shape.size.min() < shape.size.max()),
        )

    def _expected_information(
        self, vector: Float[AnyArray, "*batch parameter"], data: Data
    ) -> Float[AnyArray, "... parameter parameter"] | None:
        """Exact for pools without clustering. Otherwise None, and it must be simulated."""
        if self.clustering or not design_of(data).blockwise:
            return None
        blank = data._with_results(np.zeros((*data.batch_shape, data._width), int))
        return map_datasets(RegressionProblem.expected_information, self._bind, blank, vector)

    def _profile_kernel(self) -> Callable[..., AnyArray]:
        return profile.fitted_limits

    def _sampler(self, data: Data) -> RegressionSampler:
        cells, shape = self._plan(data)
        # The protocol draws each cell from a prevalence of its own.
        protocol = dataclasses.replace(data._sampler(self.assay), cluster=np.arange(cells.cells)[None])
        return RegressionSampler(
            cells, protocol, shape.cluster[None], len(shape.individuals), self.clustering
        )


def _concrete(values: Float[AnyArray, "*shape"]) -> Float[AnyArray, "*shape"]:
    return values if is_traced(values) else np.asarray(values)


@jax.tree_util.register_pytree_node_class
class ScaledRegression(Regression):
    """For covariates with a few far values, which must not set the size of the solver's steps."""

    usual: Float[AnyArray, "coefficient"]  # each covariate's largest magnitude in the other rows

    @classmethod
    def of(cls, model: Regression, typical: Bool[HostArray, "row"]) -> Self:
        leaves, settings = model.tree_flatten()
        return cls.tree_unflatten(settings, (*leaves[:3], abs(model.covariates[typical]).max(0)))

    def tree_flatten(self) -> tuple[_Leaves, _Settings]:
        leaves, settings = super().tree_flatten()
        return (*leaves[:3], self.usual), settings

    @classmethod
    def tree_unflatten(cls, settings: _Settings, leaves: _Leaves) -> Self:
        model = super().tree_unflatten(settings, leaves)
        (model.usual,) = leaves[3:]
        return model

    def _scaled(self, cells: Cells) -> Cells:
        scale = namespace(self.usual, cells).maximum(self.usual[None], 1e-9 * cells.scale)
        return dataclasses.replace(cells, scale=scale)
