import concurrent.futures
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpool as jp
from tests import oracles

POSITIVE = np.array([[0, 1, 0, 3], [0, 0, 0, 0], [2, 5, 0, 1]])
POOLS = jp.Pools(10, 6, POSITIVE)


def test_results_are_float64_numpy_arrays_with_the_flag_off():
    fit = jp.fit(jp.Independent(), POOLS)
    assert type(fit.covariance) is np.ndarray
    assert fit.covariance.dtype == np.float64
    assert not jax.config.jax_enable_x64
    with concurrent.futures.ThreadPoolExecutor(1) as thread:
        assert_allclose(
            thread.submit(jp.fit, jp.Independent(), POOLS).result().covariance, fit.covariance, rtol=0
        )


def test_import_changes_no_jax_setting():
    code = (
        "import sys, jax; before = dict(jax.config.values); import jaxpool; jaxpool.fit, jaxpool.interval;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "assert not {'pandas', 'numpyro', 'optax', 'matplotlib'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize(
    "call",
    [
        lambda: jax.jit(lambda pools: jp.fit(jp.Independent(), pools))(POOLS),
        lambda: jax.jit(lambda: jp.fit(jp.Independent(), POOLS))(),
        lambda: jax.grad(lambda p: jp.Independent().log_likelihood({"prevalence": p}, POOLS[0]))(0.1),
        lambda: jax.vmap(lambda x: jp.interval(jp.Independent(), jp.Pools(10, 6, x)))(POSITIVE),
    ],
)
def test_tracing_with_the_flag_off_is_an_error(call):
    with pytest.raises(jp.PrecisionError, match="jax_enable_x64"):
        call()


@pytest.mark.parametrize("model", [jp.Independent(), pytest.param(jp.Clustered(), marks=pytest.mark.slow)])
def test_jit_and_vmap(x64, model):
    def analyse(pools):
        fit, interval = jp.fit(model, pools), jp.interval(model, pools)
        return fit.params, fit.covariance, fit.log_likelihood, fit.status, interval.lower, interval.upper

    expected, different_designs = analyse(POOLS), jp.Pools.stack([POOLS[i] for i in range(3)])
    everything_traced = jax.jit(
        jax.vmap(lambda x: analyse(jp.Pools(x * 0 + 10, x * 0 + 6, x, cluster=x * 0 + np.arange(4))))
    )
    for result in (
        jax.jit(analyse)(POOLS),
        jax.vmap(analyse)(POOLS),
        jax.jit(analyse)(different_designs),
        everything_traced(POSITIVE),
    ):
        jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-6, atol=1e-12), result, expected)


def test_grad_and_hessian_of_a_likelihood(x64):
    model, params = jp.Clustered(), {"prevalence": 0.03, "correlation": 0.1}
    gradient = jax.jit(jax.grad(model.log_likelihood))(params, POOLS[0])
    hessian = jax.jit(jax.hessian(model.log_likelihood))(params, POOLS[0])

    def exact(dp, dd):
        return oracles.clustered_rows(0.03 + dp, 0.1 + dd, 10, 6, POSITIVE[0])

    assert_allclose(gradient["prevalence"], (exact(1e-6, 0) - exact(-1e-6, 0)) / 2e-6, rtol=1e-6)
    assert_allclose(
        hessian["correlation"]["correlation"],
        (exact(0, 1e-4) - 2 * exact(0, 0) + exact(0, -1e-4)) / 1e-8,
        rtol=1e-4,
    )


def test_fit_is_differentiable_twice_in_the_assay_and_the_data(x64):
    def estimate(x):
        return jp.fit(jp.Independent(jp.Assay(x[0], 0.99)), jp.Pools(10, 50, x[1])).params["prevalence"]

    def closed_form(x):
        return 1 - ((x[0] - x[1] / 50) / (x[0] - 0.01)) ** 0.1

    x = jnp.array([0.9, 12.0])
    assert_allclose(jax.grad(estimate)(x), jax.grad(closed_form)(x), rtol=1e-8)
    assert_allclose(jax.jit(jax.hessian(estimate))(x), jax.hessian(closed_form)(x), rtol=1e-7)
    assert jax.grad(estimate)(jnp.array([0.9, 0.0])).tolist() == [0, 0]


@pytest.mark.slow
def test_clustered_fit_is_differentiable(x64):
    def summary(sensitivity):
        fit = jp.fit(jp.Clustered(jp.Assay(sensitivity)), jp.datasets.seed_health())
        return (
            fit.params["prevalence"]
            + fit.params["correlation"]
            + fit.standard_errors["prevalence"]
            + fit.log_likelihood
        )

    assert_allclose(jax.grad(summary)(0.9), (summary(0.9001) - summary(0.8999)) / 2e-4, rtol=1e-5)


def test_a_second_dataset_of_a_similar_size_compiles_nothing():
    traces = []

    def record(event, duration, **_):
        traces.extend([event] if "compile" in event else [])

    def analyse(seed):
        rng = np.random.default_rng(seed)
        pools = jp.Pools(rng.permutation([5, 10, 20, 40]) + seed, 6, rng.integers(0, 7, (3, 4)))
        jp.interval(jp.Independent(jp.Assay(0.9 - seed / 100)), pools, level=0.9 + seed / 100)
        cluster = np.repeat(np.arange(11 + 3 * seed), 3 + seed)
        survey = jp.Pools(rng.integers(5, 16, len(cluster)), 1, rng.random(len(cluster)) < 0.3, cluster)
        jp.fit(jp.Clustered(), survey)
        jp.interval(jp.Clustered(), survey)
        if seed:  # these share the interval's programs
            jp.clustering_test(survey)
            jp.profile(jp.Clustered(), survey)

    analyse(0)
    jax.monitoring.register_event_duration_secs_listener(record)
    try:
        analyse(1)
        assert traces == []
        jax.jit(lambda x: x + 1)(1)
        assert traces, "the listener must see a real compilation"
    finally:
        jax.monitoring.unregister_event_duration_listener(record)


def test_simulate_under_jit_and_vmap(x64):
    def draw(key, p):
        return jp.simulate(jp.Independent(), {"prevalence": p}, POOLS[0], key=key, replicates=5).positive

    keys, prevalences = jax.random.split(jax.random.key(0), 2), jnp.array([0.02, 0.2])
    expected = [draw(key, float(p)) for key, p in zip(keys, prevalences, strict=True)]
    assert np.array_equal(jax.jit(jax.vmap(draw))(keys, prevalences), expected)
