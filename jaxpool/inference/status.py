"""How a fit ended."""

import enum

import numpy as np
from jaxtyping import Bool, Int

from jaxpool.core.arrays import AnyArray
from jaxpool.core.trees import namespace


class Status(enum.IntEnum):
    """The values in a result's `status` array."""

    CONVERGED = 0
    BOUNDARY = 1
    NOT_IDENTIFIED = 2
    NOT_CONVERGED = 3
    UNDEFINED = 4

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")

    @property
    def advice(self) -> str:
        """What the status means, and what to do about it."""
        return _ADVICE[self]


_ADVICE = {
    Status.CONVERGED: "The maximum was found.",
    Status.BOUNDARY: (
        "The maximum lies on a bound, where that parameter has no standard error. "
        "The estimate stands; use a profile or exact interval, not Wald's."
    ),
    Status.NOT_IDENTIFIED: (
        "These data cannot determine every parameter, so do not report the estimate. A correlation "
        "needs two clusters or more, and two pools in some; otherwise use Independent."
    ),
    Status.NOT_CONVERGED: (
        "No maximum was found, so do not report the estimate. "
        "Check that the model can give these results: a correlation held at 1 cannot mix them in a cluster. "
        "For a model of your own, check that the log-likelihood is finite, or try another start."
    ),
    Status.UNDEFINED: (
        "This method has no answer for these data, as when all pools agree, the results contradict the "
        "stated accuracy, or a dispersion has one row to go on. "
        "Maximum likelihood with a profile interval always has one."
    ),
}


def unless_undefined(status: Int[AnyArray, "..."], undefined: Bool[AnyArray, "..."]) -> Int[AnyArray, "..."]:
    """Mark sound fits whose method then gave no answer."""
    xp = namespace(status, undefined)
    return xp.where(undefined & (status <= Status.BOUNDARY), Status.UNDEFINED, status).astype(np.int32)[()]


def unless_failed(
    status: Int[AnyArray, "..."], converged: Bool[AnyArray, "..."] | np.bool_
) -> Int[AnyArray, "..."]:
    """Mark sound fits after which a further search failed."""
    xp = namespace(status, converged)
    return xp.where(~converged & (status <= Status.BOUNDARY), Status.NOT_CONVERGED, status).astype(np.int32)[
        ()
    ]
