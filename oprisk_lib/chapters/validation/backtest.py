"""The backtest: forecasts from refits to the past, and how often losses exceeded them."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.chapters.common import log_label, year_axis
from oprisk_lib.findings import Finding, FindingType, Level
from oprisk_lib.formats import Money, listing, plural
from oprisk_lib.model import backtests
from oprisk_lib.model.backtests import MONTHS, WRONG_BY, Forecasts
from oprisk_lib.report import Column, Table, style
from oprisk_lib.report.result import Result
from oprisk_lib.representation import Card

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

NO_BACKTEST = FindingType(
    "no-backtest",
    topic="validation",
    levels=["warning"],
    when="The history allows no forecast.",
    advice="Rely on the tests of fit and the sensitivity chapter until the history allows it.",
    effect="either",
    articles=["31(j), (k)"],
    assumption="forecast",
    summary="The model could not be tried on losses that it had not seen.",
    priority=660,
)
BACKTEST_FAILED = FindingType(
    "backtest-failed",
    topic="validation",
    levels=["warning", "serious"],
    when="Too many totals exceed a forecast quantile; serious at a p-value of 0.00001.",
    advice=(
        "Look at those periods for a rising trend, a tail that is too light, or losses that come "
        "together."
    ),
    effect="low",
    articles=["31(j), (k)"],
    assumption="forecast",
    summary="Tried on the past, the model forecast too little too often.",
    priority=380,
)
BACKTEST_OVERSTATES = FindingType(
    "backtest-overstates",
    topic="validation",
    levels=["warning"],
    when="Too few totals exceed the forecast median.",
    advice=(
        "Look for a falling trend, for recent losses not yet recorded, or for a tail that is too "
        "heavy."
    ),
    effect="high",
    articles=["31(j), (k)"],
    assumption="forecast",
    summary="Tried on the past, the model forecast too much too often.",
    priority=670,
)


# It is so small because the forecasts ignore the error in their parameters.
SERIOUS_P_VALUE = 1e-5


class Backtest(Result):
    """Forecasts of each quarter and year, from a refit to the losses before it.

    If the history allows no forecast, the tables and the plot are None, and `describe` says why.

    Examples
    --------
    >>> from oprisk_lib import LDA, example_table, read_losses
    >>> backtest = LDA(read_losses(example_table(), threshold=10_000)).fit().backtest()
    >>> len(backtest.forecasts().loc["year"])
    6
    """

    def forecasts(self) -> Table | None:
        """Return each forecast and its outcome.

        Returns
        -------
        Table or None
            Indexed by `horizon`, which is "quarter" or "year", and by `origin`, the period's first
            day: the number of `units` forecast, the `total` that they lost, the amount `left_out`
            as its units had no forecast, the total's `percentile` in the forecast, and the
            forecast's quantiles `q05`, `q50`, `q95` and `q99`.
        """
        if not self.is_tested:
            return None
        numbers = self._forecasts.table.set_index(["horizon", "origin"]).sort_index()
        write, scale = self._money.column(numbers["q99"].max())
        return Table(
            numbers,
            columns={
                "horizon": "Horizon",
                "origin": "Origin",
                "units": "Units",
                "q05": Column("5%", write),
                "q50": Column("Median", write),
                "q95": Column("95%", write),
                "q99": Column("99%", write),
                "total": Column("Outcome", write),
                "percentile": Column("Percentile", formats.share),
            },
            note=f"Amounts in {scale}.",
        )

    def plot_forecasts(self) -> Figure | None:
        """Plot the forecasts and the totals that followed, in a panel for each horizon."""
        return forecast_plot(self._forecasts, self._money) if self.is_tested else None

    def describe(self) -> str:
        """Return sentences on what was forecast, and on what could not be."""
        lda = self._fitted.lda
        text = describe_scope(self._forecasts)
        stand_ins = [name for name in lda.units_of_measure if name not in lda.fitted_units]
        if self.is_tested and stand_ins:
            text += f" The scenarios that stand in for {listing(stand_ins, 3)} are not refitted."
        if self.is_tested and lda.is_censored:
            text += " Each forecast is of the total as it is recorded, with its losses censored."
        return text

    def coverage(self) -> Table | None:
        """Return how often each quantile was exceeded, with the exact binomial test of that.

        Returns
        -------
        Table or None
            Indexed by `horizon` and `level`: the number of `forecasts`, how many were `expected`
            to be and were `exceeded`, and the p-values `p_many` and `p_few`. The test `fails_from`
            that many exceedances, and has that `power` if they come five times too often.
        """
        if not self.is_tested:
            return None
        return Table(
            self._coverage.set_index(["horizon", "level"]),
            columns={
                "horizon": Column("Horizon", label=str.capitalize),
                "level": Column("Quantile", formats.level),
                "expected": Column("Expected", "{:,.4g}".format),
                "exceeded": "Exceeded",
                "p_many": Column("p, too many", formats.p_value),
                "p_few": Column("p, too few", formats.p_value),
                "fails_from": Column("Fails from", formats.count),
                "power": Column("Power", formats.share),
            },
            note=(
                f"A test fails at a p-value of {self._significance:g} or less, and is in bold if "
                "exceedances are too many; with too few periods, no count can fail it. Power is "
                f"the chance of failing at {WRONG_BY} times the rate, where that is possible."
            ),
            strong=np.flatnonzero(self._coverage["p_many"] <= self._significance),
        )

    def describe_coverage(self) -> str:
        """Return a sentence on how many tests of coverage failed. Empty without a forecast."""
        if not self.is_tested:
            return ""
        failed = int((self._coverage["p_many"] <= self._significance).sum())
        share = formats.part_of(failed, len(self._coverage), "test")
        return f"The forecasts were exceeded too often in {share} of coverage."

    def describe_power(self) -> str:
        """Return sentences on what the backtest is able to detect. Empty without a forecast."""
        return power_sentences(self._coverage, self._fitted.level) if self.is_tested else ""

    # What the notebook needs to choose its remarks on the method.

    @property
    def is_tested(self) -> bool:
        """Whether the history allows any forecast."""
        return not self._forecasts.table.empty

    @property
    def omits_evidence(self) -> bool:
        """Whether the model uses experts or external losses as evidence, which forecasts omit."""
        units = self._fitted.lda.fitted_units.values()
        return any(unit.expert_estimates or unit.external_evidence for unit in units)

    @property
    def allows_trend(self) -> bool:
        """Whether any unit's rate follows the forecast."""
        units = self._fitted.lda.fitted_units.values()
        return any(unit.frequency.trend != "none" for unit in units)

    @property
    def thresholds_vary(self) -> bool:
        """Whether the collection threshold differs between periods or groups of losses."""
        return self._fitted.lda.history.thresholds is not None

    @property
    def is_scaled(self) -> bool:
        """Whether an override scales the model, and with it every forecast."""
        return bool(self._fitted.builder.scalings)

    def brief(self) -> str:
        return f"Backtest of {plural(len(self._forecasts.table), 'forecast')}"

    def card(self) -> Card:
        rows = [
            {
                "Horizon": row.horizon,
                "From": f"{row.origin:%Y-%m-%d}",
                "Median forecast": formats.amount(row.q50),
                "Lost": formats.amount(row.total),
                "Percentile": formats.share(row.percentile),
            }
            for row in self._forecasts.table.sort_values(["horizon", "origin"]).itertuples()
        ]
        untested = {f"Not by {horizon}": why for horizon, why in self._forecasts.obstacles.items()}
        return Card(self.brief(), untested, rows)

    @cached_property
    def _subjects(self) -> list[backtests.Subject]:
        fitted = self._fitted
        frequencies = {name: fit.frequency for name, fit in fitted.unit_fits.items()}
        return backtests.subjects_of(fitted.lda.units_of_measure, fitted.recorded, frequencies)

    @cached_property
    def _forecasts(self) -> Forecasts:
        fitted = self._fitted
        return backtests.backtest(
            self._subjects, fitted.lda.history, fitted.workers("origins"), fitted.builder
        )

    @cached_property
    def _coverage(self) -> pd.DataFrame:
        return backtests.coverage(self._forecasts, self._fitted.level, self._significance)

    @property
    def _significance(self) -> float:
        return self._fitted.study.fit_tests.significance

    def _findings(self) -> list[Finding]:
        return backtest_findings(self._forecasts, self._coverage, self._significance)

    def _record(self) -> dict[str, Any]:
        return backtests.published(self._forecasts, self._coverage)


def describe_scope(forecasts: Forecasts) -> str:
    """Return sentences on the periods that were forecast, and on those and the units left out."""
    horizons = forecasts.by_horizon()
    sentences = []
    if horizons:
        spans = (
            f"{plural(len(rows), horizon)} from {formats.day(rows['origin'].min())}"
            for horizon, rows in horizons.items()
        )
        sentences.append(f"The backtest covers {listing(spans)}.")
    for horizon, why in forecasts.obstacles.items():
        sentences.append(f"No {horizon} is forecast, as {why}.")
    for why, times in forecasts.gaps.items():
        sentences.append(f"There is no forecast for {plural(times, 'other period')}, with {why}.")
    if forecasts.omissions:
        causes = (
            f"{plural(times, 'time')} for {why}" for why, times in forecasts.omissions.items()
        )
        shares = []
        for horizon, rows in horizons.items():
            lost = rows[["left_out", "total"]].sum()
            shares.append(
                f"{formats.share(lost['left_out'] / (lost.sum() or 1))} in the {horizon}s"
            )
        sentences.append(f"A unit was left out of a forecast and its outcome {listing(causes)}.")
        sentences.append(f"The share of the amount lost that this omits is {listing(shares)}.")
    return " ".join(sentences)


def power_sentences(tests: pd.DataFrame, capital_level: float) -> str:
    """Describe the power at the shortest horizon. `tests` is the result of `backtests.coverage`."""
    horizon = tests["horizon"].iloc[0]
    rows = tests[tests["horizon"] == horizon].set_index("level")
    periods = plural(int(rows["forecasts"].iloc[0]), horizon)
    powers = rows.loc[sorted({0.95, 0.99, capital_level}), "power"].dropna()
    chances = (f"{formats.share(power)} at {formats.level(at)}" for at, power in powers.items())
    text = (
        f"Suppose that a quantile were exceeded {WRONG_BY} times as often as the model says. With "
        f"{periods}, the chance that the test catches it is {listing(chances)}."
    )
    if powers.get(capital_level, 1) < 0.5:
        text += (
            " So a pass says little about capital: at best, the backtest exposes a model that is "
            "wrong about ordinary periods. It cannot confirm the far tail."
        )
    return text


def forecast_plot(forecasts: Forecasts, money: Money) -> Figure:
    """Plot a panel for each horizon, in which each forecast is a bar as wide as its period."""
    horizons = forecasts.by_horizon()
    figure, panels = style.new_figure(0.5 + 1.4 * len(horizons), len(horizons), sharex=True)
    for axes, (horizon, rows) in zip(np.atleast_1d(panels), horizons.items(), strict=True):
        _draw_horizon(axes, rows, MONTHS[horizon] / 12, money)
        axes.set_title(f"The next {horizon}")
    year_axis(axes)
    style.legend(figure, axes, 5)
    return figure


def _draw_horizon(axes: Axes, rows: pd.DataFrame, years: float, money: Money) -> None:
    starts = (rows["origin"].dt.year + (rows["origin"].dt.month - 1) / 12).to_numpy()
    amounts = rows[["q05", "q50", "q95", "q99", "total"]].to_numpy().T
    logarithmic = amounts.min() > 0 and amounts.max() > 20 * amounts.min()
    low, median, high, top, total = np.log10(amounts) if logarithmic else amounts
    left, middles, right = (starts + share * years for share in (0.04, 0.5, 0.96))
    axes.use_sticky_edges = False
    axes.bar(middles, high - low, right - left, low, color=style.FILL, label="Forecast, 5% to 95%")
    axes.hlines(median, left, right, color=style.GREY, linewidth=0.8, label="Median")
    axes.hlines(top, left, right, color=style.RED, linestyle=":", label="99% quantile")
    above = (rows["percentile"] > 0.95).to_numpy()
    axes.plot(middles[~above], total[~above], "o", color=style.NAVY, ms=3, label="Outcome")
    axes.plot(middles[above], total[above], "^", color=style.RED, ms=5, label="Outcome above 95%")
    if logarithmic:
        style.log_axis(axes.yaxis, log_label("Total loss", money), most=6)
    else:
        axes.set_ylim(bottom=max(axes.get_ylim()[0], -0.03 * amounts.max()))
        style.amount_axis(axes.yaxis, style.in_money("Total loss", money))


def backtest_findings(
    forecasts: Forecasts, tests: pd.DataFrame, significance: float
) -> list[Finding]:
    """Report forecasts that were too low or too high, or that there are none.

    `tests` is the result of `backtests.coverage`.
    """
    if forecasts.table.empty:
        message = f"The model has not been tested out of sample, as {forecasts.obstacles['year']}."
        return [Finding.of(NO_BACKTEST, message)]
    found = []
    too_many = tests[tests["p_many"] <= significance].sort_values("p_many", kind="stable")
    if len(too_many):
        message = (
            "Out of sample, losses exceeded the forecasts too often: "
            f"{_evidence(too_many, 'p_many')}."
        )
        level: Level = "serious" if too_many["p_many"].min() <= SERIOUS_P_VALUE else "warning"
        found.append(Finding.of(BACKTEST_FAILED, message, level))
    # A total of zero exceeds nothing, so few exceedances are no fault where it is the median.
    positive = forecasts.table.groupby("horizon")["q50"].min() > 0
    medians = tests[(tests["level"] == 0.5) & tests["horizon"].map(positive)]
    too_few = medians[medians["p_few"] <= significance]
    if len(too_few):
        message = f"Out of sample, the forecasts were too high: {_evidence(too_few, 'p_few')}."
        found.append(Finding.of(BACKTEST_OVERSTATES, message))
    return found


def _evidence(tests: pd.DataFrame, p_value: str) -> str:
    cases = (
        f"{row['exceeded']} of {plural(row['forecasts'], row['horizon'])} exceeded the "
        f"{formats.level(row['level'])} quantile, against {formats.number(row['expected'], 2)} "
        f"expected (p-value {formats.p_value(row[p_value])})"
        for row in tests.to_dict("records")
    )
    return listing(cases, 2)
