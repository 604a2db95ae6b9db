"""Arrays, retests and the search for a protocol."""

from benchmarks import harness  # isort: skip

import jax
import numpy as np

import jaxpool as jp

EXAMPLE_3 = np.pad([[76, 4, 0], [4, 14, 0], [0, 1, 1]], (0, 2))  # 100 arrays of 4 x 4 (Martins et al.)
KEYS = 12

SEARCH = """
import time, jaxpool as jp
best, assay = jp.design.best_hierarchy, jp.Assay(0.95, 0.95)
start = time.perf_counter()
best(0.01, stages=3, sizes=range(3, 41), assay=assay)
print(time.perf_counter() - start)
"""
IMPORT = "import time; start = time.perf_counter(); import jax; print(time.perf_counter() - start)"


def exact_against_simulated():
    model = jp.Independent(jp.Assay(0.99, 0.99))
    data = jp.Arrays.from_tally(EXAMPLE_3)
    exact = jp.fit(model, data).params["prevalence"]
    replicates = 12_500
    while True:  # double the effort until the root mean squared error is 1%
        estimates = [jp.simulated_mle(model, data, key=key, replicates=replicates) for key in range(KEYS)]
        error = np.sqrt(np.mean([(each.params["prevalence"] / exact - 1) ** 2 for each in estimates]))
        harness.report(f"simulated MLE, {replicates:,} replicates: error", 100 * error, "%")
        if error <= 0.01:
            break
        replicates *= 2
    slow = harness.best(lambda: jp.simulated_mle(model, data, key=0, replicates=replicates), repeats=3)
    times = {"a plain call": harness.best(lambda: jp.fit(model, data), repeats=200)}
    with jax.enable_x64(True):
        compiled = jax.jit(lambda data: jp.fit(model, data))
        times["under jit"] = harness.best(lambda: jax.block_until_ready(compiled(data)), repeats=200)
    for name, fast in times.items():
        note = f"{1e3 * fast:.2f} ms against {slow:.2f} s"
        harness.report(
            f"exact MLE of 100 arrays over simulated, {name}", slow / fast, "times", at_least=1000, note=note
        )


def counting_against_exact():
    model = jp.Independent()
    for p in (0.01, 0.05):
        plan = jp.design.HierarchicalTesting([16, 4]).plan(100)
        data = jp.simulate(model, {"prevalence": p}, plan, key=0, replicates=4000)
        estimates = {"counting": data.counting_estimate(), "exact": jp.fit(model, data).params["prevalence"]}
        for name, values in estimates.items():
            note = f"root mean squared error {100 * np.sqrt(np.mean((values / p - 1) ** 2)):.1f}%"
            bias = 100 * (values.mean() / p - 1)
            harness.report(f"{name} estimate, 100 pools of 16 then 4, p = {p}: bias", bias, "%", note=note)


def search():
    runs = [[float(harness.python("-c", code)) for code in (SEARCH, IMPORT)] for _ in range(3)]
    searching, importing = np.min(runs, axis=0)
    note = f"{searching:.3f} s, first call, against {importing:.2f} s"
    harness.report(
        "best three stages, sizes 3 to 40, over import jax", searching / importing, at_most=1, note=note
    )


def record(model, protocol, runs):
    """The members and results of the tests that were run."""
    data = jp.simulate(model, {"prevalence": 0.03}, protocol.plan(runs), key=1)
    return [test for test, run in zip(data.members, data.tested, strict=True) if run], data.result[
        data.tested
    ]


def scaling():
    model, design = jp.Independent(jp.Assay(0.95, 0.98)), jp.design
    cases = {
        "Dorfman": [(design.HierarchicalTesting([8, 1]), runs) for runs in (1000, 10_000)],
        "one hierarchy": [(design.HierarchicalTesting([n, 64, 16, 4, 1]), 1) for n in (8192, 81_920)],
        "8 x 12 plates": [(design.ArrayTesting((8, 12)), runs) for runs in (10, 100)],
    }
    for name, sizes in cases.items():
        records = [record(model, *each) for each in sizes]
        runs = [lambda each=each: jp.fit(model, jp.Retests(*each)) for each in records]
        (small, large), (few, many) = harness.best(*runs, repeats=4), (len(each[1]) for each in records)
        note = f"{few:,} tests {small:.3f} s, {many:,} tests {large:.3f} s, reading included"
        ratio = large / small * (10 * few / many)
        harness.report(f"ten times the tests, {name}", ratio, "times", at_most=11, note=note)


def main():
    exact_against_simulated()
    counting_against_exact()
    search()
    scaling()


if __name__ == "__main__":
    main()
