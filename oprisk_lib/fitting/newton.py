"""Newton's method for many small bounded problems at once.

A bootstrap refits one distribution hundreds of times. scipy's optimisers take one problem a call,
and spend far longer on the call than on the likelihood; here each step is one array operation for
them all.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from oprisk_lib.distributions import Array

# Maps points of shape (problems, trials, parameters) and those problems' numbers to values.
Objective = Callable[[Array, NDArray[np.intp]], Array]

DIFFERENCE = 1e-4
FLATTEST = 1e-7  # Differences cannot tell a smaller curvature from rounding error.
LONGEST_STEP = 3.0
STEP_SHARES = np.array([2, 1, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-5])


@dataclass(frozen=True)
class Minima:
    """One row for each problem. `gain` is what a further Newton step is expected to save."""

    points: Array
    values: Array
    hessians: Array
    gains: Array


@np.errstate(all="ignore")  # A trial point may be impossible; its value then counts as infinite.
def minimise(
    objective: Objective, starts: Array, low: Array, high: Array, tolerance: float, steps: int
) -> Minima:
    """Step until the expected gain is under `tolerance` or nothing lower is found."""
    count, size = starts.shape
    points, values = np.clip(starts, low, high), np.full(count, np.inf)
    hessians, gains = np.full((count, size, size), np.nan), np.full(count, np.inf)
    rows = np.arange(count)
    for _ in range(steps):
        values[rows], gradient, hessians[rows] = _derivatives(objective, points[rows], rows)
        smooth = np.isfinite(hessians[rows]).all(axis=(1, 2))
        rows, gradient = rows[smooth], gradient[smooth]
        here = points[rows]
        free = ~((here <= low) & (gradient > 0) | (here >= high) & (gradient < 0))
        step = _newton_step(gradient * free, hessians[rows] * free[:, None] * free[:, :, None])
        gains[rows] = -np.sum(step * gradient * free, axis=1) / 2
        unfinished = gains[rows] > tolerance
        rows, here, step = rows[unfinished], here[unfinished], step[unfinished]
        if not len(rows):
            break
        step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / LONGEST_STEP, 1)
        trials = np.clip(here[:, None] + STEP_SHARES[:, None] * step[:, None], low, high)
        outcomes = evaluate(objective, trials, rows)
        best, lower = outcomes.argmin(axis=1), outcomes.min(axis=1) < values[rows]
        rows = rows[lower]
        points[rows], values[rows] = trials[lower, best[lower]], outcomes[lower, best[lower]]
        if not len(rows):
            break
    return Minima(points, values, hessians, gains)


@np.errstate(all="ignore")
def evaluate(objective: Objective, points: Array, rows: NDArray[np.intp]) -> Array:
    values = objective(points, rows)
    return np.where(np.isfinite(values), values, np.inf)


def _derivatives(
    objective: Objective, points: Array, rows: NDArray[np.intp]
) -> tuple[Array, Array, Array]:
    size = points.shape[1]
    axes, pairs = np.eye(size), list(combinations(range(size), 2))
    moves = np.array([*axes, *(axes[i] + axes[j] for i, j in pairs)])
    stencil = DIFFERENCE * np.vstack([np.zeros(size), moves, -moves])
    values = evaluate(objective, points[:, None] + stencil, rows)
    centre, (ahead, behind) = values[:, :1], np.split(values[:, 1:], 2, axis=1)
    bends = (ahead + behind - 2 * centre) / DIFFERENCE**2
    hessian = bends[:, :size, None] * axes
    for index, (i, j) in enumerate(pairs, start=size):
        hessian[:, i, j] = hessian[:, j, i] = (bends[:, index] - bends[:, i] - bends[:, j]) / 2
    return centre[:, 0], (ahead - behind)[:, :size] / (2 * DIFFERENCE), hessian


def _newton_step(gradient: Array, hessian: Array) -> Array:
    """Downhill even at a saddle, by taking each curvature's absolute value."""
    curvatures, directions = np.linalg.eigh(hessian)
    along = np.einsum("bij,bi->bj", directions, gradient)
    return -np.einsum("bij,bj->bi", directions, along / np.maximum(np.abs(curvatures), FLATTEST))
