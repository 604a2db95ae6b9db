"""Derivatives of a sum over outcomes, in an accuracy of exactly 1.

Where tests overlap, a perfect assay makes some outcomes impossible. Each gains a chance in proportion to the
error rate, with a score that depends on which error it was. So a moment of the score has a one-sided slope in
any one accuracy, which is read just inside the bound, but no gradient in two at once.
"""

import copy

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Bool, Float

from jaxpool.assay import Assay
from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.trees import is_traced
from jaxpool.errors import InputError

_INSIDE = 1 - 2.0**-46  # whose distance from 1 is exact, and changes no value by more than rounding

_Accuracies = tuple[Float[AnyArray, "..."], ...]


def one_sided(assay: Assay) -> Assay:
    """The same assay, for listing outcomes. Only its derivatives differ."""
    names = [name for name in ("sensitivity", "specificity") if is_traced(getattr(assay, name))]
    if not names:
        return assay
    assay = copy.copy(assay)
    vars(assay).update(zip(names, _from_inside(*(getattr(assay, name) for name in names)), strict=True))
    return assay


@jax.custom_jvp
def _from_inside(*accuracies: Float[AnyArray, "..."]) -> _Accuracies:
    return accuracies


def _from_inside_jvp(accuracies: _Accuracies, tangents: tuple[Array, ...]) -> tuple[_Accuracies, _Accuracies]:
    """The tangent of an accuracy that is not being varied is a `SymbolicZero`."""
    full = [(x == 1) & (not isinstance(t, SymbolicZero)) for x, t in zip(accuracies, tangents, strict=True)]
    several = jnp.array([each.sum() for each in full]).sum() > 1
    moved, changes = list(accuracies), list(tangents)
    for i, tangent in enumerate(tangents):
        if not isinstance(tangent, SymbolicZero):
            moved[i] = _first_order(accuracies[i], full[i]) - (1 - _INSIDE) * full[i]
            changes[i] = _refused(tangent, full[i] & several)
    return tuple(moved), tuple(changes)


_from_inside.defjvp(_from_inside_jvp, symbolic_zeros=True)


@jax.custom_jvp
def _first_order(accuracy: Float[AnyArray, "..."], full: Bool[AnyArray, "..."]) -> Float[AnyArray, "..."]:
    """So near the bound, rounding swamps a second derivative."""
    return accuracy


_first_order.defjvps(lambda tangent, _, accuracy, full: _refused(tangent, full), None)


def _refused(tangent: Float[Array, "..."], where: Bool[AnyArray, "..."]) -> Float[Array, "..."]:
    """An error, or NaN under `jit`."""
    if not is_traced(where) and np.any(where):
        raise InputError(
            "At an accuracy of exactly 1, some results of overlapping tests are impossible. The expected "
            "information, and the methods that use it, then have only a first derivative in one accuracy at "
            "a time. Differentiate in each alone, or at a value below 1."
        )
    return tangent * jnp.where(where, np.nan, 1)
