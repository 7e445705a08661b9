"""The period that a loss's date stands for.

Ledgers book on closing days, and legacy systems kept only the year. The dates in such a *pile* say
nothing finer than their period, although other rows of the same file may have real dates.
"""

import datetime as dt
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from oprisk_lib.data.checks import places
from oprisk_lib.data.history import Account
from oprisk_lib.data.settings import DataSettings
from oprisk_lib.data.timeline import period_ends
from oprisk_lib.findings import FindingType
from oprisk_lib.formats import month_name
from oprisk_lib.reading.dates import PERIODS, SPANS

COARSE_DATES = FindingType(
    "coarse-dates",
    topic="reading",
    levels=["note", "warning"],
    when="Dates stand for months, quarters or years; a warning if only some do.",
    advice="Give these rows their full dates.",
)
FINANCIAL_YEAR_DATES = FindingType(
    "financial-year-dates",
    topic="reading",
    levels=["warning"],
    when="The dates open or close years other than the calendar's.",
    advice=(
        "Export the days themselves to count by a shorter period. If these are the true days, set"
        " {section}.dated_to to day."
    ),
    assumption="complete data",
)

CLOSING_DATES = "dates that stand for the periods in which they were booked"

_OPENING_DAYS = 5  # The first working day is among these, whatever the weekends and holidays,
_CLOSING_DAYS = 7  # and the last working day or the last Friday among these.

# For periods of so many months, the most that an ordinary excess of bookings puts on those days.
_ORDINARY_SHARE = {12: 0.35, 6: 0.6, 3: 0.5, 1: 0.6}
_PILED_SHARE = 0.95
_ENOUGH = 8.0  # The log-likelihood ratio of the two shares that a run of periods must reach.
_FEWEST_PERIODS = {12: 1, 6: 2, 3: 3, 1: 3}
_TOWERING = 2.5  # A lone pile at an end of the history must be this many times any week near it.

_FEWEST_ROWS = 12  # Fewer may all fall on closing days by chance.


@dataclass(frozen=True)
class Dating:
    """What the dates of a history stand for. Periods are given in months, with 0 for a day.

    Attributes
    ----------
    months
        The period to which the history as a whole is dated.
    year_end
        The last month of the years to which periods are aligned.
    periods
        The period of each date that stands for more than a day. In some legacy years it may be
        longer than `months`.
    """

    months: int = 0
    year_end: int = 12
    periods: dict[dt.date, int] = field(default_factory=dict)

    @property
    def coarsest(self) -> int:
        """The longest period that any date stands for. Losses are counted by no shorter one."""
        return max([self.months, *self.periods.values()])

    def bounds(self, days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first and last day of the period that each of the `days` stands for."""
        firsts = days.copy()
        lasts = days.copy()
        for months in set(self.periods.values()):
            dates = [date for date, period in self.periods.items() if period == months]
            chosen = np.isin(days, np.array(dates, "M8[D]"))
            firsts[chosen], lasts[chosen] = period_ends(days[chosen], months, self.year_end)
        return firsts, lasts


class _Piles(NamedTuple):
    """The `days` that stand for periods of so many `months`, in years that end with `year_end`.

    `is_throughout` says that every period of the history has such a pile.
    """

    days: np.ndarray
    months: int
    year_end: int
    is_throughout: bool


def written_dating(postings: pd.DataFrame) -> Dating:
    """The coarsest period that a cell names."""
    months = int(postings["months"].to_numpy().max(initial=0))
    if months < 12:
        return Dating(months)
    start = postings["date"][postings["months"] == months].iloc[0]
    return Dating(months, start.month - 1 or 12)


def settle_dating(postings: pd.DataFrame, settings: DataSettings, account: Account) -> Dating:
    """The period that each date stands for.

    It is as the cells or the study say, or else as the days on which the dates fall suggest.
    """
    dating = written_dating(postings)
    coarse = postings["months"] == dating.months
    if not coarse.all():
        account.report(
            COARSE_DATES,
            f"Some rows are dated only to the {PERIODS[dating.months]} ({coarse.sum():,}: "
            f"{places(postings[coarse])}), so no loss can be counted by a shorter period.",
            "warning",
        )
    rows = postings["date"].value_counts().sort_index()
    stated = SPANS[settings.dated_to or "day"]
    if stated > dating.months:
        return Dating(stated, settings.year_end or 12, dict.fromkeys(rows.index.date, stated))
    written = postings.loc[postings["months"] > 0, ["date", "months"]].drop_duplicates()
    periods = written.groupby(written["date"].dt.date)["months"].max().to_dict()
    if settings.dated_to:
        return replace(dating, periods=periods)

    # A recovery may have a real date although its loss has none.
    events = postings["date"][postings["date"] == postings["event_date"]]
    found = [
        *_closing_dates(rows, dating.months, settings.year_end),
        *_find_piles(events.value_counts().sort_index(), settings.year_end),
    ]
    for piles in found:
        periods |= {day: max(piles.months, periods.get(day, 0)) for day in piles.days.tolist()}
    months = max((piles.months for piles in found), default=0)
    if months <= dating.months:
        return replace(dating, periods=periods)
    longest = [piles for piles in found if piles.months == months]
    main = max(longest, key=lambda piles: len(piles.days))
    _report_piles(main, np.unique(np.concatenate([piles.days for piles in longest])), rows, account)
    throughout = [piles.months for piles in found if piles.is_throughout]
    return Dating(max([dating.months, *throughout]), main.year_end, periods)


def _report_piles(main: _Piles, days: np.ndarray, rows: pd.Series, account: Account) -> None:
    """Say what the `days` are taken to stand for. `rows` counts the rows on each date."""
    firsts, lasts = period_ends(days, main.months, main.year_end)
    period = PERIODS[main.months]
    message = (
        f"Of {rows.sum():,} rows, {rows[days].sum():,} from {firsts[0]} to {lasts[-1]} fall on the "
        f"same few days of each {period}, and are taken to stand for the whole {period}. Losses "
        "are counted by no shorter period, whatever frequency.period says."
    )
    account.record_adjustment(CLOSING_DATES)
    if main.is_throughout and main.months == 12 and main.year_end != 12:
        message += f" Years end with {month_name(main.year_end)}."
        account.report(FINANCIAL_YEAR_DATES, message)
    else:
        advice = FINANCIAL_YEAR_DATES.advice.format(section=account.section)
        account.report(COARSE_DATES, message, "note" if main.is_throughout else "warning", advice)


def _closing_dates(rows: pd.Series, written: int, year_end: int | None) -> list[_Piles]:
    """The pile of all dates, if each period has one date and they fall alike in their periods.

    That shows in a file too small for `_find_piles`. `rows` counts the rows on each date, and
    the cells name periods of `written` months.
    """
    days = pd.DatetimeIndex(rows.index)
    if written > 1 or rows.sum() < _FEWEST_ROWS or len(days) < 3:
        return []
    if not days.to_period("M").is_unique:
        return []
    months = next(size for size in (12, 6, 3, 1) if len({*days.month % size}) == 1)
    month = days[0].month
    # By chance, one day in six is among the first five, and one month in three a quarter's last.
    is_enough = months > 1 or len(days) >= 6
    # The last of one weekday may come earlier than the last working day.
    closing_days = _CLOSING_DAYS if days.day_of_week.nunique() == 1 else _OPENING_DAYS
    if written:  # A month, as in '2021-03', may open or close its quarter or year.
        end = month - 1 if month % months == 1 else month - months
    elif days.day.max() <= (_OPENING_DAYS if is_enough else 1):
        end = month - 1
    elif (days.days_in_month - days.day).max() < (closing_days if is_enough else 1):
        end = month - months
    elif is_enough and np.ptp(days.day) <= 4 and rows.mean() >= 3:
        end = 12
    else:
        return []
    # Periods that are not the calendar's are counted in years from the first of them.
    year_end = year_end or (end % 12 if end % months else 12)
    return [_Piles(days.to_numpy("M8[D]"), months, year_end, True)]


def _find_piles(rows: pd.Series, year_end: int | None) -> list[_Piles]:
    """The piles among the dates, of which `rows` counts the rows on each.

    Unless the study states its `year_end`, years may end with any month.
    """
    days = rows.index.to_numpy("M8[D]")
    counts = rows.to_numpy()
    found = []
    for months, ordinary in _ORDINARY_SHARE.items():
        for end in sorted({12, year_end}) if year_end else range(13 - months, 13):
            is_expected = end == year_end or end % months == 0
            fewest = max(_FEWEST_PERIODS[months], 1 if is_expected else 2)
            firsts, lasts = period_ends(days, months, end)
            period = np.unique(firsts, return_inverse=True)[1]
            for on_edge in (days < firsts + _OPENING_DAYS, days > lasts - _CLOSING_DAYS):
                is_piled = _piled_periods(days, counts, period, on_edge, ordinary)
                if is_piled.sum() >= fewest:
                    piled_days = days[on_edge & is_piled[period]]
                    found.append(_Piles(piled_days, months, end, bool(is_piled.all())))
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
