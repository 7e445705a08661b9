"""Tests of whether periods and losses are independent and identically distributed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.fft import irfft, next_fast_len, rfft
from scipy.linalg import orth
from scipy.special import stdtr

from oprisk_lib import formats
from oprisk_lib.aggregation import Model, Unit, fft
from oprisk_lib.capital.basis import with_moments, with_spread
from oprisk_lib.data.counts import PERIODS_PER_YEAR
from oprisk_lib.distributions import Array
from oprisk_lib.fitting.goodness import p_value_among
from oprisk_lib.fitting.units import UnitOfMeasure

MOST_LAGS = 10
TOLERANCE = 5e-4  # Moves are reported to a tenth of a percent.

FEWEST_TO_RANK = 10  # Losses, for a rank test.

BY_WHOLE_YEARS = "The forecast measures the spread on whole years, and so allows for it."
BY_THE_MONEY = (
    "The forecast follows the amount lost, and so allows for it in the rate. The severity keeps "
    "the sizes of all years."
)

Test = Literal["serial-correlation", "trend", "seasonality", "size-trend", "count-size-dependence"]
Statistic = Callable[[Array], Array]  # It gives one value for each row of centred counts.


@dataclass(frozen=True)
class Check:
    """The outcome of one test on one unit.

    Attributes
    ----------
    statistic
        The correlation that the test looks at.
    remedy, move
        A clause on how the fault could be allowed for, and the relative change in the unit's
        capital if it were.
    obstacle
        A clause on why the data allow no test, if so. The figures are then NaN.
    allowance
        A sentence on how the forecast allows for the fault, if it does.
    """

    test: Test
    statistic: float = np.nan
    p_value: float = np.nan
    failed: bool = False
    remedy: str = ""
    move: float = np.nan
    obstacle: str = ""
    allowance: str = ""

    @property
    def verdict(self) -> Literal["passed", "failed", "not_tested"]:
        """The outcome in a word."""
        if self.obstacle:
            return "not_tested"
        return "failed" if self.failed else "passed"

    def record(self) -> dict[str, Any]:
        """Return the figures that results.json has."""
        keys = ("test", "statistic", "p_value", "failed", "move")
        return {key: getattr(self, key) for key in keys}


def check_counts(
    unit: Unit, data: UnitOfMeasure, level: float, price_all: bool = True
) -> list[Check]:
    """Test a unit's counts for serial correlation, trend and seasonality, by permuting the periods.

    Parameters
    ----------
    unit, data
        The unit's model and its losses. The restated counts are tested, which are net of any trend
        or change of threshold that the model allows for.
    level
        The confidence level of the capital whose move is computed.
    price_all
        If false, that move is computed only for a test that fails.
    """
    counts = data.restated_counts
    size = len(counts)
    mean = counts.mean()
    periods = PERIODS_PER_YEAR[data.period]
    centred = counts - mean
    rng = np.random.default_rng(data.fit_tests.seed)
    permuted = rng.permuted(np.tile(centred, (5 * data.fit_tests.replicates + 4, 1)), axis=1)
    covariances = _autocovariances(centred)
    count_variance = covariances[0] or 1.0
    annual_mean = periods * mean
    annual_variance = periods * covariances[0]

    @cache
    def capital(recorded_mean: float, recorded_variance: float) -> float:
        """Capital if the number of losses recorded in a year had these moments."""
        scale = unit.losses_per_year / periods / mean  # Above 1 in a ground-up model.
        expected = recorded_mean * scale
        excess = 0.0
        if data.frequency.uses_periods:
            excess = (recorded_variance - recorded_mean) * scale**2
        frequency = with_moments(expected, expected + excess)
        changed = replace(unit, frequency=frequency, periods_per_year=1)
        changed = with_spread(changed, data.rate.spread if data.rate else 0)
        return fft.estimate(Model((changed,)), level, TOLERANCE).var.value

    def check(
        test: Test,
        correlation: float,
        statistic: Statistic,
        remedy: str,
        new_variance: float,
        new_mean: float = annual_mean,
    ) -> Check:
        p_value = float(p_value_among(statistic(permuted), statistic(centred)))
        failed = p_value <= data.fit_tests.significance
        if data.frequency.years_vary and test != "trend":
            return Check(
                test, float(correlation), p_value, failed, move=0.0, allowance=BY_WHOLE_YEARS
            )
        move = np.nan
        if failed or price_all:
            as_modelled = capital(annual_mean, annual_variance) or np.nan
            move = capital(new_mean, new_variance) / as_modelled - 1
        return Check(test, float(correlation), p_value, failed, remedy, move)

    lags = int(np.clip(size // 4, 1, MOST_LAGS))
    within_year = covariances[:periods] * (periods - np.arange(min(periods, size)))
    serial = check(
        "serial-correlation",
        correlation=covariances[1] / count_variance,
        statistic=lambda rows: np.sum(_autocovariances(rows)[..., 1 : lags + 1] ** 2, axis=-1),
        remedy="with the annual variance that the observed correlations imply",
        new_variance=2 * within_year.sum() - within_year[0],
    )

    time = np.arange(size) - (size - 1) / 2
    recent = counts[-max(min(periods, size // 3), 1) :]
    latest = formats.plural(len(recent), data.period).removeprefix("1 ")
    trend = check(
        "trend",
        correlation=centred @ time / (size * np.sqrt(count_variance) * time.std()),
        statistic=lambda rows: np.abs(rows @ time),
        remedy=f"at the rate of the latest {latest}",
        new_mean=periods * recent.mean(),
        new_variance=periods * recent.mean() * covariances[0] / mean,
    )

    if periods == 1 or size < 2 * periods:
        needs = "counts by quarter or finer" if periods == 1 else "two years of counts"
        return [serial, trend, Check("seasonality", obstacle=f"it needs {needs}")]
    seasonal_share, by_chance = _seasonal_share(data.edges)
    share = float(seasonal_share(centred))
    seasonality = check(
        "seasonality",
        correlation=np.sqrt(share),
        statistic=seasonal_share,
        remedy=(
            "without the part of the variance that the seasons explain, as each year has them all"
        ),
        new_variance=annual_variance * (1 - share) / (1 - by_chance),
    )
    return [serial, trend, seasonality]


def _seasonal_share(edges: pd.DatetimeIndex) -> tuple[Statistic, float]:
    """The share of the counts' variance that the month explains, and its mean by chance alone.

    A linear trend and the period's length are regressed out first, so that February's few days do
    not pass for a season.
    """
    days = np.diff(edges).astype("m8[D]").astype(float)
    middles = edges[:-1] + np.diff(edges) / 2
    known = np.column_stack([np.ones(len(days)), np.linspace(-1, 1, len(days)), days - days[0]])
    months = middles.month.to_numpy()[:, None] == np.arange(1, 13)
    narrow = orth(known, 1e-9)
    wide = orth(np.column_stack([known, months]), 1e-9)

    def share(rows: Array) -> Array:
        whole = np.sum(rows**2, axis=-1)
        before, after = (np.sum((rows @ basis) ** 2, axis=-1) for basis in (narrow, wide))
        left = np.where(whole - before > 1e-9 * whole, whole - before, np.inf)
        return np.clip((after - before) / left, 0, 1)

    return share, (wide.shape[1] - narrow.shape[1]) / (len(days) - narrow.shape[1])


def _autocovariances(centred: Array) -> Array:
    size = centred.shape[-1]
    padded = next_fast_len(2 * size, real=True)
    return irfft(np.abs(rfft(centred, padded)) ** 2, padded)[..., :size] / size


def check_sizes(data: UnitOfMeasure) -> list[Check]:
    """Test a unit's amounts for a trend, and for dependence on the count of their period."""
    days = data.losses["date"].to_numpy("datetime64[D]").astype(float)
    significance = data.fit_tests.significance
    amounts = data.amounts
    if data.sample.truncation is not None:
        amounts = data.sample.restated(amounts, data.losses["threshold"].to_numpy())

    trend = Check("size-trend", obstacle="the losses all have one date, or one amount")
    ranks = _rank_test(amounts, days)
    if ranks:
        correlation, p_value = ranks
        trend = Check("size-trend", correlation, p_value, p_value <= significance)
        if data.frequency.trend == "none":
            time = days - days.mean()
            rise = np.expm1(time @ np.log(amounts) / (time @ time) * time.max())
            remedy = "with every loss scaled to the level that a steady trend reaches at the end"
            trend = replace(trend, remedy=remedy, move=float(rise))
        else:
            trend = replace(trend, allowance=BY_THE_MONEY)

    edges = data.edges.to_numpy().astype("datetime64[D]").astype(float)
    counted = (days >= edges[0]) & (days < edges[-1])
    period = np.searchsorted(edges, days[counted], side="right") - 1
    dependence = Check(
        "count-size-dependence", obstacle="too few losses fall in periods of different counts"
    )
    ranks = _rank_test(amounts[counted], data.restated_counts[period].astype(float), days[counted])
    if ranks:
        correlation, p_value = ranks
        dependence = Check("count-size-dependence", correlation, p_value, p_value <= significance)
        if data.frequency.years_vary:
            dependence = replace(dependence, allowance=BY_WHOLE_YEARS)
    return [trend, dependence]


def _rank_test(one: Array, other: Array, net_of: Array | None = None) -> tuple[float, float] | None:
    """Spearman's correlation, partial if `net_of` is given, and its two-sided p-value.

    None if there are too few values, or they do not vary.
    """
    if len(one) < FEWEST_TO_RANK:
        return None
    x = _centred_ranks(one)
    y = _centred_ranks(other)
    freedom = len(x) - 2
    if net_of is not None:
        freedom -= 1
        z = _centred_ranks(net_of)
        if z.any():
            x, y = (ranks - z * (ranks @ z) / (z @ z) for ranks in (x, y))
    if min(x @ x, y @ y) < 1e-6:
        return None
    correlation = float(x @ y / np.sqrt((x @ x) * (y @ y)))
    t = abs(correlation) * np.sqrt(freedom / max(1 - correlation**2, 1e-300))
    return correlation, float(2 * stdtr(freedom, -t))


def _centred_ranks(values: Array) -> Array:
    return pd.Series(values).rank().to_numpy() - (len(values) + 1) / 2
