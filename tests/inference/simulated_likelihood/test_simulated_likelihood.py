import jax
import numpy as np
import pytest
from scipy import optimize

import jaxpool as jp
from tests import enumeration

MODEL = jp.Independent(jp.Assay(0.99, 0.99))


def estimate(model, data, **options):
    return jp.simulated_mle(model, data, key=0, **options).params["prevalence"]


def test_the_papers_third_example():
    data = jp.Arrays.from_tally(np.pad([[76, 4, 0], [4, 14, 0], [0, 1, 1]], (0, 2)))
    assert estimate(MODEL, data, replicates=200_000) == pytest.approx(0.0109974, rel=0.05)


def test_a_batch_of_pools_with_both_bounds():
    found = estimate(
        jp.Independent(), jp.Pools([5, 2], [40, 0], [[0, 0], [12, 0], [40, 0]]), replicates=100_000
    )
    assert found.tolist() == [0, pytest.approx(1 - 0.7**0.2, rel=0.04), 1]


def test_diluted_pools():
    model = jp.Independent(jp.Assay(dilution=jp.Dilution(1)))  # a pool then acts as one individual
    assert estimate(model, jp.Pools([4, 9], 50, [8, 12]), replicates=100_000) == pytest.approx(0.2, rel=0.02)


@pytest.mark.parametrize("accuracy", [(1, 1), (0.9, 0.95)])
def test_overlapping_retests_against_enumeration(accuracy):
    members, result = [range(12), *enumeration.lines(3, 4), [0]], [1, 1, 1, 0, 1, 0, 1, 0, 0]
    best = optimize.minimize_scalar(
        lambda p: -enumeration.likelihood(members, result, p, *accuracy), bounds=(0, 1)
    )
    found = estimate(jp.Independent(jp.Assay(*accuracy)), jp.Retests(members, result))
    assert found == pytest.approx(best.x, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("p", [0, 0.004, 0.02])
def test_an_array_past_the_exact_limit(p):
    """Under a perfect assay, rows and columns say no more than their counts, for which the MLE is exact."""
    model, protocol = jp.Independent(), jp.design.ArrayTesting((32, 32), retest=False)
    data = jp.simulate(model, {"prevalence": p}, protocol.plan(), key=1)
    exact = jp.fit(model, jp.Arrays((32, 32), data.result[:32].sum(), data.result[32:].sum()))
    assert estimate(model, data) == pytest.approx(exact.params["prevalence"], rel=0.03, abs=0)


def test_results_that_are_never_simulated_give_no_number():
    found = jp.simulated_mle(jp.Independent(), jp.Arrays((12, 12), 12, 1), key=0, replicates=50)
    assert not found.converged
    assert np.isnan(found.params["prevalence"])
    assert "more replicates" in repr(found)


def test_bad_input(x64):
    pools = jp.Pools(5, 10, 2)
    with pytest.raises(jp.InputError, match="takes Independent"):
        estimate(jp.Clustered(), pools)
    with pytest.raises(jp.InputError, match="replicates must be at least 1"):
        estimate(MODEL, pools, replicates=0)
    with pytest.raises(jp.InputError, match="on the host"):
        jax.jit(lambda data: estimate(MODEL, data))(pools)
