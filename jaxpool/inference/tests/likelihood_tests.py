"""Likelihood-ratio, Wald and score tests for any model."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, Array, Seed
from jaxpool.core.precision import in_float64
from jaxpool.core.trees import namespace, pytree, static
from jaxpool.errors import InputError
from jaxpool.inference.derivatives import exact_information, score_vector, variance_of
from jaxpool.inference.display import Displayed, Report, status_notes
from jaxpool.inference.exact.tails import design_of
from jaxpool.inference.fitting import find_maxima
from jaxpool.inference.profiling import profile_at
from jaxpool.inference.request import ALTERNATIVES, normal_quantile, require_independent, require_pools
from jaxpool.inference.simulation.drawing import map_simulated
from jaxpool.inference.status import Status, unless_failed, unless_undefined
from jaxpool.models.base import Model, check_model
from jaxpool.models.clustered.model import Clustered
from jaxpool.models.independent import Independent
from jaxpool.protocols.base import Data
from jaxpool.protocols.pools.data import Pools

METHODS = ("likelihood-ratio", "wald", "score")
DISTRIBUTIONS = ("chi-square", "simulation", "gao")


@pytree
class LikelihoodTest(Displayed):
    """The result of `likelihood_test`.

    Attributes:
        p_value: NaN where the method has no answer.
        statistic: For two sides the chi-square statistic, and for one side its signed root.
        lower_critical: At size `alpha`, the test rejects a statistic below this.
        upper_critical: And one above this.
        status: A `Status` code.
    """

    p_value: Float[AnyArray, "*batch"]
    statistic: Float[AnyArray, "*batch"]
    lower_critical: Float[AnyArray, "*batch"]
    upper_critical: Float[AnyArray, "*batch"]
    status: Int[AnyArray, "*batch"]
    parameter: str = static()
    method: str = static()
    alternative: str = static()
    against: str = static()

    def _report(self) -> Report:
        title = f"{self.method.capitalize()} test of {self.parameter} against {self.against}"
        title += f", alternative: {self.alternative}"
        rows = [("statistic", self.statistic), ("p-value", self.p_value)]
        return Report(title, ("", "value"), rows, status_notes(self.status))


@in_float64
def likelihood_test(
    model: Model,
    data: Data,
    *,
    null: ArrayLike,
    parameter: str = "prevalence",
    method: str = "likelihood-ratio",
    alternative: str = "two-sided",
    against: str = "chi-square",
    information: str = "expected",
    alpha: float = 0.05,
    key: Seed | None = None,
    replicates: int | None = None,
) -> LikelihoodTest:
    """Test that one parameter equals `null`, with the others estimated.

    Args:
        model: The model.
        data: One dataset or a batch.
        null: The value under test. A prevalence must be strictly between 0 and 1. For any other
            parameter on a bound the test is one-sided, and allows for the mass there.
        parameter: One of the model's `parameter_names`.
        method: "likelihood-ratio", "wald" or "score".
        alternative: "two-sided", "less" or "greater".
        against: "chi-square"; "simulation", from datasets drawn under the null, which is far better with
            few positives; or "gao", which reproduces Gao, Aban and Katholi (2009) by dropping simulated
            datasets whose pools all agree, and rejecting in both tails of the chi-square statistic.
        information: "expected" or "observed", for the Wald and score tests.
        alpha: The size for which critical values are returned.
        key: For simulation: a `jax.random.key`, or a whole-number seed.
        replicates: For simulation. The default is 100,000 for `Independent` and 2,000 otherwise.
    """
    data, parameters = check_model(model)._check(data), model._parameters
    index = parameters.index(parameter)
    bounds = parameters.lower[index], parameters.upper[index]
    null = checks.between("null", null, *bounds, strict=parameter == "prevalence")
    alpha = checks.number("alpha", alpha)
    kind = checks.choice("information", information, ("expected", "observed"))
    statistic = _Statistic(model, null, index, checks.choice("method", method, METHODS), kind)
    alternative, on_bound = _side(checks.choice("alternative", alternative, ALTERNATIVES), null, bounds)
    z, restricted, degenerate, status = statistic(data)
    xp = namespace(z)
    value = z**2 if alternative == "two-sided" else z
    if checks.choice("against", against, DISTRIBUTIONS) == "chi-square":
        # Wald's standard error is 0 or infinite where all pools agree.
        value = xp.where(degenerate & (method == "wald"), np.nan, value)[()]
        p_value, lower, upper = normal_p_value(z, alternative), *_normal_critical(alpha, alternative, z)
        # On a bound, a statistic of 0 up to rounding holds half the mass.
        p_value = xp.where(on_bound & (p_value >= 0.5 - 2e-5), 1.0, p_value)
    else:
        replicates = (
            (100_000 if isinstance(model, Independent) else 2000) if replicates is None else replicates
        )
        draws = _null_draws(statistic, data, restricted, against, alternative, key, replicates)
        p_value, lower, upper = _simulated(value, draws, alpha, "both" if against == "gao" else alternative)
    p_value = xp.where(xp.isnan(value) | (status == Status.NOT_CONVERGED), np.nan, p_value)[()]
    status = unless_undefined(status, xp.isnan(p_value))
    return LikelihoodTest(p_value, value, lower, upper, status, parameter, method, alternative, against)


def clustering_test(
    data: Data,
    *,
    assay: Assay | None = None,
    against: str = "chi-square",
    key: Seed | None = None,
    replicates: int = 2000,
) -> LikelihoodTest:
    """The likelihood-ratio test that the correlation is 0, against `Clustered`.

    The null lies on a bound, so "chi-square" means an equal mixture of 0 and a chi-square. With few
    positive clusters prefer `against="simulation"`. The statistic is the signed root of the deviance.
    """
    return likelihood_test(
        Clustered(assay),
        data,
        null=0.0,
        parameter="correlation",
        against=against,
        key=key,
        replicates=replicates,
    )


def _side(alternative: str, null: AnyArray, bounds: tuple[float, float]) -> tuple[str, bool]:
    """A null on a bound leaves one alternative."""
    for bound, only in zip(bounds, ("greater", "less"), strict=True):
        if isinstance(null, np.ndarray | np.generic) and np.any(null == bound):
            if np.any(null != bound) or alternative not in (only, "two-sided"):
                raise InputError(
                    f"null={bound:g} is on a bound. Test it on its own, with alternative={only!r}."
                )
            return only, True
    return alternative, False


@dataclasses.dataclass(frozen=True)
class _Statistic:
    model: Model
    null: AnyArray
    index: int
    method: str
    kind: str

    def __call__(
        self, data: Data
    ) -> tuple[
        Float[AnyArray, "..."], Float[AnyArray, "... parameter"], Bool[AnyArray, "..."], Int[AnyArray, "..."]
    ]:
        """The signed statistic, the estimates under the null, whether all pools agree, and the status."""
        model, index = self.model, self.index
        maxima = find_maxima(model, data)
        ridge = profile_at(model, data, maxima, index, self.null[..., None])
        restricted, xp = ridge.vector[..., 0, :], namespace(ridge, maxima)
        best, gain = (
            xp.broadcast_to(maxima.vector, restricted.shape),
            maxima.log_likelihood - ridge.log_likelihood[..., 0],
        )
        z = xp.sign(best[..., index] - self.null) * xp.sqrt(2 * xp.maximum(gain, 0))
        degenerate, status = (
            model._parameters.degenerate(best),
            unless_failed(maxima.status, ridge.converged[..., 0]),
        )
        restricted = model._parameters.usable(restricted)
        if self.method != "likelihood-ratio":
            at = model._parameters.usable(best) if self.method == "wald" else restricted
            information = exact_information(model, at, data, self.kind, "Pass information='observed'.")
            error = xp.sqrt(xp.asarray(variance_of(model, at, information, index)))
            distance = best[..., index] - restricted[..., index]
            if self.method == "wald":
                z = xp.where(degenerate, xp.where(distance > 0, np.inf, -np.inf), distance / error)
            else:
                z = score_vector(model, at, data)[..., index] * error
        return z[()], restricted, degenerate, status


def normal_p_value(z: Float[AnyArray, "*batch"], alternative: str) -> Float[AnyArray, "*batch"]:
    from scipy import special

    ndtr = special.ndtr if namespace(z) is np else jax.scipy.special.ndtr
    return (
        2 * ndtr(-namespace(z).abs(z))
        if alternative == "two-sided"
        else ndtr(z if alternative == "less" else -z)
    )


def _normal_critical(alpha: float, alternative: str, like: AnyArray) -> tuple[AnyArray, AnyArray]:
    z = normal_quantile(alpha / 2 if alternative == "two-sided" else alpha)[0]
    limits = {"two-sided": (-np.inf, z**2), "less": (-z, np.inf), "greater": (-np.inf, z)}[alternative]
    return np.full(np.shape(like), limits[0])[()], np.full(np.shape(like), limits[1])[()]


def _null_draws(
    statistic: _Statistic,
    data: Data,
    restricted: Float[AnyArray, "... parameter"],
    against: str,
    alternative: str,
    key: Seed | None,
    replicates: int,
) -> Float[AnyArray, "replicate ..."]:
    model = statistic.model
    if against == "gao":
        require_independent("gao", model, "simulation")
        require_pools("gao", data, "simulation")
        if alternative != "two-sided":
            raise InputError("'gao' is two-sided. For one side use 'simulation'.")

    def draws(drawn: Data) -> AnyArray:
        z, _, degenerate, status = statistic(drawn)
        dropped = (status == Status.NOT_CONVERGED) | (degenerate & (against == "gao"))
        return namespace(z).where(dropped, np.nan, z**2 if alternative == "two-sided" else z)

    if isinstance(data, Pools) and isinstance(
        model, Independent
    ):  # one null distribution serves a whole design
        data, restricted = design_of(data), statistic.null[..., None]
    key = checks.random_key(key, f"against={against!r}")
    return map_simulated(draws, model, restricted, data, key, replicates)


def _simulated(
    value: AnyArray, draws: AnyArray, alpha: float, side: str
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The p-value, which counts the data as one more draw, and the critical values."""
    xp = namespace(value, draws)
    ordered = xp.sort(xp.moveaxis(draws, 0, -1))  # NaN goes last
    kept = (~xp.isnan(ordered)).sum(-1)
    # The statistic is discrete, and a tie must not be decided by rounding.
    slack = 1e-7 * (1 + xp.where(xp.isfinite(value), abs(value), 0))
    below, not_above = (xp.asarray(_rank(ordered, x)) for x in (value - slack, value + slack))
    not_above = xp.where(
        value == np.inf, kept, xp.where(value == -np.inf, (ordered == -np.inf).sum(-1), not_above)
    )
    less, greater = (not_above + 1) / (kept + 1), (kept - below + 1) / (kept + 1)
    level = alpha / 2 if side == "both" else alpha
    depth = xp.floor(level * (kept + 1) + 1e-9).astype(int) - 1
    lower, upper = (
        xp.take_along_axis(ordered, xp.maximum(at, 0)[..., None], -1)[..., 0]
        for at in (depth, kept - 1 - xp.maximum(depth, 0))
    )
    lower = xp.where((depth >= 0) & (side in ("less", "both")), lower, -np.inf)
    upper = xp.where((depth >= 0) & (side != "less"), upper, np.inf)
    p_value = (
        xp.minimum(2 * xp.minimum(less, greater), 1)
        if side == "both"
        else less
        if side == "less"
        else greater
    )
    return xp.where(kept > 0, p_value, np.nan), *(
        xp.broadcast_to(x, np.shape(value))[()] for x in (lower, upper)
    )


@jax.jit
def _rank(ordered: Array, value: Array) -> Array:
    ordered = ordered.reshape((1,) * (value.ndim + 1 - ordered.ndim) + ordered.shape)
    return jnp.vectorize(jnp.searchsorted, signature="(r),()->()")(ordered, value)
