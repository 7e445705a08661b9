"""The annual loss by the fast Fourier transform, on a grid that Panjer's recursion shares.

Each loss is split between its two neighbouring grid points so that its mean is kept. Losses beyond
the grid are left out: a year that has one is beyond the grid too, so the probabilities on the grid
stay exact, and the analytic mean supplies what lies further out.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.fft import irfft, rfft
from scipy.special import ndtr, ndtri

from oprisk_lib.aggregation.memo import knots, recall
from oprisk_lib.aggregation.model import Band, Estimate, Model, check_level
from oprisk_lib.distributions import Array, Severity
from oprisk_lib.distributions.base import integrate
from oprisk_lib.errors import RunError

# Maps a model, a step and a number of points to the annual loss's probabilities on that grid.
Compound = Callable[[Model, float, int], Array]

PILOT_POINTS = 2**12
HEADROOM = 1.5  # The grid's span over the quantile.


@dataclass(frozen=True)
class Lattice:
    """The probabilities of the annual loss S at 0, step, 2 step and so on, without its far tail."""

    step: float
    probabilities: Array = field(repr=False)

    @property
    def amounts(self) -> Array:
        """The grid points."""
        return self.step * np.arange(len(self.probabilities))

    def cdf(self, x: Array) -> Array:
        """P(S <= x) at the amounts `x`, by linear interpolation."""
        # Each point stands for the half step on either side of it.
        return np.interp(x, self.amounts + self.step / 2, self._cumulative())

    def quantile(self, level: float) -> float:
        """The quantile at `level`, or infinity if it lies beyond the grid."""
        return float(self.quantiles(np.array([level]))[0])

    def quantiles(self, levels: Array) -> Array:
        """As `quantile`, for an array of `levels`."""
        cumulative = np.concatenate([[0], self._cumulative(), [np.inf]])
        index = np.searchsorted(cumulative, levels)
        below, above = cumulative[index - 1], cumulative[index]
        amounts = np.maximum(index - 1.5 + (levels - below) / (above - below), 0) * self.step
        return np.where(np.isfinite(above), amounts, np.inf)

    def limited_mean(self, cap: float) -> float:
        """The limited expected value E[min(S, cap)]."""
        return float(cap - np.sum(np.maximum(cap - self.amounts, 0) * self.probabilities))

    def limited_means(self, caps: Array) -> Array:
        """As `limited_mean`, for many caps on the grid."""
        areas = np.cumsum(1 - np.cumsum(self.probabilities)) * self.step
        return np.interp(caps, self.amounts, np.concatenate([[0], areas[:-1]]))

    def _cumulative(self) -> Array:
        return np.maximum.accumulate(np.cumsum(self.probabilities))


def discretise(severity: Severity, step: float, points: int, breaks: Array | None = None) -> Array:
    """The probabilities of one loss on a grid of `points` multiples of `step`.

    The first is P(0) - 1, as `Frequency.pgf` takes z - 1. The quadrature breaks at the severity's
    knots, and `RunError` is raised if the result does not reproduce the mean. A caller that wants
    speed and checks its accuracy in another way can give the `breaks`, which skips both steps.
    """
    edges = step * np.arange(points + 1)
    areas = integrate(severity.sf, edges, knots(severity) if breaks is None else breaks)
    if breaks is None:
        _check_mean(severity, areas, step * points)
    return -np.diff(areas / step, prepend=0)


def _check_mean(severity: Severity, areas: Array, span: float) -> None:
    mean = severity.mean()
    if not np.isfinite(mean):
        return
    on_grid = areas.sum() + severity.stop_loss(span)
    if not abs(on_grid - mean) <= 1e-6 * mean:
        raise RunError(
            f"The severity has mean {mean:.8g} but {on_grid:.8g} on the grid, so the result would "
            "be wrong. Use the Monte Carlo engine, and check the distribution's parameters."
        )


def converged_estimate(
    model: Model, level: float, compound: Compound, tolerance: float, most: int
) -> Estimate:
    """The measures of `model` at `level`, on finer and finer grids made by `compound`.

    Coarse FFTs first find the span of the grid. The step is then halved until the quantile's
    relative error is within `tolerance`, or `most` points are used. The error falls at least as
    fast as the square root of the step, so three times the last change, plus one step, bounds it.
    """
    check_level(level)
    model.require_independent("A grid")
    mean = model.expected_loss()
    if model.chance_of_no_loss() >= level:
        return Estimate(level, Band.around(0), Band.around(mean), Band.around(mean / (1 - level)))
    span = find_span(model, level)
    lumps = _lumps(model)

    def measures(points: int) -> tuple[float, float]:
        grid = Lattice(span / points, compound(model, span / points, points))
        var = grid.quantile(level)
        if not np.isfinite(var):
            raise RunError(f"The {level:.4%} quantile left the grid. Use the Monte Carlo engine.")
        return var, var + max(mean - grid.limited_mean(var), 0) / (1 - level)

    points = min(max(2 ** int(np.log2(HEADROOM / tolerance)), PILOT_POINTS), most // 2)
    var, shortfall = measures(points)
    while True:
        points *= 2
        coarse_var = var
        coarse_shortfall = shortfall
        var, shortfall = measures(points)
        error = 3 * abs(var - coarse_var) + span / points + _smear(lumps, span / points)
        if error <= tolerance * var or points >= most:
            break
    shortfall_error = 3 * abs(shortfall - coarse_shortfall) + error if np.isfinite(mean) else 0
    return Estimate(
        level, Band.around(var, error), Band.around(mean), Band.around(shortfall, shortfall_error)
    )


def _lumps(model: Model) -> list[tuple[float, float]]:
    """The median loss and annual count of each unit whose severity has atoms, or nearly so."""
    lumps = []
    for unit in model.units:
        percentiles = unit.severity.isf(np.linspace(0.995, 0.005, 100))
        if np.any(np.diff(percentiles) <= 1e-4 * percentiles[1:]):
            lumps.append((float(percentiles[50]), unit.losses_per_year))
    return lumps


def _smear(lumps: list[tuple[float, float]], step: float) -> float:
    """The further error where atoms make the annual loss's distribution a staircase.

    Two coarse grids blur its steps alike, so their difference does not show it. The blur is at most
    four standard deviations of a year's rounding, or the width of one stair.
    """
    return sum(min(median, 2 * step * np.sqrt(count + 1)) for median, count in lumps)


def find_span(model: Model, level: float) -> float:
    """A grid length that holds the quantile of `model` at `level`, with `HEADROOM` to spare.

    Rescales a coarse FFT grid until the quantile lies well inside it.
    """
    span = sum(
        float(unit.severity.isf(min((1 - level) / unit.losses_per_year, 0.5)))
        + unit.losses_per_year * float(unit.severity.isf(0.5))
        for unit in model.units
        if unit.losses_per_year
    )
    for _ in range(200):
        if not 1e-280 < span < 1e280:
            break
        step = span / PILOT_POINTS
        quantile = Lattice(step, compound(model, step, PILOT_POINTS)).quantile(level)
        if span / 8 <= quantile <= 0.75 * span:
            return HEADROOM * quantile
        span = 3 * span if quantile > 0.75 * span else max(2 * quantile, 4 * step)
    raise RunError(
        f"No grid holds the {level:.4%} quantile: it is beyond floating-point range or at a jump "
        "of the distribution. Check the model's parameters, or use the Monte Carlo engine."
    )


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
    return converged_estimate(model, level, compound, tolerance, MOST_POINTS)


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
        chances[here] = Lattice(step, compound(model, step, points)).cdf(amounts[here])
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
        severity = discretise(unit.severity, step, points, breaks[index] if breaks else None)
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
    span = 2 * find_span(model, LEVELS[-1]) if left.any() else 0.0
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
