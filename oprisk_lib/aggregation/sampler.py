"""Fast sampling of sums of losses, from any severity distribution.

Losses are stratified by survival probability: from 1 to 1/32, from there to 1/1024, and so on. Each
stratum has a table of equally likely cells that hold the distribution's exact conditional means, so
the tables get finer further into the tail. The one loss in a million beyond the last table is drawn
by exact inversion.
"""

from dataclasses import dataclass

import numpy as np

from oprisk_lib.aggregation import memo
from oprisk_lib.aggregation.kernel import CELLS, add_losses
from oprisk_lib.distributions import Array, Counts, Severity
from oprisk_lib.distributions.base import integrate

RATIO = 1 / 32
STRATA = 4
FAR_TAIL = RATIO**STRATA


@dataclass(frozen=True)
class Sampler:
    """Draws from `severity`. The tables `means` and `slopes` have a row for each stratum."""

    severity: Severity
    means: Array
    slopes: Array

    @classmethod
    def of(cls, severity: Severity) -> "Sampler":
        """A sampler for `severity`. Its tables are cached."""
        return cls(severity, *memo.once(_tables, severity))

    def sums(self, counts: Counts, rng: np.random.Generator) -> Array:
        """The sum of `counts[i]` independent losses, for each i."""
        totals = np.zeros(len(counts))
        years = np.arange(len(counts))
        for means, slopes in zip(self.means, self.slopes, strict=True):
            rarer = rng.binomial(counts, RATIO)
            part = np.zeros(len(counts))
            add_losses(part, counts - rarer, means, slopes, rng)
            totals[years] += part
            years = years[rarer > 0]
            counts = rarer[rarer > 0]
        if len(years):
            np.add.at(totals, np.repeat(years, counts), self.far_tail(counts.sum(), rng))
        return totals

    def far_tail(self, size: int, rng: np.random.Generator) -> Array:
        """Draw `size` losses beyond the tables.

        The survival probabilities come from an exponential variable, which resolves the far tail
        better than a uniform one.
        """
        return self.severity.isf(FAR_TAIL * np.exp(-rng.standard_exponential(size)))


def _tables(severity: Severity) -> tuple[Array, Array]:
    knots = severity.sf(memo.knots(severity))
    tables = [_table(severity, RATIO**stratum, knots) for stratum in range(STRATA)]
    means, slopes = map(np.array, zip(*tables, strict=True))
    return means, slopes


def _table(severity: Severity, top: float, knots: Array) -> tuple[Array, Array]:
    edges = np.linspace(top * RATIO, top, CELLS + 1)
    means = integrate(severity.isf, edges, knots) / np.diff(edges)
    ends = severity.isf(edges)
    # The steepest line through the mean that stays inside the cell's range of amounts.
    return means, 2 * np.maximum(np.minimum(ends[:-1] - means, means - ends[1:]), 0)
