"""The counts of a validation study."""

import dataclasses

from jaxpool.core import checks
from jaxpool.errors import InputError


@dataclasses.dataclass(frozen=True, kw_only=True)
class Validation:
    """A study of the assay on pools of known status, for its sensitivity or its specificity.

    `Validated` adds the counts to the likelihood. As a prior they update a uniform one, which gives
    Beta(correct + 1, tested - correct + 1).

    >>> Validation(correct=47, tested=50)
    Validation(correct=47, tested=50)
    """

    correct: int
    tested: int

    def __post_init__(self) -> None:
        if checks.count("correct", self.correct, smallest=0) > checks.count("tested", self.tested):
            raise InputError(f"correct cannot exceed tested, but they are {self.correct} and {self.tested}.")
