"""The share of a unit's losses that each period could have recorded."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from oprisk_lib.distributions import Array

Survival = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Recording:
    """`in_force` has a row for each group and a column for each day, of places in `thresholds`.

    `sizes` are the groups' numbers of losses, and `starts` the periods' first days.
    """

    thresholds: Array
    in_force: NDArray[np.intp]
    sizes: Array
    starts: NDArray[np.intp]

    @classmethod
    def of(
        cls, schedule: pd.DataFrame, losses: pd.DataFrame, edges: pd.DatetimeIndex, lowest: float
    ) -> "Recording":
        """For the periods between `edges`. No threshold counts as under the unit's `lowest`."""
        days = pd.date_range(edges[0], edges[-1], inclusive="left")
        counted = losses["date"].between(edges[0], edges[-1], inclusive="left")
        sizes = losses["group"][counted].value_counts()
        amounts = np.array([daily_thresholds(schedule, group, days) for group in sizes.index])
        thresholds, places = np.unique(np.maximum(amounts, lowest), return_inverse=True)
        starts = days.searchsorted(edges[:-1])
        return cls(thresholds, places.reshape(amounts.shape), sizes.to_numpy(float), starts)

    def shares(self, survival: Survival) -> Array:
        """Given the chance of reaching an amount. Each group keeps its part of the whole."""
        return self._by_period(np.maximum(survival(self.thresholds), 1e-12), survival)

    def mean(self, of: Survival, survival: Survival) -> Array:
        """The mean of a function of the threshold, over the losses that each period records."""
        chances = survival(self.thresholds)
        return self._by_period(of(self.thresholds) * chances, survival) / self.shares(survival)

    def _by_period(self, values: Array, survival: Survival) -> Array:
        recorded = np.maximum(survival(self.thresholds), 1e-12)[self.in_force].sum(axis=1)
        parts = self.sizes / recorded
        daily = np.einsum("g,gd->d", parts / parts.sum(), values[self.in_force])
        return np.add.reduceat(daily, self.starts) / np.diff(self.starts, append=len(daily))


def daily_thresholds(schedule: pd.DataFrame, group: str, days: pd.DatetimeIndex) -> Array:
    own = schedule[schedule["group"] == group]
    return own["amount"].to_numpy()[own["start"].searchsorted(days, side="right") - 1]
