"""Exact intervals enclose what their tests accept, and their derivatives are right."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxpool as jp
from tests import oracles

GRID = special.expit(np.linspace(-12, 6, 1500))
SIZE, COUNT = np.array([3, 60]), np.array([3, 40])
# Under this dilution a pool of 60 tests positive less often at a low prevalence than at 0.
DILUTED = jp.Assay(0.9, 0.8, dilution=jp.Dilution(2.0))


def chances(size, assay):
    """Of a positive test, with axes (prevalence, size)."""
    if assay.dilution is None:
        return oracles.chance(GRID[:, None], size, assay.sensitivity, assay.specificity)
    columns = []
    for k in size:
        held = np.arange(k + 1)
        given = np.where(held == 0, 0.2, 0.9 * held / (held + 2.0 * (k - held)))
        columns.append(stats.binom.pmf(held, k, GRID[:, None]) @ given)
    return np.transpose(columns)


def outcome_chances(count, size, assay):
    outcomes = oracles.all_outcomes(count)
    return outcomes, stats.binom.pmf(outcomes[None], count, chances(size, assay)[:, None]).prod(2)


def check_hull(found, not_too_low, not_too_high):
    """Both have axes (prevalence, outcome)."""
    grid, answered = GRID[:, None], ~np.isnan(found.lower)
    assert not ((not_too_low & not_too_high).any(0) & ~answered).any()
    lowest, highest = np.where(not_too_low, grid, 1).min(0), np.where(not_too_high, grid, 0).max(0)
    assert (found.lower <= lowest * (1 + 1e-9))[answered].all()
    assert (found.upper >= highest * (1 - 1e-9))[answered].all()
    assert_allclose(found.lower[answered], lowest[answered], rtol=0.013, atol=1e-5)
    assert_allclose(found.upper[answered], highest[answered], rtol=0.013, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "share"), [("exact", 1), ("mid-p", 0.5)])
def test_count_intervals(method, share):
    assay = DILUTED
    outcomes, pmf = outcome_chances(COUNT, SIZE, assay)
    gap = outcomes.sum(1)[:, None] - outcomes.sum(1)[None, :]
    above, below = (pmf @ ((sign * gap > 0) + share * (gap == 0)) for sign in (1, -1))
    pools = jp.Pools(SIZE, COUNT, outcomes)
    found = jp.interval(jp.Independent(assay), pools, method=method, level=0.9)
    check_hull(found, above > 0.05, below > 0.05)
    test = jp.exact_test(pools, null=GRID[::300, None], mid_p=share < 1, assay=assay)
    assert_allclose(test.p_value, np.minimum(2 * np.minimum(above, below), 1)[::300], atol=1e-9)


@pytest.mark.slow
def test_hepworth():
    model = jp.Independent(jp.Assay(0.8, 0.9))
    outcomes, pmf = outcome_chances([5, 7], SIZE, model.assay)
    found = jp.interval(model, jp.Pools(SIZE, [5, 7], outcomes), method="hepworth")
    gap = (found.estimate[:, None] - found.estimate[None, :]) / (found.estimate[None, :] + 1e-300)
    check_hull(found, pmf @ (gap >= -1e-9) > 0.025, pmf @ (gap <= 1e-9) > 0.025)


@pytest.mark.slow
def test_blaker():
    assay = jp.Assay(0.9, 0.98)
    found = jp.interval(jp.Independent(assay), jp.Pools(10, 31, np.arange(32)[:, None]), method="blaker")
    # Some accepted stretches are too narrow for any grid, so the points just inside the limits join it.
    grid = np.r_[GRID, found.lower * (1 + 1e-7), found.upper * (1 - 1e-7)]
    grid = grid[~np.isnan(grid)][:, None]
    pmf = stats.binom.pmf(np.arange(32), 31, oracles.chance(grid, 10, assay.sensitivity, assay.specificity))
    smaller = np.minimum(pmf.cumsum(1), pmf[:, ::-1].cumsum(1)[:, ::-1])
    accepted = ((smaller[:, None, :] <= smaller[:, :, None] * (1 + 1e-12)) * pmf[:, None, :]).sum(2) > 0.05
    hull = np.where(accepted, grid, 1).min(0), np.where(accepted, grid, 0).max(0)
    assert_allclose([found.lower, found.upper], hull, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("verb", ["exact", "power", "saddlepoint"])
def test_derivatives(x64, verb):
    pools = jp.Pools(10, 20, 6)

    def results(x):
        assay = jp.Assay(x[0], 0.98)
        if verb == "power":
            return jp.exact_power(pools, null=x[1], prevalence=0.1, assay=assay)[None]
        if verb == "saddlepoint":
            return jp.PositivePools(pools, x[1], assay=assay).saddlepoint()
        found = jp.interval(jp.Independent(assay), pools, method=verb)
        return jnp.stack([found.estimate, found.lower, found.upper])

    at, steps = np.array([0.9, 0.03]), 1e-6 * np.eye(2)
    expected = np.transpose([(results(at + step) - results(at - step)) / 2e-6 for step in steps])
    assert_allclose(jax.jit(jax.jacrev(results))(at), expected, rtol=1e-5, atol=1e-7)


def test_a_sample_size_says_why_it_has_no_derivative(x64):
    with pytest.raises(jp.InputError, match="whole numbers on the host"):
        jax.grad(lambda p: jp.exact_sample_size(size=10, null=0.01, prevalence=p).power)(0.03)
