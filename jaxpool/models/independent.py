"""One prevalence for everyone."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.logs import Risk
from jaxpool.core.solvers import scan
from jaxpool.core.solvers.box import Box
from jaxpool.core.solvers.scan import Starts
from jaxpool.core.trees import pytree
from jaxpool.models.base import TallyModel, TallyProblem
from jaxpool.models.latent import LatentSampler
from jaxpool.models.parameters import Parameter, Parameters
from jaxpool.protocols.base import Data, Tally

_SCAN_POINTS = 64
_MODES = 3


class Independent(TallyModel):
    """Every individual is positive with the same probability, independently of the others.

    A pool of size k tests positive with probability Se - (Se + Sp - 1)(1 - p)^k. The one parameter is
    `prevalence`. Cluster labels are ignored.

    >>> from jaxpool import Pools
    >>> print(Independent().log_likelihood({"prevalence": 0.5}, Pools(size=2, positive=0)).round(4))
    -1.3863
    """

    _parameters = Parameters((Parameter("prevalence"),))
    _by_cluster = False

    def _problem(self, tally: Tally, data: Data) -> "IndependentProblem":
        return IndependentProblem(tally)

    def _sampler(self, data: Data) -> LatentSampler:
        return LatentSampler(data._sampler(self.assay), _constant, data._clusters)


def _constant(key: Array, vector: Float[Array, "1"], clusters: int) -> Float[Array, "cluster"]:
    return jnp.full(clusters, vector[0])


@pytree
class IndependentProblem(TallyProblem):
    tally: Tally

    @property
    def cost(self) -> int:
        return self.tally.cost * (1 if self.tally.unimodal else 8)

    def unit_log_probabilities(self, vector: Float[Array, "1"]) -> Float[Array, "unit"]:
        return self.tally.log_probabilities(Risk.at(vector))[0]

    def box(self) -> Box:
        return prevalence_box(self.tally.total_individuals())

    def starts(self) -> Starts:
        if self.tally.unimodal:
            return Starts.all_of(self.tally.guess().reshape(1, 1))
        box = self.box()
        least, most = box.limits()

        def at(position: AnyArray) -> Array:
            return least + (most - least) * position / (_SCAN_POINTS - 1)

        values = self.tally.log_likelihood(box.decode(at(np.arange(_SCAN_POINTS))))

        def point(number: Array) -> Array:
            at_end = (number == 0) | (number == _SCAN_POINTS - 1)
            return box.snap(at(jnp.where(at_end, number, scan.refine(values, number)[0])))

        return Starts(scan.promises(values), point, _MODES)


def prevalence_box(individuals: Float[Array, ""]) -> Box:
    """Below a tenth of a positive in the whole sample, the likelihood is near linear in the prevalence."""
    below = jnp.reshape(0.1 / (individuals + 1), 1)
    return Box(below, np.array([0.02]), 1e-8 * below, np.array([1e-10]), (0.0,), (1.0,))
