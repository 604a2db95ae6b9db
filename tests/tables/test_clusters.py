"""Clusters with few positives, and with too many individuals."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxpool as jp
from jaxpool.tables import pairwise, threshold_test
from tests.tables.support import notices, profile_interval

COLUMNS = {"size": 25, "count": 10, "result": "result", "cluster": "village"}
SURVEYS = pd.DataFrame({"survey": np.repeat(range(3), 30), "village": [*range(30)] * 3})
SURVEYS["result"] = (SURVEYS["village"] < SURVEYS["survey"]) * 1


@pytest.mark.slow
def test_a_cap_puts_the_surveys_in_order():
    with pytest.warns(jp.Notice, match="too few positives in 3 groups.*--largest-correlation"):
        free = jp.estimate(SURVEYS, by="survey", **COLUMNS)
    capped = jp.estimate(SURVEYS, by="survey", largest_correlation=0.005, **COLUMNS)
    np.testing.assert_allclose(free["upper"], [0.062, 0.0098, 0.00145], rtol=0.01)
    np.testing.assert_allclose(capped["upper"], [0.000395, 0.00081, 0.00105], rtol=0.01)
    assert capped["method"][0].endswith("correlation at most 0.005")


@pytest.mark.slow
@pytest.mark.parametrize("size", [10, 5.5])
def test_a_known_correlation_with_whole_and_mean_sizes(size):
    def log_likelihood(p):
        a, b = p * 99, (1 - p) * 99
        negative = special.betaln(a, b + size) - special.betaln(a, b)
        both = special.betaln(a, b + 2 * size) - special.betaln(a, b)
        return 2 * both + np.log(np.exp(negative) - np.exp(both))

    frame = {"village": list("abc"), "result": [0, 0, 1]}
    with notices():
        found = jp.estimate(
            frame, individuals=int(2 * size), count=2, result="result", cluster="village", correlation=0.01
        )
    np.testing.assert_allclose(
        found.loc[0, "prevalence":"upper"].astype(float), profile_interval(log_likelihood), rtol=1e-5
    )
    assert (found["correlation"][0], found["status"][0]) == (0.01, "converged")


@pytest.mark.slow
def test_every_report_takes_a_known_correlation():
    options = COLUMNS | {"correlation": 0.0}
    plain = COLUMNS | {"cluster": None}
    np.testing.assert_allclose(
        *(pairwise(SURVEYS, between="survey", **x)["upper"] for x in (options, plain)), rtol=1e-5
    )
    lone = jp.estimate(SURVEYS[-30:-29], **options)
    assert lone["status"][0] == "converged"
    with pytest.warns(jp.Notice, match="--method simulation"):
        test = threshold_test(SURVEYS[:30], null=0.0004, alternative="less", **options)
    assert test["upper"][0] == pytest.approx(-np.expm1(-(special.ndtri(0.95) ** 2) / 2 / 7500))
    simulated = threshold_test(SURVEYS[:30], null=0.0004, alternative="less", method="simulation", **options)
    assert simulated["p_value"][0] == pytest.approx(0.9996**7500, abs=0.015)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 10**6, "count": 10**6}, "limit is 500,000,000,000"),
        ({"correlation": 0.1, "cluster": None}, "give --cluster"),
        ({"correlation": 0.1, "largest_correlation": 0.2}, "leave out --largest-correlation"),
        ({"correlation": 2}, "between 0 and 1"),
        ({"correlation": 0.1, "cluster": ["survey", "village"], "bayes": True}, "cannot be held"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.estimate(SURVEYS, **COLUMNS | options)
