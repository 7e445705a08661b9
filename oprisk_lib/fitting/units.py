"""A unit of measure, ready to be fitted: its losses, and the choices that apply to it."""

import datetime as dt
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.data.counts import PERIODS_PER_YEAR, count_losses, period_edges
from oprisk_lib.data.groups import Group
from oprisk_lib.distributions import Array, Counts, Severity
from oprisk_lib.findings import Finding
from oprisk_lib.fitting.candidates import Tails, search_tails
from oprisk_lib.fitting.evidence import View, informed
from oprisk_lib.fitting.pooling import WeighedTails, weigh_together
from oprisk_lib.fitting.rate import YEAR, Periods, Rate
from oprisk_lib.fitting.recording import Recording
from oprisk_lib.fitting.sample import Sample
from oprisk_lib.fitting.settings import FitTests, FrequencySettings, SeveritySettings
from oprisk_lib.representation import Card, Shown
from oprisk_lib.workers import Workers

_TAIL_CHOICES = {"tails", "tail_threshold", "fewest_tail_losses", "tail_form"}


@dataclass(frozen=True, eq=False)
class External:
    """The external losses that bear on a unit. With too few, their `weight` is zero.

    It is zero too if they are evidence, as the weighing of the tails then finds theirs.
    """

    amounts: Array = field(repr=False)
    threshold: float
    weight: float
    own: Array | None = field(default=None, repr=False)  # Each loss's threshold, if they differ.
    is_evidence: bool = False

    @cached_property
    def sample(self) -> Sample:
        return Sample.of(self.amounts, self.threshold, self.own)

    def above(self, threshold: float) -> "External":
        kept = self.amounts >= threshold
        own = None if self.own is None else self.own[kept]
        lowest = max(threshold, self.threshold)
        return replace(self, amounts=self.amounts[kept], threshold=lowest, own=own)


@dataclass(frozen=True, eq=False)
class UnitOfMeasure(Shown):
    """`losses` are those from the unit's `threshold` up, and `counts` those of complete periods.

    Where thresholds differ, that is the lowest, and `schedule` has them all. `exposure` is by
    month. `counted_to` is the day after the window, on which the coming year begins. `views` are
    the scenarios that are evidence on its tail.
    """

    group: Group
    losses: pd.DataFrame
    threshold: float
    severity: SeveritySettings
    frequency: FrequencySettings
    fit_tests: FitTests
    period: str
    counted_from: dt.date
    counts: Counts
    external: External | None
    schedule: pd.DataFrame | None = None
    exposure: pd.Series | None = None
    counted_to: pd.Timestamp | None = None
    views: tuple[View, ...] = ()
    year_end: int = 12
    exposure_findings: tuple[Finding, ...] = ()

    @property
    def name(self) -> str:
        return self.group.name

    @property
    def amounts(self) -> Array:
        return self.losses["amount"].to_numpy()

    @cached_property
    def sample(self) -> Sample:
        """What a severity is fitted to."""
        return Sample.of_losses(self.losses, self.threshold)

    @cached_property
    def edges(self) -> pd.DatetimeIndex:
        """The first day of each period counted, and the day after the last."""
        days = (len(self.counts) + 2) * 366 / PERIODS_PER_YEAR[self.period]
        last = self.counted_from + dt.timedelta(days)
        every = period_edges(self.counted_from, last, self.period, self.year_end)
        return every[: len(self.counts) + 1]

    @cached_property
    def fitted_rate(self) -> Rate:
        """What the counts show of the rate over time. There must be some."""
        edges, exposure, recording = self.edges, None, None
        if self.exposure is not None and self.frequency.exposure:
            daily = self.exposure.reindex(pd.date_range(edges[0], edges[-1]), method="ffill")
            means = daily[:-1].groupby(edges.searchsorted(daily.index[:-1], side="right")).mean()
            exposure = means.to_numpy() / self.frequency.exposure.planned
        if self.schedule is not None and self.schedule["amount"].max() > self.threshold:
            recording = Recording.of(self.schedule, self.losses, edges, self.threshold)
        shares = (recording, self.sample) if recording else (None, None)
        periods = Periods(self.counts, edges, self.counted_to or edges[-1], exposure, *shares)
        return Rate.of(periods, self.frequency, self.fit_tests)

    @cached_property
    def rate(self) -> Rate | None:
        """The same, unless the model takes every period to be like every other."""
        is_plain = self.frequency.trend == self.frequency.year_variance == "none"
        if (is_plain and self.schedule is None) or not self.counts.any():
            return None
        return None if self.fitted_rate.is_steady else self.fitted_rate

    @cached_property
    def restated_counts(self) -> Counts:
        """What a frequency is fitted to: the counts, as they would be at the coming year's rate."""
        return self.rate.restated_counts(self.fit_tests.seed) if self.rate else self.counts

    @property
    def losses_per_year(self) -> float:
        """In the coming year, from the threshold up."""
        mean = self.rate.coming() if self.rate else float(self.counts.mean())
        return mean * PERIODS_PER_YEAR[self.period]

    @property
    def external_evidence(self) -> Sample | None:
        return self.external.sample if self.external and self.external.is_evidence else None

    def without_evidence(self) -> "UnitOfMeasure":
        outside = self.external
        return replace(
            self, views=(), external=None if outside and outside.is_evidence else outside
        )

    def expected_count(self, start: pd.Timestamp, end: pd.Timestamp, severity: Severity) -> float:
        """In a period from `start` to `end`: as fitted if it was counted, or else as forecast."""
        rate = self.fitted_rate
        if (counted := (rate.periods.middles >= start) & (rate.periods.middles < end)).any():
            return float(rate.past(severity)[counted].mean())
        if self.exposure is None or not self.frequency.exposure:
            return rate.coming(severity, (end - start) / YEAR)
        actual = self.exposure[self.exposure.index < end].iloc[-round((end - start) / YEAR * 12) :]
        ratio = actual.mean() / self.frequency.exposure.planned if len(actual) else 1
        return rate.coming(severity) * ratio ** (1 + rate.followed.coefficients[1])

    def holding(self, losses: pd.DataFrame, **changes: Any) -> "UnitOfMeasure":
        """The unit with other losses, and any other `changes`, counted again."""
        unit = replace(self, losses=losses, **changes)
        last = (unit.counted_to or self.edges[-1]).date() - dt.timedelta(1)
        counts = count_losses(losses["date"], unit.counted_from, last, unit.period, unit.year_end)
        return replace(unit, counts=counts.to_numpy())

    def during(self, start: pd.Timestamp | None, end: pd.Timestamp) -> "UnitOfMeasure":
        """The unit as if its window ran from `start`, or as it does, to the day before `end`."""
        start, dates = start or pd.Timestamp.min, self.losses["date"]
        changes: dict[str, Any] = {"counted_from": max(self.counted_from, start.date())}
        if self.schedule is not None:
            changes["threshold"] = float(self.thresholds_between(start, end).min())
        return self.holding(
            self.losses[(dates >= start) & (dates < end)], counted_to=end, **changes
        )

    def thresholds_between(self, start: pd.Timestamp, end: pd.Timestamp) -> Array:
        """All that are in force on some day from `start` to the day before `end`."""
        if (steps := self.schedule) is None:
            return np.array([self.threshold])
        is_over = steps.groupby("group")["start"].shift(-1) <= start
        amounts = steps["amount"][(steps["start"] < end) & ~is_over].to_numpy()
        return np.maximum(amounts if len(amounts) else [0], self.threshold)

    def brief(self) -> str:
        return f"Unit of measure {self.name}: {formats.plural(len(self.losses), 'loss')}"

    def card(self) -> Card:
        facts = {
            "Total": formats.amount(self.amounts.sum()),
            "Largest": formats.amount(self.losses["amount"].max()),
            "Threshold": formats.amount(self.threshold),
            "Counted": f"{formats.plural(len(self.counts), self.period)} from {self.counted_from}",
        }
        if self.external:
            use = f"with a weight of {self.external.weight:g}"
            use = "as evidence" if self.external.is_evidence else use
            facts["External losses"] = f"{len(self.external.amounts):,}, {use}"
        return Card(self.brief(), facts)


@dataclass(frozen=True, eq=False)
class TailPool:
    """The losses to which the tail of each of `units` is fitted."""

    title: str
    units: list[UnitOfMeasure]

    @property
    def sample(self) -> Sample:
        return Sample.pooled([unit.sample for unit in self.units])

    @property
    def amounts(self) -> Array:
        return self.sample.completed

    def search(self, workers: Workers | None = None) -> Tails:
        first = self.units[0]
        return search_tails(self.sample, first.severity, first.fit_tests, workers)


def tail_pools(units: Iterable[UnitOfMeasure]) -> list[TailPool]:
    """A pool for each unit, but one for all that share a tail and make the same choices for it."""
    members: dict[tuple[bool, str], list[UnitOfMeasure]] = {}
    for unit in units:
        shares = unit.severity.shared_tail
        key = unit.severity.model_dump_json(include=_TAIL_CHOICES) if shares else unit.name
        members.setdefault((shares, key), []).append(unit)
    return [
        TailPool(first.name + f" and {len(others)} more, pooled" * bool(others), [first, *others])
        for first, *others in members.values()
    ]


def weigh_units(units: Iterable[UnitOfMeasure]) -> dict[str, WeighedTails]:
    """The tails of those `units` that weigh them. Each can learn from the losses of all."""
    every = list(units)
    if not (priors := {unit.name: unit.severity.priors for unit in every if unit.severity.weighs}):
        return {}
    external = {unit.name: sample for unit in every if (sample := unit.external_evidence)}
    tails = weigh_together({unit.name: unit.sample for unit in every}, priors, external)
    heard = [unit for unit in every if unit.views and unit.name in tails and unit.counts.any()]
    views = dict.fromkeys(view for unit in heard for view in unit.views)
    rates = {unit.name: unit.losses_per_year for unit in heard}
    return tails | informed({name: tails[name] for name in rates}, rates, views)


def external_settings(unit: UnitOfMeasure, own_tails: Tails) -> SeveritySettings:
    """The unit's choices for severity, as they apply to its external losses.

    A tail that is shared, or fixed, is kept if it begins above the external threshold.
    """
    assert unit.external
    threshold, settings = unit.external.threshold, unit.severity
    starts = [
        tail.threshold
        for tried in own_tails.values()
        for tail in tried
        if not tail.objections or tried[-1].objections  # If none fits, any of them may be joined.
    ]
    shared = settings.shared_tail and min(starts, default=0) > threshold
    fixed = settings.tail_threshold if (settings.tail_threshold or 0) > threshold else None
    changes = {"basis": "above_threshold", "shared_tail": shared, "tail_threshold": fixed}
    return settings.model_copy(update=changes)
