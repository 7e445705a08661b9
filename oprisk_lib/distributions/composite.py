"""Severities made from others: truncated, mixed, spliced, rescaled, capped or blended."""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from oprisk_lib.distributions.base import (
    KNOT_PROBABILITIES,
    Array,
    Severity,
    integrate,
    log1mexp,
    range_spec,
)
from oprisk_lib.distributions.families import Family

_TINY = np.finfo(float).tiny
_HUGE = np.finfo(float).max


def truncate(severity: Severity, threshold: float = 0.0, upper: float = np.inf) -> Severity:
    """The distribution of `severity`, conditional on threshold <= X <= upper.

    Returns `severity` itself if the range covers its whole support.
    """
    start = severity.start if isinstance(severity, Family) else 0.0
    return (
        severity
        if threshold <= start and upper == np.inf
        else Truncated(severity, threshold, upper)
    )


@dataclass(frozen=True)
class Truncated(Severity):
    """The continuous distribution `base`, conditional on threshold <= X <= upper."""

    base: Severity
    threshold: float
    upper: float = np.inf

    @cached_property
    def log_mass(self) -> Array:
        """log P(threshold <= X <= upper) under the untruncated distribution."""
        return self._log_mass_above(self.threshold)

    def _log_mass_above(self, x: ArrayLike) -> Array:
        above = self.base.logsf(x)
        if self.upper == np.inf:
            return above
        with np.errstate(invalid="ignore"):  # Both are -inf beyond a distribution's end point.
            return above + log1mexp(np.fmin(self.base.logsf(self.upper) - above, 0))

    def logpdf(self, x: ArrayLike) -> Array:
        x = np.asarray(x, float)
        inside = (x >= self.threshold) & (x <= self.upper)
        density = self.base.logpdf(x) - self.log_mass
        return density if inside.all() else np.where(inside, density, -np.inf)

    def logsf(self, x: ArrayLike) -> Array:
        above = self._log_mass_above(np.clip(x, self.threshold, self.upper))
        return np.minimum(above - self.log_mass, 0)

    def isf(self, q: ArrayLike) -> Array:
        beyond = 0.0 if self.upper == np.inf else self.base.sf(self.upper)
        unconditional = np.minimum(beyond + np.asarray(q, float) * np.exp(self.log_mass), 1)
        return np.clip(self.base.isf(unconditional), self.threshold, self.upper)

    def mean_above(self, x: float) -> float:
        x = max(x, self.threshold)
        if self.upper == np.inf:
            return self.base.mean_above(x) / float(np.exp(self.log_mass))
        # A difference of partial means would fail where the untruncated mean is infinite.
        return self._bounded_mean_above(x, self.upper)

    def knots(self) -> Array:
        ends = [self.threshold] if self.upper == np.inf else [self.threshold, self.upper]
        return np.concatenate([ends, self.isf(KNOT_PROBABILITIES), self.base.knots()])

    def spec(self) -> dict[str, Any]:
        return self.base.spec() | range_spec(self.threshold, self.upper)


@dataclass(frozen=True)
class Mixture(Severity):
    """A loss comes from `components[i]` with probability `weights[i]`."""

    weights: tuple[Any, ...]
    components: tuple[Severity, ...]

    def _parts(self) -> "zip[tuple[Any, Severity]]":
        return zip(self.weights, self.components, strict=True)

    def logpdf(self, x: ArrayLike) -> Array:
        return reduce(np.logaddexp, (np.log(w) + part.logpdf(x) for w, part in self._parts()))

    def logsf(self, x: ArrayLike) -> Array:
        logs = [(weight, part.logsf(x)) for weight, part in self._parts()]
        below = sum(weight * -np.expm1(logsf) for weight, logsf in logs)
        above = reduce(np.logaddexp, (np.log(weight) + logsf for weight, logsf in logs))
        return np.where(below < 0.5, np.log1p(-np.minimum(below, 0.5)), above)

    def sf(self, x: ArrayLike) -> Array:
        return reduce(np.add, (weight * part.sf(x) for weight, part in self._parts()))

    def isf(self, q: ArrayLike) -> Array:
        q = np.asarray(q, float)
        return self.quantile_among(q, [part.isf(q) for part in self.components])

    def quantile_among(self, q: Array, amounts: list[Array]) -> Array:
        """The amounts exceeded with probabilities `q`, given `amounts` that bracket them.

        Bisects on the log scale between the least and the greatest of `amounts`, which also works
        at an atom.
        """
        bracket = np.clip(amounts, _TINY, _HUGE)
        low, high = bracket.min(axis=0), bracket.max(axis=0)
        for _ in range(64):
            middle = np.sqrt(low) * np.sqrt(high)
            short = self.sf(middle) > q
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return np.where(q > 0, high, np.max(amounts, axis=0))

    def mean_above(self, x: float) -> float:
        return float(sum(weight * part.mean_above(x) for weight, part in self._parts()))

    def knots(self) -> Array:
        return np.concatenate([part.knots() for part in self.components])

    def spec(self) -> dict[str, Any]:
        components = [{"weight": float(weight)} | part.spec() for weight, part in self._parts()]
        return {"family": "mixture", "components": components}


class Splice(Mixture):
    """A `body` below a splice point, and above it a `tail` with probability `tail_weight`."""

    def __init__(self, body: Severity, tail: Severity, tail_weight: float) -> None:
        super().__init__((1 - tail_weight, tail_weight), (body, tail))

    def isf(self, q: ArrayLike) -> Array:
        (body_weight, body), (tail_weight, tail) = self._parts()
        q = np.asarray(q, float)
        in_body = body.isf(np.clip((q - tail_weight) / body_weight, 0, 1))
        return np.where(q < tail_weight, tail.isf(np.minimum(q / tail_weight, 1)), in_body)

    def spec(self) -> dict[str, Any]:
        body, tail = (part.spec() for part in self.components)
        return {"family": "splice", "tail_weight": self.weights[1], "body": body, "tail": tail}


@dataclass(frozen=True)
class Affine(Severity):
    """The distribution of shift + factor X, where X follows `base`, factor > 0 and shift >= 0."""

    base: Severity
    factor: float = 1.0
    shift: float = 0.0

    def _transformed(self, x: Array) -> Array:
        with np.errstate(over="ignore"):
            return self.shift + self.factor * x

    def _original(self, x: ArrayLike) -> Array:
        """The inverse transform, rounded up so that it never falls just short of an atom."""
        with np.errstate(over="ignore"):
            return (np.asarray(x, float) * (1 + 1e-15) - self.shift) / self.factor

    def logpdf(self, x: ArrayLike) -> Array:
        return self.base.logpdf(self._original(x)) - np.log(self.factor)

    def logsf(self, x: ArrayLike) -> Array:
        return self.base.logsf(self._original(x))

    def sf(self, x: ArrayLike) -> Array:
        return self.base.sf(self._original(x))

    def isf(self, q: ArrayLike) -> Array:
        return self._transformed(self.base.isf(q))

    def mean_above(self, x: float) -> float:
        above = self.base.mean_above(max(float(self._original(x)), 0.0))
        return self.shift * float(self.sf(x)) + self.factor * above

    def knots(self) -> Array:
        return self._transformed(np.append(self.base.knots(), 0.0))

    def spec(self) -> dict[str, Any]:
        return {
            "family": "affine",
            "factor": float(self.factor),
            "shift": float(self.shift),
            "law": self.base.spec(),
        }


@dataclass(frozen=True)
class Capped(Severity):
    """The distribution of min(X, cap), where X follows `base`: a larger loss costs the cap."""

    base: Severity
    cap: float

    def logpdf(self, x: ArrayLike) -> Array:
        return np.where(np.less(x, self.cap), self.base.logpdf(x), -np.inf)

    def logsf(self, x: ArrayLike) -> Array:
        return np.where(np.less(x, self.cap), self.base.logsf(x), -np.inf)

    def isf(self, q: ArrayLike) -> Array:
        return np.minimum(self.base.isf(q), self.cap)

    def mean_above(self, x: float) -> float:
        return self._bounded_mean_above(x, self.cap)

    @cached_property
    def _knots(self) -> Array:
        """A knot just under the cap lets the quadrature resolve the atom there."""
        knots = self.base.knots()
        return np.append(knots[knots < self.cap], [self.cap * (1 - 1e-12), self.cap])

    def knots(self) -> Array:
        return self._knots

    def spec(self) -> dict[str, Any]:
        return {"family": "capped", "cap": float(self.cap), "law": self.base.spec()}


@dataclass(frozen=True)
class Blend(Severity):
    """An `internal` distribution whose tail is mixed with an `external` one.

    The external distribution starts at the `threshold` t. Below t the blend is the internal
    distribution. From t up,

        P(X > x) = (1 - weight) S_internal(x) + weight S_internal(t) S_external(x).
    """

    internal: Severity
    external: Severity
    threshold: float
    weight: float

    @cached_property
    def share_above(self) -> float:
        """P(X > threshold): the share of losses that the external distribution affects."""
        return float(self.internal.sf(self.threshold))

    @cached_property
    def _above(self) -> Mixture:
        """The blend from the threshold up, as a mixture whose weights add up to under 1."""
        weights = (1 - self.weight, self.weight * self.share_above)
        parts = zip(weights, (self.internal, self.external), strict=True)
        kept = [part for part in parts if part[0] > 0] or [(1.0, self.internal)]
        return Mixture(*zip(*kept, strict=True))

    def logpdf(self, x: ArrayLike) -> Array:
        return np.where(np.less(x, self.threshold), self.internal.logpdf(x), self._above.logpdf(x))

    def sf(self, x: ArrayLike) -> Array:
        return np.where(np.less(x, self.threshold), self.internal.sf(x), self._above.sf(x))

    def logsf(self, x: ArrayLike) -> Array:
        parts = zip(self._above.weights, self._above.components, strict=True)
        above = np.logaddexp.reduce([np.log(weight) + part.logsf(x) for weight, part in parts])
        return np.where(np.less(x, self.threshold), self.internal.logsf(x), np.minimum(above, 0))

    def isf(self, q: ArrayLike) -> Array:
        q = np.asarray(q, float)
        amounts = np.array(self.internal.isf(q))
        beyond = q < self.share_above
        if self.weight > 0 and beyond.any():
            external = self.external.isf(q[beyond] / self.share_above)
            if self.weight < 1:
                external = self._above.quantile_among(q[beyond], [amounts[beyond], external])
            amounts[beyond] = external
        return amounts

    def mean_above(self, x: float) -> float:
        if x >= self.threshold:
            return self._above.mean_above(x)
        # By parts, as a difference of partial means fails where the internal mean is infinite.
        area = integrate(self.sf, np.array([x, self.threshold]), self.internal.knots())[0]
        ends = x * self.sf(x) - self.threshold * self.sf(self.threshold)
        return float(area + ends) + self._above.mean_above(self.threshold)

    def knots(self) -> Array:
        return np.concatenate([[self.threshold], self.internal.knots(), self.external.knots()])

    def spec(self) -> dict[str, Any]:
        return {
            "family": "blend",
            "threshold": float(self.threshold),
            "weight": float(self.weight),
            "internal": self.internal.spec(),
            "external": self.external.spec(),
        }
