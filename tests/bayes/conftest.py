import numpy as np
import pytest
from scipy import special, stats


@pytest.fixture(scope="session")
def example(field_file):
    import pandas as pd

    return pd.read_csv(field_file("SimpleExampleData.csv"))


@pytest.fixture(scope="session")
def agrees():
    """Holds NUTS to a reference distribution function, within four Monte Carlo standard errors."""

    def check(result, parameter, cdf):
        ess = (
            min(result.summary().ess[parameter], len(result.samples[parameter])) / 2
        )  # tails mix more slowly
        probabilities = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
        found = cdf(result.quantile(probabilities, parameter=parameter))
        assert np.all(abs(found - probabilities) < 4 * np.sqrt(probabilities * (1 - probabilities) / ess)), (
            found
        )

    return check


@pytest.fixture(scope="session")
def cluster_probability():
    """P(x of n pools of k), as a sum over the beta-binomial number of positive individuals."""

    def probability(x, n, k, p, d):
        one_pool = special.comb(k, np.arange(k + 1)) * (np.arange(k + 1) > 0)
        ways = np.ones(1)
        for _ in range(x):
            ways = np.convolve(ways, one_pool)
        s, total = np.arange(len(ways)), 1 / d[..., None] - 1
        mass = stats.betabinom.pmf(s, n * k, p[..., None] * total, (1 - p[..., None]) * total)
        return special.comb(n, x) * (mass * ways / special.comb(n * k, s)).sum(-1)

    return probability
