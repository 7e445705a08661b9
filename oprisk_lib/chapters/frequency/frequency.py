"""The frequency of each unit: its counts, the candidates, the annual count, and any scores."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.aggregation import Unit
from oprisk_lib.capital.adjustments import EnvironmentSettings, score_table
from oprisk_lib.capital.basis import model_unit
from oprisk_lib.chapters.common import UNNAMED_INDEX, frame_of, three_digits
from oprisk_lib.chapters.eda.cells import count_histogram
from oprisk_lib.chapters.eda.units import YEARS_WANTED
from oprisk_lib.chapters.effects import of_stage
from oprisk_lib.chapters.frequency.coming_year import ComingYear
from oprisk_lib.chapters.frequency.scenarios import (
    scenario_findings,
    scenario_table,
    severity_table,
)
from oprisk_lib.chapters.selections import Selections, selection_findings
from oprisk_lib.data import LossHistory
from oprisk_lib.data.cells import in_cells
from oprisk_lib.data.recorded import continuing
from oprisk_lib.distributions import Frequency
from oprisk_lib.findings import Finding, FindingType, Level, about
from oprisk_lib.fitting import Selection
from oprisk_lib.fitting.goodness import ChiSquared, chi_squared
from oprisk_lib.fitting.scenarios import reading_findings
from oprisk_lib.fitting.units import UnitOfMeasure
from oprisk_lib.formats import Money, headed, listing, plural, sentence_case
from oprisk_lib.report import Column, Table, style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

EMPIRICAL_FREQUENCY = FindingType(
    "empirical-frequency",
    topic="fits",
    levels=["warning"],
    when="No distribution of counts fits.",
    advice=(
        "Look for batch bookings, seasons or a trend, or count by another period (the setting "
        "frequency.period)."
    ),
    articles=["31(b), (c)"],
    assumption="frequency",
)
FREQUENCY_RULE_REJECTED = FindingType(
    "frequency-rule-rejected",
    topic="fits",
    levels=["warning"],
    when=(
        "The tests reject the frequency that the rule of variance to mean chose. It is still used."
    ),
    advice="Set frequency.rule to tests, and compare the capital.",
    effect="either",
    articles=["31(a)"],
    assumption="frequency",
    summary="The model of the number of losses was set by a rule, and fails its tests.",
    priority=880,
)
FEW_PERIODS = FindingType(
    "few-periods",
    topic="fits",
    levels=["warning"],
    when="Losses are counted in under 20 periods.",
    advice="If the dates allow it, set frequency.period to a shorter one.",
    articles=["31(b), (c)"],
    assumption="frequency",
)
GROUND_UP = FindingType(
    "ground-up",
    topic="fits",
    levels=["note", "warning", "serious"],
    when=(
        "The frequency is scaled for losses under the threshold. A note up to a factor of two, "
        "serious over ten."
    ),
    advice=(
        "Set severity.basis to above_threshold, which needs no such extrapolation, and compare "
        "the capital."
    ),
    effect="raised",
    articles=["29(e)", "31(g)"],
    assumption="ground up",
    summary="The model adds many small losses that were never recorded.",
    priority=610,
)
UNIT_THRESHOLD = FindingType(
    "unit-threshold",
    topic="units",
    levels=["warning"],
    when="A unit's own threshold leaves losses out.",
    advice=(
        "To cover them, set severity.basis to ground_up. Otherwise show that they are immaterial."
    ),
    effect="low",
    articles=["29(e)"],
    assumption="threshold",
)
FREQUENCY_WINDOW = FindingType(
    "frequency-window",
    topic="units",
    levels=["note", "warning"],
    when="Counts come from a shorter window; a warning under five years.",
    advice="Say why the earlier counts no longer apply, while the earlier sizes do.",
    articles=["29(c)"],
    assumption="enough history",
)
SCALED_PERIOD = FindingType(
    "scaled-period",
    topic="units",
    levels=["warning"],
    when="A year is one period stretched, not a sum of periods.",
    advice="Set frequency.year to independent_periods, except to reproduce Monteiro's method.",
    effect="raised",
    assumption="frequency",
)
ENVIRONMENT_SCORES = FindingType(
    "environment-scores",
    topic="sources",
    levels=["note", "warning"],
    when="Scores are used; a warning if one lowers the figure or meets the cap.",
    advice="Scores are judgement. Keep the evidence for each, above all for a reduction.",
    effect="either",
    articles=["20(c)"],
    assumption="scores",
    summary="Scores of the business and its controls, which are a judgement, bear on capital.",
    priority=910,
    measure=of_stage("scores"),
)

PERIODS_WANTED = 20


class FrequencyFit(Selections):
    """The distribution of the number of losses, in each unit of measure.

    A method's `unit` is the name of a unit of measure, as `LDA.units()` lists it, or "All losses"
    for the top-down comparison. It can be left out if the model has only one.

    Examples
    --------
    >>> from oprisk_lib import LDA, example_table, read_losses
    >>> frequency = LDA(read_losses(example_table(), threshold=10_000)).fit().frequency
    >>> frequency.period()
    'week'
    >>> int(frequency.candidates()["selected"].sum())
    1
    """

    _subject = "frequency"

    def _select(self, unit: UnitOfMeasure) -> Selection[Frequency]:
        return self._fitted.fits.frequency(unit)

    # The counts.

    @cached_property
    def coming_year(self) -> ComingYear:
        """The forecast of the coming year's level and spread, with what each adds to capital."""
        return ComingYear(self._fitted)

    def period(self, unit: str | None = None) -> str:
        """Return the period by which the losses of `unit` are counted, such as "week"."""
        return self._unit(unit).period

    def describe_counts(self, unit: str | None = None) -> str:
        """Give the mean and variance of the counts of `unit`, and the losses that they omit."""
        measured = self._unit(unit)
        counts = measured.counts[measured.rate.is_recorded] if measured.rate else measured.counts
        with_losses = formats.part_of(
            (counts > 0).sum(), len(counts), f"complete {measured.period}"
        )
        text = (
            f"there are losses in {with_losses}. The mean count is {three_digits(counts.mean())} "
            f"and the variance {three_digits(counts.var())}."
        )
        losses = measured.counted_losses
        earlier = int((losses["date"].dt.date < measured.counted_from).sum())
        incomplete = len(losses) - earlier - counts.sum()
        omitted = []
        if earlier:
            omitted.append(f"{plural(earlier, 'loss')} before {formats.day(measured.counted_from)}")
        if len(losses) < len(measured.losses):
            strays = len(measured.losses) - len(losses)
            omitted.append(f"{plural(strays, 'loss')} in gaps of the record")
        if incomplete and not measured.rate:  # A rate is from every day of the window.
            omitted.append(f"{plural(incomplete, 'loss')} in incomplete {measured.period}s")
        if omitted:
            text += f" The counts leave out {listing(omitted)}, used for the severity only."
        return headed(measured.name, text)

    def describe_restating(self) -> str:
        """Say where counts are restated at the coming year's rate. Empty if they are nowhere."""
        lda = self._fitted.lda
        names = [name for name, unit in lda.fitted_units.items() if unit.rate]
        if not names:
            return ""
        where = f" in {listing(names, 3)}" if lda.bottom_up else ""
        return (
            f"The periods need not be alike{where}. So each count is first restated as the one "
            "that would be as rare at the coming year's rate."
        )

    @property
    def uses_periods(self) -> bool:
        """Whether the distribution of one period's count enters the model of any unit.

        By default the annual count comes from the forecast alone, and the candidates only describe
        the counts within a year.
        """
        return any(unit.frequency.uses_periods for unit in self._fitted.lda.fitted_units.values())

    # The distribution of one period's count.

    def distribution(self, unit: str | None = None) -> Frequency:
        """Return the distribution of one period's count in `unit`: `sf`, `mean()` and so on."""
        return self._selection(unit).distribution

    def by_unit(self) -> Table | None:
        """List each unit's frequency, and then the top-down comparison. None unless bottom-up.

        Returns
        -------
        Table
            By `unit`: the `candidate` selected, the `lowest_p_value` among its tests, the `period`,
            the number of `periods`, and the counts' `variance_to_mean`.
        """
        if not self._fitted.lda.bottom_up:
            return None
        rows = {
            name: {
                "period": unit.period,
                "periods": len(unit.counts),
                "variance_to_mean": unit.restated_counts.var(ddof=1) / unit.restated_counts.mean(),
            }
            for name, unit in self._units.items()
        }
        return self._selected_by_unit(
            frame_of(rows, "unit"),
            columns={
                "period": "Period",
                "periods": "Periods",
                "variance_to_mean": Column("Variance / mean", formats.fixed),
            },
            note="The last row is the top-down comparison.",
        )

    def plot_counts(self, unit: str | None = None) -> Figure:
        """Draw the candidates for `unit` over a histogram of its counts."""
        counts = self._unit(unit).restated_counts
        selection = self._selection(unit)
        figure, axes = style.new_figure(2.6)
        heights, edges = count_histogram(counts, int(np.clip(2 * np.sqrt(len(counts)), 12, 40)))
        axes.stairs(heights, edges, fill=True, color=style.FILL, label="Observed")
        others = [one for one in selection.candidates if one.tests and one is not selection.chosen]
        for candidate, line in zip([selection.chosen, *others], style.LINES, strict=False):
            if candidate.fit:
                shares = -np.diff(candidate.fit.distribution.sf(edges[1:] - 0.5), prepend=1)
                title = sentence_case(candidate.title)
                if candidate is selection.chosen:
                    title += " (selected)"
                axes.plot((edges[1:] + edges[:-1]) / 2, shares, label=title, **line)
        style.amount_axis(axes.xaxis, f"Losses a {self.period(unit)}", whole=True)
        axes.set_ylim(0, min(axes.get_ylim()[1], 2.5 * heights.max()))
        style.share_axis(axes.yaxis, f"Share of {self.period(unit)}s")
        style.legend(figure, axes, 5)
        return figure

    def describe_rule(self) -> str:
        """Say for which units Monteiro's rule selects in place of the tests. Empty if for none."""
        units = self._fitted.lda.fitted_units.values()
        ruled = [unit for unit in units if unit.frequency.rule == "variance_to_mean"]
        if not ruled:
            return ""
        return (
            f"For {listing((unit.name for unit in ruled), 3)}, the rule of Monteiro (2022) decides "
            "instead: the negative binomial where the counts' variance is over "
            f"{ruled[0].frequency.critical_ratio:g} times their mean, and otherwise the Poisson."
        )

    def chi_squared(self) -> Table | None:
        """Give Pearson's test of each fitted candidate. It has no say in the selection.

        Returns
        -------
        Table or None
            By `unit` and `distribution`: the numbers of `classes` and `degrees_of_freedom`, the
            `statistic` and its `p_value`.
        """
        rows = [
            {"unit": unit, "distribution": sentence_case(title), **test._asdict()}
            for unit in self._units
            for title, test in self._chi_squared(unit).items()
        ]
        if not rows:
            return None
        return Table(
            pd.DataFrame(rows).set_index(["unit", "distribution"]),
            columns={
                "unit": "Unit",
                "distribution": "Distribution",
                "classes": "Classes",
                "degrees_of_freedom": "Degrees of freedom",
                "statistic": "Chi-squared",
                "p_value": Column("p", formats.p_value),
            },
            note="Classes that leave no degree of freedom give no test.",
        )

    def describe_chi_squared(self, unit: str | None = None) -> str:
        """Give the p-value of Pearson's test for each candidate of `unit`, in a sentence."""
        tests = [
            f"{formats.p_value(test.p_value)} for the {title}"
            for title, test in self._chi_squared(unit).items()
            if test.degrees_of_freedom
        ]
        if not tests:
            return "The counts fill too few classes for the chi-squared test."
        return f"The p-value of the chi-squared test is {listing(tests)}."

    def _chi_squared(self, unit: str | None) -> dict[str, ChiSquared]:
        counts = self._unit(unit).restated_counts
        tests = {}
        for candidate in self._selection(unit).candidates:
            fit = candidate.fit
            if fit and fit.estimates and not fit.flaw:
                tests[candidate.title] = chi_squared(counts, fit.distribution, len(fit.estimates))
        return tests

    # From a period to a year.

    def annual_counts(self) -> Table | None:
        """Build each unit's annual count from that of a period. None if no unit is fitted.

        Returns
        -------
        Table
            By `unit`: the mean count `per_period` above the threshold, the `threshold_factor` that
            adds any losses under it, the `periods_per_year`, and the `mean` and
            `standard_deviation` of a year's count.
        """
        factors = self._threshold_factors
        if not factors:
            return None
        rows = {
            unit.name: {
                "per_period": unit.frequency.mean() / factors[unit.name],
                "threshold_factor": factors[unit.name],
                "periods_per_year": unit.periods_per_year,
                "mean": unit.losses_per_year,
                "standard_deviation": np.sqrt(unit.frequency.variance() * unit.periods_per_year),
            }
            for unit in self._modelled
        }
        is_forecast = any(unit.rate for unit in self._fitted.lda.fitted_units.values())
        return Table(
            frame_of(rows, "unit"),
            columns={
                "unit": "Unit",
                "per_period": "Expected per period" if is_forecast else "Recorded per period",
                "threshold_factor": "Threshold factor",
                "periods_per_year": "Periods a year",
                "mean": "Yearly mean",
                "standard_deviation": "Yearly standard deviation",
            },
        )

    def describe_year(self) -> str:
        """Say whether the losses under the threshold are added, and how periods make a year."""
        units = self._fitted.lda.fitted_units.values()
        if not units:
            return "A scenario stands in for every unit, and gives its yearly rate."
        ground_up = [name for name, factor in self._threshold_factors.items() if factor != 1]
        if ground_up:
            text = f"The losses under the threshold are added for {listing(ground_up, 3)}."
        elif any(unit.threshold for unit in units):
            text = "This study models the losses from the threshold up, so the factor is 1."
        else:
            text = "There is no threshold here, so the frequency needs no scaling for one."
        if any(unit.rate and unit.rate.spread for unit in units):
            text += " With the forecast's spread, the year is one negative binomial count."
        if any(unit.period == "week" and not unit.rate for unit in units):
            text += " A year is taken as 52 weeks, which is 0.3% shorter than the calendar's."
        return text

    @cached_property
    def _modelled(self) -> list[Unit]:
        """The fitted units on the study's basis, which is above the threshold or ground-up."""
        fits = self._fitted.unit_fits.values()
        return [model_unit(fit.unit, fit.frequency, fit.severity.distribution) for fit in fits]

    @property
    def _threshold_factors(self) -> dict[str, float]:
        """The number of losses that each unit models for each one recorded."""
        recorded = {unit.name: unit.losses_per_year for unit in self._fitted.recorded.units}
        return {unit.name: unit.losses_per_year / recorded[unit.name] for unit in self._modelled}

    # Scenarios and scores.

    def scenarios(self) -> Table | None:
        """List the scenarios that add losses, and are not evidence. None if there are none.

        Returns
        -------
        Table
            By `scenario`: its yearly `frequency`, its `typical_loss` and whether `typical` means
            mode or median, its `worst_case` with any `worst_case_level`, the years that it comes
            `once_in`, and its `use` in words.
        """
        scenarios = self._fitted.lda.scenarios
        return scenario_table(scenarios, self._money) if scenarios else None

    def scenario_distributions(self) -> Table | None:
        """Return each such `scenario`'s `family`, parameters and yearly `expected_loss`."""
        scenarios = self._fitted.lda.scenarios
        return severity_table(scenarios, self._money) if scenarios else None

    def describe_pivot(self) -> str:
        """Name the unit through which scenarios are derived from external losses, if any is."""
        pivots = [placed.pivot for placed in self._fitted.lda.scenarios if placed.pivot]
        if not pivots:
            return ""
        return f"The pivot is {pivots[0]}, and gives {plural(len(pivots), 'scenario')}."

    def scores(self) -> Table | None:
        """List the business-environment scores. None if the study has none.

        Returns
        -------
        Table
            By the name that is scored: the `score`, the relative change that it `asks` for, and
            the change `applied` after the cap.
        """
        settings = self._fitted.study.environment
        if not settings:
            return None
        return Table(
            score_table(settings),
            columns={
                UNNAMED_INDEX: "Scored",
                "score": Column("Score", "{:g}".format),
                "asks": Column("Change before the cap", formats.change),
                "applied": Column("Change applied", formats.change),
            },
        )

    # What a run keeps.

    def _findings(self) -> Iterator[Finding]:
        lda = self._fitted.lda
        factors = self._threshold_factors
        for name, unit in lda.fitted_units.items():
            if unit.frequency.uses_periods:
                selection = self._selection(name)
                yield from about(name, frequency_findings(name, selection, unit.period))
            yield from about(name, ground_up_findings(name, factors[name]))
            yield from about(name, window_findings(unit, lda.history))
        yield from self.coming_year.findings()
        yield from self._fitted.evidence().findings()
        if lda.scenarios or lda.expert_estimates:
            yield from scenario_findings(lda)
            yield from reading_findings(lda.study.scenarios)
        if lda.study.environment:
            yield score_finding(lda.study.environment)

    def _record(self) -> dict[str, Any]:
        published: dict[str, Any] = {}
        for result in (self.coming_year, self._fitted.evidence()):
            published |= result._record().get("published", {})
        return {"published": published} if published else {}


def frequency_findings(
    unit: str, selection: Selection[Frequency], period: str
) -> Iterator[Finding]:
    """Check the distribution selected for the count in a `period` of the `unit` named."""
    yield from selection_findings(unit, "frequency", selection)
    chosen = selection.chosen
    if chosen.name == "empirical" and not selection.forced_because:
        message = (
            f"no fitted distribution of counts passed, so each {period}'s count is drawn from "
            f"those observed and cannot exceed the busiest {period} seen."
        )
        yield Finding.of(EMPIRICAL_FREQUENCY, headed(unit, message))
    if selection.ruled_because and chosen.objections:
        message = (
            f"the rule takes the {chosen.title} distribution, as {selection.ruled_because}. It "
            f"would otherwise be rejected ({'; '.join(chosen.objections)})."
        )
        yield Finding.of(FREQUENCY_RULE_REJECTED, headed(unit, message))
    if selection.fit.size < PERIODS_WANTED:
        message = (
            f"the frequency is fitted to only {plural(selection.fit.size, period)}, too few to "
            "tell one distribution of counts from another."
        )
        yield Finding.of(FEW_PERIODS, headed(unit, message))


def ground_up_findings(unit: str, factor: float) -> Iterator[Finding]:
    """Report if the `unit` named models unrecorded losses: `factor` in all for each recorded."""
    if factor == 1:
        return
    message = (
        "the model includes the losses under the threshold, which were never observed. The fitted "
        f"distribution puts {1 - 1 / factor:.1%} of all losses there, so the frequency is "
        f"multiplied by {three_digits(factor)}."
    )
    level: Level = "note"
    if factor > 10:
        level = "serious"
    elif factor > 2:
        level = "warning"
    yield Finding.of(GROUND_UP, headed(unit, message), level)


def window_findings(unit: UnitOfMeasure, history: LossHistory) -> Iterator[Finding]:
    """Report fits that use only some of a unit's losses, and a year that is no sum of periods."""
    money = Money(history.currency)
    lowest = history.threshold if unit.schedule is None else unit.schedule["amount"].min()
    if unit.threshold > lowest:
        events = continuing(history.events, history.coverage)
        amounts = events["amount"][in_cells(events, unit.group.cells)]
        left_out = amounts.drop(unit.losses.index)
        message = (
            f"its own threshold of {money.exact(unit.threshold)} leaves "
            f"{plural(len(left_out), 'recorded loss')}, of {money(left_out.sum())} in all, out of "
            "the fit."
        )
        yield Finding.of(UNIT_THRESHOLD, headed(unit.name, message))
    if unit.counted_from > history.start:
        years = ((history.end - unit.counted_from).days + 1) / 365.25
        message = (
            f"losses are counted over the {years:.1f} years from {formats.day(unit.counted_from)}, "
            f"while their sizes are taken from {formats.day(history.start)} on."
        )
        is_short = years < YEARS_WANTED - 0.01
        yield Finding.of(
            FREQUENCY_WINDOW, headed(unit.name, message), "warning" if is_short else "note"
        )
    if unit.frequency.year != "independent_periods" and unit.period != "year":
        what = "rate" if unit.frequency.year == "scaled_period" else "count"
        message = (
            f"one {unit.period}'s {what} is stretched over the whole year, so a busy {unit.period} "
            f"makes a busy year. Against a sum of independent {unit.period}s, that widens any "
            "overdispersed count and raises capital."
        )
        yield Finding.of(SCALED_PERIOD, headed(unit.name, message))


def score_finding(settings: EnvironmentSettings) -> Finding:
    """Report what the scores change. It is a warning if one lowers capital or reaches the cap."""
    scores = score_table(settings)
    capped = list(scores.index[scores["asks"] != scores["applied"]])
    least, most = map(formats.change, scores["applied"].agg(["min", "max"]))
    change = least if least == most else f"{least} to {most}"
    message = (
        f"Business-environment scores change the {settings.adjusts} of the scored cells by "
        f"{change}."
    )
    if capped:
        message += f" The cap holds back the scores of {listing(capped)}."
    is_lowered = (scores["applied"] < 0).any()
    return Finding.of(ENVIRONMENT_SCORES, message, "warning" if capped or is_lowered else "note")
