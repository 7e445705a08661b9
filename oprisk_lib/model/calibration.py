"""From the distributions fitted to each unit to the model that is aggregated.

The study's model and every variant of it are put together here, by the same steps.
"""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from oprisk_lib.aggregation import Model, Unit
from oprisk_lib.capital.basis import model_unit
from oprisk_lib.capital.scenarios import Placed
from oprisk_lib.capital.scores import adjust_unit, score_unit
from oprisk_lib.distributions import Blend, Capped, Frequency, Severity, Splice
from oprisk_lib.fitting.pooling import WeighedTails
from oprisk_lib.fitting.rate import Rate
from oprisk_lib.fitting.settings import LEAST_SQUARES, MOMENTS, WEIGHED
from oprisk_lib.fitting.units import UnitOfMeasure
from oprisk_lib.model.overrides import Scaling

WITH_EXTERNAL = "With external losses"
WITH_CAP = "With single losses capped"
WITH_OVERRIDES = "With the overrides"


@dataclass(frozen=True, eq=False)
class ChosenSeverity:
    """A severity, the name of the candidate that it was fitted as, and any `tails` behind it."""

    law: Severity
    candidate: str
    tails: WeighedTails | None = None

    @classmethod
    def weighed(cls, tails: WeighedTails) -> "ChosenSeverity":
        return cls(tails.distribution, WEIGHED, tails)

    @property
    def least_squares(self) -> bool:
        return self.candidate.endswith(LEAST_SQUARES)

    @property
    def moments(self) -> bool:
        return self.candidate.endswith(MOMENTS)

    @property
    def tail(self) -> Severity | None:
        """A unit whose every loss is above a shared joint has a tail and no body."""
        if isinstance(self.law, Splice):
            return self.law.components[1]
        if "+" not in self.candidate:
            return None
        # Weighted by amount, a tail can come to nothing. The body that is left has an upper end.
        spec = self.law.spec()
        is_body = "amounts" in spec or np.isfinite(spec.get("upper", np.inf))
        return None if is_body else self.law

    @property
    def tail_key(self) -> str:
        """The same for all who share a tail."""
        return json.dumps(self.tail.spec()) if self.tail else ""


@dataclass(frozen=True, eq=False)
class UnitFit:
    """What was fitted to a unit's losses above its threshold, and to its external losses.

    A `rate` takes the place of the unit's own, as in a replicate.
    """

    unit: UnitOfMeasure
    frequency: Frequency
    own: ChosenSeverity
    external: ChosenSeverity | None = None
    rate: Rate | None = None

    def having(self, own: Severity, external: Severity | None = None, **more: Any) -> "UnitFit":
        """The same candidates with other parameters."""
        outside = self.external
        if outside and external:
            outside = replace(outside, law=external)
        return replace(self, own=replace(self.own, law=own), external=outside, **more)


@dataclass(frozen=True, eq=False)
class Assembly:
    """What is laid on the fits: scores, on what the study `adjusts`, caps, and overrides."""

    scores: Mapping[str, float] = field(default_factory=dict)
    adjusts: str = "capital"
    scalings: Sequence[Scaling] = ()
    caps: Mapping[str, float] = field(default_factory=dict)

    def unit_from(self, fit: UnitFit) -> Unit:
        """The unit after every step. Counts with no rate to scale are approximated, not refused."""
        built = _blended(model_unit(fit.unit, fit.frequency, fit.own.law, rate=fit.rate), fit)
        return self.scaled(adjust_unit(built, self.scores.get(built.name, 1.0), self.adjusts))

    def capped(self, unit: Unit) -> Unit:
        cap = self.caps.get(unit.adds_to or unit.name)
        return replace(unit, severity=Capped(unit.severity, cap)) if cap else unit

    def scaled(self, unit: Unit) -> Unit:
        """With its cap and the overrides, which every variant of the model repeats."""
        return self._overridden(self.capped(unit))

    def _overridden(self, unit: Unit, strict: bool = False) -> Unit:
        for scaling in self.scalings:
            unit = scaling.apply(unit, strict)
        return unit

    def stages(self, fits: Mapping[str, UnitFit], scenarios: Sequence[Placed]) -> dict[str, Model]:
        """The model as each source of information is added, with its units still independent."""
        units = [model_unit(fit.unit, fit.frequency, fit.own.law) for fit in fits.values()]
        stand_ins = [one.unit for one in scenarios if one.stands_in]
        title = "Internal losses" + (", and scenarios in their place" if stand_ins else "")
        stages = {title: [*units, *stand_ins]}

        def add(title: str, step: Callable[[Unit], Unit], more: Iterable[Unit] = ()) -> None:
            stages[title] = [*map(step, list(stages.values())[-1]), *more]

        if any(fit.external for fit in fits.values()):
            stages[WITH_EXTERNAL] = [*map(_blended, units, fits.values()), *stand_ins]
        if on_top := [one.unit for one in scenarios if not one.stands_in]:
            add("With scenarios on top", lambda unit: unit, on_top)
        if self.adjusts != "capital":
            add(
                f"With scores on {self.adjusts}",
                lambda unit: score_unit(unit, self.scores[unit.name], self.adjusts),
            )
        if self.caps:
            add(WITH_CAP, self.capped)
        if self.scalings:
            add(WITH_OVERRIDES, lambda unit: self._overridden(unit, strict=True))
        return {title: Model(tuple(members)) for title, members in stages.items()}


@dataclass(frozen=True, eq=False)
class Calibration:
    """A model together with the fits behind it, so that it can be built again from other fits."""

    model: Model
    fits: dict[str, UnitFit]
    assembly: Assembly = field(default_factory=Assembly)

    def having(self, changed: Mapping[str, Unit]) -> Model:
        """The model with these in place of the fitted units of the same names."""
        units = (
            unit if unit.adds_to else changed.get(unit.name, unit) for unit in self.model.units
        )
        return replace(self.model, units=tuple(units))

    def rebuilt(self, changed: Mapping[str, UnitFit]) -> Model:
        return self.having({name: self.assembly.unit_from(fit) for name, fit in changed.items()})


def _blended(unit: Unit, fit: UnitFit) -> Unit:
    if not (fit.external and (outside := fit.unit.external)):
        return unit
    blend = Blend(unit.severity, fit.external.law, outside.threshold, outside.weight)
    return replace(unit, severity=blend)
