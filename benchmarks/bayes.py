"""Posteriors, alone and in batches: `python -m benchmarks.bayes`."""

from benchmarks.harness import best, python, report, seconds  # isort: skip

import functools
import json
import sys
import time
from pathlib import Path

import numpy as np

import jaxpool as jp
from benchmarks import workloads

EXAMPLE = Path(__file__).parents[2] / "shared" / "data" / "SimpleExampleData.csv"
CHICAGO = EXAMPLE.with_name("chicago_west_nile.csv")
BY_TRAP = """
import sys, pandas as pd, jaxpool as jp
rows = pd.read_csv(sys.argv[1]).query("Date >= '2013'")
print(jp.bayes.posterior(jp.Clustered(), jp.Pools(rows.NumMosquitos, 1, rows.WnvPresent, rows.Trap), key=0))
"""
PROBABILITIES = np.array([0.025, 0.5, 0.975])
GROUPS = 5000
PLAIN = ("sequential", "vectorized")  # NumPyro's ways to run chains on one core


def villages():
    """Pools of one size in one village are added up, which is the plain model's fastest form."""
    import pandas as pd

    rows = pd.read_csv(EXAMPLE).groupby(["Village", "NumInPool"]).Result.agg(["size", "sum"]).reset_index()
    return jp.Pools(rows.NumInPool, rows["size"], rows["sum"], rows.Village)


def plain(pools, seed, chains):
    """A latent prevalence for each village, under jaxpool's default priors and NumPyro's default settings."""
    import jax
    import numpyro
    import numpyro.distributions as dist
    from numpyro.infer import MCMC, NUTS

    def model():
        p = numpyro.sample("prevalence", dist.Beta(0.5, 0.5))
        total = 1 / (numpyro.sample("spread", dist.Exponential(0.5)) ** 2 * p * (1 - p))
        with numpyro.plate("village", pools.cluster_index.max() + 1):
            own = numpyro.sample("own", dist.Beta(p * total, (1 - p) * total))
        chance = 1 - (1 - own[pools.cluster_index]) ** pools.size
        numpyro.sample("results", dist.Binomial(pools.count, chance), obs=pools.positive)

    numpyro.enable_x64()
    sampler = MCMC(
        NUTS(model),
        num_warmup=1000,
        num_samples=1000,
        num_chains=4,
        chain_method=chains,
        progress_bar=False,
    )
    sampler.run(jax.random.key(seed))
    return np.asarray(sampler.get_samples(group_by_chain=True)["prevalence"])


def run_once(method, seed):
    """In a process of its own, so that compiling counts. Imports do not. The time is the processor's."""
    import numpyro.infer  # noqa: F401
    import scipy.optimize  # noqa: F401

    from jaxpool.bayes import posterior
    from jaxpool.bayes.engines import diagnostics

    pools, start = villages(), time.process_time()
    if method in PLAIN:
        draws = plain(pools, seed, method)
        limits = np.quantile(draws, PROBABILITIES)
    else:
        result = posterior(jp.Clustered(), pools, method=method, key=seed)
        limits = result.quantile(PROBABILITIES)
    elapsed = time.process_time() - start
    ess = diagnostics.mixing(draws).ess if method in PLAIN else result.summary().ess["prevalence"]
    print(json.dumps({"seconds": elapsed, "ess": ess, "limits": limits.tolist()}))


def exact_limits():
    """From a dense, even grid, which shares only the likelihood with the contenders."""
    from scipy import integrate, interpolate, special

    x, log_spread = np.linspace(-4.5, -0.5, 401), np.linspace(-2, 2, 61)
    p, spread = np.meshgrid(special.expit(x), np.exp(log_spread), indexing="ij")
    odds = spread**2 * p * (1 - p)
    logs = jp.Clustered().log_likelihood({"prevalence": p, "correlation": odds / (1 + odds)}, villages())
    density = np.exp(logs - logs.max()) * np.sqrt(p * (1 - p)) * spread * np.exp(-spread / 2)
    cdf = integrate.cumulative_simpson(density.sum(1), x=x, initial=0)
    curve = interpolate.CubicSpline(x, cdf / cdf[-1])
    return special.expit([curve.solve(probability, extrapolate=False)[0] for probability in PROBABILITIES])


def one_posterior():
    if not EXAMPLE.exists():
        print(f"{EXAMPLE.name} is not here, so the comparison with a plain NumPyro model is skipped.")
        return
    methods, exact = (*PLAIN, "nuts", "quadrature"), exact_limits()
    runs = [
        {m: json.loads(python("-m", "benchmarks.bayes", m, str(seed))) for m in methods} for seed in range(2)
    ]
    took = {m: min(run[m]["seconds"] for run in runs) for m in methods}
    ess = {m: np.mean([run[m]["ess"] for run in runs]) for m in methods}
    error = {m: np.mean([abs(run[m]["limits"] / exact - 1).max() for run in runs]) for m in methods}
    for method in (*PLAIN, "nuts"):
        name = "NUTS" if method == "nuts" else f"Plain NumPyro, a latent value a village, {method}"
        note = f"ESS {ess[method]:,.0f} in {took[method]:.1f} s; limits within {error[method]:.1e}"
        report(name, ess[method] / took[method], "ESS/s", note=note)
    rate, fastest = max(ess[method] / took[method] for method in PLAIN), min(took[method] for method in PLAIN)
    report("NUTS, effective samples a second", ess["nuts"] / took["nuts"] / rate, "x plain", at_least=1)
    note = f"{took['quadrature']:.2f} s; limits within {error['quadrature']:.1e}"
    report(
        "Quadrature, against one plain run",
        fastest / took["quadrature"],
        "x plain",
        at_least=10,
        note=note,
    )


def against_profile(name, model, pools):
    def credible():
        return jp.bayes.credible_interval(model, pools)

    def profile():
        return jp.interval(model, pools)

    first = seconds(credible), seconds(profile)
    warm = best(credible, profile, repeats=3 if first[0] < 10 else 1)
    for when, (ours, theirs) in {"first call": first, "warm": warm}.items():
        note = f"{ours:.2f} s against {theirs:.2f} s"
        report(
            f"{GROUPS:,} credible intervals, {name}, {when}",
            ours / theirs,
            "x profile",
            at_most=10,
            note=note,
        )


def many_groups():
    """Each group has pool sizes of its own, as the groups of a table do."""
    generator = np.random.default_rng(0)
    size = generator.integers(1, 51, (GROUPS, 8))
    positive = generator.binomial(3, 1 - (1 - generator.beta(1, 80, (GROUPS, 1))) ** size)
    against_profile("independent", jp.Independent(), jp.Pools(size, 3, positive))
    size, cluster = generator.choice([5, 10, 25, 50], (GROUPS, 24)), np.arange(24) // 3
    positive = generator.binomial(2, 1 - (1 - generator.beta(1, 80, (GROUPS, 8))[:, cluster]) ** size)
    against_profile("clustered", jp.Clustered(), jp.Pools(size, 2, positive, cluster))


def against_import(name, run, target, note):
    ours, imports = best(run, lambda: python("-c", "import jax, pandas"), repeats=2)
    report(name, ours / imports, "x import", at_most=target, note=f"{ours:.1f} s, {note}")


def one_design():
    for name in "clustered", "clustered-rare", "clustered-field":
        data = workloads.batch(name, GROUPS)
        run = functools.partial(
            jp.bayes.credible_interval, jp.Clustered(jp.Assay(*data.accuracy)), jp.Pools(*data[:4])
        )
        against_import(f"{GROUPS:,} credible intervals, {name}", run, 5, "once compiled")


def first_posterior():
    if not CHICAGO.exists():
        print(f"{CHICAGO.name} is not here, so its posterior is skipped.")
        return
    run = functools.partial(python, "-c", BY_TRAP, CHICAGO)
    against_import("The default posterior of Chicago 2013 by trap", run, 10, "a new process")


def main():
    first_posterior()
    one_design()
    one_posterior()
    many_groups()


if __name__ == "__main__":
    run_once(sys.argv[1], int(sys.argv[2])) if len(sys.argv) > 1 else main()
