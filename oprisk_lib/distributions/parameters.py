"""Types of parameter: their valid range, and the coordinate in which a fit searches for them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field
from scipy.special import expit


@dataclass(frozen=True)
class Coordinate:
    """The transformed scale on which the optimiser searches for a parameter.

    Attributes
    ----------
    natural
        Maps a coordinate and a typical loss to the parameter. Scales are relative to the typical
        loss, so the search is the same in every currency unit.
    low, high
        The bounds of the search.
    starts
        The coordinates from which the search may start.
    """

    natural: Callable[[Any, float], Any]
    low: float
    high: float
    starts: tuple[float, ...]


SHAPE = Coordinate(lambda value, _: np.exp(value), -7, 7, (-2.5, -1.2, 0, 1.2, 2.5, 4.5))
SCALE = Coordinate(lambda value, typical: typical * np.exp(value), -30, 30, (-5, -2, 0, 2, 5))
LOG_SCALE = Coordinate(lambda value, typical: np.log(typical) + value, -30, 30, SCALE.starts)
LOCATION = Coordinate(lambda value, typical: typical * np.sinh(value), -12, 12, (-3, -1, 0, 0.8))
TAIL_SHAPE = Coordinate(lambda value, _: value, -0.5, 10, (0.01, 0.3, 1, 2))
WEIGHT = Coordinate(lambda value, _: expit(value), -9, 9, (-2, 0, 2))

Count = Annotated[int, Field(ge=0, le=10**12)]  # A year of such periods still fits 64 bits.
Real = Annotated[float, Field(strict=True)]
Positive = Annotated[Real, Field(gt=0)]
NonNegative = Annotated[Real, Field(ge=0)]
Probability = Annotated[Real, Field(gt=0, le=1)]

Shape = Annotated[Positive, SHAPE]
Scale = Annotated[Positive, SCALE]
LogScale = Annotated[Real, LOG_SCALE]
Location = Annotated[Real, LOCATION]
TailShape = Annotated[Real, TAIL_SHAPE]
