"""Stochastic variational inference with optax (Kucukelbir et al., 2017).

The approximation is normal in the target's coordinates. The parameters have a full covariance, and each
latent value has its own variance and a regression on the parameters, so the cost is linear in the clusters.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpool.bayes.density import Target
from jaxpool.bayes.engines.nuts import find_start
from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.core.batching.compiling import top_level_jit
from jaxpool.core.trees import namespace, pick, select
from jaxpool.host.progress import Progress

if TYPE_CHECKING:
    from optax import GradientTransformation, OptState

_BLOCK = 50
_PAIRS = 2  # of opposite draws in each step


class Normal(NamedTuple):
    mean: Float[AnyArray, "coordinate"]
    log_scale: Float[AnyArray, "coordinate"]
    lean: Float[AnyArray, "coordinate parameter"]  # on the noise of each earlier parameter

    def place(self, noise: Float[AnyArray, "draw coordinate"]) -> Float[AnyArray, "draw coordinate"]:
        xp = namespace(self, noise)
        mixed = noise + noise[:, : self.lean.shape[1]] @ xp.tril(self.lean, -1).T
        return self.mean[None, :] + xp.exp(self.log_scale)[None, :] * mixed


def _optimiser(steps: int) -> "GradientTransformation":
    import optax

    # A short memory lets Adam forget the huge gradients of the first steps.
    return optax.adam(optax.cosine_decay_schedule(0.1, steps, alpha=0.003), b2=0.95)


def _advance(
    target: Target, guide: Normal, state: "OptState", noise: Float[Array, "step pair coordinate"], steps: int
) -> tuple[Normal, "OptState", Float[Array, ""]]:
    one, optimiser = pick(target, 0), _optimiser(steps)

    def loss(guide: Normal, noise: Array) -> Array:
        points = jnp.asarray(guide.place(jnp.concatenate([noise, -noise])))
        return -jax.vmap(one.log_density)(points).mean() - guide.log_scale.sum()

    def once(carried: tuple[Normal, "OptState"], noise: Array) -> tuple[tuple[Normal, "OptState"], Array]:
        value, slope = jax.value_and_grad(loss)(carried[0], noise)
        change, state = optimiser.update(slope, carried[1])
        finite = jnp.isfinite(value + sum(part.sum() for part in slope))
        return select(finite, (jax.tree.map(jnp.add, carried[0], change), state), carried), finite

    (guide, state), finite = jax.lax.scan(once, (guide, state), noise)
    return guide, state, finite.mean()


def approximate(
    target: Target, generator: np.random.Generator, *, draws: int, steps: int, progress: bool | None
) -> tuple[Float[HostArray, "draw coordinate"], bool]:
    """Draws from the approximation, and whether the search for it had settled."""
    size, own, blocks = target.size, target.prior.size, -(-steps // _BLOCK)
    guide = Normal(find_start(target, generator), np.full(size, -1.0), np.zeros((size, own)))
    state, target = _optimiser(steps).init(guide), jax.device_put(target)
    advance, path, finite = top_level_jit(_advance, (4,), quick=False), [guide], []
    with Progress("SVI", blocks, progress) as bar:
        for _ in range(blocks):
            guide, state, share = advance(
                target, guide, state, generator.standard_normal((_BLOCK, _PAIRS, size)), steps
            )
            path.append(jax.device_get(guide))
            finite.append(float(share))
            bar.advance(1)
    # Averaging the last quarter removes most of the optimiser's noise.
    quarter = max(blocks // 4, 1)
    earlier, final = (
        jax.tree.map(lambda *leaves: np.mean(leaves, axis=0), *part)
        for part in (path[-2 * quarter : -quarter], path[-quarter:])
    )
    points = final.place(generator.standard_normal((draws, size)))
    drift = np.maximum(
        abs(final.mean - earlier.mean)[:own] / points[:, :own].std(0),
        abs(final.log_scale - earlier.log_scale)[:own],
    )
    return points, bool(drift.max() < 0.5 and np.mean(finite[-quarter:]) > 0.9)
