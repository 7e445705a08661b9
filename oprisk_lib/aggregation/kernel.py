"""The compiled inner loop of the Monte Carlo engine: draw losses from a table and add them up.

Random bits come from many xoshiro256++ generators (Blackman and Vigna) side by side, so that the
compiler can step them all at once.
"""

import numba
import numpy as np
from numpy.typing import NDArray

from oprisk_lib.distributions import Array, Counts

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


def load() -> None:
    """Compile the loop or read it from the cache now, as its first use would."""
    table = np.zeros(CELLS)
    add_losses(np.zeros(0), np.zeros(0, np.int64), table, table, np.random.default_rng(0))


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
