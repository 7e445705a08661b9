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

# Maps points of shape (problems, trials, parameters) and those problems' indices to values.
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
    """The result of `minimise`, with a row for each problem.

    `gains` are the decreases that a further Newton step predicts. A large one means that the search
    has not converged.
    """

    points: Array
    values: Array
    gains: Array


@np.errstate(all="ignore")  # A trial point may be impossible; its value then counts as infinite.
def minimise(
    objective: Objective, starts: Array, low: Array, high: Array, tolerance: float, steps: int
) -> Minima:
    """Minimise `objective` from each row of `starts`, within the bounds `low` and `high`.

    Derivatives are central differences, and each step tries several lengths. A problem stops when
    its predicted decrease is under `tolerance`, when no trial is lower, or after so many `steps`.
    """
    count = len(starts)
    points = np.clip(starts, low, high)
    values = np.full(count, np.inf)

    gains = np.full(count, np.inf)
    rows = np.arange(count)
    for _ in range(steps):
        values[rows], gradient, hessian = _derivatives(objective, points[rows], rows)
        smooth = np.isfinite(hessian).all(axis=(1, 2))
        rows, gradient, hessian = rows[smooth], gradient[smooth], hessian[smooth]
        here = points[rows]
        step = _bounded_step(gradient, hessian, here <= low + EDGE, here >= high - EDGE)
        gains[rows] = -np.sum(step * gradient, axis=1) / 2
        unfinished = gains[rows] > tolerance
        rows = rows[unfinished]
        here = here[unfinished]
        step = step[unfinished]
        if not len(rows):
            break
        step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / LONGEST_STEP, 1)
        # A step ends at the first bound that it meets. Bent along it, it would leave a valley.
        room = np.where(step == 0, np.inf, (np.where(step > 0, high, low) - here) / step)
        shares = np.minimum(STEP_SHARES, room.min(axis=1, keepdims=True))
        trials = np.clip(here[:, None] + shares[..., None] * step[:, None], low, high)
        outcomes = evaluate(objective, trials, rows)
        best = outcomes.argmin(axis=1)
        lower = outcomes.min(axis=1) < values[rows]
        rows = rows[lower]
        points[rows] = trials[lower, best[lower]]
        values[rows] = outcomes[lower, best[lower]]
        if not len(rows):
            break
    return Minima(points, values, gains)


@np.errstate(all="ignore")
def refine(objective: Objective, point: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Polish a minimum `point` of the first problem, and return it with its Hessian.

    `minimise` compares values, so it locates a minimum only to the square root of their rounding
    error, and another processor stops elsewhere. Full Newton steps solve for a zero gradient
    instead. Where the objective is flat or not smooth, the point is left as it is.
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
        point = trial
        value = reached
        hessian = refined
    return point, hessian


@np.errstate(all="ignore")
def evaluate(objective: Objective, points: Array, rows: NDArray[np.intp]) -> Array:
    """The `objective` at `points` for the problems `rows`. Infinite where it is undefined."""
    values = objective(points, rows)
    return np.where(np.isfinite(values), values, np.inf)


def _derivatives(
    objective: Objective, points: Array, rows: NDArray[np.intp], difference: float = DIFFERENCE
) -> tuple[Array, Array, Array]:
    size = points.shape[1]
    axes = np.eye(size)
    pairs = list(combinations(range(size), 2))
    moves = np.array([*axes, *(axes[i] + axes[j] for i, j in pairs)])
    stencil = difference * np.vstack([np.zeros(size), moves, -moves])
    values = evaluate(objective, points[:, None] + stencil, rows)
    centre = values[:, :1]
    ahead, behind = np.split(values[:, 1:], 2, axis=1)
    second_differences = (ahead + behind - 2 * centre) / difference**2
    hessian = second_differences[:, :size, None] * axes
    for index, (i, j) in enumerate(pairs, start=size):
        hessian[:, i, j] = hessian[:, j, i] = (
            second_differences[:, index] - second_differences[:, i] - second_differences[:, j]
        ) / 2
    return centre[:, 0], (ahead - behind)[:, :size] / (2 * difference), hessian


def _bounded_step(
    gradient: Array, hessian: Array, at_low: NDArray[np.bool_], at_high: NDArray[np.bool_]
) -> Array:
    """Newton's step, without the coordinates that it or the slope would take past a bound."""
    step = -gradient
    free = np.ones(gradient.shape, bool)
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
