"""Descriptive statistics of a loss history."""

import datetime as dt
import math

import pandas as pd

from oprisk_lib.data.history import LossHistory
from oprisk_lib.data.recorded import recorded_time
from oprisk_lib.data.taxonomy import BUSINESS_LINES, EVENT_TYPES, UNASSIGNED
from oprisk_lib.data.timeline import Timeline
from oprisk_lib.data.window import financial_year, period_bounds
from oprisk_lib.formats import ALL_LOSSES, level

CELL = ["business_line", "event_type"]
PERCENTILES = (0.05, 0.25, 0.75, 0.9, 0.95, 0.99, 0.999)


def years_covered(history: LossHistory) -> float:
    """The length of the observation window in years, less any time that is wholly missing."""
    return recorded_time(history).years


def days_of_year(year: int, year_end: int = 12) -> Timeline:
    """The days of the financial `year` that ends with the month `year_end`."""
    return Timeline.between(*period_bounds(dt.date(year, year_end, 1), 12, year_end))


def by_year(history: LossHistory) -> pd.DataFrame:
    """The number of `losses` in each year, their `total` and `largest`, and if it is `complete`.

    A year is complete if the window has all of it, and the coverage leaves none of it out for the
    whole bank. A financial year is named for the calendar year in which it ends.
    """
    events = history.events
    year_end = history.year_end
    first = financial_year(history.start, year_end)
    years = range(first, financial_year(history.end, year_end) + 1)
    amounts = events.groupby(financial_year(events["date"].dt, year_end))["amount"]
    table = amounts.agg(losses="size", total="sum", largest="max")
    recorded = recorded_time(history)
    complete = [days_of_year(year, year_end) in recorded for year in years]
    return table.reindex(years, fill_value=0).assign(complete=complete)


def threshold_steps(history: LossHistory) -> pd.DataFrame | None:
    """Each `group`'s `nominal` threshold from each `start`, with its number of `losses`.

    `lowest` and `highest` are the same threshold in reference money. None if it never steps.
    """
    months = history.thresholds
    if months is None or months["nominal"].nunique() == 1:
        return None
    is_new = months[["group", "nominal"]].ne(months[["group", "nominal"]].shift()).any(axis=1)
    steps = months.groupby(is_new.cumsum())["amount"].agg(lowest="min", highest="max")
    steps = months[is_new].drop(columns="amount").set_axis(steps.index).join(steps)
    in_order = steps.sort_values("start").reset_index(names="step")
    events = history.events[["date", "group"]]
    placed = pd.merge_asof(events, in_order, left_on="date", right_on="start", by="group")
    losses = placed["step"].value_counts().reindex(steps.index, fill_value=0)
    return steps.assign(losses=losses).reset_index(drop=True)


def earlier_events(history: LossHistory) -> pd.DataFrame:
    """The losses that `began` before the window, with the net amount booked `before` it."""
    bookings = history.bookings
    if bookings is None:
        return pd.DataFrame()
    early = bookings[
        (bookings["date"] < pd.Timestamp(history.start)) & (bookings["event_id"] != "")
    ]
    early = early.assign(net=early["gross"] - early["recovery"])
    events = early.groupby("event_id").agg(began=("date", "min"), before=("net", "sum"))
    modelled = history.events[["event_id", "date", "nominal"]].join(events, "event_id", how="inner")
    return modelled.sort_values("nominal", ascending=False, kind="stable").set_index("event_id")


def cell_title(cell: tuple[str, str]) -> str:
    """'Retail Banking / External Fraud', without a label that is unassigned."""
    return " / ".join(label for label in cell if label != UNASSIGNED) or UNASSIGNED


def all_cells(events: pd.DataFrame) -> pd.MultiIndex:
    """The 56 Basel cells in order, then any other cell that has losses."""
    basel = pd.MultiIndex.from_product([BUSINESS_LINES, EVENT_TYPES], names=CELL)
    used = pd.MultiIndex.from_frame(events[CELL].drop_duplicates().astype(object))
    return basel.append(used.difference(basel))


def by_cell(events: pd.DataFrame) -> pd.DataFrame:
    """Number and total of the losses in every cell."""
    table = events.groupby(CELL)["amount"].agg(losses="size", total="sum")
    return table.reindex(all_cells(events), fill_value=0)


def statistics(events: pd.DataFrame, by: str) -> pd.DataFrame:
    """Moments and percentiles of the amounts for each label in column `by`, then for all."""
    groups = dict(list(events.groupby(by)["amount"]))
    labels = all_cells(events).unique(by).intersection(list(groups), sort=False)
    amounts = [*map(groups.__getitem__, labels), events["amount"]]
    return pd.DataFrame(map(_statistics, amounts), pd.Index([*labels, ALL_LOSSES], name=by))


def _statistics(amounts: pd.Series) -> dict[str, float]:
    repeats = amounts.value_counts()
    # In proportion to the mean, as pandas takes a small spread for none.
    shape = amounts / amounts.mean() if len(repeats) > 1 else amounts[:0]
    return {
        "losses": len(amounts),
        "smallest": amounts.min(),
        "largest": amounts.max(),
        "mean": amounts.mean(),
        "median": amounts.median(),
        "mode": amounts.mode().min() if repeats.max() > 1 else math.nan,
        "standard_deviation": amounts.std(),
        "coefficient_of_variation": amounts.std() / amounts.mean(),
        "skewness": shape.skew(),
        "excess_kurtosis": shape.kurt(),
    } | {level(share): amounts.quantile(share) for share in PERCENTILES}


def sufficiency(history: LossHistory, by: list[str], fewest: int) -> pd.DataFrame:
    """The losses grouped by the columns `by`, with the most numerous group first.

    A group has `enough` to be modelled alone if it has at least `fewest` losses.
    """
    groups = history.events.groupby(by)
    table = groups["amount"].agg(losses="size", total="sum", median="median", largest="max")
    if history.coverage is None:
        table["per_year"] = table["losses"] / years_covered(history)
    else:
        table["per_year"] = [len(part) / recorded_time(history, part).years for _, part in groups]
    table["enough"] = table["losses"] >= fewest
    return table.sort_values("losses", ascending=False, kind="stable")
