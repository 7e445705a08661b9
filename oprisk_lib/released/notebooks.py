"""What only the notebooks of format 1 ask of the library.

They assemble the model in their own cells, and hand it on as dictionaries.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from oprisk_lib.aggregation import Model
from oprisk_lib.capital.measures import MEASURE_TITLES
from oprisk_lib.distributions import frequency_from_spec, severity_from_spec
from oprisk_lib.errors import InputError
from oprisk_lib.fitting import Selection, tail_benchmark
from oprisk_lib.fitting.units import UnitOfMeasure
from oprisk_lib.model.calibration import Assembly, Calibration, ChosenSeverity, UnitFit
from oprisk_lib.model.workings import Workings
from oprisk_lib.released.editions import HOW_TO_UPGRADE, require_released_methods
from oprisk_lib.report.tables.fits import parameters
from oprisk_lib.validation.cases import Case
from oprisk_lib.validation.rivals import rivals_of
from oprisk_lib.validation.sensitivity import DEPENDENCE, NUMERICAL, Range


def numerical_range(model: Model, simulation: Mapping[str, Any], level: float) -> Range:
    """The band of the engine that gave the headline, from what the simulation chapter saved."""
    if model.dependence.is_copula:
        band = next(row for row in simulation["published"]["levels"] if row["level"] == level)
    else:
        wanted = MEASURE_TITLES["car"], "FFT" if simulation["engine"] == "fft" else "Monte Carlo"
        band = next(r for r in simulation["engines"] if (r["measure"], r["engine"]) == wanted)
    return Range(NUMERICAL, band["low"], band["high"])


class Fitted(Calibration):
    """The model that those notebooks saved, with the fits that they saved beside it."""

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
        fits, assembly = {}, Assembly(scores, adjusts)
        for name, unit in units.items():
            saved, outside = severities[name], None
            own = ChosenSeverity(severity_from_spec(saved["law"]), saved["candidate"])
            if saved["external"]:
                law = severity_from_spec(saved["external"])
                outside = ChosenSeverity(law, saved["external_candidate"])
            fits[name] = UnitFit(unit, frequency_from_spec(frequencies[name]["law"]), own, outside)
        fitted = cls(model, fits, assembly)
        require_one_model(model.spec()["units"], fitted.rebuilt(fits).spec()["units"], "fits")
        return fitted

    @property
    def laws(self) -> dict[str, UnitFit]:
        return self.fits


def require_one_model(used: Any, other: Any, source: str) -> None:
    """Stop if what a chapter has `used` is not what the earlier ones handed on."""
    if not _alike(used, other):
        raise InputError(
            "This run's figures would come from two models: a cell has changed the model, and not "
            f"the {source} that the earlier chapters saved. Undo that edit, and make it with "
            f"run.adopt(run.fitted.scaled(...)) or forced(...). {HOW_TO_UPGRADE}"
        )


def _alike(one: Any, other: Any) -> bool:
    """But for the last bits, which reading a model's form can move."""
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_alike(one[key], other[key]) for key in one)
    if isinstance(one, list) and isinstance(other, list):
        return one == other or (len(one) == len(other) and all(map(_alike, one, other)))
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=1e-9)
    return bool(one == other)


def dependence_cases(published: Mapping[str, Any]) -> list[Case]:
    """Capital under each method, as the simulation chapter computed it."""
    return [
        Case(DEPENDENCE, row["title"], row["car"])
        for row in published.get("dependence", {}).get("methods", [])
    ]


def handed_on(chapter: str, work: Workings) -> dict[str, Any]:
    """The model as the "severity" or the "frequency" chapter of format 1 saved it."""
    plan, fits = work.plan, work.fits
    units = plan.fitted | {plan.whole.name: plan.whole}
    select = fits.severity if chapter == "severity" else fits.frequency
    saved: dict[str, dict[str, Any]] = {}
    for name, unit in units.items():
        selection: Selection[Any] = select(unit)
        saved[name] = {
            "law": selection.law.spec(),
            "title": selection.chosen.title,
            "parameters": parameters(selection.fit, errors=False),
        }
        if chapter == "severity":
            outside = fits.chosen(unit).external
            saved[name] |= {
                "candidate": selection.chosen.name,
                "external": outside and outside.law.spec(),
                "external_candidate": outside and outside.candidate,
            }
            if name in plan.fitted:
                benchmark = tail_benchmark(unit.sample, unit.severity, unit.fit_tests)
                saved[name]["rivals"] = rivals_of(selection, benchmark)
    if chapter == "severity":
        return {"units": saved}
    return {
        "units": saved,
        "stages": {title: model.spec() for title, model in work.stages.items()},
        "recorded": Model(tuple(map(work.assembly.scaled, work.recorded.units))).spec(),
        "top_down": work.top_down and work.top_down.spec(),
    }


def _has_new_methods(work: Workings) -> bool:
    return work.weighs or bool(work.assembly.caps) or any(u.rate for u in work.plan.units.values())


def require_adopted(chapter: str, results: Mapping[str, Any], work: Workings, is_new: bool) -> None:
    """Stop a dictionary, saved in a run that has a fitted model, from being of another model."""
    ours: dict[str, Any] = {}
    if chapter in ("severity", "frequency") and results.keys() - {"published", "findings"}:
        ours = handed_on(chapter, work)
    elif chapter == "simulation":
        ours = {"model": work.model.spec(), "measures": asdict(work.measures)}
    elif chapter in ("validation", "sensitivity") and is_new and _has_new_methods(work):
        require_released_methods(work.study)
    elif chapter in ("validation", "sensitivity") and is_new and work.assembly.scalings:
        raise InputError(
            f"This run's figures would come from two models: the {chapter} chapter is of an "
            f"earlier version, which does not repeat an override. {HOW_TO_UPGRADE}"
        )
    for key in ours.keys() & results.keys():
        require_one_model(results[key], json.loads(json.dumps(ours[key])), "model")
