"""The rate of losses that a unit's model is given: as much of the forecast as the study follows."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from oprisk_lib.distributions import Array, Counts, Frequency, NegativeBinomial, Poisson, Severity
from oprisk_lib.fitting.annual import YEAR, AnnualTotals
from oprisk_lib.fitting.forecast import Forecast


@dataclass(frozen=True, eq=False)
class Rate:
    """A unit's annual rate of losses, and how far it varies from year to year.

    Attributes
    ----------
    counts, edges
        The number of losses in each complete period, and the periods' limits.
    follows
        Whether the rate is the `forecast`. Otherwise it is the average of the past.
    varies
        Whether the year's rate has the forecast's spread.
    drawn
        In a bootstrap replicate, its rate and its spread.
    """

    forecast: Forecast = field(repr=False)
    counts: Counts = field(repr=False)
    edges: pd.DatetimeIndex = field(repr=False)
    follows: bool = True
    varies: bool = True
    drawn: tuple[float, float] | None = None

    @property
    def totals(self) -> AnnualTotals:
        """The data of the forecast."""
        return self.forecast.totals

    @property
    def count(self) -> float:
        """The expected number of losses in the coming year, from the lowest threshold up."""
        return float(self.forecast.count[-1]) if self.follows else self.totals.average

    @property
    def spread(self) -> float:
        """The coefficient of variation of the gamma factor on the coming year's rate."""
        if not self.varies:
            return 0.0
        return self.drawn[1] if self.drawn else float(self.forecast.spread[-1])

    def coming(self, severity: Severity | None = None) -> float:
        """The model's annual rate: the number of the sample's losses that the coming year costs.

        The share that thresholds hid comes from `severity`, or by default from the sample.
        """
        if self.drawn:
            rate = self.drawn[0]
        else:
            rate = float(self.forecast.money[-1]) if self.follows else self._average
        return rate * self.totals.gross_up(severity) if severity else rate

    def between(self, start: pd.Timestamp, end: pd.Timestamp) -> tuple[float, float]:
        """The rate from `start` to the day before `end`, relative to `coming`, and its spread.

        A past year is predicted from the other years. An exposure takes the value that it had.
        """
        if not self.follows:
            return 1.0, self.spread
        forecast, totals = self.forecast, self.totals
        inside = (totals.days >= start) & (totals.days < end)
        if inside.any():
            years = totals.year_of_day[inside]
            money = np.mean(forecast.money[years] * totals.daily_exposure[inside])
            spread = np.mean(forecast.spread[years]) if self.varies else 0.0
            return float(money / forecast.money[-1]), float(spread)
        factor = np.exp(forecast.growth * ((end - start) / YEAR - 1) / 2)
        if totals.exposure is not None:
            days = pd.date_range(start, end, inclusive="left")
            actual = totals.exposure.reindex(days, method="ffill").mean()
            factor *= actual**forecast.exposure_elasticity
        return float(factor), self.spread

    def draws(self, count: int, rng: np.random.Generator) -> list["Rate"]:
        """`count` bootstrap replicates of the rate."""
        spreads: Array = np.zeros(count)
        if self.follows or self.varies:
            rates, spreads = self.forecast.draws(count, rng)
        if not self.follows:
            between = np.maximum(
                spreads**2 / self.totals.lengths.sum(), self.dispersion / len(self.counts)
            )
            errors = np.sqrt(1 / len(self.totals.losses) + between) * rng.standard_normal(count)
            rates = self._average * np.exp(errors)
        pairs = zip(rates.tolist(), spreads.tolist(), strict=True)
        return [replace(self, drawn=pair) for pair in pairs]

    @property
    def _average(self) -> float:
        """The past's mean rate. The scale makes up for what the segments' weights leave out."""
        totals = self.totals
        return totals.average * (1 if totals.coverage is None else totals.scale)

    # The periods within a year.

    @property
    def is_recorded(self) -> NDArray[np.bool_]:
        """Whether losses were being recorded at some time in each period."""
        return self._period_means > 0

    @cached_property
    def dispersion(self) -> float:
        """The c in a period's variance m + c m², about the mean m that the model gives it."""
        counted = self.is_recorded
        means = self._period_means[counted]
        excess = ((self.counts[counted] - means) ** 2 - means) / means
        return max(float(excess.sum() / means.sum()), 0.0)

    def period_counts(self, mean: Array | float) -> Frequency:
        """The distribution of a period's count with this `mean`, which may be an array."""
        if self.dispersion * np.max(mean) < 1e-6:
            return Poisson(mean)  # type: ignore[arg-type]
        p = 1 / (1 + self.dispersion * mean)
        return NegativeBinomial(1 / self.dispersion, p)  # type: ignore[arg-type]

    def restated_counts(self, periods_per_year: int, seed: int) -> Counts:
        """Each period's count, mapped to the count of the same quantile in the coming year.

        The mapping is a randomised probability integral transform, with this `seed`.
        """
        then = self.period_counts(self._period_means)
        now = self.period_counts(self.count / periods_per_year)
        places = np.random.default_rng(seed).random(len(self.counts))
        survival = then.sf(self.counts) + places * np.exp(then.logpmf(self.counts))
        most = now.mean() + 60 * np.sqrt(now.variance()) + self.counts.max() + 50
        restated = np.searchsorted(-now.sf(np.arange(int(most))), -survival)
        return restated if restated.any() else self.counts

    @cached_property
    def _period_means(self) -> Array:
        totals = self.totals
        logs = np.zeros(len(totals.times))
        daily = totals.daily_shares
        if self.follows:
            logs += self.forecast.counts.weights @ self.forecast.counts.path
            times = np.asarray((totals.days - totals.end) / YEAR) - 0.5
            within_year = self.forecast.growth * (times - totals.times[totals.year_of_day])
            daily = daily * totals.daily_exposure * np.exp(within_year)
        if self.varies:
            levels = self.forecast.counts
            logs += levels.weights @ (levels.fitted - levels.path)
        running = np.append(0, np.cumsum(daily * np.exp(logs)[totals.year_of_day]))
        # The periods are taken to be of equal length, as they are in the model.
        bounds = totals.days.searchsorted(self.edges)
        means = np.diff(running[bounds]) / np.diff(bounds)
        bursts = np.zeros(len(means))
        if self.varies:  # They are in the spread, so the periods need not vary for them too.
            bursts += np.diff(self.forecast.bursts["date"].sort_values().searchsorted(self.edges))
        return bursts + means * max(self.counts.sum() - bursts.sum(), 1) / means.sum()
