"""The rate of losses over time, and in the coming year.

A period's expected count is

    share recorded × exposure × exp(a + b z),

where the covariate z is time, or the log of the exposure if there is one. Each calendar year may
also have a random effect: a gamma factor with a mean of 1.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import chdtri, exprel, fdtrc, softmax, stdtr

from oprisk_lib.distributions import Array, Counts, Frequency, NegativeBinomial, Poisson, Severity
from oprisk_lib.fitting.sample import JUST_UNDER, Sample
from oprisk_lib.fitting.settings import FitTests, FrequencySettings

Survival = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Recording:
    """The collection thresholds in force over time, for each group of a unit's losses.

    Attributes
    ----------
    thresholds
        The distinct thresholds, ascending.
    in_force
        Indices into `thresholds`, with a row for each group and a column for each day.
    sizes
        The number of losses in each group.
    starts
        The column at which each period begins.
    """

    thresholds: Array
    in_force: NDArray[np.intp]
    sizes: Array
    starts: NDArray[np.intp]

    @classmethod
    def of(
        cls, schedule: pd.DataFrame, losses: pd.DataFrame, edges: pd.DatetimeIndex, lowest: float
    ) -> "Recording":
        """From a `schedule` of thresholds and the `losses`, for the periods between `edges`.

        A threshold under the unit's `lowest` is raised to it.
        """
        days = pd.date_range(edges[0], edges[-1], inclusive="left")
        counted = losses["date"].between(edges[0], edges[-1], inclusive="left")
        sizes = losses["group"][counted].value_counts()
        amounts = np.array([_daily_thresholds(schedule, group, days) for group in sizes.index])
        thresholds, places = np.unique(np.maximum(amounts, lowest), return_inverse=True)
        starts = days.searchsorted(edges[:-1])
        return cls(thresholds, places.reshape(amounts.shape), sizes.to_numpy(float), starts)

    def shares(self, survival: Survival) -> Array:
        """The share of losses that each period could record, under this `survival` function.

        Each group is assumed to have a constant share of all losses, recorded or not.
        """
        return self._by_period(np.maximum(survival(self.thresholds), 1e-12), survival)

    def mean(self, of: Survival, survival: Survival) -> Array:
        """The mean of the function `of` the threshold, over the losses that each period records."""
        chances = survival(self.thresholds)
        return self._by_period(of(self.thresholds) * chances, survival) / self.shares(survival)

    def _by_period(self, values: Array, survival: Survival) -> Array:
        recorded = np.maximum(survival(self.thresholds), 1e-12)[self.in_force].sum(axis=1)
        parts = self.sizes / recorded
        daily = np.einsum("g,gd->d", parts / parts.sum(), values[self.in_force])
        return np.add.reduceat(daily, self.starts) / np.diff(self.starts, append=len(daily))


def _daily_thresholds(schedule: pd.DataFrame, group: str, days: pd.DatetimeIndex) -> Array:
    """The threshold that the `schedule` sets for `group` on each of the `days`."""
    steps = schedule[schedule["group"] == group]
    return steps["amount"].to_numpy()[steps["start"].searchsorted(days, side="right") - 1]


FEWEST_YEARS = 3  # In fewer, a trend cannot be told from the seasons or from one odd year.
STEEPEST = 5.0  # The limit on b.
WIDEST = 30.0  # The limit on the range of b z.
FASTEST = 2  # The largest ratio of the coming year's rate to the last year's fitted rate.
SPREADS = np.append(0, np.geomspace(0.002, 2, 120))
YEAR = pd.Timedelta(days=365.25)


@dataclass(frozen=True, eq=False)
class Periods:
    """The data of the regression: the `counts` of losses in the periods between `edges`.

    Attributes
    ----------
    end
        The first day of the coming year.
    exposure
        Each period's exposure relative to the coming year's, if the study has one.
    recording, sample
        Where collection thresholds differ, those in force and the unit's losses.
    """

    counts: Counts
    edges: pd.DatetimeIndex
    end: pd.Timestamp
    exposure: Array | None = None
    recording: Recording | None = None
    sample: Sample | None = None

    @cached_property
    def middles(self) -> pd.DatetimeIndex:
        """The date in the middle of each period."""
        return self.edges[:-1] + np.diff(self.edges) / 2

    @cached_property
    def times(self) -> Array:
        """The middles in years after `end`, so negative."""
        return ((self.middles - self.end) / YEAR).to_numpy()

    @cached_property
    def drivers(self) -> Array:
        """Each period's covariate z: its time, or the log of its exposure."""
        return self.times if self.exposure is None else np.log(self.exposure)

    @cached_property
    def years(self) -> NDArray[np.intp]:
        """Each period's calendar year, from 0."""
        return (self.middles.year - self.middles.year[0]).to_numpy(np.intp)

    @cached_property
    def is_whole(self) -> NDArray[np.bool_]:
        """Whether each calendar year is fully covered. Part of one may be all high season."""
        return self.by_year(np.diff(self.edges) / YEAR) > 0.97

    @property
    def is_long(self) -> bool:
        """Whether the periods span enough years to estimate a trend."""
        return bool((self.edges[-1] - self.edges[0]) / YEAR > FEWEST_YEARS - 0.05)

    def shares(self, severity: Severity | None = None) -> Array:
        """The share of losses that each period could have recorded, given its thresholds.

        It comes from `severity`, or by default from the empirical distribution.
        """
        if not (self.recording and self.sample):
            return np.ones(len(self.counts))
        if severity is None:
            return self.recording.shares(self.sample.survival)
        return self.recording.shares(lambda amounts: severity.sf(amounts * JUST_UNDER))

    def offsets(self, severity: Severity | None = None) -> Array:
        """Each period's `shares` under `severity`, times any exposure."""
        return self.shares(severity) * (1 if self.exposure is None else self.exposure)

    def by_year(self, values: NDArray[np.number]) -> Array:
        """The sum of the periods' `values` in each calendar year."""
        return np.bincount(self.years, values).astype(float)

    def regress(self, offsets: Array, sloped: bool) -> tuple[float, float]:
        """The estimates of exp(a) and b for these `offsets`. Unless `sloped`, b is 0.

        Profiling out a leaves one equation in b.
        """
        z = self.drivers
        slope = 0.0
        seen = self.counts @ z / self.counts.sum()

        def gap(b: float) -> float:
            return float(softmax(np.log(offsets) + b * z) @ z - seen)

        if sloped and np.ptp(z):
            most = min(STEEPEST, WIDEST / float(np.ptp(z)))
            is_inside = gap(-most) < 0 < gap(most)
            slope = brentq(gap, -most, most) if is_inside else -np.copysign(most, gap(0))
        return float(self.counts.sum() / (offsets @ np.exp(slope * z))), slope


@dataclass(frozen=True, eq=False)
class Regression:
    """A Poisson regression of the counts, with a slope b if `sloped`.

    Its standard errors allow for overdispersion of the periods, for the years' random effects, and
    for estimation error in the shares recorded.
    """

    periods: Periods
    sloped: bool

    @cached_property
    def coefficients(self) -> tuple[float, float]:
        """The estimates of exp(a) and b."""
        return self.periods.regress(self.periods.offsets(), self.sloped)

    @cached_property
    def means(self) -> Array:
        """The fitted mean count of each period."""
        base, slope = self.coefficients
        return base * self.periods.offsets() * np.exp(slope * self.periods.drivers)

    @cached_property
    def within(self) -> tuple[float, int]:
        """The dispersion c in a period's variance m + c m², and its degrees of freedom.

        Where a year has several periods, it is measured about that year's level.
        """
        periods = self.periods
        means = self.means
        leverage = np.full(len(self.means), 0.0)
        if self.has_seasons:
            totals = periods.by_year(means)[periods.years]
            leverage = means / totals  # Each period's leverage on its year's level.
            means = leverage * periods.by_year(periods.counts)[periods.years]
        else:
            leverage += (1 + self.sloped) / len(means)
        excess = ((periods.counts - means) ** 2 - (1 - leverage) * means) / self.means
        scale = float((1 - leverage) @ (means**2 / self.means))
        return max(excess.sum() / (scale or 1), 0.0), max(round(len(means) - leverage.sum()), 1)

    @property
    def has_seasons(self) -> bool:
        """Whether years have enough periods to separate variation within and between them."""
        return len(self.means) > 2 * len(self.periods.is_whole)

    @property
    def year_freedom(self) -> int:
        """The degrees of freedom between whole years, or 0 if they cannot be compared."""
        whole = int(self.periods.is_whole.sum())
        return whole - 1 - self.sloped if self.has_seasons and whole >= FEWEST_YEARS else 0

    @cached_property
    def years_p_value(self) -> float:
        """The p-value of the F test that there is no random effect of the year, or NaN."""
        freedom = self.year_freedom
        if not freedom:
            return np.nan
        return float(fdtrc(freedom, self.within[1], self._misfit(SPREADS[:1])[0] / freedom))

    def spread(self, chances: Array | float = 0.5) -> Array:
        """The coefficient of variation of the years' random effect (Paule and Mandel).

        It is the value at which the years' generalised Q statistic equals the chi-squared quantile
        with upper-tail probability `chances`. The default gives the median estimate, and others
        give quantiles of its uncertainty.
        """
        misfits = np.log(np.maximum(self._misfit(SPREADS), 1e-300))
        return np.interp(-np.log(chdtri(self.year_freedom, chances)), -misfits, SPREADS)

    def variance(self, weights: list[float], spread: float, of_shares: bool = True) -> float:
        """The sandwich estimate of the variance of weights[0] a + weights[1] b.

        `spread` is the random effect's coefficient of variation. The estimation error in the shares
        recorded is included if `of_shares`.
        """
        periods = self.periods
        means = self.means
        design = np.array([np.ones(len(means)), periods.drivers])[: 1 + self.sloped]
        bread = np.linalg.pinv(np.einsum("ip,jp,p->ij", design, design, means))
        influence = np.array(weights[: len(design)]) @ bread @ design
        yearly = periods.by_year(influence * means)
        between = spread**2 * np.eye(len(yearly)) + self._share_covariance * of_shares
        return float(influence**2 @ (means + self.within[0] * means**2) + yearly @ between @ yearly)

    def slope_p_value(self, significance: float) -> float:
        """The two-sided p-value of b = 0.

        If the years differ at this `significance`, the test allows for their random effect and
        takes its degrees of freedom from the years.
        """
        spread = 0.0
        freedom = self.within[1]
        if self.years_p_value <= significance:
            spread = float(self.spread())
            freedom = self.year_freedom
        error = np.sqrt(self.variance([0, 1], spread))
        return float(2 * stdtr(freedom, -abs(self.coefficients[1]) / error))

    @cached_property
    def _share_covariance(self) -> Array:
        """The covariance of the years' log shares: the variance up to the lower threshold."""
        periods = self.periods
        variances = np.zeros_like(self.means)
        if periods.recording and periods.sample:
            variances = periods.recording.mean(periods.sample.log_variance, periods.sample.survival)
        yearly = periods.by_year(variances * self.means) / periods.by_year(self.means)
        return np.minimum.outer(yearly, yearly)

    def _misfit(self, spreads: Array) -> Array:
        """The generalised Q statistic of the whole years' totals, at each of the `spreads`."""
        periods = self.periods
        means = self.means
        whole = self.periods.is_whole
        totals, variances, seen, drivers = (
            periods.by_year(values)[whole]
            for values in (
                means,
                means + self.within[0] * means**2,
                periods.counts,
                means * periods.drivers,
            )
        )
        design = np.array([np.ones(len(totals)), drivers / totals])[: 1 + self.sloped]
        contrasts = np.linalg.svd(design)[2][len(design) :]  # What the regression cannot explain.
        chance = np.diag(variances / totals**2) + self._share_covariance[np.ix_(whole, whole)]
        sizes, axes = np.linalg.eigh(contrasts @ chance @ contrasts.T)
        gaps = axes.T @ contrasts @ (seen / totals)
        return (gaps**2 / (np.maximum(sizes, 1e-12) + spreads[:, None] ** 2)).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Rate:
    """A unit's rate of losses: what the counts show, and how much of that the model follows.

    Attributes
    ----------
    shown, followed
        The regression that the tests support, and the one that the model uses.
    slope, trend_p_value
        The estimate of b and its p-value, whether or not it is used. NaN if it cannot be estimated.
    spread
        The coefficient of variation of the years' random effect, or 0 if the model has none.
    error
        The factor of estimation error in a bootstrap replicate, and otherwise 1.
    """

    shown: Regression = field(repr=False)
    followed: Regression = field(repr=False)
    slope: float
    trend_p_value: float
    spread: float
    error: float = 1.0

    @classmethod
    def of(cls, periods: Periods, settings: FrequencySettings, tests: FitTests) -> "Rate":
        """Fit the `periods`, keeping a significant trend or year effect if `settings` allow."""
        flat = Regression(periods, False)
        sloped = Regression(periods, True)
        p_value = slope = np.nan
        if periods.is_long and np.ptp(periods.drivers) > 1e-9:
            p_value = sloped.slope_p_value(tests.significance)
            slope = sloped.coefficients[1]
        # A trend that the study turns off must not come back as a difference between years.
        shown = sloped if p_value <= tests.significance else flat
        differ = settings.tests_years and shown.years_p_value <= tests.significance
        followed = flat if settings.trend == "none" else shown
        return cls(shown, followed, slope, p_value, float(shown.spread()) if differ else 0.0)

    @property
    def periods(self) -> Periods:
        """The data that were fitted."""
        return self.shown.periods

    @property
    def moves(self) -> bool:
        """Whether the model follows time or an exposure."""
        return self.followed.sloped or self.periods.exposure is not None

    @property
    def is_steady(self) -> bool:
        """Whether every period is taken to be like every other."""
        return not (self.moves or self.spread or self.periods.recording)

    @property
    def falls(self) -> bool:
        """Whether the model follows a downward trend in time."""
        return self.periods.exposure is None and self.followed.sloped and self.slope < 0

    def without(self, trend: bool = False, spread: bool = False) -> "Rate":
        """The rate with no `trend` or exposure, or with no `spread`, to show what each adds."""
        rate = replace(self, spread=0.0) if spread else self
        flat = Regression(replace(self.periods, exposure=None), False)
        return replace(rate, shown=flat, followed=flat) if trend else rate

    def past(self, severity: Severity | None = None) -> Array:
        """The fitted count in each period, had all losses over the lowest threshold been recorded.

        Here and below, `severity` is passed to `Periods.shares`.
        """
        periods = self.periods
        base, slope = periods.regress(periods.offsets(severity), self.followed.sloped)
        exposure = 1 if periods.exposure is None else periods.exposure
        return base * exposure * np.exp(slope * periods.drivers)

    def recent(self, severity: Severity | None = None) -> float:
        """The mean count a period in the last twelve months, grossed up for unrecorded losses."""
        last = self._last_year
        return float(self.periods.counts[last].sum() / self.periods.shares(severity)[last].sum())

    def coming(self, severity: Severity | None = None, years: float = 1) -> float:
        """The expected count a period over the coming `years`. A fall is not extrapolated."""
        periods = self.periods
        if self.falls:
            fitted = float(self.past(severity)[self._last_year].mean())
            return self.error * max(fitted, self.recent(severity))
        base, slope = periods.regress(periods.offsets(severity), self.followed.sloped)
        if periods.exposure is None:
            # A record that began late looks like explosive growth, and is not carried on as such.
            followed = min(slope, np.log(FASTEST))
            rise = exprel(followed * years) / exprel(-followed) * exprel(-slope)
            return self.error * base * float(rise)
        # Where the counts lag behind the exposure, only a planned fall lowers them.
        planned = min(1 / periods.exposure[self._last_year].mean(), 1)
        floor = planned * self.recent(severity) if slope < 0 else 0.0
        return self.error * max(base, floor)

    def draws(self, count: int, rng: np.random.Generator) -> list["Rate"]:
        """`count` bootstrap replicates of the rate.

        The error in the shares recorded is left out, as it comes with each replicate's severity.
        """
        spreads: Array = np.zeros(count)
        if self.spread:
            spreads = self.shown.spread((rng.permutation(count) + 0.5) / count)
        ahead = 0.0  # The covariate at which the rate is forecast.
        if self.periods.exposure is None:
            ahead = -0.5 if self.falls else 0.5
        # The variance is linear in the square of the spread.
        without_spread = self.followed.variance([1, ahead], spread=0, of_shares=False)
        with_unit_spread = self.followed.variance([1, ahead], spread=1, of_shares=False)
        errors = np.sqrt(
            without_spread + (with_unit_spread - without_spread) * spreads**2
        ) * rng.standard_normal(count)
        return [
            replace(self, spread=float(spread), error=float(np.exp(error)))
            for spread, error in zip(spreads, errors, strict=True)
        ]

    def restated_counts(self, seed: int) -> Counts:
        """Each count mapped to the count of the same quantile at the coming year's rate.

        The mapping is a randomised probability integral transform, with this `seed`.
        """
        periods = self.periods
        means = self.followed.means
        dispersion = self.shown.within[0]
        if self.spread:
            expected = periods.by_year(self.shown.means)
            noise = periods.by_year(self.shown.means + dispersion * self.shown.means**2)
            credibility = self.spread**2 / (self.spread**2 + noise / expected**2)
            factors = 1 + credibility * (periods.by_year(periods.counts) / expected - 1)
            means = means * factors[periods.years]
        then, now = (_counts_around(mean, dispersion) for mean in (means, self.coming()))
        places = np.random.default_rng(seed).random(len(means))
        survival = then.sf(periods.counts) + places * np.exp(then.logpmf(periods.counts))
        most = now.mean() + 60 * np.sqrt(now.variance()) + periods.counts.max() + 50
        restated = np.searchsorted(-now.sf(np.arange(int(most))), -survival)
        return restated if restated.any() else periods.counts

    @property
    def _last_year(self) -> NDArray[np.bool_]:
        times = self.periods.times
        return times > times[-1] - 0.99


def _counts_around(mean: Array | float, dispersion: float) -> Frequency:
    """With an array of means, its methods give an array."""
    if dispersion * np.max(mean) < 1e-6:
        return Poisson(mean)  # type: ignore[arg-type]
    return NegativeBinomial(1 / dispersion, 1 / (1 + dispersion * mean))  # type: ignore[arg-type]
