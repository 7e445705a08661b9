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
EDGE = 1e-4  # A coordinate so close to a bound is on it.
STEP_SHARES = np.array([2, 1, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-5])

WIDE_DIFFERENCE = 2e-3  # With extrapolation it is as accurate, and magnifies rounding far less.
ROUNDING = 1e-12  # Relative, in a value of the objective.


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
        step = _bounded_step(gradient, hessians[rows], here <= low + EDGE, here >= high - EDGE)
        gains[rows] = -np.sum(step * gradient, axis=1) / 2
        unfinished = gains[rows] > tolerance
        rows, here, step = rows[unfinished], here[unfinished], step[unfinished]
        if not len(rows):
            break
        step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / LONGEST_STEP, 1)
        # A step ends at the first bound that it meets. Bent along it, it would leave a valley.
        room = np.where(step == 0, np.inf, (np.where(step > 0, high, low) - here) / step)
        shares = np.minimum(STEP_SHARES, room.min(axis=1, keepdims=True))
        trials = np.clip(here[:, None] + shares[..., None] * step[:, None], low, high)
        outcomes = evaluate(objective, trials, rows)
        best, lower = outcomes.argmin(axis=1), outcomes.min(axis=1) < values[rows]
        rows = rows[lower]
        points[rows], values[rows] = trials[lower, best[lower]], outcomes[lower, best[lower]]
        if not len(rows):
            break
    return Minima(points, values, hessians, gains)


@np.errstate(all="ignore")
def refine(objective: Objective, point: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Converge a minimum of the first problem. Returns the point and its Hessian.

    `minimise` compares values, so it places a minimum only to the square root of their rounding
    error, and another processor stops elsewhere. Full Newton steps solve for a zero gradient
    instead. Where the objective is flat or not smooth, the point stays as it is.
    """
    rows = np.array([0])
    (value,), _, (hessian,) = _derivatives(objective, point[None], rows)
    free = (low + EDGE < point) & (point < high - EDGE)
    for _ in range(3):
        near, far = (
            _derivatives(objective, point[None], rows, WIDE_DIFFERENCE * width) for width in (1, 2)
        )
        # Richardson's extrapolation removes the error in the square of the difference.
        gradient, refined = ((4 * near[part][0] - far[part][0]) / 3 for part in (1, 2))
        if not (free.any() and np.allclose(refined, hessian, rtol=1e-3, atol=1e-5)):
            break
        curvature = refined[np.ix_(free, free)]
        if np.linalg.eigvalsh(curvature)[0] <= FLATTEST:
            break
        trial = point.copy()
        trial[free] -= np.linalg.solve(curvature, gradient[free])
        reached = evaluate(objective, trial[None, None], rows)[0, 0]
        is_inside = np.all((low <= trial) & (trial <= high))
        if not is_inside or reached > value + ROUNDING * max(abs(value), 1):
            break
        point, value, hessian = trial, reached, refined
    return point, hessian


@np.errstate(all="ignore")
def evaluate(objective: Objective, points: Array, rows: NDArray[np.intp]) -> Array:
    values = objective(points, rows)
    return np.where(np.isfinite(values), values, np.inf)


def _derivatives(
    objective: Objective, points: Array, rows: NDArray[np.intp], difference: float = DIFFERENCE
) -> tuple[Array, Array, Array]:
    size = points.shape[1]
    axes, pairs = np.eye(size), list(combinations(range(size), 2))
    moves = np.array([*axes, *(axes[i] + axes[j] for i, j in pairs)])
    stencil = difference * np.vstack([np.zeros(size), moves, -moves])
    values = evaluate(objective, points[:, None] + stencil, rows)
    centre, (ahead, behind) = values[:, :1], np.split(values[:, 1:], 2, axis=1)
    bends = (ahead + behind - 2 * centre) / difference**2
    hessian = bends[:, :size, None] * axes
    for index, (i, j) in enumerate(pairs, start=size):
        hessian[:, i, j] = hessian[:, j, i] = (bends[:, index] - bends[:, i] - bends[:, j]) / 2
    return centre[:, 0], (ahead - behind)[:, :size] / (2 * difference), hessian


def _bounded_step(
    gradient: Array, hessian: Array, at_low: NDArray[np.bool_], at_high: NDArray[np.bool_]
) -> Array:
    """Newton's step, without the coordinates that it or the slope would take past a bound."""
    step, free = -gradient, np.ones(gradient.shape, bool)
    for attempt in range(gradient.shape[1] + 1):
        blocked = at_low & (step < 0) | at_high & (step > 0)
        if attempt and not blocked.any():
            break
        free &= ~blocked
        step = _newton_step(gradient * free, hessian * free[:, None] * free[:, :, None]) * free
    return step


def _newton_step(gradient: Array, hessian: Array) -> Array:
    """Downhill even at a saddle, by taking each curvature's absolute value."""
    curvatures, directions = np.linalg.eigh(hessian)
    along = np.einsum("bij,bi->bj", directions, gradient)
    return -np.einsum("bij,bj->bi", directions, along / np.maximum(np.abs(curvatures), FLATTEST))
