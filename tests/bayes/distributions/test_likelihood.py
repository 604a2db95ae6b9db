import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import jaxpool as jp

DESIGN = jp.Pools([2, 5, 5], [2, 1, 2], cluster=[0, 0, 1])


def test_samples_follow_log_prob():
    results = jp.bayes.Likelihood(jp.Clustered(), {"prevalence": 0.2, "correlation": 0.3}, DESIGN)
    outcomes = np.array(list(itertools.product(range(3), range(2), range(3))))
    probabilities = np.exp(results.log_prob(outcomes))
    assert probabilities.sum() == pytest.approx(1, abs=1e-10)
    drawn = results.sample(jax.random.key(0), (50, 100))
    assert drawn.shape == (50, 100, 3)
    counts = np.bincount(np.ravel(drawn @ [6, 3, 1]), minlength=18)
    assert stats.chisquare(counts, 5000 * probabilities).pvalue > 0.001


def test_batches_and_impossible_values():
    p = np.array([0.1, 0.2])
    results = jp.bayes.Likelihood(jp.Independent(), {"prevalence": p}, DESIGN)
    assert (results.batch_shape, results.event_shape) == ((2,), (3,))
    expected = stats.binom.logpmf([1, 0, 2], DESIGN.count, 1 - (1 - p[:, None]) ** DESIGN.size).sum(1)
    np.testing.assert_allclose(results.log_prob([1, 0, 2]), expected, rtol=1e-12)
    assert np.all(results.log_prob(np.array([[[3, 0, 0]], [[-1, 0, 0]], [[0.5, 0, 0]]])) == -np.inf)
    with pytest.raises(jp.InputError, match="holds 3 results"):
        results.log_prob([1, 0])


def test_tracing_in_float32_says_what_to_do():
    with pytest.raises(jp.PrecisionError, match="jax_enable_x64"):
        jax.grad(
            lambda p: jp.bayes.Likelihood(jp.Independent(), {"prevalence": p}, DESIGN).log_prob([1, 0, 2])
        )(0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "data",
    [jp.Arrays((2, 3), [1, 0], [2, 0], count=[1, 2]), jp.Retests([[0, 1, 2], [0], [1], [2]], [1, 0, 1, 0])],
    ids=["arrays", "retests"],
)
def test_other_protocols(data):
    model, params = jp.Independent(jp.Assay(0.9, 0.95)), {"prevalence": 0.2}
    results = jp.bayes.Likelihood(model, params, data)
    assert results.log_prob(results.observed) == pytest.approx(model.log_likelihood(params, data))
    drawn = results.sample(jax.random.key(0), (20_000,))
    hits = int((drawn == results.observed).all(1).sum())
    assert stats.binomtest(hits, 20_000, np.exp(results.log_prob(results.observed))).pvalue > 0.001


PLAN = jp.design.HierarchicalTesting([2, 1]).plan(1)


@pytest.mark.parametrize(
    ("data", "values", "outcomes"),
    [
        (jp.Retests([[0, 1], [0], [1]], [1, 0, 1]), range(-2, 4), 4),
        (PLAN, range(-2, 4), 4),
        (jp.Arrays((2, 2)), range(-3, 20), 5),
        (jp.Arrays((2, 2), master=True), range(-3, 20), 5),
    ],
    ids=["retests", "scheme", "arrays", "master"],
)
def test_only_what_the_protocol_can_give_has_a_probability(data, values, outcomes):
    """Two individuals have four states, and a perfect 2 x 2 array has five pairs of counts."""
    results = jp.bayes.Likelihood(jp.Independent(), {"prevalence": 0.3}, data)
    candidates = np.array(
        list(itertools.product([*values, 0.5, np.nan, np.inf], repeat=results.event_shape[0]))
    )
    probabilities = np.exp(results.log_prob(candidates))
    assert np.count_nonzero(probabilities) == outcomes
    assert probabilities.sum() == pytest.approx(1, abs=1e-12)
    with pytest.raises(jp.InputError, match="cannot give"):
        results.to_data(candidates[-1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "data", [PLAN, jp.Arrays((2, 2), master=True), jp.Pools(3, [2, 1])], ids=["scheme", "master", "pools"]
)
def test_an_imperfect_assay_draws_what_it_scores_under_jit(data, x64):
    model, params = jp.Clustered(jp.Assay(0.8, 0.9)), {"prevalence": 0.3, "correlation": 0.2}
    results = jp.bayes.Likelihood(model, params, data)
    candidates = np.array(list(itertools.product([*range(-2, 17), np.nan], repeat=results.event_shape[0])))
    probabilities = np.exp(jax.jit(results.log_prob)(candidates))
    possible = probabilities > 0
    drawn = np.asarray(results.sample(jax.random.key(0), (20_000,)))
    counts = (drawn[:, None] == candidates[possible][None]).all(-1).sum(0)
    assert stats.chisquare(counts, 20_000 * probabilities[possible]).pvalue > 0.001


def test_a_test_that_the_data_left_out_may_stay_out():
    data = jp.Retests([[0, 1], [0], [1]], [1, 0, 0], tested=[1, 1, 0])
    results = jp.bayes.Likelihood(jp.Independent(), {"prevalence": 0.3}, data)
    assert np.exp(results.log_prob(results.observed)) == pytest.approx(0.7 * 0.3)


def test_a_value_for_each_row_draws_a_notice_and_still_broadcasts():
    with pytest.warns(jp.Notice, match="PoolResults"):
        results = jp.bayes.Likelihood(jp.Independent(), {"prevalence": np.full(3, 0.1)}, DESIGN)
    assert (results.batch_shape, results.event_shape) == ((3,), (3,))


@pytest.mark.parametrize("sensitivity", [0.9, pytest.param([0.9, 0.8, 0.7, 0.95], marks=pytest.mark.slow)])
def test_each_cluster_has_its_own_log_probability_and_parameters(sensitivity):
    pools, p = jp.Pools([2, 5, 5, 3], [2, 1, 2, 4], [1, 0, 2, 1], cluster=list("baba")), np.array([0.1, 0.3])
    model = jp.Clustered(jp.Assay(sensitivity))
    results = jp.bayes.Likelihood(model, {"prevalence": p, "correlation": 0.2}, pools, by_cluster=True)

    def given(prevalence, own):
        chance = np.multiply(sensitivity, 1 - (1 - prevalence) ** pools.size)
        return stats.binom.pmf(pools.positive, pools.count, chance)[own].prod()

    expected = [
        stats.beta(4 * mean, 4 - 4 * mean).expect(lambda x, label=label: given(x, pools.cluster == label))
        for mean, label in zip(p, "ab", strict=True)
    ]
    np.testing.assert_allclose(np.exp(results.log_prob(results.observed)), expected, rtol=1e-6)
