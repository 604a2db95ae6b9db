"""A posterior, and what can be asked of it."""

from typing import Any

import numpy as np

from jaxpool.bayes import cluster_draws as by_cluster
from jaxpool.bayes.absence_mixture import Mixture
from jaxpool.bayes.arviz_export import to_arviz
from jaxpool.bayes.binding import Setup, bounds_of
from jaxpool.bayes.engines.nuts import generator_from
from jaxpool.core import checks
from jaxpool.core.precision import in_float64
from jaxpool.core.trees import Values
from jaxpool.inference.display import Displayed, Report
from jaxpool.inference.request import tail_probability
from jaxpool.inference.status import Status
from jaxpool.models.clustered.approximate import ClusteredApprox


class Posterior(Displayed):
    """The posterior of one dataset. Every array is NumPy float64.

    Attributes:
        method: "nuts", "quadrature" or "svi".
        prior: The priors, in words.
        probability_absent: That the prevalence is exactly 0, which needs a prior mass there.
        status: A `Status`: converged, or not converged.
        converged: False if a `Notice` said that the computation cannot be trusted.
        notes: What to know before reporting it, including any such notices.
    """

    def __init__(
        self, setup: Setup, mixture: Mixture, method: str, prior: str, complaints: list[str], notes: list[str]
    ):
        self._setup, self._mixture, self._present = setup, mixture, mixture.present
        self.method, self.prior, self.probability_absent = method, prior, mixture.absent
        self.converged, self.notes = not complaints, (*complaints, *notes)
        self.status = Status.NOT_CONVERGED if complaints else Status.CONVERGED

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The rows of `summary`. An array has one for each entry, such as `slope[2]`."""
        return self._present.labels

    @property
    def samples(self) -> dict[str, Values]:
        """Draws by name, with the chains one after another. After quadrature they are independent draws."""
        return self._mixture.samples

    @property
    def divergences(self) -> int:
        """Divergent transitions after warm-up."""
        return 0 if self._present.chains is None else int(self._present.chains.diverging.sum())

    def summary(self, *, level: float = 0.95, side: str = "two-sided") -> Any:
        """A DataFrame with a row a parameter: median, lower, upper, mean, sd, r_hat, ess and divergences.

        Limits are equal-tailed. R-hat (rank-normalised) and ESS (of the bulk) are NaN without MCMC.
        """
        import pandas as pd

        return pd.DataFrame(self._rows(level, side), columns=_HEADER).set_index("parameter")

    def _rows(self, level: float, side: str) -> list[tuple[Any, ...]]:
        tail, rows = tail_probability(level, side), []
        for label in self.parameter_names:
            median, lower, upper = self._mixture.quantile(label, np.array([0.5, tail, 1 - tail]))
            least, most = bounds_of(self._setup, label)
            limits = least if side == "upper" else lower, most if side == "lower" else upper
            rows.append(
                (
                    label,
                    median,
                    *limits,
                    *self._mixture.moments(label),
                    *self._present.mixing(label)[:2],
                    self.divergences,
                )
            )
        return rows

    def quantile(self, probability: Any, *, parameter: str = "prevalence") -> Values:
        """The value below which the parameter lies with each `probability`."""
        label = checks.choice("parameter", parameter, self.parameter_names)
        return self._mixture.quantile(label, checks.probability("probability", probability, strict=True))[()]

    def probability_below(self, threshold: Any, *, parameter: str = "prevalence") -> Values:
        """The posterior probability that the parameter is below each `threshold`."""
        label = checks.choice("parameter", parameter, self.parameter_names)
        return self._mixture.cdf(
            label, checks.between("threshold", threshold, *bounds_of(self._setup, label))
        )[()]

    @property
    def clusters(self) -> dict[str, list[Any]]:
        """The labels at each level, in the order of the columns of `cluster_prevalence`.

        Below the top level a label is the whole path, such as `("Village A", 1)`.
        """
        return {level.name: level.labels for level in self._setup.levels}

    @in_float64
    def cluster_prevalence(self, *, key: Any, cluster: str | None = None) -> Values:
        """Each cluster's own prevalence, with axes (draw, cluster). Row i goes with entry i of `samples`.

        Args:
            key: A `jax.random.key`, or a whole-number seed.
            cluster: For nested clusters, the name of a level. The default is the innermost.
        """
        names = list(self.clusters)
        index = -1 if cluster is None else names.index(checks.choice("cluster", cluster, names))
        generator = generator_from(checks.random_key(key, "cluster_prevalence"))
        return self._mixture.mix(by_cluster.prevalences(self._setup, self._present.x, generator, index), 0)

    @in_float64
    def predictive(self, *, key: Any, clusters: str = "new") -> Any:
        """A batch of datasets of the observed design, one for each draw.

        Args:
            key: A `jax.random.key`, or a whole-number seed.
            clusters: "new" draws new clusters from the population. "same" tests the observed clusters again.
        """
        same = checks.choice("clusters", clusters, ("new", "same")) == "same"
        setup, generator = self._setup, generator_from(checks.random_key(key, "predictive"))
        if not same and (not setup.built_in or isinstance(setup.model, ClusteredApprox)):
            return by_cluster.simulated(setup, self.samples, generator)
        draw = by_cluster.prevalences if same else by_cluster.fresh_prevalences
        prevalence = self._mixture.mix(draw(setup, self._present.x, generator), 0)
        return by_cluster.results_at(setup, self.samples, prevalence, generator)

    @in_float64
    def pointwise_log_likelihood(self) -> Values:
        """Each cluster's log-probability with axes (draw, cluster), for leaving one cluster out.

        The cluster's own prevalence is integrated out. An innermost nested cluster is given its parent's.
        """
        logs = by_cluster.pointwise(self._setup, self._present.x)
        if not self.probability_absent:
            return logs
        return self._mixture.mix(logs, by_cluster.pointwise_if_absent(self._setup, self.samples))

    def to_arviz(self) -> Any:
        """The draws, the sampler's statistics and the log-likelihood by cluster, in ArviZ's own container."""
        return to_arviz(self, self._present.chains)

    def _report(self) -> Report:
        chains = self._present.chains
        how = {"quadrature": "quadrature", "svi": "SVI"}.get(self.method) or "NUTS"
        notes = [f"prior: {self.prior}"]
        if chains is not None:
            notes.append(
                "{} chains of {:,} draws; ".format(*chains.diverging.shape)
                + f"{self.divergences} divergences"
            )
        if "absent" in self.prior:
            notes.append(f"posterior probability that the trait is absent: {self.probability_absent:.4g}")
        rows = [(*row[:6], f"{row[6]:.3f}", f"{row[7]:.0f}") for row in self._rows(0.95, "two-sided")]
        columns = 6 if chains is None else 8
        title = f"Posterior of {self._setup.title} by {how}, with 95% limits"
        return Report(title, _HEADER[:columns], [row[:columns] for row in rows], [*notes, *self.notes])


_HEADER = ("parameter", "median", "lower", "upper", "mean", "sd", "r_hat", "ess", "divergences")
