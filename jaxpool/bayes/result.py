"""A posterior, and what can be asked of it."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxpool.bayes import arviz_export, cluster_draws
from jaxpool.bayes.absence_mixture import Mixture
from jaxpool.bayes.binding import Setup, bounds_of
from jaxpool.bayes.engines.interface import decoded
from jaxpool.bayes.engines.nuts import generator_from
from jaxpool.bayes.prior_draws import draw_prior
from jaxpool.core import checks
from jaxpool.core.arrays import Array, HostArray
from jaxpool.core.precision import in_float64
from jaxpool.core.wording import plural
from jaxpool.inference.display import Displayed, Report
from jaxpool.inference.request import tail_probability
from jaxpool.inference.status import Status
from jaxpool.protocols.base import Data

if TYPE_CHECKING:
    import pandas as pd


class _Row(NamedTuple):
    parameter: str
    median: float
    lower: float
    upper: float
    mean: float
    sd: float
    r_hat: float
    ess: float
    divergences: int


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
        self,
        setup: Setup,
        mixture: Mixture,
        method: str,
        absent: float,
        complaints: list[str],
        notes: list[str],
    ):
        self._setup, self._mixture, self._present = setup, mixture, mixture.present
        self.method, self.prior, self.probability_absent = method, setup.prior_text(absent), mixture.absent
        self._prior_absent = absent
        self.converged, self.notes = not complaints, (*complaints, *notes)
        self.status = Status.NOT_CONVERGED if complaints else Status.CONVERGED

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The rows of `summary`. An array has one for each entry, such as `slope[2]`."""
        return self._present.labels

    @property
    def samples(self) -> dict[str, Float[HostArray, "draw ..."]]:
        """Draws by name, with the chains one after another. After quadrature they are independent draws."""
        return self._mixture.samples

    @property
    def divergences(self) -> int:
        """Divergent transitions after warm-up."""
        return 0 if self._present.chains is None else int(self._present.chains.diverging.sum())

    def summary(self, *, level: float = 0.95, side: str = "two-sided") -> "pd.DataFrame":
        """A DataFrame with a row a parameter: median, lower, upper, mean, sd, r_hat, ess and divergences.

        Limits are equal-tailed. R-hat (rank-normalised) and ESS (of the bulk) are NaN without MCMC.
        """
        import pandas as pd

        return pd.DataFrame(self._rows(level, side), columns=_Row._fields).set_index("parameter")

    def _rows(self, level: float, side: str) -> list[_Row]:
        tail, rows = tail_probability(level, side), []
        for label in self.parameter_names:
            median, lower, upper = self._mixture.quantile(label, np.array([0.5, tail, 1 - tail]))
            least, most = bounds_of(self._setup, label)
            limits = least if side == "upper" else lower, most if side == "lower" else upper
            rows.append(
                _Row(
                    label,
                    median,
                    *limits,
                    *self._mixture.moments(label),
                    *self._present.mixing(label)[:2],
                    self.divergences,
                )
            )
        return rows

    def quantile(self, probability: ArrayLike, *, parameter: str = "prevalence") -> Float[HostArray, "..."]:
        """The value below which the parameter lies with each `probability`."""
        label = checks.choice("parameter", parameter, self.parameter_names)
        return self._mixture.quantile(
            label, np.asarray(checks.probability("probability", probability, strict=True))
        )[()]

    def probability_below(
        self, threshold: ArrayLike, *, parameter: str = "prevalence"
    ) -> Float[HostArray, "..."]:
        """The posterior probability that the parameter is below each `threshold`."""
        label = checks.choice("parameter", parameter, self.parameter_names)
        return self._mixture.cdf(
            label, np.asarray(checks.between("threshold", threshold, *bounds_of(self._setup, label)))
        )[()]

    @property
    def clusters(self) -> dict[str, list[Hashable]]:
        """The labels at each level, in the order of the columns of `cluster_prevalence`.

        Below the top level a label is the whole path, such as `("Village A", 1)`.
        """
        return {level.name: level.labels for level in self._setup.levels}

    @in_float64
    def cluster_prevalence(
        self, *, key: int | Array, cluster: str | None = None
    ) -> Float[HostArray, "draw cluster"]:
        """Each cluster's own prevalence, with axes (draw, cluster). Row i goes with entry i of `samples`.

        Args:
            key: A `jax.random.key`, or a whole-number seed.
            cluster: For nested clusters, the name of a level. The default is the innermost.
        """
        names = list(self.clusters)
        index = -1 if cluster is None else names.index(checks.choice("cluster", cluster, names))
        generator = generator_from(checks.random_key(key, "cluster_prevalence"))
        return self._mixture.mix(cluster_draws.prevalences(self._setup, self._present.x, generator, index), 0)

    @in_float64
    def predictive(self, *, key: int | Array, clusters: str = "new") -> Data:
        """A batch of datasets of the observed design, one for each draw.

        Args:
            key: A `jax.random.key`, or a whole-number seed.
            clusters: "new" draws new clusters from the population. "same" tests the observed clusters again.
        """
        same = checks.choice("clusters", clusters, ("new", "same")) == "same"
        setup, generator = self._setup, generator_from(checks.random_key(key, "predictive"))
        if not same and cluster_draws.has_own_sampler(setup):
            return cluster_draws.simulated(setup, self.samples, generator)
        if same:
            drawn = cluster_draws.prevalences(setup, self._present.x, generator)
        else:
            drawn = cluster_draws.fresh_prevalences(setup, decoded(setup.target, self._present.x), generator)
        prevalence = self._mixture.mix(drawn, 0)
        return cluster_draws.results_at(setup, self.samples, prevalence, generator)

    @in_float64
    def pointwise_log_likelihood(self) -> Float[HostArray, "draw cluster"]:
        """Each cluster's log-probability with axes (draw, cluster), for leaving one cluster out.

        The cluster's own prevalence is integrated out. An innermost nested cluster is given its parent's.
        `MultiplexPools` have a column for each pool.
        """
        logs = cluster_draws.pointwise(self._setup, self._present.x)
        if not self.probability_absent:
            return logs
        return self._mixture.mix(logs, cluster_draws.pointwise_if_absent(self._setup, self.samples))

    @in_float64
    def to_arviz(self, *, key: int | Array = 0, predictive: bool = True) -> arviz_export.Container:
        """The draws, the sampler's statistics, the data and the log-likelihood by cluster, for ArviZ.

        Args:
            key: A `jax.random.key`, or a whole-number seed.
            predictive: Whether to add 1,000 draws of the prior, and datasets predicted by the prior and by
                the posterior. Those hold a number for each draw and row.
        """
        arviz_export.load_arviz()
        setup, chains = self._setup, self._present.chains
        first, second = jax.random.split(checks.random_key(key, "to_arviz"))
        groups: arviz_export.Groups = {"posterior": self.samples}
        if chains is not None:
            groups["sample_stats"] = arviz_export.statistics(chains)
        with arviz_export.if_possible("log_likelihood group is"):
            groups["log_likelihood"] = {"results": self.pointwise_log_likelihood()}
        with arviz_export.if_possible("observed_data group is"):
            groups["observed_data"] = {"results": setup.data._singly()._results}
        if checks.flag("predictive", predictive):
            with arviz_export.if_possible("posterior_predictive group is"):
                groups["posterior_predictive"] = {"results": self.predictive(key=first)._results}
            with arviz_export.if_possible("prior groups are"):
                samples, data = draw_prior(setup, self._prior_absent, second, 1000)
                groups |= {"prior": samples, "prior_predictive": {"results": data._results}}
        number = 1 if chains is None else len(chains.x)
        return arviz_export.container(groups, number, setup.levels[-1].labels, setup.data)

    def _report(self) -> Report:
        chains = self._present.chains
        how = {"quadrature": "quadrature", "svi": "SVI"}.get(self.method) or "NUTS"
        notes = [f"prior: {self.prior}"]
        if chains is not None:
            notes.append(
                "{} of {}; ".format(*map(plural, chains.diverging.shape, ("chain", "draw")))
                + plural(self.divergences, "divergence", style="")
            )
        if self._prior_absent:
            notes.append(f"posterior probability that the trait is absent: {self.probability_absent:.4g}")
        rows = [(*row[:6], f"{row.r_hat:.3f}", f"{row.ess:.0f}") for row in self._rows(0.95, "two-sided")]
        columns = 6 if chains is None else 8
        title = f"Posterior of {self._setup.title} by {how}, with 95% limits"
        return Report(title, _Row._fields[:columns], [row[:columns] for row in rows], [*notes, *self.notes])
