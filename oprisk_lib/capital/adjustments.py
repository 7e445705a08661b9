"""From the model's capital to the adjusted capital: scores, insurance, and expected loss."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from oprisk_lib.capital.allocation import apportion
from oprisk_lib.distributions import Array


@dataclass(frozen=True)
class Adjustments:
    """Each step is None if the study does not take it.

    `scored` is capital after the business-environment scores, `offered` the relief that insurance
    gives before the `cap`, and `provided` the expected loss that provisions are to cover.
    """

    car: float
    scored: float | None = None
    offered: float | None = None
    cap: float = 0.0
    provided: float | None = None

    @property
    def gross(self) -> float:
        return self.car if self.scored is None else self.scored

    @property
    def relief(self) -> float:
        return min(self.offered or 0.0, self.cap * self.gross)

    @property
    def net(self) -> float:
        return self.gross - self.relief

    @property
    def deducted(self) -> float:
        """An infinite expected loss cannot be provided for, so nothing comes off."""
        usable = self.provided and np.isfinite(self.provided)
        return min(self.provided or 0.0, self.net) if usable else 0.0

    @property
    def adjusted_car(self) -> float:
        return self.net - self.deducted

    def steps(self, stages: Mapping[str, float]) -> list[dict[str, Any]]:
        """Capital after each step, beginning with the `stages` that led to the model."""
        taken = [
            ("Business-environment scores on capital", self.scored, self.gross),
            ("Less insurance relief", self.offered, self.net),
            ("Less expected loss", self.provided, self.adjusted_car),
        ]
        rows = [*stages.items(), *((title, car) for title, used, car in taken if used is not None)]
        return [{"title": title, "car": float(car)} for title, car in rows]


def scored(capital: pd.Series, factors: pd.Series | None) -> pd.Series:
    """Each cell's capital times its factor, which is 1 for a cell that has none."""
    return capital if factors is None else capital * factors.reindex(capital.index, fill_value=1.0)


def adjusted_cells(
    allocation: pd.DataFrame,
    adjustments: Adjustments,
    factors: pd.Series | None,
    insured: Iterable[tuple[str, str]],
) -> Array:
    """Each cell bears its own factor and expected loss, and the `insured` cells share the relief.

    No cell goes under zero, and the cells add up to the adjusted capital exactly.
    """
    if factors is None and adjustments.adjusted_car == adjustments.car:
        return allocation["car"].to_numpy()
    capital = scored(allocation["car"], factors).to_numpy()
    covered = capital * allocation.index.isin(list(insured))
    left = capital - apportion(adjustments.relief, covered if covered.any() else capital)
    if adjustments.deducted:
        left -= apportion(adjustments.deducted, allocation["expected_loss"])
    return apportion(adjustments.adjusted_car, np.maximum(left, 0) if left.max() > 0 else capital)
