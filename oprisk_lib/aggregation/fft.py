"""The annual loss by the fast Fourier transform, on a grid found from the model."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.fft import irfft, rfft

from oprisk_lib.aggregation import lattice
from oprisk_lib.aggregation.estimate import Estimate
from oprisk_lib.aggregation.model import Model
from oprisk_lib.distributions import Array

TOLERANCE = 1e-4
MOST_POINTS = 2**22
CDF_POINTS = 2**18

# Probability beyond the grid wraps round to its start. Tilting damps it by exp(-TILT), at the
# price of amplifying rounding errors at the grid's end by as much.
TILT = 16


def estimate(model: Model, level: float, tolerance: float = TOLERANCE) -> Estimate:
    """Quantile and shortfall at `level`. The band is wider than `tolerance` if it must be."""
    return lattice.estimate(model, level, compound, compound, tolerance, MOST_POINTS)


def cdf(model: Model, amounts: ArrayLike, points: int = CDF_POINTS) -> Array:
    """The probability that the annual loss is at most each amount, on a grid for each decade."""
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


def tilt(points: int) -> Array:
    """The factor on each point's probability before the transform, which is undone after it."""
    return np.exp(-TILT * np.arange(points) / points)


def compound(model: Model, step: float, points: int) -> Array:
    """The transform of a unit's annual loss is its count's pgf at its severity's transform."""
    damping = tilt(points)
    transform = np.ones(points // 2 + 1, complex)
    for unit in model.units:
        shift = rfft(damping * lattice.discretise(unit.severity, step, points))
        transform *= unit.frequency.pgf(shift, unit.periods_per_year)
    return irfft(transform, points) / damping
