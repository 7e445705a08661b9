"""Severities that restate another: rescaled, shifted, capped, or blended with external losses."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from oprisk_lib.distributions.base import Array, Severity, integrate
from oprisk_lib.distributions.composite import Mixture


@dataclass(frozen=True)
class Affine(Severity):
    """The distribution of shift + factor X, for a positive factor and a shift of zero or more."""

    law: Severity
    factor: float = 1.0
    shift: float = 0.0

    def _restated(self, x: Array) -> Array:
        with np.errstate(over="ignore"):
            return self.shift + self.factor * x

    def _original(self, x: ArrayLike) -> Array:
        """Rounded up, so that an atom's restated amount never falls just short of the atom."""
        with np.errstate(over="ignore"):
            return (np.asarray(x, float) * (1 + 1e-15) - self.shift) / self.factor

    def logpdf(self, x: ArrayLike) -> Array:
        """A density: it says nothing of atoms."""
        return self.law.logpdf(self._original(x)) - np.log(self.factor)

    def logsf(self, x: ArrayLike) -> Array:
        return self.law.logsf(self._original(x))

    def sf(self, x: ArrayLike) -> Array:
        return self.law.sf(self._original(x))

    def isf(self, q: ArrayLike) -> Array:
        return self._restated(self.law.isf(q))

    def mean_above(self, x: float) -> float:
        above = self.law.mean_above(max(float(self._original(x)), 0.0))
        return self.shift * float(self.sf(x)) + self.factor * above

    def knots(self) -> Array:
        return self._restated(np.append(self.law.knots(), 0.0))

    def spec(self) -> dict[str, Any]:
        terms = {"factor": float(self.factor), "shift": float(self.shift)}
        return {"family": "affine"} | terms | {"law": self.law.spec()}


@dataclass(frozen=True)
class Capped(Severity):
    """The distribution of min(X, cap): a larger loss still happens, and costs the cap."""

    law: Severity
    cap: float

    def logpdf(self, x: ArrayLike) -> Array:
        """A density: it says nothing of the atom at the cap."""
        return np.where(np.less(x, self.cap), self.law.logpdf(x), -np.inf)

    def logsf(self, x: ArrayLike) -> Array:
        return np.where(np.less(x, self.cap), self.law.logsf(x), -np.inf)

    def isf(self, q: ArrayLike) -> Array:
        return np.minimum(self.law.isf(q), self.cap)

    def mean_above(self, x: float) -> float:
        if x >= self.cap:
            return 0.0
        return float(x * self.sf(x) + integrate(self.sf, np.array([x, self.cap]), self._knots)[0])

    @cached_property
    def _knots(self) -> Array:
        """The amount just short of the cap marks the foot of its atom."""
        own = self.law.knots()
        return np.append(own[own < self.cap], [self.cap * (1 - 1e-12), self.cap])

    def knots(self) -> Array:
        return self._knots

    def spec(self) -> dict[str, Any]:
        return {"family": "capped", "cap": float(self.cap), "law": self.law.spec()}


@dataclass(frozen=True)
class Blend(Severity):
    """A loss above `threshold` comes from the `external` distribution with probability `weight`.

    The external distribution starts at the threshold. The chance of passing it stays the internal
    distribution's.
    """

    internal: Severity
    external: Severity
    threshold: float
    weight: float

    @cached_property
    def share_above(self) -> float:
        """The share of losses on which the external distribution has a say."""
        return float(self.internal.sf(self.threshold))

    @cached_property
    def _above(self) -> Mixture:
        """Agrees with the blend from the threshold up. Its weights leave out what lies below."""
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
        above = np.logaddexp.reduce([np.log(weight) + law.logsf(x) for weight, law in parts])
        return np.where(np.less(x, self.threshold), self.internal.logsf(x), np.minimum(above, 0))

    def isf(self, q: ArrayLike) -> Array:
        q = np.asarray(q, float)
        amounts, beyond = np.array(self.internal.isf(q)), q < self.share_above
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
        terms = {"threshold": float(self.threshold), "weight": float(self.weight)}
        laws = {"internal": self.internal.spec(), "external": self.external.spec()}
        return {"family": "blend"} | terms | laws
