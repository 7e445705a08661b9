"""A severity that is given by a table of its quantiles."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import exprel

from oprisk_lib.distributions.base import Array, Severity

_BEYOND = 1e4  # In log survival: further than a floating-point chance can go.


class Tabulated(Severity):
    """Each of the ascending `amounts` is exceeded with its chance in `survival`, which starts at 1.

    Between two amounts the survival function is straight on log scales, and an amount that is
    repeated is an atom. Beyond the last it is a Pareto tail of this `shape`.
    """

    def __init__(self, amounts: ArrayLike, survival: ArrayLike, shape: float) -> None:
        self.amounts, self.survival = np.asarray(amounts, float), np.asarray(survival, float)
        self.shape = float(shape)
        logs, depths = np.log(self.amounts), -np.log(self.survival)
        self._logs = np.append(logs, logs[-1] + shape * _BEYOND)
        self._depths = np.append(depths, depths[-1] + _BEYOND)

    @np.errstate(divide="ignore")
    def logpdf(self, x: ArrayLike) -> Array:
        """A density: it says nothing of atoms."""
        logs = np.log(np.maximum(x, np.finfo(float).tiny))
        slopes = np.log(np.diff(self._depths)) - np.log(np.diff(self._logs))
        piece = np.searchsorted(self._logs, logs, side="right")
        return np.pad(slopes, 1, constant_values=-np.inf)[piece] + self.logsf(x) - logs

    @np.errstate(divide="ignore")
    def logsf(self, x: ArrayLike) -> Array:
        return -np.interp(np.log(np.maximum(x, 0)), self._logs, self._depths, right=np.inf)

    @np.errstate(divide="ignore", over="ignore")
    def isf(self, q: ArrayLike) -> Array:
        return np.exp(np.interp(-np.log(q), self._depths, self._logs, right=np.inf))

    def mean_above(self, x: float) -> float:
        if self.shape >= 1:
            return np.inf
        if np.isinf(start := -float(self.logsf(x))):
            return 0.0
        depths = np.append(start, self._depths[:-1][self._depths[:-1] > start])
        # The mean is the integral of amount times survival over the depth, and the log of that
        # product is straight between two depths.
        heights = np.interp(depths, self._depths, self._logs) - depths
        pieces = np.exp(heights[:-1]) * np.diff(depths) * exprel(np.diff(heights))
        return float(pieces.sum() + np.exp(heights[-1]) / (1 - self.shape))

    def knots(self) -> Array:
        return np.concatenate([self.amounts, super().knots()])

    def spec(self) -> dict[str, Any]:
        table = {"amounts": self.amounts.tolist(), "survival": self.survival.tolist()}
        return {"family": "tabulated", "shape": self.shape} | table
