"""The Jeffreys prior, normalised and tabulated so that a traced program can draw from it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpool.bayes.density import Target
from jaxpool.bayes.engines import quadrature
from jaxpool.bayes.priors.coordinates import Named, Prior, Term
from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.core.precision import in_float64
from jaxpool.core.trees import pick
from jaxpool.errors import InputError


class _Cells(NamedTuple):
    edges: list[Float[HostArray, "edge"]]  # along each of one or two parameters
    first: Float[HostArray, "edge"]  # the first's distribution function
    second: Float[HostArray, "cell edge"] | None  # the second's, in each cell of the first
    log_total: float

    def cell_of(self, first: Float[AnyArray, ""]) -> Array:
        return jnp.searchsorted(self.edges[0][1:-1], first)

    def log_marginal(self, first: Float[AnyArray, ""]) -> Float[Array, ""]:
        mass, width = (np.maximum(np.diff(x), 1e-300) for x in (self.first, self.edges[0]))
        return jnp.asarray(np.log(mass) - np.log(width))[self.cell_of(first)]


class JeffreysTable:
    """Splits the joint density among the sites of its parameters. Their sum is exact whatever the table."""

    def __init__(self, prior: Prior):
        self.names = () if prior.jeffreys is None else prior.jeffreys.parameters.names
        self._prior = Prior(tuple(term for term in prior.terms if term.name in self.names), prior.jeffreys)

    @functools.cached_property
    def _cells(self) -> _Cells | None:
        if not self._prior.gridded:
            return None
        with jax.core.eval_context():  # the first use may be within the user's `jit`
            (grid,) = in_float64(list)(quadrature.integrate(Target(self._prior, None)))
        if not grid.converged[0]:
            return None
        mass, step = grid.refined()
        positions = np.arange(len(mass) + 1)[None] * step
        scales = [scale for _, scale in self._prior.axes]
        edges = [scale.decode(axis.at(positions)[0]) for axis, scale in zip(grid.axes, scales, strict=True)]
        first, second = (mass, None) if mass.ndim == 1 else (mass.sum(1), _cumulative(mass))
        return _Cells(edges, _cumulative(first), second, float(grid.log_evidence[0]))

    def log_density(self, term: Term, earlier: Named, value: Array) -> Float[Array, ""]:
        """Of one term, given the earlier ones. Without a table the last takes all, up to a constant."""
        cells, params = self._cells, earlier | {term.name: value}
        split = cells is not None and len(self.names) == 2
        marginal = cells.log_marginal(params[self.names[0]].sum()) if cells and split else jnp.zeros(())
        if term.name != self.names[-1]:
            return marginal
        assert self._prior.jeffreys is not None
        return (
            pick(self._prior.jeffreys, 0).log_density(params) - marginal - (cells.log_total if cells else 0)
        )

    def draw(self, term: Term, earlier: Named, key: Array) -> Float[Array, "..."]:
        if (cells := self._cells) is None:
            raise InputError(
                "Draws from the Jeffreys prior need it to be proper and to have at most two parameters. "
                "Give each parameter a distribution."
            )
        uniforms, values = jax.random.uniform(key, (2,)), []
        if term.name == self.names[0]:
            first = jnp.interp(uniforms[0], cells.first, cells.edges[0])
            values.append(first)
        else:
            first = jnp.reshape(earlier[self.names[0]], ())
        if cells.second is not None and term.name == self.names[-1]:
            row = jnp.asarray(cells.second)[cells.cell_of(first)]
            values.append(jnp.interp(uniforms[1], row, cells.edges[1]))
        return jnp.stack(values).reshape(term.shape)


def _cumulative(mass: Float[HostArray, "*row cell"]) -> Float[HostArray, "*row cell+1"]:
    total = np.insert(np.cumsum(mass + 1e-300, axis=-1), 0, 0, axis=-1)
    return total / total[..., -1:]
