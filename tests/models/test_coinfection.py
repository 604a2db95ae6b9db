import itertools
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpool as jp
from jaxpool.core.trees import pick
from jaxpool.protocols.multiplex.expansion import expand

CASES = json.loads((Path(__file__).parents[1] / "reference" / "coinfection.json").read_text())["cases"]
NAMES = "first", "second", "both"
TRUTH = {"first": 0.08, "second": 0.05, "both": 0.02}
FALLIBLE = jp.Coinfection(jp.Assay([0.93, 0.97], [0.96, 0.99]), jp.Assay([0.9, 0.99], [0.98, 0.985]))


def inputs(case):
    model = jp.Coinfection(*map(jp.Assay, case["sensitivity"], case["specificity"]))
    rows = {name: [row[name] for row in case["pools"]] for name in case["pools"][0]}
    if case["kind"] == "estimate_pools":
        return model, jp.MultiplexPools(rows["size"], rows["counts"])
    readings = np.eye(4, dtype=int)[rows["reading"]] * np.array(rows["count"])[:, None]
    return model, jp.MultiplexPools(rows["size"], readings, retests=rows["retests"])


def close(found, expected, tolerance=1e-6):
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance / 50)


@pytest.mark.parametrize("case", CASES[:3], ids=lambda case: case["id"])
def test_estimates(case):
    fit, check = jp.fit(*inputs(case)), case["check"]
    close([fit.params[name] for name in NAMES], [*check["marginals"], check["joint"][3]])
    assert fit.log_likelihood == pytest.approx(check["log_likelihood"], abs=1e-9)
    assert fit.status == (jp.Status.BOUNDARY if check["boundary"] else jp.Status.CONVERGED)
    if check["boundary"]:
        assert fit.params["both"] == 0
        assert np.isnan([*fit.standard_errors.values(), *fit.covariance.ravel()]).all()
    else:
        errors = check["se_observed"]
        close([fit.standard_errors[name] for name in NAMES], [*errors["marginals"], errors["joint"][3]], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_reference_cases(case):
    test_estimates(case)
    (model, data), check = inputs(case), case["check"]
    for name, label in zip(NAMES, ("marginal_1", "marginal_2", "p11"), strict=True):
        found = jp.interval(model, data, parameter=name)
        close([found.lower, found.upper], check["profile_95"][label])
    found, null, params = jp.independence_test(model, data), check["independence"], jp.fit(model, data).params
    close(
        [found.odds_ratio, found.statistic, found.p_value],
        [check["odds_ratio"], null["statistic"], null["p_value"]],
        1e-5,
    )
    close([found.null_params[name] for name in NAMES[:2]], null["marginals"])
    if check["boundary"]:
        score = jp.score(model, params, data)
        close(sum(score.values()), check["score_p11"], 1e-5)
    else:
        close(found.log_standard_error, check["se_observed"]["log_odds_ratio"], 1e-5)
    if "se_expected" in check:
        errors = np.sqrt(np.diag(np.linalg.inv(jp.fisher_information(model, params, data))))
        close(errors, [*check["se_expected"]["marginals"], check["se_expected"]["joint"][3]])


@pytest.mark.slow
def test_derivatives_in_a_perfect_assay_against_every_state(x64):
    """Two pools of three: one is not retested, and the other has two of its members retested."""
    states = np.array(list(itertools.product(range(4), repeat=3)))

    def exact(x):
        first, second, both, *accuracy = x
        prior = jnp.stack([1 - first - second + both, first - both, second - both, both])[states].prod(1)

        def read(state, reading):
            positive = [jnp.where(state >> k & 1, accuracy[2 * k], 1 - accuracy[2 * k + 1]) for k in (0, 1)]
            return jnp.stack([p if reading >> k & 1 else 1 - p for k, p in enumerate(positive)]).prod(0)

        pool = np.bitwise_or.reduce(states, 1)
        return 2 * jnp.log(prior @ read(pool, 0)) + jnp.log(
            prior @ (read(pool, 3) * read(states[:, 0], 1) * read(states[:, 1], 0))
        )

    def ours(x):
        data = jp.MultiplexPools(3, [[2, 0, 0, 0], [0, 0, 0, 1]], retests=[[0, 0, 0, 0], [1, 1, 0, 0]])
        return jp.Coinfection(jp.Assay(x[3], x[4]), jp.Assay(x[5], x[6])).log_likelihood(
            dict(zip(NAMES, x[:3], strict=True)), data
        )

    points = np.array(
        [[0.2, 0.1, 0.05, 1, 1, 1, 1], [0.2, 0.1, 0, 0.9, 1, 1, 0.8], [0.3, 0.1, 0.1, 0.9, 0.95, 0.8, 0.99]]
    )
    found, expected = (
        jax.jit(jax.vmap(lambda x, f=f: (f(x), jax.grad(f)(x), jax.hessian(f)(x))))(points)
        for f in (ours, exact)
    )
    jax.tree.map(lambda a, b: close(a, b, 1e-9), found, expected)


@pytest.mark.slow
@pytest.mark.parametrize("retests", [False, True])
def test_simulated_scores_have_the_expected_information(retests):
    design = jp.MultiplexPools([2, 6], count=[3, 5], retests=retests)
    score = jp.score(FALLIBLE, TRUTH, jp.simulate(FALLIBLE, TRUTH, design, key=0, replicates=4000))
    scores = np.stack([score[name] for name in NAMES])
    excess = scores[:, None] * scores - jp.fisher_information(FALLIBLE, TRUTH, design)[:, :, None]
    for values in (scores, excess):
        assert (abs(values.mean(-1)) < 4 * values.std(-1) / np.sqrt(4000)).all()


@pytest.mark.slow
def test_a_batch_under_jit_and_vmap_finds_each_maximum(x64):
    drawn = jp.simulate(FALLIBLE, TRUTH, jp.MultiplexPools([1, 5, 25], count=[5, 8, 8]), key=0, replicates=64)
    fit = jax.jit(jax.vmap(lambda data: jp.fit(FALLIBLE, data)))(drawn)
    assert fit.converged.all()
    grid = np.random.default_rng(0).dirichlet([6, 0.5, 0.5, 0.3], 2000)[:, None]
    params = {
        "first": grid[..., 1] + grid[..., 3],
        "second": grid[..., 2] + grid[..., 3],
        "both": grid[..., 3],
    }
    assert (fit.log_likelihood >= FALLIBLE.log_likelihood(params, drawn).max(0) - 1e-9).all()


def closed_form(joint, size, readings, accuracy):
    """The log-likelihood at each row of `joint`, which need not be real."""
    none, no_second, no_first = (joint[:, list(x)].sum(1)[:, None] ** size for x in ([0], [0, 1], [0, 2]))
    states = np.stack([none, no_second - none, no_first - none, 1 - no_second - no_first + none], -1)
    table = np.kron(*([[clear, 1 - clear], [1 - hit, hit]] for hit, clear in accuracy[::-1]))
    return (readings * np.log(states @ table + 1e-15)).sum((1, 2))


@pytest.mark.parametrize("far", [False, True])
def test_the_expansion_is_that_of_the_likelihood(x64, far):
    size, readings = np.array([1, 2, 3, 40]), np.arange(16).reshape(4, 4)
    accuracy, point = [(1, 0.9), (0.8, 1)], np.array([0.03, 0.02, 0.01])
    model = jp.Coinfection(*(jp.Assay(*x) for x in accuracy))
    tally = pick(model._bind(jp.MultiplexPools(size, readings[None])).tally, 0)

    def exact(x):
        return closed_form(np.column_stack([1 - x.sum(1), x]), size, readings, accuracy)

    def slopes(x):  # by a complex step, which has no rounding to speak of
        return exact(x + 1e-20j * np.eye(3)).imag * 1e20

    value, gradient, hessian = jax.jit(lambda x: expand(tally, x, far=far))(np.append(1 - point.sum(), point))
    close([value, *gradient], [*exact(point[None]), *slopes(point)], 1e-10)
    close(hessian, [(slopes(point + step) - slopes(point - step)) / 2e-7 for step in 1e-7 * np.eye(3)], 1e-7)


PERFECT, GOOD, POOR = [(1, 1), (1, 1)], [(0.95, 0.99), (0.99, 0.98)], [(0.85, 0.97), (0.95, 0.9)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("accuracy", "size", "readings"),
    [
        (PERFECT, [1, 10, 50], [[226, 74, 0, 0], [0, 2, 0, 0], [0, 257, 0, 43]]),
        (PERFECT, [1, 10, 50], [[0, 0, 8, 0], [0, 0, 37, 3], [0, 0, 39, 1]]),
        (PERFECT, [1, 10, 50], [[0, 1, 0, 1], [0, 35, 0, 265], [0, 0, 0, 8]]),
        (POOR, [1, 10, 50], [[1, 1, 0, 0], [0, 0, 1, 1], [1, 1, 4, 34]]),
        (POOR, [1, 10, 50], [[2, 30, 3, 5], [15, 107, 22, 156], [0, 1, 5, 34]]),
        (GOOD, [5, 10, 25], [[3, 5, 10, 282], [0, 0, 0, 8], [0, 7, 12, 281]]),
        (GOOD, [5, 10, 25], [[1, 0, 7, 0], [0, 0, 2, 6], [0, 0, 0, 8]]),
    ],
)
def test_saturated_pools_against_a_grid(accuracy, size, readings):
    """Here the likelihood has ridges and several maxima. No point beats the fit, or escapes the limits."""
    model, data = jp.Coinfection(*(jp.Assay(*x) for x in accuracy)), jp.MultiplexPools(size, readings)
    axis = np.sin(np.linspace(0, np.pi / 2, 70)) ** 3
    first, second, share = (x.ravel() for x in np.meshgrid(axis, axis, np.linspace(0, 1, 9)))
    both = share * np.minimum(first, second) + (1 - share) * np.maximum(first + second - 1, 0)
    joint = np.column_stack([1 - first - second + both, first - both, second - both, both]).clip(0)
    values, fit = closed_form(joint, np.array(size), np.array(readings), accuracy), jp.fit(model, data)
    assert fit.status != jp.Status.NOT_CONVERGED
    assert fit.log_likelihood > np.nanmax(values) - 1e-8
    for name, grid in zip(NAMES, (first, second, both), strict=True):
        found, inside = jp.interval(model, data, parameter=name), grid[values > fit.log_likelihood - 1.92]
        assert inside.min() - 0.05 < found.lower <= inside.min()
        assert inside.max() <= found.upper < inside.max() + 0.05


def test_bounds_are_exact():
    readings = [[20, 0, 0, 0], [15, 5, 0, 0], [15, 0, 0, 5], [0, 0, 0, 20], [0, 15, 0, 5]]
    fit, some = jp.fit(jp.Coinfection(), jp.MultiplexPools(10, np.array(readings)[:, None])), 1 - 0.75**0.1
    close(
        np.transpose([fit.params[name] for name in NAMES]),
        [[0, 0, 0], [some, 0, 0], [some] * 3, [1, 1, 1], [1, some, some]],
    )
    assert (fit.status == jp.Status.BOUNDARY).all()


def test_a_large_pool_does_not_underflow():
    found = jp.Coinfection().log_likelihood(
        {"first": 0.5, "second": 0.5, "both": 0.25}, jp.MultiplexPools(5000, [1, 1, 0, 0])
    )
    assert found == pytest.approx(5000 * np.log(0.25 * 0.5))


@pytest.mark.slow
def test_the_posterior_of_individuals_is_conjugate():
    found = jp.bayes.posterior(jp.Coinfection(), jp.MultiplexPools(1, [60, 12, 5, 3]), key=0, draws=1000)
    first, if_so, if_not = 16 / 82, 3.5 / 16, 5.5 / 66
    means = [found.samples[name].mean() for name in NAMES]
    np.testing.assert_allclose(means, [first, first * if_so + (1 - first) * if_not, first * if_so], rtol=0.04)
    assert found.predictive(key=0).batch_shape == (4000,)
    first, second, both = (found.samples[name] for name in NAMES)
    joint = np.column_stack([1 - first - second + both, first - both, second - both, both])
    close(found.pointwise_log_likelihood(), np.repeat(np.log(joint), [60, 12, 5, 3], axis=1), 1e-9)
    assert found.to_arviz(predictive=False).log_likelihood["results"].shape == (4, 1000, 80)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.MultiplexPools(5, [1, 2, 3]), "four counts a row"),
        (lambda: jp.MultiplexPools([5, 6], [[1, 2, 3, 4], [1, -2, 3, 4]]), "is -2 in row 1"),
        (lambda: jp.MultiplexPools(5), "Give readings"),
        (lambda: jp.MultiplexPools(2, [0, 1, 0, 0], retests=[1, 2, 0, 0]), "cannot exceed size"),
        (lambda: jp.fit(jp.Coinfection(), jp.MultiplexPools(5, count=3)), "hold no results"),
        (lambda: jp.fit(jp.Coinfection(), jp.Pools(5, 3, 1)), "takes MultiplexPools"),
        (lambda: jp.fit(jp.Independent(), jp.MultiplexPools(5, [1, 2, 3, 4])), "need the model Coinfection"),
        (
            lambda: jp.fit(jp.Coinfection(), jp.MultiplexPools(2, [0, 1, 0, 0], retests=[2, 0, 0, 0])),
            "in row 0 reads positive",
        ),
        (
            lambda: jp.fit(jp.Coinfection(), jp.MultiplexPools(2, [0, 1, 0, 0], retests=[1, 0, 0, 1])),
            "second infection",
        ),
        (
            lambda: jp.simulate(FALLIBLE, TRUTH | {"both": 0.06}, jp.MultiplexPools(5, count=3), key=0),
            "both must be at most",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jp.InputError, match=message):
        call()
