"""NumPyro's NUTS (Hoffman and Gelman, 2014) on a target.

The data are arguments of the compiled code, so datasets of one shape share a compilation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpool.bayes.progress import Progress
from jaxpool.bayes.target import Target
from jaxpool.core.compiling import top_level_jit
from jaxpool.core.trees import Values, pick
from jaxpool.errors import InputError

DEPTH = 10
_BLOCK = 50  # iterations between updates of the progress bar
_CANDIDATES = 32
_DENSE = 12  # coordinates, up to which the mass matrix is full


class Chains(NamedTuple):
    """Each field has axes (chain, draw, ...)."""

    x: Values
    diverging: Values
    steps: Values
    energy: Values
    acceptance: Values


def _potential(target: Target) -> Callable[[Values], Values]:
    one = pick(target, 0)
    return lambda x: -one.log_density(x)


def _potential_and_slope(target: Target, x: Values) -> tuple[Values, Values]:
    return jax.value_and_grad(_potential(target))(x)


def find_start(target: Target, generator: np.random.Generator) -> tuple[Values, Values, Values]:
    """A point with its potential and gradient: the best of a few wide guesses, which keeps off far plateaus."""
    compiled, own = top_level_jit(_potential_and_slope, quick=True), target.prior.size
    for reach in (5.0, 1.0, 12.0):
        guesses = np.tile(generator.uniform(-1, 1, target.size), (_CANDIDATES, 1))
        guesses[:, :own] = target.prior.centre() + generator.uniform(-reach, reach, (_CANDIDATES, own))
        tried = [(x, *map(np.asarray, compiled(target, x))) for x in guesses]
        sound = [each for each in tried if np.isfinite(each[1] + each[2].sum())]
        if sound:
            return min(sound, key=lambda each: each[1])
    raise InputError(
        "The log-posterior or its gradient is not finite at any starting point. Check that the data are possible "
        "under the model and the priors."
    )


def _kernel(target: Target, start: Any, key: Values, acceptance: Values, warmup: int) -> tuple[Any, Any]:
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import ParamInfo

    initialise, step = hmc(_potential(target), algo="NUTS")
    options = {"dense_mass": target.size <= _DENSE, "max_tree_depth": DEPTH, "trajectory_length": None}
    return initialise(ParamInfo(*start), warmup, target_accept_prob=acceptance, rng_key=key, **options), step


def _begin(target: Target, start: Any, key: Values, acceptance: Values, warmup: int) -> Any:
    return _kernel(target, start, key, acceptance, warmup)[0]


def _advance(target: Target, state: Any, acceptance: Values, warmup: int) -> tuple[Any, Chains]:
    step = _kernel(
        target, (state.z, state.potential_energy, state.z_grad), state.rng_key, acceptance, warmup
    )[1]

    def once(state: Any, _: None) -> tuple[Any, Chains]:
        state = step(state)
        return state, Chains(state.z, state.diverging, state.num_steps, state.energy, state.accept_prob)

    return jax.lax.scan(once, state, length=_BLOCK)


def generator_from(key: Values) -> np.random.Generator:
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
    begin, advance = top_level_jit(_begin, (4,), quick=True), top_level_jit(_advance, (3,), quick=False)
    blocks, target, runs = -(-(warmup + draws) // _BLOCK), jax.device_put(target), []
    with Progress("NUTS", chains * blocks, progress) as bar:
        for _ in range(chains):
            key = generator.integers(2**32, size=2, dtype=np.uint32)
            state = begin(target, find_start(target, generator), key, acceptance, warmup)
            state, parts = (
                jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf)), state),
                [],
            )  # no weak types
            for _ in range(blocks):
                state, part = advance(target, state, acceptance, warmup)
                parts.append(jax.device_get(part))
                bar.advance(1)
            runs.append(jax.tree.map(lambda *leaves: np.concatenate(leaves)[warmup : warmup + draws], *parts))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *runs)
