"""The time in which each part of the bank recorded its losses: the study's `data.coverage`.

Entries with the same labels are the spans of one *scope*, and add up. A loss must lie in a span of
every scope that applies to it. Losses to which the same scopes apply form a *segment*.
"""

import datetime as dt
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import combinations
from operator import and_
from typing import Self

import numpy as np
import pandas as pd

from oprisk_lib.data.checks import report_exclusion
from oprisk_lib.data.history import Account
from oprisk_lib.data.scopes import with_loss_labels
from oprisk_lib.data.settings import DataSettings, Span
from oprisk_lib.data.taxonomy import TAXONOMIES
from oprisk_lib.data.timeline import Timeline, as_date, day_numbers
from oprisk_lib.data.window import Dating, Window, period_bounds
from oprisk_lib.errors import InputError
from oprisk_lib.findings import FindingType
from oprisk_lib.formats import ALL_LOSSES, listing, plural, sentence_case
from oprisk_lib.reading.dates import PERIODS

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

OTHERS = "Other losses"
READING = "Coverage"  # The label of this subject's lines in the reading.

# A scope is refused if it leaves out more than this share of its losses, and at least so many,
_MOST_LEFT_OUT = 0.25
_FEWEST_LEFT_OUT = 5
_TRICKLE = 0.5  # unless they come at under this share of the rate inside its spans.
_FEW = 0.2  # A span with under this share of the rate outside it may be meant as a gap.

Scope = tuple[tuple[str, str], ...]  # Pairs such as ("entity", "Leasing"), in the order of `Span`.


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
            spans.setdefault(tuple(entry.scope.items()), []).append(entry)
        return {scope: _timeline(entries) for scope, entries in spans.items()}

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
        always = Timeline.between(None, None)
        return self.with_scopes(
            {scope: self.scopes.get(scope, always) & ~time for scope, time in missing.items()}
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
        for scopes, rows in coverage._segments(losses):
            for scope in scopes:
                members.setdefault(scope, []).append(rows)
        for scope, parts in members.items():
            coverage._require_most_losses(scope, days[np.concatenate(parts)], dating)
        return coverage

    def select(self, losses: pd.DataFrame, account: Account) -> pd.DataFrame:
        """The `losses` that lie in the spans of their `segment`, which is added as a column."""
        if not self.entries:
            return losses
        days = day_numbers(losses["date"])
        codes = np.zeros(len(losses), np.intp)
        outside = np.zeros(len(losses), bool)
        segments = list(self._segments(losses))
        for code, (scopes, rows) in enumerate(segments):
            codes[rows] = code
            outside[rows] = ~self._recorded(scopes).holds(days[rows])
        names = self._names([scopes for scopes, _ in segments])
        losses = losses.assign(segment=pd.Categorical.from_codes(codes, names))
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
        examples = losses.drop_duplicates("segment")
        rows = [
            (examples["segment"].iloc[members[0]], start, end, ended.isdisjoint(scopes))
            for scopes, members in self._segments(examples)
            for start, end in (self._recorded(scopes) & observed).spans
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

    def segment_times(self, losses: pd.DataFrame) -> tuple[np.ndarray, list[Timeline]]:
        """A number for each loss's segment, and each segment's recorded time."""
        codes = np.zeros(len(losses), np.intp)
        times = []
        for code, (scopes, rows) in enumerate(self._segments(losses)):
            codes[rows] = code
            times.append(self._recorded(scopes))
        return codes, times

    def _segments(self, rows: pd.DataFrame) -> Iterator[tuple[list[Scope], np.ndarray]]:
        """The scopes that apply to each segment, and the positions of its `rows`."""
        named: dict[str, set[str]] = {key: set() for key in Span.model_fields}
        for scope in self.scopes:
            for key, label in scope:
                named[key].add(label)
        keys = [key for key in named if named[key]]
        if not keys:
            yield list(self.scopes), np.arange(len(rows))
            return
        labels = [rows[key].astype("str").where(rows[key].isin(named[key]), "") for key in keys]
        segments: dict[tuple[Scope, ...], list[np.ndarray]] = {}
        for values, members in rows.groupby(labels).indices.items():
            pairs = list(zip(keys, values if isinstance(values, tuple) else [values], strict=True))
            subsets = (one for size in range(len(keys) + 1) for one in combinations(pairs, size))
            scopes = tuple(scope for scope in subsets if scope in self.scopes)
            segments.setdefault(scopes, []).append(members)
        for scopes in sorted(segments):
            yield list(scopes), np.concatenate(segments[scopes])

    def _recorded(self, scopes: list[Scope]) -> Timeline:
        return reduce(and_, (self.scopes[scope] for scope in scopes), Timeline.between(None, None))

    def _names(self, segments: list[list[Scope]]) -> list[str]:
        labels = [tuple(dict.fromkeys(sum(scopes, ()))) for scopes in segments]
        unnamed = OTHERS if any(self.scopes) else ALL_LOSSES
        names = [title(pairs) if pairs else unnamed for pairs in labels]
        # A business line and an event type may have the same label.
        uses = Counter(names)
        return [
            f"{name} ({', '.join(key for key, _ in pairs)})" if uses[name] > 1 and pairs else name
            for name, pairs in zip(names, labels, strict=True)
        ]

    def _require_whole_periods(self, losses: pd.DataFrame, dating: Dating) -> None:
        """A loss dated 2019 cannot be placed inside or outside a span that ends in June."""
        months, year_end = dating.months, dating.year_end
        earliest = period_bounds(losses["date"].min().date(), months, year_end)[0]
        latest = period_bounds(losses["date"].max().date(), months, year_end)[1]
        observed = Window(self.settings.start or earliest, self.settings.end or latest)
        for entry in self.entries:
            for side, day in enumerate((entry.start, entry.end)):
                if (
                    not day
                    or not observed.holds(day)
                    or day == (observed.start, observed.end)[side]
                ):
                    continue
                bounds = period_bounds(day, months, year_end)
                if day != bounds[side]:
                    inward = bounds[1 - side] + dt.timedelta(days=-1 if side else 1)
                    raise InputError(
                        f"Losses are dated only to the {PERIODS[months]}, but {entry.as_yaml()} in "
                        f"{self.settings.section}.coverage cuts through one. Give {inward}, which "
                        f"leaves that {PERIODS[months]} out, or {bounds[side]}, which takes it as "
                        "recorded in full."
                    )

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
        stated = _timeline(spans) if spans else Timeline.between(None, None)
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
        entries = [one.as_yaml() for one in self.entries if tuple(one.scope.items()) == scope]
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


def title(scope: Scope) -> str:
    """A name for the losses of a scope, such as 'Retail Banking / entity Leasing'."""
    words = [label if key in TAXONOMIES else f"{key} {label}" for key, label in scope]
    name = " / ".join(words)
    return name if scope[0][0] in TAXONOMIES else sentence_case(name)


def _timeline(entries: Iterable[Span]) -> Timeline:
    return Timeline.union(Timeline.between(entry.start, entry.end) for entry in entries)


def _relative_rate(inside: Timeline, days: np.ndarray, dating: Dating) -> float:
    """The rate of losses `inside`, over that outside, in the time that holds nearly all of them."""
    first, last = (
        period_bounds(as_date(day), dating.months, dating.year_end)[side]
        for side, day in enumerate(np.quantile(days, [0.02, 0.98], method="nearest"))
    )
    active = Timeline.between(first, last)
    days = days[active.holds(days)]
    count = int(inside.holds(days).sum())
    if count in (0, len(days)):
        return np.inf if count else 0.0
    return count / (len(days) - count) * (active & ~inside).days / (active & inside).days
