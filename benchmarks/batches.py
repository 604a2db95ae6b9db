"""Batch fits against SciPy loops. This runs unchanged on a GPU: `python -m benchmarks.batches [NAME...]`."""

from benchmarks.harness import best, report, seconds  # isort: skip

import sys

import jax
import numpy as np

import jaxpool as jp
from benchmarks import workloads

DATASETS = 8000


def against_loop(name, ours, datasets, loop, looped, target):
    first = seconds(ours)
    warm, baseline = best(ours, loop)
    note = f"{datasets / warm:,.0f} a second against {looped / baseline:,.0f}; compiling {first - warm:.1f} s"
    report(name, (datasets / warm) / (looped / baseline), "x SciPy", at_least=target, note=note)


def independent_mle(size, count, positive):
    return jp.fit(jp.Independent(), jp.Pools(size, count, positive))


def analyse(data, verb=jp.fit):
    model = (jp.Independent if data.cluster is None else jp.Clustered)(jp.Assay(*data.accuracy))
    return verb(model, jp.Pools(*data[:4]))


def mapped(data):
    """The user's own `jit(vmap(...))`, on data that are already on the device."""
    columns = {"positive": data.positive} | ({"size": data.size} if data.size.ndim > 1 else {})
    fit, columns = jax.jit(jax.vmap(lambda own: analyse(data._replace(**own)))), jax.device_put(columns)
    return lambda: jax.block_until_ready(fit(columns))


def measure(name, target):
    data = workloads.batch(name, DATASETS)
    looped = 500 if data.cluster is None else 20
    few, routes = data.first(looped), {"plain": lambda: analyse(data), "jit(vmap)": mapped(data)}
    for route, run in routes.items():
        against_loop(
            f"{name}, {route}", run, DATASETS, lambda: workloads.scipy_loop(name, few), looped, target
        )
    plain, staged = (run().params["prevalence"] for run in routes.values())
    np.testing.assert_allclose(staged, plain, rtol=1e-7)
    # The loop's numerical gradients stop it early now and then, so compare the typical dataset.
    assert np.median(abs(plain[:looped] / workloads.scipy_loop(name, few) - 1)) < 0.005
    analyse(data, jp.interval)
    fit, interval = best(routes["plain"], lambda: analyse(data, jp.interval), repeats=3)
    report(f"{name}, profile interval", interval / fit, "x fit", at_most=8)


def short_batch(name):
    long = workloads.batch(name, 20_000)
    runs = lambda: analyse(long.first(500)), lambda: analyse(long)
    for run in runs:
        run()
    few, many = best(*runs, repeats=4)
    report(f"{name}, 500 datasets against 20,000", (500 / few) / (20_000 / many), "x rate", at_least=0.5)


def main():
    jax.config.update("jax_enable_x64", True)
    device = jax.devices()[0]
    limit = (device.memory_stats() or {}).get("bytes_limit")
    print(
        f"Device: {device.device_kind}, {f'{limit / 2**30:.1f} GiB' if limit else 'the memory of the host'}"
    )
    for name in sys.argv[1:] or workloads.TARGETS:
        measure(name, workloads.TARGETS[name])
        if name in ("clustered", "clustered-field"):
            short_batch(name)
    if peak := (device.memory_stats() or {}).get("peak_bytes_in_use"):
        report("Peak memory on the device", peak / 2**20, "MiB")


if __name__ == "__main__":
    main()
