"""A user's log-probability, traced and rewritten to keep the promises of the built-in ones.

A formula as it stands in a paper meets 0 log 0 at the bounds, and wherever a pool is all but sure to be
positive. With `LOG_ZERO` for that logarithm, its values and derivatives are right there too. The functions
that are swapped in also vectorise on a CPU, and terms that no parameter affects are taken out of the loops.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxpool.core import elementary
from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.logs import LOG_ZERO

_LEAST, _ROUNDING = 1e-307, 1e-12
_PLAIN = ("xlogy", "xlog1py")  # their own derivatives divide 0 by 0


@jax.custom_jvp
def _log(x: Array, excess: Array | None = None) -> Array:
    """`excess` is x - 1, where that is known more exactly."""
    value = elementary.log(x) if excess is None else elementary.log_near_one(x, excess)
    return jnp.where(x > _LEAST, value, jnp.where(x > -_ROUNDING, LOG_ZERO, jnp.nan))


@_log.defjvp
def _(primals: tuple[Array, Array | None], tangents: tuple[Array, Array | None]) -> tuple[Array, Array]:
    x, fixed = primals[0], jax.lax.stop_gradient(primals[0])
    scale = jnp.where(
        fixed > _LEAST, 1 / fixed, 0
    )  # or the second derivative of a tiny chance would overflow
    return _log(*primals), tangents[0] * scale / (1 + (x - fixed) * scale)


def _exp(x: Array) -> Array:
    return jnp.where(x < -708, 0, jnp.where(x > 709, jnp.inf, elementary.exp(x)))


def _power(x: Array, y: Array) -> Array:
    y = y.astype(float)
    sign = jnp.where(y % 1 == 0, 1 - 2 * (y % 2), jnp.nan)
    return jnp.where(x < 0, sign, 1) * _exp(y * _log(abs(x)))


_SWAPS: dict[str, Callable[..., Array]] = {
    "log": _log,
    "log1p": lambda x: _log(1 + x, x),
    "exp": _exp,
    "expm1": lambda x: jnp.where(x > 709, jnp.inf, elementary.expm1(x)),
    "pow": _power,
}


def _part(
    whole: Jaxpr, inputs: Sequence[Var], steps: Sequence[JaxprEqn], outputs: Sequence[Var | Literal]
) -> Jaxpr:
    names = whole.debug_info._replace(arg_names=None, result_paths=None)
    return Jaxpr([], inputs, outputs, steps, frozenset(), names)


def _body(step: JaxprEqn) -> ClosedJaxpr | None:
    if step.primitive.name in ("jit", "pjit"):
        return step.params["jaxpr"]
    called = step.params["call_jaxpr"] if step.primitive.name == "custom_jvp_call" else None
    return called if called is not None and called.jaxpr.debug_info.func_name in _PLAIN else None


def _swapped(program: ClosedJaxpr, *arguments: AnyArray) -> list[Array]:
    jaxpr = program.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arguments], strict=True))

    def read(name: Var | Literal) -> Array:
        return jnp.asarray(name.val, name.aval.dtype) if isinstance(name, Literal) else values[name]  # type: ignore[attr-defined]

    for step in jaxpr.eqns:
        given, swap = [read(x) for x in step.invars], _SWAPS.get(step.primitive.name)
        if (body := _body(step)) is not None:
            results = _swapped(body, *given)
        elif swap is not None and given[0].dtype == np.float64:
            results = [swap(*map(jnp.asarray, given))]
        else:
            inputs = list(dict.fromkeys(x for x in step.invars if isinstance(x, Var)))
            results = jax.core.eval_jaxpr(_part(jaxpr, inputs, [step], step.outvars), [], *map(read, inputs))
        values.update(zip(step.outvars, results, strict=True))
    return [read(x) for x in jaxpr.outvars]


class Stages(NamedTuple):
    """A function of fixed and varying arguments, as `second(first(*fixed), *varying)`."""

    first: Callable[..., list[Array]]
    second: Callable[..., Array]


def in_stages(
    function: Callable[..., Array], fixed: Sequence[AnyArray], varying: Sequence[AnyArray]
) -> Stages:
    """For arguments like these."""
    traced = jax.make_jaxpr(function)(*fixed, *varying)
    program = jax.make_jaxpr(lambda *arguments: _swapped(traced, *arguments))(*fixed, *varying)
    jaxpr = program.jaxpr
    moving: set[Var] = set(jaxpr.invars[len(fixed) :])
    early, late = list[JaxprEqn](), list[JaxprEqn]()
    for step in jaxpr.eqns:
        depends = any(isinstance(x, Var) and x in moving for x in step.invars)
        (late if depends else early).append(step)
        moving.update(step.outvars if depends else ())
    needed = [x for step in late for x in step.invars] + list(jaxpr.outvars)
    known = {*moving, *jaxpr.constvars}
    carried = list(dict.fromkeys(x for x in needed if isinstance(x, Var) and x not in known))
    first = _part(jaxpr, [*jaxpr.constvars, *jaxpr.invars[: len(fixed)]], early, carried)
    second = _part(jaxpr, [*jaxpr.constvars, *carried, *jaxpr.invars[len(fixed) :]], late, jaxpr.outvars)
    return Stages(
        lambda *given: jax.core.eval_jaxpr(first, [], *program.consts, *given),
        lambda terms, *given: jax.core.eval_jaxpr(second, [], *program.consts, *terms, *given)[0],
    )
