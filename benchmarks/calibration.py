"""Simulation-based calibration of the clustered posterior (Talts et al., 2018).

Parameters are drawn from the default priors or from informative ones, and data from the parameters, with
NumPy alone. If the posterior is right, the probability that it puts below the truth is uniform.
Run `python -m benchmarks.calibration [NUTS replicates]`.
"""

from benchmarks.harness import report  # isort: skip

import sys
import warnings

import numpy as np
import numpyro.distributions as dist
from scipy import stats

import jaxpool as jp

SIZE, COUNT, CLUSTERS = 10, 4, 12
INFORMATIVE = {"prevalence": dist.Beta(2, 40), "correlation": dist.Beta(1, 12)}


def simulate(generator, number, prior):
    if prior is None:
        p = generator.beta(0.5, 0.5, number)
        odds = generator.exponential(2, number) ** 2 * p * (1 - p)
        d = odds / (1 + odds)
    else:
        p, d = generator.beta(2, 40, number), generator.beta(1, 12, number)
    own = generator.beta((p * (1 / d - 1))[:, None], ((1 - p) * (1 / d - 1))[:, None], (number, CLUSTERS))
    pools = jp.Pools(SIZE, COUNT, generator.binomial(COUNT, 1 - (1 - own) ** SIZE))
    return {"prevalence": p, "correlation": d}, own[:, 0], pools


def uniformity(name, ranks):
    note = f"{len(ranks):,} replicates; 95% limits cover {np.mean(abs(np.array(ranks) - 0.5) < 0.475):.1%}"
    report(name, stats.kstest(ranks, "uniform").pvalue, "KS p", at_least=0.001, note=note)


def ranks_by(method, number, prior, seed, **options):
    truth, own, pools = simulate(np.random.default_rng(seed), number, prior)
    ranks = {name: [] for name in truth}
    for i in range(number):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jp.Notice)  # short chains are enough for a rank
            result = jp.bayes.posterior(
                jp.Clustered(), pools[i], prior=prior, method=method, key=i, **options
            )
        for name, values in truth.items():
            ranks[name].append(result.probability_below(values[i], parameter=name))
        if method == "nuts":
            drawn = result.cluster_prevalence(key=i)[:, 0]
            ranks.setdefault("a cluster's prevalence", []).append(np.mean(drawn < own[i]))
    for name, values in ranks.items():
        uniformity(f"{method}, {'default' if prior is None else 'informative'} priors, {name}", values)


def coverage(number, prior):
    truth, _, pools = simulate(np.random.default_rng(2), number, prior)
    found = jp.bayes.credible_interval(jp.Clustered(), pools, prior=prior)
    for name, values in truth.items():
        covered = (found.lower[name] < values) & (values < found.upper[name])
        failed = np.count_nonzero(found.status)
        note = f"{number:,} replicates; 95% limits cover {covered.mean():.1%}; {failed} failed"
        chance = stats.binomtest(int(covered.sum()), number, 0.95).pvalue
        report(f"batched quadrature, {name}", chance, "p", at_least=0.001, note=note)


def main(replicates=1000):
    ranks_by("nuts", replicates, INFORMATIVE, 0, chains=1, draws=400, warmup=150)
    ranks_by("quadrature", replicates, None, 1)
    coverage(4 * replicates, None)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
