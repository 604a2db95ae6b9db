"""Whole studies: time from a cold start, two cores against one, and peak memory."""

from benchmarks.harness import ALL_CORES, best, python, report, seconds  # isort: skip

import os
from pathlib import Path

from benchmarks import workloads

SPEC = Path(__file__).parents[1] / "examples" / "clustered_study.toml"
STUDY = """
import os, time
from benchmarks import memory
os.sched_setaffinity(0, {cores})
import jaxpool as jp
def study(replicates):
    start = time.perf_counter()
    truth = dict(prevalence=0.05, correlation=0.05)
    jp.studies.run(jp.Clustered(), jp.Pools(25, [10] * 100), scenarios=truth,
                   estimators=dict(exact=jp.Clustered()), replicates=replicates, key=0)
    return time.perf_counter() - start
print(min(study({replicates}) for _ in range({repeats})))
print(memory.peak() / 1e9)
"""


def timed_study(cores, replicates, repeats):
    return [
        float(x)
        for x in python("-c", STUDY.format(cores=cores, replicates=replicates, repeats=repeats)).split()
    ]


def main():
    few = workloads.clustered(100)
    whole = seconds(lambda: python("-m", "jaxpool", "study", SPEC, "--format", "csv", "--no-cache"))
    loop = 160_000 * best(lambda: workloads.clustered_loop(few), repeats=3) / len(few)
    note = f"{whole:.0f} s for three estimators, against {loop:,.0f} s for the exact fits alone"
    report(
        "The published clustered study, compiling included", loop / whole, "x SciPy", at_least=30, note=note
    )
    if not hasattr(os, "sched_setaffinity"):
        print("The other figures need Linux.")
        return
    if len(ALL_CORES) > 1:
        (one, _), (two, _) = (timed_study(ALL_CORES[:n], 400_000, 4) for n in (1, 2))
        report("A study on two cores", one / two, "x one", at_least=1.6)
    took, peak = timed_study(ALL_CORES[:2], 10_000_000, 1)
    report(
        "Peak memory of 10 million clustered replicates",
        peak,
        "GB",
        at_most=2,
        note=f"{took:.0f} s on two cores",
    )


if __name__ == "__main__":
    main()
