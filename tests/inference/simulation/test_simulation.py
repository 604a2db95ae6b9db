import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpool as jp
from tests import oracles

PARAMS = {"prevalence": 0.15, "correlation": 0.2}
ASSAY = jp.Assay(0.9, 0.95)


@pytest.mark.parametrize("stacked", [False, True], ids=["by inversion", "by latent draws"])
@pytest.mark.parametrize(
    ("model", "size"),
    [(jp.Independent(ASSAY), [2, 6, 3]), (jp.Clustered(ASSAY), [2, 6, 3]), (jp.ClusteredApprox(), [4, 6, 4])],
)
def test_draws_follow_the_likelihood(model, size, stacked):
    params, count, cluster = (
        {name: PARAMS[name] for name in model.parameter_names},
        [2, 1, 2],
        ["b", "a", "b"],
    )
    design = jp.Pools(size, count, cluster=cluster)
    drawn = jp.simulate(
        model, params, jp.Pools.stack([design] * 2) if stacked else design, key=0, replicates=5000
    )
    pmf = np.exp(model.log_likelihood(params, jp.Pools(size, count, oracles.all_outcomes(count), cluster)))
    codes = np.ravel_multi_index(drawn.positive.reshape(-1, 3).T, (3, 2, 3))
    assert stats.chisquare(np.bincount(codes, minlength=18), pmf * len(codes)).pvalue > 1e-3


def test_first_replicates_do_not_depend_on_how_many_are_drawn():
    few, many = (
        jp.simulate(jp.Clustered(), PARAMS, jp.Pools(5, [4, 4]), key=3, replicates=n) for n in (10, 5000)
    )
    assert np.array_equal(few.positive, many.positive[:10])


def test_draws_on_the_bounds():
    params = {"prevalence": [0, 1, 0.5], "correlation": [0.3, 0, 1]}
    drawn = jp.simulate(jp.Clustered(), params, jp.Pools(5, [2000] * 20), key=0).positive
    assert [set(row) for row in drawn.tolist()] == [{0}, {2000}, {0, 2000}]


def test_expected_information_matches_the_closed_form_for_each_design():
    size, count, p = np.array([[1, 25], [500, 3]]), np.array([[30, 7], [2, 0]]), 0.004
    expected = (count * size**2 * (1 - p) ** (size - 2) / (1 - (1 - p) ** size)).sum(1)
    assert_allclose(
        jp.fisher_information(jp.Independent(), {"prevalence": p}, jp.Pools(size, count))[:, 0, 0], expected
    )


def test_expected_information_of_clusters_for_each_design():
    params = {"prevalence": [0.001, 0.05], "correlation": [0.001, 0.05]}
    information = jp.fisher_information(jp.Clustered(), params, jp.Pools([[10], [25]], [[19], [10]]))
    expected = [[[166467, -7136.8], [-7136.8, 6549.6]], [[528.192, -197.787], [-197.787, 156.896]]]
    assert_allclose(information, expected, rtol=1e-5)


def test_too_many_outcomes_need_a_key_and_are_then_simulated():
    # Rows whose accuracies differ by a trifle are distinct kinds: 2^17 outcomes, with the information of 18.
    model, design = jp.Clustered(jp.Assay(1 - 1e-12 * np.arange(17))), jp.Pools([3] * 17, cluster=0)
    with pytest.raises(jp.InputError, match=r"too many outcomes.*key="):
        jp.fisher_information(model, PARAMS, design)
    estimate = jp.fisher_information(model, PARAMS, design, key=0, replicates=4000)
    assert_allclose(estimate, jp.fisher_information(jp.Clustered(), PARAMS, jp.Pools(3, 17)), rtol=0.1)
