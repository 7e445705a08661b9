"""What period a loss's date stands for: its day, or the month, quarter or year that it closes."""

import datetime as dt
from typing import NamedTuple

import numpy as np
import pandas as pd

from oprisk_lib.data.account import Account
from oprisk_lib.data.quality import places
from oprisk_lib.data.settings import DataSettings
from oprisk_lib.formats import month_name
from oprisk_lib.reading.dates import PERIODS, SPANS

CLOSING_DATES = "dates that stand for the periods in which they were booked"

_FEWEST_ROWS = 12
_WORKING_DAYS = 5  # With a weekend and holidays, a month's last working day is among its last five.


class Dating(NamedTuple):
    """The `months` that a date stands for, 0 for a day, and the last month of the year."""

    months: int = 0
    year_end: int = 12


def period_bounds(day: dt.date, months: int, year_end: int = 12) -> tuple[dt.date, dt.date]:
    """The first and last day of the period, of so many months, that holds the day."""
    if months == 0:
        return day, day
    first = np.datetime64(day, "M") - (day.month - 1 - year_end) % months
    return first.astype("M8[D]").item(), ((first + months).astype("M8[D]") - 1).item()


def written_dating(postings: pd.DataFrame) -> Dating:
    """The coarsest period that a cell names."""
    months = int(postings["months"].to_numpy().max(initial=0))
    if months < 12:
        return Dating(months)
    start = postings["date"][postings["months"] == months].iloc[0]
    return Dating(months, start.month - 1 or 12)


def settle_dating(postings: pd.DataFrame, settings: DataSettings, account: Account) -> Dating:
    """As the cells or the study say; else as the days on which the dates fall suggest."""
    dating = written_dating(postings)
    coarse = postings["months"] == dating.months
    if not coarse.all():
        account.find(
            "coarse-dates",
            f"Some rows are dated only to the {PERIODS[dating.months]} ({coarse.sum():,}: "
            f"{places(postings[coarse])}), so no loss can be counted by a shorter period.",
            "warning",
        )
    if settings.dated_to:
        stated = SPANS[settings.dated_to]
        return Dating(stated, settings.year_end or 12) if stated > dating.months else dating
    if dating.months > 1 or len(postings) < _FEWEST_ROWS:
        return dating
    days = pd.DatetimeIndex(postings["date"].unique())
    if len(days) < 3 or not days.to_period("M").is_unique:
        return dating
    spacing = next(size for size in (12, 6, 3, 1) if len({*days.month % size}) == 1)
    # A month, as in '2021-03', may stand for the quarter or year that it opens or closes.
    by_month = "first month" if days[0].month % spacing == 1 else "last month"
    edge = by_month if dating.months else _common_day(days, spacing, len(postings))
    if edge is None or spacing == dating.months:
        return dating
    return _closing(days, spacing, edge, settings, account)


def _common_day(days: pd.DatetimeIndex, spacing: int, rows: int) -> str | None:
    """A spreadsheet turns 'Jan 2019' into its first day, and ledgers close on the last."""
    if days.is_month_start.all() or days.is_month_end.all():
        return "first day" if days[0].day == 1 else "last day"
    # By chance, one day in six is among the first five, and one month in three a quarter's last.
    if len(days) < (6 if spacing == 1 else 3):
        return None
    if (days.days_in_month - days.day < _WORKING_DAYS).all():
        return "last working day"
    if len({*days.day_of_week}) == 1 and (days.days_in_month - days.day < 7).all():
        return f"last {days[0].day_name()}"
    if (days.day <= _WORKING_DAYS).all():
        return "first working day"
    return "same day" if np.ptp(days.day) <= 4 and rows >= 3 * len(days) else None


def _closing(
    days: pd.DatetimeIndex, months: int, edge: str, settings: DataSettings, account: Account
) -> Dating:
    month = days[0].month
    ends = {"first": month - 1 or 12, "last": month, "same": 12}[edge.split()[0]]
    dating = Dating(months, settings.year_end or (12 if ends % months == 0 else ends))
    period = PERIODS[months]
    said = f"Every date is the {edge} of a {period}, and is taken to stand for the whole {period}."
    if edge not in ("first day", "last day") or months == 6 or dating.year_end != 12:
        account.reread(CLOSING_DATES)
        said += " Losses are counted by no shorter period, whatever frequency.period says."
    if dating.year_end != 12 and months == 12:
        account.find(
            "financial-year-dates", f"{said} Years end with {month_name(dating.year_end)}."
        )
    else:
        advice = "Export the days themselves to count losses by a shorter period. If these are "
        account.find(
            "coarse-dates", said, "note", f"{advice}the true days, set data.dated_to to day."
        )
    return dating
