"""Synthetic histories, sound or with one known fault, for testing the validation's checks."""

import datetime as dt

import numpy as np
import pandas as pd

from oprisk_lib.data import LossHistory
from oprisk_lib.data.taxonomy import UNASSIGNED
from oprisk_lib.distributions import Array, Lognormal, Severity

START = dt.date(2011, 1, 1)
SIZES = Lognormal(8, 1.5)

# Each fault is named after the finding that it should raise.
FAULTS = {
    "serial-correlation": "each quarter's rate varies by 30%",
    "trend": "the rate rises by 70% over the history",
    "seasonality": "December has twice the rate",
    "size-trend": "sizes double over the history",
    "count-size-dependence": "sizes grow as the square root of the week's count",
    "backtest-failed": "the rate grows by 30% a year",
    "backtest-overstates": "the rate falls by 30% a year",
}


def draw_history(
    seed: int, fault: str = "", weekly: float = 5, years: int = 8, sizes: Severity = SIZES
) -> LossHistory:
    """Draw whole calendar years of losses, with negative binomial counts of mean `weekly`.

    `fault` is a key of `FAULTS`, or empty for a sound history.
    """
    rng = np.random.default_rng(seed)
    end = dt.date(START.year + years - 1, 12, 31)
    days = pd.date_range(START, end)
    time = np.linspace(0, 1, len(days))
    week = np.arange(len(days)) // 7
    rates: dict[str, Array] = {
        "serial-correlation": rng.gamma(11, 1, len(days))[week // 13],
        "trend": 1 + 0.7 * time,
        "seasonality": 1.0 + (days.month == 12),
        "backtest-failed": 1.3 ** (years * time),
        "backtest-overstates": 0.7 ** (years * time),
    }
    rate = rates.get(fault, np.ones(len(days)))
    counts = rng.poisson(weekly / 7 * rate / rate.mean() * rng.gamma(10, 0.1, len(days))[week])
    day = np.repeat(np.arange(len(days)), counts)
    amounts = sizes.isf(1 - rng.random(len(day)))
    if fault == "size-trend":
        amounts *= 2 ** time[day]
    elif fault == "count-size-dependence":
        amounts *= np.sqrt(np.bincount(week[day])[week[day]])
    events = pd.DataFrame({"date": days[day], "amount": amounts, "nominal": amounts})
    events = events.assign(business_line=UNASSIGNED, event_type=UNASSIGNED)
    none = pd.DataFrame()
    return LossHistory(events, START, end, 0, 0, None, None, "day", none, {}, none, [], [])
