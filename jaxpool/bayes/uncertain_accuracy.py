"""Tallies whose sensitivity or specificity is a parameter."""

from typing import Literal, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpool.assay import Assay
from jaxpool.bayes.priors.choices import ACCURACY
from jaxpool.bayes.priors.coordinates import Named, clamp, shared
from jaxpool.core.arrays import Array
from jaxpool.core.trees import pick, pytree, resolve, static
from jaxpool.protocols.base import Data, Tally

Units: TypeAlias = Literal["any", "clusters", "ordered"]
STAND_IN = np.array(1 - 1e-6)  # for an uncertain value while the data are checked and tallied


def assay_at(assay: Assay, params: Named) -> Assay:
    """Unchecked, since a sampler may try values that make no test."""
    leaves, function = assay.tree_flatten()
    given = [params.get(name, leaf) for name, leaf in zip(ACCURACY, leaves, strict=False)]
    return Assay.tree_unflatten(function, (*given, *leaves[2:]))


def tally_of(data: Data, assay: Assay, units: Units) -> Tally:
    return (
        data._cluster_tally(assay)
        if units == "ordered"
        else resolve(data._tally(assay, by_cluster=units == "clusters"))
    )


@pytree
class Accuracy:
    """Puts the values of the uncertain accuracies into a tally."""

    assay: Assay
    data: Data | None  # kept where the tally must be made again
    names: tuple[str, ...] = static()
    units: Units = static()

    @classmethod
    def of(cls, assay: Assay, data: Data, names: tuple[str, ...], units: Units) -> "Accuracy":
        again = names and not data._adjustable
        return cls(shared(assay), data._for_kernel() if again else None, names, units)

    @property
    def cost(self) -> int:
        return 1 if self.data is None else 16 * self.data._width

    def values(self, params: Named) -> Named:
        return {name: clamp(params[name], 0, 1 - 1e-15) for name in self.names}

    def apply(self, tally: Tally, params: Named) -> Tally:
        if not self.names:
            return tally
        values = self.values(params)
        if self.data is not None:
            return pick(tally_of(shared(self.data), assay_at(self.assay, values), self.units), 0)
        return tally.with_accuracy(values)

    def log_possible(self, params: Named) -> Float[Array, ""]:
        """A test that is no better than chance would read the prevalence backwards, so it is ruled out."""
        if not self.names:
            return jnp.zeros(())
        assay = assay_at(self.assay, self.values(params))
        return jnp.where(jnp.all(assay.sensitivity + assay.specificity > 1), 0.0, -jnp.inf)
