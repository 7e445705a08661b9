"""Very many observed losses as a few weighted amounts, which grids handle quickly."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from oprisk_lib.distributions.base import Array, Severity
from oprisk_lib.distributions.composite import Empirical, Splice
from oprisk_lib.distributions.smoothed import Smoothed

MOST_ATOMS = 1024


class Atoms(Severity):
    """Ascending `amounts`, each with its own chance."""

    def __init__(self, amounts: Array, chances: Array) -> None:
        self.amounts, self.chances = amounts[chances > 0], chances[chances > 0]
        self._above = np.append(self.chances[::-1].cumsum()[::-1], 0)

    def logpdf(self, x: ArrayLike) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self.sf(np.nextafter(x, 0)) - self.sf(x))

    def sf(self, x: ArrayLike) -> Array:
        return self._above[np.searchsorted(self.amounts, np.asarray(x, float), side="right")]

    def logsf(self, x: ArrayLike) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self.sf(x))

    def isf(self, q: ArrayLike) -> Array:
        return self.amounts[np.searchsorted(-self._above[1:], -np.asarray(q, float))]

    def mean_above(self, x: float) -> float:
        return float(np.sum((self.amounts * self.chances)[self.amounts > x]))

    def knots(self) -> Array:
        return self.amounts

    def spec(self) -> dict[str, Any]:
        pairs = zip(self.chances.tolist(), self.amounts.tolist(), strict=True)
        parts = [{"weight": weight} | Empirical([amount]).spec() for weight, amount in pairs]
        return {"family": "mixture", "components": parts}


def merged(amounts: Array) -> Atoms:
    """Sorted amounts merged by rank at their means. The largest hundred or so stay single."""
    size = len(amounts)
    firsts = np.unique(size - np.geomspace(1, size, MOST_ATOMS).round().astype(np.intp))
    members = np.diff(firsts, append=size)
    return Atoms(np.add.reduceat(amounts, firsts) / members, members / size)


def with_merged_body(law: Severity) -> Severity:
    """The same distribution, but for a splice whose body is many observed losses."""
    if not isinstance(law, Splice):
        return law
    body, tail = law.components
    if isinstance(body, Empirical | Smoothed) and len(body.amounts) > MOST_ATOMS:
        return Splice(merged(body.amounts), tail, law.weights[1])
    return law
