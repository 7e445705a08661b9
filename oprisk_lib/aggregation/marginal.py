"""The whole distribution of an annual loss as a table, from FFT grids of several sizes."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from oprisk_lib.aggregation import fft
from oprisk_lib.aggregation.lattice import Lattice, find_span
from oprisk_lib.aggregation.memo import recall
from oprisk_lib.aggregation.model import Model
from oprisk_lib.distributions import Array

RAREST = 1e-7  # Further out, the FFT's rounding errors rival the probabilities.
SCORES = np.linspace(ndtri(RAREST), -ndtri(RAREST), 2049)
LEVELS = ndtr(SCORES)

TOLERANCE = 2e-4
FEWEST_POINTS, MOST_POINTS = 2**12, 2**20
SHRINK = 8  # Each grid's span over the next one's.
NEGLIGIBLE = 1e-4  # An amount so far under the 99% quantile needs no grid of its own.


@dataclass(frozen=True)
class Marginal:
    """`amounts` are the quantiles at `LEVELS`, and `limited` the means E[min(S, amount)]."""

    model: Model
    amounts: Array = field(repr=False)
    limited: Array = field(repr=False)

    @classmethod
    def of(cls, model: Model) -> "Marginal":
        return cls(model, *recall(_tabulate, model))

    def quantile(self, level: ArrayLike) -> Array:
        return np.interp(ndtri(level), SCORES, self.amounts)

    def excess(self, amount: float) -> float:
        """E[max(S - amount, 0)]. Beyond the table, only one great loss can reach so far."""
        mean = self.model.expected_loss()
        if amount <= self.amounts[0] or np.isinf(mean):
            return mean - amount
        if amount <= self.amounts[-1]:
            return max(mean - float(np.interp(amount, self.amounts, self.limited)), 0)
        gap = max(amount - float(self.limited[-1]), 0)
        laws = [(u.losses_per_year, u.severity) for u in self.model.units if u.losses_per_year]
        return sum(rate * (law.mean_above(gap) - gap * float(law.sf(gap))) for rate, law in laws)

    def shortfall(self, level: float) -> float:
        var = float(self.quantile(level))
        return var + self.excess(var) / (1 - level)


def _tabulate(model: Model) -> tuple[Array, Array]:
    amounts, limited = np.zeros(len(LEVELS)), np.zeros(len(LEVELS))
    left = model.chance_of_no_loss() < LEVELS
    # Twice the room keeps the top of the table away from the grid's end, where rounding tells.
    span = 2 * find_span(model, LEVELS[-1], fft.compound) if left.any() else 0.0
    while left.any():
        lattice = _settled(model, span, LEVELS[left])
        amounts[left] = np.minimum(lattice.quantiles(LEVELS[left]), span)
        limited[left] = lattice.limited_means(amounts[left])
        span /= SHRINK
        left &= amounts < span / 3
        if span < NEGLIGIBLE * np.interp(0.99, LEVELS, amounts) or span < 1e-30 * amounts[-1]:
            break
    return np.maximum.accumulate(amounts), np.maximum.accumulate(limited)


def _settled(model: Model, span: float, levels: Array) -> Lattice:
    """Halve the step until the quantiles that this grid answers for stop moving."""

    def on(points: int) -> tuple[Lattice, Array]:
        lattice = Lattice(span / points, fft.compound(model, span / points, points))
        return lattice, np.minimum(lattice.quantiles(levels), span)

    points = FEWEST_POINTS
    _, fine = on(points)
    while True:
        points, coarse = 2 * points, fine
        lattice, fine = on(points)
        own = fine >= span / SHRINK / 3
        moved = np.abs(coarse[own] / fine[own] - 1)
        if moved.sum() <= TOLERANCE * len(moved) or points >= MOST_POINTS:
            return lattice
