"""The rate of losses over time, and in the coming year.

A period's expected count is the share that it could have recorded, times any exposure, times
exp(a + b z). The driver z is time, or the log of the exposure. Each calendar year may also have a
factor of its own, which is gamma with a mean of 1.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import chdtri, exprel, fdtrc, softmax, stdtr

from oprisk_lib.distributions import Array, Counts, Frequency, NegativeBinomial, Poisson, Severity
from oprisk_lib.fitting.recording import Recording
from oprisk_lib.fitting.sample import JUST_UNDER, Sample
from oprisk_lib.fitting.settings import FitTests, FrequencySettings

FEWEST_YEARS = 3  # In fewer, a trend cannot be told from the seasons or from one odd year.
STEEPEST, WIDEST = 5.0, 30.0  # Limits on b, and on the range of b z.
FASTEST = 2  # The most that the coming year can be, over the last as fitted.
SPREADS = np.append(0, np.geomspace(0.002, 2, 120))
YEAR = pd.Timedelta(days=365.25)


@dataclass(frozen=True, eq=False)
class Periods:
    """The `counts` between `edges`, and what each could have held.

    `exposure` is over that of the coming year, which begins on `end`.
    """

    counts: Counts
    edges: pd.DatetimeIndex
    end: pd.Timestamp
    exposure: Array | None = None
    recording: Recording | None = None
    sample: Sample | None = None

    @cached_property
    def middles(self) -> pd.DatetimeIndex:
        return self.edges[:-1] + np.diff(self.edges) / 2

    @cached_property
    def times(self) -> Array:
        """In years after `end`."""
        return ((self.middles - self.end) / YEAR).to_numpy()

    @cached_property
    def drivers(self) -> Array:
        return self.times if self.exposure is None else np.log(self.exposure)

    @cached_property
    def years(self) -> NDArray[np.intp]:
        """Each period's calendar year, from 0."""
        return (self.middles.year - self.middles.year[0]).to_numpy(np.intp)

    @cached_property
    def is_whole(self) -> NDArray[np.bool_]:
        """For each year. A part of one may be all high season, or all low."""
        return self.by_year(np.diff(self.edges) / YEAR) > 0.97

    @property
    def is_long(self) -> bool:
        return bool((self.edges[-1] - self.edges[0]) / YEAR > FEWEST_YEARS - 0.05)

    def shares(self, severity: Severity | None = None) -> Array:
        """Of the losses, that each period could have recorded: by `severity`, or as observed."""
        if not (self.recording and self.sample):
            return np.ones(len(self.counts))
        if severity is None:
            return self.recording.shares(self.sample.survival)
        return self.recording.shares(lambda amounts: severity.sf(amounts * JUST_UNDER))

    def offsets(self, severity: Severity | None = None) -> Array:
        return self.shares(severity) * (1 if self.exposure is None else self.exposure)

    def by_year(self, values: NDArray[np.number]) -> Array:
        return np.bincount(self.years, values).astype(float)

    def regress(self, offsets: Array, sloped: bool) -> tuple[float, float]:
        """exp(a) and b of the Poisson regression, which comes to one equation in b."""
        z, slope = self.drivers, 0.0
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
    """A Poisson regression, with errors that allow for three more kinds of chance.

    They are the periods' own dispersion, the years' factors, and the error in the shares.
    """

    periods: Periods
    sloped: bool

    @cached_property
    def coefficients(self) -> tuple[float, float]:
        return self.periods.regress(self.periods.offsets(), self.sloped)

    @cached_property
    def means(self) -> Array:
        base, slope = self.coefficients
        return base * self.periods.offsets() * np.exp(slope * self.periods.drivers)

    @cached_property
    def within(self) -> tuple[float, int]:
        """The c of a period's variance, m + c m², and its degrees of freedom.

        It is measured about each year's own level, where a year has several periods.
        """
        periods, means, fitted = self.periods, self.means, np.full(len(self.means), 0.0)
        if self.has_seasons:
            totals = periods.by_year(means)[periods.years]
            fitted = means / totals  # The part of a period's own variance that its year absorbs.
            means = fitted * periods.by_year(periods.counts)[periods.years]
        else:
            fitted += (1 + self.sloped) / len(means)
        excess = ((periods.counts - means) ** 2 - (1 - fitted) * means) / self.means
        scale = float((1 - fitted) @ (means**2 / self.means))
        return max(excess.sum() / (scale or 1), 0.0), max(round(len(means) - fitted.sum()), 1)

    @property
    def has_seasons(self) -> bool:
        """Whether years have parts, so that the two kinds of dispersion can be told apart."""
        return len(self.means) > 2 * len(self.periods.is_whole)

    @property
    def year_freedom(self) -> int:
        whole = int(self.periods.is_whole.sum())
        return whole - 1 - self.sloped if self.has_seasons and whole >= FEWEST_YEARS else 0

    @cached_property
    def years_p_value(self) -> float:
        """The F test that the years differ no more than their periods allow."""
        if not (freedom := self.year_freedom):
            return np.nan
        return float(fdtrc(freedom, self.within[1], self._misfit(SPREADS[:1])[0] / freedom))

    def spread(self, chances: Array | float = 0.5) -> Array:
        """The years' coefficient of variation: its median, or other quantiles of the doubt on it.

        It is the one that brings their misfit down to that quantile of chi-squared (Paule and
        Mandel).
        """
        misfits = np.log(np.maximum(self._misfit(SPREADS), 1e-300))
        return np.interp(-np.log(chdtri(self.year_freedom, chances)), -misfits, SPREADS)

    def variance(self, weights: list[float], spread: float, of_shares: bool = True) -> float:
        """Of a sum of a and b with these `weights`, by the sandwich formula."""
        periods, means = self.periods, self.means
        design = np.array([np.ones(len(means)), periods.drivers])[: 1 + self.sloped]
        bread = np.linalg.pinv(np.einsum("ip,jp,p->ij", design, design, means))
        pull = np.array(weights[: len(design)]) @ bread @ design
        yearly = periods.by_year(pull * means)
        between = spread**2 * np.eye(len(yearly)) + self._share_covariance * of_shares
        return float(pull**2 @ (means + self.within[0] * means**2) + yearly @ between @ yearly)

    def slope_p_value(self, significance: float) -> float:
        """Two-sided. Where the years differ, it is they that are the observations."""
        spread, freedom = 0.0, self.within[1]
        if self.years_p_value <= significance:
            spread, freedom = float(self.spread()), self.year_freedom
        error = np.sqrt(self.variance([0, 1], spread))
        return float(2 * stdtr(freedom, -abs(self.coefficients[1]) / error))

    @cached_property
    def _share_covariance(self) -> Array:
        """Of the log of each year's share. Years share the error up to their lower threshold."""
        periods, variances = self.periods, np.zeros_like(self.means)
        if periods.recording and periods.sample:
            variances = periods.recording.mean(periods.sample.log_variance, periods.sample.survival)
        yearly = periods.by_year(variances * self.means) / periods.by_year(self.means)
        return np.minimum.outer(yearly, yearly)

    def _misfit(self, spreads: Array) -> Array:
        """Of the whole years' totals, by generalised least squares, at each of these spreads."""
        periods, means, whole = self.periods, self.means, self.periods.is_whole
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
    """What the counts show, and how much of it the model follows.

    `shown` is the regression that the tests support, and `followed` the one in use. `slope` is b as
    fitted, whether or not it is used. `error` is a factor by which a replicate is wrong.
    """

    shown: Regression = field(repr=False)
    followed: Regression = field(repr=False)
    slope: float
    trend_p_value: float
    spread: float
    error: float = 1.0

    @classmethod
    def of(cls, periods: Periods, settings: FrequencySettings, tests: FitTests) -> "Rate":
        flat, sloped = Regression(periods, False), Regression(periods, True)
        p_value = slope = np.nan
        if periods.is_long and np.ptp(periods.drivers) > 1e-9:
            p_value, slope = sloped.slope_p_value(tests.significance), sloped.coefficients[1]
        # A trend that the study turns off must not come back as a difference between years.
        shown = sloped if p_value <= tests.significance else flat
        differ = settings.tests_years and shown.years_p_value <= tests.significance
        followed = flat if settings.trend == "none" else shown
        return cls(shown, followed, slope, p_value, float(shown.spread()) if differ else 0.0)

    @property
    def periods(self) -> Periods:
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
        return self.periods.exposure is None and self.followed.sloped and self.slope < 0

    def without(self, trend: bool = False, spread: bool = False) -> "Rate":
        """To show what each adds."""
        rate = replace(self, spread=0.0) if spread else self
        flat = Regression(replace(self.periods, exposure=None), False)
        return replace(rate, shown=flat, followed=flat) if trend else rate

    def past(self, severity: Severity | None = None) -> Array:
        """The expected count in each period, had it recorded all from the lowest threshold up."""
        periods = self.periods
        base, slope = periods.regress(periods.offsets(severity), self.followed.sloped)
        exposure = 1 if periods.exposure is None else periods.exposure
        return base * exposure * np.exp(slope * periods.drivers)

    def recent(self, severity: Severity | None = None) -> float:
        """The mean count of the last twelve months, with the losses that they could not record."""
        last = self._last_year
        return float(self.periods.counts[last].sum() / self.periods.shares(severity)[last].sum())

    def coming(self, severity: Severity | None = None, years: float = 1) -> float:
        """The mean count in a period of the coming `years`. A fall is not carried on."""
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
        return self.error * max(base, planned * self.recent(severity) * (slope < 0))

    def draws(self, count: int, rng: np.random.Generator) -> list["Rate"]:
        """Replicates for an interval. The error in the shares comes with each one's severity."""
        spreads: Array = np.zeros(count)
        if self.spread:
            spreads = self.shown.spread((rng.permutation(count) + 0.5) / count)
        ahead = (-0.5 if self.falls else 0.5) * (self.periods.exposure is None)
        own, with_unit_spread = (self.followed.variance([1, ahead], s, False) for s in (0, 1))
        errors = np.sqrt(own + (with_unit_spread - own) * spreads**2) * rng.standard_normal(count)
        return [
            replace(self, spread=float(spread), error=float(np.exp(error)))
            for spread, error in zip(spreads, errors, strict=True)
        ]

    def restated_counts(self, seed: int) -> Counts:
        """Each count as it would be at the coming year's rate: the one that is as rare there.

        Where a count stands for several, chance decides among them.
        """
        periods, means, dispersion = self.periods, self.followed.means, self.shown.within[0]
        if self.spread:
            expected = periods.by_year(self.shown.means)
            noise = periods.by_year(self.shown.means + dispersion * self.shown.means**2)
            trust = self.spread**2 / (self.spread**2 + noise / expected**2)
            factors = 1 + trust * (periods.by_year(periods.counts) / expected - 1)
            means = means * factors[periods.years]
        then, now = (_counts_around(mean, dispersion) for mean in (means, self.coming()))
        places = np.random.default_rng(seed).random(len(means))
        rarity = then.sf(periods.counts) + places * np.exp(then.logpmf(periods.counts))
        most = now.mean() + 60 * np.sqrt(now.variance()) + periods.counts.max() + 50
        restated = np.searchsorted(-now.sf(np.arange(int(most))), -rarity)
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
