"""Runs the named benchmarks, or all of them, each in a process of its own."""

import subprocess
import sys

ALL = [
    "batches",
    "first_answer",
    "peers",
    "exact",
    "studies",
    "extending",
    "design",
    "retesting",
    "screening",
    "bayes",
    "regression",
    "tables",
    "app",
    "trend",
]

failed = []
for name in sys.argv[1:] or ALL:
    print(f"\n== {name}", flush=True)
    if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=False).returncode:
        failed.append(name)
sys.exit(f"These did not finish: {', '.join(failed)}" if failed else 0)
