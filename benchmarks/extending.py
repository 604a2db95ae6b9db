"""A restatement of `Pools` against the built-in: `python -m benchmarks.extending [NAME...]`."""

from benchmarks.harness import best, report  # isort: skip

import sys

import jax
import numpy as np
from jax.scipy.stats import binom

import jaxpool as jp
from benchmarks import workloads

DATASETS = {
    "independent": 50_000,
    "independent-imperfect": 20_000,
    "clustered": 8000,
    "clustered-field": 2000,
}


def chance(p, size, sensitivity, specificity):
    return sensitivity - (sensitivity + specificity - 1) * (1 - p) ** size


RESTATED = jp.CustomProtocol(
    lambda x, p, size, count, sensitivity, specificity: binom.logpmf(
        x, count, chance(p, size, sensitivity, specificity)
    ),
    lambda key, p, size, count, sensitivity, specificity: jax.random.binomial(
        key, count, chance(p, size, sensitivity, specificity)
    ),
    individuals=lambda size, count: size * count,
)


def runs(name):
    data = workloads.batch(name, DATASETS.get(name, 2000))
    model = (jp.Independent if data.cluster is None else jp.Clustered)(jp.Assay(*data.accuracy))
    design = {"size": data.size, "count": data.count, "cluster": data.cluster}
    return (
        lambda: jp.fit(model, RESTATED(data.positive, **design)).params["prevalence"],
        lambda: jp.fit(model, jp.Pools(positive=data.positive, **design)).params["prevalence"],
    )


def main():
    for name in sys.argv[1:] or DATASETS:
        own, built_in = runs(name)
        gap = np.abs(own() - built_in()).max()
        slow, fast = best(own, built_in, repeats=3)
        note = f"estimates differ by {gap:.0e} at most"
        report(f"A restated Pools, {name}", fast / slow, "x built-in", at_least=0.2, note=note)


if __name__ == "__main__":
    main()
