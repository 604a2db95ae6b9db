"""The whole distribution of the number of positive pools, beside SciPy and R's PoissonBinomial."""

from benchmarks.harness import best, report, rscript  # isort: skip

import numpy as np
from scipy import stats

import jaxpool as jp

PREVALENCE = 0.005
IN_R = """
library(PoissonBinomial)
chance <- 1 - (1 - {prevalence})^c({sizes})
for (method in c("DivideFFT", "Convolve")) {{
  run <- function() system.time(for (i in 1:{calls}) dpbinom(NULL, chance, method = method))[["elapsed"]]
  cat(min(replicate(5, run())) / {calls}, "")
}}
"""


def one(pools, calls):
    size = np.random.default_rng(0).integers(25, 51, pools)
    chance = 1 - (1 - PREVALENCE) ** size

    def ours():
        return [jp.PositivePools(jp.Pools(size), PREVALENCE).pmf() for _ in range(calls)][-1]

    # SciPy repeats the whole recursion for each count, so one count's time is a lower bound.
    counts = np.arange(pools + 1) if pools < 1000 else np.array([round(chance.sum())])
    np.testing.assert_allclose(
        ours()[counts], stats.poisson_binom.pmf(counts, chance), rtol=1e-9, atol=1e-280
    )
    own, scipy = best(ours, lambda: stats.poisson_binom.pmf(counts, chance), repeats=3)
    peers = {"SciPy" if len(counts) > 1 else "SciPy (one count)": scipy}
    times = rscript(
        IN_R.format(prevalence=PREVALENCE, sizes=",".join(map(str, size)), calls=calls), "PoissonBinomial"
    )
    if times:
        peers |= dict(zip(["R DivideFFT", "R Convolve"], map(float, times.split()), strict=True))
    note = ", ".join(
        f"{name} {1e3 * time:.2f} ms" for name, time in {"jaxpool": own / calls, **peers}.items()
    )
    report(
        f"Whole pmf, {pools:,} pools", min(peers.values()) / (own / calls), "x peer", at_least=1, note=note
    )


def main():
    one(650, 100)
    one(10_000, 10)


if __name__ == "__main__":
    main()
