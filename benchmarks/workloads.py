"""The batch workloads, and the SciPy loops that a Python user would write for them."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special, stats

SIZE, POOLS, CLUSTERS = 25, 10, 100
PERFECT, FALLIBLE = (1.0, 1.0), (0.95, 0.99)
TARGETS = {  # fits a second over the loop's
    "independent": 200,
    "independent-imperfect": 50,
    "independent-own-designs": 60,
    "clustered": 900,
    "clustered-rare": 500,
    "clustered-imperfect": 300,
    "clustered-field": 200,
    "clustered-few": 150,
    "clustered-null": 150,
    "clustered-many": 150,
    "clustered-wide": 150,
    "clustered-deep": 150,
}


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


class Batch(NamedTuple):
    """Datasets along the first axis of `positive`, and of `size` where each has a design of its own."""

    size: np.ndarray
    count: np.ndarray
    positive: np.ndarray
    cluster: np.ndarray | None
    accuracy: tuple[float, float] = PERFECT

    def first(self, datasets):
        size = self.size[:datasets] if self.size.ndim > 1 else self.size
        return self._replace(size=size, positive=self.positive[:datasets])


def _simulated(rng, datasets, size, count, cluster, truth, accuracy=PERFECT):
    prevalence, correlation = truth
    if correlation:
        shapes = np.array([prevalence, 1 - prevalence]) * (1 / correlation - 1)
        prevalence = rng.beta(*shapes, (datasets, cluster[-1] + 1))[:, cluster]
    chance = accuracy[0] - (sum(accuracy) - 1) * (1 - prevalence) ** size
    return Batch(size, count, rng.binomial(count, chance, (datasets, len(count))), cluster, accuracy)


def batch(name, datasets, seed=0):
    """The shapes that simulation studies and field programmes have. docs/benchmarks.md describes each."""
    if name == "independent":
        return Batch(*independent(datasets, seed), None)
    if name == "clustered":
        return Batch(
            np.full(CLUSTERS, SIZE), np.full(CLUSTERS, POOLS), clustered(datasets, seed), np.arange(CLUSTERS)
        )
    rng = np.random.default_rng(seed)
    draw = functools.partial(_simulated, rng, datasets)
    tallied = np.unique(rng.integers(25, 51, 100), return_counts=True)
    equal = np.full(30, SIZE), np.full(30, POOLS), np.arange(30)

    def uneven(clusters, pools, sizes, count=1):
        cluster = np.repeat(np.arange(clusters), rng.integers(pools[0], pools[1] + 1, clusters))
        return rng.integers(sizes[0], sizes[1] + 1, len(cluster)), np.full(len(cluster), count), cluster

    field = uneven(30, (4, 15), (5, 25))
    return {
        "independent-imperfect": lambda: draw(*tallied, None, (0.005, 0), FALLIBLE),
        "independent-own-designs": lambda: draw(
            rng.integers(25, 51, (datasets, 100)), np.ones(100, int), None, (0.005, 0)
        ),
        "clustered-rare": lambda: draw(*equal, (0.002, 0.002)),
        "clustered-imperfect": lambda: draw(*equal, (0.02, 0.02), FALLIBLE),
        "clustered-field": lambda: draw(*field, (0.01, 0.02), FALLIBLE),
        "clustered-few": lambda: draw(*uneven(10, (3, 5), (1, 100)), (0.01, 0)),
        "clustered-null": lambda: draw(*uneven(50, (4, 8), (1, 50)), (0.01, 0), FALLIBLE),
        "clustered-many": lambda: draw(*uneven(100, (1, 1), (1, 100), 10), (0.005, 0.002), FALLIBLE),
        "clustered-wide": lambda: draw(*uneven(100, (4, 8), (1, 100)), (0.01, 0), FALLIBLE),
        "clustered-deep": lambda: draw(*uneven(40, (12, 24), (1, 100)), (0.02, 0.001), FALLIBLE),
    }[name]()


def _gauss_jacobi(a, b, points=40):
    """A rule for the beta distribution, from its three-term recurrence (Golub and Welsch, 1969)."""
    n, total = np.arange(1, points), a + b
    even = 2 * n + total
    diagonal = np.r_[a / total, (1 + (a - b) * (total - 2) / (even * (even - 2))) / 2]
    n, even = n[1:], even[1:]
    squares = n * (n + a - 1) * (n + b - 1) * (n + total - 2) / ((even - 2) ** 2 * (even - 1) * (even - 3))
    nodes, vectors = linalg.eigh_tridiagonal(
        diagonal, np.sqrt(np.r_[a * b / total**2 / (total + 1), squares])
    )
    return nodes.clip(1e-300, 1 - 1e-12), vectors[0] ** 2


def scipy_loop(name, data):
    """The prevalence of each dataset by one local search, with no standard errors."""
    if name == "independent":
        return independent_loop(*data[:3])
    if name == "clustered":
        return clustered_loop(data.positive)
    missed, gap = 1 - data.accuracy[0], sum(data.accuracy) - 1
    membership = None if data.cluster is None else np.eye(data.cluster[-1] + 1)[data.cluster]

    def by_row(p, size, x):
        negative = missed + gap * np.exp(size * np.log1p(-p))
        return special.xlog1py(x, -negative) + special.xlogy(data.count - x, negative)

    def mixed_loss(u, size, x):
        nodes, weights = _gauss_jacobi(*special.expit([u[0], -u[0]]) * np.exp(-u[1]))
        return -np.log(
            weights @ np.exp(np.maximum(by_row(nodes[:, None], size, x), -700) @ membership) + 1e-300
        ).sum()

    def one(*rows):
        if membership is None:
            loss = lambda u: -by_row(np.exp(u), *rows).sum()  # noqa: E731
            return np.exp(optimize.minimize_scalar(loss, bounds=(-16, -0.7), method="bounded").x)
        found = optimize.minimize(mixed_loss, [-4.0, -4.0], rows, "L-BFGS-B", bounds=[(-12, 0), (-14, 2)])
        return special.expit(found.x[0])

    return np.array([one(*rows) for rows in zip(*np.broadcast_arrays(data.size, data.positive), strict=True)])
