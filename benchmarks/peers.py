"""The batch fits beside a plain C loop, and beside R packages where they are installed."""

from benchmarks.harness import best, report, rscript  # isort: skip

import ctypes
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import jaxpool as jp
from benchmarks import workloads
from benchmarks.batches import independent_mle

IN_R = """
suppressMessages(library({package}))
x <- matrix(c({positive}), nrow = {datasets}, byrow = TRUE)
run <- function() system.time(for (i in 1:nrow(x)) suppressWarnings({call}))[["elapsed"]]
cat(nrow(x) / min(replicate(3, run())))
"""


def c_loop(size, count, positive):
    if not shutil.which("cc"):
        print("No C compiler, so the C loop is skipped.")
        return
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("independent_mle.c"), Path(folder, "loop.so")
        subprocess.run(
            ["cc", "-O3", "-march=native", "-shared", "-fPIC", source, "-o", built, "-lm"], check=True
        )
        library, out = ctypes.CDLL(str(built)), np.empty((len(positive), 3))
        arrays = size * 1.0, count * 1.0, positive, out
        arguments = [*map(ctypes.c_long, positive.shape), *(ctypes.c_void_p(x.ctypes.data) for x in arrays)]
        fitted = independent_mle(size, count, positive)
        ours, theirs = best(lambda: independent_mle(size, count, positive), lambda: library.fit(*arguments))
    np.testing.assert_allclose(out[:, 0], fitted.params["prevalence"], rtol=1e-9)
    report(
        "Independent MLE",
        theirs / ours,
        "x C loop",
        note=f"the C loop fits {len(positive) / theirs:,.0f} a second",
    )


def r_package(name, package, call, positive, few, ours):
    values = {"positive": ",".join(map(str, positive[:few].ravel())), "datasets": few}
    printed = rscript(IN_R.format(package=package, call=call, **values), package)
    if printed is None:
        print(f"{package} is not installed, so it is skipped.")
        return
    ours()
    rate = float(printed.split()[-1])
    report(
        name, len(positive) / best(ours) / rate, f"x {package}", note=f"{package} fits {rate:,.0f} a second"
    )


def main():
    size, count, positive = workloads.independent(100_000)
    c_loop(size, count, positive)
    sizes, counts = (",".join(map(str, x)) for x in (size, count))
    call = f"pooledBin(x[i, ], c({sizes}), c({counts}), pt.method = 'mle', ci.method = 'wald')"
    r_package(
        "Independent MLE",
        "PooledInfRate",
        call,
        positive,
        200,
        lambda: independent_mle(size, count, positive),
    )
    clusters = workloads.clustered(20_000)
    call = f"vglm(cbind(x[i, ], {workloads.POOLS} - x[i, ]) ~ 1, betabinomial)"

    def approximate():
        return jp.fit(jp.ClusteredApprox(), jp.Pools(workloads.SIZE, workloads.POOLS, clusters))

    r_package("Beta-binomial approximation", "VGAM", call, clusters, 20, approximate)


if __name__ == "__main__":
    main()
