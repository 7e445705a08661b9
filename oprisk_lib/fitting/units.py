"""A unit of measure, ready to be fitted: its losses, and the choices that apply to it."""

import datetime as dt
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.data.cells import Group
from oprisk_lib.data.counts import PERIODS_PER_YEAR, count_losses, period_edges
from oprisk_lib.data.recorded import in_recorded_time, mix_weights
from oprisk_lib.data.timeline import Timeline
from oprisk_lib.distributions import Array, Counts
from oprisk_lib.findings import Finding
from oprisk_lib.fitting.annual import AnnualTotals
from oprisk_lib.fitting.bins import TIE
from oprisk_lib.fitting.candidates import Tails, search_tails
from oprisk_lib.fitting.experts import ExpertEstimate, update_with_experts
from oprisk_lib.fitting.forecast import Forecast
from oprisk_lib.fitting.pooling import pooled_posteriors
from oprisk_lib.fitting.posterior import SeverityPosterior
from oprisk_lib.fitting.rate import Rate
from oprisk_lib.fitting.sample import Marks, Sample
from oprisk_lib.fitting.settings import FitTests, FrequencySettings, SeveritySettings
from oprisk_lib.representation import Card, Shown
from oprisk_lib.workers import Workers

FEWEST_TO_FIT = 10
_TAIL_CHOICES = {"tails", "tail_threshold", "fewest_tail_losses", "tail_form"}


@dataclass(frozen=True, eq=False)
class External:
    """The external losses for one unit: `amounts` that were collected from `threshold` up.

    `weight` is their share of the blended tail. It is zero if they are too few, and also if they
    are evidence in the model average, which then estimates their weight.
    """

    amounts: Array = field(repr=False)
    threshold: float
    weight: float
    truncation: Array | None = field(
        default=None, repr=False
    )  # Each loss's threshold, if they differ.
    is_evidence: bool = False
    censored: Marks | None = field(default=None, repr=False)

    @cached_property
    def sample(self) -> Sample:
        """The losses as a left-truncated sample."""
        return Sample.of(self.amounts, self.threshold, self.truncation, censored=self.censored)

    def above(self, threshold: float) -> "External":
        """Only the losses from `threshold` up."""
        kept = self.amounts >= threshold
        return replace(
            self,
            amounts=self.amounts[kept],
            threshold=max(threshold, self.threshold),
            truncation=None if self.truncation is None else self.truncation[kept],
            censored=None if self.censored is None else self.censored[kept],
        )


@dataclass(frozen=True, eq=False)
class UnitOfMeasure(Shown):
    """A group of cells that is modelled together, with its data and its settings.

    Attributes
    ----------
    losses, threshold
        The losses that are fitted, and the lowest collection threshold.
    period, counted_from, counts
        The kind of period, the day that counting starts, and the number of losses in each complete
        period.
    schedule
        All the collection thresholds, if they differ by date or by group.
    exposure
        The exposure by month, if the study has one.
    counted_to
        The day after the window, on which the coming year begins.
    expert_estimates
        The experts' estimates that update its severity.
    year_end
        The month in which the financial year ends.
    coverage
        When each of its segments was recorded, unless all were throughout.
    pool
        Whether its losses are partially pooled with those of other units.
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
    expert_estimates: tuple[ExpertEstimate, ...] = ()
    year_end: int = 12
    exposure_findings: tuple[Finding, ...] = ()
    coverage: dict[str, Timeline] | None = None
    pool: bool = True

    @property
    def name(self) -> str:
        """The unit's name in the study and the report."""
        return self.group.name

    @property
    def amounts(self) -> Array:
        """The amounts of the `losses`, in the table's order."""
        return self.losses["amount"].to_numpy()

    @property
    def borrows(self) -> bool:
        """Whether its severity can draw on other units' losses."""
        return self.pool and self.severity.is_averaged

    @cached_property
    def weighted_sample(self) -> Sample:
        """The left-truncated losses, weighted so that their segments mix as in the coming year."""
        mix = mix_weights(self.losses, self.coverage, self.counted_to or self.edges[-1])
        return Sample.of_losses(self.losses, self.threshold, mix)

    @property
    def sample(self) -> Sample:
        """The same without those weights, for a severity that is not a model average."""
        return self.weighted_sample.balanced

    @cached_property
    def edges(self) -> pd.DatetimeIndex:
        """The first day of each period counted, and the day after the last."""
        days = (len(self.counts) + 2) * 366 / PERIODS_PER_YEAR[self.period]
        last = self.counted_from + dt.timedelta(days)
        every = period_edges(self.counted_from, last, self.period, self.year_end)
        return every[: len(self.counts) + 1]

    @property
    def counted_losses(self) -> pd.DataFrame:
        """The `losses` that lie in the time recorded."""
        return in_recorded_time(self.losses, self.coverage)

    @cached_property
    def forecast(self) -> Forecast:
        """The forecast of the coming year, even if the model does not follow it.

        The `counts` must hold at least one loss.
        """
        start = self.edges[0]
        end = self.counted_to or self.edges[-1]
        losses = self.counted_losses
        exposure = None
        if self.exposure is not None and self.frequency.exposure:
            exposure = self.exposure / self.frequency.exposure.planned
        totals = AnnualTotals(
            losses=losses[losses["date"].between(start, end, inclusive="left")],
            sample=self.weighted_sample,
            start=start,
            end=end,
            year_end=self.year_end,
            schedule=self.schedule if self.thresholds_differ else None,
            coverage=self.coverage,
            exposure=exposure,
        )
        return Forecast(totals)

    @property
    def thresholds_differ(self) -> bool:
        """Whether some losses were recorded only from above the unit's `threshold`."""
        return self.schedule is not None and bool(self.schedule["amount"].max() > self.threshold)

    @cached_property
    def rate(self) -> Rate | None:
        """The rate for the coming year, or None if the model takes all periods to be alike."""
        settings = self.frequency
        is_recorded_alike = not self.thresholds_differ and self.coverage is None
        if (is_recorded_alike and not settings.is_forecast) or not self.counts.any():
            return None
        follows, varies = settings.trend != "none", settings.years_vary
        return Rate(self.forecast, self.counts, self.edges, follows, varies)

    @cached_property
    def restated_counts(self) -> Counts:
        """What a frequency is fitted to: the counts, as they would be at the coming year's rate."""
        if not self.rate:
            return self.counts
        return self.rate.restated_counts(PERIODS_PER_YEAR[self.period], self.fit_tests.seed)

    @property
    def expected_count(self) -> float:
        """The number of losses expected in the coming year, from the threshold up."""
        if self.rate:
            return self.rate.count
        return float(self.counts.mean()) * PERIODS_PER_YEAR[self.period]

    @property
    def losses_per_year(self) -> float:
        """The annual rate that goes with the unit's own severity, as in `Rate.coming`."""
        return self.rate.coming() if self.rate else self.expected_count

    @property
    def external_evidence(self) -> Sample | None:
        """The external losses, if they are evidence in the model average."""
        return self.external.sample if self.external and self.external.is_evidence else None

    def without_evidence(self) -> "UnitOfMeasure":
        """The unit without experts' estimates, and without external losses that are evidence."""
        external = self.external
        return replace(
            self,
            expert_estimates=(),
            external=None if external and external.is_evidence else external,
        )

    def holding(self, losses: pd.DataFrame, **changes: Any) -> "UnitOfMeasure":
        """A copy with these `losses` and the field values in `changes`, counted again."""
        unit = replace(self, losses=losses, **changes)
        last = (unit.counted_to or self.edges[-1]).date() - dt.timedelta(1)
        dates = unit.counted_losses["date"]
        counts = count_losses(dates, unit.counted_from, last, unit.period, unit.year_end)
        return replace(unit, counts=counts.to_numpy())

    def during(self, start: pd.Timestamp | None, end: pd.Timestamp) -> "UnitOfMeasure":
        """The unit with its window cut to run from any `start` to the day before `end`."""
        start = start or pd.Timestamp.min
        dates = self.losses["date"]
        changes: dict[str, Any] = {"counted_from": max(self.counted_from, start.date())}
        if self.schedule is not None:
            changes["threshold"] = float(self.thresholds_between(start, end).min())
        return self.holding(
            self.losses[(dates >= start) & (dates < end)],
            counted_to=end,
            **changes,
        )

    def thresholds_between(self, start: pd.Timestamp, end: pd.Timestamp) -> Array:
        """The collection thresholds in force on some day from `start` to the day before `end`."""
        steps = self.schedule
        if steps is None:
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
    """The `units` whose losses are pooled to fit one tail for the cascade."""

    title: str
    units: list[UnitOfMeasure]

    @property
    def sample(self) -> Sample:
        """The pooled losses."""
        return Sample.pooled([unit.sample for unit in self.units])

    def search(self, workers: Workers | None = None) -> Tails:
        """The result of `search_tails` on the pooled losses."""
        first = self.units[0]
        return search_tails(self.sample, first.severity, first.fit_tests, workers)


def tail_pools(units: Iterable[UnitOfMeasure]) -> list[TailPool]:
    """A pool for each of the `units`, but one for all that share a tail with the same settings."""
    members: dict[tuple[bool, str], list[UnitOfMeasure]] = {}
    for unit in units:
        shares = unit.severity.shared_tail
        key = unit.severity.model_dump_json(include=_TAIL_CHOICES) if shares else unit.name
        members.setdefault((shares, key), []).append(unit)
    pools = []
    for first, *others in members.values():
        title = f"{first.name} and {len(others)} more, pooled" if others else first.name
        pools.append(TailPool(title, [first, *others]))
    return pools


def can_be_fitted(*units: UnitOfMeasure) -> bool:
    """Whether the losses of the `units` together are enough for a severity, and not all alike."""
    exact = [_uncensored(unit.losses) for unit in units]
    if sum(map(len, exact)) < FEWEST_TO_FIT:
        return False
    losses = pd.concat(exact)
    return losses["nominal"].nunique() > 1 and np.ptp(np.log(losses["amount"])) > len(losses) * TIE


def _uncensored(losses: pd.DataFrame) -> pd.DataFrame:
    columns = losses[["nominal", "amount"]]
    return columns[~losses["censored"]] if "censored" in losses else columns


def unit_posteriors(units: Iterable[UnitOfMeasure]) -> dict[str, SeverityPosterior]:
    """The severity posterior, by name, of each of the `units` that uses model averaging.

    Each is partially pooled with the other units that allow it, then updated by experts' estimates.
    A unit has none if it has no losses, or if it and its pool have too few.
    """
    every = [unit for unit in units if len(unit.losses)]
    pools = [[unit for unit in every if unit.pool], *([unit] for unit in every if not unit.pool)]
    external = {unit.name: unit.external_evidence for unit in every if unit.external_evidence}
    tails: dict[str, SeverityPosterior] = {}
    for pool in pools:
        priors = {unit.name: unit.severity.priors for unit in pool if unit.severity.is_averaged}
        if priors and can_be_fitted(*pool):
            samples = {unit.name: unit.weighted_sample for unit in pool}
            tails |= pooled_posteriors(samples, priors, external)
    return with_experts(every, tails)


def with_experts(
    units: Iterable[UnitOfMeasure], tails: dict[str, SeverityPosterior]
) -> dict[str, SeverityPosterior]:
    """The posteriors `tails`, updated by the experts' estimates about the `units`."""
    updated = [
        unit for unit in units if unit.expert_estimates and unit.name in tails and unit.counts.any()
    ]
    expert_estimates = dict.fromkeys(one for unit in updated for one in unit.expert_estimates)
    rates = {unit.name: unit.losses_per_year for unit in updated}
    return tails | update_with_experts(
        {name: tails[name] for name in rates}, rates, expert_estimates
    )


def external_settings(unit: UnitOfMeasure, internal_tails: Tails) -> SeveritySettings:
    """The `unit`'s severity settings, adapted to its external losses.

    A tail that is shared, or has a fixed splice point, is kept if it begins above the external
    threshold. `internal_tails` are the tails that were tried on the internal losses.
    """
    assert unit.external
    threshold = unit.external.threshold
    settings = unit.severity
    starts = [
        tail.threshold
        for tried in internal_tails.values()
        for tail in tried
        if not tail.objections or tried[-1].objections  # If none fits, any of them may be joined.
    ]
    shared = settings.shared_tail and min(starts, default=0) > threshold
    fixed = settings.tail_threshold if (settings.tail_threshold or 0) > threshold else None
    changes = {"basis": "above_threshold", "shared_tail": shared, "tail_threshold": fixed}
    return settings.model_copy(update=changes)
