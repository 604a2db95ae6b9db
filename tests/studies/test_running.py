import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpool as jp
from jaxpool.studies import Estimator, metrics, run
from jaxpool.studies.spec import read_spec
from tests import oracles

ROOT = Path(__file__).parents[2]
MODEL, DESIGN = jp.Independent(), jp.Pools(10, 20)


def infection_rate(pools):
    return pools.positive.sum() / (pools.size @ pools.count)


ESTIMATORS = {"mle": Estimator(MODEL, interval="profile"), "rate": infection_rate}


def small(**options):
    given = {
        "scenarios": {"prevalence": [0.01, 0.08]},
        "estimators": ESTIMATORS,
        "reference": "mle",
        "null": 0.01,
    }
    return run(MODEL, DESIGN, **given | {"replicates": 1500, "key": 5} | options)


def assert_same(first, second):
    pd.testing.assert_frame_equal(first, second, rtol=1e-9, atol=1e-14)


def test_exact_results_equal_binomial_sums():
    found, x = small(exact=True).set_index(["prevalence", "estimator"]).loc[0.08], np.arange(21)
    pmf, limits = (
        stats.binom.pmf(x, 20, oracles.chance(0.08, 10)),
        jp.interval(MODEL, jp.Pools(10, 20, x[:, None])),
    )
    error, rate_error = 1 - (1 - x / 20) ** 0.1 - 0.08, x / 200 - 0.08
    expected = {
        "bias": pmf @ error,
        "relative_bias": pmf @ error / 0.08,
        "mse": pmf @ error**2,
        "coverage": pmf @ ((limits.lower <= 0.08) & (limits.upper >= 0.08)),
        "width": pmf @ (limits.upper - limits.lower),
        "rejection_rate": pmf @ ((limits.lower > 0.01) | (limits.upper < 0.01)),
        "boundary": pmf[0] + pmf[-1],
        "bias_se": 0,
    }
    assert_allclose(found.loc["mle", list(expected)].astype(float), list(expected.values()), rtol=1e-9)
    assert_allclose(found.loc["rate", "relative_mse"], pmf @ rate_error**2 / expected["mse"], rtol=1e-9)


def test_standard_errors_match_the_spread_between_independent_runs():
    scenarios = {"prevalence": [0.03], "run": range(60)}
    options = {"estimators": ESTIMATORS, "reference": "rate", "null": 0.01}
    found = run(MODEL, lambda run: DESIGN, scenarios=scenarios, replicates=1500, key=0, **options).query(
        "estimator == 'mle'"
    )
    exact = run(MODEL, DESIGN, scenarios={"prevalence": 0.03}, exact=True, **options).iloc[0]
    for name in metrics.METRICS:
        z = (found[name] - exact[name]) / found[f"{name}_se"]
        assert abs(z.mean()) < 0.5, name
        assert 0.7 < z.std() < 1.3, name


def test_results_depend_on_neither_chunks_nor_other_scenarios():
    whole = small()
    assert_same(small(chunk=700), whole)
    assert_same(small(scenarios=[{"prevalence": 0.08}]), whole[2:].reset_index(drop=True))
    assert not np.allclose(small(key=6).bias, whole.bias)


def test_estimators_see_the_same_datasets():
    found = small(estimators={"mle": MODEL, "by hand": lambda pools: 1 - (1 - pools.positive[0] / 20) ** 0.1})
    assert_allclose(found.relative_mse, 1, rtol=1e-9)
    assert found.boundary[0] == found.boundary[1] > 0


def test_scenarios_that_differ_only_in_values_share_one_compilation():
    traces = []

    def counted(pools):
        traces.append(1)
        return infection_rate(pools)

    small(scenarios={"prevalence": np.linspace(0.01, 0.1, 6)}, estimators={"mle": counted})
    assert len(traces) == 1


def test_tests_and_results_of_library_functions():
    estimators = {
        "built in": Estimator(MODEL, test="exact", alternative="greater"),
        "function": lambda pools: jp.exact_test(pools, null=0.01, alternative="greater"),
    }
    found = small(estimators=estimators, reference=None, exact=True)
    power = jp.exact_power(
        DESIGN, null=0.01, prevalence=[0.01, 0.08], alternative="greater", randomized=False
    )
    assert_allclose(found.rejection_rate, np.repeat(power, 2), rtol=1e-9)


def test_nan_and_errors_are_reported_by_name_and_scenario():
    def fragile(pools):
        return jnp.where(pools.positive[0] == 0, jnp.nan, infection_rate(pools))

    with pytest.warns(jp.Notice) as notices:
        found = small(
            estimators={"mle": MODEL, "fragile": fragile, "broken": lambda pools: 1 / 0},
            scenarios={"prevalence": 0.01},
        )
    assert found.failed.tolist() == [0, found.boundary[0], 1500]
    assert np.isfinite(found.bias).tolist() == [True, True, False]
    assert found.error[2] == "ZeroDivisionError: division by zero"
    assert f"'fragile', in (prevalence=0.01: {found.failed[1]} of 1500)" in str(notices[0].message)
    assert "'broken', in (prevalence=0.01): raised ZeroDivisionError" in str(notices[1].message)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scenarios": {"prevalance": [0.1]}}, "must give prevalence"),
        ({"scenarios": {"prevalence": [0.1], "size": [5]}}, r"\['size'\], which neither"),
        ({"scenarios": {"prevalence": []}}, "not be empty"),
        ({"scenarios": {"prevalence": [2]}}, "between 0 and 1"),
        ({"reference": "best"}, "reference must be one of 'mle', 'rate'"),
        ({"estimators": {"mle": "mle"}}, "must be a model, an Estimator or a function"),
        ({"key": None}, "key="),
    ],
)
def test_bad_studies_are_refused(options, message):
    with pytest.raises(jp.InputError, match=message):
        small(**options)


def test_progress_bar(capsys):
    small(progress=True)
    assert "100%" in capsys.readouterr().err


def z_scores(found, measure="relative_bias"):
    """Of each entry against the published one, whose standard error is that of 2,000 replicates."""
    published = pd.read_csv(ROOT / "tests" / "reference" / "clustered_study.csv")
    published = published.rename(columns={f"approx_{measure}": f"approximate_{measure}"})
    both = found.merge(published, on=["prevalence", "correlation", "clusters"])
    theirs = [row[f"{row.estimator}_{measure}"] for _, row in both.iterrows()]
    return (both[measure] - theirs) / (both[f"{measure}_se"] * np.sqrt(1 + both.replicates / 2000))


def test_part_of_the_published_clustered_study():
    spec = read_spec(ROOT / "examples" / "clustered_study.toml")
    found = run(
        **spec
        | {"replicates": 250, "scenarios": {"prevalence": [0.025, 0.1], "correlation": 0.075, "clusters": 50}}
    )
    assert len(found) == 6
    assert abs(z_scores(found)).max() < 4


@pytest.mark.slow
def test_the_whole_published_clustered_study():
    found = run(**read_spec(ROOT / "examples" / "clustered_study.toml"))
    assert len(found) == 240
    assert np.mean(abs(z_scores(found)) < 4) >= 0.95
    assert np.mean(abs(z_scores(found[found.estimator != "exact"], "relative_mse")) < 4) >= 0.95


@pytest.mark.slow
def test_several_devices_give_the_results_of_one():
    code = """
import jax, pandas as pd, jaxpool as jp
from tests.studies.test_running import assert_same, small
assert len(jax.devices()) == 3
assert_same(small(), small(devices=jax.devices()[:1]))
model, design = jp.Clustered(), jp.Pools(25, [10] * 20)
options = dict(scenarios={"prevalence": 0.05, "correlation": 0.02}, estimators={"exact": model}, key=1)
assert_same(*(jp.studies.run(model, design, devices=jax.devices()[:n], **options) for n in (3, 1)))
"""
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"},
        cwd=ROOT,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_keys_of_either_style():
    assert_same(small(key=jax.random.PRNGKey(5)), small(key=jax.random.key(5)))


def test_designs_that_print_alike_are_kept_apart():
    designs = [jp.Pools([30, 30], 10), jp.Pools([1, 59], 10)]
    options = {"estimators": {"mle": MODEL}, "exact": True}
    both = run(MODEL, lambda d: d, scenarios={"prevalence": 0.05, "d": designs}, **options)
    alone = [run(MODEL, design, scenarios={"prevalence": 0.05}, **options).mse[0] for design in designs]
    assert_allclose(both.mse, alone, rtol=1e-12)


def test_a_changed_outside_value_is_seen_by_the_next_study():
    settings = {}

    def share(pools):
        return pools.positive.sum() / settings["divisor"]

    for settings["divisor"] in 200, 20:
        found = run(MODEL, DESIGN, scenarios={"prevalence": 0.05}, estimators={"share": share}, exact=True)
        assert found.bias[0] == pytest.approx(20 * (1 - 0.95**10) / settings["divisor"] - 0.05)


def test_the_random_stream_depends_on_values_and_not_on_their_type_or_address():
    def bias(count, rule):
        scenario = {"prevalence": 0.05, "count": count, "rule": rule}
        options = {"scenarios": scenario, "estimators": {"rate": infection_rate}, "key": 0}
        return run(MODEL, lambda count, rule: jp.Pools(rule(), count), **options).bias[0]

    rules = [lambda: 10 for _ in range(2)]
    assert bias(20, rules[0]) == bias(20.0, rules[1])


def test_a_cluster_without_dask_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ImportError, match="pip install distributed"):
        small(client=object())
