"""The likelihood of pools that are read for two infections, with or without retests of their members.

States and readings are numbered 0 to 3: neither, only the first, only the second, both. A pool's state is the
OR of its members', so their distributions multiply by `either`. That is a sum of positive terms and a plain
polynomial, whose derivatives hold on every bound.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, Key

from jaxpool.core import elementary
from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.batching.lanes import once
from jaxpool.core.logs import safe_log
from jaxpool.core.trees import namespace, pytree, static

State = Sequence[Array] | Float[Array, "4 *pool"]  # the chance of each

INFECTED = np.array([[0, 1, 0, 1], [0, 0, 1, 1]], bool)  # with axes (infection, state)
SIZE_BITS = 24  # the rounding of a power grows with the size, and up to here stays below 1e-8


def reading_table(
    sensitivity: Float[AnyArray, "2 stage"], specificity: Float[AnyArray, "2 stage"]
) -> Float[AnyArray, "stage 4 4"]:
    """With axes (stage, state, reading). The two infections' readings err independently."""
    xp = namespace(sensitivity, specificity)
    true, seen = INFECTED[:, None, :, None], INFECTED[:, None, None, :]
    hit, clear = sensitivity[:, :, None, None], specificity[:, :, None, None]
    first, second = xp.where(true, xp.where(seen, hit, 1 - hit), xp.where(seen, 1 - clear, clear))
    return first * second


def either(a: State, b: State) -> list[Array]:
    """The state of two independent parts together."""
    both = a[3] * (b[0] + b[1] + b[2] + b[3]) + (a[0] + a[1] + a[2]) * b[3] + a[1] * b[2] + a[2] * b[1]
    return [a[0] * b[0], a[1] * (b[0] + b[1]) + a[0] * b[1], a[2] * (b[0] + b[2]) + a[0] * b[2], both]


def _joined(a: Float[Array, "4 *pool"], b: Float[Array, "4 *pool"]) -> Float[Array, "4 *pool"]:
    return jnp.stack(either(a, b))


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def power(
    member: Float[Array, "4 *pool"], number: Float[Array, "1 *#pool"], bits: int
) -> Float[Array, "4 *pool"]:
    """The state of a `number` of members alike, by repeated squaring."""

    def step(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        total, square, left = state
        half = jnp.floor(left / 2)
        return jnp.where(left > 2 * half, _joined(total, square), total), _joined(square, square), half

    nobody = jnp.zeros_like(member).at[0].set(1)
    return jax.lax.fori_loop(0, bits, step, (nobody, member, number))[0]


@power.defjvp
def _power_rule(
    bits: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (member, number), change = primals, tangents[0]
    fewer = power(member, jnp.maximum(number - 1, 0), bits)
    return jnp.where(number > 0, _joined(fewer, member), fewer), number * _joined(fewer, change)


@pytree
class MultiplexTally:
    """A unit is the pools of one row that gave one reading."""

    size: Float[AnyArray, "row"]
    weight: Float[AnyArray, "row 4"]
    retests: Float[AnyArray, "row 4"] | None
    table: Float[AnyArray, "2 4 4"]  # for pools and for individuals
    # 0 for a member's state that a reading rules out. Leaving it out keeps a large pool from underflowing.
    allowed: Float[AnyArray, "4 #reading"]
    bits: int = static()  # of the largest size

    @property
    def cost(self) -> int:
        return self.size.shape[-1] * 4 * self.allowed.shape[-1] * (1 if self.retests is None else 5)

    def log_probabilities(self, joint: Float[Array, "4"]) -> Float[Array, "row 4"]:
        """Of one pool with its members' readings in one order. A unit with no weight gets 0."""
        # With axes (state, kind of member, row, reading). The first kind is not retested.
        member, number = (joint[:, None] * self.allowed)[:, None, None, :], jnp.asarray(self.size)[None]
        if self.retests is not None:
            member = member * jnp.column_stack([jnp.ones(4), self.table[1]])[:, :, None, None]
            number = jnp.vstack([number - self.retests.sum(1)[None], self.retests.T])
        scale = jax.lax.stop_gradient(member.sum(0))
        scale = jnp.where(scale > 0, scale, 1)
        member = jnp.repeat(member / scale[None], len(self.size), 2)
        state = functools.reduce(_joined, power(member, number[None, :, :, None], self.bits).swapaxes(0, 1))
        chance = (state * self.table[0][:, None, :]).sum(0)
        logs = safe_log(jnp.where(self.weight > 0, chance, 1)) + (number[:, :, None] * jnp.log(scale)).sum(0)
        return jnp.where(self.weight > 0, logs, 0)

    def log_likelihood(self, joint: Float[Array, "4"]) -> Float[Array, ""]:
        return (self.weight * self.log_probabilities(joint)).sum()

    def individuals(self) -> Float[Array, ""]:
        return jnp.dot(self.size, self.weight.sum(1))

    def _calls(self, stage: int, infected: Float[Array, "*axes"], k: int) -> Float[Array, "*axes"]:
        """The chance that a test reads positive for infection k, given the chance that it is."""
        calls = self.table[stage] @ INFECTED[k]
        return calls[0] * (1 - infected) + calls[3] * infected

    def each_alone(self, prevalence: Float[Array, "point"]) -> Float[Array, "2 point"]:
        """Each infection's own log-likelihood, as if no two tests shared a person. It guides the starts."""
        tests = [(0, self.size, self.weight)]
        if self.retests is not None:
            tests.append((1, np.ones(1), (self.weight.sum(1) @ self.retests)[None]))
        total = jnp.zeros(2 * len(prevalence))
        for stage, size, counts in tests:
            infected = -jnp.expm1(size[:, None] * jnp.log1p(-prevalence)[None])[:, None]
            calls = [self._calls(stage, infected, k) for k in (0, 1)]
            chance = jnp.dstack(
                [jnp.where(INFECTED[k][None, :, None], x, 1 - x) for k, x in enumerate(calls)]
            )
            total += counts.ravel() @ jnp.log(jnp.maximum(chance, 1e-300)).reshape(counts.size, -1)
        return total.reshape(2, -1)

    def both_near(self, first: Float[Array, ""], second: Float[Array, ""]) -> Float[Array, ""]:
        """A moment estimate of the prevalence of both, from the covariance of the pools' two readings."""
        logs = once([jnp.log1p(-jnp.minimum(x, 1 - 1e-9)) for x in (first, second)])
        clean = once([elementary.exp(self.size * x) for x in logs])
        one, two = (self._calls(0, 1 - x, k) for k, x in enumerate(clean))
        none, only_one, only_two, both = jnp.unstack(self.weight, axis=1)
        seen = (both * (1 - one) - only_two * one) * (1 - two) + (none * one - only_one * (1 - one)) * two
        # The covariance is gain * ((1 + excess)**size - 1), where excess is neither's over independence.
        gain = clean[0] * clean[1] * jnp.prod((self.table[0][3] - self.table[0][0]) @ INFECTED.T)
        worth = once(gain * self.size / (one * (1 - one) * two * (1 - two) + 1e-12))
        information = worth * gain * self.size * (none + only_one + only_two + both)
        total = information.sum() + 1e-30
        linear, size = (worth * seen).sum() / total, (information * self.size).sum() / total + 1e-9
        excess = jnp.log1p(jnp.maximum(size * linear, -0.9)) / size
        return first * second + (1 - first) * (1 - second) * excess


@pytree
class MultiplexSampler:
    size: Float[AnyArray, "row"]
    count: Float[AnyArray, "row"]
    table: Float[AnyArray, "2 4 4"]
    retested: bool = static()  # then each row is one pool

    def draw(self, key: Key[Array, ""], joint: Float[Array, "4"]) -> Int[Array, "result"]:
        rows, (first, second, third) = len(self.size), jax.random.split(key, 3)
        if not self.retested:
            state = power(jnp.repeat(joint[:, None], rows, 1), jnp.asarray(self.size)[None], SIZE_BITS)
            return _multinomial(first, self.count, state.T @ self.table[0]).ravel()
        members = _multinomial(first, self.size, jnp.tile(joint, (rows, 1)))
        state = (members @ INFECTED.T > 0) @ np.array([1, 2])
        reading = jax.random.categorical(second, jnp.log(jnp.asarray(self.table[0])[state]))
        retests = _multinomial(third, members, jnp.tile(self.table[1], (rows, 1, 1))).sum(1)
        return jnp.hstack([jax.nn.one_hot(reading, 4, dtype=int), retests * (reading > 0)[:, None]]).ravel()


def _multinomial(
    key: Key[Array, ""], number: Float[AnyArray, "*row"], chance: Float[Array, "*row 4"]
) -> Int[Array, "*row 4"]:
    return jax.random.multinomial(key, number * 1.0, chance).astype(int)
