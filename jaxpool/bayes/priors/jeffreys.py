"""The Jeffreys prior: the square root of the determinant of the expected information."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpool.bayes.density import inside
from jaxpool.bayes.hierarchy.families import LogitNormal
from jaxpool.bayes.priors.coordinates import Named
from jaxpool.core.arrays import Array
from jaxpool.core.trees import pytree, static
from jaxpool.errors import InputError
from jaxpool.inference.derivatives import OutcomeBinder, OutcomeProblem, TooManyOutcomes, expected_information
from jaxpool.inference.simulation.listing import find_listing
from jaxpool.models.base import Model, TallyModel
from jaxpool.models.independent import Independent
from jaxpool.models.parameters import Parameters
from jaxpool.protocols.base import Data
from jaxpool.protocols.pools.listing import MOST_OUTCOMES


@pytree
class Jeffreys:
    outcomes: OutcomeProblem | None
    parameters: Parameters = static()
    custom: tuple[Model, Data] | None = static()

    @property
    def cost(self) -> int:
        return MOST_OUTCOMES if self.outcomes is None else self.outcomes.cost

    def log_density(self, params: Named) -> Float[Array, ""]:
        """Up to a constant."""
        vector = inside(self.parameters, params)
        if self.outcomes is not None:
            matrix = self.outcomes.information(vector)
        else:
            assert self.custom is not None
            matrix = jnp.asarray(expected_information(self.custom[0], vector, self.custom[1]))
        determinant = matrix[0, 0] if len(vector) == 1 else jnp.linalg.det(matrix)
        return jnp.log(jnp.maximum(determinant, 1e-300)) / 2


def jeffreys_for(model: Model | LogitNormal, data: Data, names: list[str]) -> Jeffreys:
    """For a flat batch: of all the parameters jointly, or of the prevalence as if nothing were clustered."""
    joint = isinstance(model, Model) and set(names) == set(model._parameters.names)
    if not joint and names != ["prevalence"]:
        raise InputError(
            "The Jeffreys prior is for the prevalence alone, or for all the parameters of a model that "
            f"`fit` takes, but was asked for {', '.join(names)}."
        )
    model = model if joint and isinstance(model, Model) else Independent(model.assay)
    too_many = InputError(
        "The Jeffreys prior needs a list of every outcome, and these data have too many. "
        'Use dist.Beta(0.5, 0.5), or for a clustered model prior={"prevalence": "jeffreys"}.'
    )
    if isinstance(model, TallyModel):
        try:
            return Jeffreys(OutcomeBinder(model)(data), model._parameters, None)
        except TooManyOutcomes:
            raise too_many from None
    design = data._take(np.zeros((), int))
    if find_listing(model, design, MOST_OUTCOMES) is None:
        raise too_many
    return Jeffreys(None, model._parameters, (model, design))
