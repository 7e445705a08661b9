"""The observation window and financial years.

The window's length divides the count of losses, so no odd date may stretch it.
"""

import datetime as dt
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from oprisk_lib.data.checks import report_exclusion
from oprisk_lib.data.dating import Dating, written_dating
from oprisk_lib.data.history import Account
from oprisk_lib.data.settings import DataSettings
from oprisk_lib.data.timeline import as_date, day_numbers, period_ends
from oprisk_lib.errors import InputError
from oprisk_lib.findings import Finding, FindingType
from oprisk_lib.reading.dates import PERIODS

WINDOW_ENDS_IN_FUTURE = FindingType(
    "window-ends-in-future",
    topic="reading",
    levels=["warning"],
    when="`data.end` is yet to come.",
    advice="Set {section}.end to the date of the export.",
    effect="low",
)
PLACEHOLDER_DATES = FindingType(
    "placeholder-dates",
    topic="reading",
    levels=["warning", "serious"],
    when="Rows with a placeholder for a date are left out; serious over 5% by number or amount.",
    advice="Correct the dates: capital leaves these losses out.",
    effect="low",
    articles=["29(f)"],
    assumption="complete data",
    summary="Some losses were left out, as their dates are not real ones.",
    priority=120,
)
FUTURE_DATES = FindingType(
    "future-dates",
    topic="reading",
    levels=["warning", "serious"],
    when="Rows dated in the future are left out; serious over 5% by number or amount.",
    advice=(
        "Correct the dates: capital leaves these losses out. If they are right, set "
        "{section}.as_of to the date of the export."
    ),
    effect="low",
    articles=["29(f)"],
    assumption="complete data",
    summary="Some losses were left out, as they are dated in the future.",
    priority=130,
)
STRAY_DATES = FindingType(
    "stray-dates",
    topic="reading",
    levels=["warning", "serious"],
    when="Rows dated far from all others are left out; serious over 5% by number or amount.",
    advice="Correct the dates, or set {section}.start and {section}.end to take them in.",
    effect="low",
    articles=["29(f)"],
    assumption="complete data",
    summary="Some losses were left out, as their dates lie far from all others.",
    priority=140,
)
WINDOW_INFERRED = FindingType(
    "window-inferred",
    topic="reading",
    levels=["note"],
    when="The study does not state its window.",
    advice=(
        "State the window in the settings {section}.start and {section}.end, as its length sets "
        "the frequency."
    ),
)

_EXPECTED_IN_GAP = 3  # An end is widened over a gap that would hold no more losses than this,
_NEGLIGIBLE_GAP = 0.002  # or that is under this share of the window.
_STRAY_SHARE = 0.02  # At most this share of the losses, at either end, can be strays.
_NO_CHANCE = 1e-6  # Grounds to exclude a loss.
_SHORTEST_BREAK = 3 * 365  # A gap of fewer days may be a quiet spell,
_FEWEST_TO_JUDGE = 30  # and fewer losses than this show no rate to judge a gap by.
_LIFETIME = 20 * 365  # A gap of more days sets a date apart, however few the losses.


@dataclass(frozen=True)
class Window:
    """The days from `start` to `end`, inclusive. Its years end with the month `year_end`."""

    start: dt.date
    end: dt.date
    year_end: int = 12

    def holds(self, day: dt.date) -> bool:
        """Whether the day lies in the window."""
        return self.start <= day <= self.end


def period_bounds(day: dt.date, months: int, year_end: int = 12) -> tuple[dt.date, dt.date]:
    """The first and last day of the period of so many `months` that holds the `day`.

    With 0 months it is the day itself. Periods are aligned to years that end with the month
    `year_end`.
    """
    firsts, lasts = period_ends(np.array([day], "M8[D]"), months, year_end)
    return firsts.item(), lasts.item()


def financial_year(day: Any, year_end: int = 12) -> Any:
    """The financial year that holds a day, named for the calendar year in which it ends.

    `day` is a date, or the `.dt` of a Series of dates, which gives a Series of years. `year_end`
    is the number of the year's last month.
    """
    return day.year + (day.month > year_end)


def require_boundary(day: dt.date, side: int, dating: Dating, what: str) -> None:
    """Refuse a first day (`side` 0) or last day (1) that cuts a period for which dates stand.

    A loss dated 2019 cannot be placed before or after June. `what` names the setting.
    """
    bounds = period_bounds(day, dating.months, dating.year_end)
    if day != bounds[side]:
        other = bounds[1 - side] + dt.timedelta(days=-1 if side else 1)
        raise InputError(
            f"Losses are dated only to the {PERIODS[dating.months]}, but {what} cuts through one. "
            f"Give a boundary, such as {bounds[side]} or {other}."
        )


def today() -> dt.date:
    """The latest date that it is anywhere, so that no time zone makes a loss of today future."""
    return (dt.datetime.now(dt.UTC) + dt.timedelta(hours=14)).date()


def stop_the_clock(settings: DataSettings, findings: list[Finding]) -> DataSettings:
    """Settings that give the same losses and `findings` on any later day.

    `as_of` is set only where a date is yet to come. Otherwise it changes nothing, and in a study
    that is reused for a later export it would exclude the new losses.
    """
    if {FUTURE_DATES.id, WINDOW_ENDS_IN_FUTURE.id}.isdisjoint(finding.id for finding in findings):
        return settings
    return settings.model_copy(update={"as_of": settings.as_of or today()})


def drop_impossible_dates(
    postings: pd.DataFrame, settings: DataSettings, account: Account
) -> pd.DataFrame:
    """The postings without placeholder and future dates, unless the stated window has them."""
    dates = postings["date"]
    years = dates.dt.year
    unix_epoch = dates.between("1969-12-31", "1970-01-01")
    early = (years <= 1904) | (unix_epoch & (not (years.between(1969, 1971) & ~unix_epoch).any()))
    stated_from = dates >= pd.Timestamp(settings.start or dt.date.max)
    stated_to = dates <= pd.Timestamp(settings.end or dt.date.min)
    placeholder = (early & ~stated_from) | ((years >= 2099) & ~stated_to)
    present = settings.as_of or today()
    future = (dates > pd.Timestamp(present)) & ~placeholder & ~stated_to
    if settings.end and settings.end > present:
        account.report(
            WINDOW_ENDS_IN_FUTURE,
            f"The window ends on {settings.end}, which has not yet come. Time that was not "
            "observed is taken to have had no losses.",
        )
    report_exclusion(postings, placeholder, account, PLACEHOLDER_DATES, "placeholder")
    report_exclusion(postings, future, account, FUTURE_DATES, "future")
    postings = account.drop(postings, placeholder, "placeholder_date")
    return account.drop(postings, future[~placeholder], "future_date")


def within_stated_window(
    postings: pd.DataFrame, settings: DataSettings, account: Account
) -> pd.DataFrame:
    """The postings of the events whose `event_date` lies in the study's window."""
    start = settings.start or dt.date.min
    end = settings.end or dt.date.max
    near = postings["event_date"].dt.year.between(start.year, end.year)
    dating = written_dating(postings.loc[near, ["date", "months"]])
    for side, (key, day) in enumerate((("start", settings.start), ("end", settings.end))):
        if day and dating.months and not _has_finer_dates(postings, day, dating):
            require_boundary(day, side, dating, f"{settings.section}.{key}, {day},")
    inside = postings["event_date"].between(pd.Timestamp(start), pd.Timestamp(end))
    return account.drop(postings, ~inside, "outside_window")


def _has_finer_dates(postings: pd.DataFrame, day: dt.date, dating: Dating) -> bool:
    """Whether only other periods than that of the `day` are dated as coarsely as `dating`."""
    is_coarse = postings["months"] == dating.months
    first = pd.Timestamp(period_bounds(day, dating.months, dating.year_end)[0])
    return not is_coarse.all() and not (postings["date"][is_coarse] == first).any()


def settle_window(
    losses: pd.DataFrame, settings: DataSettings, dating: Dating, account: Account
) -> tuple[pd.DataFrame, Window]:
    """The window, inferred where the study leaves it open, and the losses in it.

    The losses come in order of date.
    """
    days = day_numbers(losses["date"])
    months = dating.coarsest
    year_end = dating.year_end
    stray = np.zeros(len(days), dtype=bool)
    if settings.start is None:
        stray[: _strays_at_start(days, months)] = True
    if settings.end is None:
        stray[len(days) - _strays_at_start(-days[~stray][::-1], months) :] = True
    report_exclusion(losses, stray, account, STRAY_DATES, "far-off")
    losses = account.drop(losses, stray, "stray_date")

    firsts, lasts = dating.bounds(losses["date"].unique().to_numpy("M8[D]"))
    first = settings.start or firsts.min().item()
    last = settings.end or lasts.max().item()
    length = (last - first).days + 1
    slack = max(_EXPECTED_IN_GAP * length / len(losses), _NEGLIGIBLE_GAP * length)
    start = settings.start or _widen(first, 0, slack, year_end)
    end = settings.end or _widen(last, 1, slack, year_end)
    if months == 6:  # Half-years are counted in pairs, from the first.
        year_end = period_bounds(start, months, year_end)[0].month - 1 or 12
    window = Window(start, end, year_end)
    inferred = [key for key in ("start", "end") if getattr(settings, key) is None]
    if inferred:
        account.report(
            WINDOW_INFERRED,
            f"The study does not state the {' or '.join(inferred)} of the observation window. "
            f"From the dates of the losses it was taken as {window.start} to {window.end}.",
        )
    return losses, window


def first_plausible_day(postings: pd.DataFrame) -> dt.date:
    """The date of the first event that is not far off from the others."""
    days = np.sort(day_numbers(postings["date"][postings["date"] == postings["event_date"]]))
    return as_date(days[_strays_at_start(days, int(postings["months"].max()))])


def _widen(day: dt.date, side: int, slack: float, year_end: int) -> dt.date:
    bounds = (period_bounds(day, months, year_end)[side] for months in (12, 1))
    return next((bound for bound in bounds if abs((bound - day).days) <= slack), day)


def _strays_at_start(days: np.ndarray, months: int) -> int:
    """How many of the first losses lie beyond a gap that chance cannot explain."""
    # One stand-in date can be shared by many rows, so the first date is always a suspect.
    on_first_date = min(np.searchsorted(days, days[0], side="right"), len(days) // 4)
    few = min(3, (len(days) - 1) // 2)
    suspects = max(int(_STRAY_SHARE * len(days)), few, on_first_date)
    counts = np.arange(1, suspects + 1)
    # Some systems book everything on the last day of a month, quarter or year.
    steps = np.diff(np.unique(days))
    spacing = max(31 * months, 31, min(np.median(steps), 366) if len(steps) > 1 else 0)
    gaps = np.maximum(days[counts] - days[counts - 1] - spacing, 0)
    core = days[-1] - days[counts] + spacing
    # The chance that the others, if spread evenly over the gap too, would all miss it.
    chance = (core / (core + gaps)) ** (len(days) - counts)
    is_break = (chance < _NO_CHANCE) & (gaps > _SHORTEST_BREAK) & (len(days) >= _FEWEST_TO_JUDGE)
    is_break |= gaps > _LIFETIME
    return int(counts[is_break].max(initial=0))
