"""Coordinates in which the posterior is near a standard normal, with few data or very many.

Weights that are scaled by their prior suit few data, and unscaled ones suit many; a season has both. So each
effect is turned to the axes of its information, and each axis is centred and scaled by its normal posterior
at the scale that is being sampled. An effect is conditional on the smaller ones, with the larger integrated.
This is only a change of variables: the density is the exact one, however poor the approximation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxpool.bayes.trend.evidence import Evidence
from jaxpool.bayes.trend.laplace import PAD, Approximation, expand
from jaxpool.bayes.trend.model import CENTRE, TrendModel
from jaxpool.core.arrays import AnyArray, Array, HostArray

_KNEE = float(np.log(np.expm1(1)))  # where the softplus is 1


class Block(NamedTuple):
    """One effect. Its scale and weights are relative to the approximation's scale."""

    basis: Float[AnyArray, "time knot"]
    taken: Int[AnyArray, " cell"]  # each cell's place among the values of every owner and time
    axes: Float[AnyArray, "part axis axis"]
    information: Float[AnyArray, " weight"]
    # Information times estimate. It is linear in 1, the accuracy, and the weights of the later effects.
    pull: Float[AnyArray, "weight given"]
    # The share of the estimate's variance that is due to each earlier effect, and so grows with its scale.
    shares: Float[AnyArray, "weight earlier"]


class Point(NamedTuple):
    weights: list[Float[AnyArray, "..."]]  # of each effect's basis
    scales: Float[AnyArray, "*draw effect"]
    shift: Float[AnyArray, "*draw uncertain"]


class Coordinates(NamedTuple):
    evidence: Evidence
    blocks: list[Block]
    shift: Float[AnyArray, " uncertain"]
    spread: Float[AnyArray, " scale"]  # roughly, of the log of each sampled scale
    tightness: Float[AnyArray, " scale"]  # the approximation's scale over its prior's
    floor: Float[AnyArray, " scale"]  # the least scale over the approximation's

    @property
    def size(self) -> int:
        return len(self.spread) + len(self.shift) + sum(len(block.information) for block in self.blocks)

    def place(self, u: Float[Array, " coordinate"]) -> tuple[Point, Float[Array, ""]]:
        """The point, and the log of its prior density in these coordinates."""
        sizes = np.cumsum([len(self.spread), len(self.shift), *(len(x.information) for x in self.blocks)])
        free, moved, *noises = jnp.split(u, sizes[:-1])
        # Unlike an exponential, the softplus leaves the half-normal's tail no steeper than a normal's.
        free = _KNEE + self.spread * free
        excess, shift = jax.nn.softplus(free), self.shift + moved
        sampled = self.floor + (1 - self.floor) * excess
        log_prior = (free - excess - (sampled * self.tightness) ** 2 / 2).sum() + self.evidence.log_prior(
            shift
        )
        scales = jnp.append(sampled, 1.0)
        weights: list[Array] = []
        for i in reversed(range(len(self.blocks))):
            block, scale = self.blocks[i], scales[i]
            kept = 1 / (1 + _times(block.shares, scales[:i] ** 2 - 1))
            width = jax.lax.rsqrt(1 + kept * block.information * scale**2)
            pull = _times(block.pull, jnp.concatenate([jnp.ones(1), moved, *weights]))
            standard = width * (width * scale * kept * pull + noises[i])
            log_prior += (jnp.log(width) - standard**2 / 2).sum()
            weights.insert(0, scale * (block.axes * standard.reshape(len(block.axes), 1, -1)).sum(2).ravel())
        return Point(list(weights), scales, shift), log_prior

    def potential(self, u: Float[Array, " coordinate"]) -> Float[Array, ""]:
        point, log_prior = self.place(u)
        logit = CENTRE + sum(
            (weights.reshape(-1, block.basis.shape[1]) @ block.basis.T).ravel()[block.taken]
            for weights, block in zip(point.weights, self.blocks, strict=True)
        )
        return -log_prior - sum(part.sum() for part in self.evidence.terms(jnp.asarray(logit), point.shift))


def _times(matrix: Float[AnyArray, "row column"], vector: Float[Array, " column"]) -> Float[Array, " row"]:
    """At these sizes a fused loop is quicker than a call of the matrix library."""
    return (vector[None, :] * matrix).sum(1)


def coordinates(model: TrendModel, found: Approximation) -> Coordinates:
    design, near = found.design, found.quadratic
    forces = [near.slope + near.information * (near.logit - CENTRE)]
    for move in np.eye(len(found.shift)) * 0.01:
        forces.append((expand(model, near.logit, found.shift + move).slope - near.slope) / 0.01)
    pulls, whole = np.stack([design.pull(x) for x in forces], 1), design.information(near.information)
    regression, reduced = whole.eliminated()
    first, rest = np.split(pulls, [len(regression)])
    first_pull = np.hstack([first, -whole.cross.reshape(regression.shape)])
    turned = [_turned(whole.first, first_pull, [])]

    rest = rest - regression.T @ first
    sizes = [x.owners * basis.shape[1] for x, basis in zip(model.effects, design.bases, strict=True)]
    ends = np.cumsum(sizes[1:])
    for i, (start, end) in enumerate(zip([0, *ends], ends, strict=False)):
        earlier = np.linalg.solve(reduced[:start, :start] + np.eye(start), reduced[:start, start:end])
        row = reduced[start:end] - earlier.T @ reduced[:start]
        pull = np.hstack([rest[start:end] - earlier.T @ rest[:start], -row[:, end:]])
        regressions = [
            regression[:, start:end] - regression[:, :start] @ earlier,
            *np.split(earlier, ends[:i]),
        ]
        turned.append(_turned(row[None, :, start:end], pull, regressions[: i + 1]))

    blocks = [
        Block(basis, np.pad(taken, (0, -len(taken) % PAD)), *parts)
        for basis, taken, parts in zip(design.bases, design.taken, turned, strict=True)
    ]
    # Each weight that the data determine tells of the scale as one observation does of a variance.
    measured = np.array([((x.information / (1 + x.information)) ** 2).sum() for x in blocks[:-1]])
    tightness = design.scales / [effect.prior for effect in model.effects]
    floor = [effect.floor for effect in model.effects] / design.scales
    return Coordinates(
        model.evidence, blocks, found.shift, np.sqrt(2 / (1 + measured)), tightness[:-1], floor[:-1]
    )


def _turned(
    information: Float[HostArray, "part axis axis"],
    pull: Float[HostArray, "weight given"],
    regressions: list[Float[HostArray, "_ weight"]],
) -> tuple[HostArray, HostArray, HostArray, HostArray]:
    """The last fields of a `Block`. `regressions` are those of each earlier effect on this one."""
    values, axes = np.linalg.eigh(information)
    values, shares = np.maximum(values.ravel(), 0), np.zeros((values.size, len(regressions)))
    for i, regression in enumerate(regressions):
        shares[:, i] = ((regression @ axes[0]) ** 2).sum(0) / (values + 1e-9)
    shares /= np.maximum(shares.sum(1, keepdims=True) * (1 + 1e-6), 1)  # rounding must not leave no variance
    return axes, values, (axes.mT @ pull.reshape(*axes.shape[:2], -1)).reshape(pull.shape), shares
