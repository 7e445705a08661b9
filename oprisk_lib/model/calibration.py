"""A study's model together with the fits behind it, so that it can be built again from others."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from oprisk_lib.aggregation import Model, Unit
from oprisk_lib.capital.basis import model_unit
from oprisk_lib.capital.scores import adjust_unit
from oprisk_lib.distributions import (
    Blend,
    Frequency,
    Severity,
    Splice,
    frequency_from_spec,
    severity_from_spec,
)
from oprisk_lib.fitting.settings import LEAST_SQUARES
from oprisk_lib.fitting.units import UnitOfMeasure, tail_pools


@dataclass(frozen=True, eq=False)
class Sizes:
    """A severity, and the name of the candidate that it was fitted as."""

    law: Severity
    candidate: str

    @property
    def least_squares(self) -> bool:
        return self.candidate.endswith(LEAST_SQUARES)

    @property
    def tail(self) -> Severity | None:
        """A unit whose every loss is above a shared joint has a tail and no body."""
        if isinstance(self.law, Splice):
            return self.law.components[1]
        return self.law if "+" in self.candidate else None

    @property
    def tail_key(self) -> str:
        """The same for all who share a tail."""
        return json.dumps(self.tail.spec()) if self.tail else ""


@dataclass(frozen=True, eq=False)
class Laws:
    """What was fitted to a unit's losses above its threshold, and to its external losses."""

    unit: UnitOfMeasure
    frequency: Frequency
    own: Sizes
    external: Sizes | None = None

    def having(self, own: Severity, external: Severity | None = None, **more: Any) -> "Laws":
        """The same candidates with other parameters."""
        outside = Sizes(external, self.external.candidate) if external and self.external else None
        sizes = Sizes(own, self.own.candidate)
        return replace(self, own=sizes, external=outside or self.external, **more)


@dataclass(frozen=True, eq=False)
class Fitted:
    """`scores` has each unit's business-environment factor, on what the study `adjusts`."""

    model: Model
    laws: dict[str, Laws]
    scores: Mapping[str, float]
    adjusts: str = "capital"

    @classmethod
    def of(
        cls,
        model: Model,
        units: Mapping[str, UnitOfMeasure],
        severities: Mapping[str, Any],
        frequencies: Mapping[str, Any],
        scores: Mapping[str, float],
        adjusts: str,
    ) -> "Fitted":
        """From what the severity and frequency chapters saved for each unit."""
        laws = {}
        for name, unit in units.items():
            saved = severities[name]
            own, outside = Sizes(severity_from_spec(saved["law"]), saved["candidate"]), None
            if saved["external"]:
                outside = Sizes(severity_from_spec(saved["external"]), saved["external_candidate"])
            laws[name] = Laws(unit, frequency_from_spec(frequencies[name]["law"]), own, outside)
        return cls(model, laws, scores, adjusts)

    @cached_property
    def shared_tails(self) -> dict[str, tuple[Severity, list[str]]]:
        """By its key, each shared tail and the units whose pooled losses it was fitted to."""
        shared = {}
        for pool in tail_pools(laws.unit for laws in self.laws.values()):
            names = [unit.name for unit in pool.units if unit.severity.shared_tail]
            for sizes in (self.laws[name].own for name in names):
                if sizes.tail:
                    shared[sizes.tail_key] = sizes.tail, names
        return shared

    def unit_from(self, laws: Laws) -> Unit:
        """On the study's basis, blended with external losses and scored, as the model's own."""
        built, outside = model_unit(laws.unit, laws.frequency, laws.own.law), laws.unit.external
        if laws.external and outside:
            blend = Blend(built.severity, laws.external.law, outside.threshold, outside.weight)
            built = replace(built, severity=blend)
        return adjust_unit(built, self.scores.get(built.name, 1.0), self.adjusts)

    def having(self, changed: Mapping[str, Unit]) -> Model:
        """The model with these in place of the fitted units of the same names."""
        units = (
            unit if unit.adds_to else changed.get(unit.name, unit) for unit in self.model.units
        )
        return replace(self.model, units=tuple(units))

    def rebuilt(self, changed: Mapping[str, Laws]) -> Model:
        return self.having({name: self.unit_from(laws) for name, laws in changed.items()})
