"""Validation of concrete input. Tracers pass through unchecked."""

from collections.abc import Collection
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxpool.core.arrays import AnyArray
from jaxpool.core.trees import is_traced
from jaxpool.errors import InputError

Number = TypeVar("Number", bound=AnyArray | float)

LARGEST_COUNT = 2**53  # float64 holds every whole number up to here


def numbers(name: str, value: object) -> AnyArray:
    """`value` as a numeric array of its own."""
    if type(value) is float or (type(value) is np.ndarray and value.dtype.kind in "biuf"):
        return np.array(value)
    if is_traced(value):
        return jnp.asarray(value)
    if hasattr(value, "columns") and np.asarray(value).shape[1:] == (1,):
        raise InputError(
            f"{name} is a table of one column, which would be a batch. Write frame['x'], not frame[['x']]."
        )
    try:
        array = np.array(value)
    except ValueError:
        raise InputError(
            f"{name} has rows of different lengths. Pools.stack batches datasets of different sizes."
        ) from None
    if array.dtype.kind == "O" and all(isinstance(item, int | float | np.number) for item in array.flat):
        array = array.astype(float)
    if array.dtype.kind not in "biuf" and array.size:
        is_number = np.vectorize(lambda item: isinstance(item, int | float | np.number))
        items = np.array(value, object)
        require(is_number(items), name, items, "must be a number")
    if isinstance(value, np.ma.MaskedArray):
        require(~np.ma.getmaskarray(value), name, array, "must not be masked")
    return array


def require(valid: AnyArray | np.bool_ | bool, name: str, value: ArrayLike, rule: str) -> None:
    """Raise an error that names the first entry of `value` where `valid` is false."""
    if is_traced(valid, value) or np.asarray(valid).all():
        return
    index = tuple(int(i) for i in np.argwhere(~np.atleast_1d(valid))[0])[: np.ndim(valid)]
    found = np.broadcast_to(value, np.shape(valid))[index]
    shown = found.item() if isinstance(found, np.generic) else found
    raise InputError(f"{name} {rule}, but is {shown!r}{place(index)}.")


def place(index: tuple[int, ...]) -> str:
    if not index:
        return ""
    *dataset, row = index
    return f" in row {row}" + (
        f" of dataset {dataset[0] if len(dataset) == 1 else tuple(dataset)}" if dataset else ""
    )


def counts(name: str, value: object, *, smallest: int = 0) -> AnyArray:
    """Whole numbers from `smallest` up, as int64."""
    if type(value) is int and smallest <= value <= LARGEST_COUNT:
        return np.array(value, np.int64)
    array = numbers(name, value)
    if is_traced(array):
        return array
    if array.dtype == np.int64 and not smallest and array.view(np.uint64).max(initial=0) <= LARGEST_COUNT:
        return array  # one pass has checked both ends
    if array.dtype.kind == "f":
        require(np.isfinite(array) & (array == np.floor(array)), name, array, "must be a whole number")
    if array.size and array.min() < smallest:
        require(array >= smallest, name, array, f"must be at least {smallest}")
    if array.size and array.max() > LARGEST_COUNT:
        require(array <= LARGEST_COUNT, name, array, "must be at most 2**53")
    return array.astype(np.int64, copy=False)


def count(name: str, value: object, *, smallest: int = 1) -> int:
    """One whole number."""
    return int(single(name, counts(name, value, smallest=smallest)))


def single(name: str, value: Number) -> Number:
    if np.ndim(value):
        raise InputError(f"{name} must be a single number, but has shape {np.shape(value)}.")
    return value


def between(name: str, value: object, lower: float, upper: float, *, strict: bool = False) -> AnyArray:
    """Finite numbers in a range, as float64."""
    if isinstance(value, float) and lower < value < upper:
        return np.array(value)
    array = numbers(name, value).astype(float)
    inside = (array > lower) & (array < upper) if strict else (array >= lower) & (array <= upper)
    if upper == np.inf:
        rule = "finite" if lower == -np.inf else f"{'above' if strict else 'at least'} {lower:g}"
        if lower > -np.inf and not is_traced(array) and np.any(array == np.inf):
            rule = f"finite and {rule}"
    else:
        rule = f"{'strictly ' if strict else ''}between {lower:g} and {upper:g}"
    require(inside & (array > -np.inf) & (array < np.inf), name, array, f"must be {rule}")
    return array


def probability(name: str, value: object, *, strict: bool = False) -> AnyArray:
    return between(name, value, 0, 1, strict=strict)


def number(name: str, value: object, lower: float = 0, upper: float = 1, *, strict: bool = True) -> float:
    """One plain number, by default a probability that is neither 0 nor 1."""
    return float(single(name, between(name, value, lower, upper, strict=strict)))


def flag(name: str, value: object) -> bool:
    """Python would take the text "no" for true."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, but is {value!r}.")
    return bool(value)


def choice(name: str, value: object, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} must be one of {', '.join(map(repr, options))}, but is {value!r}.")
    return value


def common_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    if len(distinct := set(shapes.values()) - {()}) <= 1:
        return max(distinct, default=())
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
        raise InputError(f"The shapes do not broadcast: {listed}.") from None


def random_key(key: object, purpose: str) -> jax.Array:
    """A JAX key, from a key of either style or from a whole-number seed."""
    if key is None:
        raise InputError(
            f"{purpose} needs random numbers: pass key=jax.random.key(0), or a whole-number seed."
        )
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        return jax.random.key(count("key", key, smallest=0))
    if isinstance(key, jax.Array) and key.shape == () and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        return key
    if isinstance(key, jax.Array | np.ndarray) and key.shape == (2,) and key.dtype == np.uint32:
        return jax.random.wrap_key_data(jnp.asarray(key))
    raise InputError(f"key must be one jax.random.key or a whole-number seed, but is {key!r}.")
