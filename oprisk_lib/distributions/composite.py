"""Severity distributions made from other distributions or from the losses themselves."""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from oprisk_lib.distributions.base import KNOT_PROBABILITIES, Array, Severity, integrate, log1mexp
from oprisk_lib.distributions.families import Family

_TINY, _HUGE = np.finfo(float).tiny, np.finfo(float).max


def truncate(law: Severity, threshold: float = 0.0, upper: float = np.inf) -> Severity:
    """`law` given threshold <= X <= upper; the distribution itself where that changes nothing."""
    start = law.start if isinstance(law, Family) else 0.0
    return law if threshold <= start and upper == np.inf else Truncated(law, threshold, upper)


@dataclass(frozen=True)
class Truncated(Severity):
    """A continuous distribution given threshold <= X <= upper."""

    law: Severity
    threshold: float
    upper: float = np.inf

    @cached_property
    def log_mass(self) -> Array:
        """Log of the probability that the untruncated distribution gives to the range."""
        return self._log_mass_above(self.threshold)

    def _log_mass_above(self, x: ArrayLike) -> Array:
        above = self.law.logsf(x)
        if self.upper == np.inf:
            return above
        with np.errstate(invalid="ignore"):  # Both are -inf beyond a distribution's end point.
            return above + log1mexp(np.fmin(self.law.logsf(self.upper) - above, 0))

    def logpdf(self, x: ArrayLike) -> Array:
        x = np.asarray(x, float)
        inside = (x >= self.threshold) & (x <= self.upper)
        density = self.law.logpdf(x) - self.log_mass
        return density if inside.all() else np.where(inside, density, -np.inf)

    def logsf(self, x: ArrayLike) -> Array:
        above = self._log_mass_above(np.clip(x, self.threshold, self.upper))
        return np.minimum(above - self.log_mass, 0)

    def isf(self, q: ArrayLike) -> Array:
        beyond = 0.0 if self.upper == np.inf else self.law.sf(self.upper)
        unconditional = np.minimum(beyond + np.asarray(q, float) * np.exp(self.log_mass), 1)
        return np.clip(self.law.isf(unconditional), self.threshold, self.upper)

    def mean_above(self, x: float) -> float:
        x = max(x, self.threshold)
        if self.upper == np.inf:
            return self.law.mean_above(x) / float(np.exp(self.log_mass))
        if x >= self.upper:
            return 0.0
        # A difference of partial means fails where the untruncated mean is infinite.
        return float(
            x * self.sf(x) + integrate(self.sf, np.array([x, self.upper]), self.knots())[0]
        )

    def knots(self) -> Array:
        ends = [self.threshold] if self.upper == np.inf else [self.threshold, self.upper]
        return np.concatenate([ends, self.isf(KNOT_PROBABILITIES), self.law.knots()])

    def spec(self) -> dict[str, Any]:
        limits = {"threshold": float(self.threshold), "upper": float(self.upper)}
        return self.law.spec() | {key: x for key, x in limits.items() if 0 < x < np.inf}


@dataclass(frozen=True)
class Mixture(Severity):
    """A loss comes from `components[i]` with probability `weights[i]`."""

    weights: tuple[Any, ...]
    components: tuple[Severity, ...]

    def _parts(self) -> "zip[tuple[Any, Severity]]":
        return zip(self.weights, self.components, strict=True)

    def logpdf(self, x: ArrayLike) -> Array:
        return reduce(np.logaddexp, (np.log(w) + law.logpdf(x) for w, law in self._parts()))

    def logsf(self, x: ArrayLike) -> Array:
        logs = [(weight, law.logsf(x)) for weight, law in self._parts()]
        below = sum(weight * -np.expm1(logsf) for weight, logsf in logs)
        above = reduce(np.logaddexp, (np.log(weight) + logsf for weight, logsf in logs))
        return np.where(below < 0.5, np.log1p(-np.minimum(below, 0.5)), above)

    def sf(self, x: ArrayLike) -> Array:
        return reduce(np.add, (weight * law.sf(x) for weight, law in self._parts()))

    def isf(self, q: ArrayLike) -> Array:
        q = np.asarray(q, float)
        return self.quantile_among(q, [law.isf(q) for law in self.components])

    def quantile_among(self, q: Array, amounts: list[Array]) -> Array:
        """Geometric bisection between the least and greatest `amounts`, which copes with atoms."""
        bracket = np.clip(amounts, _TINY, _HUGE)
        low, high = bracket.min(axis=0), bracket.max(axis=0)
        for _ in range(64):
            middle = np.sqrt(low) * np.sqrt(high)
            short = self.sf(middle) > q
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return np.where(q > 0, high, np.max(amounts, axis=0))

    def mean_above(self, x: float) -> float:
        return float(sum(weight * law.mean_above(x) for weight, law in self._parts()))

    def knots(self) -> Array:
        return np.concatenate([law.knots() for law in self.components])

    def spec(self) -> dict[str, Any]:
        components = [{"weight": float(weight)} | law.spec() for weight, law in self._parts()]
        return {"family": "mixture", "components": components}


class Splice(Mixture):
    """A body that ends where a tail begins: a mixture of two distributions that do not overlap."""

    def __init__(self, body: Severity, tail: Severity, tail_weight: float) -> None:
        super().__init__((1 - tail_weight, tail_weight), (body, tail))

    def isf(self, q: ArrayLike) -> Array:
        (body_weight, body), (tail_weight, tail) = self._parts()
        q = np.asarray(q, float)
        in_body = body.isf(np.clip((q - tail_weight) / body_weight, 0, 1))
        return np.where(q < tail_weight, tail.isf(np.minimum(q / tail_weight, 1)), in_body)

    def spec(self) -> dict[str, Any]:
        body, tail = (law.spec() for law in self.components)
        return {"family": "splice", "tail_weight": self.weights[1], "body": body, "tail": tail}


class Empirical(Severity):
    """Each observed amount with equal probability."""

    def __init__(self, amounts: ArrayLike) -> None:
        self.amounts = np.sort(np.asarray(amounts, float))

    def _count_up_to(self, x: ArrayLike) -> Any:
        return np.searchsorted(self.amounts, np.asarray(x, float), side="right")

    def logpdf(self, x: ArrayLike) -> Array:
        ties = self._count_up_to(x) - np.searchsorted(self.amounts, np.asarray(x, float))
        with np.errstate(divide="ignore"):
            return np.log(ties / len(self.amounts))

    def logsf(self, x: ArrayLike) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self.sf(x))

    def sf(self, x: ArrayLike) -> Array:
        return (len(self.amounts) - self._count_up_to(x)) / len(self.amounts)

    def isf(self, q: ArrayLike) -> Array:
        size = len(self.amounts)
        above = np.floor(np.asarray(q, float) * size * (1 + 1e-14)).astype(np.int64)
        return self.amounts[np.maximum(size - 1 - above, 0)]

    def mean_above(self, x: float) -> float:
        return float(self.amounts[self._count_up_to(x) :].sum() / len(self.amounts))

    def knots(self) -> Array:
        return self.amounts

    def spec(self) -> dict[str, Any]:
        return {"family": "empirical", "amounts": self.amounts.tolist()}
