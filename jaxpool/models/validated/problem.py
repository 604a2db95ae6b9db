"""The joint likelihood, bound to data."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.logs import log_choose
from jaxpool.core.solvers.box import Box
from jaxpool.core.solvers.scan import Starts, highest_peaks
from jaxpool.core.trees import pytree, static
from jaxpool.models.base import Problem, TallyProblem

_ACCURACY = ("sensitivity", "specificity")
_SCAN = 32  # prevalences tried for each setting of the other parameters
_RUNGS = np.array([0.02, 0.4, 0.8])  # of a correlation, as shares of its coordinate's range


@pytree
class ValidatedProblem(Problem):
    """The survey's parameters come first, and then each accuracy that has a study."""

    survey: TallyProblem
    counts: Float[AnyArray, "study 2"]  # correct and tested
    least: Float[AnyArray, "2"]  # the lowest sensitivity and specificity of any row, where they are known
    names: tuple[str, ...] = static()

    @property
    def cost(self) -> int:
        return self.survey.cost

    def _split(self, vector: Float[Array, "parameter"]) -> tuple[TallyProblem, Array, Array]:
        """The survey with this accuracy, its own parameters, and the studies' log-likelihood."""
        own, accuracy = vector[: -len(self.names)], vector[-len(self.names) :]
        values = dict(zip(self.names, accuracy, strict=True))
        survey = dataclasses.replace(self.survey, tally=self.survey.tally.with_accuracy(values))  # type: ignore[type-var]
        correct, tested = jnp.asarray(self.counts).T
        # A count of 0 must not meet the infinite slope of its logarithm.
        hits, misses = jnp.where(correct > 0, accuracy, 0.5), jnp.where(correct < tested, accuracy, 0.5)
        logs = log_choose(tested, correct) + correct * jnp.log(hits) + (tested - correct) * jnp.log1p(-misses)
        # A test that is no better than chance would read the prevalence backwards, so it is ruled out.
        total = sum(values.get(name, known) for name, known in zip(_ACCURACY, self.least, strict=True))
        return survey, own, jnp.where(total > 1, logs.sum(), -np.inf)

    def log_likelihood(self, vector: Float[Array, "parameter"]) -> Float[Array, ""]:
        survey, own, studies = self._split(vector)
        return survey.log_likelihood(own) + studies

    def closed_log_likelihood(self, vector: Float[Array, "parameter"]) -> Float[Array, ""]:
        survey, own, studies = self._split(vector)
        return jnp.where(studies > -np.inf, survey.closed_log_likelihood(own) + studies, -np.inf)

    def cluster_logs(self, vector: Float[Array, "parameter"]) -> Float[Array, "unit"]:
        """The validation studies belong to no cluster, and are left out."""
        survey, own, _ = self._split(vector)
        return survey.cluster_logs(own)

    def box(self) -> Box:
        box, studies = self.survey.box(), len(self.names)
        near = 0.1 / (self.counts[:, 1] + 1)  # a tenth of an error in the whole study
        return Box(
            jnp.append(box.below, near),
            jnp.append(box.above, near),
            jnp.append(box.lower_inset, 1e-8 * near),
            jnp.append(box.upper_inset, jnp.maximum(1e-8 * near, 1e-14)),
            box.lower + (0.0,) * studies,
            box.upper + (1.0,) * studies,
        )

    def _settings(self) -> Float[Array, "setting parameter"]:
        """Coordinates of the others: each accuracy near its estimate or well below, at each rung."""
        box, studies = self.box(), len(self.names)
        (least, most), (correct, tested) = box.limits(), jnp.asarray(self.counts).T
        near, low = (
            (correct + 0.5) / (tested + 1),
            (correct + 0.5) / (tested + 4 + 2 * jnp.sqrt(tested - correct)),
        )
        accuracies = jnp.where(np.eye(studies + 1, studies, -1, bool), low[None], near[None])
        rungs = _RUNGS if len(least) > studies + 1 else _RUNGS[:1]
        vectors = jax.vmap(box.decode)(least[None] + jnp.outer(rungs, most - least))
        vectors = jnp.repeat(vectors, len(accuracies), axis=0)
        return jax.vmap(box.encode)(vectors.at[:, -studies:].set(jnp.tile(accuracies, (len(rungs), 1))))

    def _values(self, x: Float[Array, "point parameter"]) -> Float[Array, "point"]:
        values = jax.lax.map(lambda x: self.log_likelihood(self.box().decode(x)), x, batch_size=_SCAN)
        return jnp.where(jnp.isnan(values), -np.inf, values)

    def starts(self) -> Starts:
        """The best prevalence for each setting, the next best for the first, and both ends."""
        box, settings = self.box(), self._settings()
        grid = jnp.linspace(*box.limits(), _SCAN)[:, 0]
        every = jnp.repeat(settings, _SCAN, axis=0).at[:, 0].set(jnp.tile(grid, len(settings)))
        values = self._values(every).reshape(len(settings), _SCAN)
        more = jnp.append(highest_peaks(values[0], 2)[1], np.array([0, _SCAN - 1]))
        chosen = jnp.append(values.argmax(1) + _SCAN * np.arange(len(settings)), more)
        return Starts.all_of(jax.vmap(box.snap)(every[chosen]))

    def restarts(self, vector: Float[Array, "parameter"], fixed: Int[Array, ""]) -> Starts:
        box, held = self.box(), np.arange(len(vector)) == fixed
        kept = held | (np.arange(len(vector)) == 0)
        points = jnp.where(kept[None], box.encode(box.clip(vector))[None], self._settings())
        return Starts(self._values(points), lambda number: box.decode(points[number]), len(points))

    def empty(self) -> Bool[AnyArray, ""]:
        return self.survey.empty()

    def identified(self) -> Bool[AnyArray, ""]:
        return self.survey.identified()

    def degenerate(self, vector: Float[Array, "parameter"]) -> Bool[Array, ""]:
        return self.survey.degenerate(vector[: -len(self.names)])

    def canonical(self, vector: Float[Array, "parameter"]) -> Float[Array, "parameter"]:
        own = len(vector) - len(self.names)
        return vector.at[:own].set(self.survey.canonical(vector[:own]))
