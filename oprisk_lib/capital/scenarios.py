"""Scenarios as units of the model."""

from dataclasses import dataclass

from oprisk_lib.aggregation import Unit
from oprisk_lib.data.cells import Cell
from oprisk_lib.distributions import Poisson
from oprisk_lib.fitting.scenarios import Point, Scenario, calibrate, stated_points


@dataclass(frozen=True)
class Placed:
    """A scenario in its `part` of the model, with `rate` losses a year.

    It `leads` a part that has no fitted distributions, and `stands_in` if it replaces recorded
    losses. `pivot` names the unit through which it was derived from external losses, if it was.
    `reach` has the cells of the loss file that it is about.
    """

    scenario: Scenario
    cell: Cell
    part: str
    rate: float
    leads: bool
    stands_in: bool
    pivot: str | None
    reach: tuple[Cell, ...] = ()

    @property
    def points(self) -> tuple[Point, ...]:
        return stated_points(self.scenario, self.rate)

    @property
    def unit(self) -> Unit:
        name = self.part if self.leads else f"Scenario: {self.scenario.name}"
        adds_to = None if self.leads else self.part
        return Unit(name, Poisson(self.rate), calibrate(self.scenario, self.rate), adds_to=adds_to)
