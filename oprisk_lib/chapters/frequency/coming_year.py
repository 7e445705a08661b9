"""The forecast of the coming year: its level, its spread, and any losses that went unrecorded."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import gammaincinv, ndtri

from oprisk_lib import formats
from oprisk_lib.aggregation import Model, fft
from oprisk_lib.capital.basis import with_moments
from oprisk_lib.chapters.common import frame_of, three_digits, year_axis
from oprisk_lib.distributions import Array
from oprisk_lib.findings import Finding, FindingType, Level
from oprisk_lib.fitting.annual import AnnualTotals
from oprisk_lib.fitting.forecast import COUNT_PRIORS, SIZE_PRIORS
from oprisk_lib.fitting.levels import UNSETTLED_SIGMA, LevelPriors, Levels
from oprisk_lib.fitting.rate import Rate
from oprisk_lib.fitting.units import UnitOfMeasure
from oprisk_lib.formats import headed
from oprisk_lib.model.challengers import TOLERANCE
from oprisk_lib.model.stages import UnitFit
from oprisk_lib.report import Column, Table, style
from oprisk_lib.report.result import Result
from oprisk_lib.representation import Card

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

UNRECORDED_LOSSES = FindingType(
    "unrecorded-losses",
    topic="fits",
    levels=["note", "warning", "serious"],
    when=(
        "Thresholds differ within a unit; a warning if they hid more losses than were recorded, "
        "or that share is in doubt by over 15%; serious at ten times, or 50%."
    ),
    advice=(
        "If that share is large, check that the sizes are alike under each threshold, or raise "
        "the lowest step of data.threshold."
    ),
    effect="either",
    articles=["29(e)"],
    assumption="like thresholds",
    summary="Many small losses were never recorded, and the figure rests on an estimate of them.",
    priority=730,
)

# Unrecorded losses for each one recorded, and the standard error of the log of the share recorded.
MANY_UNRECORDED = 1
MOST_UNRECORDED = 10
LARGE_ERROR = 0.15
VERY_LARGE_ERROR = 0.5

BAND = np.array([0.05, 0.95])
NOTICEABLE = 0.02  # A smaller gap between the count and the model's rate is not explained.
LARGE_SHORTFALL = 0.5  # The further variance from which a low year is mentioned.


@dataclass(frozen=True)
class _Row:
    """A row of `ComingYear.by_unit`, which explains the fields. `results.json` has them too."""

    recorded: float
    average: float
    recent: float
    coming: float
    low: float
    high: float
    modelled: float
    growth: float
    elasticity: float
    spread: float
    car_at_average: float
    car_with_trend: float
    car: float


class ComingYear(Result):
    """Each unit's forecast for the coming year, and what it adds to capital.

    A method's `unit` is the name of a unit of measure, as `LDA.units()` lists it. It can be left
    out if the model has only one.

    Examples
    --------
    >>> from oprisk_lib import LDA, example_table, read_losses
    >>> fitted = LDA(read_losses(example_table(), threshold=10_000)).fit()
    >>> unit = fitted.frequency.coming_year.by_unit().iloc[0]
    >>> bool(unit["low"] < unit["coming"] < unit["high"])
    True
    """

    def by_unit(self) -> Table | None:
        """Lead from each unit's past counts to the coming year. None if no unit is fitted.

        Returns
        -------
        Table
            By `unit`:

            - Losses a year: as `recorded`; then with any unrecorded ones, on `average`, in the
              `recent` twelve months and in the `coming` year, whose 90% range is `low` to `high`.
            - The `modelled` rate: the number of losses of the fitted severity that cost as much as
              the coming year is forecast to. It differs from `coming` if the sizes have moved.
            - The count's yearly `growth` by its trend, and its `elasticity` to any exposure.
            - The `spread` of the modelled rate, as a coefficient of variation.
            - The stand-alone capital at the average rate, at the forecast level, and with the
              spread too: `car_at_average`, `car_with_trend` and `car`.
        """
        if not self._rows:
            return None
        numbers = frame_of({name: asdict(row) for name, row in self._rows.items()}, "unit")
        numbers = numbers.astype(float)
        numbers["level_adds"] = numbers["car_with_trend"] / numbers["car_at_average"] - 1
        numbers["spread_adds"] = numbers["car"] / numbers["car_with_trend"] - 1
        write = formats.like(numbers["coming"].min())
        return Table(
            numbers,
            columns={
                "unit": "Unit",
                "average": Column("Average", write),
                "recent": Column("Last year", write),
                "coming": Column("Coming year", write),
                "modelled": Column("Modelled rate", write),
                "spread": Column("Spread", formats.share),
                "level_adds": Column("Level adds", formats.change),
                "spread_adds": Column("Spread adds", formats.change),
            },
            note=(
                "Counts are for a year, and include any losses that went unrecorded. The modelled "
                "rate is the number of losses of the fitted severity that gives the forecast "
                "amount. The last two columns are changes in the unit's stand-alone capital."
            ),
            print_only=["level_adds", "spread_adds"],
        )

    def priors(self, unit: str | None = None) -> Table | None:
        """List the forecast's priors, beside the posterior for `unit`. None if it is not used.

        Returns
        -------
        Table
            By `series`, which is "count" or "size", and by `feature`: the `prior` and `posterior`
            probabilities that the series has it, and the prior on its `size` in words.
        """
        rate = self._rate(self._name(unit))
        if not (rate.follows or rate.varies):
            return None
        forecast = rate.forecast
        size_features = _features(forecast.sizes, SIZE_PRIORS)
        size_features["Depends on the count"] = (
            forecast.elasticities != 1,
            "Elasticity of the amount to the count from "
            f"{forecast.elasticities.min():g} to {forecast.elasticities.max():g}, in place of 1",
        )
        series = {
            "count": (forecast.counts, _features(forecast.counts, COUNT_PRIORS)),
            "size": (forecast.sizes, size_features),
        }
        rows = [
            (name, feature, size, levels.models["probability"] @ has_it, levels.weights @ has_it)
            for name, (levels, features) in series.items()
            for feature, (has_it, size) in features.items()
        ]
        titles = {"count": "Number of losses", "size": "Mean size"}
        columns: dict[str, Column | str] = {
            "series": Column("Series", label=titles.__getitem__),
            "feature": "Feature",
            "size": "Prior on its size",
            "prior": Column("Prior", formats.share),
            "posterior": Column("Posterior", formats.share),
        }
        return Table(
            pd.DataFrame(rows, columns=list(columns)).set_index(["series", "feature"]),
            columns=columns,
            note=(
                "The last two columns are the probability that the series has the feature. It can "
                "have a drift or shocks but not both, and one kind of trend. SD: standard "
                "deviation."
            ),
        )

    def plot(self, unit: str | None = None) -> Figure:
        """Draw each year's count and money for `unit`, with the fitted paths and the forecast."""
        name = self._name(unit)
        rate = self._rate(name)
        forecast, totals = rate.forecast, rate.totals
        figure, (left, right) = style.new_figure(2.4, columns=2)

        exposure = np.append(totals.mean_by_year(totals.daily_exposure), 1)
        count_path = money_path = np.full(len(exposure), totals.average)
        if rate.follows:
            count_path = forecast.count_path * exposure
            money_path = forecast.money_path * exposure
        row = self._rows[name]
        _draw_years(left, totals, totals.counts, totals.shares, count_path, (row.low, row.high))
        style.amount_axis(left.yaxis, "Losses a year")

        money_path = money_path * totals.mean_amount
        band = _money_band(rate)
        _draw_years(right, totals, totals.money, totals.money_shares, money_path, band)
        style.amount_axis(right.yaxis, style.in_money("Winsorised amount a year", self._money))
        style.legend(figure, left, 4)
        return figure

    def describe(self, unit: str | None = None) -> str:
        """Give the forecast for `unit`, and say what it does to capital."""
        name = self._name(unit)
        parts = [*self._on_recording(name), self._on_level(name), self._on_spread(name)]
        first, *rest = parts
        return " ".join([headed(name, first), *map(formats.sentence_case, rest)])

    @property
    def is_forecast(self) -> bool:
        """Whether any unit's model takes its level or its spread from the forecast."""
        return any(unit.frequency.is_forecast for unit in self._fitted.lda.fitted_units.values())

    def brief(self) -> str:
        """Describe the result in one line."""
        return f"The coming year in {formats.plural(len(self._fitted.unit_fits), 'unit')}"

    def card(self) -> Card:
        """Return the description of each unit, for display."""
        return Card(self.brief(), {name: self.describe(name) for name in self._rows})

    def _rate(self, name: str) -> Rate:
        unit = self._fitted.lda.fitted_units[name]
        return unit.rate or Rate(unit.forecast, unit.counts, unit.edges, False, False)

    @cached_property
    def _rows(self) -> dict[str, _Row]:
        return {name: self._row(fit) for name, fit in self._fitted.unit_fits.items()}

    def _row(self, fit: UnitFit) -> _Row:
        unit = fit.unit
        rate = self._rate(unit.name)
        forecast, totals = rate.forecast, rate.totals

        def capital(**changes: Any) -> float:
            if not unit.rate:
                return np.nan
            built = self._fitted.builder.unit_from(replace(fit, rate=replace(rate, **changes)))
            return fft.estimate(Model((built,)), self._fitted.level, TOLERANCE).var.value

        coming = unit.expected_count
        low, high = _count_band(coming, forecast.count_spread[-1] if rate.varies else 0)
        has_last_year = totals.lengths[-1] == 1 and totals.shares[-1] > 0
        has_exposure = rate.follows and totals.exposure is not None
        return _Row(
            recorded=_recorded(totals) if unit.rate else coming,
            average=totals.average if unit.rate else coming,
            recent=float(totals.counts[-1] / totals.shares[-1]) if has_last_year else np.nan,
            coming=coming,
            low=low,
            high=high,
            modelled=rate.coming(fit.severity.distribution) if unit.rate else coming,
            growth=float(np.expm1(forecast.growth)) if rate.follows else np.nan,
            elasticity=forecast.exposure_elasticity if has_exposure else np.nan,
            spread=rate.spread,
            car_at_average=capital(follows=False, varies=False),
            car_with_trend=capital(varies=False),
            car=capital(),
        )

    def _on_recording(self, name: str) -> Iterator[str]:
        unit = self._fitted.lda.fitted_units[name]
        if unit.thresholds_differ:
            yield self._on_thresholds(unit)
        bursts = unit.forecast.bursts
        if unit.frequency.is_forecast and len(bursts):
            yield (
                f"{formats.plural(len(bursts), 'row')} came in a burst of a few days, the latest "
                f"on {bursts['date'].max().date()}. They are left out of the forecast count, and "
                "their amount is spread over all years."
            )
        doubted = int(np.sum(unit.forecast.shortfalls > LARGE_SHORTFALL))
        if unit.frequency.is_forecast and doubted and unit.forecast.credibility < 1:
            yield (
                f"the forecast gives less weight to {formats.plural(doubted, 'year')} with so few "
                "losses that some may not have been recorded."
            )
        if unit.coverage is not None:
            yield (
                "losses are set against the time in which they were recorded, and the counts are "
                "as if that had been the whole window."
            )

    def _on_thresholds(self, unit: UnitOfMeasure) -> str:
        assert unit.schedule is not None
        unrecorded = formats.share(1 - unit.forecast.totals.share_reached)
        return (
            f"the threshold ran from {self._money.exact(unit.threshold)} to "
            f"{self._money.exact(unit.schedule['amount'].max())}. The model is of the losses above "
            f"the lowest, of which an estimated {unrecorded} went unrecorded."
        )

    def _on_level(self, name: str) -> str:
        unit = self._fitted.lda.fitted_units[name]
        rate = self._rate(name)
        row = self._rows[name]
        if not rate.follows:
            return (
                "the study follows no change in the level, so the coming year has the average "
                f"rate of {three_digits(row.coming)} losses."
            )
        band = f" (90% range {row.low:,.0f} to {row.high:,.0f})" if rate.varies else ""
        past = f"{three_digits(row.average)} in an average year"
        if np.isfinite(row.recent):
            past = f"{three_digits(row.recent)} in the last twelve months and {past}"
        sentences = [f"the forecast is {three_digits(row.coming)} losses{band}, against {past}."]
        if unit.frequency.exposure and unit.exposure is not None:
            sentences.append(
                f"The count follows the exposure to the power {row.elasticity:.2f}. That is "
                f"planned at {formats.number(unit.frequency.exposure.planned)}, from "
                f"{formats.number(float(unit.exposure.iloc[-1]))} at the end of the window."
            )
        change = rate.coming() / rate.totals.average - 1
        sentences.append(
            f"With each loss counted up to {self._money(rate.totals.limit, 3)}, the amount lost is "
            f"forecast at {self._money(rate.coming() * rate.totals.mean_amount, 3)}, which is "
            f"{formats.share(abs(change))} {'above' if change > 0 else 'under'} the average."
        )
        if abs(row.modelled / row.coming - 1) > NOTICEABLE:
            sentences.append(
                "As the severity has the sizes of all years, the model reaches that amount with a "
                f"rate of {three_digits(row.modelled)} losses."
            )
        sentences.append(self._on_capital("This level", row.car_at_average, row.car_with_trend))
        return " ".join(sentences)

    def _on_spread(self, name: str) -> str:
        row = self._rows[name]
        if not self._rate(name).varies:
            return "the study adds no variance for differences between years."
        return (
            f"the year's rate has a spread of {formats.share(row.spread)} around it. "
            + self._on_capital("That", row.car_with_trend, row.car)
        )

    def _on_capital(self, subject: str, before: float, after: float) -> str:
        money = self._money
        if money(before, 3) == money(after, 3):
            return f"{subject} leaves capital at {money(after, 3)}."
        change = f" ({formats.change(after / before - 1)})" if before else ""
        return f"{subject} takes capital from {money(before, 3)} to {money(after, 3)}{change}."

    def _findings(self) -> Iterator[Finding]:
        units = self._fitted.lda.fitted_units.values()
        # Units that share an exposure file share the findings on it.
        yield from dict.fromkeys(finding for unit in units for finding in unit.exposure_findings)
        for unit in units:
            if unit.thresholds_differ:
                yield self._unrecorded_finding(unit)

    def _unrecorded_finding(self, unit: UnitOfMeasure) -> Finding:
        totals = unit.forecast.totals
        unrecorded = 1 / totals.share_reached - 1
        error = np.sqrt(np.average(totals.share_variances, weights=totals.lengths))
        level: Level = "note"
        if unrecorded > MOST_UNRECORDED or error > VERY_LARGE_ERROR:
            level = "serious"
        elif unrecorded > MANY_UNRECORDED or error > LARGE_ERROR:
            level = "warning"
        message = headed(unit.name, self._on_thresholds(unit))
        return Finding.of(UNRECORDED_LOSSES, message, level, unit=unit.name)

    def _record(self) -> dict[str, Any]:
        units = self._fitted.lda.fitted_units.items()
        rows = [{"unit": name} | asdict(self._rows[name]) for name, unit in units if unit.rate]
        return {"published": {"coming_year": rows}} if rows else {}


def _recorded(totals: AnnualTotals) -> float:
    return len(totals.losses) / float(totals.lengths.sum())


def _features(levels: Levels, priors: LevelPriors) -> dict[str, tuple[NDArray[np.bool_], str]]:
    """For each feature, which of the models have it, and the prior on its size in words."""
    models = levels.models
    low, high = priors.median * np.exp(priors.log_width * ndtri(BAND))
    noise = f"SD of {priors.median:.0%} a year, and from {low:.0%} to {high:.0%} nine times in ten"
    features = {"Drift": (models["drift"] > 0, noise), "Shocks": (models["shock"] > 0, noise)}
    for trend in priors.trends:
        slope = f"Slope with an SD of {trend.slope:.0%} a year"
        if trend.bend:
            text = f"{slope}, which changes with an SD of {100 * trend.bend:g} points a year"
            features["Bending trend"] = (models["bend"] > 0, text)
        elif trend.slope:
            features["Straight trend"] = ((models["slope"] > 0) & (models["bend"] == 0), slope)
    if models["unsettled"].any():
        text = f"Lower, by steps with an SD of {UNSETTLED_SIGMA:.0%}, for any number of years"
        features["Unsettled first years"] = (models["unsettled"] > 0, text)
    if models["coefficient"].any():
        text = f"Power of the exposure with a mean of 1 and an SD of {priors.coefficient:g}"
        features["Not in proportion to the exposure"] = (models["coefficient"] > 0, text)
    return features


def _count_band(mean: float, spread: float) -> tuple[float, float]:
    """The `BAND` of a Poisson count whose rate has this `mean` and a gamma factor of `spread`."""
    variance = mean + (spread * mean) ** 2
    counts = np.arange(int(mean + 5 * np.sqrt(variance)) + 2)
    low, high = np.searchsorted(-with_moments(mean, variance).sf(counts), BAND - 1).tolist()
    return low, high


def _money_band(rate: Rate) -> tuple[float, float]:
    """The `BAND` of the coming year's winsorised amount, as a gamma of its mean and variance."""
    totals = rate.totals
    squares = np.minimum(totals.sample.amounts, totals.limit) ** 2
    mean = rate.coming() * totals.mean_amount
    variance = rate.coming() * np.average(squares, weights=totals.sample.weights)
    variance += (rate.spread * mean) ** 2
    low, high = gammaincinv(mean**2 / variance, BAND) * variance / mean
    return low, high


def _draw_years(
    axes: Axes,
    totals: AnnualTotals,
    recorded: Array,
    shares: Array,
    path: Array,
    band: tuple[float, float],
) -> None:
    """Draw the years' `recorded` values as yearly rates, the `path`, and the coming year's `band`.

    What a year could not record, given its `shares`, is estimated from the path.
    """
    days = totals.edges
    edges = np.asarray(days.year + (days.day_of_year - 1) / (365 + days.is_leap_year))
    middles = np.append((edges[1:] + edges[:-1]) / 2, edges[-1] + 0.5)
    widths = 0.85 * np.diff(edges)
    heights = recorded / totals.lengths
    axes.bar(middles[:-1], heights, widths, color=style.FILL, label="Recorded")
    if shares.min() < 0.98:
        unrecorded = path[:-1] * (1 - shares).clip(0)
        label = "Unrecorded, estimated"
        axes.bar(
            middles[:-1], unrecorded, widths, heights, hatch="////", label=label, **style.HOLLOW
        )
    axes.plot(middles, path, label="Fitted path", **style.LINES[0])
    axes.vlines(middles[-1], *band, color=style.NAVY, label="Coming year, 5% to 95%")
    axes.plot(middles[-1], path[-1], "o", color=style.NAVY, ms=4)
    year_axis(axes)
    axes.set_ylim(0)
