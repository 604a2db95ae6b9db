"""The batch fits against SciPy loops. This runs unchanged on a GPU: `python -m benchmarks.batches`."""

from benchmarks.harness import best, python, report, seconds  # isort: skip

import jax
import numpy as np

import jaxpool as jp
from benchmarks import workloads

FIRST_FIT = "import jaxpool as jp; jp.fit(jp.Clustered(), jp.datasets.seed_health())"
WORKING_MEMORY = """
import resource, numpy as np, jaxpool as jp
from benchmarks import workloads
def peak(): return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
positive = workloads.clustered(20_000)
jp.fit(jp.Clustered(), jp.Pools(25, 10, positive))
positive = np.tile(positive, ({times}, 1))
pools = jp.Pools(25, 10, positive)
before = peak()
jp.fit(jp.Clustered(), pools)
print(peak() - before)
"""


def against_loop(name, ours, datasets, loop, looped, target):
    first = seconds(ours)
    warm, baseline = best(ours, loop)
    note = f"{datasets / warm:,.0f} a second against {looped / baseline:,.0f}; compiling {first - warm:.1f} s"
    report(name, (datasets / warm) / (looped / baseline), "x SciPy", at_least=target, note=note)


def independent_mle(size, count, positive):
    return jp.fit(jp.Independent(), jp.Pools(size, count, positive))


def clustered_mle(positive):
    return jp.fit(jp.Clustered(), jp.Pools(workloads.SIZE, workloads.POOLS, positive))


def independent():
    size, count, positive = workloads.independent(1_000_000)
    batch, few = positive[:100_000], positive[:500]

    def profile():
        return jp.interval(jp.Independent(), jp.Pools(size, count, batch))

    def fit():
        return independent_mle(size, count, batch)

    against_loop(
        "Independent MLE, 100,000 datasets",
        fit,
        len(batch),
        lambda: workloads.independent_loop(size, count, few),
        len(few),
        250,
    )
    against_loop(
        "Independent MLE with profile interval",
        profile,
        len(batch),
        lambda: workloads.profile_loop(size, count, few),
        len(few),
        100,
    )
    limits = profile()
    found = np.transpose([limits.estimate, limits.lower, limits.upper])[: len(few)]
    np.testing.assert_allclose(found, workloads.profile_loop(size, count, few), rtol=1e-8)
    small, large = best(fit, lambda: independent_mle(size, count, positive), repeats=3)
    report("Independent: 10 times the datasets", large / small, "x time", at_most=11)


def clustered():
    positive = workloads.clustered(200_000)
    batch, few = positive[:20_000], positive[:30]

    def profile():
        return jp.interval(jp.Clustered(), jp.Pools(workloads.SIZE, workloads.POOLS, batch))

    def fit():
        return clustered_mle(batch)

    against_loop(
        "Clustered exact MLE, 20,000 datasets",
        fit,
        len(batch),
        lambda: workloads.clustered_loop(few),
        len(few),
        1000,
    )
    # The loop's numerical gradients stop it early now and then, so compare the typical dataset.
    assert np.median(abs(fit().params["prevalence"][: len(few)] / workloads.clustered_loop(few) - 1)) < 0.005
    first = seconds(profile)
    alone, both, large = best(fit, profile, lambda: clustered_mle(positive), repeats=3)
    report(
        "Clustered MLE with profile interval",
        alone / both,
        "x fit",
        at_least=0.1,
        note=f"compiling {first - both:.1f} s",
    )
    report("Clustered: 10 times the datasets", large / alone, "x time", at_most=11)
    for times in 1, 10:
        extra = float(python("-c", WORKING_MEMORY.format(times=times)))
        report(f"Clustered: growth of peak memory, {20_000 * times:,} datasets", extra, "MB")


def main():
    print(f"Device: {jax.devices()[0].device_kind}")
    independent()
    clustered()
    first, imports = best(
        lambda: python("-c", FIRST_FIT), lambda: python("-c", "import jax, pandas"), repeats=3
    )
    report(
        "First clustered fit in a new process", first / imports, "x import", at_most=4, note=f"{first:.1f} s"
    )


if __name__ == "__main__":
    main()
