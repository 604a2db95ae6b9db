"""Conversion to ArviZ, before and after its version 1."""

import warnings
from typing import Any

import numpy as np

from jaxpool.bayes.engines.nuts import Chains
from jaxpool.errors import InputError, Notice


def _arviz() -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # version 0.23 announces version 1 once a day
            import arviz
    except ImportError:
        raise ImportError(
            "to_arviz needs jaxpool's extra [arviz]. Install it with: pip install arviz"
        ) from None
    return arviz


def to_arviz(posterior: Any, chains: Chains | None) -> Any:
    arviz, number = _arviz(), 1 if chains is None else len(chains.x)

    def by_chain(values: Any) -> Any:
        return np.reshape(values, (number, -1, *values.shape[1:]))

    groups = {"posterior": {name: by_chain(values) for name, values in posterior.samples.items()}}
    if chains is not None:
        statistics = chains.diverging, chains.steps, chains.energy, chains.acceptance
        groups["sample_stats"] = dict(
            zip(("diverging", "n_steps", "energy", "acceptance_rate"), statistics, strict=True)
        )
    try:
        groups["log_likelihood"] = {"results": by_chain(posterior.pointwise_log_likelihood())}
    except InputError as error:
        warnings.warn(f"The log_likelihood group is left out. {error}", Notice, stacklevel=3)
    labels = list(posterior.clusters.values())[-1]
    labels = [" / ".join(map(str, label)) if isinstance(label, tuple) else label for label in labels]
    options = {"coords": {"cluster": labels}, "dims": {"results": ["cluster"]}}
    return (
        arviz.from_dict(**groups, **options)
        if arviz.__version__.startswith("0.")
        else arviz.from_dict(groups, **options)
    )
