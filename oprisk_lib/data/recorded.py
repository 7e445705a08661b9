"""The time in which a history's losses were recorded, for whatever counts or averages over time."""

import datetime as dt

import numpy as np
import pandas as pd

from oprisk_lib.data.counts import count_losses, period_edges
from oprisk_lib.data.history import LossHistory
from oprisk_lib.data.timeline import Timeline, day_number, day_numbers
from oprisk_lib.formats import ALL_LOSSES

HEAVIEST_MIX = 20  # A few weeks of one segment must not rule the severity.


def segment_times(coverage: pd.DataFrame) -> dict[str, Timeline]:
    """The recorded time of each segment in a `LossHistory.coverage`."""
    spans: dict[str, list[tuple[int, int]]] = {}
    starts, ends = day_numbers(coverage["start"]), day_numbers(coverage["end"])
    for segment, start, end in zip(coverage["segment"], starts, ends, strict=True):
        spans.setdefault(segment, []).append((start, end))
    return {segment: Timeline.of(pairs) for segment, pairs in spans.items()}


def recorded_time(history: LossHistory, losses: pd.DataFrame | None = None) -> Timeline:
    """The days of the window on which any segment was recorded, or any segment of some `losses`."""
    return Timeline.union(_times(history, losses).values()) & _window(history)


def _window(history: LossHistory) -> Timeline:
    return Timeline.between(history.start, history.end)


def _times(history: LossHistory, losses: pd.DataFrame | None) -> dict[str, Timeline]:
    """The time of each segment of any `losses`. Without a coverage, all losses are one segment."""
    coverage = history.coverage
    if coverage is None:
        return {ALL_LOSSES: _window(history)}
    if losses is not None:
        coverage = coverage[coverage["segment"].isin(losses["segment"].unique())]
    return segment_times(coverage)


def continuing(losses: pd.DataFrame, coverage: pd.DataFrame | None) -> pd.DataFrame:
    """The `losses` of the segments that, by their `coverage`, go on into the coming year."""
    if coverage is None:
        return losses
    return losses[losses["segment"].isin(coverage["segment"][coverage["continues"]])]


def coverage_of(
    losses: pd.DataFrame, history: LossHistory, without_gaps: bool
) -> dict[str, Timeline] | None:
    """The recorded time of each segment of some `losses`. None if all were recorded throughout.

    With `without_gaps`, the history's gaps are not recorded time either.
    """
    times = _times(history, losses)
    if without_gaps and history.gaps is not None:
        gaps = Timeline.from_table(history.gaps)
        times = {segment: time & ~gaps for segment, time in times.items()}
    return None if all(time == _window(history) for time in times.values()) else times


def in_recorded_time(losses: pd.DataFrame, coverage: dict[str, Timeline] | None) -> pd.DataFrame:
    """The `losses` that lie in the time of their segments, as `coverage_of` gives it."""
    if coverage is None:
        return losses
    days = day_numbers(losses["date"])
    is_inside = np.zeros(len(losses), bool)
    for segment, rows in losses.groupby("segment").indices.items():
        is_inside[rows] = coverage[str(segment)].holds(days[rows])
    return losses[is_inside]


def mix_weights(
    losses: pd.DataFrame, coverage: dict[str, Timeline] | None, end: pd.Timestamp
) -> np.ndarray | None:
    """Each loss's weight, in inverse proportion to the time of its segment before `end`."""
    if coverage is None or losses.empty:
        return None
    span = np.array([day_numbers(losses["date"]).min(), day_number(end.date())])
    times = {segment: np.ptp(time.elapsed(span)) for segment, time in coverage.items()}
    days = losses["segment"].map(times).to_numpy(float).clip(1)
    return np.minimum(days.max() / days, HEAVIEST_MIX)


def continuing_by_time(history: LossHistory, losses: pd.DataFrame) -> dict[Timeline, pd.DataFrame]:
    """Those of the `losses` whose segments continue, grouped by their recorded time."""
    if history.coverage is None:
        return {_window(history): losses}
    times = _times(history, losses)
    segments: dict[Timeline, list[str]] = {}
    for segment in sorted(continuing(losses, history.coverage)["segment"].unique()):
        segments.setdefault(times[segment], []).append(segment)
    return {time: losses[losses["segment"].isin(names)] for time, names in segments.items()}


def coming_weights(history: LossHistory, losses: pd.DataFrame) -> pd.Series:
    """Each loss's weight in the coming year: 1 if recorded throughout, and 0 if it has ended."""
    weights = pd.Series(0.0, losses.index)
    for time, members in continuing_by_time(history, losses).items():
        weights[members.index] = _window(history).days / time.days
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
