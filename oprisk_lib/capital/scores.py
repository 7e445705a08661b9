"""Business-environment and control scores, as capped factors on frequency, severity or capital."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from oprisk_lib.aggregation import Unit
from oprisk_lib.capital.basis import require_rate, with_rate
from oprisk_lib.data.cells import Cell
from oprisk_lib.data.describe import cell_title
from oprisk_lib.distributions import Affine, Capped
from oprisk_lib.errors import InputError
from oprisk_lib.reading.dialect import Text
from oprisk_lib.schema import Section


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
