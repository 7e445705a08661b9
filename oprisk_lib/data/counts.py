"""Numbers of losses in each period of the observation window."""

import datetime as dt

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.data.dating import CLOSING_DATES
from oprisk_lib.data.history import LossHistory
from oprisk_lib.data.timeline import day_numbers
from oprisk_lib.distributions import Counts
from oprisk_lib.errors import InputError
from oprisk_lib.reading.table import ADJUSTMENT

PERIODS_PER_YEAR = {"day": 365, "week": 52, "month": 12, "quarter": 4, "year": 1}

FEWEST_LOSSES = 20
FEWEST_PERIODS = 3


def period_edges(start: dt.date, end: dt.date, period: str, year_end: int = 12) -> pd.DatetimeIndex:
    """The first day of each complete period from `start` to `end`, and the day after the last.

    Weeks run from the window's first day. Quarters and years end with the month `year_end`.
    """
    steps = {
        "day": "D",
        "week": "7D",
        "month": "MS",
        "quarter": pd.offsets.QuarterBegin(startingMonth=year_end % 12 + 1),
        "year": pd.offsets.YearBegin(month=year_end % 12 + 1),
    }
    return pd.date_range(start, end + dt.timedelta(days=1), freq=steps[period])


def count_losses(
    dates: pd.Series, start: dt.date, end: dt.date, period: str, year_end: int = 12
) -> pd.Series:
    """The number of `dates` in each complete period, indexed by the period's first day.

    The other arguments are those of `period_edges`. A period with no loss counts as zero.
    """
    edges = period_edges(start, end, period, year_end)
    return pd.Series(_between(dates, edges), index=edges[:-1], name="losses")


def count_every_loss(
    dates: pd.Series, start: dt.date, end: dt.date, period: str, year_end: int = 12
) -> Counts:
    """As `count_losses`, but a part period at either end counts too, so no loss is left out."""
    ends = pd.DatetimeIndex([start, end + dt.timedelta(days=1)])
    return _between(dates, period_edges(start, end, period, year_end).union(ends))


def _between(dates: pd.Series, edges: pd.DatetimeIndex) -> Counts:
    return np.diff(np.searchsorted(np.sort(day_numbers(dates)), day_numbers(edges)))


def counting_period(history: LossHistory, wanted: str | None) -> str:
    """The period by which losses are counted: the one `wanted`, if the dates allow it.

    The default is the week, or the finest period that the dates show.
    """
    finest = history.finest_period
    if wanted is None:
        return "week" if finest == "day" else finest
    if PERIODS_PER_YEAR[wanted] > PERIODS_PER_YEAR[finest]:
        # A finding says that the dates were taken as coarser, and the study still runs.
        if (ADJUSTMENT, CLOSING_DATES) in history.reading:
            return finest
        raise InputError(
            f"The losses are dated only to the {finest}, so they cannot be counted by {wanted}. "
            f"Set frequency.period to {finest}."
        )
    return wanted


def require_enough(history: LossHistory, period: str) -> None:
    """Raise `InputError` if there are too few losses, or too few of the `period`, to fit."""
    amounts = history.events["amount"]
    if len(amounts) < FEWEST_LOSSES:
        raise InputError(
            f"Too few losses to fit: {len(amounts)} remain, and a model needs at least "
            f"{FEWEST_LOSSES}. Add losses, lower data.threshold or widen data.start and data.end."
        )
    nominal = history.events["nominal"]
    if nominal.min() == nominal.max():
        raise InputError(
            f"Every loss has the same amount, {nominal.iloc[0]:,.2f}, so there is no severity "
            "to fit. Check that data.columns.amount names the column of losses."
        )
    dates = history.events["date"]
    counts = count_losses(dates, history.start, history.end, period, history.year_end)
    if len(counts) < FEWEST_PERIODS or not counts.any():
        raise InputError(
            f"The window from {history.start} to {history.end} holds "
            f"{formats.plural(len(counts), 'complete ' + period)} with "
            f"{formats.plural(counts.sum(), 'loss')}, and a frequency needs at least "
            f"{FEWEST_PERIODS} periods and a loss. Choose a shorter frequency.period, or widen "
            "data.start and data.end."
        )
