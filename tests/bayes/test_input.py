import subprocess
import sys

import numpyro.distributions as dist
import pytest

import jaxpool as jp

POOLS = jp.Pools(5, 4, [0, 1, 2, 0])
NESTED = {"village": list("aabb"), "site": [1, 2, 1, 2]}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": None}, "needs random numbers"),
        ({"method": "gibbs"}, "method must be one of"),
        ({"draws": 0}, "draws must be at least"),
        ({"target_acceptance": 1}, "strictly between"),
        ({"absent": 1}, "absent must be below 1"),
        ({"absent": -0.1}, "between 0 and 1"),
        ({"prior": "flat"}, "jeffreys"),
        ({"prior": dist.Beta(1, 1)}, "or a dict"),
        ({"prior": {"prevalance": dist.Beta(1, 1)}}, "names 'prevalance'"),
        ({"prior": {"prevalence": 0.1}}, "must be a NumPyro distribution"),
        ({"prior": {"prevalence": dist.Normal(0, 1)}}, r"Normal\(0, 1\) runs from -inf to inf"),
        ({"prior": {"prevalence": dist.Bernoulli(0.5)}}, "must be continuous"),
        ({"prior": {"prevalence": dist.Beta(1, 1).expand([2])}}, r"has shape \(2,\)"),
        ({"prior": {"correlation": "jeffreys"}}, "for the prevalence alone"),
        ({"prior": {"sensitivity": dist.Beta(9, 1)}, "method": "quadrature"}, "one or two parameters"),
        ({"cluster": [1, 2, 3, 4]}, "outermost first"),
        ({"cluster": {"village": [1, 2]}}, "village needs a label for each of the 4 rows"),
        ({"cluster": {"village": ["a", None, "b", "b"]}}, "village must be a label"),
        ({"cluster": NESTED, "model": jp.ClusteredApprox()}, "Nested clusters need"),
        ({"prior": {"specificity": dist.Beta(9, 1)}, "model": jp.ClusteredApprox()}, "perfect assay"),
        ({"prior": {"prevalence": dist.Beta(1, 1)}, "model": jp.bayes.LogitNormal()}, "on intercept, sd"),
        ({"data": jp.Pools(5, 4, [[0], [1]])}, "Use credible_interval"),
        ({"data": jp.Pools(5, 4)}, "hold no results"),
        ({"model": jp.Clustered}, "Call it"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.bayes.posterior(**{"model": jp.Clustered(), "data": POOLS, "key": 0} | options)


def test_validation_counts_are_checked():
    with pytest.raises(jp.InputError, match="cannot exceed"):
        jp.bayes.Validation(correct=5, tested=4)


def test_quadrature_imports_neither_numpyro_nor_pandas():
    call = "jp.bayes.credible_interval(jp.Independent(), jp.Pools(5, 4, 1))"
    code = f"import sys, jaxpool as jp; {call}; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], check=True, capture_output=True, text=True
    ).stdout.split()
    assert not {"numpyro", "pandas", "optax"} & set(loaded)


def test_clusters_are_refused_by_a_model_that_would_ignore_them():
    with pytest.raises(jp.InputError, match="Independent ignores clusters"):
        jp.bayes.posterior(jp.Independent(), jp.Pools(5, 4, [0, 1]), cluster={"village": ["a", "b"]}, key=0)
