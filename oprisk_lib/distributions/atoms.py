"""A large sample condensed to a few weighted amounts, which are quick to put on a grid."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from oprisk_lib.distributions.base import Array, DirectSurvival, Severity
from oprisk_lib.distributions.composite import Splice
from oprisk_lib.distributions.empirical import Empirical, Smoothed

MOST_ATOMS = 1024


class Atoms(DirectSurvival):
    """A discrete distribution on the ascending `amounts`, with probabilities `chances`."""

    def __init__(self, amounts: Array, chances: Array) -> None:
        self.amounts = amounts[chances > 0]
        self.chances = chances[chances > 0]
        self._above = np.append(self.chances[::-1].cumsum()[::-1], 0)

    def logpdf(self, x: ArrayLike) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self.sf(np.nextafter(x, 0)) - self.sf(x))

    def sf(self, x: ArrayLike) -> Array:
        return self._above[np.searchsorted(self.amounts, np.asarray(x, float), side="right")]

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
    """Sorted `amounts` condensed to at most `MOST_ATOMS` atoms, with the same mean.

    Neighbouring amounts are replaced by their mean, in groups that shrink towards the top. The
    largest hundred or so are kept as they are.
    """
    size = len(amounts)
    firsts = np.unique(size - np.geomspace(1, size, MOST_ATOMS).round().astype(np.intp))
    members = np.diff(firsts, append=size)
    return Atoms(np.add.reduceat(amounts, firsts) / members, members / size)


def with_merged_body(severity: Severity) -> Severity:
    """`severity`, with its body `merged` if it is a splice with a large empirical body."""
    if not isinstance(severity, Splice):
        return severity
    body, tail = severity.components
    if isinstance(body, Empirical | Smoothed) and len(body.amounts) > MOST_ATOMS:
        return Splice(merged(body.amounts), tail, severity.weights[1])
    return severity
