"""From the distributions fitted to each unit to the model that is aggregated.

The study's model and every variant of it are put together here, by the same steps.
"""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from oprisk_lib.aggregation import Model, Unit
from oprisk_lib.capital.adjustments import adjust_unit, score_unit
from oprisk_lib.capital.basis import model_unit
from oprisk_lib.capital.scenarios import Placed
from oprisk_lib.distributions import Blend, Capped, Frequency, Severity, Splice
from oprisk_lib.fitting.posterior import SeverityPosterior
from oprisk_lib.fitting.rate import Rate
from oprisk_lib.fitting.settings import LEAST_SQUARES, MOMENTS, WEIGHED
from oprisk_lib.fitting.units import UnitOfMeasure
from oprisk_lib.model.overrides import Scaling

# The sources of information, in the order in which a model takes them in.
StageId = Literal["internal", "external", "experts", "scenarios", "scores", "overrides", "cap"]


@dataclass(frozen=True, eq=False)
class ChosenSeverity:
    """A severity and the name of the candidate that it was fitted as.

    `tails` is the posterior behind it, if it is a model average.
    """

    distribution: Severity
    candidate: str
    tails: SeverityPosterior | None = None

    @classmethod
    def averaged(cls, tails: SeverityPosterior) -> "ChosenSeverity":
        """The model average of a posterior over tails."""
        return cls(tails.distribution, WEIGHED, tails)

    @property
    def tails_take_external(self) -> bool:
        """Whether external losses have updated the posterior."""
        return bool(self.tails and self.tails.without_experts.before)

    @property
    def least_squares(self) -> bool:
        """Whether it was fitted by least squares."""
        return self.candidate.endswith(LEAST_SQUARES)

    @property
    def moments(self) -> bool:
        """Whether it was fitted by moments."""
        return self.candidate.endswith(MOMENTS)

    @property
    def tail(self) -> Severity | None:
        """Its tail, if it has one. Above a shared splice point, a unit can have no body."""
        if isinstance(self.distribution, Splice):
            return self.distribution.components[1]
        if "+" not in self.candidate:
            return None
        # Weighted by amount, a tail can come to nothing. The body that is left has an upper end.
        spec = self.distribution.spec()
        is_body = "amounts" in spec or np.isfinite(spec.get("upper", np.inf))
        return None if is_body else self.distribution

    @property
    def tail_key(self) -> str:
        """A text that is equal for the severities that share a tail."""
        return json.dumps(self.tail.spec()) if self.tail else ""


@dataclass(frozen=True, eq=False)
class UnitFit:
    """What was fitted to a unit's losses above its threshold, and to its external losses.

    A `rate` takes the place of the unit's own, as in a replicate.
    """

    unit: UnitOfMeasure
    frequency: Frequency
    severity: ChosenSeverity
    external: ChosenSeverity | None = None
    rate: Rate | None = None

    def having(
        self, severity: Severity, external: Severity | None = None, **more: Any
    ) -> "UnitFit":
        """The same candidates with other parameters, and with `more` fields replaced."""
        if self.external and external:
            more["external"] = replace(self.external, distribution=external)
        return replace(self, severity=replace(self.severity, distribution=severity), **more)

    def without_experts(self) -> "UnitFit":
        """As it was before expert estimates updated the posterior."""
        tails = self.severity.tails
        if not tails:
            return self
        return replace(self, severity=ChosenSeverity.averaged(tails.without_experts))

    def internal(self) -> "UnitFit":
        """From the bank's own losses alone."""
        tails = self.severity.tails
        severity = ChosenSeverity.averaged(tails.internal) if tails else self.severity
        return replace(self, severity=severity, external=None)


@dataclass(frozen=True, eq=False)
class UnitBuilder:
    """Makes a model's units from fits, applying scores, then overrides, then any cap on a loss.

    `scores` has each unit's factor, which acts on what the study `adjusts`.
    """

    scores: Mapping[str, float] = field(default_factory=dict)
    adjusts: str = "capital"
    scalings: Sequence[Scaling] = ()
    caps: Mapping[str, float] = field(default_factory=dict)

    def unit_from(self, fit: UnitFit) -> Unit:
        """The unit after every step. Counts with no rate to scale are approximated, not refused."""
        built = model_unit(fit.unit, fit.frequency, fit.severity.distribution, rate=fit.rate)
        return self.finished(_blended(built, fit))

    def finished(self, unit: Unit) -> Unit:
        """With its score, the overrides and its cap."""
        return self.scaled(adjust_unit(unit, self.scores.get(unit.name, 1.0), self.adjusts))

    def capped(self, unit: Unit) -> Unit:
        """With the cap on a single loss that its part has, if any."""
        cap = self.caps.get(unit.adds_to or unit.name)
        return replace(unit, severity=Capped(unit.severity, cap)) if cap else unit

    def scaled(self, unit: Unit) -> Unit:
        """With the overrides, and then its cap, which no override may lift."""
        return self.capped(self._overridden(unit))

    def _overridden(self, unit: Unit, strict: bool = False) -> Unit:
        for scaling in self.scalings:
            unit = scaling.apply(unit, strict)
        return unit

    def stages(
        self, fits: Mapping[str, UnitFit], scenarios: Sequence[Placed]
    ) -> dict[StageId, "Stage"]:
        """The model as each source of information is added, with its units still independent."""
        stand_ins = [one for one in scenarios if one.stands_in]
        on_top = [one for one in scenarios if not one.stands_in]
        stages: dict[StageId, Stage] = {}

        def from_fits(title: str, change: Callable[[UnitFit], UnitFit]) -> Stage:
            changed = {name: change(fit) for name, fit in fits.items()}
            units = (*map(UnitBuilder().unit_from, changed.values()), *_units(stand_ins))
            return Stage(Model(units), changed, title=title, scenarios=stand_ins)

        def from_last(
            title: str, change: Callable[[Unit], Unit], more: Sequence[Placed] = (), **steps: Any
        ) -> Stage:
            last = list(stages.values())[-1]
            model = Model((*map(change, last.model.units), *_units(more)))
            builder = replace(last.builder, **steps)
            return Stage(model, last.fits, builder, title, [*last.scenarios, *more])

        title = "Internal losses, and scenarios in their place" if stand_ins else "Internal losses"
        stages["internal"] = from_fits(title, UnitFit.internal)
        if any(one.external or one.severity.tails_take_external for one in fits.values()):
            stages["external"] = from_fits("With external losses", UnitFit.without_experts)
        if any(one.severity.tails and one.unit.expert_estimates for one in fits.values()):
            stages["experts"] = from_fits("With scenarios as evidence", lambda fit: fit)
        if on_top:
            stages["scenarios"] = from_last("With scenarios on top", lambda unit: unit, on_top)
        if self.adjusts != "capital":
            stages["scores"] = from_last(
                f"With scores on {self.adjusts}",
                lambda unit: score_unit(unit, self.scores[unit.name], self.adjusts),
                scores=self.scores,
                adjusts=self.adjusts,
            )
        if self.scalings:
            overridden = partial(self._overridden, strict=True)
            stages["overrides"] = from_last(
                "With the overrides", overridden, scalings=self.scalings
            )
        if self.caps:
            stages["cap"] = from_last("With single losses capped", self.capped, caps=self.caps)
        return stages


@dataclass(frozen=True, eq=False)
class Stage:
    """A model together with the fits and scenarios behind it, so that it can be built again.

    The model's units are those of the `fits`, and then those of the `scenarios`.
    """

    model: Model
    fits: dict[str, UnitFit]
    builder: UnitBuilder = field(default_factory=UnitBuilder)
    title: str = ""
    scenarios: Sequence[Placed] = ()

    def having(self, changed: Mapping[str, Unit]) -> Model:
        """The model with these in place of the fitted units of the same names."""
        units = (
            unit if unit.adds_to else changed.get(unit.name, unit) for unit in self.model.units
        )
        return replace(self.model, units=tuple(units))

    def rebuilt(
        self, changed: Mapping[str, UnitFit], scenarios: Mapping[int, Unit] | None = None
    ) -> Model:
        """The model with the units of the same names built from these fits.

        `scenarios` has new units for some scenarios, by position, before scores, overrides or caps.
        """
        model = self.having({name: self.builder.unit_from(fit) for name, fit in changed.items()})
        units = list(model.units)
        for position, unit in (scenarios or {}).items():
            units[len(self.fits) + position] = self.builder.finished(unit)
        return replace(model, units=tuple(units))


def _units(scenarios: Iterable[Placed]) -> list[Unit]:
    return [one.unit for one in scenarios]


def _blended(unit: Unit, fit: UnitFit) -> Unit:
    outside = fit.unit.external
    if not (fit.external and outside):
        return unit
    blend = Blend(unit.severity, fit.external.distribution, outside.threshold, outside.weight)
    return replace(unit, severity=blend)
