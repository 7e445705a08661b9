"""The interface of every severity distribution, and the quadrature that the engines use."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit

from oprisk_lib import formats
from oprisk_lib.representation import Card, Shown

Array = NDArray[np.floating]

# Survival probabilities from 1 - 1e-13 to 1e-30. They are dense enough that a survival function
# is nearly linear between two of its quantiles.
KNOT_PROBABILITIES = expit(np.arange(30.0, -69.0, -0.025))


class Severity(Shown):
    """The distribution of the amount X of one loss.

    Methods take a number or an array, and return an array of the same shape, unless they are
    annotated with `float`. Subclasses define the survival function rather than the distribution
    function, because capital depends on probabilities too small to survive 1 - cdf.
    """

    @abstractmethod
    def logpdf(self, x: ArrayLike) -> Array:
        """The log density at the amounts `x`.

        A discrete distribution returns log P(X = x). One that has both a density and atoms returns
        the density and ignores the atoms.
        """

    @abstractmethod
    def logsf(self, x: ArrayLike) -> Array:
        """log P(X > x) at the amounts `x`, accurate in both tails."""

    @abstractmethod
    def isf(self, q: ArrayLike) -> Array:
        """The inverse survival function: the least x with P(X > x) <= q, for each `q`."""

    @abstractmethod
    def mean_above(self, x: float) -> float:
        """The partial expectation E[X; X > x] for one amount `x`. Infinite if the mean is."""

    @abstractmethod
    def spec(self) -> dict[str, Any]:
        """The distribution as a dictionary in model-file form, which `severity_from_spec` reads."""

    def knots(self) -> Array:
        """Break points for `integrate`: between two, the survival function is nearly linear."""
        return self.isf(KNOT_PROBABILITIES)

    def pdf(self, x: ArrayLike) -> Array:
        """The density at the amounts `x`."""
        return np.exp(self.logpdf(x))

    def sf(self, x: ArrayLike) -> Array:
        """The survival function P(X > x) at the amounts `x`."""
        return np.exp(self.logsf(x))

    def cdf(self, x: ArrayLike) -> Array:
        """The distribution function P(X <= x) at the amounts `x`."""
        return -np.expm1(self.logsf(x))

    def ppf(self, p: ArrayLike) -> Array:
        """The quantiles at the probabilities `p`. Very near 1, `isf(1 - p)` is more accurate."""
        return self.isf(1 - np.asarray(p, float))

    def mean(self) -> float:
        """E[X], which may be infinite."""
        return self.mean_above(0.0)

    def stop_loss(self, x: float) -> float:
        """The stop-loss transform E[max(X - x, 0)] for one amount `x`."""
        return self.mean_above(x) - x * float(self.sf(x))

    def _bounded_mean_above(self, x: float, end: float, knots: Array | None = None) -> float:
        """E[X; X > x] where X <= `end`: x S(x), plus the integral of S from x to `end`."""
        if x >= end:
            return 0.0
        area = integrate(self.sf, np.array([x, end]), self.knots() if knots is None else knots)
        return float(x * self.sf(x) + area[0])

    def brief(self) -> str:
        return in_brief(self.spec())

    def card(self) -> Card:
        quantiles = {
            f"{formats.level(level)} quantile": formats.amount(float(self.ppf(level)))
            for level in (0.5, 0.9, 0.99, 0.999)
        }
        facts = {"Distribution": self.brief(), "Mean": formats.amount(self.mean())}
        return Card("Severity: the size of one loss", facts | quantiles)


class DirectSurvival(Severity):
    """A severity that computes P(X > x) itself, and takes the logarithm of that."""

    @abstractmethod
    def sf(self, x: ArrayLike) -> Array:
        """The survival function P(X > x) at the amounts `x`."""

    def logsf(self, x: ArrayLike) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self.sf(x))


def range_spec(threshold: float, upper: float) -> dict[str, float]:
    """The model-file keys for a range of amounts. Limits of zero and infinity are left out."""
    limits = {"threshold": float(threshold), "upper": float(upper)}
    return {key: limit for key, limit in limits.items() if 0 < limit < np.inf}


def integrate(function: Callable[[Array], Array], edges: Array, knots: Array) -> Array:
    """The integral of `function` over each interval between the ascending `edges`.

    The intervals are split further at the `knots`, and each piece gets a two-point Gauss-Legendre
    rule. No node lies on a break, so a step function that jumps only at knots is integrated
    exactly.
    """
    inner = np.unique(knots[(knots > edges[0]) & (knots < edges[-1])])
    slots = np.searchsorted(edges, inner)
    breaks = np.insert(edges, slots, inner)
    half = np.diff(breaks) / 2
    middle = breaks[:-1] + half
    offset = half / np.sqrt(3)
    pieces = half * (function(middle - offset) + function(middle + offset))
    cells = np.arange(len(edges) - 1)
    return np.add.reduceat(pieces, cells + np.searchsorted(slots, cells, side="right"))


def log1mexp(x: ArrayLike) -> Array:
    """log(1 - exp(x)) for x <= 0, accurate at both ends."""
    x = np.asarray(x, float)
    with np.errstate(divide="ignore"):
        return np.where(x > -np.log(2), np.log(-np.expm1(x)), np.log1p(-np.exp(x)))


MOST_COMPONENTS = 4
_OMITTED_KEYS = ("family", "survival")


def in_brief(spec: dict[str, Any]) -> str:
    """A model-file `spec` as one line, such as `lognormal(mu=7, sigma=2)`. Lists are counted."""
    terms = (_term(name, value) for name, value in spec.items() if name not in _OMITTED_KEYS)
    return f"{spec['family']}({', '.join(terms)})"


def outline(spec: dict[str, Any]) -> str:
    """The families in a model-file `spec`, without parameters: `splice(empirical, gpd)`."""
    parts = [*spec.get("components", ()), *(x for x in spec.values() if isinstance(x, dict))]
    if not parts:
        return spec["family"]
    return f"{spec['family']}({', '.join(map(outline, parts))})"


def _term(name: str, value: Any) -> str:
    if isinstance(value, dict):
        return f"{name}={in_brief(value)}"
    if not isinstance(value, list):
        return f"{name}={value:.6g}"
    if name == "components" and len(value) <= MOST_COMPONENTS:
        return ", ".join(map(in_brief, value))
    return f"{len(value):,} {name}"
