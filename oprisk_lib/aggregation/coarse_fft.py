"""The capital of thousands of variants of one model, by a coarse FFT tied to the exact figure."""

from collections.abc import Callable, Sequence

import numpy as np

from oprisk_lib.aggregation import Model, fft, formulas, total
from oprisk_lib.aggregation.fft import Lattice
from oprisk_lib.aggregation.memo import knots
from oprisk_lib.distributions import Array
from oprisk_lib.errors import RunError

TOLERANCE = 1e-3
FEWEST_POINTS = 2**9
MOST_POINTS = 2**16
FINE_POINTS = 2**12
MOST_KNOTS = 64
# In steps. Near zero a survival function changes within one step, so the pieces shrink there.
NEAR_ZERO = np.concatenate([np.geomspace(1e-30, 1e-6, 40), np.geomspace(1e-6, 8, 100)])
PREDICTIVE_SPANS = 2 * 4.0 ** np.arange(15)  # Tried in turn, as multiples of the model's span.


def exact_quantile(model: Model, level: float) -> float:
    """The quantile at `level` by the full FFT, with the units of `model` taken as independent."""
    return total.estimate(Model(model.units), level, TOLERANCE).var.value


class CoarseGrid:
    """The coarsest FFT grid that reproduces the quantile of `model` at `level`.

    It prices variants of the model: the same independent units with other parameters. They reuse a
    few of the model's knots, as finding each variant's would take longer than its FFT.
    """

    def __init__(self, model: Model, level: float) -> None:
        self.model = model
        self.level = level
        self.exact = exact_quantile(model, level)
        every = [np.unique(knots(unit.severity)) for unit in model.units]
        self.knots = [amounts[:: len(amounts) // MOST_KNOTS + 1] for amounts in every]
        self.span = 2 * (self.exact or sum(float(u.severity.isf(0.5)) for u in model.units))
        self.points = FEWEST_POINTS
        coarse = self._search(model)
        while abs(coarse - self.exact) > 2 * TOLERANCE * self.exact and self.points < MOST_POINTS:
            self.points *= 2
            coarse = self._search(model)
        self.correction = self.exact / coarse if coarse else 1.0

    def quantile(self, variant: Model) -> float:
        """The quantile of `variant`, corrected by the grid's error on the model itself.

        Infinite if it is beyond floating-point range.
        """
        if all(new is old for new, old in zip(variant.units, self.model.units, strict=True)):
            return self.exact
        return self.correction * self._search(variant)

    def predictive(self, replicates: Sequence[Model], influence: float) -> float:
        """The amount that the `replicates` exceed, on average, as often as `level` allows.

        No replicate's chance of exceeding it counts for more than `influence` times the level's.
        A fit that is biased low makes its bootstrap replicates lower still, so if their middle
        quantile is under the model's, the result is raised by that ratio.
        """
        if not self.exact:  # A loss is too rare to be seen at this level.
            return 0.0
        least = 1 - influence * (1 - self.level)
        points = 2 * self.points
        # A fine grid is slow, but is needed only where ordinary losses set capital. Those are well
        # estimated, so fewer replicates will do.
        replicates = replicates[:: np.clip(self.points // FINE_POINTS, 1, 8)]
        bias = None
        for span in self.span * PREDICTIVE_SPANS:
            step = span / points
            mean = np.zeros(points)
            quantiles = []
            for replicate in replicates:
                try:
                    probabilities = self._compound(replicate, step, points)
                except RunError:
                    probabilities = np.zeros(points)  # It counts as beyond the grid.
                mean += np.maximum(np.cumsum(probabilities), least) / len(replicates)
                quantiles.append(Lattice(step, probabilities).quantile(self.level))
            if bias is None:  # The first grid is the finest.
                middle = self.correction * _middle(quantiles)
                bias = self.exact / middle if 0 < middle < self.exact else 1.0
            found = Lattice(step, np.diff(mean, prepend=0)).quantile(self.level)
            if found <= 0.8 * span:
                return float(self.correction * found * bias)
        return np.inf

    def _compound(self, variant: Model, step: float, points: int) -> Array:
        breaks = [np.append(amounts, step * NEAR_ZERO) for amounts in self.knots]
        probabilities = fft.compound(variant, step, points, breaks)
        if not np.isfinite(probabilities).all():
            raise RunError("The distribution cannot be put on a grid.")
        return probabilities

    def _search(self, variant: Model) -> float:
        if variant.chance_of_no_loss() >= self.level:
            return 0.0
        span = self.span
        growth = 3.0
        for _ in range(200):
            if span > 1e250:
                return np.inf
            step = span / self.points
            found = Lattice(step, self._compound(variant, step, self.points)).quantile(self.level)
            if span / 4 <= found <= 0.8 * span:
                return found
            if found > span:
                span = span * growth
                growth = min(growth**1.5, 1e10)
            else:
                span = 2 * max(found, step)
                growth = 3.0
        raise RunError("No grid holds the quantile.")


class CoarseCapital:
    """A fast approximation to the capital at `level` of variants of `model`.

    Calling it with a variant returns `car`, the model's capital, times the ratio of the variant's
    coarse-grid capital to the model's. A copula has no FFT. Its capital is assumed to keep its
    position, on the log scale, between that of independent units and the sum of quantiles, or to
    move with the nearer of the two if it lies outside them.
    """

    def __init__(self, model: Model, level: float, car: float) -> None:
        self.model = model
        self.level = level
        self.car = car
        joined = not model.is_independent
        self.parts = [CoarseGrid(part, level) for part in model.parts().values()] if joined else []
        by_formula = joined and model.dependence.is_formula
        self.whole = None if by_formula else CoarseGrid(Model(model.units), level)
        self.place = float(by_formula)
        if self.whole and self.parts:
            ends = self.whole.exact, sum(grid.exact for grid in self.parts)
            if min(car, *ends) > 0 and ends[0] != ends[1]:
                self.place = float(np.clip(np.log(car / ends[0]) / np.log(ends[1] / ends[0]), 0, 1))
        reference = self._figure(model, CoarseGrid.quantile)
        self.factor = car / reference if reference else 1.0

    def __call__(self, variant: Model) -> float:
        return self.factor * self._figure(variant, CoarseGrid.quantile)

    def exactly(self, variant: Model) -> float:
        """The capital of `variant` with the full FFT in place of the coarse grids, as a check."""
        return self.factor * self._figure(variant, lambda _, part: exact_quantile(part, self.level))

    def predictive(self, replicates: Sequence[Model], influence: float = np.inf) -> float:
        """Capital with `CoarseGrid.predictive` of the `replicates` in place of each quantile."""
        by_part = zip(*(replicate.parts().values() for replicate in replicates), strict=True)
        by_grid: dict[CoarseGrid, Sequence[Model]] = dict(zip(self.parts, by_part, strict=False))
        if self.whole:
            by_grid[self.whole] = [Model(replicate.units) for replicate in replicates]
        figure = self._figure(self.model, lambda grid, _: grid.predictive(by_grid[grid], influence))
        return self.factor * figure

    def _figure(self, variant: Model, quantile: Callable[[CoarseGrid, Model], float]) -> float:
        figure = 1.0
        if self.whole and self.place < 1:
            figure = quantile(self.whole, Model(variant.units)) ** (1 - self.place)
        if self.place > 0:
            quantiles = list(map(quantile, self.parts, variant.parts().values()))
            figure *= _aggregated(variant, quantiles) ** self.place
        return figure


def _middle(figures: Sequence[float]) -> float:
    """The geometric mean of the middle third, which has less sampling error than the median."""
    third = len(figures) // 3
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.exp(np.log(np.sort(figures)[third : len(figures) - third]).mean()))


def _aggregated(model: Model, quantiles: Sequence[float]) -> float:
    if model.dependence.is_copula:
        return sum(quantiles)
    with np.errstate(over="ignore"):
        return formulas.formula(model)(np.array(quantiles))
