"""The model against its own data, against losses that it has not seen, and its assumptions."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.aggregation import Model, Unit
from oprisk_lib.capital import RiskMeasures, empirical_unit, risk_measures
from oprisk_lib.chapters import choices
from oprisk_lib.data.describe import by_year
from oprisk_lib.findings import Finding
from oprisk_lib.fitting.units import UnitOfMeasure
from oprisk_lib.model import backtests
from oprisk_lib.report import figures
from oprisk_lib.report.display import ResultFrame
from oprisk_lib.report.result import Result
from oprisk_lib.report.tables import capital as tables
from oprisk_lib.report.tables import units as unit_tables
from oprisk_lib.report.tables import validation as test_tables
from oprisk_lib.representation import Card
from oprisk_lib.validation import assumptions, outcomes
from oprisk_lib.validation.assumptions import Check

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Backtest(Result):
    """Forecasts of each quarter and year, from a refit to the losses before it.

    Examples
    --------
    >>> from oprisk_lib import LDA, example_table, read_losses
    >>> backtest = LDA(read_losses(example_table(), threshold=10_000)).fit().backtest()
    >>> len(backtest.forecasts().loc["year"])
    6
    """

    def forecasts(self) -> pd.DataFrame | None:
        """Each forecast's quantiles, the `total` that followed, and its `percentile`."""
        if not self._is_tested:
            return None
        numbers = self._outcome.forecasts.set_index(["horizon", "origin"]).sort_index()
        return ResultFrame(test_tables.forecasts(self._outcome, self._money), numbers)

    def plot_forecasts(self) -> "Figure | None":
        """The forecasts over time, and the totals that followed."""
        return figures.backtests.forecasts(self._outcome, self._money) if self._is_tested else None

    def coverage(self) -> pd.DataFrame | None:
        """How often each quantile was exceeded, with the exact test of that and its power."""
        if not self._is_tested:
            return None
        printed = test_tables.coverage(self._coverage, self._significance)
        return ResultFrame(printed, self._coverage.set_index(["horizon", "level"]))

    def describe(self) -> str:
        lda, text = self._fitted.lda, test_tables.scope(self._outcome)
        stand_ins = [name for name in lda.units_of_measure if name not in lda.fitted_units]
        if self._is_tested and stand_ins:
            names = formats.listing(stand_ins, 3)
            text += f" The scenarios that stand in for {names} are not refitted."
        if self._is_tested and any(
            u.views or u.external_evidence for u in lda.fitted_units.values()
        ):
            text += " Experts and external losses are left out, as they know what came later."
        if self._is_tested and any(
            unit.frequency.trend != "none" for unit in lda.fitted_units.values()
        ):
            text += " Whether to follow a trend is decided afresh at each origin."
        if self._is_tested and lda.history.thresholds is not None:
            text += (
                " Each forecast, and its outcome, is of the losses that both the past and the "
                "whole of that period could have recorded."
            )
        if self._is_tested and self._fitted.builder.scalings:
            text += " Every forecast is scaled as the overrides scale the model."
        return text

    def describe_coverage(self) -> str:
        return test_tables.verdict(self._coverage, self._significance) if self._is_tested else ""

    def describe_power(self) -> str:
        return test_tables.power(self._coverage, self._fitted.level) if self._is_tested else ""

    def brief(self) -> str:
        return self._outcome.brief()

    def card(self) -> Card:
        return self._outcome.card()

    @cached_property
    def _outcome(self) -> backtests.Backtest:
        work = self._fitted
        history, workers = work.lda.history, work.workers("origins")
        return backtests.backtest(self._subjects, history, workers, work.builder)

    @cached_property
    def _subjects(self) -> list[backtests.Subject]:
        counts = {name: fit.frequency for name, fit in self._fitted.unit_fits.items()}
        return backtests.subjects_of(
            self._fitted.lda.units_of_measure, self._fitted.recorded, counts
        )

    @cached_property
    def _coverage(self) -> pd.DataFrame:
        return backtests.coverage(self._outcome, self._fitted.level, self._significance)

    @property
    def _is_tested(self) -> bool:
        return not self._outcome.forecasts.empty

    @property
    def _significance(self) -> float:
        return self._fitted.study.fit_tests.significance

    def _findings(self) -> list[Finding]:
        return backtests.findings(self._outcome, self._coverage, self._significance)

    def _record(self) -> dict[str, Any]:
        return backtests.published(self._outcome, self._coverage)


class Validation(Result):
    """Checks of the model of the recorded losses, with its overrides and its units independent.

    Examples
    --------
    >>> from oprisk_lib import LDA, example_table, read_losses
    >>> fitted = LDA(read_losses(example_table(), threshold=10_000)).fit()
    >>> list(fitted.validation().against_empirical().columns)
    ['parametric', 'empirical', 'difference', 'passes']
    """

    @cached_property
    def backtest(self) -> Backtest:
        return Backtest(self._fitted)

    def against_empirical(self) -> pd.DataFrame:
        """Each measure beside that of the observed counts and amounts, drawn again."""
        return ResultFrame(tables.validation(self._comparison, self._money), self._comparison)

    def units_against_empirical(self) -> pd.DataFrame | None:
        """The same for the capital and expected loss of each unit of a bottom-up model."""
        if (table := self._by_unit) is None:
            return None
        return ResultFrame(unit_tables.validation(table, self._money), table)

    def years(self) -> pd.DataFrame:
        """Each year's total loss, and its `percentile` in the model if the year is complete."""
        printed = tables.observed_years(self._years, self._marks, self._money)
        return ResultFrame(printed, self._years.rename_axis("year"))

    def plot_years(self) -> "Figure":
        """The years observed against the risk measures."""
        return figures.capital.observed_years(
            self._years, self._marks, self._empirical, self._money
        )

    def assumptions(self, unit: str | None = None) -> pd.DataFrame:
        """A unit's five tests, and how far capital would `move` if each fault were allowed for."""
        name = self._name(unit)
        numbers = pd.DataFrame(assumptions.published({name: self._checks[name]}))
        numbers = numbers.drop(columns="unit").set_index("test")
        return ResultFrame(test_tables.checks(self._checks[name]), numbers)

    def other_units(self) -> pd.DataFrame | None:
        """The p-values of the same tests, for the units that the report does not show in full."""
        others = {
            name: own for name, own in self._checks.items() if name not in self.detailed_units
        }
        return ResultFrame(test_tables.unit_checks(others)) if others else None

    def describe_model(self) -> str:
        lda = self._fitted.lda
        if self._is_headline:
            return ""
        independent = ", with independent units" if len(self._model.units) > 1 else ""
        text = (
            "The data can test only the distributions that describe them. So the model here is "
            f"that of the recorded losses{independent}, and its capital is "
            f"{self._money(self._measures.car)}."
        )
        weighed = (one for one in self._fitted.unit_fits.values() if one.own.tails)
        if any(one.own.tails_take_external or one.unit.views for one in weighed):
            text += " Its tails keep the evidence of any external losses and experts."
        if lda.fitted_units != lda.units_of_measure:
            text += " It keeps the scenarios that stand in for a unit's losses."
        return text + (" It keeps the overrides." if self._fitted.builder.scalings else "")

    def describe_empirical(self) -> str:
        passes = self._comparison["passes"]
        text = f"The model passes on {formats.part_of(passes.sum(), len(passes), 'measure')}."
        if any(unit.rate for unit in self._fitted.lda.units_of_measure.values()):
            text += (
                " Like the model, the empirical counts are at the coming year's rate, and the "
                "empirical losses start at the lowest threshold."
            )
        return text

    def describe_years(self) -> str:
        years, marks, complete = self._years, self._marks, self._years[self._years["complete"]]
        text = "The window holds no complete year, so this test can say almost nothing."
        if len(complete):
            above = outcomes.above_appetite(complete, marks).sum()
            level = max(self._fitted.study.capital.appetite_level, self._model.chance_of_no_loss())
            text = (
                f"Of {formats.plural(len(complete), 'complete year')}, {above or 'none'} "
                "exceeded the risk appetite, where the model expects "
                f"{formats.number(len(complete) * (1 - level), 2)}."
            )
        if "above_appetite" in years:
            text += (
                " Each year is judged at the rate fitted for it, and under its own thresholds, "
                "while the plot's lines are those of the coming year."
            )
        span = "year" if years.loc[years["total"].idxmax(), "complete"] else "part year"
        multiple = formats.number(marks.car / years["total"].max(), 3)
        text += (
            f" The study's capital of {self._money(marks.car)} is {multiple} times the worst "
            f"{span}."
        )
        if marks != self._fitted.measures:
            text += " The other measures here are those of this chapter's model."
        return text

    def describe_assumptions(self) -> str:
        units = self._fitted.lda.fitted_units
        levels = {name: unit.fit_tests.significance for name, unit in units.items()}
        return test_tables.false_alarms(self._checks, levels)

    def brief(self) -> str:
        return f"Validation of {formats.plural(len(self._model.units), 'unit')}"

    def card(self) -> Card:
        facts = {
            "Against the empirical measures": self.describe_empirical(),
            "Against the years observed": self.describe_years(),
            "Assumptions": self.describe_assumptions(),
        }
        return Card(self.brief(), facts)

    @cached_property
    def _model(self) -> Model:
        return Model(tuple(map(self._fitted.builder.scaled, self._fitted.recorded.units)))

    @cached_property
    def _is_headline(self) -> bool:
        return len(self._model.units) == 1 and self._model.spec() == self._fitted.independent.spec()

    @cached_property
    def _measures(self) -> RiskMeasures:
        work = self._fitted
        return (
            work.measures if self._is_headline else risk_measures(self._model, work.study.capital)
        )

    @property
    def _marks(self) -> RiskMeasures:
        """The capital that is held, with the other measures of the recorded losses' model."""
        return replace(self._measures, car=self._fitted.measures.car)

    @cached_property
    def _observed(self) -> dict[str, Unit]:
        return {
            name: empirical_unit(name, unit.sample.completed, unit.restated_counts, unit.period)
            for name, unit in self._fitted.lda.units_of_measure.items()
            if unit.counts.any()
        }

    @cached_property
    def _empirical(self) -> RiskMeasures:
        return risk_measures(Model(tuple(self._observed.values())), self._fitted.study.capital)

    @cached_property
    def _comparison(self) -> pd.DataFrame:
        return outcomes.against_empirical(self._measures, self._empirical)

    @cached_property
    def _by_unit(self) -> pd.DataFrame | None:
        work = self._fitted
        if not work.lda.bottom_up:
            return None
        how = work.level, work.workers("units")
        return outcomes.units_against_empirical(self._model, self._observed, *how)

    @cached_property
    def _years(self) -> pd.DataFrame:
        lda = self._fitted.lda
        losses = pd.concat(unit.losses for unit in lda.units_of_measure.values())
        counted = losses[losses["date"] >= pd.Timestamp(lda.counted_from)]
        years = by_year(replace(lda.history, events=counted, start=lda.counted_from))
        if not any(unit.rate for unit in lda.fitted_units.values()):
            return outcomes.against_years(self._model, years)
        place = partial(
            backtests.percentile_in_sample, self.backtest._subjects, self._fitted.builder
        )
        percentiles = {year: place(year) for year in years.index[years["complete"]]}
        years["percentile"] = pd.Series(percentiles, dtype=float)
        return years.assign(above_appetite=years["percentile"] > lda.study.capital.appetite_level)

    @cached_property
    def _checks(self) -> dict[str, list[Check]]:
        work, history = self._fitted, self._fitted.stages["internal"].model
        own = {unit.name: work.builder.scaled(unit) for unit in history.units}
        return {
            name: assumptions.check_counts(own[name], unit, work.level, name in self.detailed_units)
            + self._size_checks(unit)
            for name, unit in work.lda.fitted_units.items()
        }

    @property
    def _has_unstated_step(self) -> bool:
        found = self._fitted.lda.history.findings
        return any(one.id == "threshold-step" and one.level == "serious" for one in found)

    def _size_checks(self, unit: UnitOfMeasure) -> list[Check]:
        if not self._has_unstated_step:
            return assumptions.check_sizes(unit)
        why = "a change of threshold that the study does not state would fail it"
        return [
            Check(one, obstacle=why) for one in (assumptions.SIZE_TREND, assumptions.COUNT_AND_SIZE)
        ]

    def _findings(self) -> Iterator[Finding]:
        yield from outcomes.empirical_findings(self._comparison)
        if self._by_unit is not None:
            yield from outcomes.unit_findings(self._by_unit, self._money)
        capital = self._fitted.study.capital
        yield from outcomes.year_findings(self._years, self._marks, capital, self._money)
        yield from self.backtest.findings()
        for name, checks in self._checks.items():
            for one in assumptions.findings(name, checks):
                is_suspect = self._has_unstated_step and one.id == "trend"
                caution = " Disregard that move until the change of threshold is stated."
                yield replace(one, message=one.message + caution * is_suspect)
        yield from choices.study_findings(self._fitted.lda)

    def _record(self) -> dict[str, Any]:
        tests = assumptions.published(self._checks)
        return {
            "measures": self._comparison.to_dict("index"),
            "published": {"backtest": self.backtest._record(), "assumptions": tests},
        }
