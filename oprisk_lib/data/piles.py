"""Find the periods whose losses are nearly all booked on their first or last days.

Ledgers book on closing days, and legacy systems kept only the year. The dates in such a pile say
nothing finer than their period, although other rows of the same file may have real dates.
"""

from typing import NamedTuple

import numpy as np

_OPENING_DAYS = 5  # The first working day is among these, whatever the weekends and holidays,
_CLOSING_DAYS = 7  # and the last working day or the last Friday among these.

# For periods of so many months, the most that an ordinary excess of bookings puts on those days.
_ORDINARY_SHARE = {12: 0.35, 6: 0.6, 3: 0.5, 1: 0.6}
_PILED_SHARE = 0.95
_ENOUGH = 8.0  # The log-likelihood ratio of the two shares that a run of periods must reach.
_FEWEST_PERIODS = {12: 1, 6: 2, 3: 3, 1: 3}
_TOWERING = 2.5  # A lone pile at an end of the history must be this many times any week near it.


class Piles(NamedTuple):
    """The `days` that stand for periods of so many `months`, in years that end with `year_end`.

    `is_throughout` says that every period of the history has such a pile.
    """

    days: np.ndarray
    months: int
    year_end: int
    is_throughout: bool


def period_ends(days: np.ndarray, months: int, year_end: int) -> tuple[np.ndarray, np.ndarray]:
    """The first and last day of the period of so many `months` that holds each of the `days`."""
    if months == 0:
        return days, days
    month = days.astype("M8[M]")
    first = month - (month.astype(int) - year_end) % months
    return first.astype("M8[D]"), (first + months).astype("M8[D]") - 1


def find_piles(days: np.ndarray, counts: np.ndarray, year_end: int | None) -> list[Piles]:
    """The piles among the distinct `days`, which have `counts` rows, shortest period first.

    Unless the study states its `year_end`, years may end with any month.
    """
    found = []
    for months in sorted(_ORDINARY_SHARE):
        for end in sorted({12, year_end}) if year_end else range(13 - months, 13):
            is_expected = end == year_end or end % months == 0
            fewest = max(_FEWEST_PERIODS[months], 1 if is_expected else 2)
            firsts, lasts = period_ends(days, months, end)
            period = np.unique(firsts, return_inverse=True)[1]
            for on_edge in (days < firsts + _OPENING_DAYS, days > lasts - _CLOSING_DAYS):
                is_piled = _piled_periods(days, counts, period, on_edge, _ORDINARY_SHARE[months])
                if is_piled.sum() >= fewest:
                    piled_days = days[on_edge & is_piled[period]]
                    found.append(Piles(piled_days, months, end, bool(is_piled.all())))
    return found


def _piled_periods(
    days: np.ndarray, counts: np.ndarray, period: np.ndarray, on_edge: np.ndarray, ordinary: float
) -> np.ndarray:
    """For each period, whether its rows are piled on the days that `on_edge` marks."""
    # One incident that is booked as many rows neither makes a pile nor hides one.
    elsewhere = np.where(on_edge, 0, counts)
    if len(days) > 2:
        elsewhere = np.minimum(elsewhere, max(np.sort(elsewhere)[-2], 1))
    others = np.bincount(period, elsewhere)
    piled = np.bincount(period, counts * on_edge)
    usual = np.quantile(piled + others, 0.5, method="lower")
    piled = np.clip(usual - others, 0, piled) if usual > 1 else piled

    evidence = piled * np.log(_PILED_SHARE / ordinary)
    evidence += others * np.log((1 - _PILED_SHARE) / (1 - ordinary))
    # A history may begin or end on the edge of a period, and then has no other days in it.
    for end, neighbour in ((0, 1), (-1, -2)):
        is_alone = len(evidence) < 2 or evidence[neighbour] <= 0
        if evidence[end] > 0 and is_alone and not _towers(days, counts, period == period[end]):
            evidence[end] = 0
    running = np.append(0, np.cumsum(evidence))
    best_run = (running - np.minimum.accumulate(running)).max()
    return (evidence > 0) & (best_run > _ENOUGH)


def _towers(days: np.ndarray, counts: np.ndarray, inside: np.ndarray) -> bool:
    """Whether the days `inside` have far more rows than any week in the nearest quarter."""
    if inside.all():
        return False
    distance = np.abs((days[~inside] - days[inside][0]).astype(int))
    weeks = np.bincount((distance - distance.min()) // 7, counts[~inside])
    return bool(counts[inside].sum() > _TOWERING * weeks[:13].max())
