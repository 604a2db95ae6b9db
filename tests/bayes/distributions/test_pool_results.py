import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpool as jp
from jaxpool.bayes import PoolResults

P, SIZE, COUNT = np.array([[0.0], [1e-9], [0.1], [1.0]]), np.array([1, 7, 20]), np.array([3, 0, 5])


def chance(assay):
    """Of a positive pool, as a sum over the number of its positive members."""
    members, size = np.arange(1, 21)[:, None, None], SIZE[None, None]
    kept = 1 if assay.dilution is None else assay.dilution(size, np.minimum(members, size))
    detected = (stats.binom.pmf(members, size, P[None]) * kept).sum(0)
    return np.minimum(assay.sensitivity * detected + (1 - assay.specificity) * (1 - P) ** SIZE, 1)


@pytest.mark.parametrize(
    "assay",
    [jp.Assay(), jp.Assay([0.9, 0.8, 0.7], 0.95), jp.Assay(0.9, 0.99, dilution=jp.Dilution(0.2))],
    ids=["perfect", "by row", "diluted"],
)
def test_it_is_the_binomial_of_each_rows_own_chance(assay):
    results, expected = PoolResults(P, size=SIZE, count=COUNT, assay=assay), stats.binom(COUNT, chance(assay))
    assert (results.batch_shape, results.event_shape) == ((4, 3), ())
    values = np.minimum(np.arange(6)[:, None, None], COUNT)
    assert_allclose(np.exp(results.log_prob(values)), expected.pmf(values), rtol=1e-10)
    assert_allclose(results.mean, expected.mean(), rtol=1e-10)
    assert_allclose(results.variance, expected.var(), rtol=1e-10)


def test_samples_follow_log_prob():
    results = PoolResults(P, size=SIZE, count=COUNT)
    drawn = results.sample(jax.random.key(0), (5000,))
    assert drawn.shape == (5000, 4, 3)
    assert (drawn[:, 0] == 0).all()
    assert (drawn[:, 3] == COUNT).all()
    expected = 5000 * stats.binom.pmf(np.arange(4), 3, 0.1)
    assert stats.chisquare(np.bincount(drawn[:, 2, 0], minlength=4), expected).pvalue > 0.001


def test_the_support_and_the_checks():
    outside = np.array([-1, 4, 0.5, np.nan])
    results = PoolResults(0.1, size=5, count=3, validate_args=True)
    assert not np.any(results.support(outside))
    assert np.all(results.support(np.arange(4)))
    with pytest.warns(UserWarning, match="Out-of-support"):
        assert (results.log_prob(outside) == -np.inf).all()
    assert (PoolResults(0.1, size=5, count=3, validate_args=False).log_prob(outside) == -np.inf).all()
    assert np.isnan(PoolResults(1.5, size=5, validate_args=False).log_prob(1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prevalence": [0.1, 1.5]}, "between 0 and 1, but is 1.5 in row 1"),
        ({"size": 0}, "size must be at least 1"),
        ({"count": 2.5}, "whole number"),
        ({"size": [1, 2, 3]}, "do not broadcast"),
        ({"assay": 0.9}, "must be an Assay"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(jp.InputError, match=message):
        PoolResults(**{"prevalence": [0.1, 0.2], "size": 5} | options)


def test_in_a_plate_each_week_meets_only_its_own_rows(x64):
    week, positive = np.array([0, 0, 1]), np.array([1, 0, 4])

    def model():
        p = numpyro.sample("p", dist.Uniform().expand([2]).to_event())
        assay = jp.Assay(numpyro.sample("sensitivity", dist.Uniform()))
        with numpyro.plate("row", 3):
            numpyro.sample("y", PoolResults(p[week], size=SIZE, count=5, assay=assay), obs=positive)

    def exact(p, sensitivity):
        return jax.scipy.stats.binom.logpmf(positive, 5, sensitivity * (1 - (1 - p[week]) ** SIZE)).sum()

    def ours(p, sensitivity):
        return numpyro.infer.util.log_density(model, (), {}, {"p": p, "sensitivity": sensitivity})[0]

    found, expected = (
        jax.jit(jax.value_and_grad(f, (0, 1)))(np.array([0.02, 0.2]), 0.9) for f in (ours, exact)
    )
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-9), found, expected)
