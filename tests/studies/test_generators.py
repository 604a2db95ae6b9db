import importlib.util
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import jaxpool as jp
from jaxpool.studies import ledger, plan, run
from tests.studies.test_running import DESIGN, MODEL, assert_same, infection_rate


def until_positive(rng, prevalence):
    """A row for each pool of 10, until two are positive."""
    results = []
    while sum(results) < 2:
        results.append(int(rng.random() > (1 - prevalence) ** 10))
    return jp.Pools(10, 1, results)


def sequential(**options):
    estimators = {
        "rows": lambda pools: len(pools.size),
        "by hand": lambda pools: 1 - (1 - pools.positive.mean()) ** 0.1,
    }
    given = {"scenarios": {"prevalence": 0.05}, "estimators": estimators, "replicates": 300, "key": 2}
    return run(until_positive, None, **given | options)


def within_error(row, expected):
    return abs(row.bias - expected) < 4 * row.bias_se


def test_a_sequential_design_is_seen_without_padding():
    found = sequential()
    assert within_error(found.iloc[0], 2 / (1 - 0.95**10) - 0.05)
    assert_same(found, sequential(chunk=7))


def test_a_model_fits_datasets_of_different_lengths():
    found = sequential(estimators={"mle": MODEL})
    assert_allclose(
        found[["bias", "mse", "boundary"]], sequential()[["bias", "mse", "boundary"]][1:], rtol=1e-9
    )


def test_a_wrong_model_is_scored_against_its_mean():
    def logit_normal(key, design, centre, sd):
        first, second = jax.random.split(key)
        prevalence = jax.nn.sigmoid(centre + sd * jax.random.normal(first, design.size.shape))
        return jp.Pools(design.size, design.count, jax.random.uniform(second, prevalence.shape) < prevalence)

    def mean(scenario):
        density = stats.norm(scenario["centre"], scenario["sd"]).pdf
        return integrate.quad(lambda x: special.expit(x) * density(x), -20, 20)[0]

    options = {"scenarios": {"centre": -2, "sd": 1.5}, "estimators": {"rate": infection_rate}, "key": 0}
    found = run(logit_normal, jp.Pools(1, [1] * 20), truth=mean, **options).iloc[0]
    assert found.truth == pytest.approx(mean(options["scenarios"]))
    assert within_error(found, 0)
    assert found.bias_se < 0.004


def test_tracing_a_generator_changes_no_data():
    def traced(key, prevalence):
        count = jax.random.randint(key, (2,), 1, 9)
        return jp.Pools(jnp.array([5, 10]), count, count // 2)

    def on_host(key, prevalence):
        return traced(jax.random.wrap_key_data(np.asarray(jax.random.key_data(key))), prevalence)

    options = {"scenarios": {"prevalence": 0.1}, "estimators": {"rate": infection_rate}, "replicates": 32}
    assert_same(run(traced, None, key=0, **options), run(on_host, None, key=0, **options))


@pytest.mark.slow
def test_a_model_draws_the_results_of_random_catches():
    def catch(key, mean):
        return jp.Pools(5, jax.random.poisson(key, mean, (3,)))

    options = {"scenarios": {"prevalence": 0.1, "mean": 4}, "key": 0, "truth": 12 * (1 - 0.9**5)}
    found = run(MODEL, catch, estimators={"positive": lambda pools: pools.positive.sum()}, **options)
    assert within_error(found.iloc[0], 0)
    assert found.mse[0] == pytest.approx(found.truth[0], rel=0.15)  # a thinned Poisson is Poisson


@pytest.mark.slow
def test_an_adaptive_plan_and_a_retesting_scheme_work_as_they_are():
    stages = jp.design.AdaptivePlan(count=[10, 10], first_size=5, largest_size=20)
    options = {"scenarios": {"prevalence": [0.05, 0.1]}, "key": 0}
    size = {"size": lambda pools: pools.size[1]}
    found = run(MODEL, stages, estimators=size, truth=0, **options)
    chosen = jp.design.next_pool_size(jp.Pools(5, 10, np.arange(11)[:, None]), largest_size=20)
    for _, row in found.iterrows():
        assert within_error(row, stats.binom.pmf(np.arange(11), 10, 1 - (1 - row.prevalence) ** 5) @ chosen)
    with pytest.raises(jp.InputError, match="draws its results from Independent"):
        run(jp.Independent(jp.Assay(0.9)), stages, estimators=size, **options)
    tests = {"tests": lambda retests: retests.tested.sum()}
    found = run(MODEL, jp.design.HierarchicalTesting([4, 1]), estimators=tests, truth=0, **options)
    assert within_error(found.iloc[1], 1 + 4 * (1 - 0.9**4))


def test_other_protocols_may_differ_between_datasets():
    def records(rng, prevalence):
        people = rng.integers(2, 4)
        return jp.Retests([[i] for i in range(people)], rng.random(people) < prevalence)

    estimators = {"count": lambda retests: retests.result.mean(), "mle": MODEL}
    found = run(records, None, scenarios={"prevalence": 0.4}, estimators=estimators, replicates=20, key=0)
    assert found.mse[0] == pytest.approx(found.mse[1], rel=1e-7)


@pytest.mark.parametrize(
    ("model", "design", "options", "message"),
    [
        (lambda rng: None, None, {}, "must return data"),
        (lambda rng: DESIGN, None, {}, "a design with no results"),
        (lambda rng: jp.Pools(5, 5, [[1], [2]]), None, {}, "one dataset"),
        (lambda key: jp.Pools(5, 5, jax.random.randint(key, (), 6, 9)), None, {}, "cannot exceed count"),
        (
            lambda key: jp.Pools(5, 10**9, np.random.default_rng().integers(10**9)),
            None,
            {},
            "same random numbers",
        ),
        (lambda k, prevalence: None, None, {}, "name the argument key or rng"),
        (lambda prevalence: jp.Pools(5, 5, 1), None, {}, "or else a generator"),
        (until_positive, DESIGN, {}, "pass None as the design"),
        (until_positive, None, {"exact": True}, "give replicates and a key"),
        (until_positive, None, {"parameter": "mean"}, "Give truth="),
        (until_positive, None, {"truth": lambda: np.nan}, "truth at prevalence=0.1 must be finite"),
        (until_positive, None, {"scenarios": {"prevalence": 0.1, "sise": 2}}, r"\['sise'\], which neither"),
        (MODEL, until_positive, {}, "results, which the model would replace"),
    ],
)
def test_mistakes_are_explained(model, design, options, message):
    given = {
        "scenarios": {"prevalence": 0.1},
        "estimators": {"rate": infection_rate},
        "replicates": 32,
        "key": 0,
    }
    with pytest.raises(jp.InputError, match=message):
        run(model, design, **given | options)


def fragile(pools):
    return 1 / (len(pools.size) % 5) + float(pools.positive[0])


@pytest.mark.filterwarnings("ignore::jaxpool.Notice")
def test_datasets_on_which_a_function_raised_are_saved(tmp_path, monkeypatch):
    options = {"estimators": {"fragile": fragile}, "checkpoint": tmp_path / "study.json", "chunk": 100}
    first = sequential(**options)
    assert 0 < first.failed[0] < 300
    assert first.error[0] == "ZeroDivisionError: division by zero"
    monkeypatch.setattr(plan.Plan, "work", None)
    assert_same(sequential(**options), first)
    with pytest.raises(jp.InputError, match="differs in truth"):
        sequential(truth=0.1, **options)


def test_a_function_that_was_only_indented_has_changed(tmp_path):
    def load(name, indent):
        path = tmp_path / f"{name}.py"
        path.write_text(
            f"def own(pools):\n    n = 0\n    for x in pools.size:\n        n += 1\n{indent}return n\n"
        )
        spec = importlib.util.spec_from_file_location(name, path)
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        return {"estimators": {"own": module.own}, "checkpoint": tmp_path / "study.json"}

    sequential(**load("before", " " * 8))
    with pytest.raises(jp.InputError, match="differs in the indentation"):
        sequential(**load("after", " " * 4))


def lock(monkeypatch, method, locked):
    original, calls = getattr(Path, method), []

    def guarded(*arguments):
        calls.append(1)
        if locked(len(calls)):
            raise PermissionError(13, "Access is denied")
        return original(*arguments)

    monkeypatch.setattr(Path, method, guarded)


def test_a_brief_lock_on_the_checkpoint_does_not_end_a_study(tmp_path, monkeypatch):
    checkpoint = tmp_path / "study.json"
    lock(monkeypatch, "replace", lambda call: call in (1, 3, 5, 6))
    first = sequential(checkpoint=checkpoint, chunk=100)
    assert json.loads(checkpoint.read_text())["content"]["done"] == [[[0, 300]]]
    assert list(tmp_path.iterdir()) == [checkpoint]
    lock(monkeypatch, "read_bytes", lambda call: call < 3)
    assert_same(sequential(checkpoint=checkpoint), first)


def test_a_lasting_lock_costs_no_results(tmp_path, monkeypatch):
    monkeypatch.setattr(ledger, "_PATIENCE", 0.0)
    lock(monkeypatch, "replace", lambda call: call > 1)
    with pytest.warns(jp.Notice, match="Cannot write.*Access is denied"):
        assert_same(sequential(checkpoint=tmp_path / "study.json"), sequential())
