"""A small survey, and its likelihood written out in NumPy."""

import numpy as np
import pandas as pd
from scipy import optimize, special


def survey(sd=0.0, seed=0):
    generator, row = np.random.default_rng(seed), np.arange(360)
    site, year, size = row // 12, 2019 + row % 2, np.tile([1, 5, 10], 120)
    eta = np.array([-2, -3, -2.5])[site % 3] - 0.3 * (year - 2019) + generator.normal(0, sd, 30)[site]
    result = (generator.random(360) > special.expit(-eta) ** size) * 1
    region = np.array(["A", "B", "C"])[site % 3]
    return pd.DataFrame({"Result": result, "Region": region, "Year": year, "Site": site, "Size": size})


def covariates(frame):
    return np.column_stack([np.ones(len(frame)), frame.Region == "B", frame.Region == "C", frame.Year - 2019])


def highest(frame, matrix, offset=0.0):
    """The coefficients and the log-likelihood."""

    def loss(coefficients):
        clean = -frame.Size.to_numpy() * np.logaddexp(0, matrix @ coefficients + offset)
        return -np.where(frame.Result, np.log(-np.expm1(clean)), clean).sum()

    best = optimize.minimize(loss, np.zeros(matrix.shape[1]), jac="3-point", tol=1e-9)
    return best.x, -best.fun
