"""The two headline workloads, and the SciPy loops that a Python user would write for them."""

import numpy as np
from scipy import optimize, special, stats

SIZE, POOLS, CLUSTERS = 25, 10, 100


def independent(datasets, seed=0):
    """100 pools of 25 to 50 at prevalence 0.005, tallied by size: size, count and positive[dataset, size]."""
    rng = np.random.default_rng(seed)
    size, count = np.unique(rng.integers(25, 51, 100), return_counts=True)
    return size, count, rng.binomial(count, 1 - 0.995**size, (datasets, len(size)))


def clustered(datasets, seed=0):
    """100 clusters of 10 pools of 25, at prevalence and correlation 0.05: positive[dataset, cluster]."""
    rng = np.random.default_rng(seed)
    return rng.binomial(POOLS, 1 - (1 - rng.beta(0.95, 18.05, (datasets, CLUSTERS))) ** SIZE)


def _independent_mle(size, count, x):
    def score(p):
        return np.sum(x * size / -np.expm1(size * np.log1p(-p))) - count @ size

    return optimize.brentq(score, 1e-9, 0.5, xtol=1e-13) if x.any() else 0.0


def independent_loop(size, count, positive):
    return np.array([_independent_mle(size, count, x) for x in positive])


def profile_loop(size, count, positive):
    """The MLE and its 95% profile interval."""
    drop = stats.chi2.ppf(0.95, 1) / 2

    def one(x):
        clean = (count - x) @ size

        def log_likelihood(p):
            log_q = np.log1p(-p)
            return x @ np.log(-np.expm1(size * log_q)) + clean * log_q

        mle = _independent_mle(size, count, x)
        floor = (log_likelihood(mle) if mle else 0.0) - drop

        def limit(start, stop):
            return optimize.brentq(lambda p: log_likelihood(p) - floor, start, stop, xtol=1e-13)

        return mle, limit(1e-12, mle) if mle else 0.0, limit(max(mle, 1e-12), 0.5)

    return np.array([one(x) for x in positive])


def clustered_loop(positive):
    """By the alternating sum, which is still accurate at 10 pools a cluster."""
    clean = np.arange(POOLS + 1)
    hits = clean[:, None]
    extra = clean - (POOLS - hits)
    signs = special.comb(POOLS, hits) * special.comb(hits, extra) * (-1.0) ** extra

    def loss(x, tally):
        a, b = special.expit([x[0], -x[0]]) / np.exp(x[1])
        pmf = signs @ np.exp(special.betaln(a, b + SIZE * clean) - special.betaln(a, b))
        return -tally @ np.log(np.maximum(pmf, 1e-300))

    tallies = (np.bincount(x, minlength=POOLS + 1) for x in positive)
    return special.expit(
        [optimize.minimize(loss, [-3.0, -3.0], (t,), method="L-BFGS-B").x[0] for t in tallies]
    )
