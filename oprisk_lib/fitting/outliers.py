"""Years that say little of the level: those with a burst of rows, and those with very few losses.

Both allowances grow from nothing, so that no single loss can switch them on.
"""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from oprisk_lib.distributions import Array
from oprisk_lib.fitting.annual import AnnualTotals

BURST_DAYS = 7
FEWEST_IN_BURST = 20  # The rows by which a week must exceed twice an ordinary busiest week.

MEMORY = 0.85  # The share of an earlier level that is still expected a year later.
# The logs of the ratios by which a year may ordinarily lie under an earlier and a later level.
ORDINARY_FALL = 0.15
ORDINARY_RISE = 0.7
LOSSES_TO_TRUST = 3  # Each so many losses in a low year add 1 to its shortfall's squared z-score.
LOSSES_TO_FOLLOW = (6, 66)  # In all the low years. Between these, their fall comes to be believed.


def burst_rows(totals: AnnualTotals) -> NDArray[np.bool_]:
    """Whether each loss is a row of a burst: a week with far more than booking in batches explains.

    The week's largest losses stay, in about the number that is usual.
    """
    is_burst = np.zeros(len(totals.losses), bool)
    days = totals.day_of_loss
    years = totals.year_of_day[days]
    recorded = np.flatnonzero(np.bincount(years, minlength=len(totals.offsets)) > 0)
    if len(recorded) < 2:
        return is_burst
    firsts, peaks, seconds = np.array([_busiest_weeks(days[years == year]) for year in recorded]).T
    rests = np.bincount(years)[recorded] - peaks
    for at in np.flatnonzero(peaks > FEWEST_IN_BURST + 2 * seconds):
        peak, rest, year = peaks[at], rests[at], recorded[at]
        usual = np.median(np.delete((peaks + rests) / totals.offsets[recorded], at))
        usual *= totals.offsets[year]
        # A batch comes back in other years, or else the rest of its year lacks those losses.
        recurring = (rest + 1) * np.median(np.delete((peaks - 1) / (rests + 0.01), at))
        allowed = FEWEST_IN_BURST + max(2 * seconds[at], 2 * recurring, 1.5 * (usual - rest))
        if peak <= allowed:
            continue
        extra = peak - max(allowed**3 / peak**2, seconds[at])
        if _is_at_turn_of_year(totals.days[firsts[at]], totals.year_end):
            extra *= np.clip(4 * rest / max(usual, 10) - 1, 0, 1)  # It may stand for its year.
        rows = np.flatnonzero((years == year) & ((days - firsts[at]) // BURST_DAYS == 0))
        rising = np.argsort(totals.losses["amount"].to_numpy()[rows], kind="stable")
        is_burst[rows[rising[: int(extra)]]] = True
    return is_burst


def _busiest_weeks(days: NDArray[np.intp]) -> tuple[int, int, int]:
    """The first of the `BURST_DAYS` that hold most `days`, their count, and the most elsewhere."""
    days = np.sort(days)
    counts = days.searchsorted(days + BURST_DAYS) - np.arange(len(days))
    first = days[counts.argmax()]
    return first, counts.max(), counts[np.abs(days - first) >= BURST_DAYS].max(initial=0)


def _is_at_turn_of_year(day: pd.Timestamp, year_end: int) -> bool:
    return day.month in (12, 1, year_end, year_end % 12 + 1)


def shortfall_variances(counts: Array, expected: Array) -> Array:
    """The variance of the log of the share recorded, in years with far fewer losses than others.

    `expected` has each year's count at the average rate. A year with next to no losses may not have
    been recorded, and is all but ignored. The more losses it has, the more its shortfall counts.
    """
    return _log_shortfalls(counts, expected) ** 2 * LOSSES_TO_TRUST / (counts + 1)


def credibility_of_low_years(counts: Array, expected: Array) -> float:
    """The weight of the reading that every year was fully recorded, from 0 to 1.

    The two readings can be tenfold apart, and their evidence would tip within a few losses. This
    weight instead rises steadily with the number of losses in the low years.
    """
    is_low = np.clip(_log_shortfalls(counts, expected) - 0.5, 0, 1)
    share = float(np.interp(counts @ is_low, LOSSES_TO_FOLLOW, [0, 1]))
    # It is squared, as the spread is the root of a mean of variances.
    return (share**2 * (3 - 2 * share)) ** 2


def _log_shortfalls(counts: Array, expected: Array) -> Array:
    """By how much more than is ordinary each year lies under an earlier or a later level."""
    rates = (counts + 1) / (expected + 1)

    def shortfall(levels: Array, ordinary: float, order: int) -> Array:
        ages = order * np.subtract.outer(*[np.arange(len(counts))] * 2)
        due = expected * np.max(levels * MEMORY ** (ages - 1.0) * (ages > 0), axis=1)
        return np.maximum(np.log((due + 1) / (counts + 1)) - ordinary, 0)

    # One bad year sets no level for those that follow it.
    sustained = np.minimum(rates, np.append(0, rates[:-1]))
    return np.maximum(shortfall(sustained, ORDINARY_FALL, 1), shortfall(rates, ORDINARY_RISE, -1))
