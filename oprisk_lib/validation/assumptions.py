"""Whether periods and losses are independent and alike, as summing them to a year assumes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.fft import irfft, next_fast_len, rfft
from scipy.linalg import orth
from scipy.special import stdtr

from oprisk_lib import formats
from oprisk_lib.aggregation import Model, Unit, fft
from oprisk_lib.capital.basis import with_moments
from oprisk_lib.data.counts import PERIODS_PER_YEAR
from oprisk_lib.distributions import Array
from oprisk_lib.findings import Finding
from oprisk_lib.fitting.goodness import p_value_among
from oprisk_lib.fitting.units import UnitOfMeasure

MOST_LAGS = 10
MATERIAL_MOVE = 0.02
MATERIAL_CORRELATION = 0.05
TOLERANCE = 5e-4  # Moves are reported to a tenth of a percent.

Statistic = Callable[[Array], Array]

FEWEST_TO_RANK = 10


@dataclass(frozen=True)
class Assumption:
    """What a test looks for. `id` is the finding that its `fault` raises."""

    id: str
    name: str
    fault: str
    measure: str


SERIAL = Assumption(
    id="serial-correlation",
    name="Serial correlation",
    fault=f"the counts show serial correlation within {MOST_LAGS} periods",
    measure="correlation between one period's count and the next",
)
TREND = Assumption(
    id="trend",
    name="Trend in counts",
    fault="the counts show a trend",
    measure="correlation of the count with time",
)
SEASONS = Assumption(
    id="seasonality",
    name="Seasonality",
    fault="the counts follow the seasons",
    measure="multiple correlation of the count with the time of year",
)
SIZE_TREND = Assumption(
    id="size-trend",
    name="Trend in sizes",
    fault="the sizes of the losses show a trend",
    measure="rank correlation of a loss's size with its date",
)
COUNT_AND_SIZE = Assumption(
    id="count-size-dependence",
    name="Counts against sizes",
    fault="the sizes of the losses depend on how many there are",
    measure="rank correlation of a loss's size with its period's count, net of time",
)


@dataclass(frozen=True)
class Check:
    """A test, and the `move` in the unit's capital if its `remedy` were applied.

    The p-value is NaN if the data allow no test, and `obstacle` then says why.
    """

    assumption: Assumption
    statistic: float = np.nan
    p_value: float = np.nan
    failed: bool = False
    remedy: str = ""
    move: float = np.nan
    obstacle: str = ""

    @property
    def material(self) -> bool:
        if self.remedy:
            return not abs(self.move) < MATERIAL_MOVE
        return self.statistic >= MATERIAL_CORRELATION


def check_counts(
    unit: Unit, data: UnitOfMeasure, level: float, price_all: bool = True
) -> list[Check]:
    """Test a unit's counts for serial correlation, trend and seasons, by shuffling the periods.

    They are the restated counts, which are net of what the model allows for. Unless `price_all`,
    the move in capital is computed only for a test that fails.
    """
    counts, tests = data.restated_counts, data.fit_tests
    size, periods, mean = len(counts), PERIODS_PER_YEAR[data.period], counts.mean()
    centred, lags = counts - mean, int(np.clip(size // 4, 1, MOST_LAGS))
    time = np.arange(size) - (size - 1) / 2
    rng = np.random.default_rng(tests.seed)
    shuffled = rng.permuted(np.tile(centred, (5 * tests.replicates + 4, 1)), axis=1)
    covariances = _autocovariances(centred)
    spread, usual = covariances[0] or 1.0, (periods * mean, periods * covariances[0])

    @cache
    def capital(annual: float, variance: float) -> float:
        """Capital with this annual mean and variance of the recorded count."""
        scale = unit.losses_per_year / periods / mean  # Above 1 in a ground-up model.
        annual, excess = annual * scale, (variance - annual) * scale**2
        excess += (annual * data.rate.spread) ** 2 if data.rate else 0
        changed = replace(unit, frequency=with_moments(annual, annual + excess), periods_per_year=1)
        return fft.estimate(Model((changed,)), level, TOLERANCE).var.value

    def test(
        assumption: Assumption, shown: float, statistic: Statistic, remedy: str, *moments: float
    ) -> Check:
        p_value = float(p_value_among(statistic(shuffled), statistic(centred)))
        failed, move = p_value <= tests.significance, np.nan
        if failed or price_all:
            move = capital(*moments) / (capital(*usual) or np.nan) - 1
        return Check(assumption, float(shown), p_value, failed, remedy, move)

    window = covariances[:periods] * (periods - np.arange(min(periods, size)))
    serial = test(
        SERIAL,
        covariances[1] / spread,
        lambda rows: np.sum(_autocovariances(rows)[..., 1 : lags + 1] ** 2, axis=-1),
        "with the annual variance that the observed correlations imply",
        periods * mean,
        2 * window.sum() - window[0],
    )
    recent = counts[-max(min(periods, size // 3), 1) :]
    trend = test(
        TREND,
        centred @ time / (size * np.sqrt(spread) * time.std()),
        lambda rows: np.abs(rows @ time),
        f"at the rate of the latest {formats.plural(len(recent), data.period).removeprefix('1 ')}",
        periods * recent.mean(),
        periods * recent.mean() * covariances[0] / mean,
    )
    if periods == 1 or size < 2 * periods:
        needs = "counts by quarter or finer" if periods == 1 else "two years of counts"
        return [serial, trend, Check(SEASONS, obstacle=f"it needs {needs}")]
    seasonal_share, by_chance = _seasonal_share(data.edges)
    share = float(seasonal_share(centred))
    seasons = test(
        SEASONS,
        np.sqrt(share),
        seasonal_share,
        "without the part of the variance that the seasons explain, as each year has them all",
        periods * mean,
        usual[1] * (1 - share) / (1 - by_chance),
    )
    return [serial, trend, seasons]


def findings(unit: str, checks: list[Check]) -> list[Finding]:
    return [
        Finding.of(
            check.assumption.id,
            formats.headed(
                unit,
                f"{check.assumption.fault}, which the model does not allow for (the "
                f"{check.assumption.measure} is {formats.fixed(check.statistic, 3)}, p-value "
                f"{formats.p_value(check.p_value)})."
                + f" Its capital would move by {formats.change(check.move)} {check.remedy}."
                * bool(np.isfinite(check.move)),
            ),
            "warning" if check.material else "note",
            unit=unit,
        )
        for check in checks
        if check.failed
    ]


def published(checks: dict[str, list[Check]]) -> list[dict[str, Any]]:
    """Every unit's tests, as results.json has them."""
    return [
        {"unit": unit, "test": check.assumption.id}
        | {key: getattr(check, key) for key in ("statistic", "p_value", "failed", "move")}
        for unit, own in checks.items()
        for check in own
    ]


def _seasonal_share(edges: pd.DatetimeIndex) -> tuple[Statistic, float]:
    """The share of the counts' variance that the month explains, and its mean by chance alone.

    A straight trend and the period's length come out first: February is short, but no season.
    """
    days, middles = np.diff(edges).astype("m8[D]").astype(float), edges[:-1] + np.diff(edges) / 2
    known = np.column_stack([np.ones(len(days)), np.linspace(-1, 1, len(days)), days - days[0]])
    months = middles.month.to_numpy()[:, None] == np.arange(1, 13)
    narrow, wide = orth(known, 1e-9), orth(np.column_stack([known, months]), 1e-9)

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
    significance, amounts = data.fit_tests.significance, data.amounts
    if data.sample.own is not None:
        amounts = data.sample.restated(amounts, data.losses["threshold"].to_numpy())

    trend = Check(SIZE_TREND, obstacle="the losses all have one date, or one amount")
    if found := _rank_test(amounts, days):
        time = days - days.mean()
        rise = np.expm1(time @ np.log(amounts) / (time @ time) * time.max())
        remedy = "with every loss scaled to the level that a steady trend reaches at the end"
        trend = Check(SIZE_TREND, *found, found[1] <= significance, remedy, float(rise))

    edges = data.edges.to_numpy().astype("datetime64[D]").astype(float)
    counted = (days >= edges[0]) & (days < edges[-1])
    period = np.searchsorted(edges, days[counted], side="right") - 1
    busy = Check(COUNT_AND_SIZE, obstacle="too few losses fall in periods of different counts")
    if found := _rank_test(
        amounts[counted], data.restated_counts[period].astype(float), days[counted]
    ):
        busy = Check(COUNT_AND_SIZE, *found, found[1] <= significance)
    return [trend, busy]


def _rank_test(one: Array, other: Array, net_of: Array | None = None) -> tuple[float, float] | None:
    """Spearman's correlation, or the partial one, and its two-sided p-value, if there is one."""
    if len(one) < FEWEST_TO_RANK:
        return None
    x, y = _centred_ranks(one), _centred_ranks(other)
    if net_of is not None and (z := _centred_ranks(net_of)).any():
        x, y = (ranks - z * (ranks @ z) / (z @ z) for ranks in (x, y))
    if min(x @ x, y @ y) < 1e-6:
        return None
    correlation, freedom = float(x @ y / np.sqrt((x @ x) * (y @ y))), len(x) - 2
    freedom -= net_of is not None
    t = abs(correlation) * np.sqrt(freedom / max(1 - correlation**2, 1e-300))
    return correlation, float(2 * stdtr(freedom, -t))


def _centred_ranks(values: Array) -> Array:
    return pd.Series(values).rank().to_numpy() - (len(values) + 1) / 2
