"""What every severity distribution offers, and the quadrature that the engines build on."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit

from oprisk_lib import formats
from oprisk_lib.distributions.wording import in_brief
from oprisk_lib.representation import Card, Shown

Array = NDArray[np.floating]

# Survival probabilities from 1 - 1e-13 to 1e-30, so close that no distribution bends much between
# two.
KNOT_PROBABILITIES = expit(np.arange(30.0, -69.0, -0.025))


class Severity(Shown):
    """The distribution of one loss. Survival comes first, because capital lives in the far tail."""

    @abstractmethod
    def logpdf(self, x: ArrayLike) -> Array:
        """Log density; for a distribution with atoms, the log probability of `x`."""

    @abstractmethod
    def logsf(self, x: ArrayLike) -> Array:
        """log P(X > x), accurate in both tails."""

    @abstractmethod
    def isf(self, q: ArrayLike) -> Array:
        """The smallest x with P(X > x) <= q."""

    @abstractmethod
    def mean_above(self, x: float) -> float:
        """E[X; X > x], which is infinite when the mean is."""

    @abstractmethod
    def spec(self) -> dict[str, Any]:
        """The distribution as a model file writes it."""

    def knots(self) -> Array:
        """Amounts between which the survival function is smooth and nearly straight."""
        return self.isf(KNOT_PROBABILITIES)

    def pdf(self, x: ArrayLike) -> Array:
        return np.exp(self.logpdf(x))

    def sf(self, x: ArrayLike) -> Array:
        return np.exp(self.logsf(x))

    def cdf(self, x: ArrayLike) -> Array:
        return -np.expm1(self.logsf(x))

    def ppf(self, p: ArrayLike) -> Array:
        return self.isf(1 - np.asarray(p, float))

    def mean(self) -> float:
        return self.mean_above(0.0)

    def brief(self) -> str:
        return in_brief(self.spec())

    def card(self) -> Card:
        quantiles = {
            f"{formats.level(level)} quantile": formats.amount(float(self.ppf(level)))
            for level in (0.5, 0.9, 0.99, 0.999)
        }
        facts = {"Distribution": self.brief(), "Mean": formats.amount(self.mean())}
        return Card("Severity: the size of one loss", facts | quantiles)


def integrate(function: Callable[[Array], Array], edges: Array, knots: Array) -> Array:
    """The integral of `function` between each pair of ascending `edges`.

    Two-point Gauss rules on pieces that break at the edges and at the `knots`. No node lies on a
    break, so a step function with its jumps among the knots is integrated exactly.
    """
    inner = np.unique(knots[(knots > edges[0]) & (knots < edges[-1])])
    slots = np.searchsorted(edges, inner)
    breaks = np.insert(edges, slots, inner)
    half = np.diff(breaks) / 2
    middle, offset = breaks[:-1] + half, half / np.sqrt(3)
    pieces = half * (function(middle - offset) + function(middle + offset))
    cells = np.arange(len(edges) - 1)
    return np.add.reduceat(pieces, cells + np.searchsorted(slots, cells, side="right"))


def log1mexp(x: ArrayLike) -> Array:
    """log(1 - exp(x)) for x <= 0, accurate at both ends."""
    x = np.asarray(x, float)
    with np.errstate(divide="ignore"):
        return np.where(x > -np.log(2), np.log(-np.expm1(x)), np.log1p(-np.exp(x)))
