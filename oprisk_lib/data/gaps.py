"""Checks for time in which losses were not recorded, and which the study does not state."""

import datetime as dt
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from oprisk_lib.data.coverage import Coverage, title
from oprisk_lib.data.history import Account
from oprisk_lib.data.settings import DataSettings, Step
from oprisk_lib.data.silences import FEWEST_WEEKS, Stream, count_in
from oprisk_lib.data.timeline import Timeline, as_date, day_number, day_numbers
from oprisk_lib.data.window import Dating, Window
from oprisk_lib.findings import FindingType
from oprisk_lib.formats import listing, share
from oprisk_lib.reading.text import quote

PART_STARTS_OR_STOPS = FindingType(
    "part-starts-or-stops",
    topic="reading",
    levels=["warning", "serious"],
    when=(
        "An entity, business line or file starts or stops abruptly, and the study does not say so; "
        "serious if it has over 5% of the losses by number or amount."
    ),
    advice=(
        "A part that was only renamed, or that continues under another label, needs no setting. If "
        "the bank confirms the dates, set {setting}."
    ),
    effect="either",
    articles=["29(c)"],
    assumption="complete data",
    summary="Part of the bank starts or stops in the record, which the model does not allow for.",
    priority=75,
)
GAP_IN_HISTORY = FindingType(
    "gap-in-history",
    topic="reading",
    levels=["warning"],
    when="A stretch with no loss is too long for chance.",
    advice=(
        "Check that the export is complete. If no losses were recorded in that time, set {setting}."
    ),
    effect="either",
    articles=["29(c)"],
    assumption="complete data",
    summary="The record has a long stretch with no losses, so some may be missing.",
    priority=310,
)
THIN_FIRST_YEARS = FindingType(
    "thin-first-years",
    topic="reading",
    levels=["warning"],
    when="The first tenth of the window has under 2% of the losses.",
    advice=(
        "Check that the export is complete, and set {section}.start and {section}.end to the time"
        " in which all losses were recorded."
    ),
    effect="either",
)
THIN_LAST_YEARS = FindingType(
    "thin-last-years",
    topic="reading",
    levels=["warning"],
    when="The last tenth of the window has under 2% of the losses.",
    advice=(
        "Check that the export is complete, and set {section}.start and {section}.end to the time"
        " in which all losses were recorded."
    ),
    effect="either",
)

_KEYS = ("entity", "business_line", "file")
_FALSE_ALARMS = 1e-3  # The level of the test, which is shared among the labels of one key.
_SERIOUS_SHARE = 0.05
_MOST_PARTS = 30  # A finding names no more, so that its setting can still be read.
_SLIM_CHANCE = 1e-3  # Grounds to report a gap,
_SHORTEST_GAP = 0.03  # if it is over this share of the recorded time.
_FEW_STRAYS = 3  # So many losses do not interrupt a gap.


@dataclass(frozen=True)
class _Part:
    """The losses with one `label` under a `key`, at these `rows`, and when they were `silent`."""

    key: str
    label: str
    rows: np.ndarray
    silent: Timeline
    strays: int

    @property
    def scope(self) -> tuple[tuple[str, str]]:
        return ((self.key, self.label),)

    def describe(self) -> str:
        """Such as 'Retail Banking starts on 2020-01-01'."""
        clauses = []
        for first, last in self.silent.dates():
            if first and last:
                clauses.append(f"breaks off from {first} to {last}")
            elif last:
                clauses.append(f"starts on {last + dt.timedelta(days=1)}")
            elif first:
                clauses.append(f"stops on {first - dt.timedelta(days=1)}")
        return f"{title(self.scope)} {listing(clauses)}"


def check_coverage(
    losses: pd.DataFrame,
    coverage: Coverage,
    steps: list[Step],
    window: Window,
    dating: Dating,
    account: Account,
) -> None:
    """Report time in the window when a part of the bank, or all of it, seems not to be recorded.

    The `losses` are in order of date, and lie within the stated `coverage`. `steps` are those
    of the threshold.
    """
    if coverage.settings.section != "data":  # External losses are never counted over time.
        return
    losses = _always_recorded(losses, steps)
    if losses.empty:
        return
    observed = Timeline.between(window.start, window.end)
    parts, proposed, kept = _find_parts(losses, coverage, observed, dating)
    days = day_numbers(losses["date"])[kept]
    expected = _expected_counts(losses[kept], proposed, observed)
    spacing = _spacing(days, window, dating)
    gaps = _find_gaps(days, expected, window, spacing)

    stream = Stream(days, observed, dating)
    missing = Timeline.union(stream.rounded(*gap) for gap in _bridged(gaps, days))
    window_settings = []
    for first, last in missing.dates():
        if first and last:
            proposed = proposed.without({(): Timeline.between(first, last)})
        elif last:
            window_settings.append(f"data.start to {last + dt.timedelta(days=1)}")
        elif first:
            window_settings.append(f"data.end to {first - dt.timedelta(days=1)}")

    if parts:
        _report_parts(parts, losses, proposed, account)
    if gaps:
        if len(window_settings) < len(missing.spans):
            window_settings.append(proposed.as_setting())
        _report_gaps(gaps, window, " and ".join(window_settings), account)
    else:
        _check_ends(days, expected, window, spacing, account)


def _always_recorded(losses: pd.DataFrame, steps: list[Step]) -> pd.DataFrame:
    """Where a threshold moves, only the losses above every step can be expected to come evenly."""
    if len(steps) == 1 or not any(step.start for step in steps):
        return losses
    floors = np.zeros(len(losses))
    for step in steps:
        applies = np.ones(len(losses), bool)
        for key, label in step.scope.items():
            applies &= (losses[key] == label).to_numpy()
        floors = np.maximum(floors, applies * step.amount)
    return losses[losses["amount"] >= floors]


# Parts of the bank.


def _find_parts(
    losses: pd.DataFrame, coverage: Coverage, observed: Timeline, dating: Dating
) -> tuple[list[_Part], Coverage, np.ndarray]:
    """The parts that start or stop, the coverage that states it, and which losses that keeps.

    An entity may be a business line and a file as well. The key that explains the most is taken
    first, and the others are tried again on what is left.
    """
    days = day_numbers(losses["date"])
    kept = np.ones(len(losses), bool)
    parts: list[_Part] = []
    keys = [key for key in _KEYS if key in losses and losses[key].nunique() > 1]
    while keys and len(parts) < _MOST_PARTS:
        segments = coverage.segment_times(losses)
        found = {
            key: _silent_parts(key, losses, kept, segments, coverage.settings, observed, dating)
            for key in keys
        }
        keys = [key for key in keys if found[key]]
        if not keys:
            break
        best = max(keys, key=lambda key: sum(len(one.rows) - 10 * one.strays for one in found[key]))
        keys.remove(best)
        largest = sorted(found[best], key=lambda part: -len(part.rows))[: _MOST_PARTS - len(parts)]
        coverage = coverage.without({part.scope: part.silent for part in largest})
        for part in largest:
            kept[part.rows] &= ~part.silent.holds(days[part.rows])
        parts += largest
    return parts, coverage, kept


def _silent_parts(
    key: str,
    losses: pd.DataFrame,
    kept: np.ndarray,
    segments: tuple[np.ndarray, list[Timeline]],
    settings: DataSettings,
    observed: Timeline,
    dating: Dating,
) -> list[_Part]:
    days = day_numbers(losses["date"])
    bank = days[kept]
    codes, times = segments
    members = {
        str(label): rows[kept[rows]]
        for label, rows in losses.groupby(key, observed=True).indices.items()
        if len(rows) >= FEWEST_WEEKS and kept[rows].any()
    }
    if key == "file":
        members = {name: members[name] for name in _parallel_files(members, days, settings)}
    parts = []
    for label, rows in members.items():
        silences = []
        # A part's segments were recorded at different times, so each is a stream by itself.
        for code in np.flatnonzero(np.bincount(codes[rows]) >= FEWEST_WEEKS):
            is_own = codes[rows] == code
            stream = Stream(days[rows[is_own]], times[code] & observed, dating)
            silences += [
                silence
                for silence in stream.silences(_FALSE_ALARMS / len(members), bank)
                if count_in(days[rows[~is_own]], silence) <= _FEW_STRAYS
            ]
        silent = Timeline.union(silences)
        strays = count_in(days[rows], silent)
        if silences and strays <= max(_FEW_STRAYS, 0.1 * len(rows)):
            parts.append(_Part(key, label, rows, silent, strays))
    # No setting can name the losses without a label. If they stop, the labels merely came into use.
    return parts if all(part.label for part in parts) else []


def _parallel_files(
    members: dict[str, np.ndarray], days: np.ndarray, settings: DataSettings
) -> Iterator[str]:
    """The files that run beside others. One of a series, such as one for each year, is no part."""
    names = [path.name for path in settings.files]
    stems = {name: re.sub(r"\d+", "", name) for name in members}
    ranges = {name: np.quantile(days[rows], [0.01, 0.5, 0.99]) for name, rows in members.items()}
    for name, (low, middle, high) in ranges.items():
        beside = {
            other: first <= middle <= last or low <= centre <= high
            for other, (first, centre, last) in ranges.items()
            if other != name
        }
        is_of_series = any(stems[other] == stems[name] for other in beside if not beside[other])
        if any(beside.values()) and not is_of_series and names.count(name) == 1:
            yield name


def _report_parts(
    parts: list[_Part], losses: pd.DataFrame, proposed: Coverage, account: Account
) -> None:
    rows = np.unique(np.concatenate([part.rows for part in parts]))
    by_number = len(rows) / len(losses)
    by_amount = losses["amount"].iloc[rows].sum() / losses["amount"].sum()
    told = "; ".join(part.describe() for part in parts[:6])
    if len(parts) > 6:
        told += f"; and {'at least ' if len(parts) == _MOST_PARTS else ''}{len(parts) - 6} more"
    setting = proposed.as_setting()
    if account.entity_column and any(part.key == "entity" for part in parts):
        setting = f"data.columns.entity to {quote(account.entity_column)} and {setting}"
    account.report(
        PART_STARTS_OR_STOPS,
        f"The losses show changes that the study does not state: {told}. That concerns "
        f"{share(by_number)} of the losses by number and {share(by_amount)} by amount. The model "
        "takes every part to have been recorded throughout, and to continue.",
        "serious" if max(by_number, by_amount) > _SERIOUS_SHARE else "warning",
        setting=setting,
    )


# The whole bank.

Gap = tuple[int | None, int | None]  # The days of the losses on either side, or None at an end.


def _expected_counts(losses: pd.DataFrame, coverage: Coverage, observed: Timeline) -> np.ndarray:
    """The number of losses on each day of the window, if every segment's came evenly."""
    codes, times = coverage.segment_times(losses)
    origin = observed.spans[0][0]
    expected = np.zeros(observed.days)
    for size, time in zip(np.bincount(codes), times, strict=True):
        recorded = time & observed
        for start, end in recorded.spans:
            expected[start - origin : end - origin] += size / recorded.days
    return expected


def _spacing(days: np.ndarray, window: Window, dating: Dating) -> float:
    """The usual days from one date to the next, as some systems book once a month or year."""
    edges = np.concatenate(
        [[day_number(window.start) - 1], np.unique(days), [day_number(window.end) + 1]]
    )
    return max(31 * dating.months, min(float(np.median(np.diff(edges))), 366))


def _find_gaps(days: np.ndarray, expected: np.ndarray, window: Window, spacing: float) -> list[Gap]:
    """The stretches of recorded time with no loss that chance cannot explain."""
    origin = day_number(window.start)
    dates = np.unique(days)
    starts = np.append(0, dates + 1 - origin)
    ends = np.append(dates - origin, len(expected))
    due, recorded = (
        total[ends] - total[starts]
        for total in (np.append(0, np.cumsum(daily)) for daily in (expected, expected > 0))
    )
    beyond_spacing = np.maximum(recorded + 1 - spacing, 0)
    empty = np.minimum(due / len(days) * beyond_spacing / np.maximum(recorded, 1), 1)
    is_long = beyond_spacing > _SHORTEST_GAP * np.count_nonzero(expected)
    is_gap = is_long & (len(days) * (1 - empty) ** len(days) < _SLIM_CHANCE)
    sides = [None, *dates.tolist(), None]
    return [(sides[at], sides[at + 1]) for at in np.flatnonzero(is_gap)]


def _bridged(gaps: list[Gap], days: np.ndarray) -> list[Gap]:
    """The `gaps`, joined where only a few stray losses part them from each other or from an end."""
    few = min(_FEW_STRAYS, len(days) // 10)

    def are_few(first: int | None, last: int | None) -> bool:
        between = Timeline.between(
            *(None if day is None else as_date(day) for day in (first, last))
        )
        return count_in(days, between) <= few

    joined: list[Gap] = []
    for last, first in gaps:
        if joined and are_few(joined[-1][1], last):
            last = joined.pop()[0]
        elif are_few(None, last):
            last = None
        joined.append((last, None if are_few(first, None) else first))
    return joined


def _report_gaps(gaps: list[Gap], window: Window, setting: str, account: Account) -> None:
    stretches = (
        f"from {window.start if last is None else as_date(last + 1)} to "
        f"{window.end if first is None else as_date(first - 1)}"
        for last, first in gaps
    )
    message = f"There is no loss {listing(stretches)}, which chance cannot explain."
    account.report(GAP_IN_HISTORY, message, setting=setting)


def _check_ends(
    days: np.ndarray, expected: np.ndarray, window: Window, spacing: float, account: Account
) -> None:
    """Report a first or last tenth of the recorded time with under a fifth of the losses due."""
    recorded = np.flatnonzero(expected)
    tenth = len(recorded) // 10
    if tenth <= 2 * spacing:
        return
    for kind, side, places in (
        (THIN_FIRST_YEARS, "first", recorded[:tenth]),
        (THIN_LAST_YEARS, "last", recorded[-tenth:]),
    ):
        start, last = places[[0, -1]] + day_number(window.start)
        held = count_in(days, Timeline.of([(start, last + 1)]))
        due = expected[places].sum()
        if round(due) >= 20 and held < 0.2 * due:
            message = (
                f"The {side} tenth of the recorded time holds only {held:,} of {len(days):,} "
                "losses, so the record may be incomplete there."
            )
            account.report(kind, message)
