"""The iterative simulated-likelihood estimator of Martins, Santos and Felgueiras."""

import math

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpool.core import checks
from jaxpool.core.arrays import Array, HostArray
from jaxpool.core.precision import in_float64, inside_jit
from jaxpool.core.trees import is_traced, pytree
from jaxpool.errors import InputError
from jaxpool.inference.display import Displayed, Report
from jaxpool.inference.simulated_likelihood.curves import Curve, curve_for
from jaxpool.models.base import Model, check_model
from jaxpool.models.independent import Independent
from jaxpool.protocols.base import Data

_FIRST_POINTS, _POINTS = 21, 11
_MOST_ROUNDS = 12
_NARROWEST = 1e-3  # on the logit scale. A simulated likelihood has steps, which no narrowing removes.


@pytree
class SimulatedFit(Displayed):
    """An estimate with Monte Carlo error. For a batch, every array has the batch's leading axes.

    Attributes:
        params: The estimate of the prevalence, by name. NaN unless it converged.
        rounds: How many sets of prevalences were simulated.
        converged: False if no simulated prevalence gave all the observed results.
    """

    params: dict[str, Float[HostArray, "*batch"]]
    rounds: Int[HostArray, "*batch"]
    converged: Bool[HostArray, "*batch"]

    def _report(self) -> Report:
        notes = ["The estimate has Monte Carlo error. Another key shows how much."]
        if not np.all(self.converged):
            notes.append("not converged: Some observed results were never simulated. Give more replicates.")
        rows = [("prevalence", self.params["prevalence"], self.rounds)]
        return Report("Simulated maximum likelihood", ("parameter", "estimate", "rounds"), rows, notes)


@in_float64
def simulated_mle(
    model: Model, data: Data, *, key: Array | int, replicates: int | None = None, tolerance: float = 1e-3
) -> SimulatedFit:
    """The maximum of a simulated likelihood. Use `fit` wherever it works: it is exact, and far faster.

    Each round simulates the likelihood at several prevalences, and narrows the range to the neighbours of the
    best. The estimate is the mean of the best two, weighted by their likelihoods. This runs on the host, and
    cannot be traced.

    Args:
        model: `Independent`, with any assay.
        data: `Pools`, `Arrays` or `Retests`, however much their pools overlap.
        key: A `jax.random.key`, or a whole-number seed.
        replicates: Simulations at each prevalence. By default, as many as take a few seconds in all.
        tolerance: The search stops when the best log-likelihood is this close to those of its neighbours.
    """
    if not isinstance(check_model(model), Independent):
        raise InputError(
            f"simulated_mle searches over one prevalence, so it takes Independent, not {model!r}."
        )
    data, key = model._check(data), checks.random_key(key, "simulated_mle")
    if is_traced(model, data, key) or inside_jit():
        raise InputError(
            "simulated_mle runs on the host, and cannot be used under jit, vmap or grad. Use fit."
        )
    replicates = None if replicates is None else checks.count("replicates", replicates)
    tolerance = checks.number("tolerance", tolerance, 0, np.inf)
    seed, total = np.asarray(jax.random.key_data(key)).tolist(), math.prod(data.batch_shape)
    found = [
        _search(curve_for(data._take(np.array(i)), model.assay, [*seed, i], replicates), tolerance)
        for i in range(total)
    ]
    estimate, rounds = (np.reshape([each[i] for each in found], data.batch_shape)[()] for i in (0, 1))
    return SimulatedFit({"prevalence": estimate}, rounds, np.isfinite(estimate))


def _search(curve: Curve, tolerance: float) -> tuple[float, int]:
    if not curve.individuals:
        return np.nan, 0
    edge = np.log(100 * curve.individuals)  # beyond a hundredth of an individual, the estimate is 0 or 1
    logits = np.linspace(-edge, edge, _FIRST_POINTS)
    for rounds in range(1, _MOST_ROUNDS + 1):
        grid = 1 / (1 + np.exp(-logits))
        logs = curve.log_likelihood(grid)
        best = int(np.argmax(logs))
        if logs[best] == -np.inf:
            if rounds > 3:
                return np.nan, rounds
            logits = np.linspace(-edge, edge, 2 * len(logits) - 1)  # large arrays have a narrow window
            continue
        for end, bound in ((0, 0.0), (-1, 1.0)):
            if abs(logits[end]) == edge and logs[end] >= logs[best] - 1e-9:
                return bound, rounds
        low, high = max(best - 1, 0), min(best + 1, len(logits) - 1)
        if logs[best] - min(logs[low], logs[high]) < tolerance or logits[high] - logits[low] < _NARROWEST:
            break
        logits = np.linspace(logits[low], logits[high], _POINTS)
    top = np.argsort(logs)[-2:]
    return float(np.average(grid[top], weights=np.exp(logs[top] - logs[best]))), rounds
