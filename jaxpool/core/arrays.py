"""The array types. An annotation adds jaxtyping's axis names, as in `Float[Array, "node unit"]`."""

from typing import TypeAlias

import jax
import numpy as np

Array: TypeAlias = jax.Array  # inside a kernel, where it is traced
HostArray: TypeAlias = np.ndarray
AnyArray: TypeAlias = jax.Array | np.ndarray  # code that runs on the host and under a user's transform
Seed: TypeAlias = AnyArray | int | np.integer  # a `jax.random` key of either style, or a whole number
