"""float64 exponentials and logarithms in plain arithmetic, good to a few units in the last place.

On a CPU, XLA takes its logarithm from the C library one number at a time, and that keeps the whole fused
loop from using vector instructions. These run two to four times as fast, but compile more slowly, so they
serve the innermost loops only.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import bitcast_convert_type
from jaxtyping import Float

from jaxpool.core.arrays import Array
from jaxpool.core.batching.lanes import once, read_only

_LOG_2 = 0.6931471803691238, 1.9082149292705877e-10  # the first times any exponent is exact
_SHIFT = 2.0**52 + 1023  # added to a whole number, it leaves that number's biased exponent in the low bits
_ONE, _ROOT_HALF, _TWO_52 = (np.float64(x).view(np.uint64) for x in (1, math.sqrt(0.5), 2.0**52))
_LARGEST = 709.0
_SINGLE_LOG = (  # log(1 + x) / x to single precision, in a polynomial that is economised on the range of x
    np.polynomial.Chebyshev.interpolate(lambda x: np.log1p(x) / x, 7, (math.sqrt(0.5) - 1, math.sqrt(2) - 1))
    .convert(kind=np.polynomial.Polynomial)
    .coef.astype(float)
    .tolist()
)


def polynomial(x: Array, coefficients: Sequence[Array | float]) -> Array:
    """Lowest power first. Estrin's scheme has shorter chains of dependent steps than Horner's."""
    while len(coefficients) > 1:
        pairs = [low + high * x for low, high in zip(coefficients[::2], coefficients[1::2], strict=False)]
        coefficients, x = [*pairs, *coefficients[2 * len(pairs) :]], x * x
    return jnp.asarray(coefficients[0])


@jax.jit
def _split_exponential(x: Array) -> tuple[Array, Array]:
    """A power of two, and the exponential's relative excess over it."""
    x = jnp.clip(x, -_LARGEST, _LARGEST)
    power = jnp.round(x * (1 / math.log(2)))
    rest = x - power * _LOG_2[0] - power * _LOG_2[1]
    scale = bitcast_convert_type(bitcast_convert_type(power + _SHIFT, np.uint64) << 52, float)
    return scale, rest * polynomial(rest, [1 / math.factorial(n) for n in range(1, 14)])


@jax.custom_jvp
def exp(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """For x up to 709."""
    scale, excess = _split_exponential(x)
    return scale * excess + scale


@jax.custom_jvp
def expm1(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """For x up to 709."""
    scale, excess = _split_exponential(x)
    return scale * excess + (scale - 1)


@jax.custom_jvp
def exp_and_expm1(x: Float[Array, "*shape"]) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """For x up to 0. The smaller of the two gives the other, so one kernel serves both."""
    (scale, excess), near = _split_exponential(x), x > -0.7
    smaller = once(scale * excess + jnp.where(near, scale - 1, scale))
    return jnp.where(near, 1 + smaller, smaller), jnp.where(near, smaller, smaller - 1)


@exp_and_expm1.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    values = exp_and_expm1(*primals)
    return values, (values[0] * tangents[0],) * 2


@jax.jit
def _logarithm(x: Array, excess: Array | None = None) -> Array:
    """`excess` is x - 1, where that is known more exactly."""
    x = read_only(x)
    bits = bitcast_convert_type(x, np.uint64)
    biased = (bits + (_ONE - _ROOT_HALF)) >> 52
    near_one = bitcast_convert_type(bits - (biased << 52) + _ONE, float)
    power = bitcast_convert_type(biased | _TWO_52, float) - _SHIFT
    above = near_one - 1 if excess is None else jnp.where(power == 0, excess, near_one - 1)
    s = read_only(above / (near_one + 1))  # the logarithm is 2 atanh(s)
    value = power * math.log(2) + s * polynomial(s * s, [2 / (2 * n + 1) for n in range(10)])
    return jnp.where(x < np.inf, value, x)


@jax.custom_jvp
def log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """For x from 3e-308 up. Infinity and NaN stay as they are."""
    return _logarithm(x)


@jax.custom_jvp
def log1p(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """For x above -1."""
    return _logarithm(1 + x, x)


def single_log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """In single precision, for positive x."""
    bits = bitcast_convert_type(x, np.int32)
    power = (bits - np.float32(math.sqrt(0.5)).view(np.int32)) >> 23
    excess = bitcast_convert_type(bits - (power << 23), np.float32) - 1
    return power.astype(np.float32) * math.log(2) + excess * polynomial(excess, _SINGLE_LOG)


@jax.custom_jvp
def log_near_one(x: Array, excess: Array) -> Array:
    """The logarithm of x, given x - 1 as well."""
    return _logarithm(x, excess)


log_near_one.defjvps(lambda tangent, _, x, excess: tangent / x, None)
exp.defjvps(lambda tangent, value, _: tangent * once(value))
expm1.defjvps(lambda tangent, _, x: tangent * once(exp(x)))
log.defjvps(lambda tangent, _, x: tangent / x)
log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))
