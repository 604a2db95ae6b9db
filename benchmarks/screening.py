"""Grouping people by risk, protocols for two infections, and decoding."""

from benchmarks import harness  # isort: skip

import functools
import itertools

import jax
import numpy as np
from scipy import optimize

import jaxpool as jp
from jaxpool import design

ASSAY = jp.Assay(0.95, 0.99)
PAIR = jp.Assay(0.95, 0.99), jp.Assay(0.99, 0.98)


def grouping(people, **options):
    risks = np.random.default_rng(0).beta(0.5, 10, people)
    return lambda: design.best_grouping(risks, assay=ASSAY, **options).tests_distribution


def searches():
    two = design.Risks(0.021, second=0.012, both=0.003)
    start = harness.best(lambda: harness.python("-c", "import jax"))
    for name, run, target in [
        ("Best Dorfman grouping of 40, with its accuracies", grouping(40), 1),
        ("Best grouping of 2,000 in pools of at most 32", grouping(2000, largest_size=32), 1),
        ("The same in three stages", grouping(2000, stages=3, largest_size=32), 1),
        (
            "Best three stages for two infections, sizes 3 to 20",
            lambda: design.best_hierarchy(two, stages=3, sizes=range(3, 21), assay=PAIR),
            1,
        ),
        (
            "Best square array for two infections, sides 2 to 48, master",
            lambda: design.best_array(two, master=True, assay=PAIR),
            None,
        ),
    ]:
        taken = harness.best(run, repeats=3)
        harness.report(
            name, taken / start, "x import", at_most=target, note=f"{taken:.3f} s against {start:.2f} s"
        )


def observed(rng, members, positive):
    chance = np.where([positive[test].any() for test in members], 0.95, 0.01)
    return rng.random(len(members)) < chance


def three_stages(people):
    """Pools of 25, then of 5, then individuals."""
    rng = np.random.default_rng(0)
    risks = rng.beta(0.5, 25, people)
    positive, members, result, pools = rng.random(people) < risks, [], [], np.arange(people).reshape(-1, 25)
    for size in (5, 1, 1):
        read = observed(rng, pools, positive)
        members, result, pools = members + pools.tolist(), [*result, *read], pools[read].reshape(-1, size)
    return members, result, risks


def decoded(members, result, risks):
    return jp.decode(jp.Retests(members, result), risks, assay=ASSAY)


def nested():
    small, large = harness.best(*(functools.partial(decoded, *three_stages(n)) for n in (10_000, 100_000)))
    harness.report(
        "Decoding 100,000 people in nested pools, against 10,000",
        large / small,
        "times",
        at_most=11,
        note=f"{large:.2f} s",
    )


def overlapping():
    """The approximation's error where the exact answer runs, and its time where it does not."""
    rng, errors = np.random.default_rng(0), []
    cells = np.arange(100).reshape(10, 10)
    for scale, positives, _ in itertools.product((0.001, 0.02, 0.1), (2, 4, 8), range(3)):
        lines, risks = [*cells, *cells.T], scale * rng.uniform(0.3, 3, 100)
        retests = jp.Retests(lines, observed(rng, lines, rng.permutation(100) < positives))
        exact, sampled = (
            jp.decode(retests, risks, assay=ASSAY, method=x).probability for x in ("exact", "sampled")
        )
        errors.append(abs(exact - sampled).max())
    harness.report(
        "Sampled decoding of 27 arrays of 10 x 10, largest error",
        max(errors),
        note=f"median {np.median(errors):.2g}",
    )
    members = np.vstack([rng.permutation(384).reshape(8, 48) for _ in range(6)])
    retests = jp.Retests(members, observed(rng, members, rng.permutation(384) < 4))
    taken = harness.best(lambda: jp.decode(retests, 0.01, assay=ASSAY, method="sampled"), repeats=2)
    harness.report("Sampled decoding of 384 people in 48 pools", taken, "s")


def pool_states(x, size):
    clean = 1 - sum(x)
    none, first, second = clean**size, (clean + x[0]) ** size, (clean + x[1]) ** size
    return np.column_stack([none, first - none, second - none, 1 - first - second + none])


def scipy_fit(size, readings, table):
    """L-BFGS-B on the closed form, in the chances of the three infected states."""

    def loss(x):
        return -(readings * np.log(pool_states(x, size) @ table)).sum()

    return -optimize.minimize(loss, [0.03, 0.03, 0.01], method="L-BFGS-B", bounds=[(1e-9, 0.3)] * 3).fun


COINFECTION = [
    ("three sizes", PAIR, [5, 10, 25], 60, (0.05, 0.03, 0.005)),
    ("one size, perfect assay", (jp.Assay(), jp.Assay()), [10], 200, (0.03, 0.02, 0.005)),
    ("50 sizes", PAIR, range(1, 51), 4, (0.02, 0.01, 0.002)),
    ("30 pools, 85% positive", PAIR, [25], 30, (0.08, 0.02, 0.003)),
]


def coinfection(name, pair, size, count, truth, datasets=8192, looped=30):
    size, (first, second, both) = np.array(size), truth
    table = np.kron(
        *([[x.specificity, 1 - x.specificity], [1 - x.sensitivity, x.sensitivity]] for x in pair[::-1])
    )
    chances = pool_states([first - both, second - both, both], size) @ table
    readings = np.random.default_rng(0).multinomial(count, chances, (datasets, len(size)))

    def fit(readings):
        return jp.fit(jp.Coinfection(*pair), jp.MultiplexPools(size, readings))

    def loop():
        return [scipy_fit(size, each, table) for each in readings[:looped]]

    mapped = jax.jit(jax.vmap(fit))

    def staged():
        with jax.enable_x64():
            return jax.block_until_ready(mapped(readings))

    assert (fit(readings).log_likelihood[:looped] > np.array(loop()) - 1e-8).all()
    *ours, theirs = harness.best(lambda: fit(readings), staged, loop, repeats=4)
    for route, taken in zip(("", ", jit(vmap)"), ours, strict=True):
        harness.report(
            f"Coinfection fits, {name}{route}",
            theirs / looped / (taken / datasets),
            "x SciPy",
            at_least=100,
            note=f"{taken / datasets * 1e6:.0f} us a fit, against {theirs / looped * 1e3:.1f} ms",
        )


def main():
    for workload in COINFECTION:
        coinfection(*workload)
    searches()
    nested()
    overlapping()


if __name__ == "__main__":
    main()
