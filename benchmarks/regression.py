"""Regression against SciPy's BFGS and lme4's glmer, and the memory of a million rows."""

from benchmarks import harness  # isort: skip

import tempfile

import numpy as np
import pandas as pd
from scipy import optimize, special

import jaxpool as jp

SENSITIVITY, SPECIFICITY = 0.95, 0.98


def people(number, seed=0):
    """One row a person, in pools of 5, and 100 people a site."""
    generator = np.random.default_rng(seed)
    age, urban = generator.normal(size=number), generator.integers(2, size=number)
    infected = generator.random(number) < special.expit(-3 + 0.5 * age - 0.4 * urban)
    chance = np.where(infected.reshape(-1, 5).any(1), SENSITIVITY, 1 - SPECIFICITY)
    result = np.repeat(generator.random(len(chance)) < chance, 5).astype(int)
    row = np.arange(number)
    return pd.DataFrame({"result": result, "age": age, "urban": urban, "pool": row // 5, "site": row // 100})


def scipy_fit(covariates, pool, result):
    """The same likelihood in vectorised NumPy, with numerical gradients."""

    def loss(coefficients):
        clean = np.exp(np.bincount(pool, np.log1p(-special.expit(covariates @ coefficients))))
        chance = SENSITIVITY - (SENSITIVITY + SPECIFICITY - 1) * clean
        return -np.where(result, np.log(chance), np.log1p(-chance)).sum()

    with np.errstate(divide="ignore"):
        return optimize.minimize(loss, np.zeros(3), method="BFGS").x


def fixed_effects():
    frame = people(10_000)
    covariates = np.column_stack([np.ones(len(frame)), frame.age, frame.urban])
    pool, result = frame.pool.to_numpy(), frame.result.to_numpy()[::5]
    model = jp.Regression(covariates, pool=pool, assay=jp.Assay(SENSITIVITY, SPECIFICITY))
    pools = jp.Pools(5, 1, result)
    accuracy = {"sensitivity": SENSITIVITY, "specificity": SPECIFICITY}
    runs = (
        lambda: jp.fit(model, pools).params["coefficients"],
        lambda: jp.regress("result ~ age + urban", frame, pool="pool", **accuracy).coefficients,
        lambda: scipy_fit(covariates, pool, result),
    )
    harness.report("10,000 people: first fit", harness.seconds(runs[0]), "s")
    for run in runs[1:]:
        np.testing.assert_allclose(run(), runs[0](), atol=1e-4)
    arrays, formula, baseline = harness.best(*runs, repeats=25)
    note = f"{arrays * 1e3:.2f} ms against {baseline * 1e3:.1f} ms"
    harness.report("10,000 people: fit against SciPy's BFGS", baseline / arrays, "x", at_least=20, note=note)
    harness.report("10,000 people: regress, from the data frame", formula * 1e3, "ms")


def sites(number=96, seed=1):
    """Twelve pools a site, over three years."""
    generator, row = np.random.default_rng(seed), np.arange(12 * number)
    site, year, size = row // 12, row // 4 % 3, np.tile([1, 5, 10, 10], 3 * number)
    eta = np.array([-2, -3.2, -4.4, -2.1])[site % 4] - 0.14 * year + generator.normal(0, 0.5, number)[site]
    result = generator.random(len(row)) > np.exp(-size * np.exp(eta))
    region = np.array(list("ABCD"))[site % 4]
    return pd.DataFrame({"result": result * 1, "region": region, "year": year, "site": site, "size": size})


GLMER = """
pools <- read.csv("{path}")
run <- function() lme4::glmer(result ~ region + year + (1 | site) + offset(log(size)), pools,
                              binomial("cloglog"), nAGQ = 25)
fit <- run()
cat(min(replicate(3, system.time(run())[["elapsed"]])), lme4::fixef(fit))
"""


def random_intercept():
    frame = sites()

    def run():
        return jp.regress("result ~ region + year + (1 | site)", frame, size="size", link="cloglog")

    harness.report("Random intercept, 1,152 pools: first regress", harness.seconds(run), "s")
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        frame.to_csv(file.name, index=False)
        printed = harness.rscript(GLMER.format(path=file.name), "lme4")
    ours = harness.best(run, repeats=9)
    if printed is None:
        harness.report("Random intercept: regress", ours * 1e3, "ms", note="lme4 is not installed")
        return
    theirs, *coefficients = map(float, printed.split())
    np.testing.assert_allclose(run().coefficients, coefficients, atol=2e-3)
    note = f"{ours * 1e3:.0f} ms against {theirs * 1e3:.0f} ms"
    harness.report(
        "Random intercept: regress against glmer, 25 points", theirs / ours, "x", at_least=5, note=note
    )


MILLION = """
import jaxpool as jp
from benchmarks import harness, memory, regression
frame, fits = regression.people(1_000_000), []
options = dict(pool="pool", sensitivity=regression.SENSITIVITY, specificity=regression.SPECIFICITY)
time = harness.seconds(lambda: fits.append(jp.regress("{formula}", frame, **options)))
assert fits[0].converged and abs(fits[0].coefficients["age"] - 0.5) < 0.05
print(time, memory.peak() / 1e9)
"""


def million(formula="result ~ age + urban"):
    time, gigabytes = map(float, harness.python("-c", MILLION.format(formula=formula)).split())
    harness.report(f"A million rows, {formula}", gigabytes, "GB", at_most=2, note=f"{time:.0f} s, cold")


def main():
    fixed_effects()
    random_intercept()
    million()
    million("result ~ age + urban + (1 | site)")


if __name__ == "__main__":
    main()
