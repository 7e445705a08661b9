"""What the results of a fitted model have in common."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from oprisk_lib.errors import InputError
from oprisk_lib.findings import Finding, Findings
from oprisk_lib.formats import Money
from oprisk_lib.model.fitted import FittedModel
from oprisk_lib.representation import Shown
from oprisk_lib.schema import suggest


@dataclass(frozen=True, eq=False)
class Result(Shown):
    """One subject of a fitted model, which is one chapter of its report."""

    _fitted: FittedModel

    def findings(self) -> Findings:
        """What a validator should know on this subject, as a list of findings."""
        return Findings(self._findings())

    @abstractmethod
    def _findings(self) -> Iterable[Finding]: ...

    def _record(self) -> dict[str, Any]:
        """What a run keeps of it, in JSON's types."""
        return {}

    @property
    def _money(self) -> Money:
        return self._fitted.money

    @property
    def detailed_units(self) -> list[str]:
        """The costliest fitted units, which the report shows in full."""
        return self._fitted.lda.detailed_units

    def _name(self, unit: str | None, among: Mapping[str, object] | None = None) -> str:
        """The fitted unit that a caller means. A model of only one need not be told which."""
        fitted = self._fitted.lda.fitted_units
        names = fitted if among is None else among
        if unit is None and len(fitted) == 1:
            return next(iter(fitted))
        if not names:
            raise InputError("Scenarios stand in for every unit, so none has a fit to show.")
        if unit is None:
            raise InputError(f"Name the unit. Choose from: {', '.join(names)}.")
        if not isinstance(unit, str) or unit not in names:
            raise InputError(f"'{unit}' is no fitted unit of this model. {suggest(unit, names)}")
        return unit
