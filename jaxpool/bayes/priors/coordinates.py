"""A prior as a density of unconstrained coordinates, one term a parameter."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpool.core.trees import Values, is_traced, namespace, pytree, static

SPREAD_MEAN = 2.0
Named = dict[str, Values]


def sigmoid(x: Values) -> Values:
    return jax.nn.sigmoid(x) if is_traced(x) else 1 / (1 + np.exp(np.minimum(-x, 700)))


def clamp(x: Values, lower: Values, upper: Values) -> Values:
    """The derivative of `clip` tests two roundings of `x` for equality, which fusion can break."""
    return namespace(x).where(x < lower, lower, namespace(x).where(x > upper, upper, x))


@dataclasses.dataclass(frozen=True)
class Scale:
    """An increasing map from the whole line onto a range. Unlike a solver's box, it never reaches a bound."""

    lower: float = 0.0
    upper: float = 1.0

    @property
    def _sides(self) -> tuple[bool, bool]:
        return math.isfinite(self.lower), math.isfinite(self.upper)

    def decode(self, x: Values) -> Values:
        xp = namespace(x)
        match self._sides:
            case True, True:
                return self.lower + (self.upper - self.lower) * sigmoid(x)
            case True, False:
                return self.lower + xp.exp(clamp(x, -np.inf, 300))
            case False, True:
                return self.upper - xp.exp(clamp(-x, -np.inf, 300))
        return x

    def encode(self, value: Values) -> Values:
        """On the host. Values beyond a bound go to infinity."""
        if not any(self._sides):
            return value
        gaps = value - self.lower, self.upper - value
        with np.errstate(divide="ignore"):
            left, right = (
                np.log(np.maximum(gap, 0)) if has else 0 for gap, has in zip(gaps, self._sides, strict=True)
            )
        return left - right

    def log_slope(self, x: Values) -> Values:
        match self._sides:
            case True, True:
                return math.log(self.upper - self.lower) - abs(x) - 2 * jnp.log1p(jnp.exp(-abs(x)))
            case True, False:
                return x
            case False, True:
                return -x
        return jnp.zeros_like(x)


@pytree
class Term:
    """A flat prior, and the base of the others."""

    name: str = static()
    shape: tuple[int, ...] = static()
    scale: Scale = static()

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def decode(self, x: Values) -> Values:
        """`x` has any leading axes."""
        return self.scale.decode(x).reshape(x.shape[:-1] + self.shape)

    def log_density(self, x: Values, earlier: Named) -> Values:
        return self.scale.log_slope(x).sum()


@pytree
class BetaTerm(Term):
    """Written in logits, since a small shape puts mass nearer to 1 than float64 can hold."""

    shapes: Values
    log_normaliser: Values

    def log_density(self, x: Values, earlier: Named) -> Values:
        a, b = self.shapes
        return (-a * jax.nn.softplus(-x) - b * jax.nn.softplus(x) - self.log_normaliser).sum()


@pytree
class SpreadTerm(Term):
    """The correlation d given the prevalence p: sqrt(d / ((1 - d) p (1 - p))) is exponential.

    For a rare trait that spread is the coefficient of variation between clusters, so the prior says the same
    at every prevalence. Any fixed prior on d would imply extreme clustering of a rare enough trait.
    """

    def log_density(self, x: Values, earlier: Named) -> Values:
        p = clamp(earlier["prevalence"], 1e-300, 1 - 1e-16)
        log_ratio = (x[0] - jnp.log(p * (1 - p))) / 2 - math.log(SPREAD_MEAN)
        return log_ratio - jnp.exp(log_ratio) - math.log(2)


@pytree
class DistributionTerm(Term):
    distribution: Any

    def log_density(self, x: Values, earlier: Named) -> Values:
        value = self.decode(x)
        # Rounding can land on a bound, where a density may be infinite.
        inside = ((value > self.scale.lower) & (value < self.scale.upper)).all()
        return jnp.where(
            inside, self.distribution.log_prob(value).sum() + self.scale.log_slope(x).sum(), -jnp.inf
        )


@pytree
class SimplexTerm(Term):
    """Shares that sum to 1. The coordinates are their log-ratios to the last."""

    distribution: Any

    @property
    def size(self) -> int:
        return self.shape[0] - 1

    def decode(self, x: Values) -> Values:
        xp = namespace(x)
        logs = xp.concatenate([x, xp.zeros_like(x[..., :1])], axis=-1)
        weights = jax.nn.softmax(logs) if is_traced(x) else np.exp(logs - logs.max(-1, keepdims=True))
        return weights / weights.sum(-1, keepdims=True)

    def log_density(self, x: Values, earlier: Named) -> Values:
        shares = self.decode(x)
        return self.distribution.log_prob(shares) + jnp.log(shares).sum()


@pytree
class Prior:
    """`jeffreys`, if there is one, multiplies the flat terms."""

    terms: tuple[Term, ...]
    jeffreys: Any = None

    @property
    def size(self) -> int:
        return sum(term.size for term in self.terms)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(term.name for term in self.terms)

    @property
    def axes(self) -> list[tuple[str, Scale]]:
        """The label and the scale of each coordinate."""
        return [(label, term.scale) for term in self.terms for label in labels(term.name, term.shape)]

    @property
    def gridded(self) -> bool:
        """Whether quadrature applies: it needs each marginal along an axis."""
        return self.size <= 2 and not any(isinstance(term, SimplexTerm) for term in self.terms)

    def _split(self, x: Values) -> list[tuple[Term, Values]]:
        stops = np.cumsum([term.size for term in self.terms])
        return [(term, x[..., stop - term.size : stop]) for term, stop in zip(self.terms, stops, strict=True)]

    def decode(self, x: Values) -> Named:
        return {term.name: term.decode(part) for term, part in self._split(x)}

    def log_density(self, x: Values) -> Values:
        params = self.decode(x)
        total = sum(term.log_density(part, params) for term, part in self._split(x))
        return total if self.jeffreys is None else total + self.jeffreys.log_density(params)

    def centre(self) -> Values:
        """Where searches start. Prevalences are mostly small."""
        low = ("prevalence", "correlation", "intercept")
        high = ("sensitivity", "specificity")
        starts = [-4.0 if term.name in low else 3.0 if term.name in high else 0.0 for term in self.terms]
        return np.repeat(starts, [term.size for term in self.terms])


def labels(name: str, shape: tuple[int, ...]) -> list[str]:
    return [name + (str(list(at)) if at else "") for at in np.ndindex(shape)]


def shared(tree: Any) -> Any:
    """With the leading axis of a leaf that a whole batch shares."""
    return jax.tree.map(lambda leaf: namespace(leaf).asarray(leaf)[None], tree)
