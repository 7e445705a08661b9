"""Scenarios as units of the model."""

from dataclasses import dataclass, replace

import numpy as np

from oprisk_lib.aggregation import Unit
from oprisk_lib.data.cells import Cell
from oprisk_lib.distributions import Capped, Poisson
from oprisk_lib.fitting.scenarios import Point, Scenario, calibrate, misstated, stated_points


@dataclass(frozen=True)
class Placed:
    """A scenario and its place in the model.

    Attributes
    ----------
    cell, reach
        The cell that it is booked to, and the cells of the loss file that it is about.
    part, rate
        The part of the model that it joins, and its losses a year. Both are settled last.
    leads
        Whether it is the first unit of a part that has no fitted distributions.
    stands_in
        Whether it replaces a unit's recorded losses.
    pivot
        The unit through which it was derived from external losses, if it was.
    """

    scenario: Scenario
    cell: Cell
    part: str = ""
    rate: float = 0.0
    leads: bool = False
    stands_in: bool = False
    pivot: str | None = None
    reach: tuple[Cell, ...] = ()

    @property
    def points(self) -> tuple[Point, ...]:
        """The amounts that it states, each with the rate at which it is exceeded."""
        return stated_points(self.scenario, self.rate)

    @property
    def unit(self) -> Unit:
        """The scenario as a unit of the model: Poisson counts, and its calibrated severity."""
        name = self.part if self.leads else f"Scenario: {self.scenario.name}"
        adds_to = None if self.leads else self.part
        return Unit(name, Poisson(self.rate), calibrate(self.scenario, self.rate), adds_to=adds_to)

    def loss_at(self, level: float) -> float:
        """The single loss that is as rare as the annual quantile at `level`, or else the median."""
        return float(self.unit.severity.isf(min((1 - level) / self.rate, 0.5)))

    def extrapolation(self, level: float, cap: float = np.inf) -> float:
        """The loss that sets its capital at `level`, within any `cap`, over its worst case.

        It is 0 if its ordinary losses add up to more, as they then set capital.
        """
        worst = self.scenario.worst_case
        loss = min(self.loss_at(level), cap)
        ordinary = self.rate * Capped(self.unit.severity, worst).mean()
        return loss / worst if loss > ordinary else 0.0

    def replicates(self, count: int, rng: np.random.Generator) -> list[Unit]:
        """`count` variants of its unit, which allow for the error in the stated amounts."""
        unit = self.unit
        severities = misstated(self.scenario, self.rate, count, rng)
        return [replace(unit, severity=severity) for severity in severities]
