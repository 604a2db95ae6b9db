"""Whether chains have converged (Vehtari et al., 2021), and what to do if not."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpool.bayes.engines.nuts import DEPTH, Chains
from jaxpool.core.arrays import HostArray

LARGEST_R_HAT, LEAST_ESS = 1.01, 400


class Mixing(NamedTuple):
    r_hat: float = np.nan
    ess: float = np.nan
    tail_ess: float = np.nan


def _normal_scores(values: Float[HostArray, "chain draw"]) -> Float[HostArray, "chain draw"]:
    from scipy.special import ndtri

    _, position, ties = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(ties) - (ties - 1) / 2)[position].reshape(values.shape)
    return ndtri((ranks - 0.375) / (values.size + 0.25))


def mixing(values: Float[HostArray, "chain draw"]) -> Mixing:
    """Rank-normalised split R-hat, and bulk and tail ESS, of draws with axes (chain, draw)."""
    from numpyro.diagnostics import effective_sample_size, gelman_rubin

    half = values.shape[1] // 2
    split = np.concatenate([values[:, :half], values[:, -half:]])
    bulk, folded = _normal_scores(split), _normal_scores(abs(split - np.median(split)))
    with np.errstate(all="ignore"):
        tails = [effective_sample_size((split <= q) * 1.0) for q in np.quantile(split, [0.05, 0.95])]
        r_hat = np.maximum(gelman_rubin(bulk), gelman_rubin(folded))
        return Mixing(float(r_hat), float(effective_sample_size(bulk)), float(np.fmin(*tails)))


def complaints(chains: Chains, mixed: dict[str, Mixing]) -> list[str]:
    found = []
    if chains.diverging.any():
        found.append(
            f"{chains.diverging.sum()} of {chains.diverging.size} transitions diverged, so the tails may be "
            "wrong. Raise target_acceptance towards 0.99, or use more informative priors."
        )
    apart = [f"{name} ({each.r_hat:.3f})" for name, each in mixed.items() if not each.r_hat < LARGEST_R_HAT]
    if apart:
        found.append(
            f"The chains disagree: R-hat exceeds {LARGEST_R_HAT} for {', '.join(apart)}. "
            "Raise warmup and draws. If that fails there may be several modes, "
            'which posterior(method="quadrature") finds in a model of one or two parameters.'
        )
    few = {name: min(each.ess, each.tail_ess) for name, each in mixed.items()}
    short = [f"{name} ({ess:.0f})" for name, ess in few.items() if not ess >= LEAST_ESS]
    if short:
        found.append(f"The effective sample size is below {LEAST_ESS} for {', '.join(short)}. Raise draws.")
    if found and np.mean(chains.steps >= 2**DEPTH - 1) > 0.05:
        found.append("Many trajectories hit their length limit, so the data may not separate the parameters.")
    return found
