"""Capital when the model is stressed: more losses, larger ones, or a heavier tail."""

import operator
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from oprisk_lib import formats
from oprisk_lib.aggregation import Unit
from oprisk_lib.aggregation.coarse_fft import CoarseCapital
from oprisk_lib.capital.basis import has_rate
from oprisk_lib.capital.scores import adjust_unit
from oprisk_lib.distributions import Array, Capped, Severity
from oprisk_lib.distributions.base import integrate
from oprisk_lib.model.cases import Case, measured
from oprisk_lib.model.stages import Stage

RATE, SIZE, SPREAD = "Number of losses", "Size of losses", "Weight of the tail"
FARTHEST = 1e-12


@dataclass(frozen=True)
class Stretched(Severity):
    """A loss x above `pivot` becomes pivot (x / pivot)^power.

    That multiplies a lognormal's sigma, or a Pareto tail's shape, by `power`.
    """

    law: Severity
    pivot: float
    power: float

    @np.errstate(over="ignore")
    def _raised(self, x: ArrayLike, power: float) -> Array:
        x = np.asarray(x, float)
        return np.where(x > self.pivot, self.pivot * np.maximum(x / self.pivot, 1) ** power, x)

    def logpdf(self, x: ArrayLike) -> Array:
        original = self._raised(x, 1 / self.power)
        slope = np.where(original > self.pivot, original / np.asarray(x) / self.power, 1)
        return self.law.logpdf(original) + np.log(slope)

    def logsf(self, x: ArrayLike) -> Array:
        return self.law.logsf(self._raised(x, 1 / self.power))

    def isf(self, q: ArrayLike) -> Array:
        return self._raised(self.law.isf(q), self.power)

    @cached_property
    def _far(self) -> Array:
        return self.isf(FARTHEST * np.exp([1.0, 0.0]))

    def mean_above(self, x: float) -> float:
        """By quadrature, and beyond that as the power law that the tail has come to."""
        near, far = self._far
        if not (shape := float(np.log(far / near))) < 1:
            return np.inf
        end = max(far, x)
        pieces = np.geomspace(self.pivot * 1e-9, end, 1000)
        area = integrate(self.sf, np.array([x, end]), pieces)[0]
        return float(x * self.sf(x) + area + end * self.sf(end) * shape / (1 - shape))

    def spec(self) -> dict[str, Any]:
        raise NotImplementedError("A stressed distribution is no part of a model file.")

    def brief(self) -> str:
        return f"{self.law.brief()}, to the power {self.power:g} above {self.pivot:g}"


def stress_grid(
    fitted: Stage,
    gauge: CoarseCapital,
    rates: Iterable[float],
    driver: str,
    changes: Iterable[float],
) -> pd.DataFrame:
    """A `Case` for each change in the rate, down, and in the `driver`, across.

    Every fitted unit is stressed at once, and scenarios are not.
    """
    units = [unit for unit in fitted.model.units if unit.name in fitted.fits and not unit.adds_to]
    rates, columns = sorted({0.0, *rates}), {}

    def stressed(unit: Unit, change: float) -> Unit:
        if driver == SIZE or not change:
            return adjust_unit(unit, 1 + change, "severity")
        pivot = float(np.median(fitted.fits[unit.name].unit.amounts))
        for scaling in fitted.builder.scalings:
            pivot *= scaling.severity if scaling.covers(unit.name) else 1
        heavier: Severity = Stretched(unit.severity, pivot, 1 + change)
        if unit.name in fitted.builder.caps:
            heavier = Capped(heavier, float(unit.severity.isf(0.0)))
        return replace(unit, severity=heavier)

    def capital(changed: Iterable[Unit]) -> float:
        return gauge(fitted.having({unit.name: unit for unit in changed}))

    def at_rate(sized: list[Unit], factor: float) -> float:
        """Counts with no rate to scale give way to another family, whose effect is taken out."""
        busier = [adjust_unit(unit, factor, "frequency") for unit in sized]
        recast = [
            old if has_rate(old.frequency, factor) else adjust_unit(new, 1 / factor, "frequency")
            for old, new in zip(sized, busier, strict=True)
        ]
        if all(map(operator.is_, recast, sized)) or not (unstressed := capital(recast)):
            return capital(busier)
        return capital(busier) * capital(sized) / unstressed

    def case(sized: list[Unit], rate: float, change: float) -> Case:
        title = formats.change(
            change or rate, 0 if round(100 * (change or rate), 9) % 1 == 0 else 1
        )
        return measured(driver if change else RATE, title, lambda: at_rate(sized, 1 + rate))

    for change in sorted({0.0, *changes}):
        sized = [stressed(unit, change) for unit in units]
        columns[change] = [case(sized, rate, change) for rate in rates]
    return pd.DataFrame(columns, rates)


def single_stresses(sizes: pd.DataFrame, tails: pd.DataFrame) -> list[Case]:
    """Those of the two grids that change one thing alone."""
    return [*sizes[0.0].drop(0.0), *sizes.loc[0.0].drop(0.0), *tails.loc[0.0].drop(0.0)]


def record(grid: pd.DataFrame) -> dict[str, Any]:
    figures = [[case.car for case in row] for row in grid.to_numpy()]
    return {"rates": grid.index.tolist(), "changes": grid.columns.tolist(), "car": figures}
