"""The empirical distribution with its steps smoothed away."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from oprisk_lib.distributions.base import Array, Severity, integrate


class Smoothed(Severity):
    """Straight lines join the midpoints of the empirical distribution function's jumps.

    The first and last lines run on to 0 and 1, but are steepened if they would pass `threshold`
    or `upper`. An amount on one of those limits keeps half its probability as an atom.
    """

    def __init__(self, amounts: ArrayLike, threshold: float = 0.0, upper: float = np.inf) -> None:
        self.amounts = np.sort(np.asarray(amounts, float))
        self.threshold, self.upper = threshold, upper
        values, repeats = np.unique(self.amounts, return_counts=True)
        survival = (len(self.amounts) - repeats.cumsum() + repeats / 2) / len(self.amounts)
        slopes = np.diff(values) / -np.diff(survival) if len(values) > 1 else np.zeros(1)
        start = max(values[0] - slopes[0] * (1 - survival[0]), threshold)
        end = min(values[-1] + slopes[-1] * survival[-1], upper)
        self._nodes = np.concatenate([[start], values, [end]])
        self._survival = np.concatenate([[1], survival, [0]])

    def logpdf(self, x: ArrayLike) -> Array:
        """A density: it says nothing of atoms."""
        with np.errstate(divide="ignore"):
            logs = np.log(-np.diff(self._survival)) - np.log(np.diff(self._nodes))
        piece = np.searchsorted(self._nodes, np.asarray(x, float), side="right")
        return np.pad(logs, 1, constant_values=-np.inf)[piece]

    def logsf(self, x: ArrayLike) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self.sf(x))

    def sf(self, x: ArrayLike) -> Array:
        return np.interp(np.asarray(x, float), self._nodes, self._survival)

    def isf(self, q: ArrayLike) -> Array:
        return np.interp(-np.asarray(q, float), -self._survival, self._nodes)

    def mean_above(self, x: float) -> float:
        if x >= (end := self._nodes[-1]):
            return 0.0
        return float(x * self.sf(x) + integrate(self.sf, np.array([x, end]), self._nodes)[0])

    def knots(self) -> Array:
        """The amount just short of the end marks the foot of any atom there."""
        return np.append(self._nodes, self._nodes[-1] * (1 - 1e-12))

    def spec(self) -> dict[str, Any]:
        limits = {"threshold": float(self.threshold), "upper": float(self.upper)}
        stated = {key: x for key, x in limits.items() if 0 < x < np.inf}
        return {"family": "smoothed"} | stated | {"amounts": self.amounts.tolist()}
