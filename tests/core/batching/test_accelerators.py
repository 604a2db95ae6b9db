"""What a GPU needs, as far as a CPU can show it."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpool as jp
from jaxpool.core.batching import datasets as batching
from jaxpool.core.batching import program
from jaxpool.studies import metrics
from jaxpool.studies.plan import Task, share_out

ROOT = Path(__file__).parents[3]
ASSAY = jp.Assay(0.95, 0.99)
INDEPENDENT, CLUSTERED = jp.Independent(ASSAY), jp.Clustered(ASSAY)
CLUSTER = np.repeat(np.arange(30), 8)
SIZE = np.random.default_rng(0).integers(5, 26, len(CLUSTER))
TRUTH = {"prevalence": 0.01, "correlation": 0.02}
PLATE = [[0, 1, 2], [3, 4, 5], [0, 3], [1, 4], [2, 5], [0], [4]]
X = np.column_stack([np.ones(len(SIZE)), np.linspace(-1, 1, len(SIZE))])


def field(positive):
    return jp.Pools(SIZE, 1, positive, CLUSTER)


# Each takes a batch of 0s and 1s, with a column for every pool of the field design.
VERBS = {
    "fit": lambda x: jp.fit(INDEPENDENT, field(x)),
    "clustered fit": lambda x: jp.fit(CLUSTERED, field(x)),
    "mapped clustered fit": jax.vmap(lambda x: jp.fit(CLUSTERED, field(x))),
    "clustered interval": lambda x: jp.interval(CLUSTERED, field(x)),
    "clustered test": lambda x: jp.likelihood_test(CLUSTERED, field(x), null=0.01).p_value,
    "information": lambda x: jp.fisher_information(CLUSTERED, TRUTH, field(x), kind="observed"),
    "firth": lambda x: jp.point_estimate(INDEPENDENT, field(x), method="firth"),
    "score interval": lambda x: jp.interval(INDEPENDENT, field(x), method="skew-score"),
    "exact interval": lambda x: jp.interval(INDEPENDENT, field(x), method="exact"),
    "exact test": lambda x: jp.exact_test(field(x), null=0.01, assay=ASSAY).p_value,
    "comparison": lambda x: jp.compare(INDEPENDENT, field(x), field(x[::-1])),
    "simulation": lambda x: jp.simulate(CLUSTERED, TRUTH, field(x), key=0).positive,
    "retests": lambda x: jp.fit(INDEPENDENT, jp.Retests(PLATE, x[:, : len(PLATE)])),
    "arrays": lambda x: jp.fit(INDEPENDENT, jp.Arrays((5, 5), x[:, :20], x[:, 20:40])),
    "regression": lambda x: jp.fit(jp.Regression(X), jp.Pools(SIZE, 1, x)),
}
QUICK = {"fit"}
EACH_VERB = [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in VERBS]


@pytest.fixture
def accelerator(monkeypatch, x64):
    for module in program, batching:
        monkeypatch.setattr(module, "on_cpu", lambda: False)


@pytest.mark.parametrize("name", EACH_VERB)
def test_a_verb_lowers_for_cuda_and_stays_within_the_memory_budget(accelerator, name):
    traced = jax.jit(VERBS[name]).trace(jax.ShapeDtypeStruct((20_000, len(SIZE)), np.int64))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo" in text
    assert "callback" not in text
    compiled = traced.lower().compile({"xla_backend_optimization_level": 0})
    assert compiled.memory_analysis().temp_size_in_bytes < 128 * 2**20


def test_padding_adds_a_quarter_at_most(accelerator):
    for size in 1e3, 1e5, 1e7:
        for total in [*range(1, 300), 500, 4000, 20_000, 131_073]:
            chunk = batching.chunk_size(program.Demand(int(size), False), total)
            assert -total % chunk <= total / 4
    assert batching.chunk_size(program.Demand(1000, False), 20_000) >= 4096


def test_the_jit_route_moves_nothing_between_host_and_device(x64):
    positive = np.random.default_rng(1).binomial(1, 0.1, (8, len(SIZE)))
    on_device, fit = jax.device_put(positive), jax.jit(jax.vmap(VERBS["fit"]))
    with jax.transfer_guard("disallow"):
        found = jax.block_until_ready(fit(on_device))
    assert_allclose(found.params["prevalence"], VERBS["fit"](positive).params["prevalence"], rtol=1e-9)


@pytest.mark.parametrize("model", [INDEPENDENT, CLUSTERED])
def test_a_plain_call_hands_the_results_to_the_device_as_they_are(model):
    pools = field(np.zeros((1000, len(SIZE)), int))
    (own,) = (leaf for leaf in jax.tree.leaves(model._bind_search(pools)) if len(leaf) > 1)
    assert np.shares_memory(own, pools.positive)


def test_a_study_sums_its_metrics_on_the_device(monkeypatch):
    seen, sums = [], metrics.sums
    monkeypatch.setattr(metrics, "sums", lambda found, *rest: seen.extend(found) or sums(found, *rest))
    estimator = jp.studies.Estimator(jp.Independent(), interval="profile")
    jp.studies.run(
        jp.Independent(), jp.Pools(10, 20), scenarios={"prevalence": 0.05}, estimators={"": estimator}, key=0
    )
    assert [isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(seen)] == [True] * 4


@pytest.mark.parametrize(("replicates", "devices"), [(25_003, 4), (1000, 3), (5, 4), (32_768, 1)])
def test_devices_get_equal_shares(replicates, devices):
    numbers, counted = share_out(Task(0, 7, 7 + replicates), devices)
    assert numbers[counted].tolist() == list(range(7, 7 + replicates))
    assert np.ptp(counted.reshape(devices, -1).sum(1)) <= 1


SEVERAL_DEVICES = """
import jax, numpy as np, jaxpool as jp
from jax.sharding import Mesh, NamedSharding, PartitionSpec as P
from jaxpool.studies import metrics
jax.config.update("jax_enable_x64", True)
model = jp.{model}(jp.Assay(0.95, 0.99))
rng = np.random.default_rng(0)
positive = rng.binomial(6, rng.beta(1, 3, (64, 8)))

def fit(positive):
    return jp.fit(model, jp.Pools([5, 20] * 4, 6, positive)).params["prevalence"]

def check(found):
    assert [len(shard.data) for shard in found.addressable_shards] == [16] * 4
    np.testing.assert_allclose(found, expected, rtol=1e-9)

expected, explicit = fit(positive), jax.make_mesh((4,), ("batch",))
split = jax.device_put(positive, NamedSharding(explicit, P("batch")))
check(jax.jit(fit)(split))
check(jax.jit(jax.shard_map(fit, mesh=explicit, in_specs=P("batch"), out_specs=P("batch")))(split))
if {everything}:
    check(jax.jit(jax.vmap(fit))(split))
    with jax.set_mesh(explicit):
        check(jax.jit(fit)(split))
        check(jax.shard_map(jax.vmap(fit), out_specs=P("batch"))(split))
        check(jax.jit(lambda x: jp.interval(model, jp.Pools([5, 20] * 4, 6, x)).estimate)(split))
    check(jax.jit(fit)(jax.device_put(positive, NamedSharding(Mesh(jax.devices(), "any"), P("any")))))

    def total(sensitivity, positive):
        fitted = jp.fit(jp.Independent(jp.Assay(sensitivity)), jp.Pools([5, 20] * 4, 6, positive))
        return fitted.params["prevalence"].sum()

    def summed(sensitivity, positive):
        return jax.lax.psum(total(sensitivity, positive), "batch")

    apart = jax.shard_map(summed, mesh=explicit, in_specs=(P(), P("batch")), out_specs=P())
    with jax.set_mesh(explicit):
        slope = jax.jit(jax.grad(apart))(0.9, split)
    slopes = slope, jax.jit(jax.grad(total))(0.9, split)
    np.testing.assert_allclose(slopes, jax.grad(total)(0.9, positive), rtol=1e-9)

    seen, sums = [], metrics.sums
    metrics.sums = lambda found, *rest: seen.append(found[0].estimate) or sums(found, *rest)
    study = dict(scenarios=dict(prevalence=0.05), estimators=dict(mle=model), key=0, replicates=1003)
    jp.studies.run(model, jp.Pools(10, 20), **study)
    assert [len(shard.data) for shard in seen.pop().addressable_shards] == [252] * 4
    with jax.default_device(jax.devices()[2]):
        jp.studies.run(model, jp.Pools(10, 20), chunk=300, **study)
    assert {{device for each in seen for device in each.devices()}} == {{jax.devices()[2]}}
"""


@pytest.mark.slow
@pytest.mark.parametrize("model", ["Independent", "Clustered"])
def test_a_batch_that_is_split_between_devices_stays_split(model):
    done = subprocess.run(
        [sys.executable, "-c", SEVERAL_DEVICES.format(model=model, everything=model == "Independent")],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "4", "XLA_FLAGS": "--xla_backend_optimization_level=0"},
        cwd=ROOT,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr[-3000:]
