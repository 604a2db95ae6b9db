"""Files of many groups, from the command line and from Python."""

from benchmarks import harness  # isort: skip

import itertools
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

import jaxpool as jp
from tests.tables.support import notices, simulated_traps

COLUMNS = {"size": "size", "result": "result", "by": "group"}
FLAGS = [part for name, column in COLUMNS.items() for part in (f"--{name}", column)]
WITH_PEAK = """
from benchmarks import memory
from jaxpool.cli import main
assert main() == 0
print(memory.peak())
"""


def survey(groups, seed=0):
    """Groups of 1 to 20 pools of 1 to 50, nine tenths of them all negative."""
    rng = np.random.default_rng(seed)
    pools = rng.integers(1, 21, groups)
    group = np.repeat(np.arange(groups), pools)
    size = rng.integers(1, 51, len(group))
    first = np.diff(group, prepend=-1) > 0
    result = (rng.random(groups) < 0.1)[group] & (first | (rng.random(len(group)) < 1 - 0.99**size))
    frame = pd.DataFrame({"group": [f"trap {g}" for g in group], "size": size, "result": result.astype(int)})
    return frame.sample(frac=1, random_state=seed)


def whole_process(folder):
    path, fresh = folder / "groups.csv", itertools.count()
    survey(7500).to_csv(path, index=False)

    def command(cache):
        harness.python(
            "-m", "jaxpool", "estimate", str(path), *FLAGS, env={"XDG_CACHE_HOME": str(folder / cache)}
        )

    command("warm")
    imports, warm, cold, usage = harness.best(
        lambda: harness.python("-c", "import jax, pandas"),
        lambda: command("warm"),
        lambda: command(f"cold{next(fresh)}"),
        lambda: harness.python("-m", "jaxpool", "--help"),
    )
    harness.report("import jax, pandas", imports, "s")
    harness.report("7,500 groups, warm cache", warm / imports, "x", at_most=2.5, note=f"{warm:.2f} s")
    harness.report("7,500 groups, cold cache", cold / imports, "x", at_most=5, note=f"{cold:.2f} s")
    harness.report("jaxpool --help", usage, "s")


def peak_memory(run):
    """Of Python and NumPy. The kernels' own memory is bounded by their chunks."""
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def against(name, small, large, at_most):
    runs = [lambda path=path: jp.estimate(path, **COLUMNS) for path in (small, large)]
    harness.best(*runs, repeats=1)  # compile
    times, peaks = harness.best(*runs, repeats=3), [peak_memory(run) for run in runs]
    harness.report(
        f"{name}: time", times[1] / times[0], "x", at_most=at_most, note=f"{times[0]:.2f} to {times[1]:.2f} s"
    )
    megabytes = f"{peaks[0] / 1e6:.0f} to {peaks[1] / 1e6:.0f} MB"
    harness.report(f"{name}: memory", peaks[1] / peaks[0], "x", at_most=at_most, note=megabytes)


def processes(folder, *commands):
    """The best time and the peak memory of each command, which is a file's name and flags."""
    peaks = {}

    def run(number):
        name, *flags = commands[number]
        arguments = "estimate", str(folder / f"{name}.csv"), *flags
        printed = harness.python("-c", WITH_PEAK, *arguments, env={"XDG_CACHE_HOME": str(folder / "warm")})
        peaks[number] = int(printed.split()[-1])

    times = harness.best(*(lambda number=number: run(number) for number in range(len(commands))), repeats=3)
    return [(time, peaks[number]) for number, time in enumerate(times)]


def compare(name, first, second, times, memory=None):
    note = f"{first[0]:.2f} to {second[0]:.2f} s"
    harness.report(f"{name}: time", second[0] / first[0], "x", at_most=times, note=note)
    note = f"{first[1] / 1e6:.0f} to {second[1] / 1e6:.0f} MB"
    harness.report(f"{name}: memory", second[1] / first[1], "x", at_most=memory, note=note)


def members(rows):
    """A row for each member, in pools of 5, in no order. Every row has an id of its own."""
    rng = np.random.default_rng(2)
    pool = rng.permutation(rows) // 5
    result = np.where(rng.random(rows // 5) < 0.05, "Positive", "Negative")[pool]
    labels = {
        "pool": np.char.add("P", pool.astype(str)),
        "animal": np.char.add("a", np.arange(rows).astype(str)),
    }
    return pd.DataFrame(labels | {"group": pool % 100, "size": 5, "result": result})


def member_rows(folder):
    million = members(1_000_000)
    million.to_csv(folder / "members.csv", index=False)
    million[["group", "size", "result"]].to_csv(folder / "plain.csv", index=False)
    members(100_000).to_csv(folder / "tenth.csv", index=False)
    members(10_000_000).to_csv(folder / "tenfold members.csv", index=False)
    pooled = *FLAGS, "--pool", "pool"
    plain, tenth, whole, tenfold = processes(
        folder, ("plain", *FLAGS), ("tenth", *pooled), ("members", *pooled), ("tenfold members", *pooled)
    )
    compare("A million member rows, against plain rows", plain, whole, 2)
    compare("A million member rows, against 100,000", tenth, whole, 11, 11)
    compare("Ten million member rows, against a million", whole, tenfold, 11, 11)


def growth(folder):
    rng, base = np.random.default_rng(1), survey(7500)
    size = rng.integers(1, 2001, 50_000)
    huge = pd.DataFrame(
        {"group": "huge", "size": size, "result": (rng.random(len(size)) < 1 - 0.9999**size) * 1}
    )
    frames = {"base": base, "tenfold": survey(75_000), "skewed": pd.concat([base, huge])}
    for name, frame in frames.items():
        frame.to_csv(folder / f"{name}.csv", index=False)
    both = processes(folder, ("base", *FLAGS), ("tenfold", *FLAGS))
    compare("Ten times the rows, whole process", *both, 11, 11)
    against("Ten times the rows, the call alone", folder / "base.csv", folder / "tenfold.csv", 11)
    against("With one more group of 50,000 pools", folder / "base.csv", folder / "skewed.csv", None)


def index_coverage():
    """Of the population's vector index: trap nights, mean catch, its shape, and prevalence."""
    for case in (
        (40, 30, 2, 0.005),
        (20, 150, 0.7, 0.02),
        (10, 150, 0.5, 0.02),
        (10, 300, 0.3, 0.02),
        (10, 50, 0.5, 0.005),
    ):
        frame, truth = simulated_traps(np.random.default_rng(1), 2000, *case), case[1] * case[3]
        for varying in False, True:
            with notices():
                found = jp.estimate(frame, **COLUMNS | {"by": "survey"}, trap="night", varying_catch=varying)
            covered = (found["vector_index_lower"] <= truth) & (truth <= found["vector_index_upper"])
            harness.report(f"Vector index {case}, varying_catch={varying}", 100 * covered.mean(), "% covered")


def main():
    index_coverage()
    with tempfile.TemporaryDirectory() as folder:
        whole_process(Path(folder))
        growth(Path(folder))
        member_rows(Path(folder))


if __name__ == "__main__":
    main()
