"""Capital when the model is refitted to other data, or given other distributions."""

import datetime as dt
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.aggregation.coarse_fft import CoarseCapital
from oprisk_lib.distributions import Array, severity_from_spec
from oprisk_lib.errors import InputError, RunError
from oprisk_lib.fitting.tail_families import SHIFT, Priors
from oprisk_lib.fitting.units import UnitOfMeasure
from oprisk_lib.formats import Money
from oprisk_lib.model.refit import refit
from oprisk_lib.model.rivals import not_rejected
from oprisk_lib.model.stages import Stage

LAW, LARGEST, WINDOW = "Severity law", "Largest losses", "Window"
COLLECTION, TAIL = "Collection threshold", "Tail threshold"
PRIORS, CASCADE = "Priors", "Method"
REMOVED, PERCENTILES, FIRST_YEARS = (1, 3, 5), (25, 50), (1, 2)
DOUBLED = "The largest loss doubled"
NO_TAIL = "No distribution selected has a separate tail."

Change = Callable[[UnitOfMeasure], UnitOfMeasure]


@dataclass(frozen=True)
class Case:
    """Total capital after one change to a `driver`. If it is NaN, the `note` says why."""

    driver: str
    title: str
    car: float
    note: str = ""


def driver_title(driver: str) -> str:
    """results.json keeps the name that a release gave the choice of severity."""
    return "Severity distribution" if driver == LAW else driver


def without_largest(count: int) -> str:
    return "Without the largest " + ("loss" if count == 1 else f"{count} losses")


@dataclass(frozen=True, eq=False)
class Challenger:
    """Refits the model in the form that was selected. `start` and `end` are the data's window."""

    fitted: Stage
    gauge: CoarseCapital
    start: dt.date
    end: dt.date
    money: Money

    def largest_losses(self) -> list[Case]:
        """The largest of all the fitted units' losses, whichever unit they are in."""
        units = [fit.unit for fit in self.fitted.fits.values()]
        ranked = [
            (unit.amounts[place], unit.name, place)
            for unit in units
            for place in np.argsort(-unit.amounts, kind="stable")[: max(REMOVED)]
        ]
        ranked.sort(key=lambda loss: -loss[0])

        def change(count: int, factor: float, unit: UnitOfMeasure) -> UnitOfMeasure:
            if not (places := [place for _, name, place in ranked[:count] if name == unit.name]):
                return unit
            amounts = unit.amounts.astype(float)
            amounts[places] *= factor
            return unit.holding(unit.losses.assign(amount=amounts)[amounts > 0])

        changes = {without_largest(count): partial(change, count, 0) for count in REMOVED}
        changes[DOUBLED] = partial(change, 1, 2)
        return [self._refitted(LARGEST, title, one) for title, one in changes.items()]

    def collection_thresholds(self) -> list[Case]:
        """As if smaller losses had never been recorded."""

        def change(threshold: float, unit: UnitOfMeasure) -> UnitOfMeasure:
            if threshold <= unit.threshold:
                return unit
            outside = unit.external
            if outside and outside.threshold < threshold:
                outside = outside.above(threshold)
            kept = unit.losses[unit.amounts >= threshold]
            return unit.holding(kept, threshold=threshold, external=outside)

        every = [fit.unit.amounts for fit in self.fitted.fits.values()]
        amounts = np.percentile(np.concatenate(every), PERCENTILES).tolist() if every else []
        titles = {
            f"Raised to {self.money(amount)}, the {percentile}th percentile": amount
            for percentile, amount in zip(PERCENTILES, amounts, strict=False)
        }
        return [self._refitted(COLLECTION, t, partial(change, x)) for t, x in titles.items()]

    def tail_thresholds(self) -> list[Case]:
        """Upwards only: the search keeps the lowest that fits, so the tests rejected any lower."""
        if not any(fit.own.tail for fit in self.fitted.fits.values()):
            return [Case(TAIL, "Raised", np.nan, NO_TAIL)]
        sizes = {"Raised past a quarter of the tail": 0.75, "Raised past half of the tail": 0.5}
        return [self._refitted(TAIL, title, lambda unit: unit, x) for title, x in sizes.items()]

    def priors(self) -> list[Case]:
        """The same losses, weighed with other beliefs."""
        changes: dict[str, Callable[[Priors], Priors]] = {
            "With flat priors": Priors.flat,
            "With lighter priors": lambda priors: priors.heavier(1 / SHIFT),
            "With heavier priors": lambda priors: priors.heavier(SHIFT),
        }

        def change(believe: Callable[[Priors], Priors], unit: UnitOfMeasure) -> UnitOfMeasure:
            other = unit.severity.model_copy(update={"priors": believe(unit.severity.priors)})
            return replace(unit, severity=other) if other.weighs else unit

        return [self._refitted(PRIORS, t, partial(change, one)) for t, one in changes.items()]

    def windows(self) -> list[Case]:
        def change(start: dt.date, end: dt.date, unit: UnitOfMeasure) -> UnitOfMeasure:
            return unit.during(pd.Timestamp(start), pd.Timestamp(end + dt.timedelta(1)))

        spans = {
            "Without the first " + ("year" if years == 1 else f"{years} years"): (
                _moved(self.start, years),
                self.end,
            )
            for years in FIRST_YEARS
        }
        spans["Without the last year"] = self.start, _moved(self.end, -1)
        return [self._refitted(WINDOW, t, partial(change, *span)) for t, span in spans.items()]

    def under_rival(self, name: str, rivals: list[dict[str, Any]], table: pd.DataFrame) -> Array:
        """The total with each of one unit's `rivals` that was not rejected, and otherwise NaN."""
        totals = np.full(len(rivals), np.nan)
        for row in not_rejected(table).index:
            totals[row] = self._under_laws("", {name: rivals[row]}).car
        return totals

    def rival_laws(
        self, rivals: Mapping[str, list[dict[str, Any]]], tables: Mapping[str, pd.DataFrame]
    ) -> list[Case]:
        """Every unit at once under its lowest, and its highest, severity of those not rejected."""
        cases = []
        for word, end in (("lowest", 0), ("highest", -1)):
            laws = {n: rivals[n][not_rejected(table).index[end]] for n, table in tables.items()}
            title = f"Every unit under its {word} distribution"
            if len(laws) == 1:
                title = f"The {word}: " + next(iter(laws.values()))["title"]
            cases.append(self._under_laws(title, laws))
        return cases

    def _under_laws(self, title: str, rivals: Mapping[str, dict[str, Any]]) -> Case:
        changed = {
            name: self.fitted.fits[name].having(severity_from_spec(rival["spec"]))
            for name, rival in rivals.items()
            if not rival["chosen"]
        }
        return measured(LAW, title, lambda: self.gauge(self.fitted.rebuilt(changed)))

    def _refitted(self, driver: str, title: str, change: Change, tail_size: float = 1) -> Case:
        """A unit that cannot be refitted keeps its distributions, and the case says so."""
        fits = self.fitted.fits
        units = {name: change(fit.unit) for name, fit in fits.items()}
        touched = {name: unit for name, unit in units.items() if unit is not fits[name].unit}
        if tail_size != 1:
            touched = {name: fit.unit for name, fit in fits.items() if fit.own.tail}
        result, built = refit(fits, touched, tail_size=tail_size), {}
        faults = dict(result.faults)
        for name, (fit,) in result.fits.items():
            try:
                built[name] = self.fitted.builder.unit_from(fit)
            except InputError as error:
                faults[name] = str(error).removeprefix(f"{name}: ")
        first, reason = next(iter(faults.items()), ("", "No fitted unit is affected."))
        if not built:
            return Case(driver, title, np.nan, f"{first}: " * (len(faults) > 1) + reason)
        kept = f"{formats.plural(len(faults), 'unit')} not refitted. {first}: {reason}"
        compute = partial(self.gauge, self.fitted.having(built))
        return measured(driver, title, compute, kept * bool(faults))


def measured(driver: str, title: str, compute: Callable[[], float], note: str = "") -> Case:
    try:
        return Case(driver, title, compute(), note)
    except (InputError, RunError) as error:
        return Case(driver, title, np.nan, str(error))


def _moved(day: dt.date, years: int) -> dt.date:
    return (pd.Timestamp(day) + pd.DateOffset(years=years)).date()
