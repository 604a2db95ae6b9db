"""The exact coverage of each interval, by listing every outcome. It prints the tables of docs/choosing.md."""

import itertools

import numpy as np

import jaxpool as jp

DESIGNS = {
    "60 pools of 100, prevalence 0.0002 to 0.01": ([100], [60], np.geomspace(2e-4, 1e-2, 400)),
    "8 pools of 5, 6 of 20 and 16 of 50, prevalence 0.001 to 0.05": (
        [5, 20, 50],
        [8, 6, 16],
        np.geomspace(1e-3, 0.05, 400),
    ),
}
METHODS = [
    "profile",
    "score",
    "skew-score",
    "bc-skew-score",
    "exact",
    "mid-p",
    "hepworth",
    "blaker",
    "agresti-coull",
]
METHODS += ["wald", "wald-expected", "mir", "bootstrap", "quasi-profile"]


def table(size, count, truths):
    model, truth = jp.Independent(), truths[:, None]
    pools = jp.Pools(size, count, list(itertools.product(*(range(n + 1) for n in count))))
    pmf = np.exp(model.log_likelihood({"prevalence": truth}, pools))
    yield (
        "| Method | Mean coverage | Lowest coverage | Upper limit too low, at worst | Width over profile's |"
    )
    yield "|---|---|---|---|---|"
    profile = jp.interval(model, pools)
    for method in METHODS:
        try:
            found = jp.interval(model, pools, method=method, key=0)
        except jp.InputError:
            continue
        answered = ~np.isnan(found.upper)
        if not answered.any():
            continue
        coverage = (pmf * ((found.lower <= truth) & (truth <= found.upper))).sum(1)
        too_low = (pmf * (found.upper < truth)).sum(1).max()
        width, base = (pmf[:, answered] @ (x.upper - x.lower)[answered] for x in (found, profile))
        yield (
            f"| `{method}` | {coverage.mean():.3f} | {coverage.min():.3f} | {too_low:.3f} | "
            f"{np.mean(width / base):.2f} |"
        )


def main():
    for name, design in DESIGNS.items():
        print(f"\n{name}\n", *table(*design), sep="\n")


if __name__ == "__main__":
    main()
