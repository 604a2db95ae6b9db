"""The score, the Fisher information and Newton's step, all by automatic differentiation."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, Array, Seed
from jaxpool.core.batching.datasets import map_datasets
from jaxpool.core.logs import with_value
from jaxpool.core.precision import in_float64, to_host
from jaxpool.core.solvers import linalg
from jaxpool.core.trees import is_traced, namespace, pytree, static
from jaxpool.errors import InputError
from jaxpool.inference.simulation.drawing import map_simulated
from jaxpool.inference.simulation.listing import find_listing
from jaxpool.models.base import Model, Problem, TallyModel, TallyProblem, check_model
from jaxpool.models.parameters import Params
from jaxpool.protocols.base import Data
from jaxpool.protocols.custom.data import COMPLETE, CustomData
from jaxpool.protocols.pools.listing import MOST_OUTCOMES


@in_float64
def score(model: Model, params: Params, data: Data) -> dict[str, Float[AnyArray, "..."]]:
    """The gradient of the log-likelihood, as a dict like `params`.

    >>> from jaxpool import Independent, Pools
    >>> print(score(Independent(), {"prevalence": 0.5}, Pools(size=1, count=10, positive=7))["prevalence"])
    8.0
    """
    data = check_model(model)._check(data)
    return model._parameters.unpack(score_vector(model, model._parameters.pack(params), data))


@in_float64
def fisher_information(
    model: Model,
    params: Params,
    data: Data,
    *,
    kind: str = "expected",
    key: Seed | None = None,
    replicates: int = 10_000,
) -> Float[AnyArray, "*batch parameter parameter"]:
    """The information matrix, ordered as `model.parameter_names`.

    Args:
        model: The model.
        params: Where to evaluate it.
        data: One dataset or a batch. The expected information uses only the design.
        kind: "observed" is minus the Hessian of the log-likelihood. "expected" is the variance of the
            score, summed exactly over every outcome of each cluster.
        key: Used only if the clusters have more than 50,000 outcomes. The expected information is then
            estimated from simulated datasets, with a relative error near sqrt(2 / replicates).
        replicates: How many datasets to simulate in that case.
    """
    data = check_model(model)._check(data)
    vector = model._parameters.pack(params)
    if checks.choice("kind", kind, ("expected", "observed")) == "observed":
        return map_datasets(_observed, model._bind, data, vector)
    exact = expected_information(model, vector, data)
    if exact is not None:
        return exact
    key = checks.random_key(key, "These data have too many outcomes to list, so the expected information")
    scores = map_simulated(
        lambda drawn: score_vector(model, vector, drawn), model, vector, data, key, replicates
    )
    return namespace(scores).einsum("r...i,r...j->...ij", scores, scores) / replicates


def score_vector(
    model: Model, vector: Float[AnyArray, "... parameter"], data: Data
) -> Float[AnyArray, "*batch parameter"]:
    return map_datasets(_score, model._bind, data, vector)


def exact_information(
    model: Model, vector: Float[AnyArray, "... parameter"], data: Data, kind: str, remedy: str
) -> Float[AnyArray, "*batch parameter parameter"]:
    """The information of either kind, never by simulation."""
    if kind == "observed":
        return map_datasets(_observed, model._bind, data, vector)
    information = expected_information(model, vector, data)
    if information is None:
        raise InputError(f"These data have too many outcomes for the exact expected information. {remedy}")
    return information


def variance_of(
    model: Model,
    vector: Float[AnyArray, "... parameter"],
    information: Float[AnyArray, "... parameter parameter"],
    index: int,
) -> Float[AnyArray, "*batch"]:
    """One parameter's large-sample variance. Other parameters that lie on a bound count as known."""
    xp, parameters = namespace(vector, information), model._parameters
    own, lower, upper = (
        np.broadcast_to(x, vector.shape)
        for x in (np.arange(vector.shape[-1]) == index, parameters.lower, parameters.upper)
    )
    free = xp.broadcast_to(own | ((vector > lower) & (vector < upper)), information.shape[:-1])
    return _inverse_diagonal(information, free)[..., index]


@jax.jit
@functools.partial(jnp.vectorize, signature="(d,d),(d)->(d)")
def _inverse_diagonal(information: Array, free: Array) -> Array:
    matrix = linalg.restrict(information, free)
    own = jnp.diagonal(matrix)  # can be far smaller than the solvers' floor
    matrix /= jnp.outer(jnp.sqrt(own), jnp.sqrt(own))
    return jnp.where(
        linalg.smallest_eigenvalue(matrix) > 1e-10, jnp.diagonal(linalg.inverse(matrix)) / own, jnp.nan
    )


def expected_information(
    model: Model, vector: Float[AnyArray, "... parameter"], data: Data
) -> Float[AnyArray, "*batch parameter parameter"] | None:
    """By summing over outcomes, or None if they are too many."""
    if (own := model._expected_information(vector, data)) is not None:
        return own
    if isinstance(model, TallyModel):
        try:
            if isinstance(data, CustomData):
                return _of_own_outcomes(model, vector, data)
            return map_datasets(_expected, OutcomeBinder(model), data, vector)
        except TooManyOutcomes:
            return None
    listing = find_listing(model, data, MOST_OUTCOMES, vector, nearby=True)
    if listing is None:
        return None
    probabilities = listing.probabilities(vector)
    scores = score_vector(model, listing.usable(vector)[..., None, :], listing.datasets)
    scores = listing.own_scores(scores, probabilities)
    xp = namespace(scores)
    weights = xp.broadcast_to(listing.outcomes.clusters(), probabilities.shape) * probabilities
    matrix = xp.einsum("...o,...oi,...oj->...ij", weights, scores, scores)
    return xp.broadcast_to(
        matrix, np.broadcast_shapes(data.batch_shape, vector.shape[:-1]) + matrix.shape[-2:]
    )


def _of_own_outcomes(
    model: TallyModel, vector: Float[AnyArray, "... parameter"], data: CustomData
) -> Float[AnyArray, "*batch parameter parameter"]:
    """A user's list can stop short of an endless one. It then serves only where it leaves out nothing."""
    units = np.array([float(data._clusters if model._by_cluster else data._layout.width)])
    matrix = map_datasets(_expected_if_complete, OutcomeBinder(model, False), data, vector, units)
    if not is_traced(matrix) and matrix.ndim == 2 and np.isnan(matrix).any():
        raise TooManyOutcomes
    return matrix


@in_float64
def newton_step(
    model: Model, params: Params, data: Data, *, kind: str = "observed", key: Seed | None = None
) -> dict[str, Float[AnyArray, "..."]]:
    """The next parameters of Newton's method: params + inverse(information) @ score.

    With `kind="expected"` this is Fisher scoring. Where the information is not positive definite its
    eigenvalues are made positive, and a step that would cross a bound goes nine tenths of the way to it.
    Unlike `fit`, it does not check that the likelihood rose.
    """
    information = fisher_information(model, params, data, kind=kind, key=key)
    parameters = model._parameters
    vector = parameters.pack(params)
    gradient = score_vector(model, vector, data)
    return parameters.unpack(
        to_host(_step(vector, gradient, information, np.array(parameters.lower), np.array(parameters.upper)))
    )


@jax.jit
def _step(vector: Array, gradient: Array, information: Array, lower: Array, upper: Array) -> Array:
    def one(vector: Array, gradient: Array, information: Array) -> Array:
        free = ~(((vector == lower) & (gradient <= 0)) | ((vector == upper) & (gradient >= 0)))
        step = linalg.solve_uphill(linalg.restrict(information, free), jnp.where(free, gradient, 0))
        room = jnp.where(
            step == 0, jnp.inf, (jnp.where(step > 0, upper, lower) - vector) / jnp.where(step == 0, 1, step)
        )
        reach = jnp.where(room > 0, room, jnp.inf).min()
        return jnp.clip(vector + step * jnp.where(reach > 1, 1, 0.9 * jnp.minimum(reach, 1)), lower, upper)

    return jnp.vectorize(one, signature="(d),(d),(d,d)->(d)")(
        jnp.broadcast_to(vector, gradient.shape), gradient, information
    )


def _score(problem: Problem, vector: Float[Array, "parameter"]) -> Float[Array, "parameter"]:
    return (jax.jacfwd if len(vector) <= 2 else jax.grad)(problem.closed_log_likelihood)(vector)


def _observed(problem: Problem, vector: Float[Array, "parameter"]) -> Float[Array, "parameter parameter"]:
    return -jax.jacfwd(lambda vector: _score(problem, vector))(vector)


class TooManyOutcomes(InputError):
    """The outcomes cannot be listed."""


@pytree
class OutcomeProblem:
    """A problem whose units are all the possible outcomes."""

    problem: TallyProblem
    log_ways: Float[AnyArray, "outcome"]

    @property
    def cost(self) -> int:
        return self.problem.cost

    def weighted_scores(
        self, vector: Float[AnyArray, "parameter"]
    ) -> tuple[Float[Array, "outcome"], Float[Array, "outcome parameter"]]:
        """How many units are expected to give each outcome, and its score."""
        problem = self.problem
        scores, logs = jax.jacfwd(lambda vector: (problem.unit_log_probabilities(vector),) * 2, has_aux=True)(
            with_value(vector, problem.inside(jnp.asarray(vector)))
        )
        return jnp.multiply(problem.tally.weight, jnp.exp(logs + self.log_ways)), scores

    def information(self, vector: Float[Array, "parameter"]) -> Float[Array, "parameter parameter"]:
        weights, scores = self.weighted_scores(vector)
        return scores.T @ (weights[:, None] * scores)


@pytree
class OutcomeBinder:
    model: TallyModel
    everywhere: bool = static(default=True)  # whether the list must be complete at every prevalence

    def __call__(self, data: Data) -> OutcomeProblem:
        outcomes = data._outcomes(self.model.assay, by_cluster=self.model._by_cluster)
        if outcomes is None:
            raise TooManyOutcomes(
                "These data have too many outcomes for this method. Use the profile likelihood."
                + " A CustomProtocol with few can list them in outcomes=." * isinstance(data, CustomData)
            )
        if self.everywhere and isinstance(data, CustomData):
            data._require_every_outcome(self.model.assay)
        return OutcomeProblem(self.model._problem(outcomes.tally, data), outcomes.log_ways)


def _expected(
    outcomes: OutcomeProblem, vector: Float[Array, "parameter"]
) -> Float[Array, "parameter parameter"]:
    return outcomes.information(vector)


def _expected_if_complete(
    outcomes: OutcomeProblem, vector: Float[Array, "parameter"], units: Float[Array, "1"]
) -> Float[Array, "parameter parameter"]:
    weights, scores = outcomes.weighted_scores(vector)
    complete = abs(weights.sum() / units[0] - 1) < COMPLETE
    return jnp.where(complete, scores.T @ (weights[:, None] * scores), jnp.nan)
