"""The seed-health data under the three models, then 10,000 simulated surveys fitted as one batch."""

import time

import jaxpool as jp

seeds = jp.datasets.seed_health()
print(f"Seed health (Liu et al., 2011): {seeds}")
for model in jp.Independent(), jp.Clustered(), jp.ClusteredApprox():
    limits = jp.interval(model, seeds)
    print(f"\n{model}\n{jp.fit(model, seeds)}")
    print(f"95% profile interval for the prevalence: {limits.lower:.5f} to {limits.upper:.5f}")

truth = {"prevalence": 0.05, "correlation": 0.05}
print(f"\n10,000 surveys of 100 clusters, each with 10 pools of 25, simulated at {truth}")
surveys = jp.simulate(jp.Clustered(), truth, jp.Pools(size=25, count=[10] * 100), key=0, replicates=10_000)
for call in "First call, which compiles", "Second call":
    start = time.perf_counter()
    fits = jp.fit(jp.Clustered(), surveys)
    print(f"{call}: {time.perf_counter() - start:.2f} s")
print(fits)
