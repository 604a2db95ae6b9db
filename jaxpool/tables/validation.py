"""An accuracy given as the counts of a validation study, such as 45/50."""

import re
from typing import TypeAlias

from jaxpool.errors import InputError
from jaxpool.models.clustered.model import Clustered
from jaxpool.models.independent import Independent
from jaxpool.models.validated.model import Validated
from jaxpool.models.validated.study import Validation

Accuracy: TypeAlias = float | str | Validation

_COUNTS = re.compile(r"\s*([0-9]+)\s*(?:/|of)\s*([0-9]+)\s*")


def split(sensitivity: Accuracy, specificity: Accuracy) -> tuple[float, float, dict[str, Validation]]:
    """The accuracies that are known, with 1 for any that has a study, and the studies."""
    given = {
        "sensitivity": _read("sensitivity", sensitivity),
        "specificity": _read("specificity", specificity),
    }
    first, second = (1.0 if isinstance(x, Validation) else x for x in given.values())
    return first, second, {name: x for name, x in given.items() if isinstance(x, Validation)}


def _read(name: str, value: Accuracy) -> float | Validation:
    if not isinstance(value, str):
        return value
    if counts := _COUNTS.fullmatch(value):
        correct, tested = map(int, counts.groups())
        if correct <= tested > 0:
            return Validation(correct=correct, tested=tested)
    try:
        return float(value)
    except ValueError:
        raise InputError(
            f"--{name} must be a number such as 0.9, or the correct results out of those tested in a "
            f"validation study, such as 45/50, but is {value!r}."
        ) from None


def with_studies(
    model: Independent | Clustered, studies: dict[str, Validation], *, likelihood: bool, remedy: str
) -> Independent | Clustered | Validated:
    """`likelihood` says whether the method that was asked for can use the counts."""
    if not studies:
        return model
    if not likelihood:
        raise InputError(
            f"Validation counts for --{next(iter(studies))} are allowed for by the likelihood of pools, so "
            f"{remedy}, or give the accuracy as a number."
        )
    return Validated(model, **studies)
