"""The trend on simulated seasons: `python -m benchmarks.trend_accuracy [seasons] [priors]`."""

from benchmarks.harness import report  # isort: skip

import sys
import warnings

import numpy as np
import pandas as pd

import jaxpool as jp
from jaxpool.bayes.trend import curves, evidence, model, posterior, sampling

WEEKS, POOLS, AHEAD, RANGE = 24, 25, 2, 8.0
SHAPES = ("peak", "peak", "flat", "step")
QUICK = [sampling.Effort(draws=600, warmup=150, chains=1, acceptance=0.9)]


def season(shape, generator):
    """The true prevalence, which runs on past the season, and a row for each pool."""
    week, draw = np.arange(WEEKS + AHEAD), generator.uniform
    low, high = draw(0.0002, 0.001), draw(0.005, 0.02)
    truth = {
        "peak": low + high * np.exp(-(((week - draw(8, 18)) / draw(2, 4.5)) ** 2) / 2),
        "flat": np.full(len(week), draw(0.001, 0.008)),
        "step": np.where(week < draw(6, 18), low, high),
        "none": np.zeros(len(week)),
    }[shape]
    when, size = np.repeat(week[:WEEKS], POOLS), generator.integers(10, 51, WEEKS * POOLS)
    result = (generator.random(len(size)) > (1 - truth[when]) ** size) * 1
    day = pd.Timestamp("2024-05-06") + pd.to_timedelta(7 * when, "D")
    return truth, pd.DataFrame({"t": when, "day": day, "n": size, "y": result})


def scores(shape, truth, raw, middle, lower, upper, rising):
    inside, error = (lower <= truth) & (truth <= upper), middle - truth
    moving = abs(np.diff(np.log(truth[:WEEKS]))) > 0.1
    return {
        "shape": shape,
        "error": np.mean(error[:WEEKS] ** 2),
        "raw": np.mean((raw - truth[:WEEKS]) ** 2),
        "covered": inside[:WEEKS].mean(),
        # A step's peak is its first high week, which is the hardest. A flat line has none.
        "at peak": np.nan if shape == "flat" else inside[truth[:WEEKS].argmax()] * 1.0,
        "last week": inside[WEEKS - 1] * 1.0,
        "ahead": inside[-1] * 1.0,
        "direction": np.mean(abs(rising[1:WEEKS] - (np.diff(truth[:WEEKS]) < 0))[moving])
        if shape == "peak"
        else np.nan,
    }


def summarise(rows):
    every = pd.DataFrame(rows)
    table = pd.concat([every, every.assign(shape="all")]).groupby("shape", sort=False).mean()
    table.insert(0, "RMSE / MLE's", np.sqrt(table.pop("error") / table.pop("raw")))
    return table


def seasons(number=200):
    """Through the public call, at its defaults."""
    generator, rows, r_hat, divergences = np.random.default_rng(2024), [], [], 0
    for i in range(number):
        truth, pools = season(shape := SHAPES[i % len(SHAPES)], generator)
        found = jp.trend(pools, size="n", result="y", date="day", period="week", ahead=AHEAD, key=i)
        columns = found[["prevalence", "lower", "upper", "probability_rising"]].to_numpy().T
        rows.append(scores(shape, truth, found.raw_prevalence[:WEEKS].to_numpy(), *columns))
        r_hat.append(found.r_hat[0])
        divergences += found.divergences[0]
    print((table := summarise(rows)).round(3).to_string())
    report("Root mean squared error", table.loc["all"].iloc[0], "x MLE's", at_most=0.6)
    report("Coverage of 95% limits", 100 * table.covered["all"], "%", at_least=90)
    report("Divergences", divergences, at_most=0, note=f"largest R-hat {max(r_hat):.4f}")


def walk(first, second, _):
    """From the middle of the season, in both directions."""
    a, b = ((x - (WEEKS - 1) / 2) / RANGE for x in (first, second))
    return (abs(a) + abs(b) - abs(a - b)) / 2


def walk_of_slope(first, second, _):
    a, b = ((x - (WEEKS - 1) / 2) / RANGE for x in (first, second))
    near, far = np.minimum(abs(a), abs(b)), np.maximum(abs(a), abs(b))
    return a * b + (a * b > 0) * near**2 * (3 * far - near) / 2


KERNELS = {
    "random walk": walk,
    "random walk of the slope": walk_of_slope,
    "Matern 1/2": lambda a, b, reach: np.exp(-abs(a - b) / reach),
    "Matern 3/2": curves.matern,
    "squared exponential": lambda a, b, reach: np.exp(-(((a - b) / reach) ** 2) / 2),
}


def under(kernel, pools, generator):
    """The median, the limits and the chance of a rise, until 14 weeks after the season: midwinter."""
    t, n, y = pools[["t", "n", "y"]].to_numpy().T
    weeks, times = np.arange(WEEKS), np.arange(WEEKS + 14)
    tests = evidence.counted(t, n, np.ones_like(y), y, jp.Assay(), {})
    found = posterior.trend_posterior(
        model.trend_model(tests, weeks, 0 * weeks, {}, RANGE, kernel), generator, QUICK
    )
    return *np.quantile(found.prevalence(0, times), [0.5, 0.025, 0.975], axis=1), found.rising(0, times)


def priors(number=120):
    """Every prior meets the same seasons, which are not those above."""
    generator = np.random.default_rng(1)
    data = [(shape, *season(shape, generator)) for shape in SHAPES * (number // len(SHAPES))]
    raws = [jp.estimate(x, size="n", result="y", by="t").prevalence.to_numpy() for _, _, x in data]
    clean = season("none", generator)[1]
    for name, kernel in KERNELS.items():
        rows = []
        for (shape, truth, pools), raw in zip(data, raws, strict=True):
            found = under(kernel, pools, generator)
            rows.append(
                scores(shape, truth, raw, *(x[: len(truth)] for x in found)) | {"winter": found[2][-1]}
            )
        upper = under(kernel, clean, generator)[2]
        print(f"\n{name}\n{summarise(rows).round(3).to_string()}")
        print(
            f"No positives: upper limit {upper[:WEEKS].mean():.2g}, last week {upper[WEEKS - 1]:.2g}",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("always", jp.Notice)
    for part in sys.argv[1:] or ("seasons", "priors"):
        {"seasons": seasons, "priors": priors}[part]()
