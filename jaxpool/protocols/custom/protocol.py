"""A protocol from a researcher's own functions."""

import inspect
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, HostArray
from jaxpool.core.precision import in_float64
from jaxpool.core.trees import is_traced, namespace
from jaxpool.errors import InputError
from jaxpool.protocols.custom.data import CustomData
from jaxpool.protocols.custom.rule import ACCURACY, Functions, Rule
from jaxpool.protocols.custom.units import Units

_SUPPLIED = {"log_probability": ACCURACY, "sample": ACCURACY, "individuals": ("result",), "outcomes": ()}
_RESERVED = (*ACCURACY, "result", "cluster", "prevalence", "batch_shape")


class CustomProtocol:
    """A way of testing of your own, from the distribution of one unit's result.

    A unit is whatever is tested independently of the rest, given the prevalence: a pool with its retests, or
    a run of pools. Call the protocol to make data: `protocol(result, cluster=..., **design)`. Each function
    gets those of the unit's `design` values that it names. The first two may also name `sensitivity` and
    `specificity`, which come from the model's assay. `check` finds mistakes in them.

    The functions are traced when first used. After changing a global that they read, make the protocol again.

    Args:
        log_probability: `f(result, prevalence, ...)` for one unit, in `jax.numpy`. 0 log 0 counts as 0.
        sample: `f(key, prevalence, ...)`, which draws one unit's result: a number, or an array of fixed
            shape.
        individuals: How many a unit holds, or a function that gives it, which may name `result` too. It sets
            how finely `Clustered` integrates, so if in doubt say more.
        outcomes: Every result that a unit can give, or a function of its design that lists them. They make
            the expected information exact, and allow score intervals, Jeffreys priors and exact studies.

    >>> import jax
    >>> from jaxpool import Independent, fit
    >>> first_positive = CustomProtocol(
    ...     lambda tests, p, size: jax.scipy.stats.geom.logpmf(tests, 1 - (1 - p) ** size),
    ...     lambda key, p, size: jax.random.geometric(key, 1 - (1 - p) ** size),
    ...     individuals=lambda result, size: result * size,
    ... )
    >>> print(fit(Independent(), first_positive([3, 9, 6], size=10)).params["prevalence"].round(5))
    0.01807
    """

    def __init__(
        self,
        log_probability: Callable[..., ArrayLike],
        sample: Callable[..., ArrayLike],
        *,
        individuals: Callable[..., ArrayLike] | float,
        outcomes: Callable[..., ArrayLike] | ArrayLike | None = None,
    ):
        for role, function, first in (
            ("log_probability", log_probability, "result"),
            ("sample", sample, "key"),
        ):
            names = list(inspect.signature(function).parameters) if callable(function) else []
            if len(names) < 2 or names[0] == "prevalence":
                raise InputError(
                    f"{role} must be a function of ({first}, prevalence, ...), but is {function!r}."
                )
        self._functions = functions = Functions(
            log_probability,
            sample,
            individuals if callable(individuals) else checks.count("individuals", individuals),
            outcomes
            if outcomes is None or callable(outcomes)
            else np.asarray(checks.numbers("outcomes", outcomes)),
        )
        for role in _SUPPLIED:
            if any(x.kind in (x.VAR_KEYWORD, x.VAR_POSITIONAL) for x in functions.arguments(role).values()):
                raise InputError(f"{role} must name each of its arguments, with no * or **.")
        for name in ACCURACY:
            if (name in functions.accuracy) != (name in functions.arguments("sample")):
                raise InputError(f"log_probability and sample must both take {name}, or neither.")

    def __repr__(self) -> str:
        return f"CustomProtocol({getattr(self._functions.log_probability, '__name__', 'function')})"

    @in_float64
    def __call__(
        self, result: ArrayLike | None = None, *, cluster: ArrayLike | None = None, **design: ArrayLike
    ) -> CustomData:
        """Data with a row for each unit. Scalars broadcast.

        Args:
            result: Each unit's. Leading axes are a batch of datasets. Leave it out to describe a design.
            cluster: Labels. Units with one label share a prevalence. Without labels each is its own cluster.
            **design: Each value that the functions name: one number for all units, or one for each.
        """
        values = self._design(design)
        columns = {name: x for name, x in values.items() if x.ndim}
        fixed = tuple((name, x.item()) for name, x in values.items() if not x.ndim)
        rule = Rule(self._functions, fixed, tuple((name, x.dtype.name) for name, x in columns.items()))
        results = None if result is None else _results(rule, result)
        shapes = {name: x.shape for name, x in columns.items()}
        shapes["cluster"] = () if cluster is None else np.shape(cluster)[-1:]
        shape = checks.common_shape(**shapes, result=() if results is None else results.shape[:-1]) or (1,)
        if not shape[-1]:
            raise InputError("The data need at least one unit.")
        units = Units(
            rule, {name: np.broadcast_to(x, shape[-1:]) for name, x in columns.items()}, shape[-1], cluster
        )
        if not rule.open_ended:
            checks.between("individuals", units.individuals, 1, np.inf)
        if results is None:
            return CustomData._from(units, None)
        flat = namespace(results).broadcast_to(results, (*shape, rule.entries)).reshape(*shape[:-1], -1)
        return CustomData._from(units, flat)

    def _design(self, design: dict[str, ArrayLike]) -> dict[str, HostArray]:
        named = set()
        for role, supplied in _SUPPLIED.items():
            for name, argument in self._functions.arguments(role).items():
                if name in _RESERVED and name not in supplied:
                    raise InputError(f"{role} cannot take {name}.")
                if name not in {*design, *supplied} and argument.default is argument.empty:
                    raise InputError(f"The protocol's {role} takes {name}, so give {name}= with the data.")
                named |= {name} - set(supplied)
        for name in sorted(set(design) - named):
            hint = "It belongs in the model's Assay." if name in ACCURACY else f"They take {sorted(named)}."
            raise InputError(f"None of the protocol's functions takes {name} from the data. {hint}")
        if is_traced(design):
            raise InputError("A CustomProtocol's design cannot be traced. Trace only the results.")
        values = {name: np.asarray(checks.numbers(name, design[name])) for name in sorted(design)}
        for name, x in values.items():
            if x.ndim > 1:
                raise InputError(f"{name} must be one number, or one for each unit, but has shape {x.shape}.")
            checks.require(np.isfinite(x), name, x, "must be finite")
        return {name: x.astype({"b": bool, "f": float}.get(x.dtype.kind, int)) for name, x in values.items()}


def _results(rule: Rule, given: ArrayLike) -> AnyArray:
    """With the entries of one result along a last axis."""
    results = checks.numbers("result", given)
    units = results.shape[: results.ndim - len(rule.shape)]
    if units + rule.shape != results.shape:
        raise InputError(
            f"sample gives a unit a result of shape {rule.shape}, but result has shape {results.shape}."
        )
    if results.dtype.kind == "f":
        checks.require(namespace(results).isfinite(results), "result", results, "must be finite")
    if results.dtype.kind == "f" and rule.dtype is np.int64:
        checks.require(results % 1 == 0, "result", results, "must be a whole number, as sample gives")
    return results.astype(rule.dtype).reshape(*units, rule.entries)
