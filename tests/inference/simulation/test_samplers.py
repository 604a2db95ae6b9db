"""Each model's own sampler against its likelihood, for every protocol and assay."""

import itertools

import numpy as np
import pytest
from scipy import stats

import jaxpool as jp
from tests.test_combinations import ASSAYS, MODELS, refusal, truth

# Small enough that 20,000 draws show nearly every outcome. A batch of designs is never listed.
DESIGNS = {
    "Pools": jp.Pools([[2, 6, 3]], [2, 1, 2], cluster=[1, 0, 1]),
    "Arrays": jp.Arrays((2, 2), cluster=[0, 0]),
    "Retests": jp.design.HierarchicalTesting([2, 1]).plan(3, cluster=[0, 1, 0]),
}
KINDS = {name: MODELS[name] for name in ("Independent", "Clustered", "CustomModel")} | {
    "held": lambda assay: jp.Clustered(assay, correlation=0.3),
    "capped": lambda assay: jp.Clustered(assay, largest_correlation=0.2),
}
CASES = [each for each in itertools.product(DESIGNS, KINDS, ASSAYS) if not refusal(*each)]


def assert_draws_follow_the_likelihood(model, params, design):
    drawn = jp.simulate(model, params, design, key=0, replicates=20_000)
    results = drawn._results.reshape(20_000, -1)
    _, first, counts = np.unique(results, axis=0, return_index=True, return_counts=True)
    distinct = drawn[first]
    if design.batch_shape:  # a user's function can take dilution only with a design that all share
        distinct = jp.Pools(design.size[0], design.count[0], results[first], design.cluster_index[0])
    expected = 20_000 * np.exp(model.log_likelihood(params, distinct))
    assert expected.min() > 0
    assert 19_800 < expected.sum() < 20_000.01
    common = expected > 20
    counts, expected = (np.append(x[common], 20_000 - x[common].sum()) for x in (counts, expected))
    statistic = ((counts - expected) ** 2 / np.maximum(expected, 5)).sum()
    assert stats.chi2.sf(statistic, common.sum()) > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(("protocol", "kind", "assay"), CASES)
def test_draws_follow_the_likelihood(protocol, kind, assay):
    model = KINDS[kind](ASSAYS[assay])
    assert_draws_follow_the_likelihood(model, truth(model), DESIGNS[protocol])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Independent", "held"])
def test_an_accuracy_for_each_row(kind):
    model = KINDS[kind](jp.Assay([0.7, 0.9, 1], [1, 0.8, 0.95]))
    assert_draws_follow_the_likelihood(model, truth(model), DESIGNS["Pools"][0])


@pytest.mark.slow
@pytest.mark.parametrize("assay", ASSAYS)
def test_a_regression(assay):
    model = jp.Regression([[1, -1], [1, 0], [1, 1]], assay=ASSAYS[assay])
    assert_draws_follow_the_likelihood(model, {"coefficients": [-1.5, 0.8]}, jp.Pools([2, 6, 3], [2, 1, 2]))
