"""Simulates the example files of `jaxpool app`. No real survey lies behind them."""

import csv
import datetime
import itertools
from pathlib import Path

import numpy as np

FOLDER = Path(__file__).parents[1] / "jaxpool" / "app" / "examples"


def result(generator, prevalence, size):
    return "Positive" if generator.binomial(size, prevalence) else "Negative"


def mosquitoes(generator):
    yield "collected", "trap", "species", "mosquitoes", "result"
    species = {"Culex pipiens": (45, 0.016), "Culex restuans": (25, 0.007)}  # mean catch, peak prevalence
    for week, trap, name in itertools.product(range(18), range(1, 9), species):
        day, (mean, peak) = datetime.date(2025, 6, 2) + datetime.timedelta(weeks=week), species[name]
        full, rest = divmod(generator.negative_binomial(3, 3 / (3 + mean)), 50)
        prevalence = peak * np.exp(-(((week - 10.5) / 3.5) ** 2) / 2)
        for size in filter(None, [50] * full + [rest]):
            yield day, f"T{trap:02}", name, size, result(generator, prevalence, size)


def blackflies(generator):
    yield "river", "flies", "pools", "positive_pools"
    # Each river's pools of 100, and its prevalence.
    rivers = {
        "North": (140, 0),
        "East": (120, 0.0001),
        "South": (60, 0.0004),
        "West": (75, 0.004),
        "Central": (90, 0.0003),
    }
    for river, (pools, prevalence) in rivers.items():
        yield river, 100 * pools, pools, generator.binomial(pools, 1 - (1 - prevalence) ** 100)


def ticks(generator):
    yield "habitat", "site", "ticks", "borrelia", "anaplasma"
    habitats = {"Woodland": 0.12, "Meadow": 0.04, "Park": 0.07}
    for habitat, site, _ in itertools.product(habitats, range(1, 5), range(10)):
        size = generator.integers(3, 9)
        second = "Pending" if generator.random() < 0.04 else result(generator, 0.025, size)
        yield habitat, f"{habitat} {site}", size, result(generator, habitats[habitat], size), second


if __name__ == "__main__":
    for rows in mosquitoes, blackflies, ticks:
        with (FOLDER / f"simulated_{rows.__name__}.csv").open("w", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows(rows(np.random.default_rng(0)))
