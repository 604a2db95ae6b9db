"""Adaptive experiments and the search for a cluster design, against NumPy and SciPy."""

from benchmarks.harness import best, report, seconds  # isort: skip

import numpy as np
from scipy import integrate, optimize, special, stats

import jaxpool as jp
from benchmarks.batches import against_loop

PREVALENCE, STAGES, FIRST, LARGEST = 0.05, [25, 25, 25, 25], 10, 100
SURVEY = {"prevalence": 0.005, "correlation": 0.01}
SENSITIVITY, SPECIFICITY = 0.95, 0.99
COSTS = jp.design.Costs(individual=0.5, test=20, cluster=200)


def adaptive_loop(experiments):
    rng, menu, estimates = np.random.default_rng(0), np.arange(1, LARGEST + 1), []
    for _ in range(experiments):
        size, positive, chosen = [], [], FIRST
        for stage, pools in enumerate(STAGES, 1):
            size.append(chosen)
            positive.append(rng.binomial(pools, 1 - (1 - PREVALENCE) ** chosen))
            k, x, n = np.array(size), np.array(positive), np.array(STAGES[:stage])
            if x.sum() in (0, n.sum()):
                p, chosen = (0.0, LARGEST) if x.sum() == 0 else (1.0, 1)
                continue
            p = optimize.brentq(
                lambda p, k=k, x=x, n=n: np.sum(x * k / -np.expm1(k * np.log1p(-p))) - n @ k, 1e-9, 1 - 1e-9
            )
            clean = (1 - p) ** menu
            chosen = menu[np.argmax(menu**2 * clean / (1 - clean))]
        estimates.append(p)
    return np.array(estimates)


def adaptive():
    plan = jp.design.AdaptivePlan(count=STAGES, first_size=FIRST, largest_size=LARGEST)

    def ours():
        return jp.fit(jp.Independent(), plan.simulate(PREVALENCE, key=0, replicates=100_000)).params[
            "prevalence"
        ]

    against_loop(
        "100,000 four-stage adaptive experiments", ours, 100_000, lambda: adaptive_loop(300), 300, 100
    )
    assert stats.ttest_ind(ours(), adaptive_loop(300)).pvalue > 1e-4


def unit_variance_by_quad(size, count):
    """Three integrals an outcome: its probability, and the derivatives in the beta's two shapes."""
    p, d = SURVEY.values()
    a, b = p * (1 / d - 1), (1 - p) * (1 / d - 1)
    means, log_beta = special.digamma([a, b]) - special.digamma(a + b), special.betaln(a, b)
    jacobian = np.array([[1 / d - 1, 1 - 1 / d], [-p / d**2, (p - 1) / d**2]])

    def integrand(x, positive, which):
        chance = SENSITIVITY - (SENSITIVITY + SPECIFICITY - 1) * (1 - x) ** size
        logs = np.log(x), np.log1p(-x)
        value = (
            chance**positive
            * (1 - chance) ** (count - positive)
            * np.exp((a - 1) * logs[0] + (b - 1) * logs[1] - log_beta)
        )
        return value if which == 2 else value * (logs[which] - means[which])

    information = np.zeros((2, 2))
    for positive in range(count + 1):
        *slopes, chance = (
            integrate.quad(integrand, 0, 1, (positive, i), epsabs=0, epsrel=1e-6, limit=200)[0]
            for i in range(3)
        )
        information += special.comb(count, positive) * np.outer(jacobian @ slopes, jacobian @ slopes) / chance
    return np.linalg.inv(information)[0, 0] * (COSTS.cluster + count * (COSTS.test + size * COSTS.individual))


def cluster_design():
    def ours():
        return jp.design.best_cluster_design(**SURVEY, costs=COSTS, assay=jp.Assay(SENSITIVITY, SPECIFICITY))

    found, sample = ours(), [(size, count) for size in (10, 40) for count in range(2, 21, 3)]
    np.testing.assert_allclose(found.unit_variance, unit_variance_by_quad(found.size, found.count), rtol=1e-5)
    whole = seconds(lambda: [unit_variance_by_quad(*design) for design in sample]) * 950 / len(sample)
    warm = best(ours)
    note = f"{warm:.2f} s against {whole:.0f} s, scaled from {len(sample)} of the 950 designs"
    report("Best clustered design, imperfect assay", whole / warm, "x quad", at_least=50, note=note)


def main():
    adaptive()
    cluster_design()


if __name__ == "__main__":
    main()
