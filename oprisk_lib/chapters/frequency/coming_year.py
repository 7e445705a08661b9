"""From the counts of the past to that of the coming year."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.findings import Finding, about
from oprisk_lib.report import figures
from oprisk_lib.report.display import ResultFrame
from oprisk_lib.report.result import Result
from oprisk_lib.report.tables import units as tables
from oprisk_lib.representation import Card
from oprisk_lib.validation import rates

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ComingYear(Result):
    """The rate that each unit is given for the coming year, and how far it varies by year.

    Examples
    --------
    >>> from oprisk_lib import LDA, example_table, read_losses
    >>> fitted = LDA(read_losses(example_table(), threshold=10_000)).fit()
    >>> unit = fitted.frequency.coming_year.by_unit().iloc[0]
    >>> bool(unit["coming"] == unit["average"])
    True
    """

    def by_unit(self) -> pd.DataFrame | None:
        """Losses a year: `recorded`, on `average`, `recent` and `coming`; and the tests.

        Where a trend or a `spread` between years is followed, it has the unit's capital by itself
        as each is added: `car_at_average`, `car_with_trend` and `car`.
        """
        if not self._figures:
            return None
        numbers = pd.DataFrame(self._figures).T.rename_axis("unit")
        return ResultFrame(tables.coming_year(numbers), numbers)

    def plot(self, unit: str | None = None) -> "Figure":
        """The counts over time, with the fitted level and the coming year."""
        fit = self._fitted.unit_fits[self._name(unit)]
        return figures.fits.rate(fit.unit, fit.frequency, fit.own.law)

    def describe(self, unit: str | None = None) -> str:
        name = self._name(unit)
        facts = self._fitted.lda.fitted_units[name], self._figures[name], self._money
        first, *rest = filter(
            None, (say(*facts) for say in (rates.on_thresholds, rates.on_trend, rates.on_years))
        )
        return " ".join([formats.headed(name, first), *map(formats.sentence_case, rest)])

    def brief(self) -> str:
        return f"The coming year's count in {formats.plural(len(self._figures), 'unit')}"

    def card(self) -> Card:
        return Card(self.brief(), {name: self.describe(name) for name in self._figures})

    @cached_property
    def _figures(self) -> dict[str, rates.Figures]:
        work = self._fitted
        return {
            name: rates.rate_figures(fit, work.builder, work.level)
            for name, fit in work.unit_fits.items()
        }

    @property
    def _unsteady(self) -> list[str]:
        return [name for name, unit in self._fitted.lda.fitted_units.items() if unit.rate]

    def _findings(self) -> Iterator[Finding]:
        lda = self._fitted.lda
        yield from dict.fromkeys(
            f for unit in lda.fitted_units.values() for f in unit.exposure_findings
        )
        for name in self._unsteady:
            found = rates.rate_findings(lda.fitted_units[name], self._figures[name], self._money)
            yield from about(name, found)
        yield from rates.missed_trend(lda)

    def _record(self) -> dict[str, Any]:
        rows = [{"unit": name} | self._figures[name] for name in self._unsteady]
        return {"published": {"coming_year": rows}} if rows else {}
