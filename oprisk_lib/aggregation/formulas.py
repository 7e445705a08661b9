"""The total from the parts' stand-alone figures: their sum, or the square-root formula.

With quantiles q, means m and correlations R, the formula is sum(m) + sqrt(u' R u) for the
unexpected losses u = q - m. A part whose mean exceeds its quantile, as an infinite mean does, has
no unexpected loss to diversify, and adds its whole quantile. Correlations of 1 then give the sum.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from oprisk_lib.aggregation.dependence import nearest
from oprisk_lib.aggregation.memo import knots, once
from oprisk_lib.aggregation.model import Band, Estimate, Model, Unit
from oprisk_lib.distributions import Array, Severity
from oprisk_lib.distributions.base import integrate


def square_root(quantiles: ArrayLike, means: ArrayLike, matrix: Array) -> float:
    """The square-root formula for the parts' `quantiles`, `means` and correlation `matrix`.

    With means of zero it is the form of Jiménez-Rodríguez, which diversifies whole quantiles.
    """
    if np.isinf(quantiles).any():
        return np.inf
    return float(contributions(quantiles, means, matrix).sum())


def contributions(quantiles: ArrayLike, means: ArrayLike, matrix: Array) -> Array:
    """Each part's Euler contribution to `square_root`: m_i + u_i (R u)_i / sqrt(u' R u)."""
    expected = np.minimum(np.asarray(means, float), np.asarray(quantiles, float))
    unexpected = np.asarray(quantiles, float) - expected
    shared = unexpected * (matrix * unexpected).sum(axis=1)
    return expected + (shared / np.sqrt(shared.sum()) if shared.sum() > 0 else 0)


def formula(model: Model, means: Array | None = None) -> Callable[[Array], float]:
    """The function that aggregates one figure for each part of `model` by the model's formula.

    `means` replaces the parts' expected losses in the square-root formula.
    """
    if model.dependence.method == "sum":
        return lambda figures: float(np.sum(figures))
    matrix = correlations(model)
    centres = part_means(model) if means is None else means
    return lambda figures: square_root(figures, centres, matrix)


def correlations(model: Model) -> Array:
    """The correlation matrix of the parts' annual losses, converted if `model` has counts'."""
    given = model.dependence.matrix(model.parts())
    return loss_correlations(model, given) if model.dependence.on == "counts" else given


def part_means(model: Model) -> Array:
    """The expected annual loss of each part of `model`."""
    return np.array([part.expected_loss() for part in model.parts().values()])


def combine(model: Model, parts: dict[str, Estimate], offsetting: bool = False) -> Estimate:
    """The total's estimate from the estimates of the `parts`, by the formula of `model`.

    Their errors are added, or added in quadrature if they are `offsetting`, as those of independent
    simulations are.
    """
    estimates = list(parts.values())
    total = formula(model)
    var = _band(total, [estimate.var for estimate in estimates], offsetting)
    mean = _band(np.sum, [estimate.expected_loss for estimate in estimates], offsetting)
    shortfall = _band(total, [estimate.expected_shortfall for estimate in estimates], offsetting)
    if shortfall.value < var.value:  # Negative correlations can turn the formula round.
        shortfall = var
    return Estimate(estimates[0].level, var, mean, shortfall)


def _band(total: Callable[[Array], float], bands: list[Band], offsetting: bool) -> Band:
    values, *ends = np.array(bands).T
    value = float(total(values))
    if np.isinf(value):
        return Band.around(value)
    if np.isnan(ends).any():
        return Band(value, np.nan, np.nan)
    alone = np.eye(len(values), dtype=bool)
    moved = np.array([np.where(alone, end, values) for end in ends])
    moves = np.apply_along_axis(total, 2, moved) - value
    down, up = (
        np.linalg.norm(np.maximum(side.max(axis=0), 0), 2 if offsetting else 1)
        for side in (-moves, moves)
    )
    return Band(value, max(value - float(down), 0.0), value + float(up))


# A second moment that still grows by this share between the last two edges counts as infinite.
STILL_GROWING = 1e-4
EDGES = np.array([0, 1e90, 1e100])
PIECES = np.geomspace(1e-10, EDGES[-1], 2500)


def loss_correlations(model: Model, counts: Array) -> Array:
    """The correlations of the parts' annual losses, given those of their `counts`.

    With independent amounts, cov(S_i, S_j) = E[X_i] E[X_j] cov(N_i, N_j). A correlation of counts
    is therefore multiplied by each part's `factor`, which is at most 1 (Jiménez-Rodríguez,
    equations 16 and 17).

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
