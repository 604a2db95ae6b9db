"""NumPyro's NUTS (Hoffman and Gelman, 2014) on a target.

The data are arguments of the compiled code, so datasets of one shape share a compilation.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpool.bayes.density import Target
from jaxpool.bayes.engines.nuts_coordinates import Warp
from jaxpool.bayes.priors.coordinates import SpreadTerm
from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.core.batching.compiling import top_level_jit
from jaxpool.core.trees import pick
from jaxpool.errors import InputError
from jaxpool.host.progress import Progress

if TYPE_CHECKING:
    from numpyro.infer.hmc import HMCState

Start: TypeAlias = tuple[Array, Array, Array]  # a point, its potential, and the gradient there

DEPTH = 10
_BLOCK = 50  # iterations between updates of the progress bar
_CANDIDATES = 32
_DENSE = 12  # coordinates, up to which the mass matrix is full


class Chains(NamedTuple):
    x: Float[AnyArray, "chain draw coordinate"]
    diverging: Bool[AnyArray, "chain draw"]
    steps: Int[AnyArray, "chain draw"]
    energy: Float[AnyArray, "chain draw"]
    acceptance: Float[AnyArray, "chain draw"]


def _potential(target: Target, warp: Warp) -> Callable[[Array], Array]:
    one = pick(target, 0).prepare()
    return lambda u: -one.log_density(jnp.asarray(warp.place(u))) - warp.log_slope(u)


def _potential_and_slope(
    target: Target, warp: Warp, u: Float[Array, "coordinate"]
) -> tuple[Float[Array, ""], Float[Array, "coordinate"]]:
    return jax.value_and_grad(_potential(target, warp))(u)


def find_start(target: Target, generator: np.random.Generator) -> Float[HostArray, "coordinate"]:
    """The best of a few wide guesses, which keeps off far plateaus and differs from chain to chain."""
    compiled, own = top_level_jit(_potential_and_slope, quick=True), target.prior.size
    for reach in (5.0, 1.0, 12.0):
        guesses = np.tile(generator.uniform(-1, 1, target.size), (_CANDIDATES, 1))
        guesses[:, :own] = target.prior.centre() + generator.uniform(-reach, reach, (_CANDIDATES, own))
        tried = jax.device_get([compiled(target, Warp.identity(target.size), x) for x in guesses])
        values = np.array([value if np.isfinite(slope).all() else np.nan for value, slope in tried])
        if np.isfinite(values).any():
            return guesses[np.where(np.isfinite(values), values, np.inf).argmin()]
    raise InputError(
        "The log-posterior or its gradient is not finite at any starting point. "
        "Check that the data are possible under the model and the priors."
    )


def _kernel(
    target: Target, warp: Warp, start: Start, key: Array, acceptance: Float[Array, ""], warmup: int
) -> tuple["HMCState", Callable[["HMCState"], "HMCState"]]:
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import ParamInfo

    initialise, step = hmc(_potential(target, warp), algo="NUTS")
    options = {"dense_mass": target.size <= _DENSE, "max_tree_depth": DEPTH, "trajectory_length": None}
    return initialise(ParamInfo(*start), warmup, target_accept_prob=acceptance, rng_key=key, **options), step


def _begin(
    target: Target, warp: Warp, start: Start, key: Array, acceptance: Float[Array, ""], warmup: int
) -> "HMCState":
    return _kernel(target, warp, start, key, acceptance, warmup)[0]


def _advance(
    target: Target, warp: Warp, state: "HMCState", acceptance: Float[Array, ""], warmup: int
) -> tuple["HMCState", Chains]:
    here = state.z, state.potential_energy, state.z_grad
    step = _kernel(target, warp, here, state.rng_key, acceptance, warmup)[1]

    def once(state: "HMCState", _: None) -> tuple["HMCState", Chains]:
        state = step(state)
        return state, Chains(
            warp.place(state.z), state.diverging, state.num_steps, state.energy, state.accept_prob
        )

    return jax.lax.scan(once, state, length=_BLOCK)


def generator_from(key: Array) -> np.random.Generator:
    """For random numbers on the host, which need no compilation."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)).tolist())


def sample(
    target: Target,
    generator: np.random.Generator,
    *,
    draws: int,
    warmup: int,
    chains: int,
    acceptance: float,
    progress: bool | None,
) -> Chains:
    """A pilot run shapes the coordinates. Each chain then starts afresh, and has its own warm-up."""
    begin, advance = top_level_jit(_begin, (5,), quick=True), top_level_jit(_advance, (4,), quick=False)
    target = jax.device_put(target.tabulated())

    def run(warp: Warp, kept: slice, bar: Progress) -> Chains:
        u, key = (
            warp.locate(find_start(target, generator)),
            generator.integers(2**32, size=2, dtype=np.uint32),
        )
        start = u, *top_level_jit(_potential_and_slope, quick=True)(target, warp, u)
        # Weakly typed numbers in the first state would compile the sampler twice.
        state, parts = jax.tree.map(np.asarray, begin(target, warp, start, key, acceptance, warmup)), []
        for done in range(0, kept.stop, _BLOCK):
            state, part = advance(target, warp, state, acceptance, warmup)
            parts.append(jax.device_get(part))
            bar.advance(min(_BLOCK, kept.stop - done))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[kept], *parts)

    with Progress("NUTS", 2 * warmup + chains * (warmup + draws), progress) as bar:
        # Under its default prior the correlation follows the prevalence, which is the first coordinate.
        follows = any(isinstance(term, SpreadTerm) and term.scale.upper == 1 for term in target.prior.terms)
        warp = Warp.identity(target.size)._replace(lean=(np.arange(target.size) == 1) * float(follows))
        warp = warp.fitted(np.asarray(run(warp, slice(warmup // 2, 2 * warmup), bar).x), target.prior.size)
        runs = [run(warp, slice(warmup, warmup + draws), bar) for _ in range(chains)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *runs)
