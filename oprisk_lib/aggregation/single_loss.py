"""The single-loss approximation: in a heavy tail, a bad year is one large loss.

The quantile is the amount that a loss exceeds 1 - level times a year (Böcker and Klüppelberg).
The mean-corrected form adds the expected total of the year's other losses.
"""

import numpy as np

from oprisk_lib.aggregation.model import Band, Estimate, Model, check_level
from oprisk_lib.distributions import Mixture


def estimate(model: Model, level: float, mean_corrected: bool = True) -> Estimate:
    """Approximate the annual loss's measures for a `model` of independent units, at `level`.

    The quantile is the amount that one loss exceeds with probability (1 - level) / E[N]. If
    `mean_corrected`, and the mean is finite, the expected total of the year's other losses is
    added. There is no error bound, so the ends of the bands are NaN.
    """
    check_level(level)
    model.require_independent("The single-loss approximation")
    rate = model.losses_per_year
    mean = model.expected_loss()
    var = 0.0
    shortfall = mean / (1 - level)
    if rate > 1 - level:
        units = [unit for unit in model.units if unit.losses_per_year]
        weights = tuple(unit.losses_per_year / rate for unit in units)
        any_loss = Mixture(weights, tuple(unit.severity for unit in units))
        var = float(any_loss.isf((1 - level) / rate))
        excess = any_loss.stop_loss(var)
        if mean_corrected and np.isfinite(mean):
            var += _other_losses(model)
        shortfall = var + rate * excess / (1 - level)
    return Estimate(
        level, Band(var, np.nan, np.nan), Band.around(mean), Band(shortfall, np.nan, np.nan)
    )


def _other_losses(model: Model) -> float:
    """A year known to hold a loss has E[N (N - 1)] / E[N] others from that loss's unit."""
    extra = sum(
        (unit.frequency.variance() - unit.frequency.mean())
        * unit.periods_per_year
        * unit.severity.mean()
        for unit in model.units
        if unit.losses_per_year
    )
    return model.expected_loss() + extra / model.losses_per_year
