"""The interval for capital: its replicates, its width and its soundness."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from oprisk_lib import formats
from oprisk_lib.chapters.common import UNNAMED_INDEX, between, log_label
from oprisk_lib.chapters.effects import Effect, RunFigures, relative_move
from oprisk_lib.distributions import Array
from oprisk_lib.findings import Finding, FindingType
from oprisk_lib.formats import Format, Money
from oprisk_lib.model.cases import Driver, Range
from oprisk_lib.model.interval import Interval
from oprisk_lib.report import Column, Table, style
from oprisk_lib.report.result import Result

if TYPE_CHECKING:
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

WIDE, VERY_WIDE = 4.0, 100.0  # The interval's upper end over its lower.
MOST_UNSETTLED = 0.1  # As a share of the searches for parameters.
MOST_GRID_ERROR = 0.02
MOST_CORRECTED_GRID_ERROR = 0.2  # Where the ends are recomputed by the full FFT.
DECADES_DRAWN = 3.0  # On either side of capital.


def _across_interval(figures: RunFigures, findings: Sequence[Finding]) -> Effect | None:
    interval = figures.published.get("sensitivity", {}).get("interval", {})
    if "low" not in interval or not math.isfinite(interval["high"]):
        return None
    moves = [relative_move(figures.car, interval[end]) for end in ("low", "high")]
    return Effect.of(moves, "across its interval")


WIDE_INTERVAL = FindingType(
    "wide-interval",
    topic="sensitivity",
    levels=["warning", "serious"],
    when="The upper end is over 4 times the lower; serious over 100 times.",
    advice=(
        "Hold the prudent capital, which has a margin for this. More years, external losses or an "
        "expert's estimate can narrow it."
    ),
    effect="either",
    measure=_across_interval,
    articles=["31(h)", "32(a), (b), (c), (f)"],
    assumption="parameters",
    summary="The evidence leaves the figure very uncertain.",
    priority=410,
)
INTERVAL_UNSOUND = FindingType(
    "interval-unsound",
    topic="sensitivity",
    levels=["warning"],
    when=(
        "A replicate failed, over 10% of searches did not settle, or the coarse grid is out by "
        "over 2% (20% for weighed tails, whose ends are corrected)."
    ),
    advice="Read it as a rough guide, and prefer distributions with fewer parameters.",
    effect="none",
    articles=["32(a), (b), (c), (f)"],
    assumption="parameters",
)


class IntervalSection(Result):
    """The part of `Sensitivity` that is about the interval for capital."""

    def intervals(self) -> Table | None:
        """Return the interval of averaged tails, and the narrower one for a given form.

        The rows are "overall" and "given_form", and the columns `low` and `high`. None unless the
        model averages over tails.
        """
        fitted = self._fitted
        if not fitted.averages_tails:
            return None
        overall, given_form = fitted.interval(), fitted.interval_given_form
        labels = {
            "overall": Driver.PARAMETERS_AND_FORM.label,
            "given_form": "Parameters alone, for the tail of the greatest weight",
        }
        numbers = pd.DataFrame(
            {"low": [overall.low, given_form.low], "high": [overall.high, given_form.high]},
            index=list(labels),
        )
        write, note = self._near_capital()
        return Table(
            numbers,
            columns={
                UNNAMED_INDEX: Column("Doubt", label=labels.__getitem__),
                "low": Column("From", write, error="interval"),
                "high": Column("To", write, error="interval"),
            },
            note=note,
            strong=[0],
        )

    def plot_replicates(self) -> Figure | None:
        """Draw a histogram of the replicates' capital. None if the interval has no width."""
        interval, car = self._fitted.interval(), self._car
        if not (car > 0 and interval.low < interval.high):
            return None
        figure, axes = style.new_figure(2.3)
        centred = interval.centring * interval.figures[~np.isnan(interval.figures)]
        axes.hist(log_positions(centred, car), 30, color=style.FILL, label="Replicates")
        axes.axvline(np.log10(car), label="Capital", **style.LINES[0])
        axes.vlines(
            log_positions([interval.low, interval.high], car),
            ymin=0,
            ymax=1,
            transform=axes.get_xaxis_transform(),
            label=f"{formats.level(interval.confidence)} interval",
            **style.LINES[1],
        )
        capital_axis(axes.xaxis, self._money)
        style.amount_axis(axes.yaxis, "Replicates", whole=True)
        style.legend(figure, axes)
        return figure

    def describe_interval(self) -> str:
        """Return a paragraph that states the interval, and what became of the replicates."""
        fitted, interval = self._fitted, self._fitted.interval()
        text = [state_interval(interval, self._money)]
        if fitted.lda.scenarios:
            text.append("It includes the error in the amounts that the scenarios state.")
        text += _on_replicates(interval)
        if fitted.averages_tails and len(fitted.parts) > 1:
            below = (interval.figures < self._car).mean()
            text.append(
                f"Capital is above {below:.0%} of the replicates. It takes each unit at its "
                "median, while a single unit that proves heavy is enough to raise a replicate."
            )
        if fitted.model.dependence.is_copula:
            text.append(
                "The copula is not simulated again in this chapter. On the log scale, its capital "
                f"is taken to stay {fitted.coarse_capital.place:.0%} of the way from independence "
                "to the sum of quantiles."
            )
        return " ".join(text)

    def describe_prudent_capital(self) -> str:
        """Return a sentence on the prudent capital, and the size of its margin."""
        prudent, money = self._fitted.prudent_car, self._money
        text = f"Prudent capital is {money(prudent, 3)}"
        if self._car:
            margin = formats.share(prudent / self._car - 1)
            text += f", a margin of {margin} on capital at risk of {money(self._car, 3)}"
        if self._fitted.interval().covers_form:
            return f"{text}."
        return f"{text}. It takes the form of each distribution to be right."

    def _interval_findings(self) -> list[Finding]:
        return interval_findings(self._car, self._fitted.interval(), self._money)

    @property
    def _car(self) -> float:
        return self._fitted.measures.car

    def _near_capital(self) -> tuple[Format, str]:
        """The format and the note for a table of variants of capital."""
        write, unit = self._money.estimates(self._car)
        return write, f"Amounts in {unit}; the model gives {self._money(self._car, 3)}."


def state_interval(interval: Interval, money: Money) -> str:
    """Return a sentence that gives the interval's ends, and says what it allows for."""
    confidence = formats.level(interval.confidence)
    ends = between(interval.low, interval.high, money)
    if interval.covers_form:
        return (
            f"Parameters, threshold and form together give capital a {confidence} interval {ends}."
        )
    if np.isinf(interval.high):
        return f"Parameter uncertainty leaves capital's {confidence} interval without an upper end."
    if interval.low == interval.high:
        return "Capital does not move with any fitted parameter, so it has no interval."
    return f"Parameter uncertainty alone gives capital a {confidence} interval {ends}."


def _on_replicates(interval: Interval) -> list[str]:
    text = [f"Of {len(interval.figures):,} replicates, {interval.failed or 'none'} failed."]
    if interval.failed:
        text.append(f"Each counts as beyond both ends. {interval.reasons[0]}")
    if interval.unsettled:
        text.append(
            f"Of {interval.fits:,} searches for parameters, {interval.unsettled:,} did not settle, "
            "and the best point found is used."
        )
    if not interval.covers_form:
        factor = formats.fixed(interval.centring, 3)
        text.append(f"Centring multiplies the replicates by {factor}.")
    gap = formats.level(max(round(interval.grid_error, 4), 1e-4))
    if np.isnan(interval.grid_error):
        text.append("The coarse grid could not be checked against the full FFT.")
    elif interval.covers_form:
        text.append(f"The two ends are those of the full FFT, which moves them by at most {gap}.")
    else:
        text.append(f"At the two ends, the coarse grid is within {gap} of the full FFT.")
    return text


def interval_findings(car: float, interval: Interval, money: Money) -> list[Finding]:
    """Return the findings on an interval around `car` that is too wide, or was poorly computed."""
    findings = []
    ratio = Range(Driver.PARAMETERS, interval.low, interval.high).ratio
    if ratio > WIDE:
        premise = "Even if the distributions have the right form"
        if interval.covers_form:
            premise = "With the doubt over the form of the tail"
        message = (
            f"The evidence barely determines capital. {premise}, its "
            f"{formats.level(interval.confidence)} interval runs from {money(interval.low)} to "
            f"{money(interval.high)}, around {money(car)}."
        )
        findings.append(
            Finding.of(WIDE_INTERVAL, message, "serious" if ratio > VERY_WIDE else "warning")
        )

    faults = []
    if interval.failed:
        count = len(interval.figures)
        faults.append(f"{interval.failed} of {count} replicates failed. {interval.reasons[0]}")
    if interval.unsettled > MOST_UNSETTLED * interval.fits:
        faults.append(f"{interval.unsettled:,} of {interval.fits:,} refits did not settle.")
    allowed = MOST_CORRECTED_GRID_ERROR if interval.covers_form else MOST_GRID_ERROR
    if interval.grid_error > allowed:
        faults.append(f"The coarse grid is out by {formats.share(interval.grid_error)} at one end.")
    if faults:
        message = " ".join(["The interval for capital is itself in doubt.", *faults])
        findings.append(Finding.of(INTERVAL_UNSOUND, message))
    return findings


def log_positions(amounts: ArrayLike, car: float) -> Array:
    """Return where to draw amounts on a log axis around `car`. Distant ones go to its edge."""
    return np.log10(np.clip(amounts, car / 10**DECADES_DRAWN, car * 10**DECADES_DRAWN))


def capital_axis(axis: Axis, money: Money) -> None:
    """Label an axis on which `log_positions` were drawn."""
    from matplotlib.ticker import MaxNLocator

    style.log_axis(axis, log_label("Capital", money))
    low, high = 10.0 ** np.asarray(axis.get_view_interval())
    if high < 6 * low:  # Over a narrow range, evenly spaced amounts keep the labels apart.
        amounts = np.asarray(MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(low, high))
        amounts = amounts[(amounts >= low) & (amounts <= high)]
        axis.set_ticks(np.log10(amounts), list(map(style.tick, amounts)))
