"""The seed-health data under the three models, then 10,000 simulated field surveys fitted as one batch."""

import time

import numpy as np

import jaxpool as jp

seeds = jp.datasets.seed_health()
print(f"Seed health (Liu et al., 2011): {seeds}")
for model in jp.Independent(), jp.Clustered(), jp.ClusteredApprox():
    limits = jp.interval(model, seeds)
    print(f"\n{model}\n{jp.fit(model, seeds)}")
    print(f"95% profile interval for the prevalence: {limits.lower:.5f} to {limits.upper:.5f}")

rng = np.random.default_rng(0)
village = np.repeat(np.arange(30), rng.integers(4, 16, 30))
design = jp.Pools(size=rng.integers(5, 26, len(village)), cluster=village)
model, truth = jp.Clustered(jp.Assay(0.95, 0.99)), {"prevalence": 0.01, "correlation": 0.02}
print(f"\n10,000 surveys of 30 villages, each with 4 to 15 pools of 5 to 25\n{model} at {truth}")
surveys = jp.simulate(model, truth, design, key=0, replicates=10_000)
for call in "First call, which compiles", "Second call":
    start = time.perf_counter()
    fits = jp.fit(model, surveys)
    print(f"{call}: {time.perf_counter() - start:.2f} s")
print(fits)
print(f"{fits.converged.sum():,} of 10,000 have a maximum")
