"""A quant's judgements on a fitted model. Each has a reason, and is repeated on every refit."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import Field, field_validator, model_validator

from oprisk_lib.aggregation import Unit
from oprisk_lib.capital.adjustments import adjust_unit
from oprisk_lib.capital.basis import require_rate
from oprisk_lib.distributions import FAMILIES
from oprisk_lib.fitting.selection import title_of
from oprisk_lib.fitting.units import UnitOfMeasure
from oprisk_lib.formats import listing
from oprisk_lib.reading.dialect import Texts
from oprisk_lib.schema import Section, check_sizes, validate

S = TypeVar("S", bound=Section)

WIDEST_SCALING = 1e6
Factor = Annotated[float, Field(ge=1 / WIDEST_SCALING, le=WIDEST_SCALING)]


class _Reasoned(Section):
    reason: str

    @field_validator("reason", mode="before")
    @classmethod
    def _is_given(cls, reason: object) -> object:
        if not isinstance(reason, str) or not reason.strip():
            raise ValueError("an override needs one, in words, which the report will print.")
        check_sizes({"reason": reason})
        return reason


class StatedOverride(_Reasoned):
    """An entry of a study's `overrides`. Its keys are the arguments of `FittedModel.scaled`."""

    severity: Factor = 1.0
    frequency: Factor = 1.0
    unit: Texts | None = None

    @model_validator(mode="after")
    def _has_a_factor(self) -> Self:
        if self.model_fields_set.isdisjoint({"severity", "frequency"}):
            raise ValueError("it scales nothing. Give a factor as severity, frequency or both.")
        return self


class _Override(_Reasoned):
    """With no `units`, it applies to the whole model."""

    units: tuple[str, ...] = ()

    def covers(self, unit: str) -> bool:
        """Whether it applies to the part of the model with this name."""
        return not self.units or unit in self.units

    def _sentence(self, changes: Iterable[str]) -> str:
        where = f" in {listing(self.units)}" if self.units else ""
        return f"An override {listing(changes)}{where}, for this reason: “{self.reason}”."


class Scaling(_Override):
    """Factors on the size and on the number of losses, those of scenarios included."""

    kind: Literal["scaling"] = "scaling"
    severity: Factor = 1.0
    frequency: Factor = 1.0

    def apply(self, unit: Unit, strict: bool = False) -> Unit:
        """If `strict`, counts that have no rate to scale are refused, and not approximated."""
        if not self.covers(unit.adds_to or unit.name):
            return unit
        if strict:
            require_rate(unit, self.frequency, "scaled(frequency=...)")
        larger = adjust_unit(unit, self.severity, "severity")
        return adjust_unit(larger, self.frequency, "frequency")

    def describe(self) -> str:
        """A sentence on what it does, and why."""
        factors = {"the size of every loss": self.severity, "the number of losses": self.frequency}
        changes = [f"multiplies {what} by {by:g}" for what, by in factors.items() if by != 1]
        return self._sentence(changes or ["multiplies the losses by 1"])


class Forcing(_Override):
    """The candidates to use whatever the tests say, as a study's `force` names them."""

    kind: Literal["forcing"] = "forcing"
    severity: str | None = None
    frequency: str | None = None

    @model_validator(mode="after")
    def _forces_something(self) -> Self:
        if self.severity is None and self.frequency is None:
            raise ValueError("Nothing is forced. Name a severity, a frequency or both.")
        return self

    def apply(self, unit: UnitOfMeasure) -> UnitOfMeasure:
        """The unit with the settings that a study would need to make the same choice."""
        if not self.covers(unit.name):
            return unit
        if self.severity is not None:
            families = unit.severity.families
            if self.severity in FAMILIES and self.severity not in families:
                families = [*families, self.severity]
            forced = self._forced(unit.severity, "severity", self.severity, families=families)
            unit = replace(unit, severity=forced)
        if self.frequency is not None:
            forced_counts = self._forced(unit.frequency, "frequency", self.frequency)
            unit = replace(unit, frequency=forced_counts)
        return unit

    def describe(self) -> str:
        """A sentence on what it does, and why."""
        names = {"severity": self.severity, "frequency": self.frequency}
        return self._sentence(
            f"forces the {part} ({title_of(name)})" for part, name in names.items() if name
        )

    def _forced(self, settings: S, section: str, name: str, **more: Any) -> S:
        changes = {"force": name, "reason": self.reason, **more}
        return validate(type(settings), dict(settings) | changes, section)


Override = Scaling | Forcing


def override_from_spec(spec: dict[str, Any]) -> Override:
    """The override whose `model_dump()` a run has stored."""
    return validate(Scaling, spec) if spec["kind"] == "scaling" else validate(Forcing, spec)
