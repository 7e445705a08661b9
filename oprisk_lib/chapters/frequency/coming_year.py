"""From past counts to the coming year's: trend, exposure, variation by year, unrecorded losses."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.aggregation import Model, fft
from oprisk_lib.capital.basis import model_unit, with_moments
from oprisk_lib.chapters.common import frame_of, p_value_column, three_digits, year_axis
from oprisk_lib.chapters.effects import of_coming_year
from oprisk_lib.data.counts import PERIODS_PER_YEAR
from oprisk_lib.findings import Finding, FindingType, Level
from oprisk_lib.fitting.rate import Rate
from oprisk_lib.formats import headed
from oprisk_lib.model.challengers import TOLERANCE
from oprisk_lib.model.stages import UnitFit
from oprisk_lib.report import Column, Table, style
from oprisk_lib.report.result import Result
from oprisk_lib.representation import Card

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RATE_RAISED = FindingType(
    "rate-raised",
    topic="fits",
    levels=["warning", "serious"],
    when=(
        "A trend or an exposure puts the coming year's count above the average; serious if it is "
        "beyond 1.5 times the last year's, or under two thirds of it, by more than chance."
    ),
    advice=(
        "Check that the losses grew, and not just their collection. After a change in collection,"
        " state it in data.threshold or set frequency.start."
    ),
    effect="raised",
    articles=["30(b)"],
    assumption="coming rate",
    summary="The figure is for more losses than an average past year had.",
    priority=690,
    measure=of_coming_year("car_at_average", "car_with_trend"),
)
RATE_LOWERED = FindingType(
    "rate-lowered",
    topic="fits",
    levels=["warning", "serious"],
    when=(
        "A trend or an exposure puts the coming year's count under the average; serious as for "
        "`rate-raised`."
    ),
    advice=(
        "Check that the latest losses are all booked, and any planned exposure. To keep the "
        "average rate, set frequency.trend to none."
    ),
    effect="lowered",
    articles=["30(b)"],
    assumption="coming rate",
    summary="The figure is for fewer losses than an average past year had.",
    priority=700,
    measure=of_coming_year("car_at_average", "car_with_trend"),
)
YEARS_DIFFER = FindingType(
    "years-differ",
    topic="fits",
    levels=["note"],
    when="The annual count carries a difference between years.",
    advice=(
        "Look for what the bad years had in common. A few years measure this only roughly, as the"
        " interval shows."
    ),
    effect="raised",
    articles=["34(d), (e)"],
    assumption="coming rate",
    summary="Some years had far more losses than others, which the figure allows for.",
    priority=720,
    measure=of_coming_year("car_with_trend", "car"),
)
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
TREND_MISSED_BY_UNITS = FindingType(
    "trend-missed-by-units",
    topic="units",
    levels=["warning"],
    when="The units' coming count is over 10% under that of all losses together.",
    advice="Form larger units, or give frequency.exposure, which every unit follows.",
    effect="low",
    articles=["30(b)"],
    assumption="coming rate",
    summary="Losses are rising overall, but the parts are too small to show it.",
    priority=710,
)

FAR_FROM_RECENT = 1.5  # A factor between the coming year's rate and the last twelve months'.
UNITS_FALL_SHORT = 0.9  # Of the rise that all losses show together.
# Unrecorded losses for each one recorded, and the standard error of the log of the share recorded.
MANY_UNRECORDED = 1
MOST_UNRECORDED = 10
LARGE_ERROR = 0.15
VERY_LARGE_ERROR = 0.5


@dataclass(frozen=True)
class _Forecast:
    """A row of `ComingYear.by_unit`, which explains the fields. `results.json` has them too."""

    recorded: float
    average: float
    recent: float
    coming: float
    growth: float
    elasticity: float
    trend_p_value: float
    years_p_value: float
    spread: float
    car_at_average: float
    car_with_trend: float
    car: float


class ComingYear(Result):
    """The rate that each unit is given for the coming year, and how far it varies by year.

    A method's `unit` is the name of a unit of measure, as `LDA.units()` lists it. It can be left
    out if the model has only one.

    Examples
    --------
    >>> from oprisk_lib import LDA, example_table, read_losses
    >>> fitted = LDA(read_losses(example_table(), threshold=10_000)).fit()
    >>> unit = fitted.frequency.coming_year.by_unit().iloc[0]
    >>> bool(unit["coming"] == unit["average"])
    True
    """

    def by_unit(self) -> Table | None:
        """Lead from each unit's past counts to the coming year's. None if no unit is fitted.

        Returns
        -------
        Table
            By `unit`:

            - Losses a year: as `recorded`; then with any unrecorded ones, on `average`, in the
              `recent` twelve months and in the `coming` year.
            - The trend's yearly `growth`, or the `elasticity` to an exposure; its `trend_p_value`.
            - The `spread` of a year's rate, as a coefficient of variation; its `years_p_value`.
            - The stand-alone capital as trend and spread are added: `car_at_average`,
              `car_with_trend` and `car`. These are NaN for a unit that has neither.
        """
        if not self._forecasts:
            return None
        numbers = frame_of({name: asdict(one) for name, one in self._forecasts.items()}, "unit")
        numbers = numbers.astype(float)
        numbers["trend_adds"] = numbers["car_with_trend"] / numbers["car_at_average"] - 1
        numbers["years_add"] = numbers["car"] / numbers["car_with_trend"] - 1
        write = formats.like(numbers["coming"].min())
        columns: dict[str, Column | str] = {
            "unit": "Unit",
            "average": Column("Average", write),
            "recent": Column("Last year", write),
            "coming": Column("Coming year", write),
            "trend_p_value": p_value_column("Trend p"),
            "years_p_value": p_value_column("Years p"),
            "spread": Column("Years vary by", formats.share),
        }
        note = "Counts are for a year, and include any losses that a higher threshold hid."
        if numbers["car"].notna().any():
            columns["trend_adds"] = Column("Trend adds", formats.change)
            columns["years_add"] = Column("Years add", formats.change)
            note += " The last two columns are changes in the unit's capital by itself."
        return Table(numbers, columns=columns, note=note, print_only=["trend_adds", "years_add"])

    def plot(self, unit: str | None = None) -> Figure:
        """Draw each year's count for `unit`, with the fitted level and the coming year."""
        fit = self._fitted.unit_fits[self._name(unit)]
        severity = fit.severity.distribution
        periods = fit.unit.fitted_rate.periods
        per_year = PERIODS_PER_YEAR[fit.unit.period]
        figure, axes = style.new_figure(2.2)

        # Time is in years with fractions. A part of a year is drawn at its yearly rate.
        days = periods.edges.append(pd.DatetimeIndex([periods.end]))
        *edges, end = days.year + (days.day_of_year - 1) / (365 + days.is_leap_year)
        year_edges = np.array(edges)[np.flatnonzero(np.diff(periods.years, prepend=-1, append=-1))]
        lefts = year_edges[:-1] + 0.04 * np.diff(year_edges)
        widths = 0.92 * np.diff(year_edges)
        periods_in_year = np.bincount(periods.years)
        recorded = per_year * periods.by_year(fit.unit.counts) / periods_in_year
        level = per_year * fit.unit.fitted_rate.past(severity)
        axes.bar(lefts, recorded, widths, align="edge", color=style.FILL, label="Recorded")
        if periods.recording:
            axes.bar(
                lefts,
                periods.by_year(level * (1 - periods.shares(severity))) / periods_in_year,
                widths,
                bottom=recorded,
                align="edge",
                hatch="////",
                label="Estimated, under a higher threshold",
                **style.HOLLOW,
            )
        axes.stairs(level, edges, baseline=None, label="Fitted level", **style.LINES[0])

        coming = model_unit(fit.unit, fit.frequency, severity, recorded=True)
        mean = coming.losses_per_year
        variance = coming.frequency.variance() * coming.periods_per_year
        counts = np.arange(int(mean + 5 * np.sqrt(variance)) + 2)
        low, high = np.searchsorted(-with_moments(mean, variance).sf(counts), [-0.95, -0.05])
        axes.vlines(end + 0.5, low, high, color=style.NAVY, label="Coming year, 5% to 95%")
        axes.plot(end + 0.5, mean, "o", color=style.NAVY, ms=4)

        year_axis(axes)
        style.amount_axis(axes.yaxis, "Losses a year")
        axes.set_ylim(0)
        style.legend(figure, axes, 4)
        return figure

    def describe(self, unit: str | None = None) -> str:
        """Say how the coming year's count of `unit` is set, and what that does to capital."""
        name = self._name(unit)
        parts = [self._on_thresholds(name), self._on_trend(name), self._on_years(name)]
        first, *rest = filter(None, parts)
        return " ".join([headed(name, first), *map(formats.sentence_case, rest)])

    def brief(self) -> str:
        """Describe the result in one line."""
        return f"The coming year's count in {formats.plural(len(self._forecasts), 'unit')}"

    def card(self) -> Card:
        """Return the description of each unit, for display."""
        return Card(self.brief(), {name: self.describe(name) for name in self._forecasts})

    @cached_property
    def _forecasts(self) -> dict[str, _Forecast]:
        return {name: self._forecast(fit) for name, fit in self._fitted.unit_fits.items()}

    def _forecast(self, fit: UnitFit) -> _Forecast:
        severity = fit.severity.distribution
        rate = fit.unit.fitted_rate
        steady = rate.without(trend=True, spread=True)
        per_year = PERIODS_PER_YEAR[fit.unit.period]
        has_exposure = fit.unit.exposure is not None

        def capital(variant: Rate) -> float:
            if not (rate.moves or rate.spread):
                return np.nan
            unit = self._fitted.builder.unit_from(replace(fit, rate=variant))
            return fft.estimate(Model((unit,)), self._fitted.level, TOLERANCE).var.value

        return _Forecast(
            recorded=per_year * float(fit.unit.counts.mean()),
            average=per_year * steady.coming(severity),
            recent=per_year * rate.recent(severity),
            coming=per_year * rate.coming(severity),
            growth=np.nan if has_exposure else float(np.expm1(rate.slope)),
            elasticity=1 + rate.slope if has_exposure else np.nan,
            trend_p_value=rate.trend_p_value,
            years_p_value=rate.shown.years_p_value,
            spread=rate.spread,
            car_at_average=capital(steady),
            car_with_trend=capital(rate.without(spread=True)),
            car=capital(rate),
        )

    def _on_thresholds(self, name: str) -> str:
        unit = self._fitted.lda.fitted_units[name]
        recording = unit.fitted_rate.periods.recording
        if not recording:
            return ""
        unrecorded = 1 - self._forecasts[name].recorded / self._forecasts[name].average
        return (
            f"the threshold ran from {self._money.exact(unit.threshold)} to "
            f"{self._money.exact(recording.thresholds[-1])}. The model is of the losses above the "
            f"lowest, of which an estimated {formats.share(unrecorded)} went unrecorded."
        )

    def _on_trend(self, name: str) -> str:
        """What sets the mean of the coming year's count, and what that adds to capital."""
        unit = self._fitted.lda.fitted_units[name]
        rate = unit.fitted_rate
        forecast = self._forecasts[name]
        p_value = f"p-value {formats.p_value(forecast.trend_p_value)}"
        coming = three_digits(forecast.coming)
        if not rate.moves:
            why = f"the counts show no trend ({p_value})"
            if unit.frequency.trend == "none":
                why = "the study follows no trend in the counts"
            elif np.isnan(rate.trend_p_value):
                why = "the window is too short to show a trend"
            return f"{why}, so the coming year has their average rate of {coming} losses."

        if unit.frequency.exposure:
            how = "in proportion to the exposure"
            if rate.followed.sloped:
                how = (
                    f"as the exposure to the power {forecast.elasticity:.2f}, since they are not "
                    f"in proportion to it ({p_value})"
                )
            last = np.nan if unit.exposure is None else float(unit.exposure.iloc[-1])
            text = (
                f"the counts are taken to move {how}. It is planned at "
                f"{formats.number(unit.frequency.exposure.planned)}, from {formats.number(last)} "
                "at the end of the window."
            )
        else:
            text = (
                f"the counts {'fall' if rate.falls else 'rise'} by "
                f"{formats.share(abs(forecast.growth))} a year ({p_value}). The model "
                f"{'stays at the recent level' if rate.falls else 'carries the rise on'}."
            )
        return (
            f"{text} The coming year has {coming} losses, against {three_digits(forecast.recent)} "
            f"in the last twelve months and {three_digits(forecast.average)} on average. "
            + self._on_capital(forecast.car_at_average, forecast.car_with_trend)
        )

    def _on_years(self, name: str) -> str:
        """What sets the variance of the coming year's count, and what that adds to capital."""
        unit = self._fitted.lda.fitted_units[name]
        forecast = self._forecasts[name]
        test = (
            f"independent {unit.period}s allow (p-value {formats.p_value(forecast.years_p_value)})"
        )
        if forecast.spread:
            return (
                f"the years differ more than {test}, so a year's rate varies by "
                f"{forecast.spread:.0%} in the model. "
                + self._on_capital(forecast.car_with_trend, forecast.car)
            )
        if not unit.frequency.tests_years:
            return "the study adds no variance for differences between years."
        if unit.period == "year":
            return (
                "losses are counted by the year, so their distribution has the years' own variance."
            )
        if np.isnan(forecast.years_p_value):
            return "the window has too few whole years to show how they differ."
        return f"the years differ no more than {test}."

    def _on_capital(self, before: float, after: float) -> str:
        money = self._money
        change = f" ({formats.change(after / before - 1)})" if before else ""
        return f"That takes their capital from {money(before, 3)} to {money(after, 3)}{change}."

    @property
    def _unsteady(self) -> list[str]:
        """The units whose periods differ in their rate or their threshold."""
        return [name for name, unit in self._fitted.lda.fitted_units.items() if unit.rate]

    def _findings(self) -> Iterator[Finding]:
        units = self._fitted.lda.fitted_units.values()
        # Units that share an exposure file share the findings on it.
        yield from dict.fromkeys(finding for unit in units for finding in unit.exposure_findings)
        for name in self._unsteady:
            yield from self._unit_findings(name)
        yield from self._missed_trend()

    def _unit_findings(self, name: str) -> Iterator[Finding]:
        unit = self._fitted.lda.fitted_units[name]
        rate = unit.fitted_rate
        forecast = self._forecasts[name]
        if rate.moves:
            gap = abs(np.log(forecast.coming / (forecast.recent or forecast.coming)))
            # A few losses in the last year say little of the recent level.
            allowed = np.log(FAR_FROM_RECENT) + 2 / np.sqrt(forecast.recent + 1)
            yield Finding.of(
                RATE_RAISED if forecast.coming >= forecast.average else RATE_LOWERED,
                headed(name, self._on_trend(name)),
                "serious" if gap > allowed else "warning",
                unit=name,
            )
        if rate.spread:
            yield Finding.of(YEARS_DIFFER, headed(name, self._on_years(name)), unit=name)
        recording = rate.periods.recording
        if recording:
            unrecorded = forecast.average / forecast.recorded - 1
            error = np.sqrt(recording.mean(unit.sample.log_variance, unit.sample.survival).mean())
            level: Level = "note"
            if unrecorded > MOST_UNRECORDED or error > VERY_LARGE_ERROR:
                level = "serious"
            elif unrecorded > MANY_UNRECORDED or error > LARGE_ERROR:
                level = "warning"
            message = headed(name, self._on_thresholds(name))
            yield Finding.of(UNRECORDED_LOSSES, message, level, unit=name)

    def _missed_trend(self) -> Iterator[Finding]:
        """Each of many sparse units can be too small to show a rise that all of them share."""
        lda = self._fitted.lda
        if not (lda.bottom_up and lda.whole.rate and lda.whole.rate.moves):
            return

        def over_average(rate: Rate | None) -> float:
            return rate.coming() / rate.without(trend=True).coming() if rate else 1.0

        units = lda.units_of_measure.values()
        sizes = [unit.counts.mean() * PERIODS_PER_YEAR[unit.period] for unit in units]
        apart = np.average([over_average(unit.rate) for unit in units], weights=sizes)
        together = over_average(lda.whole.rate)
        if apart < UNITS_FALL_SHORT * together:
            yield Finding.of(
                TREND_MISSED_BY_UNITS,
                f"Taken together, the losses would come at {together:.2f} times their average rate "
                "in the coming year. Taken unit by unit, as in the model, the factor is "
                f"{apart:.2f}.",
            )

    def _record(self) -> dict[str, Any]:
        rows = [{"unit": name} | asdict(self._forecasts[name]) for name in self._unsteady]
        return {"published": {"coming_year": rows}} if rows else {}
