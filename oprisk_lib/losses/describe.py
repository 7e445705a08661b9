"""Descriptive statistics of a loss history."""

import datetime as dt

import pandas as pd

from oprisk_lib.losses.history import LossHistory
from oprisk_lib.losses.taxonomy import BUSINESS_LINES, EVENT_TYPES, UNASSIGNED

CELL = ["business_line", "event_type"]


def years_covered(history: LossHistory) -> float:
    return ((history.end - history.start).days + 1) / 365.25


def by_year(history: LossHistory) -> pd.DataFrame:
    """Number, total and largest of each calendar year's losses, and if the year is `complete`."""
    events, years = history.events, range(history.start.year, history.end.year + 1)
    table = events.groupby(events["date"].dt.year)["amount"].agg(
        losses="size", total="sum", largest="max"
    )
    complete = [
        history.start <= dt.date(year, 1, 1) and dt.date(year, 12, 31) <= history.end
        for year in years
    ]
    return table.reindex(years, fill_value=0).assign(complete=complete)


def threshold_steps(history: LossHistory) -> pd.DataFrame | None:
    """Each `group`'s `nominal` threshold from each `start`, with its number of `losses`.

    `lowest` and `highest` are the same threshold in reference money. None if it never steps.
    """
    if (months := history.thresholds) is None or months["nominal"].nunique() == 1:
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
    if (bookings := history.bookings) is None:
        return pd.DataFrame()
    early = bookings[
        (bookings["date"] < pd.Timestamp(history.start)) & (bookings["event_id"] != "")
    ]
    early = early.assign(net=early["gross"] - early["recovery"])
    events = early.groupby("event_id").agg(began=("date", "min"), before=("net", "sum"))
    modelled = history.events[["event_id", "date", "nominal"]].join(events, "event_id", how="inner")
    return modelled.sort_values("nominal", ascending=False, kind="stable").set_index("event_id")


def cell_title(cell: tuple[str, str]) -> str:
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


def sufficiency(history: LossHistory, by: list[str], fewest: int) -> pd.DataFrame:
    """Each group with losses, largest first, and whether it has `enough` to be modelled alone."""
    table = history.events.groupby(by)["amount"].agg(
        losses="size", total="sum", median="median", largest="max"
    )
    table["per_year"] = table["losses"] / years_covered(history)
    table["enough"] = table["losses"] >= fewest
    return table.sort_values("losses", ascending=False, kind="stable")
