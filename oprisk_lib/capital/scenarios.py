"""Scenarios as units of the model."""

from dataclasses import dataclass

from oprisk_lib.aggregation import Unit
from oprisk_lib.data.cells import Cell
from oprisk_lib.distributions import Poisson
from oprisk_lib.fitting.scenarios import Point, Scenario, calibrate, stated_points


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
