"""The capital of thousands of variants of one model, by a coarse FFT tied to the exact figure."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from scipy.fft import irfft, rfft

from oprisk_lib.aggregation import Model, fft, formulas, total
from oprisk_lib.aggregation.lattice import Lattice
from oprisk_lib.aggregation.memo import knots
from oprisk_lib.distributions import Array
from oprisk_lib.distributions.base import integrate
from oprisk_lib.errors import RunError

TOLERANCE = 1e-3
FEWEST_POINTS, MOST_POINTS = 2**9, 2**16
MOST_KNOTS = 64
# In steps. Near zero a survival function changes within one step, so the pieces shrink there.
NEAR_ZERO = np.concatenate([np.geomspace(1e-30, 1e-6, 40), np.geomspace(1e-6, 8, 100)])

_tilt = cache(fft.tilt)


def exact_quantile(model: Model, level: float) -> float:
    return total.estimate(Model(model.units), level, TOLERANCE).var.value


class Grid:
    """For variants of some independent units: the coarsest that gives their own quantile."""

    def __init__(self, model: Model, level: float) -> None:
        self.model, self.level, self.exact = model, level, exact_quantile(model, level)
        every = [np.unique(knots(unit.severity)) for unit in model.units]
        self.knots = [own[:: len(own) // MOST_KNOTS + 1] for own in every]
        self.span = 2 * (self.exact or sum(float(u.severity.isf(0.5)) for u in model.units))
        self.points = FEWEST_POINTS
        while abs((coarse := self._search(model)) - self.exact) > 2 * TOLERANCE * self.exact:
            if self.points >= MOST_POINTS:
                break
            self.points *= 2
        self.correction = self.exact / coarse if coarse else 1.0

    def quantile(self, variant: Model) -> float:
        """Infinite if it is beyond floating-point range."""
        if all(new is old for new, old in zip(variant.units, self.model.units, strict=True)):
            return self.exact
        return self.correction * self._search(variant)

    def _search(self, variant: Model) -> float:
        if variant.chance_of_no_loss() >= self.level:
            return 0.0
        span, growth = self.span, 3.0
        for _ in range(200):
            if span > 1e250:
                return np.inf
            step = span / self.points
            found = Lattice(step, self._compound(variant, step)).quantile(self.level)
            if span / 4 <= found <= 0.8 * span:
                return found
            if found > span:
                span, growth = span * growth, min(growth**1.5, 1e10)
            else:
                span, growth = 2 * max(found, step), 3.0
        raise RunError("No grid holds the quantile.")

    def _compound(self, variant: Model, step: float) -> Array:
        """As the FFT engine's, but on knots that need not be found afresh for each distribution."""
        edges, damping = step * np.arange(self.points + 1), _tilt(self.points)
        transform = np.ones(self.points // 2 + 1, complex)
        for unit, own in zip(variant.units, self.knots, strict=True):
            areas = integrate(unit.severity.sf, edges, np.append(own, step * NEAR_ZERO))
            shift = rfft(damping * -np.diff(areas / step, prepend=0))
            transform *= unit.frequency.pgf(shift, unit.periods_per_year)
        if not np.isfinite(transform).all():
            raise RunError("The distribution cannot be put on a grid.")
        return irfft(transform, self.points) / damping


class CoarseCapital:
    """The capital of a variant of `model`: its own `car`, times the ratio that the FFT finds.

    A copula has no FFT. Its capital is taken to keep its place, on the log scale, between that of
    independent units and the sum of quantiles, or to move with the nearer if it lies outside.
    """

    def __init__(self, model: Model, level: float, car: float) -> None:
        self.model, self.level, self.car = model, level, car
        joined = not model.is_independent
        self.parts = [Grid(part, level) for part in model.parts().values()] if joined else []
        by_formula = joined and model.dependence.is_formula
        self.whole = None if by_formula else Grid(Model(model.units), level)
        self.place = float(by_formula)
        if self.whole and self.parts:
            ends = self.whole.exact, sum(grid.exact for grid in self.parts)
            if min(car, *ends) > 0 and ends[0] != ends[1]:
                self.place = float(np.clip(np.log(car / ends[0]) / np.log(ends[1] / ends[0]), 0, 1))
        own = self._figure(model, Grid.quantile)
        self.factor = car / own if own else 1.0

    def __call__(self, variant: Model) -> float:
        return self.factor * self._figure(variant, Grid.quantile)

    def exactly(self, variant: Model) -> float:
        """The same by the FFT engine itself, as a check on the coarse grids."""
        return self.factor * self._figure(variant, lambda _, part: exact_quantile(part, self.level))

    def _figure(self, variant: Model, quantile: Callable[[Grid, Model], float]) -> float:
        figure = 1.0
        if self.whole and self.place < 1:
            figure = quantile(self.whole, Model(variant.units)) ** (1 - self.place)
        if self.place > 0:
            quantiles = list(map(quantile, self.parts, variant.parts().values()))
            figure *= _joined(variant, quantiles) ** self.place
        return figure


def _joined(model: Model, quantiles: Sequence[float]) -> float:
    if model.dependence.is_copula:
        return sum(quantiles)
    with np.errstate(over="ignore"):
        return formulas.formula(model)(np.array(quantiles))
