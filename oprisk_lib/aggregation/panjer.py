"""The annual loss of one unit by Panjer's recursion.

For counts with P(k) = (a + b / k) P(k - 1) and severity probabilities f,

    g[k] = sum over j = 1..k of (a + b j / k) f[j] g[k - j] / (1 - a f[0]).
"""

import numba
import numpy as np

from oprisk_lib.aggregation import fft
from oprisk_lib.aggregation.model import Estimate, Model
from oprisk_lib.distributions import Array, Binomial, EmpiricalCounts, Multiplied
from oprisk_lib.errors import InputError

TOLERANCE = 5e-4
MOST_POINTS = 2**16  # The work grows with the square of this.
MOST_LOSSES = 10_000


def obstacle(model: Model) -> str | None:
    """Why the recursion cannot be used for `model`, as a clause, or None if it can."""
    frequency = model.units[0].frequency
    if len(model.units) > 1:
        return "it handles one unit only"
    if isinstance(frequency, EmpiricalCounts):
        return "empirical counts have no recursion"
    if isinstance(frequency, Multiplied):
        return "a multiple of one count has no recursion"
    if isinstance(frequency, Binomial) and frequency.p > 0.5:
        return "it is unstable for a binomial with p above 0.5"
    if model.losses_per_year > MOST_LOSSES:
        return f"its grid is too coarse for more than {MOST_LOSSES:,} losses a year"
    return None


def estimate(model: Model, level: float) -> Estimate:
    """Compute the annual loss's measures at `level` for a `model` of one unit.

    Raises `InputError` if there is an `obstacle`. The FFT is used only to choose the grid's span.
    """
    reason = obstacle(model)
    if reason:
        raise InputError(f"Panjer's recursion cannot be used: {reason}. Use the fft engine.")
    return fft.converged_estimate(model, level, _compound, TOLERANCE, MOST_POINTS)


def _compound(model: Model, step: float, points: int) -> Array:
    (unit,) = model.units
    severity = fft.discretise(unit.severity, step, points)
    off_zero = -severity[0]
    mean_over_variance = unit.frequency.mean() / unit.frequency.variance()
    a = 1 - mean_over_variance
    a_plus_b = unit.losses_per_year * mean_over_variance
    log_start = -a_plus_b * (np.log1p(a * off_zero / mean_over_variance) / a if a else off_zero)
    weights = severity / (mean_over_variance + a * off_zero)
    scaled, log_scale = _recurse(a * weights, (a_plus_b - a) * weights * np.arange(points))
    return scaled * np.exp(log_start + log_scale)


@numba.njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def _recurse(a_terms: Array, b_terms: Array) -> tuple[Array, float]:
    """Start from 1 and rescale on the way, as the true start underflows at high frequency."""
    points = len(a_terms)
    backward = np.zeros(points)  # Stored last to first, so that the inner loop runs forward.
    backward[-1] = 1.0
    log_scale = 0.0
    for k in range(1, points):
        earlier = backward[points - 1 - k :]
        a_part = 0.0
        b_part = 0.0
        for j in range(np.uint64(1), np.uint64(k + 1)):
            a_part += a_terms[j] * earlier[j]
            b_part += b_terms[j] * earlier[j]
        earlier[0] = a_part + b_part / k
        if earlier[0] > 1e100:
            log_scale += np.log(earlier[0])
            earlier /= earlier[0]
            earlier[np.abs(earlier) < 1e-150] = 0  # Subnormal numbers are slow.
    return backward[::-1], log_scale
