"""How a test errs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxpool.core import checks
from jaxpool.core.logs import Risk, safe_log
from jaxpool.core.trees import Values, is_traced, namespace, pytree, static
from jaxpool.errors import InputError


@jax.tree_util.register_pytree_node_class
class Assay:
    """A test's accuracy. Errors are independent, given the true status of what is tested.

    Args:
        sensitivity: The chance that a pool with a positive member tests positive.
        specificity: The chance that a pool with none tests negative.

    Each is a single number, or has one value for each row or test of the data.

    >>> Assay(sensitivity=0.95, specificity=0.99)
    Assay(sensitivity=0.95, specificity=0.99)
    """

    def __init__(
        self, sensitivity: ArrayLike | list[float] = 1.0, specificity: ArrayLike | list[float] = 1.0
    ):
        self.sensitivity = checks.probability("sensitivity", sensitivity)
        self.specificity = checks.probability("specificity", specificity)
        shape = checks.common_shape(sensitivity=self.sensitivity.shape, specificity=self.specificity.shape)
        if len(shape) > 1:
            raise InputError(f"An assay takes one value, or one for each row or test, but has shape {shape}.")
        total = self.sensitivity + self.specificity
        checks.require(
            total > 1, "sensitivity + specificity", total, "must exceed 1 for a test to beat chance"
        )

    def tree_flatten(self) -> tuple[tuple[Values, Values], None]:
        return (self.sensitivity, self.specificity), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[Values, Values]) -> "Assay":
        assay = object.__new__(cls)
        assay.sensitivity, assay.specificity = leaves
        return assay

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            return str(value.tolist() if isinstance(value, np.ndarray) and value.size < 8 else value)

        return f"Assay(sensitivity={show(self.sensitivity)}, specificity={show(self.specificity)})"

    @property
    def _perfect(self) -> bool:
        """Whether the assay is known, before any tracing, never to err."""
        return not is_traced(self) and bool(np.all(self.sensitivity == 1) and np.all(self.specificity == 1))

    @property
    def _uniform(self) -> bool:
        return np.size(self.sensitivity) == np.size(self.specificity) == 1

    def _spread(self, length: int, things: str = "rows") -> tuple[Values, Values]:
        """The sensitivity and the specificity of each of `length` rows or tests."""
        xp = namespace(self)
        given = max(np.size(self.sensitivity), np.size(self.specificity))
        if given not in (1, length):
            raise InputError(f"The assay has {given} values, but the data have {length} {things}.")
        sensitivity, specificity = (
            xp.asarray(value, float) for value in (self.sensitivity, self.specificity)
        )
        return xp.broadcast_to(sensitivity, (length,)), xp.broadcast_to(specificity, (length,))

    def _response(self, size: Values, row: Values, rows: int) -> "Response":
        """The response of pools of each `size`, whose accuracy is that of each `row`."""
        sensitivity, specificity = self._spread(rows)
        return Response(size * 1.0, sensitivity[row], specificity[row], self._perfect)


@pytree
class Response:
    """The chance of each result for several kinds of pool, as a function of prevalence."""

    size: Values
    sensitivity: Values
    specificity: Values
    perfect: bool = static()

    @property
    def cost(self) -> int:
        return self.size.shape[-1]

    def log_probabilities(self, risk: Risk) -> tuple[Values, Values]:
        """Of a positive and of a negative test, each with axes (prevalence, kind)."""
        log_clean = risk.log_negative[:, None] * self.size[None, :]
        if self.perfect:
            return safe_log(-jnp.expm1(log_clean)), log_clean
        sensitivity, specificity = self.sensitivity[None, :], self.specificity[None, :]
        gap = sensitivity + specificity - 1
        negative = 1 - sensitivity + gap * jnp.exp(log_clean)
        # With full sensitivity that underflows long before its logarithm does.
        log_negative = jnp.where(
            negative > 1e-100, jnp.log(jnp.maximum(negative, 1e-100)), jnp.log(gap) + log_clean
        )
        return safe_log(1 - specificity - gap * jnp.expm1(log_clean)), log_negative
