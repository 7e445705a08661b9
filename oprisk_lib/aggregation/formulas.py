"""The total from the parts' stand-alone figures: their sum, or the square-root formula.

With quantiles q, means m and correlations R, the formula is sum(m) + sqrt(u' R u) for the
unexpected losses u = q - m. A part whose mean exceeds its quantile, as an infinite mean does, has
no unexpected loss to diversify, and adds its whole quantile. Correlations of 1 then give the sum.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from oprisk_lib.aggregation.conversion import loss_correlations
from oprisk_lib.aggregation.estimate import Band, Estimate
from oprisk_lib.aggregation.model import Model
from oprisk_lib.distributions import Array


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
