"""A prior as a density of unconstrained coordinates, one term a parameter."""

import dataclasses
import itertools
import math
from typing import TYPE_CHECKING, Protocol, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.core.trees import is_traced, namespace, pytree, static
from jaxpool.models.parameters import Parameters

if TYPE_CHECKING:
    from numpyro.distributions import Distribution as Distribution
else:
    Distribution = object  # quadrature must not wait for NumPyro to load

SPREAD_MEAN = 2.0
Named: TypeAlias = dict[str, AnyArray]
Kind = TypeVar("Kind", bound=AnyArray)  # a result is on the host if the argument is
Tree = TypeVar("Tree")


def sigmoid(x: Kind) -> Kind:
    xp = namespace(x)
    return xp.asarray(jax.nn.sigmoid(x)) if is_traced(x) else 1 / (1 + xp.exp(xp.minimum(-x, 700)))


def clamp(x: Kind, lower: float | AnyArray, upper: float | AnyArray) -> Kind:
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

    def decode(self, x: Kind) -> Kind:
        xp = namespace(x)
        match self._sides:
            case True, True:
                return xp.add(self.lower, (self.upper - self.lower) * sigmoid(x))
            case True, False:
                return self.lower + xp.exp(clamp(x, -np.inf, 300))
            case False, True:
                return self.upper - xp.exp(-clamp(x, -300, np.inf))
        return x

    def encode(self, value: Float[HostArray, "*shape"]) -> Float[HostArray, "*shape"]:
        """On the host. Values beyond a bound go to infinity."""
        if not any(self._sides):
            return value
        gaps = value - self.lower, self.upper - value
        with np.errstate(divide="ignore"):
            left, right = (
                np.log(np.maximum(gap, 0)) if has else 0 for gap, has in zip(gaps, self._sides, strict=True)
            )
        return np.subtract(left, right)

    def log_slope(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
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

    def decode(self, x: Float[AnyArray, "*draw coordinate"]) -> Float[AnyArray, "..."]:
        """`x` has any leading axes."""
        return self.scale.decode(x).reshape(x.shape[:-1] + self.shape)

    def parameter(self, x: Float[AnyArray, "*draw coordinate"], earlier: Named) -> Float[AnyArray, "..."]:
        return self.decode(x)

    def log_density(self, x: Float[Array, "coordinate"], earlier: Named) -> Float[Array, ""]:
        return self.scale.log_slope(x).sum()


@pytree
class BetaTerm(Term):
    """Written in logits, since a small shape puts mass nearer to 1 than float64 can hold."""

    shapes: Float[AnyArray, "2"]
    log_normaliser: Float[AnyArray, ""]

    def log_density(self, x: Float[Array, "coordinate"], earlier: Named) -> Float[Array, ""]:
        a, b = self.shapes
        return (-a * jax.nn.softplus(-x) - b * jax.nn.softplus(x) - self.log_normaliser).sum()


@pytree
class SpreadTerm(Term):
    """The correlation d given the prevalence p: sqrt(d / ((1 - d) p (1 - p))) has the `distribution`.

    For a rare trait that spread is the coefficient of variation between clusters, so the prior says the same
    at every prevalence. Any fixed prior on d would imply extreme clustering of a rare enough trait.
    """

    distribution: Distribution | None  # None is the default, an exponential that needs no NumPyro

    def log_density(self, x: Float[Array, "coordinate"], earlier: Named) -> Float[Array, ""]:
        p, cap = clamp(earlier["prevalence"], 1e-300, 1 - 1e-16), self.scale.upper
        # A cap shortens the scale. This is the log of d logit(d) / dx, which without one is 0.
        log_slope = -jax.nn.softplus(x[0] + math.log1p(-cap)) if cap < 1 else 0.0
        log_spread = (x[0] + math.log(cap) + log_slope - jnp.log(p * (1 - p))) / 2
        return (
            self.log_density_of(jnp.exp(clamp(log_spread, -300, 300)), p)
            + log_spread
            + log_slope
            - math.log(2)
        )

    def largest_spread(self, prevalence: Float[AnyArray, ""]) -> Float[Array, ""]:
        """Under a cap on the correlation."""
        p, cap = clamp(prevalence, 1e-100, 1 - 1e-16), self.scale.upper
        return jnp.sqrt(cap / (1 - cap) / (p * (1 - p)))

    def log_density_of(self, spread: Float[Array, ""], prevalence: Float[AnyArray, ""]) -> Float[Array, ""]:
        """A cap truncates it at each prevalence, and so leaves the prior of that as it is."""
        if self.distribution is not None:
            return jnp.asarray(self.distribution.log_prob(spread))
        kept = -jnp.expm1(-self.largest_spread(prevalence) / SPREAD_MEAN) if self.scale.upper < 1 else 1.0
        return -spread / SPREAD_MEAN - jnp.log(SPREAD_MEAN * kept)


def correlation_at(spread: ArrayLike, prevalence: AnyArray) -> AnyArray:
    odds = namespace(spread, prevalence).square(spread) * prevalence * (1 - prevalence)
    return odds / (1 + odds)


@pytree
class DistributionTerm(Term):
    distribution: Distribution

    def log_density(self, x: Float[Array, "coordinate"], earlier: Named) -> Float[Array, ""]:
        value = self.decode(x)
        # Rounding can land on a bound, where a density may be infinite.
        inside = ((value > self.scale.lower) & (value < self.scale.upper)).all()
        return jnp.where(
            inside, self.distribution.log_prob(value).sum() + self.scale.log_slope(x).sum(), -jnp.inf
        )


@pytree
class BoundedSpreadTerm(DistributionTerm):
    """The coordinate is the spread's own, since in the correlation's the bound would be a wall."""

    def parameter(self, x: Float[AnyArray, "*draw coordinate"], earlier: Named) -> Float[AnyArray, "..."]:
        return correlation_at(self.decode(x), earlier["prevalence"])


@pytree
class SimplexTerm(Term):
    """Shares that sum to 1. The coordinates are their log-ratios to the last."""

    distribution: Distribution

    @property
    def size(self) -> int:
        return self.shape[0] - 1

    def decode(self, x: Float[AnyArray, "*draw coordinate"]) -> Float[AnyArray, "..."]:
        xp = namespace(x)
        logs = xp.concatenate([x, xp.zeros_like(x[..., :1])], axis=-1)
        weights = jax.nn.softmax(logs) if is_traced(x) else np.exp(logs - logs.max(-1, keepdims=True))
        return weights / weights.sum(-1, keepdims=True)

    def log_density(self, x: Float[Array, "coordinate"], earlier: Named) -> Float[Array, ""]:
        shares = self.decode(x)
        return self.distribution.log_prob(shares) + jnp.log(shares).sum()


class Factor(Protocol):
    """A joint density of some parameters, up to a constant."""

    @property
    def parameters(self) -> Parameters: ...

    @property
    def cost(self) -> int: ...

    def log_density(self, params: Named) -> Float[Array, ""]: ...


@pytree
class Prior:
    """`jeffreys`, if there is one, multiplies the flat terms."""

    terms: tuple[Term, ...]
    jeffreys: Factor | None = None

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
        return self.size <= 2 and not any(
            isinstance(term, SimplexTerm | BoundedSpreadTerm) for term in self.terms
        )

    def _places(self) -> list[tuple[Term, slice]]:
        stops = itertools.accumulate(term.size for term in self.terms)
        return [(term, slice(stop - term.size, stop)) for term, stop in zip(self.terms, stops, strict=True)]

    def decode(self, x: Float[AnyArray, "*draw coordinate"]) -> Named:
        params: Named = {}
        for term, at in self._places():
            params[term.name] = term.parameter(x[..., at], params)
        return params

    def log_density(self, x: Float[Array, "coordinate"]) -> Float[Array, ""]:
        params = self.decode(x)
        total = jnp.asarray(sum(term.log_density(x[at], params) for term, at in self._places()))
        return total if self.jeffreys is None else total + self.jeffreys.log_density(params)

    def centre(self) -> Float[HostArray, "coordinate"]:
        """Where searches start. Prevalences are mostly small."""
        low = ("prevalence", "correlation", "intercept", "first", "second_if_not_first")
        high = ("sensitivity", "specificity")
        starts = [-4.0 if term.name in low else 3.0 if term.name in high else 0.0 for term in self.terms]
        return np.repeat(starts, [term.size for term in self.terms])


def labels(name: str, shape: tuple[int, ...]) -> list[str]:
    return [name + (str(list(at)) if at else "") for at in np.ndindex(shape)]


def shared(tree: Tree) -> Tree:
    """With the leading axis of a leaf that a whole batch shares."""
    return jax.tree.map(lambda leaf: namespace(leaf).asarray(leaf)[None], tree)
