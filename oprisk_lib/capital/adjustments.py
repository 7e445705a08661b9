"""From the model's capital to the adjusted capital: expected loss, scores, and insurance."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from oprisk_lib.aggregation import Unit
from oprisk_lib.capital.allocation import apportion
from oprisk_lib.capital.basis import require_rate, with_rate
from oprisk_lib.data.cells import Cell
from oprisk_lib.data.describe import cell_title
from oprisk_lib.distributions import Affine, Array, Capped
from oprisk_lib.errors import InputError
from oprisk_lib.reading.dialect import Text
from oprisk_lib.schema import Section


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


class EnvironmentSettings(Section):
    """Each point from the middle of the scale towards `worst` adds `per_point`, up to `cap`."""

    scores: dict[Text, float] = Field(min_length=1)
    adjusts: Literal["frequency", "severity", "capital"] = "capital"
    best: float = 1
    worst: float = 5
    per_point: float = Field(0.05, gt=0)
    cap: float = Field(0.1, gt=0, lt=1)

    @model_validator(mode="after")
    def _scores_are_on_the_scale(self) -> Self:
        if self.best == self.worst:
            raise ValueError("best and worst are the same score. Give the two ends of the scale.")
        for name, score in self.scores.items():
            if (score - self.best) * (score - self.worst) > 0:
                raise ValueError(
                    f"'{name}' scores {score:g}, off the scale from {self.best:g} (best) to "
                    f"{self.worst:g} (worst). Correct it, or set best and worst."
                )
        return self


def score_table(settings: EnvironmentSettings) -> pd.DataFrame:
    """A row for each scored name: its `score`, the change it `asks` for, and that `applied`."""
    scores = pd.Series(settings.scores)
    points = (scores - (settings.best + settings.worst) / 2) * np.sign(
        settings.worst - settings.best
    )
    asks = (settings.per_point * points).round(12)
    applied = asks.clip(-settings.cap, settings.cap)
    return pd.DataFrame({"score": scores, "asks": asks, "applied": applied})


def cell_factors(
    settings: EnvironmentSettings, cells_of: Callable[[str], list[Cell]]
) -> dict[Cell, float]:
    """The factor of each scored cell. `cells_of` gives the cells that a scored name means."""
    names: dict[Cell, str] = {}
    for name in settings.scores:
        for cell in cells_of(name):
            if names.setdefault(cell, name) != name:
                raise InputError(
                    f"environment.scores gives {cell_title(cell)} two scores, under "
                    f"'{names[cell]}' and '{name}'. Score each cell once."
                )
    changes = score_table(settings)["applied"]
    return {cell: 1 + float(changes[name]) for cell, name in names.items()}


def adjust_unit(unit: Unit, factor: float, adjusts: str) -> Unit:
    """The `unit` with the "frequency" or the "severity", as `adjusts` says, times `factor`.

    Any cap on a loss still holds. If `adjusts` is "capital", the unit is unchanged.
    """
    if factor == 1 or adjusts == "capital":
        return unit
    if adjusts == "frequency":
        return replace(unit, frequency=with_rate(unit.frequency, factor))
    if isinstance(unit.severity, Capped):
        return replace(unit, severity=Capped(Affine(unit.severity.base, factor), unit.severity.cap))
    return replace(unit, severity=Affine(unit.severity, factor))


def score_unit(unit: Unit, factor: float, adjusts: str) -> Unit:
    """As `adjust_unit`, but raises `InputError` if the frequency would leave its family."""
    if adjusts == "frequency":
        require_rate(unit, factor, "environment.adjusts: frequency")
    return adjust_unit(unit, factor, adjusts)
