"""The density that every method explores: a prior times a likelihood, in unconstrained coordinates."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Shaped

from jaxpool.bayes.priors.coordinates import Named, Prior, clamp
from jaxpool.bayes.uncertain_accuracy import Accuracy
from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.core.batching.compiling import top_level_jit
from jaxpool.core.logs import restore_infinity, with_value
from jaxpool.core.solvers import linalg
from jaxpool.core.trees import pick, pytree, round_up, static
from jaxpool.models.base import Problem, TallyProblem
from jaxpool.models.parameters import Parameters

_BLOCK_ELEMENTS = 2**18
_QUICK_ELEMENTS = 2**25  # up to here, optimising the machine code takes longer than it saves


class Costed(Protocol):
    @property
    def cost(self) -> int:
        """Elements in the largest array of one evaluation."""


class Density(Costed, Protocol):
    """A likelihood, times the density of any latent values."""

    @property
    def latents(self) -> int: ...

    def log_density(self, params: Named, latent: Float[Array, "latent"]) -> Float[Array, ""]: ...


def inside(parameters: Parameters, params: Named) -> Float[Array, "parameter"]:
    """The flat vector, held just off the bounds, where likelihoods are flat or negligible."""
    vector = jnp.concatenate([jnp.ravel(params[name]) for name in parameters.names])
    lower, upper = (np.clip(bounds, -1e300, 1e300) for bounds in (parameters.lower, parameters.upper))
    # A smaller correlation has no effect at any prevalence that data could support.
    least = np.where(np.array(parameters.labels) == "correlation", 1e-13, 1e-40)
    return clamp(vector, lower + least + 1e-15 * abs(lower), upper - least - 1e-15 * abs(upper))


def _as_in_a_fit(problem: Problem, vector: Float[Array, "parameter"]) -> Float[Array, ""]:
    """The log-likelihood, with first derivatives only. It is level within the solver's insets."""
    box = problem.box()
    x = box.encode(clamp(vector, box.clip(np.array(box.lower)), box.clip(np.array(box.upper))))
    point = problem.expansion()(jax.lax.stop_gradient(x))
    return with_value(linalg.total(point.gradient * x), point.value)


@pytree
class Marginal:
    """The likelihood that `fit` maximises. With `absent`, at a prevalence of 0."""

    problem: Problem
    accuracy: Accuracy
    parameters: Parameters = static()
    absent: bool = static()
    can_tabulate: bool = static(default=False)
    tabulated: bool = static(default=False)

    @property
    def latents(self) -> int:
        return 0

    @property
    def cost(self) -> int:
        return self.problem.cost

    def problem_at(self, params: Named) -> Problem:
        if not self.accuracy.names:
            return self.problem
        assert isinstance(self.problem, TallyProblem)  # `set_up` refuses an uncertain accuracy elsewhere
        assert dataclasses.is_dataclass(self.problem)
        return dataclasses.replace(self.problem, tally=self.accuracy.apply(self.problem.tally, params))

    def log_density(self, params: Named, latent: Float[AnyArray, "latent"]) -> Float[Array, ""]:
        problem = self.problem_at(params)
        if self.absent:
            vector = inside(self.parameters, params | {"prevalence": np.zeros(())})
            value = problem.closed_log_likelihood(vector.at[self.parameters.index("prevalence")].set(0))
        elif self.tabulated:
            value = _as_in_a_fit(problem.prepare(), inside(self.parameters, params))
        else:
            value = problem.log_likelihood(inside(self.parameters, params))
        return value + self.accuracy.log_possible(params)


@pytree
class Target:
    """Every leaf has a leading axis of datasets, and the methods see one dataset.

    The latent values follow the prior's coordinates. With no likelihood, the target is the prior.
    """

    prior: Prior
    likelihood: Density | None

    @property
    def size(self) -> int:
        return self.prior.size + (0 if self.likelihood is None else self.likelihood.latents)

    @property
    def cost(self) -> int:
        return sum(part.cost for part in (self.likelihood, self.prior.jeffreys) if part is not None)

    def tabulated(self) -> "Target":
        """By the sums that a fit uses, if there are any. They are far faster, and slower to compile."""
        if not (isinstance(self.likelihood, Marginal) and self.likelihood.can_tabulate):
            return self
        return Target(self.prior, dataclasses.replace(self.likelihood, tabulated=True))

    def prepare(self) -> "Target":
        """For one dataset, with the work done that no parameter affects."""
        likelihood = self.likelihood
        if not (isinstance(likelihood, Marginal) and likelihood.tabulated):
            return self
        return Target(self.prior, dataclasses.replace(likelihood, problem=likelihood.problem.prepare()))

    def split(self, x: Float[Array, "coordinate"]) -> tuple[Named, Float[Array, "latent"]]:
        return self.prior.decode(x), x[..., self.prior.size :]

    def log_density(self, x: Float[Array, "coordinate"]) -> Float[Array, ""]:
        value = self.prior.log_density(x)
        if self.likelihood is not None:
            value += self.likelihood.log_density(*self.split(x))
        return restore_infinity(value)


def over_points(
    function: Callable[..., Array],
    tree: Costed,
    *points: AnyArray | Mapping[str, AnyArray],
    expected: int | None = None,
) -> Shaped[HostArray, "point ..."]:
    """`function(tree's one dataset, *row)` for each row of `points`, in blocks of one size.

    `expected` is how many rows all the calls will have, so that they can share one compilation.
    """
    total = len(jax.tree.leaves(points)[0])
    expected = expected or total
    block = min(round_up(expected), 256, round_up(max(1, _BLOCK_ELEMENTS // tree.cost)))
    compiled = top_level_jit(_block, (0,), quick=expected * tree.cost <= _QUICK_ELEMENTS)
    rows = np.minimum(np.arange(-(-total // block) * block), total - 1).reshape(-1, block)
    tree = jax.device_put(tree)
    parts = [compiled(function, tree, pick(points, row)) for row in rows]
    return np.concatenate(parts)[:total]


def _block(function: Callable[..., Array], tree: Costed, points: tuple[Array | Named, ...]) -> Array:
    one = pick(tree, 0)
    return jax.vmap(lambda row: function(one, *row))(points)
