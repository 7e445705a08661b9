"""Checks for time in which losses were not recorded, and which the study does not state."""

import datetime as dt
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from oprisk_lib.data.coverage import Coverage
from oprisk_lib.data.dating import Dating
from oprisk_lib.data.history import Account
from oprisk_lib.data.scopes import Scope, group_names, title
from oprisk_lib.data.settings import DataSettings
from oprisk_lib.data.silences import FEWEST_WEEKS, Stream
from oprisk_lib.data.thresholds import Thresholds
from oprisk_lib.data.timeline import NEVER, Timeline, day_numbers
from oprisk_lib.data.window import Window, period_bounds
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
    advice=THIN_FIRST_YEARS.advice,
    effect="either",
)

_KEYS = ("entity", "business_line", "file")
_FALSE_ALARMS = 1e-3  # The level of the test, which is shared among the labels of one key.
_SERIOUS_SHARE = 0.05
_MOST_PARTS = 30  # A finding names no more, so that its setting can still be read.
_SLIM_CHANCE = 1e-3  # Grounds to report a gap,
_SHORTEST_GAP = 0.03  # if it is over this share of the recorded time.
_QUIET_LOSSES = 11  # The losses due in the longest quiet spell that chance gives,
_QUIET_DAYS = 14  # and the days of one that holidays give.
_SPARSE_DAYS = 240  # A spell so long is doubled, as the forecast allows for whole years.
_BACKLOG_DAYS = 31
_MOST_ROUNDS = 8
_FEW_STRAYS = 3  # So many losses do not interrupt a gap.
_THIN_SHARE = 0.02  # A tenth of the record is thin with under this share of the losses,
_FEWEST_FOR_ENDS = 200  # if there are so many.


@dataclass(frozen=True)
class _Part:
    """The `losses` of a `scope` with one label, and when they were `silent` but for `strays`."""

    scope: Scope
    losses: pd.Index
    silent: Timeline
    strays: int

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
    thresholds: Thresholds,
    window: Window,
    dating: Dating,
    account: Account,
) -> Timeline:
    """Report time in the window when a part of the bank, or all of it, seems not to be recorded.

    The `losses` are in order of date, and lie within the stated `coverage`. Returns the time in
    which the whole bank's losses cannot be counted.
    """
    if coverage.settings.section != "data":  # External losses are never counted over time.
        return NEVER
    if len(thresholds.steps) > 1 and any(step.start for step in thresholds.steps):
        # Where a threshold moves, only the losses above every step can be expected to come evenly.
        losses = losses[losses["amount"] >= thresholds.highest(losses)]
    observed = Timeline.between(window.start, window.end)
    cut = _cut_periods(observed, dating)
    if losses.empty:
        return cut
    gaps = _unrecorded(losses, coverage, observed, dating)
    # The time between the piles of legacy years is no gap.
    dating = Dating(dating.coarsest, dating.year_end)
    parts, proposed, kept = _find_parts(losses, coverage, observed, dating)
    proposed = _check_whole_bank(kept, proposed, observed, dating, account)
    if parts:
        _report_parts(parts, losses, proposed, account)
    return Timeline.union([gaps, cut])


def _cut_periods(observed: Timeline, dating: Dating) -> Timeline:
    """The time at either end that is only a part of the period that a date stands for."""
    ((first, last),) = observed.dates()
    assert first and last
    ends = (period_bounds(day, dating.months, dating.year_end) for day in (first, last))
    periods = (Timeline.between(*bounds) for bounds in ends)
    return Timeline.union(period for period in periods if period not in observed) & observed


# Parts of the bank.


def _find_parts(
    losses: pd.DataFrame, coverage: Coverage, observed: Timeline, dating: Dating
) -> tuple[list[_Part], Coverage, pd.DataFrame]:
    """The parts that start or stop, the coverage that states it, and the losses that it keeps.

    An entity may be a business line and a file as well. The key that explains the most is taken
    first, and the others are tried again on what is left.
    """
    parts: list[_Part] = []
    keys = [key for key in _KEYS if key in losses and losses[key].nunique() > 1]
    while len(parts) < _MOST_PARTS:
        found = {key: _silent_parts(key, losses, coverage, observed, dating) for key in keys}
        keys = [key for key in keys if found[key]]
        if not keys:
            break
        best = max(keys, key=lambda key: sum(len(x.losses) - 10 * x.strays for x in found[key]))
        keys.remove(best)
        largest = sorted(found[best], key=lambda part: -len(part.losses))[
            : _MOST_PARTS - len(parts)
        ]
        coverage = coverage.without({part.scope: part.silent for part in largest})
        losses = losses[coverage.holds(losses)]
        parts += largest
    return parts, coverage, losses


def _silent_parts(
    key: str, losses: pd.DataFrame, coverage: Coverage, observed: Timeline, dating: Dating
) -> list[_Part]:
    """The labels under a `key` whose losses start, stop or break off."""
    days = day_numbers(losses["date"])
    segments = coverage.segments(losses)
    codes = group_names(segments).codes
    members = {
        str(label): rows
        for label, rows in losses.groupby(key, observed=True).indices.items()
        if len(rows) >= FEWEST_WEEKS
    }
    if key == "file":
        parallel = _parallel_files(members, days, coverage.settings)
        members = {name: members[name] for name in parallel}
    parts = []
    for label, rows in members.items():
        silences = []
        # A part's segments were recorded at different times, so each is a stream by itself.
        for code in np.unique(codes[rows]):
            is_own = codes[rows] == code
            time = coverage.recorded(segments[code]) & observed
            stream = Stream(days[rows[is_own]], time, dating)
            silences += [
                silence
                for silence in stream.silences(_FALSE_ALARMS / len(members), days)
                if silence.count(days[rows[~is_own]]) <= _FEW_STRAYS
            ]
        silent = Timeline.union(silences)
        strays = silent.count(days[rows])
        if silences and strays <= max(_FEW_STRAYS, 0.1 * len(rows)):
            # No setting can name the losses without a label. The labels merely came into use.
            if not label:
                return []
            parts.append(_Part(((key, label),), losses.index[rows], silent, strays))
    return parts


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
    rows = np.unique(np.concatenate([part.losses for part in parts]))
    by_number = len(rows) / len(losses)
    by_amount = losses["amount"].loc[rows].sum() / losses["amount"].sum()
    told = "; ".join(part.describe() for part in parts[:6])
    if len(parts) > 6:
        told += f"; and {'at least ' if len(parts) == _MOST_PARTS else ''}{len(parts) - 6} more"
    setting = proposed.as_setting()
    if account.entity_column and any("entity" in dict(part.scope) for part in parts):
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


def _check_whole_bank(
    losses: pd.DataFrame, coverage: Coverage, observed: Timeline, dating: Dating, account: Account
) -> Coverage:
    """Report gaps, or else thin first or last years. Returns as `_report_gaps` does."""
    days = day_numbers(losses["date"])
    dates, counts = np.unique(days, return_counts=True)
    # The stretches with no loss run from each of the `starts` to before each of the `ends`.
    start, end = observed.spans[0]
    starts = np.append(start, dates + 1)
    ends = np.append(dates, end)
    # The usual days from one date to the next, as some systems book once a month or year.
    spacing = max(31 * dating.months, min(np.median(ends - starts) + 1, 366))

    # The share of the losses that is due before each of those days, if every segment's came evenly.
    due = np.zeros((2, len(starts)))
    times = []
    for segment in coverage.segments(losses):
        time = coverage.recorded(segment) & observed
        elapsed = time.elapsed(np.array([starts, ends])) / max(time.days, 1)
        due += elapsed * len(segment.rows) / len(days)
        times.append(time)
    recorded = Timeline.union(times)

    lengths = recorded.elapsed(ends) - recorded.elapsed(starts)
    beyond_spacing = np.maximum(lengths + 1 - spacing, 0)
    empty = np.minimum((due[1] - due[0]) * beyond_spacing / np.maximum(lengths, 1), 1)
    is_gap = beyond_spacing > _SHORTEST_GAP * recorded.days
    is_gap &= len(days) * (1 - empty) ** len(days) < _SLIM_CHANCE
    if is_gap.any():
        gaps = Timeline.of(zip(starts[is_gap], ends[is_gap], strict=True))
        return _report_gaps(gaps, Stream(days, observed, dating), coverage, account)

    if recorded.days / 10 > 2 * spacing:
        _check_end(THIN_FIRST_YEARS, "first", counts[due[1, :-1] < 0.1].sum(), len(days), account)
        _check_end(THIN_LAST_YEARS, "last", counts[due[0, 1:] > 0.9].sum(), len(days), account)
    return coverage


def _check_end(kind: FindingType, side: str, held: int, size: int, account: Account) -> None:
    """Report an end of the record that `held` far fewer than its tenth of `size` losses."""
    if size >= _FEWEST_FOR_ENDS and held < _THIN_SHARE * size:
        account.report(
            kind,
            f"The time in which the {side} tenth of the losses is due holds only {held:,} of "
            f"{size:,}, so the record may be incomplete there.",
        )


def _report_gaps(gaps: Timeline, bank: Stream, coverage: Coverage, account: Account) -> Coverage:
    """Report the `gaps`, with the settings that leave them out. Returns that coverage."""
    # Gaps are joined where only a few stray losses part them from each other or from an end.
    few = min(_FEW_STRAYS, len(bank.days) // 10)
    busy = Timeline.of(span for span in (~gaps).spans if Timeline.of([span]).count(bank.days) > few)
    missing = Timeline.union(bank.rounded(*span) for span in (~busy).spans)
    settings = []
    for first, last in missing.dates():
        if first and last:
            coverage = coverage.without({(): Timeline.between(first, last)})
        elif last:
            settings.append(f"data.start to {last + dt.timedelta(days=1)}")
        elif first:
            settings.append(f"data.end to {first - dt.timedelta(days=1)}")
    if len(settings) < len(missing.spans):
        settings.append(coverage.as_setting())
    stretches = listing(f"from {first} to {last}" for first, last in gaps.dates())
    message = f"There is no loss {stretches}, which chance cannot explain."
    account.report(GAP_IN_HISTORY, message, setting=" and ".join(settings))
    return coverage


def _unrecorded(
    losses: pd.DataFrame, coverage: Coverage, observed: Timeline, dating: Dating
) -> Timeline:
    """The middle of each stretch with no loss that is longer than chance, seasons or batches give.

    An ordinary quiet spell of it stays in the record. So a stray loss brings back no more than one
    such spell, and does not decide whether a whole gap is left out.
    """
    recorded = observed & Timeline.union(map(coverage.recorded, coverage.segments(losses)))
    rows = day_numbers(losses["date"])
    dates, counts = np.unique(rows, return_counts=True)
    firsts, lasts = (bound.astype(int) for bound in dating.bounds(dates.astype("M8[D]")))
    stretches = recorded & ~Timeline.of(zip(firsts, lasts + 1, strict=True))
    if not stretches.days:
        return NEVER
    starts, ends = np.array(stretches.spans).T

    is_pile = lasts > firsts
    days = dates.repeat(np.where(is_pile, counts, 1))  # Rows on one real date count once.
    # More rows than usual just after a stretch are its backlog.
    later = ends + _BACKLOG_DAYS
    following = rows.searchsorted(later) - rows.searchsorted(ends)
    backlogs = following / _rates_beside(starts, later, rows, recorded) - _BACKLOG_DAYS
    backlogs[np.append(is_pile, True)[dates.searchsorted(ends)]] = 0
    lengths = np.maximum(ends - starts - backlogs.clip(0), 1)

    # Seasons and batches leave a long stretch in the years that have most of the losses.
    clock = recorded.elapsed(days)
    longest = np.zeros(recorded.days // 365 + 1)
    np.maximum.at(
        longest, (clock[1:] + clock[:-1]) // 2 // 365, np.diff(clock) - 31 * dating.months
    )
    years = clock // 365
    elsewhere = 1 - np.bincount(years).max() / len(years)  # One year alone shows no season.
    usual = np.median(longest[years]) * min(3 * elsewhere, 1)

    gaps = NEVER
    for _ in range(_MOST_ROUNDS):  # With one gap left out, the next is judged by what lies beyond.
        rates = _rates_beside(starts, ends, days, recorded & ~gaps)
        quiet = np.maximum(_QUIET_LOSSES / rates, max(_QUIET_DAYS, 1.25 * usual))
        quiet *= 1 + (quiet / _SPARSE_DAYS) ** 2
        left_out = lengths - quiet * np.minimum(4 * quiet / lengths, 1)
        middles = starts + (lengths + np.outer([-1, 1], left_out)) / 2
        earlier, gaps = gaps, Timeline.of(middles.T[left_out >= 1])
        if gaps == earlier:
            break
    return gaps


def _rates_beside(
    starts: np.ndarray, ends: np.ndarray, days: np.ndarray, time: Timeline
) -> np.ndarray:
    """For each stretch, the daily rate of `days` in the busier year of `time` on either side."""
    before, after = time.elapsed(starts), time.elapsed(ends)
    places = time.elapsed(days).searchsorted([[before - 365, before], [after, after + 365]])
    return np.maximum(np.diff(places, axis=1).max(axis=(0, 1)), 1) / min(365, time.days)
