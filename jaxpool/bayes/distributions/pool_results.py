"""Positive pools in each row, given that row's own prevalence."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from numpyro.distributions.util import validate_sample

from jaxpool.assay import Assay, Response
from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.logs import Risk, log_choose, restore_infinity
from jaxpool.core.precision import in_float64
from jaxpool.core.trees import namespace, pick
from jaxpool.models.independent import Independent


class PoolResults(dist.Distribution):
    """The number of positive pools in each row, as a NumPyro distribution.

    The arguments broadcast element by element, as those of `dist.Binomial` do, so it belongs in a plate over
    the rows. NumPyro's samplers need `numpyro.enable_x64()`.

    Args:
        prevalence: Of the individuals in the row.
        size: Individuals in each pool.
        count: Pools in the row.
        assay: Any assay. Its values may be sampled ones, and several lie along the last axis.
        validate_args: Whether to check the prevalence, and to warn of a value outside the support.

    >>> print(PoolResults([0.1, 0.5], size=2, count=100).mean.round(6))
    [19. 75.]
    """

    arg_constraints = {  # noqa: RUF012
        "prevalence": dist.constraints.unit_interval,
        "size": dist.constraints.nonnegative_integer,
        "count": dist.constraints.nonnegative_integer,
    }
    pytree_data_fields = ("prevalence", "size", "count", "_log_positive", "_log_negative")

    def __init__(
        self,
        prevalence: ArrayLike,
        *,
        size: ArrayLike,
        count: ArrayLike = 1,
        assay: Assay | None = None,
        validate_args: bool | None = None,
    ):
        checked = self._validate_args if validate_args is None else validate_args
        fields = _rows(prevalence, size, count, Independent(assay).assay, checked)
        self.prevalence, self.size, self.count, self._log_positive, self._log_negative = fields
        super().__init__(self.prevalence.shape, validate_args=validate_args)

    @dist.constraints.dependent_property(is_discrete=True, event_dim=0)
    def support(self) -> dist.constraints.Constraint:
        return dist.constraints.integer_interval(0, self.count)

    @property
    def mean(self) -> Float[AnyArray, "*batch"]:
        """The positive pools expected in each row."""
        return namespace(self).exp(self._log_positive) * self.count

    @property
    def variance(self) -> Float[AnyArray, "*batch"]:
        return namespace(self).exp(self._log_positive + self._log_negative) * self.count

    @in_float64
    @validate_sample
    def log_prob(self, value: ArrayLike) -> Float[AnyArray, "..."]:
        given = checks.numbers("value", value) * 1.0
        xp = namespace(given, self.count)
        given, count = xp.broadcast_arrays(given, self.count)
        possible = (given >= 0) & (given <= count) & (given == xp.floor(given))
        positive = xp.where(possible, given, 0)
        logs = jnp.broadcast_arrays(self._log_positive, self._log_negative, positive)
        total = logs[0] * positive + logs[1] * (count - positive) + log_choose(count, positive)
        return jnp.where(possible, restore_infinity(total), -jnp.inf)

    @in_float64
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Int[AnyArray, "..."]:
        shape = tuple(sample_shape) + self.batch_shape
        count, logs = (jnp.broadcast_to(x, shape) for x in (self.count * 1.0, self._log_positive))
        key = checks.random_key(key, "PoolResults.sample")
        return jax.random.binomial(key, count, jnp.minimum(jnp.exp(logs), 1)).astype(int)


@in_float64
def _rows(
    prevalence: ArrayLike, size: ArrayLike, count: ArrayLike, assay: Assay, checked: bool
) -> list[AnyArray]:
    """The prevalence, size and count of every row, and the log-probability of each result of one pool."""
    p = (checks.probability if checked else checks.numbers)("prevalence", prevalence).astype(float)
    sizes, counts = checks.counts("size", size), checks.counts("count", count)
    accuracies = np.broadcast_shapes(np.shape(assay.sensitivity), np.shape(assay.specificity))
    shape = checks.common_shape(prevalence=p.shape, size=sizes.shape, count=counts.shape, assay=accuracies)
    fields = [namespace(x).broadcast_to(x, shape) for x in (p, sizes, counts)]
    checks.require((fields[1] > 0) | (fields[2] == 0), "size", fields[1], "must be at least 1")

    # The assay is worked out once for each kind of pool, however many prevalences there are.
    design = np.broadcast_shapes(sizes.shape, accuracies)
    accuracy = np.arange(np.prod(accuracies, dtype=int)).reshape(accuracies)
    response = assay._response(
        namespace(sizes).broadcast_to(sizes, design).ravel(),
        np.broadcast_to(accuracy, design).ravel(),
        accuracy.size,
    )
    kind = np.broadcast_to(np.arange(np.prod(design, dtype=int)).reshape(design), shape)
    return fields + [x.reshape(shape) for x in _log_chances(response, kind.ravel(), fields[0].ravel())]


@jax.jit
def _log_chances(
    response: Response, kind: Int[Array, "row"], prevalence: Float[Array, "row"]
) -> Float[Array, "2 row"]:
    def one(kind: Array, prevalence: Array) -> Array:
        logs = jnp.stack(pick(response, kind[None]).log_probabilities(Risk.at(prevalence)))[:, 0, 0]
        return jnp.where((prevalence >= 0) & (prevalence <= 1), logs, jnp.nan)

    return jax.vmap(one, out_axes=1)(kind, prevalence)
