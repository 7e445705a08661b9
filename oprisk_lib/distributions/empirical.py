"""Severities that are given by data or by a table, with no parametric form."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import exprel

from oprisk_lib.distributions.base import Array, DirectSurvival, Severity, range_spec
from oprisk_lib.distributions.composite import Splice


class Empirical(DirectSurvival):
    """The empirical distribution: each of the observed `amounts` with equal probability."""

    def __init__(self, amounts: ArrayLike) -> None:
        self.amounts = np.sort(np.asarray(amounts, float))

    def _count_up_to(self, x: ArrayLike) -> Any:
        return np.searchsorted(self.amounts, np.asarray(x, float), side="right")

    def logpdf(self, x: ArrayLike) -> Array:
        ties = self._count_up_to(x) - np.searchsorted(self.amounts, np.asarray(x, float))
        with np.errstate(divide="ignore"):
            return np.log(ties / len(self.amounts))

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


class Smoothed(DirectSurvival):
    """The empirical distribution function, interpolated linearly between its jumps' midpoints.

    The first and last segments are extended to 0 and 1, and steepened if they would pass
    `threshold` or `upper`. An amount on one of those limits keeps half its probability as an atom.
    """

    def __init__(self, amounts: ArrayLike, threshold: float = 0.0, upper: float = np.inf) -> None:
        self.amounts = np.sort(np.asarray(amounts, float))
        self.threshold = threshold
        self.upper = upper
        values, repeats = np.unique(self.amounts, return_counts=True)
        survival = (len(self.amounts) - repeats.cumsum() + repeats / 2) / len(self.amounts)
        slopes = np.diff(values) / -np.diff(survival) if len(values) > 1 else np.zeros(1)
        start = max(values[0] - slopes[0] * (1 - survival[0]), threshold)
        end = min(values[-1] + slopes[-1] * survival[-1], upper)
        self._nodes = np.concatenate([[start], values, [end]])
        self._survival = np.concatenate([[1], survival, [0]])

    def logpdf(self, x: ArrayLike) -> Array:
        with np.errstate(divide="ignore"):
            logs = np.log(-np.diff(self._survival)) - np.log(np.diff(self._nodes))
        piece = np.searchsorted(self._nodes, np.asarray(x, float), side="right")
        return np.pad(logs, 1, constant_values=-np.inf)[piece]

    def sf(self, x: ArrayLike) -> Array:
        return np.interp(np.asarray(x, float), self._nodes, self._survival)

    def isf(self, q: ArrayLike) -> Array:
        return np.interp(-np.asarray(q, float), -self._survival, self._nodes)

    def mean_above(self, x: float) -> float:
        return self._bounded_mean_above(x, self._nodes[-1], self._nodes)

    def knots(self) -> Array:
        """A knot just under the end lets the quadrature resolve any atom there."""
        return np.append(self._nodes, self._nodes[-1] * (1 - 1e-12))

    def spec(self) -> dict[str, Any]:
        limits = range_spec(self.threshold, self.upper)
        return {"family": "smoothed"} | limits | {"amounts": self.amounts.tolist()}


_BEYOND = 1e4  # A cumulative hazard beyond any probability that a float can hold.


class Tabulated(Severity):
    """A distribution given by a table: P(X > amounts[i]) = survival[i].

    `amounts` ascend, and `survival` falls from 1. Between two amounts the survival function is
    linear on log-log scales, and a repeated amount is an atom. Beyond the last amount it is
    proportional to x^(-1 / shape).
    """

    def __init__(self, amounts: ArrayLike, survival: ArrayLike, shape: float) -> None:
        self.amounts = np.asarray(amounts, float)
        self.survival = np.asarray(survival, float)
        self.shape = float(shape)
        logs = np.log(self.amounts)
        hazards = -np.log(self.survival)
        self._logs = np.append(logs, logs[-1] + shape * _BEYOND)
        self._hazards = np.append(hazards, hazards[-1] + _BEYOND)

    @np.errstate(divide="ignore")
    def logpdf(self, x: ArrayLike) -> Array:
        logs = np.log(np.maximum(x, np.finfo(float).tiny))
        slopes = np.log(np.diff(self._hazards)) - np.log(np.diff(self._logs))
        piece = np.searchsorted(self._logs, logs, side="right")
        return np.pad(slopes, 1, constant_values=-np.inf)[piece] + self.logsf(x) - logs

    @np.errstate(divide="ignore")
    def logsf(self, x: ArrayLike) -> Array:
        return -np.interp(np.log(np.maximum(x, 0)), self._logs, self._hazards, right=np.inf)

    @np.errstate(divide="ignore", over="ignore")
    def isf(self, q: ArrayLike) -> Array:
        return np.exp(np.interp(-np.log(q), self._hazards, self._logs, right=np.inf))

    def mean_above(self, x: float) -> float:
        if self.shape >= 1:
            return np.inf
        start = -float(self.logsf(x))
        if np.isinf(start):
            return 0.0
        hazards = np.append(start, self._hazards[:-1][self._hazards[:-1] > start])
        # E[X; X > x] is the integral of x exp(-H) over the cumulative hazard H, and the log of
        # that integrand is linear between two rows of the table.
        heights = np.interp(hazards, self._hazards, self._logs) - hazards
        pieces = np.exp(heights[:-1]) * np.diff(hazards) * exprel(np.diff(heights))
        return float(pieces.sum() + np.exp(heights[-1]) / (1 - self.shape))

    def knots(self) -> Array:
        return np.concatenate([self.amounts, super().knots()])

    def spec(self) -> dict[str, Any]:
        table = {"amounts": self.amounts.tolist(), "survival": self.survival.tolist()}
        return {"family": "tabulated", "shape": self.shape} | table


MOST_ATOMS = 1024


class Atoms(DirectSurvival):
    """A discrete distribution on the ascending `amounts`, with probabilities `chances`."""

    def __init__(self, amounts: Array, chances: Array) -> None:
        self.amounts = amounts[chances > 0]
        self.chances = chances[chances > 0]
        self._above = np.append(self.chances[::-1].cumsum()[::-1], 0)

    def logpdf(self, x: ArrayLike) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self.sf(np.nextafter(x, 0)) - self.sf(x))

    def sf(self, x: ArrayLike) -> Array:
        return self._above[np.searchsorted(self.amounts, np.asarray(x, float), side="right")]

    def isf(self, q: ArrayLike) -> Array:
        return self.amounts[np.searchsorted(-self._above[1:], -np.asarray(q, float))]

    def mean_above(self, x: float) -> float:
        return float(np.sum((self.amounts * self.chances)[self.amounts > x]))

    def knots(self) -> Array:
        return self.amounts

    def spec(self) -> dict[str, Any]:
        pairs = zip(self.chances.tolist(), self.amounts.tolist(), strict=True)
        parts = [{"weight": weight} | Empirical([amount]).spec() for weight, amount in pairs]
        return {"family": "mixture", "components": parts}


def merged(amounts: Array) -> Atoms:
    """Sorted `amounts` condensed to at most `MOST_ATOMS` atoms, with the same mean.

    Neighbouring amounts are replaced by their mean, in groups that shrink towards the top. The
    largest hundred or so are kept as they are.
    """
    size = len(amounts)
    firsts = np.unique(size - np.geomspace(1, size, MOST_ATOMS).round().astype(np.intp))
    members = np.diff(firsts, append=size)
    return Atoms(np.add.reduceat(amounts, firsts) / members, members / size)


def with_merged_body(severity: Severity) -> Severity:
    """`severity`, with its body `merged` if it is a splice with a large empirical body."""
    if not isinstance(severity, Splice):
        return severity
    body, tail = severity.components
    if isinstance(body, Empirical | Smoothed) and len(body.amounts) > MOST_ATOMS:
        return Splice(merged(body.amounts), tail, severity.weights[1])
    return severity
