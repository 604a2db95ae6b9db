"""NumPyro's NUTS in a trend's coordinates. The data are arguments, so like seasons share a program."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxpool.bayes.trend.coordinates import Coordinates, Point
from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.batching.compiling import top_level_jit
from jaxpool.core.precision import in_float64
from jaxpool.host.progress import Progress

if TYPE_CHECKING:
    from numpyro.infer.hmc import HMCState

_BLOCK = 50  # iterations between updates of the progress bar
_DEPTH = 8  # in these coordinates a longer trajectory means trouble that more steps would not mend


class Effort(NamedTuple):
    draws: int
    warmup: int
    chains: int
    acceptance: float
    progress: bool | None = None


def _kernel(
    space: Coordinates, start: object, key: Array, acceptance: Float[Array, ""], warmup: int
) -> tuple["HMCState", Callable[["HMCState"], "HMCState"]]:
    from numpyro.infer.hmc import hmc

    initialise, step = hmc(space.potential, algo="NUTS")
    options = {"step_size": 0.2, "max_tree_depth": _DEPTH, "trajectory_length": None}
    return initialise(start, warmup, target_accept_prob=acceptance, rng_key=key, **options), step


def _begin(
    space: Coordinates, u: Float[Array, " coordinate"], key: Array, acceptance: Float[Array, ""], warmup: int
) -> "HMCState":
    return _kernel(space, u, key, acceptance, warmup)[0]


def _advance(
    space: Coordinates, state: "HMCState", acceptance: Float[Array, ""], warmup: int
) -> tuple["HMCState", tuple[Point, Bool[Array, " draw"]]]:
    from numpyro.infer.util import ParamInfo

    here = ParamInfo(state.z, state.potential_energy, state.z_grad)
    step = _kernel(space, here, state.rng_key, acceptance, warmup)[1]

    def once(state: "HMCState", _: None) -> tuple["HMCState", tuple[Point, Array]]:
        state = step(state)
        return state, (space.place(state.z)[0], state.diverging)

    return jax.lax.scan(once, state, length=_BLOCK)


@in_float64
def sample(
    space: Coordinates, generator: np.random.Generator, effort: Effort
) -> tuple[Point, Bool[AnyArray, " draw"]]:
    """The draws, with the chains end to end, and whether each diverged."""
    begin, advance = top_level_jit(_begin, (4,), quick=True), top_level_jit(_advance, (3,), quick=False)
    space, (draws, warmup, chains, acceptance, progress) = jax.device_put(space), effort
    kept = []
    with Progress("NUTS", chains * (warmup + draws), progress) as bar:
        for _ in range(chains):
            u, key = generator.uniform(-1, 1, space.size), generator.integers(2**32, size=2, dtype=np.uint32)
            # Weakly typed numbers in the first state would compile the sampler twice.
            state = jax.tree.map(np.asarray, begin(space, u, key, acceptance, warmup))
            for done in range(0, warmup + draws, _BLOCK):
                state, part = advance(space, state, acceptance, warmup)
                wanted = slice(max(warmup - done, 0), warmup + draws - done)
                kept.append(jax.tree.map(lambda x, wanted=wanted: np.asarray(x)[wanted], part))
                bar.advance(min(_BLOCK, warmup + draws - done))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *kept)
