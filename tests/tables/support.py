"""Small tables, and what the reader makes of them."""

import contextlib
import io
import warnings

import numpy as np
import pandas as pd
from scipy import stats

from jaxpool import Assay, Notice
from jaxpool.tables.rows.reading import checked
from jaxpool.tables.rows.survey import read_survey
from tests import oracles


def stream(text):
    return io.BytesIO(text.encode() if isinstance(text, str) else text)


def rows(source, **options):
    """(labels..., size, positive) for each row that is fitted. Text is a file's contents."""
    source = stream(source) if isinstance(source, str | bytes) else source
    survey = read_survey(source, checked(**{"size": "size", "result": "result"} | options), Assay())
    labels = [[None if pd.isna(x) else x for x in row] for row in survey.labels.to_numpy(object)]
    found = zip(survey.group, survey.size, survey.count, survey.positive, strict=True)
    return [(*labels[group], size, positive) for group, size, count, positive in found if count]


@contextlib.contextmanager
def notices():
    """Collects the text of each notice."""
    found = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", Notice)
        yield found
    found += [str(each.message) for each in caught]


def profile_interval(log_likelihood, z=stats.norm.ppf(0.975)):  # noqa: B008
    """The maximum and the limits, for one mode inside (0, 1)."""
    best = oracles.root(lambda p: log_likelihood(p * (1 + 1e-5)) - log_likelihood(p * (1 - 1e-5)), 1e-7, 0.5)
    cut = log_likelihood(best) - z**2 / 2
    return np.array(
        [best, *(oracles.root(lambda p: log_likelihood(p) - cut, best, end) for end in (1e-12, 0.9))]
    )


def simulated_traps(rng, surveys, nights, mean, shape, prevalence):
    """Negative binomial catches in pools of up to 50. An empty trap has a row of size 0."""
    catch = rng.negative_binomial(shape, shape / (shape + mean), surveys * nights)
    night = np.repeat(np.arange(len(catch)), np.maximum(-(-catch // 50), 1))
    size = np.minimum(catch[night] - 50 * (np.arange(len(night)) - np.searchsorted(night, night)), 50)
    result = rng.random(len(size)) < 1 - (1 - prevalence) ** size
    return pd.DataFrame({"survey": night // nights, "night": night, "size": size, "result": result})
