"""Log-probabilities whose masked branches keep finite gradients."""

from typing import NamedTuple, overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Real

from jaxpool.core import elementary
from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.core.trees import is_traced

# Stands for log(0) inside kernels: unlike -inf, it vanishes when multiplied by a count of 0.
LOG_ZERO = -1e200


class Risk(NamedTuple):
    """An individual's chance of being positive and of being negative, both accurate near 0 and 1."""

    log_positive: Float[Array, "node"]
    log_negative: Float[Array, "node"]

    @classmethod
    def at(cls, prevalence: Float[AnyArray, "..."] | float) -> "Risk":
        prevalence = jnp.atleast_1d(prevalence)
        below_one = prevalence < 1
        log_negative = jnp.where(below_one, jnp.log1p(-jnp.where(below_one, prevalence, 0)), LOG_ZERO)
        return cls(safe_log(prevalence), log_negative)


def safe_log(value: Float[AnyArray, "*shape"] | float) -> Float[Array, "*shape"]:
    zero = value <= 0
    return jnp.where(zero, LOG_ZERO, jnp.log(jnp.where(zero, 1, value)))


@jax.custom_jvp
def _odds(log_probability: Array) -> Array:
    void = (log_probability >= 0) | (log_probability < -700)
    return jnp.where(void, 0, 1 / elementary.expm1(-log_probability))


_odds.defjvps(lambda tangent, odds, _: odds * (1 + odds) * tangent)


@jax.custom_jvp
def log_complement(log_probability: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The log of one minus the probability. One exponential serves it and all its derivatives."""
    return jnp.where(log_probability >= 0, LOG_ZERO, -elementary.log1p(_odds(log_probability)))


log_complement.defjvps(lambda tangent, _, log_probability: -_odds(log_probability) * tangent)


def restore_infinity(log_probability: Float[AnyArray, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.where(log_probability < 1e-100 * LOG_ZERO, -jnp.inf, log_probability)


def with_value(differentiable: AnyArray, value: AnyArray) -> Array:
    """`value`, carrying the derivatives of `differentiable`."""
    return jnp.add(jax.lax.stop_gradient(value), differentiable - jax.lax.stop_gradient(differentiable))


@overload
def log_factorial(n: HostArray | int) -> HostArray: ...
@overload
def log_factorial(n: AnyArray | int) -> AnyArray: ...
def log_factorial(n: Real[AnyArray, "*shape"] | int) -> Float[AnyArray, "*shape"]:
    if is_traced(n):
        return jax.lax.lgamma(n + 1.0)
    from scipy.special import gammaln

    largest = int(np.max(n, initial=0))
    if np.size(n) > largest and np.asarray(n).dtype.kind == "i":
        return gammaln(np.arange(1, largest + 2))[n]
    return gammaln(n + 1.0)


@overload
def log_choose(n: HostArray | int, k: HostArray | int) -> HostArray: ...
@overload
def log_choose(n: AnyArray | int, k: AnyArray | int) -> AnyArray: ...
def log_choose(n: Real[AnyArray, "..."] | int, k: Real[AnyArray, "..."] | int) -> Float[AnyArray, "..."]:
    return log_factorial(n) - log_factorial(k) - log_factorial(n - k)
