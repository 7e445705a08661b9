"""From correlations of counts to those of annual losses (Jiménez-Rodríguez, equations 16 and 17).

With independent sizes, cov(S_i, S_j) = E[X_i] E[X_j] cov(N_i, N_j). A correlation of counts is
therefore multiplied by each part's factor E[X] sd(N) / sd(S), which is at most 1.
"""

import numpy as np

from oprisk_lib.aggregation.correlation import nearest
from oprisk_lib.aggregation.memo import knots, once
from oprisk_lib.aggregation.model import Model, Unit
from oprisk_lib.distributions import Array, Severity
from oprisk_lib.distributions.base import integrate

# A second moment that still grows by this share between the last two edges counts as infinite.
STILL_GROWING = 1e-4
EDGES = np.array([0, 1e90, 1e100])
PIECES = np.geomspace(1e-10, EDGES[-1], 2500)


def loss_correlations(model: Model, counts: Array) -> Array:
    """The correlations of the parts' annual losses, given those of their `counts`.

    An infinite variance leaves no correlation. Its limit, zero, would credit the heaviest tails
    with the most diversification, so such a part takes the most that equation 17 allows: a factor
    of 1, and no negative correlation.
    """
    factors = np.array([factor(part) for part in model.parts().values()])
    bounds = np.nan_to_num(factors, nan=1.0)
    matrix = counts * np.outer(bounds, bounds)
    matrix[np.isnan(np.outer(factors, factors)) & (matrix < 0)] = 0
    np.fill_diagonal(matrix, 1)
    return nearest(matrix)


def factor(part: Model) -> float:
    """E[X] sd(N) / sd(S) for one `part`, or NaN if its variance is infinite.

    N and X are those of the part's main unit, as only its counts are correlated.
    """
    main = part.units[0]
    variance = sum(map(_variance, part.units))
    if np.isinf(variance):
        return np.nan
    return float(np.sqrt(_from_counts(main) / variance)) if variance else 0.0


def _from_counts(unit: Unit) -> float:
    """Var(N) E[X]^2: the share of the annual loss's variance that is due to the count."""
    variance = unit.frequency.variance() * unit.periods_per_year
    return variance * unit.severity.mean() ** 2 if variance else 0.0


def _variance(unit: Unit) -> float:
    """Var(S) = E[N] Var(X) + Var(N) E[X]^2."""
    if not unit.losses_per_year:
        return 0.0
    square = once(second_moment, unit.severity)
    mean = unit.severity.mean()
    if np.isinf(square) or np.isinf(mean):
        return np.inf
    return unit.losses_per_year * max(square - mean**2, 0) + _from_counts(unit)


def second_moment(severity: Severity) -> float:
    """E[X^2], as the integral of 2 x P(X > x). Infinite if that does not converge."""
    with np.errstate(all="ignore"):
        breaks = np.append(knots(severity), PIECES)
        body, far = integrate(lambda x: 2 * x * severity.sf(x), EDGES, breaks)
    return float(body + far) if far <= STILL_GROWING * body else np.inf
