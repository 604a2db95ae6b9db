"""Point estimators of prevalence, and the first-order bias of maximum likelihood."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.batching.datasets import map_datasets
from jaxpool.core.precision import in_float64
from jaxpool.core.trees import namespace, pytree, static
from jaxpool.errors import InputError
from jaxpool.inference import score_methods
from jaxpool.inference.derivatives import OutcomeBinder, OutcomeProblem
from jaxpool.inference.display import Displayed, Report, status_notes
from jaxpool.inference.fitting import fit_vectors
from jaxpool.inference.maximum import find_maximum
from jaxpool.inference.overdispersion import moment_estimate
from jaxpool.inference.request import Answer, Request, require_independent, require_pools
from jaxpool.inference.score_methods import ScoreBinder, ScoreProblem
from jaxpool.inference.status import Status, unless_failed, unless_undefined
from jaxpool.models.base import Model, check_model
from jaxpool.models.independent import Independent
from jaxpool.models.parameters import Params
from jaxpool.protocols.base import Data

ESTIMATORS = ("mle", "firth", "gart", "mir", "moments")


@pytree
class PointEstimate(Displayed):
    """Estimates by name in `params`, and a `Status` code. With no answer the estimate is NaN."""

    params: dict[str, Float[AnyArray, "..."]]
    status: Int[AnyArray, "*batch"]
    method: str = static()

    def _report(self) -> Report:
        rows = list(self.params.items())
        return Report(
            f"Estimate by {self.method}", ("parameter", "estimate"), rows, status_notes(self.status)
        )


@in_float64
def point_estimate(model: Model, data: Data, *, method: str = "mle") -> PointEstimate:
    """An estimate for each dataset.

    Args:
        model: The model.
        data: One dataset or a batch.
        method: "mle" for any model. For `Independent`: "firth", the root of U - I b, where U is the score,
            I the information and b the `bias`; "gart", the MLE minus its
            bias; "mir", positive pools over individuals. For the clustered models with one pool size:
            "moments" (Montesinos-López et al., 2014).

    >>> from jaxpool import Independent, Pools
    >>> point_estimate(Independent(), Pools(size=5, count=24, positive=3), method="mir")
    Estimate by mir
    parameter   estimate
    prevalence     0.025
    status: converged
    """
    data = check_model(model)._check(data)
    if checks.choice("method", method, ESTIMATORS) == "mle":
        vector, _, _, status = fit_vectors(model, data)
    elif method == "moments":
        vector, status = moment_estimate(model, data)
    elif method == "mir":
        vector, _, status = _infection_rate(model, data, "mle")
    else:
        bind = ScoreBinder(require_independent(method, model, "mle"))
        vector, status = map_datasets(_corrected, bind, data, method=method)
    return PointEstimate(model._parameters.unpack(vector), status, method)


@in_float64
def bias(model: Model, params: Params, data: Data) -> Float[AnyArray, "*batch"]:
    """The first-order bias of the maximum-likelihood prevalence, for `Independent` and this design.

    For a perfect assay it is sum[n k² (k - 1) q^(k-3) / (1 - q^k)] / (2 I²), with I the information.
    """
    if not isinstance(model, Independent):
        raise InputError(f"bias is defined for the Independent model only. For {model!r} simulate it.")
    return map_datasets(_bias, OutcomeBinder(model), model._check(data), model._parameters.pack(params))


def _bias(outcomes: OutcomeProblem, vector: Float[Array, "1"]) -> Float[Array, ""]:
    return ScoreProblem(outcomes.problem, outcomes).moments(outcomes.problem.inside(vector)[0]).bias


def _corrected(bound: ScoreProblem, *, method: str) -> tuple[Float[Array, "1"], Int[AnyArray, ""]]:
    found = find_maximum(bound.problem)
    if method == "firth":
        estimate, converged = score_methods.firth(bound, found)
    else:
        estimate, converged = score_methods.gart(bound, found), jnp.asarray(True)
    estimate = jnp.where(bound.problem.empty(), np.nan, estimate)
    status = jnp.where(found.status <= Status.BOUNDARY, _place(estimate), found.status)
    return estimate[None], unless_undefined(unless_failed(status, converged), jnp.isnan(estimate))


def _place(estimate: AnyArray) -> AnyArray:
    return namespace(estimate).where((estimate == 0) | (estimate == 1), Status.BOUNDARY, Status.CONVERGED)


def _infection_rate(
    model: Model, data: Data, instead: str
) -> tuple[Float[AnyArray, "*batch 1"], Float[AnyArray, "..."], Int[AnyArray, "*batch"]]:
    require_independent("mir", model, instead)
    pools = require_pools("mir", data, instead)
    if not model.assay._perfect:
        raise InputError(f"'mir' cannot allow for an imperfect assay. Use {instead!r}.")
    xp, individuals = namespace(pools), (pools.size * 1.0 * pools.count).sum(-1)
    individuals = xp.where(individuals > 0, individuals, np.nan)
    rate = pools.positive.sum(-1) / individuals
    status = xp.where(xp.isnan(rate), Status.NOT_IDENTIFIED, _place(rate)).astype(np.int32)[()]
    return rate[..., None], individuals, status


def mir_interval(request: Request) -> Answer:
    """The binomial Wald interval, as if each positive pool held one positive."""
    vector, individuals, status = _infection_rate(request.model, request.data, "profile")
    xp, rate = namespace(vector), vector[..., 0]
    half = xp.where(
        status == Status.CONVERGED, request.z[0] * xp.sqrt(rate * (1 - rate) / individuals), np.nan
    )
    return Answer(vector, xp.clip(xp.stack([rate - half, rate + half], axis=-1), 0, 1), status)
