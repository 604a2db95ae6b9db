"""The log-likelihood of pools without retests and its two derivatives, for the search's innermost loop.

A derivative in the chance of a state gives that state to one member. So all three follow from the state of a
pool less two members, which has a closed form, and from tables that the datasets share.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpool.core import elementary
from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.batching.lanes import once
from jaxpool.core.logs import LOG_ZERO
from jaxpool.core.solvers import linalg
from jaxpool.protocols.multiplex.tally import MultiplexTally, State, either

_STATES = np.arange(4)


def expand(
    tally: MultiplexTally, joint: Float[Array, "4"], *, far: bool
) -> tuple[Float[Array, ""], Float[Array, "3"], Float[Array, "3 3"]]:
    """In the chances of the three infected states. That of neither takes the rest, and must be above 0.

    `far` is whether the point may be so far from the maximum that even a small pool could underflow.
    """
    # With axes (row, reading).
    size, table, weight = jnp.asarray(tally.size)[:, None], jnp.asarray(tally.table[0]), tally.weight
    allowed = table[_STATES[:, None] | _STATES].sum(1) > 0 if far else tally.allowed
    parts = [joint[state] * allowed[state][None] for state in range(4)]
    scale = sum(parts)
    member = [part / scale for part in parts]
    less_two = _power(member, jnp.maximum(size - 2, 0))
    less_one = once(
        [jnp.where(size > 1, *pair) for pair in zip(either(less_two, member), less_two, strict=True)]
    )
    chance = once(_read(either(less_one, member), table))
    logs = jnp.where(chance > 0, elementary.log(chance) + size * elementary.log(scale), LOG_ZERO)
    inverse = jnp.where((weight > 0) & (chance > 1e-290), size / (chance * scale), 0)
    slopes = once([inverse * _read(less_one, _change(table, state)) for state in (1, 2, 3)])
    bend = inverse * (size - 1) / scale

    def total(terms: Array) -> Array:
        return once(weight * terms).sum()  # a sum that took in its terms' arithmetic would run far slower

    def curvature(i: int, j: int) -> Array:
        twice = _change(_change(table, i + 1), j + 1)
        return total(bend * _read(less_two, twice) - slopes[i] * slopes[j])

    return total(logs), linalg.triple(*map(total, slopes)), linalg.symmetric_three(curvature)


def _power(member: State, number: Float[Array, "row 1"]) -> State:
    """As `tally.power`, from the chances that nobody has an infection."""
    neither, first, second, both = member

    def none_of(part: Array, rest: Array) -> tuple[Array, Array]:
        exponent = -number * once(elementary.log1p(part / rest))
        return once((elementary.exp(exponent), -elementary.expm1(exponent)))

    no_second, some_second = none_of(second + both, neither + first)
    clean, first_alone = none_of(first, neither)
    no_first, second_alone = none_of(first + both, neither + second)[0], none_of(second, neither)[1]
    only_second = no_first * second_alone
    return once(
        [no_second * clean, no_second * first_alone, only_second, jnp.maximum(some_second - only_second, 0)]
    )


def _change(table: Float[Array, "4 4"], state: int) -> Float[Array, "4 4"]:
    """In the chance of each reading, when one more member has this state."""
    return table[_STATES | state] - table


def _read(state: State, table: Float[AnyArray, "4 4"]) -> Float[Array, "row 4"]:
    return sum((state[k] * table[k][None] for k in (1, 2, 3)), state[0] * table[0][None])
