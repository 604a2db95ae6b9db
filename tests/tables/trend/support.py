"""Made-up seasons, and their posterior by importance sampling from the prior that the manual states."""

import re

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxpool as jp

WEEKS = np.arange(24)
PEAK = 0.0003 + 0.015 * np.exp(-(((WEEKS - 14) / 3.5) ** 2) / 2)
COLUMNS = {"size": "size", "count": "pools", "result": "y", "date": "day"}


def table(week, positive, pools=25, size=50, **labels):
    day = pd.Timestamp("2024-05-06") + pd.to_timedelta(7 * np.asarray(week), "D")
    return pd.DataFrame({"t": week, "day": day, "size": size, "pools": pools, "y": positive, **labels})


def season(prevalence, pools=25, week=WEEKS, accuracy=(1, 1), seed=0, **labels):
    chance = accuracy[0] - (sum(accuracy) - 1) * (1 - prevalence) ** 50
    return table(week, np.random.default_rng(seed).binomial(pools, chance), pools, **labels)


def trend(frame, **options):
    return jp.trend(frame, **COLUMNS | options)


def sampled_well(found):
    return found.r_hat.max() < 1.01 and not found.divergences.any()


def from_the_prior(frame, found, accuracy=lambda rng, n: (1, 1), draws=200_000):
    """Prevalences with axes (draw, week, group), from the week before the first, and the draws' weights."""
    rng, weeks = np.random.default_rng(5), np.arange(-1, found.week.nunique())
    reach = float(re.search(r"range (\S+) weeks", found.method[0])[1])
    distance = np.sqrt(3) * abs(weeks[:, None] - weeks) / reach
    root = np.linalg.cholesky((1 + distance) * np.exp(-distance))

    def scale(width, least=0.0):
        values = abs(rng.normal(0, width, 2 * draws))
        return values[values > least][:draws, None, None]

    def curves(number):
        return (rng.normal(size=(draws * number, len(weeks))) @ root.T).reshape(draws, number, -1).mT

    logit, group, own = rng.normal(-4, 4, (draws, 1, 1)) + scale(2) * curves(1), 0, 0
    if "g" in frame:
        group = frame.g.to_numpy()
        logit = logit + scale(1, 0.1) * curves(2) + scale(1.5, 0.1) * rng.normal(size=(draws, 1, 2))
    mean = expit(logit)
    if "site" in frame:
        sd = scale(1, 0.1)
        own = (sd[:, 0] * rng.normal(size=(draws, frame.site.max() + 1)))[:, frame.site]
        nodes, weights = np.polynomial.hermite_e.hermegauss(9)
        mean = sum(w * expit(logit + sd * x) for x, w in zip(nodes, weights / weights.sum(), strict=True))
    sensitivity, specificity = accuracy(rng, (draws, 1))
    size, pools, positive = frame[["size", "pools", "y"]].to_numpy().T
    clean = expit(-logit[:, frame.t + 1, group] - own) ** size
    chance = sensitivity - (sensitivity + specificity - 1) * clean
    weight = (chance**positive * (1 - chance) ** (pools - positive)).prod(1)
    return mean, weight / weight.sum()


def assert_is_the_posterior(found, prevalence, weight):
    """The tolerances are four Monte Carlo errors, at 2,000 effective draws of the two sides together."""
    assert 1 / (weight @ weight) > 4000
    now, before = (x.reshape(len(x), -1) for x in (prevalence[:, 1:], prevalence[:, :-1]))
    for name, below, error in (("lower", 0.025, 0.014), ("prevalence", 0.5, 0.045), ("upper", 0.975, 0.014)):
        np.testing.assert_allclose(weight @ (now < found[name].to_numpy()), below, atol=error)
    np.testing.assert_allclose(found.probability_rising, weight @ (now > before), atol=0.045)
    np.testing.assert_allclose(found.probability_above, weight @ (now > found.threshold[0]), atol=0.045)
