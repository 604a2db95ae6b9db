"""Coverage of the limits for a regression's average prevalence. The table is in docs/regression.md."""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import integrate, special, stats

import jaxpool as jp

SITES, POOLS, SIZE, INTERCEPT, SD = 20, 10, 10, -4.5, 1.5


def main(surveys=1000):
    generator = np.random.default_rng(0)
    truth = integrate.quad(lambda z: special.expit(INTERCEPT + SD * z) * stats.norm.pdf(z), -10, 10)[0]
    limits = {"wald": [], "profile": []}
    for _ in range(surveys):
        clean = special.expit(-generator.normal(INTERCEPT, SD, SITES)) ** SIZE
        frame = pd.DataFrame({"site": range(SITES), "positive": generator.binomial(POOLS, 1 - clean)})
        with warnings.catch_warnings(action="ignore", category=jp.Notice):
            fit = jp.regress("positive ~ (1 | site)", frame, size=SIZE, count=POOLS)
            for method, found in limits.items():
                found.append(
                    fit.predict(frame[:1], interval=method).iloc[0][["average_lower", "average_upper"]]
                )
    print(
        "| Limits | Coverage | Upper limit too low | Lower limit too high | Missing |\n|---|---|---|---|---|"
    )
    for method, found in limits.items():
        lower, upper = np.transpose(found)
        shares = (lower <= truth) & (truth <= upper), upper < truth, lower > truth, np.isnan(upper)
        print(f"| `{method}` |", " | ".join(f"{x.mean():.1%}" for x in shares), "|")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
