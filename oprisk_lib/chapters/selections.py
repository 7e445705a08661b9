"""What severity and frequency have in common: for each unit, candidates and a choice among them."""

from abc import abstractmethod
from typing import Any, ClassVar

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.fitting import Selection
from oprisk_lib.fitting.units import UnitOfMeasure
from oprisk_lib.report.display import ResultFrame
from oprisk_lib.report.result import Result
from oprisk_lib.report.tables import fits as tables
from oprisk_lib.report.tables import units as unit_tables
from oprisk_lib.representation import Card


class Selections(Result):
    """A bottom-up model also has the unit "All losses", which is its top-down comparison."""

    _subject: ClassVar[str]

    @abstractmethod
    def _select(self, unit: UnitOfMeasure) -> Selection[Any]: ...

    def tests(self, unit: str | None = None) -> pd.DataFrame:
        """Each candidate's distances from the data, and their bootstrap p-values."""
        return ResultFrame(tables.tests(self._selection(unit).candidates))

    def verdicts(self, unit: str | None = None) -> pd.DataFrame:
        """Why each candidate won or lost, by the name that `forced` takes."""
        selection = self._selection(unit)
        rows = {
            one.name: (one.stage, one is selection.chosen, selection.verdicts[one.name])
            for one in selection.candidates
        }
        numbers = pd.DataFrame(rows.values(), list(rows), ["stage", "selected", "verdict"])
        return ResultFrame(tables.cascade(selection), numbers.rename_axis("candidate"))

    def parameters(self) -> pd.DataFrame:
        """The estimate and standard error of each parameter, of every unit's candidates."""
        return ResultFrame(tables.every_estimate(self._selections))

    def candidates_by_unit(self) -> pd.DataFrame | None:
        """Every candidate of every unit of a bottom-up model, with its tests and verdict."""
        is_bottom_up = self._fitted.lda.bottom_up
        return ResultFrame(unit_tables.every_candidate(self._selections)) if is_bottom_up else None

    def describe(self, unit: str | None = None) -> str:
        return formats.headed(self._unit(unit).name, tables.outcome(self._selection(unit)))

    def brief(self) -> str:
        units = formats.plural(len(self._fitted.lda.fitted_units), "fitted unit")
        return f"{self._subject} of {units}"

    def card(self) -> Card:
        rows = [
            {
                "Unit": name,
                "Selected": selection.chosen.name,
                "Parameters": tables.parameters(selection.fit) or selection.law.brief(),
            }
            for name in self._fitted.lda.fitted_units
            for selection in [self._selection(name)]
        ]
        return Card(self.brief(), {}, rows)

    @property
    def _units(self) -> dict[str, UnitOfMeasure]:
        lda = self._fitted.lda
        return lda.fitted_units | {lda.whole.name: lda.whole}

    def _unit(self, name: str | None) -> UnitOfMeasure:
        return self._units[self._name(name, self._units)]

    def _selection(self, name: str | None) -> Selection[Any]:
        return self._select(self._unit(name))

    @property
    def _selections(self) -> dict[str, Selection[Any]]:
        return {name: self._select(unit) for name, unit in self._units.items()}

    def _ranks(self, unit: str | None) -> pd.DataFrame:
        selection = self._selection(unit)
        rows = {
            one.name: (
                fit.loglik,
                fit.aic,
                fit.bic,
                fit.distribution.mean(),
                one is selection.chosen,
            )
            for one in selection.candidates
            if (fit := one.fit)
        }
        columns = ["loglik", "aic", "bic", "mean", "selected"]
        return pd.DataFrame(rows.values(), list(rows), columns).rename_axis("candidate")
