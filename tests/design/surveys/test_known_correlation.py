import pytest

import jaxpool as jp
from jaxpool import design

TRUTH = {"prevalence": 0.001, "correlation": 0.01}


@pytest.mark.slow
def test_a_known_correlation_has_the_variance_of_its_own_model():
    information = jp.fisher_information(
        jp.Clustered(correlation=0.01), {"prevalence": 0.001}, jp.Pools(25, 1)
    )
    found = design.survey_precision(
        jp.Pools(25, 1), clusters=100, known_correlation=True, replicates=0, **TRUTH
    )
    assert found.standard_error == pytest.approx((100 * information[0, 0]) ** -0.5)
    assert "holds the correlation" in repr(found)
    costs = design.Costs(test=1, cluster=0.01)
    assert (
        design.best_cluster_design(**TRUTH, known_correlation=True, costs=costs, largest_count=2).count == 1
    )


@pytest.mark.slow
def test_knowing_more_of_the_correlation_gives_more_power():
    def power(**analysis):
        question = {"clusters": 15, "null": 0.005, "alternative": "less", "replicates": 256}
        return design.survey_power(jp.Pools(25, 10), **question, **TRUTH, **analysis).simulated_power

    assert power() + 0.15 < power(largest_correlation=0.012) < power(known_correlation=True) + 0.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"largest_correlation": 0.005}, "cannot exceed"),
        ({"largest_correlation": 0.1, "known_correlation": True}, "not both"),
        ({"known_correlation": 0.01}, "True or False"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(jp.InputError, match=message):
        design.survey_size(jp.Pools(25, 10), null=0.005, **TRUTH, **options)
