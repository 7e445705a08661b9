"""Sets of days, held as spans. Days are numbered from 1 January 1970."""

import datetime as dt
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd


def day_number(day: dt.date) -> int:
    """The number of a day."""
    return int(np.datetime64(day, "D").astype(int))


def day_numbers(dates: pd.Series | pd.DatetimeIndex) -> np.ndarray:
    """The number of each of the `dates`."""
    return dates.to_numpy().astype("M8[D]").astype(int)


def as_date(number: int) -> dt.date:
    """The day that has a `number`."""
    return np.datetime64(int(number), "D").item()


def period_ends(days: np.ndarray, months: int, year_end: int) -> tuple[np.ndarray, np.ndarray]:
    """The first and last day of the period of so many `months` that holds each of the `days`.

    With 0 months it is the day itself. Periods are aligned to years that end with the month
    `year_end`.
    """
    days = days.astype("M8[D]")
    if months == 0:
        return days, days
    month = days.astype("M8[M]")
    first = month - (month.astype(int) - year_end) % months
    return first.astype("M8[D]"), (first + months).astype("M8[D]") - 1


FIRST = day_number(dt.date.min)  # A span that is open at an end runs from or to these.
END = day_number(dt.date.max) + 1


@dataclass(frozen=True)
class Timeline:
    """A set of days. `&` gives the intersection, `~` the complement, and `in` tests a subset.

    Each of `spans` is a first day and the day after the last. They are in order, and do not touch.
    """

    spans: tuple[tuple[int, int], ...]

    @classmethod
    def of(cls, spans: Iterable[tuple[int, int]]) -> Self:
        """The days in any of the `spans`, which may overlap or be empty."""
        merged: list[tuple[int, int]] = []
        for start, end in sorted((int(start), int(end)) for start, end in spans if start < end):
            if merged and start <= merged[-1][1]:
                merged[-1] = (merged[-1][0], max(merged[-1][1], end))
            else:
                merged.append((start, end))
        return cls(tuple(merged))

    @classmethod
    def between(cls, first: dt.date | None, last: dt.date | None) -> Self:
        """The days from `first` to `last`, inclusive. None leaves an end open."""
        start = day_number(first) if first else FIRST
        end = day_number(last) + 1 if last else END
        return cls.of([(start, end)])

    @classmethod
    def union(cls, timelines: Iterable["Timeline"]) -> Self:
        """The days in any of the `timelines`."""
        return cls.of(span for timeline in timelines for span in timeline.spans)

    @classmethod
    def from_table(cls, spans: pd.DataFrame) -> Self:
        """The days in the `spans`, which are as `table` gives them."""
        return cls.of(zip(day_numbers(spans["start"]), day_numbers(spans["end"]), strict=True))

    def table(self) -> pd.DataFrame:
        """A row for each span, with the dates of its `start` and of the day after it, `end`."""
        dates = np.array(self.spans, int).reshape(-1, 2).astype("M8[D]").astype("M8[us]")
        return pd.DataFrame(dates, columns=["start", "end"])

    def __and__(self, other: "Timeline") -> "Timeline":
        return Timeline.of((max(a, c), min(b, d)) for a, b in self.spans for c, d in other.spans)

    def __invert__(self) -> "Timeline":
        edges = [FIRST, *(edge for span in self.spans for edge in span), END]
        return Timeline.of(zip(edges[::2], edges[1::2], strict=True))

    def __contains__(self, other: "Timeline") -> bool:
        return self & other == other

    @property
    def years(self) -> float:
        """Its length in years."""
        return self.days / 365.25

    @property
    def days(self) -> int:
        """The number of days in it."""
        return sum(end - start for start, end in self.spans)

    def dates(self) -> list[tuple[dt.date | None, dt.date | None]]:
        """The first and last day of each span, with None for an open end."""
        return [
            (None if start == FIRST else as_date(start), None if end == END else as_date(end - 1))
            for start, end in self.spans
        ]

    def holds(self, days: np.ndarray) -> np.ndarray:
        """Whether each of the `days` is in it."""
        return np.searchsorted(np.ravel(self.spans), days, side="right") % 2 == 1

    def count(self, days: np.ndarray) -> int:
        """How many of the sorted `days` are in it."""
        return int(np.diff(np.searchsorted(days, np.reshape(self.spans, (-1, 2)))).sum())

    def elapsed(self, days: np.ndarray) -> np.ndarray:
        """How many of its days come before each of the `days`."""
        total = np.zeros(np.shape(days), int)
        for start, end in self.spans:
            total += np.clip(days, start, end) - start
        return total


ALWAYS = Timeline.between(None, None)
NEVER = Timeline(())
