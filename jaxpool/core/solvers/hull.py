"""The farthest value that a test accepts, when the accepted values may lie in several stretches.

The search tries its seeds, splits each cell beyond the last accepted point in which the statistic could dip,
and closes in on the crossing. All three share one loop, so the statistic is compiled once.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.trees import pick

S = TypeVar("S")

_SPLITS, _CLOSING = 40, 72  # evaluations allowed for looking into cells, and for closing in
_NARROWEST = 1e-9  # a bracket that closes to this without a root holds a jump
_LEAST_SLOPE = 0.5  # that the excess is taken to reach inside a cell, however level its neighbours
_FINEST_RISING, _FINEST = 0.1, 1e-3  # cells are split down to this where the excess only rises, and elsewhere


class Edge(NamedTuple, Generic[S]):
    position: Float[Array, ""]  # NaN if nothing is accepted
    open: Bool[Array, ""]  # whether the last seed is accepted
    jump: Bool[Array, ""]  # whether the excess jumps over 0 there
    closed: Bool[Array, ""]  # false if the evaluations ran out
    inner: S  # the states on either side
    outer: S


class _Points(NamedTuple):
    """In order of position, with unused places at infinity."""

    position: Float[Array, "point"]
    excess: Float[Array, "point"]
    reach: Float[Array, "point"]  # how far away the inner neighbour was when this was evaluated
    slot: Int[Array, "point"]  # of its state

    def last_accepted(self) -> Int[Array, ""]:
        return jnp.where(self.excess <= 0, np.arange(len(self.slot)), -1).max()

    def adding(self, new: "_Points") -> "_Points":
        """A point at a known position replaces the one there."""
        index, at = np.arange(len(self.slot)), (self.position < new.position).sum()
        stays = (index < at) | (self.position[at] == new.position)
        return jax.tree.map(
            lambda old, x: jnp.where(index == at, x, jnp.where(stays, old, jnp.roll(old, 1))), self, new
        )

    def doubtful(self) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        """The middle of the rejected cell where the excess could dip deepest, and whether as far as 0."""
        cell = np.arange(len(self.slot) - 1)
        used = self.position[1:] < np.inf
        width = jnp.where(used, jnp.diff(self.position), 1)
        height = jnp.arcsinh(jnp.minimum(self.excess, 1e6))  # far out the statistic grows without bound
        slope = jnp.pad(jnp.where(used, jnp.diff(height) / width, 0), 1)
        near = jnp.stack([slope[:-2], slope[1:-1], slope[2:]])
        depth = (2 * abs(near).max(0) + _LEAST_SLOPE) * width - height[:-1] - height[1:]
        finest = jnp.where(near.min(0) > -1e-3, _FINEST_RISING, _FINEST)
        depth = jnp.where(used & (cell > self.last_accepted()) & (width > finest), depth, 0)
        at = depth.argmax()
        return self.position[at] + width[at] / 2, depth[at] > 0

    def bracket(self) -> "_Points":
        """The last accepted point and the next."""
        return pick(self, jnp.maximum(self.last_accepted(), 0) + np.arange(2))

    def secant(self) -> Float[Array, ""]:
        """Through the two points near the bracket whose excess is least, or else the bracket's middle."""
        index = self.last_accepted() + np.arange(-1, 3)
        size = jnp.where(index >= 0, abs(self.excess[index]), np.inf)
        best = size.argmin()
        pair = index[jnp.stack([best, size.at[best].set(np.inf).argmin()])]
        (a, b), (f, g), (low, high) = self.position[pair], self.excess[pair], self.bracket().position
        guess = a - f * (b - a) / (g - f)
        return jnp.where((guess > low) & (guess < high), guess, (low + high) / 2)


class _Search(NamedTuple, Generic[S]):
    points: _Points
    states: S
    next: Float[Array, ""]  # infinite at the end
    steps: Int[Array, ""]
    splits: Int[Array, ""]
    slow: Bool[Array, ""]  # whether the coming step is a bisection


def outermost(
    function: Callable[[Array, S, S], tuple[Array, S]],
    ladder: Float[AnyArray, "rung"],
    marks: Float[AnyArray, "mark"],
    state: S,
    *,
    hopeless: float,
    tolerance: float,
) -> Edge[S]:
    """The largest position, from 0 to the top of `ladder`, whose excess is not positive.

    Args:
        function: From a position, and the states of its inner and outer neighbours, to the excess and a new
            state. The excess should be on the scale of a normal deviate, and change by about 1 over a unit.
        ladder: Positions, which are tried in increasing order while the excess is below `hopeless`.
        marks: Further positions that are tried in any case, such as those of other modes.
        state: For the first evaluation, at 0.
        hopeless: If 0, the excess is known to cross 0 only once.
        tolerance: An excess this small counts as a root.
    """
    end = jnp.max(ladder)
    marks = jnp.where((marks > 0) & (marks <= end), marks, 0)
    most = len(ladder) + len(marks) + _SPLITS * bool(hopeless) + _CLOSING

    def settled(points: _Points) -> tuple[Array, Array]:
        """Whether the bracket needs no more work, and whether it holds a root."""
        pair = points.bracket()
        root = abs(pair.excess).min() < tolerance
        absent = (points.last_accepted() < 0) | (pair.position[1] == np.inf)
        return absent | root | (jnp.diff(pair.position)[0] < _NARROWEST), root

    def step(search: _Search[S]) -> _Search[S]:
        old, here = search.points, search.next
        at = (old.position < here).sum()
        inner = jnp.maximum(at - 1, 0)
        outer = jnp.where(old.position[at] < np.inf, at, inner)
        excess, new = function(here, *(pick(search.states, old.slot[i]) for i in (inner, outer)))
        excess = jnp.where(jnp.isnan(excess), np.inf, excess)
        points = old.adding(_Points(here, excess, here - old.position[inner], search.steps))
        states = jax.tree.map(lambda every, x: every.at[search.steps].set(x), search.states, new)

        front = pick(points, (points.position < np.inf).sum() - 1)
        seeds = jnp.append(jnp.where((front.excess <= hopeless), ladder, 0), marks)
        seed = jnp.where(seeds > front.position + 1e-7 * (seeds < end), seeds, np.inf).min()
        middle, doubt = points.doubtful()
        doubt &= (seed == np.inf) & (search.splits < _SPLITS * bool(hopeless))
        pair = points.bracket()
        width = jnp.diff(pair.position)[0]
        # A fit that started far away may have missed the branch that has since been found next to it.
        stale = (pair.reach[1] > 16 * width) & (pair.excess[1] > 30 * width + tolerance)
        slow = ~search.slow & (abs(excess) > abs(old.bracket().excess).min() / 2) & (search.steps > 0)
        closing = jnp.where(slow, pair.position.mean(), points.secant())
        closing = jnp.where(settled(points)[0], np.inf, jnp.where(stale, pair.position[1], closing))
        following = jnp.where(seed < np.inf, seed, jnp.where(doubt, middle, closing))
        return _Search(points, states, following, search.steps + 1, search.splits + doubt, slow)

    far, zero = jnp.full(most + 3, np.inf), jnp.zeros((), int)
    states = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (most, *jnp.shape(leaf))), state)
    empty = _Points(far, far, far, jnp.zeros(most + 3, int))
    first = _Search(empty, states, jnp.zeros(()), zero, zero, jnp.asarray(False))
    last = jax.lax.while_loop(lambda search: (search.next < np.inf) & (search.steps < most), step, first)

    pair, (closed, root) = last.points.bracket(), settled(last.points)
    unbounded, (low, high), (f, g) = pair.position[1] == np.inf, pair.position, pair.excess
    nearest = jnp.where(abs(f) < abs(g), low, high)
    position = jnp.where(unbounded, end, jnp.where(root, nearest, high))
    found = last.points.last_accepted() >= 0
    inner, outer = (
        pick(last.states, x) for x in (pair.slot[0], jnp.where(unbounded, pair.slot[0], pair.slot[1]))
    )
    jump = ~unbounded & (g - f > 1e-3) & ~root
    state = jax.tree.map(lambda a, b: jnp.where(root & (nearest == high), b, a), inner, outer)
    return Edge(jnp.where(found, position, np.nan), found & unbounded, jump, closed, state, outer)
