"""Timing and reporting for the benchmarks. Import this first: it pins the process to one core."""

import os
import shutil
import subprocess
import sys
import tempfile
import time

ALL_CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
if ALL_CORES:
    os.sched_setaffinity(0, ALL_CORES[-1:])
for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(_name, "1")
os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)  # compile times are part of what is measured


def seconds(run):
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def best(*runs, repeats=5):
    """The best time of each run. They take turns, so that a busy spell does not fall on just one."""
    times = [
        min(each) for each in zip(*([seconds(run) for run in runs] for _ in range(repeats)), strict=True)
    ]
    return times[0] if len(times) == 1 else times


def python(*arguments, env=None):
    """Runs Python in a new process, and returns what it printed."""
    environment = os.environ | (env or {})
    return subprocess.run(
        [sys.executable, *arguments], check=True, capture_output=True, text=True, env=environment
    ).stdout


def rscript(code, package):
    """Runs R code and returns what it printed, or None if R or the package is not installed."""
    if not shutil.which("Rscript"):
        return None
    if subprocess.run(["Rscript", "-e", f"library({package})"], capture_output=True, check=False).returncode:
        return None
    with tempfile.NamedTemporaryFile("w", suffix=".R") as script:
        script.write(code)
        script.flush()
        return subprocess.run(["Rscript", script.name], check=True, capture_output=True, text=True).stdout


def report(name, value, unit="", *, at_least=None, at_most=None, note=""):
    target = ""
    if at_least is not None:
        target = f"target >= {at_least:,g}: {'met' if value >= at_least else 'MISSED'}"
    if at_most is not None:
        target = f"target <= {at_most:,g}: {'met' if value <= at_most else 'MISSED'}"
    shown = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    print(f"{name:<62}{shown:>10} {unit:<11}{target:<26}{note}".rstrip(), flush=True)
