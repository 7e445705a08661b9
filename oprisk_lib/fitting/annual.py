"""A unit's losses as annual totals, set against what each year could have recorded.

The years are counted back from the end of the window, so that each is like the coming one. Only the
first can be a part of a year.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from oprisk_lib.data.timeline import Timeline, day_number, day_numbers
from oprisk_lib.data.window import financial_year
from oprisk_lib.distributions import Array, Severity
from oprisk_lib.fitting.sample import JUST_UNDER, Sample

Indices = NDArray[np.intp]

YEAR = pd.Timedelta(days=365.25)
MOST_YEARS = 20  # Any earlier years are taken together.
CAPPED_A_YEAR = 3  # The number of losses a year that exceed the winsorising limit.
SEASONAL_SPREAD = 0.3  # How far the rate in half a year may differ from that in all of it.
LEAST_DISPERSION = 0.01  # The squared coefficient of variation of amounts that are all but equal.
LEAST_CHANCE = 1e-12
BALANCING_ROUNDS = 30


@dataclass(frozen=True, eq=False)
class AnnualTotals:
    """The number of losses and the money lost in each year, from `start` to the day before `end`.

    Losses that share their thresholds and their coverage form a group. Each group is taken to have
    a constant share of all losses, recorded or not.

    Attributes
    ----------
    losses
        Those counted, with `date` and `amount`, and any `threshold`, `group` and `segment`.
    sample
        The losses that the severity is fitted to, with any weights for their segments.
    year_end
        The month in which the financial year ends.
    schedule, coverage
        As `LossHistory.thresholds`, and each segment's recorded time, if they bear on these losses.
    exposure
        The exposure by month, relative to the coming year's.
    """

    losses: pd.DataFrame
    sample: Sample
    start: pd.Timestamp
    end: pd.Timestamp
    year_end: int = 12
    schedule: pd.DataFrame | None = None
    coverage: dict[str, Timeline] | None = None
    exposure: pd.Series | None = None

    # The years.

    @cached_property
    def edges(self) -> pd.DatetimeIndex:
        """The first day of each year, and `end`."""
        most = min(self.end.year - self.start.year + 1, MOST_YEARS)
        back = [self.end - pd.DateOffset(years=years) for years in range(most)]
        return pd.DatetimeIndex([self.start, *(day for day in back[::-1] if day > self.start)])

    @cached_property
    def days(self) -> pd.DatetimeIndex:
        """Every day that is counted."""
        return pd.date_range(self.start, self.end, inclusive="left")

    @cached_property
    def year_of_day(self) -> Indices:
        """The year that each of the `days` is in, from 0."""
        return np.repeat(np.arange(len(self.lengths)), np.diff(day_numbers(self.edges)))

    @cached_property
    def lengths(self) -> Array:
        """Each year's length, which is 1 for a leap year too."""
        lengths = np.diff(self.edges) / YEAR
        return np.where(np.abs(lengths - 1) < 0.003, 1.0, lengths)

    @property
    def times(self) -> Array:
        """The middle of each year and then of the coming one, in years from the latter."""
        return np.append(self.lengths / 2 - np.cumsum(self.lengths[::-1])[::-1] - 0.5, 0)

    @cached_property
    def daily_exposure(self) -> Array:
        """Each day's exposure relative to the coming year's, or 1 if the study has none."""
        if self.exposure is None:
            return np.ones(len(self.days))
        return self.exposure.reindex(self.days, method="ffill").to_numpy()

    def mean_by_year(self, daily: Array) -> Array:
        """The mean in each year of a value for each of the `days`."""
        return np.bincount(self.year_of_day, daily) / np.bincount(self.year_of_day)

    def total_by_year(self, values: Array | None = None) -> Array:
        """The sum in each year of a value for each loss. By default, the number of losses.

        A date that holds much of its financial year's losses stands for that year, so it is spread
        over the year in that proportion. This matters only if the window ends in another month.
        """
        financial = self._financial_year_of_day
        daily = np.bincount(self.day_of_loss, values, len(self.days))
        moved = daily * self._share_of_financial_year
        spread = (np.bincount(financial, moved) / np.bincount(financial))[financial]
        totals = np.bincount(self.year_of_day, daily - moved + spread)
        return np.where(self.offsets > 0, totals, 0.0)

    @cached_property
    def day_of_loss(self) -> Indices:
        """Which of the `days` each loss is on."""
        return day_numbers(self.losses["date"]) - day_number(self.start.date())

    @cached_property
    def _financial_year_of_day(self) -> Indices:
        years = np.asarray(financial_year(self.days, self.year_end))
        return years - years[0]

    @cached_property
    def _share_of_financial_year(self) -> Array:
        """Each day's share of the losses of its financial year."""
        counts = np.bincount(self.day_of_loss, minlength=len(self.days))
        years = self._financial_year_of_day
        return counts / np.maximum(np.bincount(years, counts), 1)[years]

    # The number of losses.

    @cached_property
    def counts(self) -> Array:
        """The number of losses recorded in each year."""
        return self.total_by_year()

    @cached_property
    def daily_shares(self) -> Array:
        """The share of all losses that each day could record, given its thresholds and coverage."""
        return self._group_shares @ self._chances

    @cached_property
    def shares(self) -> Array:
        """The same for each year."""
        return self.mean_by_year(self.daily_shares)

    @cached_property
    def offsets(self) -> Array:
        """Each year's length, times its share recorded and any exposure."""
        return self.lengths * self.mean_by_year(self.daily_shares * self.daily_exposure)

    @property
    def average(self) -> float:
        """The mean number of losses a year, with the unrecorded ones."""
        return len(self.losses) / float(self.lengths @ self.shares)

    @property
    def share_reached(self) -> float:
        """The share of the losses, in the time covered, that reached their threshold."""
        return float(self.daily_shares.sum() / np.sum(self._group_shares @ self._covered))

    @cached_property
    def share_variances(self) -> Array:
        """The variance of the log of each year's share recorded, as far as thresholds set it."""
        if self.schedule is None:
            return np.zeros(len(self.lengths))
        variances = self.sample.log_variance(self._thresholds)[self._in_force]
        weighted = self.mean_by_year(self._group_shares @ (self._chances * variances))
        return weighted / np.maximum(self.shares, LEAST_CHANCE)

    @property
    def offset_covariance(self) -> Array:
        """The covariance of the errors in the log `offsets`, with a last row for the coming year.

        They come from the seasons in a part of a year, and from estimating the shares recorded.
        """
        covered = self.lengths * self.mean_by_year(self._covered.any(axis=0).astype(float))
        seasons = SEASONAL_SPREAD**2 * np.maximum(1 / np.maximum(covered, 1 / 366) - 1, 0)
        covariance = np.diag(seasons) + np.minimum.outer(self.share_variances, self.share_variances)
        recorded = self._group_shares[:, None] * self._time_by_year
        mixes = recorded / np.maximum(recorded.sum(axis=0), LEAST_CHANCE)
        gaps = mixes - self._group_shares[:, None]
        return np.pad(covariance + gaps.T @ (gaps / self._group_sizes[:, None]), (0, 1))

    def gross_up(self, severity: Severity) -> float:
        """The factor on a rate if `severity`, and not the sample, says what thresholds hid."""
        if self.schedule is None:
            return 1.0
        survival = np.maximum(severity.sf(self._thresholds * JUST_UNDER), LEAST_CHANCE)
        time = self._time_by_threshold
        return float(
            np.sum(self._group_sizes / (time @ survival))
            / np.sum(self._group_sizes / (time @ self._survival))
        )

    # The money.

    @cached_property
    def limit(self) -> float:
        """The amount at which losses are winsorised, so that no single one rules a year.

        It is no higher than amounts are censored, as that may differ from year to year.
        """
        above = min(CAPPED_A_YEAR * self.lengths.sum() / len(self.losses), 0.5)
        return float(min(np.quantile(self.losses["amount"], 1 - above), self.sample.limits[1]))

    @cached_property
    def mean_amount(self) -> float:
        """The mean winsorised loss in the `sample`, with the unrecorded ones."""
        return float(self._mean_above(np.zeros(1))[0])

    @cached_property
    def money(self) -> Array:
        """The winsorised amount recorded in each year."""
        return self.total_by_year(self._winsorised)

    @cached_property
    def usual_money(self) -> Array:
        """What each year's losses would total if their sizes were usual for their groups."""
        return self.total_by_year(self._usual_amounts)

    @cached_property
    def dispersion(self) -> float:
        """The ratio of the variance of a year's `money`, given its count, to its mean."""
        usual = self._usual_amounts
        pearson = np.sum((self._winsorised - usual) ** 2) / usual.sum()
        return float(max(pearson, LEAST_DISPERSION * usual.mean()))

    @property
    def scale(self) -> float:
        """The mean winsorised loss with each group at its share, over `mean_amount`.

        It is near 1, as the `sample` is weighted for the time that each segment was recorded.
        """
        return float(self._group_shares @ self._group_scales)

    @property
    def segment_weights(self) -> pd.Series:
        """Each segment's share of the money in the coming year."""
        weights = pd.Series(self._group_shares * self._group_scales / self.scale)
        return weights.groupby(self._labels("segment")).sum()

    def share_covered(self, start: pd.Timestamp, end: pd.Timestamp) -> float:
        """The share of the money that is recorded from `start` to the day before `end`."""
        if self.coverage is None:
            return 1.0
        weights = self.segment_weights
        days = pd.date_range(start, end, inclusive="left")
        covered = _covered_days(self.coverage, weights.index, days).mean(axis=1)
        return float(weights @ covered)

    @property
    def money_shares(self) -> Array:
        """The share of all winsorised money that each year could record."""
        weights = self._group_shares * self._group_scales
        recorded = self._chances * self._mean_above(self._thresholds)[self._in_force]
        return self.mean_by_year(weights @ recorded) / (self.scale * self.mean_amount)

    @cached_property
    def _winsorised(self) -> Array:
        return np.minimum(self.losses["amount"].to_numpy(), self.limit)

    def _mean_above(self, thresholds: Array) -> Array:
        """The mean winsorised loss in the `sample` from each of the `thresholds` up."""
        sample = self.sample
        first = np.minimum(sample.amounts.searchsorted(thresholds * JUST_UNDER), len(sample) - 1)
        totals = np.cumsum((sample.weights * np.minimum(sample.amounts, self.limit))[::-1])[::-1]
        return totals[first] / np.cumsum(sample.weights[::-1])[::-1][first]

    @cached_property
    def _pooled_amounts(self) -> Array:
        """The mean winsorised loss above each loss's threshold."""
        in_force = self._in_force[self._group_of_loss, self.day_of_loss]
        return self._mean_above(self._thresholds)[in_force]

    @cached_property
    def _group_scales(self) -> Array:
        """The size of each group's losses, relative to the sample's."""
        groups = self._group_of_loss
        return np.bincount(groups, self._winsorised) / np.bincount(groups, self._pooled_amounts)

    @cached_property
    def _usual_amounts(self) -> Array:
        return self._pooled_amounts * self._group_scales[self._group_of_loss]

    # The groups. Each array has a row for each.

    @cached_property
    def _group_of_loss(self) -> Indices:
        keys = [key for key in ("group", "segment") if key in self.losses]
        if not keys:
            return np.zeros(len(self.losses), np.intp)
        return self.losses.groupby(keys, observed=True).ngroup().to_numpy()

    def _labels(self, key: str) -> pd.Index:
        """Each group's label in this column of the `losses`."""
        examples = np.empty(len(self._group_sizes), np.intp)
        examples[self._group_of_loss] = np.arange(len(self.losses))
        return pd.Index(self.losses[key].iloc[examples])

    @cached_property
    def _group_sizes(self) -> Array:
        return np.bincount(self._group_of_loss).astype(float)

    @cached_property
    def _daily_thresholds(self) -> Array:
        thresholds = np.full((len(self._group_sizes), len(self.days)), self.sample.threshold)
        if self.schedule is None:
            return thresholds
        for row, group in enumerate(self._labels("group")):
            steps = self.schedule[self.schedule["group"] == group]
            in_force = steps["start"].searchsorted(self.days, side="right") - 1
            thresholds[row] = steps["amount"].to_numpy()[in_force]
        return np.maximum(thresholds, self.sample.threshold)

    @cached_property
    def _thresholds(self) -> Array:
        return np.unique(self._daily_thresholds)

    @cached_property
    def _in_force(self) -> Indices:
        """Which of the `_thresholds` holds on each day."""
        return self._thresholds.searchsorted(self._daily_thresholds)

    @cached_property
    def _survival(self) -> Array:
        return self.sample.survival(self._thresholds)

    @cached_property
    def _covered(self) -> NDArray[np.bool_]:
        if self.coverage is None:
            return np.ones((len(self._group_sizes), len(self.days)), bool)
        return _covered_days(self.coverage, self._labels("segment"), self.days)

    @cached_property
    def _chances(self) -> Array:
        """The probability that a loss on each day was recorded."""
        return self._survival[self._in_force] * self._covered

    @cached_property
    def _time_by_year(self) -> Array:
        daily = self._chances * self.daily_exposure
        return self.lengths * np.array([self.mean_by_year(row) for row in daily])

    @cached_property
    def _activity(self) -> Array:
        """Each year's relative rate, by iterative proportional fitting of groups and years.

        A group that was recorded only in busy years would otherwise get too large a share.
        """
        counts = np.bincount(self.year_of_day[self.day_of_loss], minlength=len(self.lengths))
        activity = np.ones(len(counts))
        for _ in range(BALANCING_ROUNDS):
            rates = self._group_sizes / (self._time_by_year @ activity)
            activity = (counts + 1) / (rates @ self._time_by_year + 1)
        return activity

    @cached_property
    def _group_shares(self) -> Array:
        rates = self._group_sizes / (self._time_by_year @ self._activity)
        return rates / rates.sum()

    @cached_property
    def _time_by_threshold(self) -> Array:
        """The days recorded under each of the `_thresholds`, weighted by their rate."""
        weights = self._covered * self.daily_exposure * self._activity[self.year_of_day]
        rows = zip(self._in_force, weights, strict=True)
        return np.array([np.bincount(*row, len(self._thresholds)) for row in rows])


def _covered_days(
    coverage: dict[str, Timeline], segments: pd.Index, days: pd.DatetimeIndex
) -> NDArray[np.bool_]:
    """Whether each of the `segments`, down, was recorded on each of the `days`, across."""
    numbers = day_numbers(days)
    return np.array([coverage[segment].holds(numbers) for segment in segments])
