"""What an estimator found, read from whatever a function returns."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from jaxpool.bayes.credible import CredibleInterval
from jaxpool.core.arrays import AnyArray
from jaxpool.core.trees import namespace
from jaxpool.errors import InputError
from jaxpool.inference.status import Status


class Findings(NamedTuple):
    """One entry a dataset, or None for what an estimator does not give."""

    estimate: Float[AnyArray, "..."] | None = None
    lower: Float[AnyArray, "..."] | None = None
    upper: Float[AnyArray, "..."] | None = None
    p_value: Float[AnyArray, "..."] | None = None
    status: Shaped[AnyArray, "..."] | None = None


def of_posterior(result: CredibleInterval, parameter: str) -> Findings:
    """A posterior that rests on its prior is still this estimator's answer, so only NaN is a failure."""
    if parameter not in result.median:
        raise InputError(f"The posterior has no {parameter!r}, only {', '.join(result.median)}.")
    median = result.median[parameter]
    status = np.where(np.isnan(median), Status.NOT_CONVERGED, Status.CONVERGED)
    return Findings(median, result.lower[parameter], result.upper[parameter], status=status)


def read(result: object, parameter: str) -> Findings:
    """For one dataset."""
    values: dict[str, object]
    if isinstance(result, CredibleInterval):
        values = of_posterior(result, parameter)._asdict()
    elif isinstance(result, Mapping):
        if unknown := set(result) - {*Findings._fields, parameter}:
            raise InputError(
                f"It returned the keys {sorted(unknown)}, which are not among {Findings._fields}."
            )
        values = {name: result.get(name) for name in Findings._fields} | {
            "estimate": result.get("estimate", result.get(parameter))
        }
    elif any(hasattr(result, name) for name in (*Findings._fields, "params")):
        values = {name: getattr(result, name, None) for name in Findings._fields}
        values |= {"estimate": result.params[parameter]} if hasattr(result, "params") else {}
    elif isinstance(result, tuple) and len(result) == 3:
        values = dict(zip(Findings._fields, result, strict=False))
    else:
        values = {"estimate": result}
    found = Findings(**{name: _number(name, value) for name, value in values.items() if value is not None})
    if (found.lower is None) != (found.upper is None) or all(value is None for value in found[:4]):
        raise InputError("It must return an estimate, both limits of an interval, or a p_value.")
    return found


def _number(name: str, given: object) -> Float[AnyArray, ""]:
    value = namespace(given).asarray(given, float)
    if value.size != 1:
        raise InputError(f"It must return one {name} for one dataset, but returned shape {np.shape(value)}.")
    return value.reshape(())
