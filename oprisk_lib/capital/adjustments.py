"""From the model's capital to the adjusted capital: expected loss, scores, and insurance."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from oprisk_lib.capital.allocation import apportion
from oprisk_lib.distributions import Array


@dataclass(frozen=True)
class Adjustments:
    """Each step is None if the study does not take it.

    `provided` is the expected loss that provisions are to cover. It comes off first, as the scores
    and the `cap` are shares of the requirement. `scored` is capital at risk after the scores, and
    `factor` what they do to the rest of it once expected loss is off; if that is None, the same.
    `offered` is the relief that insurance gives before the cap.
    """

    car: float
    scored: float | None = None
    offered: float | None = None
    cap: float = 0.0
    provided: float | None = None
    factor: float | None = None

    @property
    def deducted(self) -> float:
        """An infinite expected loss cannot be provided for, so nothing comes off."""
        usable = self.provided and np.isfinite(self.provided)
        return min(self.provided or 0.0, self.car) if usable else 0.0

    @property
    def requirement(self) -> float:
        """Before scores and insurance."""
        return self.car - self.deducted

    @property
    def gross(self) -> float:
        """Before insurance."""
        if self.scored is None:
            return self.requirement
        if not self.deducted:
            return self.scored
        return self.requirement * (self.factor or self.scored / self.car)

    @property
    def relief(self) -> float:
        return min(self.offered or 0.0, self.cap * self.gross)

    @property
    def net(self) -> float:
        return self.gross - self.relief

    @property
    def adjusted_car(self) -> float:
        return self.net

    def with_scores(self, allocation: pd.DataFrame, factors: pd.Series) -> "Adjustments":
        """Each cell's factor acts on its own part of the requirement."""
        steps = replace(self, scored=float(scored(allocation["car"], factors).sum()))
        if not (self.deducted and self.requirement):
            return steps
        required = scored(_required(allocation, self), factors)
        return replace(steps, factor=float(required.sum() / self.requirement))

    def steps(self, stages: Mapping[str, float]) -> list[dict[str, Any]]:
        """Capital after each step, beginning with the `stages` that led to the model."""
        taken = [
            ("Less expected loss", self.provided, self.requirement),
            ("Business-environment scores on capital", self.scored, self.gross),
            ("Less insurance relief", self.offered, self.net),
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
    capital = scored(_required(allocation, adjustments), factors).to_numpy()
    if factors is None and adjustments.offered is None:
        return capital
    covered = capital * allocation.index.isin(list(insured))
    left = capital - apportion(adjustments.relief, covered if covered.any() else capital)
    return apportion(adjustments.adjusted_car, np.maximum(left, 0) if left.max() > 0 else capital)


def _required(allocation: pd.DataFrame, adjustments: Adjustments) -> pd.Series:
    """Each cell's part of the requirement. One whose mean is above its capital has none."""
    if not adjustments.deducted:
        return allocation["car"]
    left = allocation["car"] - apportion(adjustments.deducted, allocation["expected_loss"])
    weights = left.clip(lower=0) if left.max() > 0 else allocation["car"]
    return pd.Series(apportion(adjustments.requirement, weights), allocation.index)
