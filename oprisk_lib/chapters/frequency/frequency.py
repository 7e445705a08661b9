"""The frequency of each unit, and the scenarios and scores that complete the model."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.capital.basis import model_unit
from oprisk_lib.capital.scores import score_table
from oprisk_lib.chapters.evidence import Evidence
from oprisk_lib.chapters.frequency.coming_year import ComingYear
from oprisk_lib.chapters.selections import Selections
from oprisk_lib.distributions import Frequency
from oprisk_lib.findings import Finding, about
from oprisk_lib.fitting import Selection
from oprisk_lib.fitting.chi_squared import ChiSquared, chi_squared
from oprisk_lib.fitting.scenarios import reading_findings
from oprisk_lib.fitting.units import UnitOfMeasure
from oprisk_lib.report import figures
from oprisk_lib.report.display import ResultFrame
from oprisk_lib.report.tables import fits as tables
from oprisk_lib.report.tables import units as unit_tables
from oprisk_lib.validation.fits import frequency_findings, ground_up_findings
from oprisk_lib.validation.sources import scenario_findings, score_findings
from oprisk_lib.validation.units import window_findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from oprisk_lib.aggregation import Unit


class FrequencyFit(Selections):
    """The number of losses. A method's `unit` can be left out if the model has only one.

    Examples
    --------
    >>> from oprisk_lib import LDA, example_table, read_losses
    >>> frequency = LDA(read_losses(example_table(), threshold=10_000)).fit().frequency
    >>> list(frequency.candidates().columns)
    ['loglik', 'aic', 'bic', 'mean', 'selected', 'estimates', 'caution']
    """

    _subject = "frequency"

    def _select(self, unit: UnitOfMeasure) -> Selection[Frequency]:
        return self._fitted.fits.frequency(unit)

    @cached_property
    def coming_year(self) -> ComingYear:
        """Any trend in the counts, and any difference between years, with what each adds."""
        return ComingYear(self._fitted)

    def distribution(self, unit: str | None = None) -> Frequency:
        """The one selected, of the count in one period: `logpmf`, `sf`, `mean()`, `variance()`."""
        return self._selection(unit).law

    def period(self, unit: str | None = None) -> str:
        """The period by which the unit's losses are counted, such as "week"."""
        return self._unit(unit).period

    def plot_counts(self, unit: str | None = None) -> "Figure":
        """The candidates over a histogram of the counts."""
        own = self._unit(unit)
        return figures.fits.counts(own.restated_counts, self._selection(unit), own.period)

    def chi_squared(self) -> pd.DataFrame | None:
        """Pearson's test of each unit's fitted candidates. It has no say in the selection."""
        rows = [
            (unit, formats.sentence_case(title), *test)
            for unit in self._units
            for title, test in self._chi_squared(unit).items()
        ]
        numbers = pd.DataFrame(rows, columns=["unit", "distribution", *ChiSquared._fields])
        printed = tables.chi_squared(numbers)
        return ResultFrame(printed, numbers.set_index(["unit", "distribution"])) if rows else None

    def describe_chi_squared(self, unit: str | None = None) -> str:
        tests = [
            f"{formats.p_value(test.p_value)} for the {title}"
            for title, test in self._chi_squared(unit).items()
            if test.degrees_of_freedom
        ]
        if not tests:
            return "The counts fill too few classes for the chi-squared test."
        return f"The p-value of the chi-squared test is {formats.listing(tests)}."

    def by_unit(self) -> pd.DataFrame | None:
        """Each unit's choice and the dispersion of its counts, then the top-down comparison."""
        if not self._fitted.lda.bottom_up:
            return None
        return ResultFrame(unit_tables.frequencies(self._selections, self._units))

    def annual_counts(self) -> pd.DataFrame | None:
        """The mean and standard deviation of each fitted unit's count in a year."""
        units = self._on_basis
        is_fitted = any(unit.rate for unit in self._fitted.lda.fitted_units.values())
        return ResultFrame(tables.annual_counts(units, self._factors, is_fitted)) if units else None

    def scenarios(self) -> pd.DataFrame | None:
        """Each scenario's rate, typical loss and worst case, and the unit that it belongs to."""
        placed = self._fitted.lda.scenarios
        return ResultFrame(unit_tables.scenarios(placed, self._money)) if placed else None

    def scenario_distributions(self) -> pd.DataFrame | None:
        """The severity that each scenario implies."""
        placed = self._fitted.lda.scenarios
        return ResultFrame(unit_tables.scenario_laws(placed, self._money)) if placed else None

    def scores(self) -> pd.DataFrame | None:
        """Each business-environment score, the change that it `asks` for, and that `applied`."""
        if not (scoring := self._fitted.study.environment):
            return None
        return ResultFrame(unit_tables.scores(score_table(scoring)), score_table(scoring))

    def describe_counts(self, unit: str | None = None) -> str:
        own = self._unit(unit)
        counts, period = own.counts, own.period
        earlier = int((own.losses["date"].dt.date < own.counted_from).sum())
        busy = formats.part_of((counts > 0).sum(), len(counts), f"complete {period}")
        text = (
            f"there are losses in {busy}. The mean count is {formats.number(counts.mean(), 3)} and "
            f"the variance {formats.number(counts.var(), 3)}."
        )
        omitted = {
            f"before {formats.day(own.counted_from)}": earlier,
            f"in incomplete {period}s": len(own.losses) - earlier - counts.sum(),
        }
        if left := [f"{formats.plural(n, 'loss')} {when}" for when, n in omitted.items() if n]:
            text += f" The counts leave out {formats.listing(left)}, used for the severity only."
        return formats.headed(own.name, text)

    def describe_restating(self) -> str:
        if not (
            names := [name for name, unit in self._fitted.lda.fitted_units.items() if unit.rate]
        ):
            return ""
        where = f" in {formats.listing(names, 3)}" if self._fitted.lda.bottom_up else ""
        return (
            f"The periods differ in their rate or their threshold{where}. So each count is first "
            "restated as the one that would be as rare at the coming year's rate. These counts "
            "give the distribution its shape, and that rate gives it its mean."
        )

    def describe_rule(self) -> str:
        units = self._fitted.lda.fitted_units.values()
        if not (ruled := [unit for unit in units if unit.frequency.rule == "variance_to_mean"]):
            return ""
        return (
            f"For {formats.listing((unit.name for unit in ruled), 3)}, the rule of Monteiro (2022) "
            "decides instead: the negative binomial where the counts' variance is over "
            f"{ruled[0].frequency.critical_ratio:g} times their mean, and otherwise the Poisson."
        )

    def describe_year(self) -> str:
        units = self._fitted.lda.fitted_units.values()
        if not units:
            return "A scenario stands in for every unit, and gives its yearly rate."
        if ground_up := [name for name, factor in self._factors.items() if factor != 1]:
            text = f"The losses under the threshold are added for {formats.listing(ground_up, 3)}."
        elif any(unit.threshold for unit in units):
            text = "This study models the losses from the threshold up, so the factor is 1."
        else:
            text = "There is no threshold here, so the frequency needs no scaling for one."
        if any(unit.rate and unit.rate.spread for unit in units):
            text += (
                " Where the years differ, the year is one period with a negative binomial count."
            )
        if any(unit.period == "week" for unit in units):
            text += " A year is taken as 52 weeks, which is 0.3% shorter than the calendar's."
        return text

    def describe_pivot(self) -> str:
        if not (derived := [one for one in self._fitted.lda.scenarios if one.pivot]):
            return ""
        scenarios = formats.plural(len(derived), "scenario")
        return f"The pivot is {derived[0].pivot}, and gives {scenarios}."

    def describe_scores(self) -> str:
        if not (scoring := self._fitted.study.environment):
            return ""
        return (
            f"Scores run from {scoring.best:g} (best) to {scoring.worst:g} (worst) and adjust the "
            f"{scoring.adjusts}. A point is worth {formats.level(scoring.per_point)}, and the cap "
            f"is {formats.level(scoring.cap)} either way."
        )

    def _chi_squared(self, unit: str | None) -> dict[str, ChiSquared]:
        counts = self._unit(unit).restated_counts
        return {
            one.title: chi_squared(counts, fit.distribution, len(fit.estimates))
            for one in self._selection(unit).candidates
            if (fit := one.fit) and fit.estimates and not fit.flaw
        }

    @property
    def _on_basis(self) -> "list[Unit]":
        fits = self._fitted.unit_fits.values()
        return [model_unit(one.unit, one.frequency, one.own.law) for one in fits]

    @property
    def _factors(self) -> dict[str, float]:
        """The number of losses that each unit models for each one recorded."""
        pairs = zip(self._on_basis, self._fitted.recorded.units, strict=False)
        return {unit.name: unit.losses_per_year / seen.losses_per_year for unit, seen in pairs}

    def _findings(self) -> Iterator[Finding]:
        lda, money, factors = self._fitted.lda, self._money, self._factors
        for name, unit in lda.fitted_units.items():
            found = frequency_findings(name, self._selection(name), unit.period)
            yield from about(name, found + ground_up_findings(name, factors[name]))
            yield from window_findings(unit, lda.history, money)
        yield from self.coming_year.findings()
        yield from self._evidence.findings()
        if lda.scenarios or lda.views:
            yield from scenario_findings(
                lda.scenarios, lda.units_of_measure, self._fitted.level, money
            )
            yield from reading_findings(lda.study.scenarios)
        if scoring := lda.study.environment:
            yield from score_findings(score_table(scoring), scoring.adjusts)

    def _record(self) -> dict[str, Any]:
        parts = (one._record().get("published", {}) for one in (self.coming_year, self._evidence))
        published = {key: value for part in parts for key, value in part.items()}
        return {"published": published} if published else {}

    @property
    def _evidence(self) -> Evidence:
        return self._fitted.result(Evidence)
