"""Fast sampling of sums of losses, from any severity distribution.

Losses are stratified by survival probability: from 1 to 1/32, from there to 1/1024, and so on. Each
stratum has a table of equally likely cells that hold the distribution's exact conditional means, so
the tables get finer further into the tail. The one loss in a million beyond the last table is drawn
by exact inversion.

The inner loop is compiled. Its random bits come from many xoshiro256++ generators (Blackman and
Vigna) side by side, so that the compiler can step them all at once.
"""

from dataclasses import dataclass

import numba
import numpy as np
from numpy.typing import NDArray

from oprisk_lib.aggregation import memo
from oprisk_lib.distributions import Array, Counts, Severity
from oprisk_lib.distributions.base import integrate

Words = NDArray[np.uint64]

LANES = 64
CELL_BITS = 11
CELLS = 2**CELL_BITS  # 16 KiB of means, which stay in the processor's fastest cache.

# One array has the generators' four rows of state, then two rows of their output, which start
# here. Views of rows would each be counted as references, and that would double the time.
_BULK = 4 * LANES
_SINGLE = 5 * LANES


def add_losses(
    totals: Array, counts: Counts, means: Array, slopes: Array, rng: np.random.Generator
) -> None:
    """Add `counts[i]` losses to `totals[i]`, each from a table cell chosen at random.

    A loss is `means[cell] + slopes[cell] * u`, with u uniform on (-1/2, 1/2). Within a run of 320
    losses the u terms all but cancel and are left out, which keeps the mean and lets one random
    word pick five cells.
    """
    if not len(means) == len(slopes) == CELLS or len(totals) != len(counts):
        raise ValueError("The tables or the counts have the wrong length.")
    state = np.zeros(6 * LANES, np.uint64)
    state[:_BULK] = rng.integers(0, 2**64, _BULK, np.uint64)
    _add_losses(totals, counts, means, slopes, state)


@numba.njit(cache=True, nogil=True)
def _add_losses(totals: Array, counts: Counts, means: Array, slopes: Array, state: Words) -> None:
    # The compiler then knows that no other array overlaps it.
    state = state.copy()
    used = LANES
    for year in range(len(totals)):
        runs, rest = divmod(counts[year], 5 * LANES)
        a = b = c = d = e = 0.0  # Five sums, so that no addition waits for the one before.
        for _ in range(runs):
            _refill(state, _BULK)
            for lane in range(LANES):
                word = state[_BULK + lane]
                a += means[_cell(word, 0)]
                b += means[_cell(word, 1)]
                c += means[_cell(word, 2)]
                d += means[_cell(word, 3)]
                e += means[_cell(word, 4)]
        total = a + b + c + d + e
        for _ in range(rest):
            if used == LANES:
                _refill(state, _SINGLE)
                used = 0
            word = state[np.uint64(_SINGLE + used)]
            used += 1
            cell = _cell(word, 0)
            total += means[cell] + slopes[cell] * (np.int64(word) * 2.0**-64)
        totals[year] += total


@numba.njit(cache=True, inline="always")
def _cell(word: np.uint64, place: int) -> np.uint64:
    return (word >> np.uint64(CELL_BITS * place)) & np.uint64(CELLS - 1)


@numba.njit(cache=True, inline="always")
def _rotate(word: np.uint64, bits: int) -> np.uint64:
    return (word << np.uint64(bits)) | (word >> np.uint64(64 - bits))


@numba.njit(cache=True, inline="always")
def _refill(state: Words, words: int) -> None:
    for lane in range(LANES):
        first, second, third, fourth = lane, LANES + lane, 2 * LANES + lane, 3 * LANES + lane
        a, b, c, d = state[first], state[second], state[third], state[fourth]
        state[words + lane] = _rotate(a + d, 23) + a
        c ^= a
        d ^= b
        state[first] = a ^ d
        state[second] = b ^ c
        state[third] = c ^ (b << np.uint64(17))
        state[fourth] = _rotate(d, 45)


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
