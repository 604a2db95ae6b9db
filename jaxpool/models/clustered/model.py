"""Prevalence that varies between clusters as a beta distribution."""

import dataclasses
import math
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxpool.core.box import Box
from jaxpool.core.scan import refine_maximum, ridge_peaks
from jaxpool.core.trees import Values, pytree, static
from jaxpool.models.base import Problem, TallyModel, TallyProblem
from jaxpool.models.clustered import beta_mixture, fixed_rule
from jaxpool.models.clustered.atlas import MOST_OUTCOMES, Atlas, atlas_of
from jaxpool.models.clustered.fixed_rule import FixedRule
from jaxpool.models.independent import IndependentProblem, prevalence_box
from jaxpool.models.latent import LatentSampler
from jaxpool.models.parameters import Parameter, Parameters
from jaxpool.protocols.base import Data, Tally
from jaxpool.protocols.pools.tally import PoolTally

_PREVALENCES, _CORRELATIONS = 64, 16  # the grid that is searched for starting points
_FAST_BATCH = 512


class Clustered(TallyModel):
    """Each cluster draws its own prevalence from a beta distribution. The likelihood is exact.

    `prevalence` is the mean p over clusters, and `correlation` d is that of two individuals in one cluster.
    The beta's shapes are p(1 - d)/d and (1 - p)(1 - d)/d (Montesinos-López et al., 2014). Clusters may
    hold any number of pools, of any sizes.
    """

    _parameters = Parameters((Parameter("prevalence"), Parameter("correlation")))

    def _problem(self, tally: Tally, data: Data) -> "ClusteredProblem":
        return ClusteredProblem(tally, None, beta_mixture.nodes_for(data._capacity))

    def _bind_fast(self, data: Data) -> Callable[[Data], Problem] | None:
        if math.prod(data.batch_shape) < _FAST_BATCH:
            return None
        nodes = beta_mixture.nodes_needed(data._capacity + fixed_rule.concentration(data._capacity))
        return lambda part: FastProblem.of(part._tally(self.assay, by_cluster=True), -(-nodes // 4) * 4)

    def _sampler(self, data: Data) -> LatentSampler:
        return LatentSampler(data._sampler(self.assay), draw_prevalences, data._clusters)


def draw_prevalences(key: Values, vector: Values, clusters: int) -> Values:
    """From the beta distribution, or from its limits on the bounds."""
    prevalence, correlation = vector
    regular = (prevalence > 0) & (prevalence < 1) & (correlation > 1e-15) & (correlation < 1)
    a, b = jnp.where(regular, beta_mixture.shapes_of(prevalence, correlation), 1)
    first, second = jax.random.split(key)
    limit = jnp.where(correlation < 1, prevalence, jax.random.uniform(second, (clusters,)) < prevalence)
    return jnp.where(regular, jax.random.beta(first, a, b, (clusters,)), limit)


@pytree
class ClusteredProblem(TallyProblem):
    tally: Tally
    rule: FixedRule | None
    nodes: int = static()

    @property
    def cost(self) -> int:
        return self.nodes * self.tally.cost

    @property
    def _unimodal(self) -> bool:
        """Identical clusters under a perfect assay have one maximum. Unequal ones can have two."""
        tally = self.tally
        return isinstance(tally, PoolTally) and tally.alike and tally.one_kind and tally.response.perfect

    def prepare(self) -> Self:
        return dataclasses.replace(self, rule=FixedRule.of(self.tally, self.nodes))

    def unit_log_probabilities(self, vector: Values) -> Values:
        return beta_mixture.log_mixture(self.tally, vector[0], vector[1], self.nodes)

    def all_or_nothing(self, vector: Values) -> Values:
        return self.degenerate(vector) | (vector[1] == 1)

    def box(self) -> Box:
        first = prevalence_box(self.tally.total_individuals())
        below = 1 / (self.tally.largest_unit() + 10)
        return Box(
            jnp.append(first.below, below),
            np.append(first.above, 0.1),
            jnp.append(first.lower_inset, 1e-12 * below),
            np.append(first.upper_inset, 1e-11),
            (0.0, 0.0),
            (1.0, 1.0),
        )

    def identified(self) -> Values:
        return self.tally.replicated() & (self.tally.weight @ (self.tally.individuals() > 0) > 1)

    def canonical(self, vector: Values) -> Values:
        return vector.at[1].set(jnp.where(self.degenerate(vector), 0, vector[1]))

    def _axes(self) -> tuple[Values, Values]:
        """Coordinates of prevalences, and of correlations: 0, and then the fixed rule's range."""
        least, most = self.box().limits()
        return jnp.linspace(least[0], most[0], _PREVALENCES), jnp.append(
            least[1], jnp.linspace(self._rule_edge(), most[1], _CORRELATIONS - 1)
        )

    def _rule_edge(self) -> Values:
        return self.box().encode(jnp.full(2, fixed_rule.least_correlation(self.tally.largest_unit())))[1]

    def _scan(self, prevalences: Values, correlations: Values) -> Values:
        """Log-likelihoods on a grid. Below the fixed rule's range they are those of no clustering."""
        assert self.rule is not None
        box, rule, tally = self.box(), self.rule, self.tally
        vectors = jax.vmap(jax.vmap(box.decode))(
            jnp.stack(jnp.meshgrid(prevalences, correlations, indexing="ij"), -1)
        )
        logs = jax.vmap(jax.vmap(lambda vector: rule.log_probabilities(vector, derivatives=False)))(vectors)
        unclustered = tally.log_likelihood(vectors[:, 0, 0])[:, None]
        covered = correlations[None, :] >= self._rule_edge() - 1e-9
        return jnp.where(covered, logs @ tally.weight + tally.constant, unclustered)

    def starts(self) -> Values:
        if self._unimodal:
            assert isinstance(self.tally, PoolTally)
            return moment_guess(self.tally)[None]
        prevalences, correlations = self._axes()
        rows, columns = ridge_peaks(self._scan(prevalences, correlations), 2).T
        peaks = jnp.stack([_along(prevalences, rows), correlations[columns.astype(int)]], axis=1)
        unclustered = IndependentProblem(self.tally).starts()
        return jnp.concatenate([jnp.pad(unclustered, ((0, 0), (0, 1))), jax.vmap(self.box().snap)(peaks)])

    def restart(self, x: Values, fixed: int) -> Values | None:
        if self._unimodal:
            return None
        prevalences, correlations = self._axes()
        if fixed == 0:
            return x.at[1].set(correlations[jnp.nanargmax(self._scan(x[:1], correlations)[0])])
        return x.at[0].set(_along(prevalences, refine_maximum(self._scan(prevalences, x[1:])[:, 0])[0]))


def _along(axis: Values, position: Values) -> Values:
    return axis[0] + position * (axis[-1] - axis[0]) / (len(axis) - 1)


@pytree
class FastProblem(ClusteredProblem):
    """The same likelihood by the fixed rule, searched only where that rule holds."""

    atlas: Atlas | None = None

    @classmethod
    def of(cls, tally: Tally, nodes: int) -> "FastProblem":
        problem = cls(tally, None, nodes)
        if not (isinstance(tally, PoolTally) and problem._unimodal) or tally.weight.shape[1] > MOST_OUTCOMES:
            return problem
        size, count = tally.response.size.item(), tally.count.max().item()
        return cls(tally, None, nodes, atlas_of(size, count, tuple(tally.positive.ravel().tolist()), nodes))

    def starts(self) -> Values:
        starts = super().starts()
        return starts if self.atlas is None else self.atlas.improve(starts[0], self.tally.weight)[None]

    @property
    def cost(self) -> int:
        if self.atlas is not None:  # few steps, so larger chunks spread the fixed cost of each
            return self.nodes // 2
        shared = len(self.tally.positive) == 1 if isinstance(self.tally, PoolTally) else False
        return self.nodes * ((1 if self._unimodal else 8) if shared else self.tally.cost)

    def unit_log_probabilities(self, vector: Values) -> Values:
        assert self.rule is not None
        return self.rule.log_probabilities(vector)

    def limits(self) -> tuple[Values, Values]:
        least, most = self.box().limits()
        return least.at[1].set(self._rule_edge()), most

    def trusted(self, x: Values, value: Values, fixed: int | None) -> Values:
        assert self.rule is not None
        vector = self.box().decode(x)
        # Clusters too unlikely for float64 were given a floor. Only large clusters can be.
        trusted = x[1] > self._rule_edge() + 1e-9
        if self.nodes > 128:
            trusted &= (
                (self.rule.probabilities(vector, derivatives=False) > 1e-100) | (self.tally.weight == 0)
            ).all()
        if self._unimodal or fixed == 1:
            return trusted
        if fixed == 0:
            return trusted & (value > self.tally.log_likelihood(vector[:1])[0] + 0.1)
        return trusted & (value > refine_maximum(IndependentProblem(self.tally).scan()[1])[1] + 0.1)


def moment_guess(tally: PoolTally) -> Values:
    """Close to the moment estimate for pools of one size, since E(1 - P)^k is near (c / (c + k))^a."""
    positive, count, size = tally.positive[:, 0], tally.count[:, 0], tally.response.size[0]
    negative = count - positive
    pools, clean, pairs, clean_pairs = tally.weight @ jnp.stack(
        [count, negative, count * (count - 1), negative * (negative - 1)], axis=1
    )
    one, two = jnp.log(clean / pools), jnp.log(jnp.maximum(clean_pairs, 0.5) / pairs)
    # Solve log(1 + 2y) / log(1 + y) = two / one for y = k / c. With v = log(1 + y), this starts within 10%.
    excess = jnp.clip(two / one - 1, 0.1, 0.999)
    v = (1 - excess) * (0.5 + 0.7 * 0.7 / excess) / 0.99
    for _ in range(2):
        decay = jnp.exp(-v)
        v -= (jnp.log(2 - decay) - excess * v) / (decay / (2 - decay) - excess)
    a = -one / v
    total = jnp.maximum(size / jnp.expm1(v) + (a + 1) / 2, a + 0.1)
    usable = (clean > 0) & (clean < pools) & (pairs > 0)
    return jnp.where(usable, jnp.stack([a / total, 1 / (total + 1)]), jnp.stack([tally.guess(), 0]))
