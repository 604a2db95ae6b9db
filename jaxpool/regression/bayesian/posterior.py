"""The Bayesian route, which takes any number of random intercepts."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxpool.bayes.engines import diagnostics
from jaxpool.core.arrays import Array, HostArray
from jaxpool.errors import InputError
from jaxpool.files.messages import listed, notify, quoted
from jaxpool.files.sources import Source
from jaxpool.inference.display import Displayed, Report
from jaxpool.inference.request import tail_probability
from jaxpool.inference.status import Status
from jaxpool.regression.bayesian.sampling import sample
from jaxpool.regression.fitted import prediction
from jaxpool.regression.fitted.solution import Specification
from jaxpool.regression.formulas.basis import whitening
from jaxpool.regression.formulas.records import Records

_ELEMENTS = 2**20  # draws times rows, predicted at once


class RegressionPosterior(Displayed):
    """The posterior of a regression.

    Attributes:
        samples: A DataFrame of draws, chain after chain: each coefficient, then `sd_` and each level's name.
        coefficients: The posterior medians, a Series.
        sd: The posterior median of each random intercept's standard deviation, a Series.
        status: A `Status`: converged, or not converged.
        converged: False if a `Notice` said that the draws cannot be trusted.
    """

    def __init__(self, records: Records, link: str, samples: pd.DataFrame, chains: int, converged: bool):
        self._encoding, self._link, self._chains = records.encoding, link, chains
        self.samples, self.converged = samples.rename_axis(columns="term"), converged
        self.status = Status.CONVERGED if converged else Status.NOT_CONVERGED
        medians, self._size = self.samples.median().rename("estimate"), records.matrix.shape[1]
        self.coefficients = medians.iloc[: self._size]
        self.sd = medians.iloc[self._size :].set_axis(list(records.levels))

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """A row a parameter: the median as `estimate`, equal-tailed lower and upper, sd, r_hat and ess."""
        rows = [
            (*_quantiles(x, level), x.std(), *diagnostics.mixing(x.reshape(self._chains, -1))[:2])
            for x in self.samples.to_numpy().T
        ]
        return pd.DataFrame(rows, self.samples.columns, ["estimate", "lower", "upper", "sd", "r_hat", "ess"])

    def predict(self, source: Source, *, level: float = 0.95) -> pd.DataFrame:
        """Posterior medians and credible limits, in the columns of `RegressionFit.predict`."""
        rows, index = prediction.new_rows(self._encoding, source)
        distinct, which = np.unique(rows, axis=0, return_inverse=True)
        coefficients, sds = np.hsplit(self.samples.to_numpy(), [self._size])
        total = np.linalg.norm(sds, axis=1, keepdims=True)
        blocks = np.array_split(distinct, min(len(distinct), len(distinct) * len(total) // _ELEMENTS + 1))

        def at(sd: Float[HostArray, "draw 1"] | float) -> Float[HostArray, "3 row"]:
            parts = [
                _quantiles(prediction.average(self._link, coefficients @ x.T, sd), level) for x in blocks
            ]
            return np.hstack(parts)[:, which.ravel()]

        return prediction.labelled(
            {"typical": at(0), "average": at(total)} if sds.size else {"": at(0)}, index
        )

    def _report(self) -> Report:
        table = self.summary()
        title = f"Posterior of {self._encoding.formula.text}, {self._link} link; medians and 95% limits"
        notes = [] if self.converged else ["The chains have not converged, so do not report these."]
        return Report(title, ("term", *table.columns), list(table.itertuples()), notes)


def _quantiles(draws: Float[HostArray, "draw *row"], level: float) -> Float[HostArray, "3 *row"]:
    tail = tail_probability(level, "two-sided")
    return np.quantile(draws, [0.5, tail, 1 - tail], axis=0)


def _transform(
    matrix: Float[HostArray, "row coefficient"], names: list[str], own: list[int]
) -> Float[HostArray, "coefficient coefficient"]:
    """Coordinates for the sampler: the coefficients that have their own prior, then the rest whitened."""
    whitening(matrix, names)
    rest, transform = [i for i in range(len(names)) if i not in own], np.zeros((len(names),) * 2)
    transform[own, np.arange(len(own))] = 1
    if rest:
        white = whitening(matrix[:, rest], [names[i] for i in rest])
        transform[rest, len(own) :] = white
        transform[rest, : len(own)] = -white @ ((matrix[:, rest] @ white).T @ matrix[:, own]) / len(matrix)
    return transform


def posterior(
    records: Records,
    link: str,
    prior: Mapping[str, object] | None,
    *,
    key: Array | int | None,
    draws: int,
    warmup: int,
    chains: int,
    target_acceptance: float,
) -> RegressionPosterior:
    names, levels = records.encoding.names, {f"sd_{name}": x for name, x in records.levels.items()}
    prior = {} if prior is None else prior
    if not isinstance(prior, Mapping) or not set(prior) <= {*names, *levels}:
        known = listed([quoted(name) for name in (*names, *levels)], 20)
        raise InputError(f"prior must be a dict of NumPyro distributions, whose keys are among {known}.")
    own = [i for i, name in enumerate(names) if name in prior]
    transform = _transform(records.matrix, names, own)
    model = Specification(records, link, None, 25).model(records.matrix @ transform)
    found = sample(
        model,
        records.data,
        levels,
        [names[i] for i in own],
        prior,
        key=key,
        draws=draws,
        warmup=warmup,
        chains=chains,
        target_acceptance=target_acceptance,
    )
    for complaint in found.complaints:
        notify(re.sub(r"whitened coefficients(\[\d+\])?", "a combination of coefficients", complaint))
    samples = pd.DataFrame(
        np.hstack([found.coefficients @ transform.T, found.sds]), columns=[*names, *levels]
    )
    return RegressionPosterior(records, link, samples, int(chains), not found.complaints)
