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
    """The steps from capital at risk to the adjusted capital. One that is not taken is None.

    Expected loss comes off first, because the scores and the cap apply to what is left.

    Attributes
    ----------
    car
        Capital at risk.
    scored
        Capital at risk after the business-environment scores.
    offered, cap
        The relief that insurance gives, and the largest share of `gross` that may be recognised.
    provided
        The expected loss that provisions are to cover.
    factor
        The scores' factor on `requirement`. If None, it is that on `car`.
    """

    car: float
    scored: float | None = None
    offered: float | None = None
    cap: float = 0.0
    provided: float | None = None
    factor: float | None = None

    @property
    def deducted(self) -> float:
        """The expected loss that comes off. Zero if it is infinite, and at most `car`."""
        usable = self.provided and np.isfinite(self.provided)
        return min(self.provided or 0.0, self.car) if usable else 0.0

    @property
    def requirement(self) -> float:
        """Capital less the expected loss deducted, before scores and insurance."""
        return self.car - self.deducted

    @property
    def gross(self) -> float:
        """The requirement after scores, and before insurance."""
        if self.scored is None:
            return self.requirement
        if not self.deducted:
            return self.scored
        return self.requirement * (self.factor or self.scored / self.car)

    @property
    def relief(self) -> float:
        """The insurance relief that is recognised, after the cap."""
        return min(self.offered or 0.0, self.cap * self.gross)

    @property
    def net(self) -> float:
        """The requirement after insurance."""
        return self.gross - self.relief

    @property
    def adjusted_car(self) -> float:
        """The adjusted capital, which is `net`."""
        return self.net

    def with_scores(self, allocation: pd.DataFrame, factors: pd.Series) -> "Adjustments":
        """These adjustments with each cell's score in `factors` applied to its `allocation`."""
        steps = replace(self, scored=float(scored(allocation["car"], factors).sum()))
        if not (self.deducted and self.requirement):
            return steps
        required = scored(_required(allocation, self), factors)
        return replace(steps, factor=float(required.sum() / self.requirement))

    def steps(self, stages: Mapping[str, float]) -> list[dict[str, Any]]:
        """The `title` and `car` after each step, beginning with the `stages` of the model."""
        taken = [
            ("Less expected loss", self.provided, self.requirement),
            ("Business-environment scores on capital", self.scored, self.gross),
            ("Less insurance relief", self.offered, self.net),
        ]
        rows = [*stages.items(), *((title, car) for title, used, car in taken if used is not None)]
        return [{"title": title, "car": float(car)} for title, car in rows]


def scored(capital: pd.Series, factors: pd.Series | None) -> pd.Series:
    """Each cell's `capital` times its entry in `factors`, or times 1 if it has none."""
    return capital if factors is None else capital * factors.reindex(capital.index, fill_value=1.0)


def adjusted_cells(
    allocation: pd.DataFrame,
    adjustments: Adjustments,
    factors: pd.Series | None,
    insured: Iterable[tuple[str, str]],
) -> Array:
    """The adjusted capital of each cell of `allocation`.

    Each cell bears its score in `factors` and its expected loss, and the `insured` cells share the
    relief. No cell goes under zero, and they add up to `adjustments.adjusted_car` exactly.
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
