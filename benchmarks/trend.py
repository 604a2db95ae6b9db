"""The wait for a trend in a new process, compiling included: `python -m benchmarks.trend`."""

from benchmarks.harness import python, report  # isort: skip

import os
import time
from pathlib import Path

CHICAGO = Path(__file__).parents[2] / "shared" / "data" / "chicago_west_nile.csv"
CALL = """
import sys
import pandas as pd
import jaxpool as jp
pools = pd.read_csv(sys.argv[1])
found = jp.trend({}, size="NumMosquitos", result="WnvPresent", date="Date", period="week", key=0, {})
print(f"R-hat {{found.r_hat.max():.4f}}, {{found.divergences.max()}} divergences")
"""
JOBS = {
    "One season, Chicago 2013": (CALL.format("pools[pools.Date > '2013']", ""), 15),
    "Four seasons": (CALL.format("pools", ""), None),
    "Four seasons by species": (CALL.format("pools", "by='Species'"), 60),
}


def timed(*arguments):
    """What a process printed, its seconds on the clock, and those of the processor."""
    start, used = time.perf_counter(), sum(os.times()[2:4])
    printed = python("-c", *arguments)
    return printed.strip(), time.perf_counter() - start, sum(os.times()[2:4]) - used


def main():
    if not CHICAGO.exists():
        print(f"Skipped: {CHICAGO.name} is not here.")
        return
    for name, (code, target) in JOBS.items():
        _, unit, unit_cpu = min(timed("import jax, pandas") for _ in range(2))
        printed, clock, cpu = timed(code, CHICAGO)
        note = f"{clock:.1f} s; by CPU time {cpu / unit_cpu:.1f} x, {cpu:.1f} s; {printed}"
        report(name, clock / unit, "x import", at_most=target, note=note)


if __name__ == "__main__":
    main()
