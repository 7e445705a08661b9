"""The time in which each part of the bank recorded its losses: the study's `data.coverage`.

Entries with the same labels are the spans of one *scope*, and add up. A loss must lie in a span of
every scope that applies to it. Losses to which the same scopes apply form a *segment*.
"""

import datetime as dt
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import and_
from typing import Self

import numpy as np
import pandas as pd

from oprisk_lib.data.checks import report_exclusion
from oprisk_lib.data.dating import Dating
from oprisk_lib.data.history import Account
from oprisk_lib.data.scopes import (
    Group,
    Scope,
    group_losses,
    group_names,
    scope_of,
    title,
    with_loss_labels,
)
from oprisk_lib.data.settings import DataSettings, Span
from oprisk_lib.data.timeline import ALWAYS, Timeline, as_date, day_numbers, period_ends
from oprisk_lib.data.window import Window, require_boundary
from oprisk_lib.errors import InputError
from oprisk_lib.findings import FindingType
from oprisk_lib.formats import listing, plural

OUTSIDE_COVERAGE = FindingType(
    "outside-coverage",
    topic="reading",
    levels=["warning", "serious"],
    when="Losses dated outside `data.coverage` are left out; serious over 5% by number or amount.",
    advice="Correct the dates, or widen the setting {section}.coverage to take them in.",
    effect="low",
    articles=["29(f)"],
    assumption="complete data",
    summary="Some losses were left out, as they lie outside the time stated to be recorded.",
    priority=150,
)

READING = "Coverage"  # The label of this subject's lines in the reading.

# A scope is refused if it leaves out more than this share of its losses, and at least so many,
_MOST_LEFT_OUT = 0.25
_FEWEST_LEFT_OUT = 5
_TRICKLE = 0.5  # unless they come at under this share of the rate inside its spans.
_FEW = 0.2  # A span with under this share of the rate outside it may be meant as a gap.


@dataclass(frozen=True)
class Coverage:
    """The study's spans, with their labels spelt as the losses have them."""

    entries: list[Span]
    settings: DataSettings

    @classmethod
    def of(cls, settings: DataSettings, postings: pd.DataFrame) -> Self:
        """The coverage that `settings` state for the `postings`."""
        return cls(with_loss_labels(settings.coverage, "coverage", settings, postings), settings)

    @cached_property
    def scopes(self) -> dict[Scope, Timeline]:
        """The recorded time of each scope. That of the empty scope applies to every loss."""
        spans: dict[Scope, list[Span]] = {}
        for entry in self.entries:
            spans.setdefault(scope_of(entry), []).append(entry)
        return {scope: _timeline(entries) for scope, entries in spans.items()}

    def segments(self, losses: pd.DataFrame) -> list[Group]:
        """The `losses`, grouped by the scopes that apply to them."""
        return group_losses(self.entries, losses)

    def recorded(self, segment: Group) -> Timeline:
        """The time in which a segment was recorded."""
        return reduce(and_, (self.scopes[scope] for scope in segment.scopes), ALWAYS)

    def holds(self, losses: pd.DataFrame) -> np.ndarray:
        """Whether each of the `losses` lies in the recorded time of its segment."""
        days = day_numbers(losses["date"])
        inside = np.zeros(len(losses), bool)
        for segment in self.segments(losses):
            inside[segment.rows] = self.recorded(segment).holds(days[segment.rows])
        return inside

    def with_scopes(self, scopes: dict[Scope, Timeline]) -> Self:
        """This coverage, with the recorded time of some `scopes` added or replaced."""
        entries = [
            Span.model_validate({**dict(scope), "from": first, "to": last})
            for scope, recorded in (self.scopes | scopes).items()
            for first, last in recorded.dates()
            if first or last
        ]
        return replace(self, entries=entries)

    def without(self, missing: dict[Scope, Timeline]) -> Self:
        """This coverage, less the time that is `missing` for each of some scopes."""
        return self.with_scopes(
            {scope: self.scopes.get(scope, ALWAYS) & ~time for scope, time in missing.items()}
        )

    def as_setting(self) -> str:
        """'data.coverage to [{to: 2017-12-31}, {from: 2020-01-01}]', to follow 'set' in advice."""
        entries = ", ".join(entry.as_yaml() for entry in self.entries)
        return f"{self.settings.section}.coverage to [{entries}]"

    def settled(self, losses: pd.DataFrame, dating: Dating, account: Account) -> Self:
        """The coverage as the `losses` show it to be meant. Raises `InputError` if they deny it.

        An entry with no label that holds no loss is taken as the missing time.
        """
        if not self.entries:
            return self
        self._require_whole_periods(losses, dating)
        days = day_numbers(losses["date"])
        coverage = self._with_gaps_inverted(days, dating, account)
        members: dict[Scope, list[np.ndarray]] = {}
        for segment in coverage.segments(losses):
            for scope in segment.scopes:
                members.setdefault(scope, []).append(segment.rows)
        for scope, parts in members.items():
            coverage._require_most_losses(scope, days[np.concatenate(parts)], dating)
        return coverage

    def select(self, losses: pd.DataFrame, account: Account) -> pd.DataFrame:
        """The `losses` that lie in the spans of their `segment`, which is added as a column."""
        if not self.entries:
            return losses
        losses = losses.assign(segment=group_names(self.segments(losses)))
        outside = ~self.holds(losses)
        report_exclusion(losses, outside, account, OUTSIDE_COVERAGE, "non-covered")
        return account.drop(losses, outside, "outside_coverage")

    def table(self, losses: pd.DataFrame, window: Window, account: Account) -> pd.DataFrame | None:
        """The spans of each segment of the selected `losses`, as `LossHistory.coverage`."""
        if not self.entries:
            return None
        last_days = {scope: time.dates()[-1][1] for scope, time in self.scopes.items() if scope}
        ended = {scope for scope, last in last_days.items() if last and last < window.end}
        for scope, last in last_days.items():
            if last and scope not in ended:
                account.record(
                    READING,
                    f"{title(scope)} continues in the coming year, as its last day, {last}, is "
                    "not before the window's",
                )
        observed = Timeline.between(window.start, window.end)
        rows = [
            (segment.name, start, end, ended.isdisjoint(segment.scopes))
            for segment in self.segments(losses.drop_duplicates("segment"))
            for start, end in (self.recorded(segment) & observed).spans
        ]
        table = pd.DataFrame(rows, columns=["segment", "start", "end", "continues"])
        if not table["continues"].any():
            section = self.settings.section
            raise InputError(
                f"By {section}.coverage, every part of the bank ended before the window does, on "
                f"{window.end}, so there is no coming year to model. Leave out `to` for the parts "
                f"that continue. If the record ends earlier, set {section}.end."
            )
        for column in ("start", "end"):
            table[column] = table[column].to_numpy().astype("M8[D]").astype("M8[us]")
        return table

    def _require_whole_periods(self, losses: pd.DataFrame, dating: Dating) -> None:
        """Refuse a span that cuts a period for which dates stand, unless the window does so too."""
        settings = self.settings
        earliest, latest = _periods_of(day_numbers(losses["date"]), 0, dating)
        window = (settings.start or earliest, settings.end or latest)
        for entry in self.entries:
            for side, day in enumerate((entry.start, entry.end)):
                if day and window[0] <= day <= window[1] and day != window[side]:
                    what = f"{entry.as_yaml()} in {settings.section}.coverage"
                    require_boundary(day, side, dating, what)

    def _with_gaps_inverted(self, days: np.ndarray, dating: Dating, account: Account) -> Self:
        """People write the gap itself, as well as the time around it."""
        unlabelled = [entry for entry in self.entries if not entry.scope]
        gaps = [entry for entry in unlabelled if not _timeline([entry]).holds(days).any()]
        spans = [entry for entry in unlabelled if entry not in gaps]
        for entry in spans:
            # Within another span, an entry adds nothing unless it is meant as a gap.
            around = _timeline(other for other in spans if other is not entry)
            inside = _timeline([entry])
            if inside in around and _relative_rate(inside, days, dating) < _FEW:
                meant = self.with_scopes({(): around & ~inside & ~_timeline(gaps)})
                raise InputError(
                    f"{entry.as_yaml()} in {self.settings.section}.coverage is stated to be "
                    f"recorded, but holds only {plural(inside.holds(days).sum(), 'loss')}. If it "
                    f"is the missing time, set {meant.as_setting()}. Otherwise remove it."
                )
        if not gaps:
            return self
        for entry in gaps:
            account.record(
                READING, f"{entry.as_yaml()} holds no loss, so it is taken as the missing time"
            )
        stated = _timeline(spans) if spans else ALWAYS
        return self.with_scopes({(): stated & ~_timeline(gaps)})

    def _require_most_losses(self, scope: Scope, days: np.ndarray, dating: Dating) -> None:
        """Refuse a scope whose losses, on these `days`, go on outside its spans as inside."""
        recorded = self.scopes[scope]
        kept = int(recorded.holds(days).sum())
        left_out = len(days) - kept
        rate = _relative_rate(recorded, days, dating)
        is_much = left_out >= _FEWEST_LEFT_OUT and left_out > _MOST_LEFT_OUT * len(days)
        # A part that lies outside a shortened window has only its stray losses left.
        is_due = (recorded & Timeline.between(self.settings.start, self.settings.end)).days > 0
        if not ((is_much and _TRICKLE * rate < 1) or (is_due and not kept)):
            return
        section = self.settings.section
        entries = [one.as_yaml() for one in self.entries if scope_of(one) == scope]
        whose = f" of {title(scope)}" if scope else ""
        if rate < _FEW:
            meant = self.with_scopes({scope: ~recorded})
            remedy = f"If that is the time in which they were not, set {meant.as_setting()}."
        elif scope:
            remedy = "Correct the dates, or remove the entry if they were recorded throughout."
        else:
            remedy = f"Correct the dates. To use fewer years, set {section}.start or {section}.end."
        raise InputError(
            f"{section}.coverage would leave out {left_out:,} of {plural(len(days), 'loss')}"
            f"{whose}, which run from {as_date(days.min())} to {as_date(days.max())}. It states "
            f"that they were recorded only in {listing(entries)}. {remedy}"
        )


def _timeline(entries: Iterable[Span]) -> Timeline:
    return Timeline.union(Timeline.between(entry.start, entry.end) for entry in entries)


def _periods_of(days: np.ndarray, trim: float, dating: Dating) -> tuple[dt.date, dt.date]:
    """The first and last day that the `days` stand for, without the share `trim` at each end."""
    extremes = np.quantile(days, [trim, 1 - trim], method="nearest")
    firsts, lasts = period_ends(extremes, dating.months, dating.year_end)
    return firsts[0].item(), lasts[1].item()


def _relative_rate(inside: Timeline, days: np.ndarray, dating: Dating) -> float:
    """The rate of losses `inside`, over that outside, in the time that holds nearly all of them."""
    active = Timeline.between(*_periods_of(days, 0.02, dating))
    days = days[active.holds(days)]
    count = int(inside.holds(days).sum())
    if count in (0, len(days)):
        return np.inf if count else 0.0
    return count / (len(days) - count) * (active & ~inside).days / (active & inside).days
