"""Nelder and Mead's search, with the first simplex and the stopping rule that R's `optim` has."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from oprisk_lib.distributions import Array

TOLERANCE = np.sqrt(np.finfo(float).eps)  # As a share of the value at the start.


def stopping_point(loss: Callable[..., float], start: ArrayLike) -> Array:
    """Where the search for the least `loss` of positive parameters stops, just short of it."""

    def vertex(point: Array) -> tuple[float, Array]:
        return (loss(*point) if point.min() > 0 else np.inf), point

    first = np.asarray(start, float)
    simplex = list(map(vertex, [first, *(first + 0.1 * first.max() * np.eye(len(first)))]))
    close = TOLERANCE * abs(simplex[0][0])
    while True:
        simplex.sort(key=lambda one: one[0])
        best, worst = simplex[0], simplex[-1]
        if worst[0] <= best[0] + close:
            return best[1]
        centre = np.mean([point for _, point in simplex[:-1]], axis=0)
        mirrored = vertex(2 * centre - worst[1])
        if mirrored[0] < best[0]:
            further = vertex(2 * mirrored[1] - centre)
            simplex[-1] = further if further[0] < mirrored[0] else mirrored
            continue
        outer = mirrored if mirrored[0] < worst[0] else worst
        nearer = vertex((outer[1] + centre) / 2)
        if nearer[0] < outer[0]:
            simplex[-1] = nearer
        elif outer is mirrored:
            simplex[-1] = mirrored
        else:
            simplex = [vertex((point + best[1]) / 2) for _, point in simplex]
