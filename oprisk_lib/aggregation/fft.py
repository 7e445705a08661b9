"""The annual loss by the fast Fourier transform, on a grid found from the model."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.fft import irfft, rfft
from scipy.special import ndtr, ndtri

from oprisk_lib.aggregation import lattice
from oprisk_lib.aggregation.estimate import Estimate
from oprisk_lib.aggregation.lattice import Lattice, find_span
from oprisk_lib.aggregation.memo import recall
from oprisk_lib.aggregation.model import Model
from oprisk_lib.distributions import Array

TOLERANCE = 1e-4
MOST_POINTS = 2**22
CDF_POINTS = 2**18

# Probability beyond the grid wraps round to its start. Tilting damps it by exp(-TILT), at the
# price of amplifying rounding errors at the grid's end by as much.
TILT = 16


def estimate(model: Model, level: float, tolerance: float = TOLERANCE) -> Estimate:
    """Compute the annual loss's quantile, mean and expected shortfall by the FFT.

    Parameters
    ----------
    model
        Its parts must be independent. `total.estimate` handles any dependence.
    level
        The confidence level, such as 0.999.
    tolerance
        The relative error to aim for in the quantile. The band that is returned is wider if the
        finest grid cannot reach it.
    """
    return lattice.converged_estimate(model, level, compound, compound, tolerance, MOST_POINTS)


def cdf(model: Model, amounts: ArrayLike, points: int = CDF_POINTS) -> Array:
    """P(S <= x) for the annual loss S of `model`, at each of the `amounts`.

    Each factor of ten in the amounts gets a separate grid of `points` points.
    """
    model.require_independent("The FFT")
    amounts = np.asarray(amounts, float)
    chances = np.where(amounts < 0, 0, model.chance_of_no_loss())
    left = amounts > 0
    while left.any():
        step = 2 * amounts[left].max() / points
        here = left & (amounts >= amounts[left].max() / 10)
        chances[here] = lattice.Lattice(step, compound(model, step, points)).cdf(amounts[here])
        left &= ~here
    return np.clip(chances, 0, 1)


@cache
def tilt(points: int) -> Array:
    """The exponential tilting factor at each of `points` grid points. The array is read-only."""
    factors = np.exp(-TILT * np.arange(points) / points)
    factors.flags.writeable = False
    return factors


def compound(
    model: Model, step: float, points: int, breaks: Sequence[Array] | None = None
) -> Array:
    """The probabilities of the annual loss of `model` at `points` multiples of `step`, from 0.

    A unit's Fourier transform is its count's generating function at its severity's transform, and
    the units' transforms multiply. `breaks` has an array for each unit: see `discretise`.
    """
    damping = tilt(points)
    transform = np.ones(points // 2 + 1, complex)
    for index, unit in enumerate(model.units):
        severity = lattice.discretise(
            unit.severity, step, points, breaks[index] if breaks else None
        )
        transform *= unit.frequency.pgf(rfft(damping * severity), unit.periods_per_year)
    return irfft(transform, points) / damping


RAREST = 1e-7  # Further out, the FFT's rounding errors are as large as the probabilities.
SCORES = np.linspace(ndtri(RAREST), -ndtri(RAREST), 2049)
LEVELS = ndtr(SCORES)

TABLE_TOLERANCE = 2e-4
FEWEST_TABLE_POINTS = 2**12
MOST_TABLE_POINTS = 2**20
SHRINK = 8  # Each grid's span over the next one's.
NEGLIGIBLE = 1e-4  # An amount so far under the 99% quantile needs no finer grid.


@dataclass(frozen=True)
class Marginal:
    """The whole distribution of a model's annual loss S, tabulated from several FFT grids.

    `amounts` are the quantiles at `LEVELS`, and `limited` the means E[min(S, amount)].
    """

    model: Model
    amounts: Array = field(repr=False)
    limited: Array = field(repr=False)

    @classmethod
    def of(cls, model: Model) -> "Marginal":
        """The table for `model`, whose units must be independent. It is cached."""
        return cls(model, *recall(_tabulate, model))

    def quantile(self, level: ArrayLike) -> Array:
        """The quantile at each `level`, interpolated on the normal scale."""
        return np.interp(ndtri(level), SCORES, self.amounts)

    def excess(self, amount: float) -> float:
        """E[max(S - amount, 0)]. Beyond the table it uses the single-loss approximation."""
        mean = self.model.expected_loss()
        if amount <= self.amounts[0] or np.isinf(mean):
            return mean - amount
        if amount <= self.amounts[-1]:
            return max(mean - float(np.interp(amount, self.amounts, self.limited)), 0)
        gap = max(amount - float(self.limited[-1]), 0)
        units = [unit for unit in self.model.units if unit.losses_per_year]
        return sum(unit.losses_per_year * unit.severity.stop_loss(gap) for unit in units)

    def shortfall(self, level: float) -> float:
        """The expected shortfall at `level`."""
        var = float(self.quantile(level))
        return var + self.excess(var) / (1 - level)


def _tabulate(model: Model) -> tuple[Array, Array]:
    amounts = np.zeros(len(LEVELS))
    limited = np.zeros(len(LEVELS))
    left = model.chance_of_no_loss() < LEVELS
    # Twice the room keeps the top of the table away from the grid's end, where rounding tells.
    span = 2 * find_span(model, LEVELS[-1], compound) if left.any() else 0.0
    while left.any():
        grid = _converged(model, span, LEVELS[left])
        amounts[left] = np.minimum(grid.quantiles(LEVELS[left]), span)
        limited[left] = grid.limited_means(amounts[left])
        span /= SHRINK
        left &= amounts < span / 3
        if span < NEGLIGIBLE * np.interp(0.99, LEVELS, amounts) or span < 1e-30 * amounts[-1]:
            break
    return np.maximum.accumulate(amounts), np.maximum.accumulate(limited)


def _converged(model: Model, span: float, levels: Array) -> Lattice:
    """Halve the step until the quantiles that no shorter grid will replace have converged."""

    def on(points: int) -> tuple[Lattice, Array]:
        grid = Lattice(span / points, compound(model, span / points, points))
        return grid, np.minimum(grid.quantiles(levels), span)

    points = FEWEST_TABLE_POINTS
    _, fine = on(points)
    while True:
        points = 2 * points
        coarse = fine
        grid, fine = on(points)
        kept = fine >= span / SHRINK / 3
        moved = np.abs(coarse[kept] / fine[kept] - 1)
        if moved.sum() <= TABLE_TOLERANCE * len(moved) or points >= MOST_TABLE_POINTS:
            return grid
