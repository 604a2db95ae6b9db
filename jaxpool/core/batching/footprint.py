"""The memory that a traced kernel needs for each dataset, which sets the size of a chunk."""

import math
from collections.abc import Sequence

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var


def peak_bytes(jaxpr: Jaxpr, own: Sequence[bool]) -> int:
    """The most that is alive at once, of the values that depend on the inputs marked as a dataset's `own`."""
    last_use = {x: i for i, eqn in enumerate(jaxpr.eqns) for x in eqn.invars if isinstance(x, Var)}
    last_use |= {x: len(jaxpr.eqns) for x in jaxpr.outvars if isinstance(x, Var)}
    alive = {x: 0 for x, each in zip(jaxpr.invars, own, strict=True) if each}  # the caller counts these
    peak = 0
    for i, eqn in enumerate(jaxpr.eqns):
        depends = [isinstance(x, Var) and x in alive for x in eqn.invars]
        if not any(depends):
            continue
        alive |= {x: _bytes(x) for x in eqn.outvars}
        peak = max(peak, sum(alive.values()) + _inner_bytes(eqn, depends))
        alive = {x: size for x, size in alive.items() if last_use.get(x, 0) > i}
    return peak


def _bytes(variable: Var) -> int:
    return 8 * math.prod(getattr(variable.aval, "shape", ()))


def _inner_bytes(eqn: JaxprEqn, depends: list[bool]) -> int:
    """Of the bodies of calls, branches and loops. Their inputs are the last of the equation's."""
    params = eqn.params
    if eqn.primitive.name in ("while", "scan"):  # the state soon depends on everything
        fixed = sum(params.get(name, 0) for name in ("cond_nconsts", "body_nconsts", "num_consts"))
        depends = depends[:fixed] + [True] * (len(depends) - fixed)
    values = (x for value in params.values() for x in (value if isinstance(value, tuple) else [value]))
    bodies = [
        x.jaxpr if isinstance(x, ClosedJaxpr) else x for x in values if isinstance(x, Jaxpr | ClosedJaxpr)
    ]
    padded = [True] * max((len(body.invars) for body in bodies), default=0) + depends
    return max((peak_bytes(body, padded[len(padded) - len(body.invars) :]) for body in bodies), default=0)
