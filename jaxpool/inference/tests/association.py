"""Whether two infections go together."""

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxpool.core.arrays import AnyArray
from jaxpool.core.precision import in_float64
from jaxpool.core.trees import namespace, pytree, static
from jaxpool.errors import InputError
from jaxpool.inference.display import Displayed, Report, status_notes
from jaxpool.inference.fitting import fit_vectors
from jaxpool.inference.request import normal_quantile, tail_probability
from jaxpool.inference.status import Status, unless_failed
from jaxpool.models.coinfection.model import Coinfection, Unrelated
from jaxpool.protocols.multiplex.data import MultiplexPools


@pytree
class Association(Displayed):
    """The odds ratio of two infections, and the test that it is 1. Every array has the batch's axes.

    Attributes:
        odds_ratio: Of the second infection, in those with the first over those without. NaN if one is absent.
        lower: Its Wald limit, on the log scale. NaN where a combination is estimated at 0.
        upper: The same.
        log_standard_error: Of the log odds ratio, from the observed information.
        statistic: The likelihood ratio's, with both prevalences refitted.
        p_value: From chi-square on one degree of freedom.
        null_params: The two prevalences if the infections are independent.
        status: A `Status` code.
    """

    odds_ratio: Float[AnyArray, "*batch"]
    lower: Float[AnyArray, "*batch"]
    upper: Float[AnyArray, "*batch"]
    log_standard_error: Float[AnyArray, "*batch"]
    statistic: Float[AnyArray, "*batch"]
    p_value: Float[AnyArray, "*batch"]
    null_params: dict[str, Float[AnyArray, "*batch"]]
    status: Int[AnyArray, "*batch"]
    level: float = static()

    def _report(self) -> Report:
        names = "odds_ratio", "lower", "upper", "statistic", "p_value"
        title = f"Likelihood-ratio test of independence, and the odds ratio with {self.level * 100:g}% limits"
        return Report(
            title,
            [x.replace("_", " ") for x in names],
            [[getattr(self, x) for x in names]],
            status_notes(self.status),
        )


@in_float64
def independence_test(model: Coinfection, data: MultiplexPools, *, level: float = 0.95) -> Association:
    """The odds ratio of two infections, and the likelihood-ratio test that they are independent.

    >>> found = independence_test(Coinfection(), MultiplexPools(10, [120, 36, 22, 22]))
    >>> print(found.odds_ratio.round(2), found.p_value.round(5))
    19.61 0.00077
    """
    if not isinstance(model, Coinfection):
        raise InputError(f"The first argument must be a Coinfection(...), but is {model!r}.")
    z, unrelated = (
        normal_quantile(tail_probability(level, "two-sided"))[0],
        Unrelated(model.assay, model._second),
    )
    vector, covariance, top, status = fit_vectors(model, model._check(data))
    null, _, null_top, null_status = fit_vectors(unrelated, data)
    xp = namespace(vector)
    first, second, both = xp.moveaxis(vector, -1, 0)
    neither, one, other = xp.maximum((1 - first) - (second - both), 0), first - both, second - both
    statistic = 2 * xp.maximum(top - null_top, 0)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        ratio = neither * both / (one * other)
        slopes = [
            -1 / neither - 1 / one,
            -1 / neither - 1 / other,
            1 / neither + 1 / one + 1 / other + 1 / both,
        ]
        variance = xp.einsum("i...,...ij,j...->...", xp.stack(slopes), covariance, xp.stack(slopes))
        error = xp.sqrt(xp.where(status == Status.CONVERGED, variance, np.nan))
        lower, upper = ratio * xp.exp(-z * error), ratio * xp.exp(z * error)
    from scipy import special

    p_value = (special if xp is np else jax.scipy.special).erfc(xp.sqrt(statistic / 2))
    status = unless_failed(status, null_status != Status.NOT_CONVERGED)
    return Association(
        ratio,
        lower,
        upper,
        error,
        statistic,
        p_value,
        unrelated._parameters.unpack(null),
        status,
        float(level),
    )
