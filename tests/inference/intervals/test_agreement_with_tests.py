"""A profile interval encloses every value that the likelihood-ratio test accepts, for any model and data."""

import numpy as np
import pytest
from scipy import special, stats

import jaxpool as jp

NULLS, CRITICAL = special.expit(np.linspace(-9, 7, 14)), stats.norm.isf(0.025)
CLUSTERS, DATASETS = np.arange(8) // 2, 8
ERRING, DILUTING = jp.Assay(0.9, 0.97), jp.Assay(0.95, 0.99, dilution=lambda size, k: (k / size) ** 0.1)
STUDY = jp.bayes.Validation(correct=18, tested=20)


def pools(generator, chance):
    return jp.Pools([2, 20] * 4, 5, generator.binomial(5, chance), cluster=CLUSTERS)


def arrays(generator, chance):
    rows, columns = generator.binomial(2, chance), generator.binomial(3, chance)
    rows = np.where(columns > 0, np.maximum(rows, 1), 0)
    return jp.Arrays((2, 3), rows, columns, cluster=CLUSTERS)


def retests(generator, chance):
    """A pool of four, and then one of its members."""
    members = [test for i in range(0, 32, 4) for test in (range(i, i + 4), [i])]
    pool = generator.random(chance.shape) < chance
    results = np.stack([pool, pool & (generator.random(chance.shape) < chance)], -1)
    return jp.Retests(members, results.reshape(DATASETS, -1) * 1, cluster=CLUSTERS.repeat(2))


def hard_data(protocol, seed):
    """From no positives to no negatives, with rows and clusters that often fit no model."""
    generator = np.random.default_rng(seed)
    level = np.array([-30, -3, -2, -1, 0, 1, 3, 30])[:, None]
    spread = generator.normal(0, 1.5, (DATASETS, 4))[:, CLUSTERS] + generator.normal(size=(DATASETS, 8))
    return protocol(generator, special.expit(level + spread))


def check_agreement(model, data):
    found = jp.interval(model, data)
    assert (found.status != jp.Status.NOT_CONVERGED).all()
    limits = np.stack([found.lower, found.upper])
    inner = (limits > 1e-9) & (limits < 1 - 1e-9)
    nulls = np.concatenate([np.where(inner, limits, 0.5), np.repeat(NULLS[:, None], DATASETS, 1)])
    # One null at a time has the shapes of the interval, and so shares its compilation.
    tests = [jp.likelihood_test(model, data, null=null) for null in nulls]
    roots = np.sqrt([test.statistic for test in tests])
    np.testing.assert_allclose(roots[:2][inner], CRITICAL, atol=2e-3)
    outside = (nulls < found.lower) | (nulls > found.upper)
    assert (roots[outside] > CRITICAL - 2e-3).all(), np.argwhere(outside & ~(roots > CRITICAL - 2e-3))


CASES = {
    "dilution": (jp.Independent(DILUTING), pools),
    "arrays": (jp.Independent(ERRING), arrays),
    "clustered retests": (jp.Clustered(ERRING), retests),
    "capped": (jp.Clustered(ERRING, largest_correlation=0.05), pools),
    "known, in arrays": (jp.Clustered(correlation=0.2), arrays),
    "validated": (jp.Validated(jp.Independent(), sensitivity=STUDY, specificity=STUDY), pools),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_an_interval_encloses_what_its_test_accepts(name):
    model, protocol = CASES[name]
    for seed in range(4):
        check_agreement(model, hard_data(protocol, seed))
