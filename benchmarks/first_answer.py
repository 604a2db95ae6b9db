"""The wait for a first result in a new process, with no cache. This process itself never starts JAX."""

from benchmarks.harness import best, python, report  # isort: skip

import pickle
import re
import tempfile
from pathlib import Path

from benchmarks.workloads import TARGETS, batch

README = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
FIRST_CALL = """
import pickle, sys
size, count, positive, cluster, accuracy = pickle.loads(open(sys.argv[1], "rb").read())
import jaxpool as jp
model = (jp.Independent if cluster is None else jp.Clustered)(jp.Assay(*accuracy))
"""
PLAIN = "jp.fit(model, jp.Pools(size, count, positive, cluster))"
MAPPED = """
import jax
jax.config.update("jax_enable_x64", True)
fit = lambda x, own: jp.fit(model, jp.Pools(size if own is None else own, count, x, cluster))
jax.block_until_ready(jax.jit(jax.vmap(fit))(positive, size if size.ndim > 1 else None))
"""


def against_import(name, arguments, target):
    runs = (
        lambda: python("-c", *arguments, env={"MPLBACKEND": "agg"}),
        lambda: python("-c", "import jax, pandas"),
    )
    first, imports = best(*runs, repeats=2)
    report(name, first / imports, "x import", at_most=target, note=f"{first:.1f} s")


def main():
    against_import("The README's example", [re.search("```python\n(.*?)```", README, re.DOTALL)[1]], 7)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "batch")
        for name in list(TARGETS)[:7]:
            path.write_bytes(pickle.dumps(tuple(batch(name, 4000))))
            against_import(f"First call, {name}, plain", [FIRST_CALL + PLAIN, path], 5)
            against_import(f"First call, {name}, jit(vmap)", [FIRST_CALL + MAPPED, path], 5)


if __name__ == "__main__":
    main()
