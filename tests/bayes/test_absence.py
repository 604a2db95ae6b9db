import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, special, stats

import jaxpool as jp


def test_the_jeffreys_prior_is_normalised_for_each_design():
    count = np.array([[1], [10], [500], [10]])
    pools = jp.Pools(1, count, [[0], [0], [0], [1]])
    found = jp.bayes.credible_interval(jp.Independent(), pools, absent=0.4)
    evidence = special.beta(0.5, count[:3, 0] + 0.5) / np.pi
    expected = 0.4 / (0.4 + 0.6 * evidence)
    np.testing.assert_allclose(found.probability_absent, [*expected, 0], rtol=1e-6)
    upper = stats.beta.ppf((0.975 - expected) / (1 - expected), 0.5, count[:3, 0] + 0.5)
    np.testing.assert_allclose(found.upper["prevalence"][:3], upper, rtol=1e-4)
    assert found.prior == "prevalence ~ Jeffreys; P(absent) = 0.4"


def oracle(sensitivity):
    """Of 2 positive pools among 40 of 10: the chance of absence, and the specificity's distribution."""
    p, sp = np.linspace(0, 0.1, 2001)[:, None], np.linspace(0.6, 1, 1601)[None, :]
    likelihood = np.mean(
        [stats.binom.pmf(2, 40, se - (se + sp - 1) * (1 - p) ** 10) for se in sensitivity], 0
    )
    likelihood *= stats.beta.pdf(sp, 59, 3)
    present = integrate.simpson(likelihood * stats.beta.pdf(p, 1, 20), x=p[:, 0], axis=0)
    cdf = integrate.cumulative_simpson(likelihood[0] + present, x=sp[0], initial=0)
    return integrate.simpson(likelihood[0], x=sp[0]) / cdf[-1], lambda x: np.interp(x, sp[0], cdf / cdf[-1])


PRIOR = {"prevalence": dist.Beta(1, 20), "specificity": jp.bayes.Validation(correct=58, tested=60)}


def test_false_positives_leave_room_for_absence():
    result = jp.bayes.posterior(
        jp.Independent(), jp.Pools(10, 40, 2), prior=PRIOR, absent=0.5, method="quadrature"
    )
    chance, cdf = oracle([1.0])
    assert result.probability_absent == pytest.approx(chance, abs=1e-4)
    probabilities = [0.025, 0.5, 0.975]
    np.testing.assert_allclose(
        cdf(result.quantile(probabilities, parameter="specificity")), probabilities, atol=2e-4
    )
    samples = result.samples
    assert stats.binomtest(int((samples["prevalence"] == 0).sum()), 6000, chance).pvalue > 0.001
    assert stats.kstest(samples["specificity"], cdf).pvalue > 0.001
    positive = 1 - samples["specificity"] * (1 - samples["prevalence"]) ** 10
    np.testing.assert_allclose(
        result.pointwise_log_likelihood()[:, 0], stats.binom.logpmf(2, 40, positive), rtol=1e-9
    )
    assert "Beta(59, 3) from 58 correct of 60" in result.prior


@pytest.mark.slow
def test_three_parameters_by_nuts_and_bridge_sampling(agrees):
    prior = PRIOR | {"sensitivity": dist.Beta(45, 5)}
    result = jp.bayes.posterior(jp.Independent(), jp.Pools(10, 40, 2), prior=prior, absent=0.5, key=0)
    chance, cdf = oracle(stats.beta.ppf((np.arange(16) + 0.5) / 16, 45, 5))
    assert result.probability_absent == pytest.approx(chance, abs=0.005)
    agrees(result, "specificity", cdf)
    batch = jp.Pools(10, 40, [[2], [9]])
    found = jp.bayes.credible_interval(jp.Independent(), batch, prior=prior, absent=0.5, key=0)
    assert found.method == "nuts"
    assert found.probability_absent[0] == pytest.approx(chance, abs=0.005)
    assert found.median["prevalence"][0] == 0 < found.median["prevalence"][1]
