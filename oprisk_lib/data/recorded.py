"""The time in which a history's losses were recorded, for whatever counts or averages over time."""

import datetime as dt

import numpy as np
import pandas as pd

from oprisk_lib.data.counts import count_losses, period_edges
from oprisk_lib.data.history import LossHistory
from oprisk_lib.data.timeline import Timeline, day_numbers
from oprisk_lib.formats import ALL_LOSSES


def segment_times(coverage: pd.DataFrame) -> dict[str, Timeline]:
    """The recorded time of each segment in a `LossHistory.coverage`."""
    spans: dict[str, list[tuple[int, int]]] = {}
    starts, ends = day_numbers(coverage["start"]), day_numbers(coverage["end"])
    for segment, start, end in zip(coverage["segment"], starts, ends, strict=True):
        spans.setdefault(segment, []).append((start, end))
    return {segment: Timeline.of(pairs) for segment, pairs in spans.items()}


def recorded_time(history: LossHistory, losses: pd.DataFrame | None = None) -> Timeline:
    """The days of the window on which any segment was recorded, or any segment of some `losses`."""
    window = Timeline.between(history.start, history.end)
    coverage = history.coverage
    if coverage is None:
        return window
    if losses is not None:
        coverage = coverage[coverage["segment"].isin(losses["segment"].unique())]
    return Timeline.union(segment_times(coverage).values()) & window


def continuing(losses: pd.DataFrame, coverage: pd.DataFrame | None) -> pd.DataFrame:
    """The `losses` of the segments that, by their `coverage`, go on into the coming year."""
    if coverage is None:
        return losses
    return losses[losses["segment"].isin(coverage["segment"][coverage["continues"]])]


def coverage_of(
    losses: pd.DataFrame, history: LossHistory, without_gaps: bool
) -> pd.DataFrame | None:
    """The spans of the segments that some `losses` are in. None if all were recorded throughout.

    With `without_gaps`, the history's gaps are not recorded time either.
    """
    window = Timeline.between(history.start, history.end)
    times = {ALL_LOSSES: window}
    if history.coverage is not None:
        is_wanted = history.coverage["segment"].isin(losses["segment"].unique())
        times = segment_times(history.coverage[is_wanted])
    if without_gaps and history.gaps is not None:
        gaps = Timeline.from_table(history.gaps)
        times = {segment: time & ~gaps for segment, time in times.items()}
    if all(time == window for time in times.values()):
        return None
    return pd.concat(time.table().assign(segment=name) for name, time in times.items())


def in_recorded_time(losses: pd.DataFrame, coverage: pd.DataFrame | None) -> pd.DataFrame:
    """The `losses` that lie in the spans of their segments."""
    if coverage is None:
        return losses
    days = day_numbers(losses["date"])
    is_inside = np.zeros(len(losses), bool)
    for segment, time in segment_times(coverage).items():
        is_inside |= (losses["segment"] == segment).to_numpy() & time.holds(days)
    return losses[is_inside]


def continuing_by_time(history: LossHistory, losses: pd.DataFrame) -> dict[Timeline, pd.DataFrame]:
    """Those of the `losses` whose segments continue, grouped by their recorded time."""
    if history.coverage is None:
        return {recorded_time(history): losses}
    times = segment_times(history.coverage)
    segments: dict[Timeline, list[str]] = {}
    for segment in sorted(continuing(losses, history.coverage)["segment"].unique()):
        segments.setdefault(times[segment], []).append(segment)
    return {time: losses[losses["segment"].isin(names)] for time, names in segments.items()}


def coming_weights(history: LossHistory, losses: pd.DataFrame) -> pd.Series:
    """Each loss's weight in the coming year: 1 if recorded throughout, and 0 if it has ended."""
    weights = pd.Series(0.0, losses.index)
    window = Timeline.between(history.start, history.end)
    for time, members in continuing_by_time(history, losses).items():
        weights[members.index] = window.days / time.days
    return weights


def recorded_counts(
    history: LossHistory, losses: pd.DataFrame, time: Timeline, period: str
) -> pd.Series:
    """The number of `losses` in each complete `period` of the window, by its first day.

    It is NaN for a period that does not lie wholly in the recorded `time`.
    """
    periods = (history.start, history.end, period, history.year_end)
    edges = day_numbers(period_edges(*periods))
    is_whole = np.diff(time.elapsed(edges)) == np.diff(edges)
    return count_losses(losses["date"], *periods).where(is_whole)


def spans_table(history: LossHistory) -> pd.DataFrame | None:
    """Each span's `segment`, `first` and `last` day, `years`, `losses`, and if it `continues`."""
    coverage = history.coverage
    if coverage is None:
        return None
    dates = dict(iter(history.events.groupby("segment")["date"]))
    counts = [
        dates[span.segment].between(span.start, span.end, inclusive="left").sum()
        for span in coverage.itertuples()
    ]
    return pd.DataFrame(
        {
            "segment": coverage["segment"],
            "first": coverage["start"],
            "last": coverage["end"] - dt.timedelta(days=1),
            "years": (coverage["end"] - coverage["start"]).dt.days / 365.25,
            "losses": counts,
            "continues": coverage["continues"],
        }
    )
