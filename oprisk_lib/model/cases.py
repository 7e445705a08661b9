"""Sensitivity cases: capital after a refit to other data, under other severities, or in stress."""

import datetime as dt
import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from oprisk_lib import formats
from oprisk_lib.aggregation import Unit
from oprisk_lib.aggregation.coarse_fft import CoarseCapital
from oprisk_lib.capital.adjustments import adjust_unit
from oprisk_lib.capital.basis import has_rate
from oprisk_lib.capital.scenarios import Placed
from oprisk_lib.distributions import Array, Capped, Poisson, Severity, severity_from_spec
from oprisk_lib.distributions.base import integrate
from oprisk_lib.errors import InputError, RunError
from oprisk_lib.fitting.experts import ExpertEstimate
from oprisk_lib.fitting.tail_families import NOTABLE_LAWSUITS, SHIFT, Priors
from oprisk_lib.fitting.units import UnitOfMeasure
from oprisk_lib.formats import Money
from oprisk_lib.model.challengers import not_rejected
from oprisk_lib.model.refit import refit
from oprisk_lib.model.scenarios import expert_estimates
from oprisk_lib.model.stages import Stage


class Driver(StrEnum):
    """What a case changes. The values are the ids that `results.json` stores, so they are fixed."""

    NUMERICAL = "Numerical error"
    PARAMETERS = "Parameter uncertainty"
    PARAMETERS_AND_FORM = "Parameters, threshold and form"
    SEVERITY = "Severity law"
    PRIORS = "Priors"
    CASCADE = "Method"
    DEPENDENCE = "Dependence"
    CAP = "Cap on a loss"
    SCENARIOS = "Scenarios"
    LARGEST_LOSSES = "Largest losses"
    COLLECTION_THRESHOLD = "Collection threshold"
    TAIL_THRESHOLD = "Tail threshold"
    WINDOW = "Window"
    RATE = "Number of losses"
    SIZE = "Size of losses"
    TAIL_WEIGHT = "Weight of the tail"
    LEVEL = "Confidence level"

    @property
    def label(self) -> str:
        """Its name in the report."""
        return "Severity distribution" if self is Driver.SEVERITY else self.value


DATA_DRIVERS = (
    Driver.LARGEST_LOSSES,
    Driver.COLLECTION_THRESHOLD,
    Driver.TAIL_THRESHOLD,
    Driver.WINDOW,
)
# A stored case is known by its driver and title. These are looked up, so they are fixed too.
WITHOUT_LARGEST = "Without the largest loss"
LARGEST_DOUBLED = "The largest loss doubled"
WITHOUT_LAWSUITS = "With no second population"
CAP_LIFTED = "Without the cap on a single loss"

REMOVED_LOSSES = {
    WITHOUT_LARGEST: 1,
    "Without the largest 3 losses": 3,
    "Without the largest 5 losses": 5,
}
COLLECTION_PERCENTILES = (25, 50)
FARTHEST_SURVIVAL = 1e-12
MOST_SCENARIOS = 50  # Beyond the largest of them, scenarios are only left out together.


@dataclass(frozen=True)
class Case:
    """Total capital, `car`, after one change. If it is NaN, the `note` says why."""

    driver: Driver
    title: str
    car: float
    note: str = ""

    @classmethod
    def computed(
        cls, driver: Driver, title: str, capital: Callable[[], float], note: str = ""
    ) -> "Case":
        """Return the case with the result of `capital()`, or with the reason that it has none."""
        try:
            return cls(driver, title, capital(), note)
        except (InputError, RunError) as error:
            return cls(driver, title, np.nan, str(error))


NO_SEPARATE_TAIL = Case(
    Driver.TAIL_THRESHOLD, "Raised", np.nan, "No distribution selected has a separate tail."
)


@dataclass(frozen=True)
class Range:
    """The least and the most capital that a `driver` gives, the model's figure included."""

    driver: Driver
    low: float
    high: float

    @property
    def ratio(self) -> float:
        """The upper end over the lower. It is 1 if the driver does not move capital."""
        if self.low:
            return self.high / self.low
        return np.inf if self.high else 1.0


def ranges_of(cases: Iterable[Case], car: float) -> list[Range]:
    """Return a range for each driver that has a case with a figure. `car` is the model's."""
    figures: dict[Driver, list[float]] = {}
    for case in cases:
        if not np.isnan(case.car):
            figures.setdefault(case.driver, [car]).append(case.car)
    return [Range(driver, min(capital), max(capital)) for driver, capital in figures.items()]


@dataclass(frozen=True)
class ScenarioCases:
    """Capital `without` a scenario that is `placed` in the model, and with `larger` amounts."""

    placed: Placed
    without: Case
    larger: Case


@dataclass(frozen=True, eq=False)
class Variants:
    """Makes the cases of one model. Each keeps the selected form, and repeats the overrides.

    Attributes
    ----------
    stage
        The model, together with its fits.
    capital_of
        Gives the capital of a model that is like this one.
    start, end
        The first and last days of the data's window.
    money
        Writes the amounts in titles.
    """

    stage: Stage
    capital_of: CoarseCapital
    start: dt.date
    end: dt.date
    money: Money

    # Refits to other data.

    def largest_losses(self) -> list[Case]:
        """Remove the largest losses, whichever fitted units they are in, or double the largest."""
        ranked = [
            (fit.unit.amounts[row], name, row)
            for name, fit in self.stage.fits.items()
            for row in np.argsort(-fit.unit.amounts, kind="stable")[: max(REMOVED_LOSSES.values())]
        ]
        ranked.sort(key=lambda loss: -loss[0])

        def scale_largest(count: int, factor: float, unit: UnitOfMeasure) -> UnitOfMeasure:
            rows = [row for _, name, row in ranked[:count] if name == unit.name]
            if not rows:
                return unit
            amounts = unit.amounts.astype(float)
            amounts[rows] *= factor
            return unit.holding(unit.losses.assign(amount=amounts)[amounts > 0])

        changes = {title: partial(scale_largest, n, 0) for title, n in REMOVED_LOSSES.items()}
        changes[LARGEST_DOUBLED] = partial(scale_largest, 1, 2)
        return [
            self.refitted(Driver.LARGEST_LOSSES, title, change) for title, change in changes.items()
        ]

    def collection_thresholds(self) -> list[Case]:
        """Raise the collection threshold, as if smaller losses had never been recorded."""
        if not self.stage.fits:
            return []

        def truncate(threshold: float, unit: UnitOfMeasure) -> UnitOfMeasure:
            if threshold <= unit.threshold:
                return unit
            external = unit.external
            if external and external.threshold < threshold:
                external = external.above(threshold)
            kept = unit.losses[unit.amounts >= threshold]
            return unit.holding(kept, threshold=threshold, external=external)

        amounts = np.concatenate([fit.unit.amounts for fit in self.stage.fits.values()])
        cases = []
        for percentile in COLLECTION_PERCENTILES:
            threshold = float(np.percentile(amounts, percentile))
            title = f"Raised to {self.money(threshold)}, the {percentile}th percentile"
            change = partial(truncate, threshold)
            cases.append(self.refitted(Driver.COLLECTION_THRESHOLD, title, change))
        return cases

    def tail_thresholds(self) -> list[Case]:
        """Raise each splice point. None is lowered, as the tests rejected every lower one."""
        spliced = {name: fit.unit for name, fit in self.stage.fits.items() if fit.severity.tail}
        if not spliced:
            return [NO_SEPARATE_TAIL]
        kept = {"Raised past a quarter of the tail": 0.75, "Raised past half of the tail": 0.5}
        return [
            self._refit(Driver.TAIL_THRESHOLD, title, spliced, tail_size=share)
            for title, share in kept.items()
        ]

    def windows(self) -> list[Case]:
        """Leave out the first year of the data, the first two, or the last."""

        def restrict(first: int, last: int, unit: UnitOfMeasure) -> UnitOfMeasure:
            start = pd.Timestamp(self.start) + pd.DateOffset(years=first)
            end = pd.Timestamp(self.end) - pd.DateOffset(years=last)
            return unit.during(start, end + dt.timedelta(days=1))

        changes = {
            "Without the first year": partial(restrict, 1, 0),
            "Without the first 2 years": partial(restrict, 2, 0),
            "Without the last year": partial(restrict, 0, 1),
        }
        return [self.refitted(Driver.WINDOW, title, change) for title, change in changes.items()]

    def priors(self) -> list[Case]:
        """Average the tails again, under flat, lighter and heavier priors, and with no lawsuits."""

        def with_priors(alter: Callable[[Priors], Priors], unit: UnitOfMeasure) -> UnitOfMeasure:
            settings = unit.severity.model_copy(update={"priors": alter(unit.severity.priors)})
            return replace(unit, severity=settings) if settings.is_averaged else unit

        alterations: dict[str, Callable[[Priors], Priors]] = {
            "With flat priors": Priors.flat,
            "With lighter priors": lambda priors: priors.heavier(1 / SHIFT),
            "With heavier priors": lambda priors: priors.heavier(SHIFT),
        }
        posteriors = [fit.severity.tails for fit in self.stage.fits.values() if fit.severity.tails]
        if any(one.lawsuit_weight >= NOTABLE_LAWSUITS for one in posteriors):
            alterations[WITHOUT_LAWSUITS] = Priors.without_lawsuits
        return [
            self.refitted(Driver.PRIORS, title, partial(with_priors, alter))
            for title, alter in alterations.items()
        ]

    def refitted(
        self, driver: Driver, title: str, change: Callable[[UnitOfMeasure], UnitOfMeasure]
    ) -> Case:
        """Apply `change` to each fitted unit, and refit those for which it returns another unit."""
        changed = {}
        for name, fit in self.stage.fits.items():
            unit = change(fit.unit)
            if unit is not fit.unit:
                changed[name] = unit
        return self._refit(driver, title, changed)

    def _refit(
        self, driver: Driver, title: str, units: dict[str, UnitOfMeasure], tail_size: float = 1
    ) -> Case:
        """A unit that cannot be refitted keeps its distributions, and the case says so."""
        result = refit(self.stage.fits, units, tail_size=tail_size)
        faults = dict(result.faults)
        rebuilt = {}
        for name, (fit,) in result.fits.items():
            try:
                rebuilt[name] = self.stage.builder.unit_from(fit)
            except InputError as error:
                faults[name] = str(error).removeprefix(f"{name}: ")

        name, reason = next(iter(faults.items()), ("", "No fitted unit is affected."))
        if not rebuilt:
            return Case(driver, title, np.nan, f"{name}: {reason}" if len(faults) > 1 else reason)
        note = ""
        if faults:
            note = f"{formats.plural(len(faults), 'unit')} not refitted. {name}: {reason}"
        model = self.stage.having(rebuilt)
        return Case.computed(driver, title, lambda: self.capital_of(model), note)

    # Scenarios.

    @cached_property
    def by_scenario(self) -> list[ScenarioCases]:
        """The cases of each scenario that adds losses, the largest first."""

        def size(position: int) -> float:
            one = self.stage.scenarios[position]
            return one.loss_at(self.capital_of.level) + one.rate * (one.scenario.typical_loss or 0)

        cases = []
        positions = sorted(range(len(self.stage.scenarios)), key=size, reverse=True)
        for position in positions[:MOST_SCENARIOS]:
            one = self.stage.scenarios[position]
            name, factor = f"the scenario “{one.scenario.name}”", one.scenario.within or 1.0
            title = f"Without {name}{' and its unit' if one.stands_in else ''}"
            larger = self._with_scenarios(
                f"With {name} {factor:g} times as large",
                {position: adjust_unit(one.unit, factor, "severity")},
            )
            cases.append(ScenarioCases(one, self._without_scenarios(title, [position]), larger))
        return cases

    @cached_property
    def without_scenarios(self) -> Case | None:
        """Leave out all the scenarios that add losses. None unless there are several."""
        scenarios = self.stage.scenarios
        if len(scenarios) < 2:
            return None
        title = f"Without the {len(scenarios):,} scenarios that add losses"
        if any(one.stands_in for one in scenarios):
            title += " or stand in for units"
        return self._without_scenarios(title, range(len(scenarios)))

    def scenarios(self) -> list[Case]:
        """Every case on scenarios, including each expert's estimate left out."""

        def without(estimate: ExpertEstimate, unit: UnitOfMeasure) -> UnitOfMeasure:
            kept = tuple(one for one in unit.expert_estimates if one != estimate)
            return unit if kept == unit.expert_estimates else replace(unit, expert_estimates=kept)

        cases = [case for one in self.by_scenario for case in (one.without, one.larger)]
        if self.without_scenarios:
            cases.append(self.without_scenarios)
        units = {name: fit.unit for name, fit in self.stage.fits.items() if fit.severity.tails}
        for estimate in expert_estimates(units)[:MOST_SCENARIOS]:
            title = f"Without the expert's estimate “{estimate.name}”"
            cases.append(self.refitted(Driver.SCENARIOS, title, partial(without, estimate)))
        return cases

    def _without_scenarios(self, title: str, positions: Iterable[int]) -> Case:
        never = {
            at: replace(self.stage.scenarios[at].unit, frequency=Poisson(0.0)) for at in positions
        }
        return self._with_scenarios(title, never)

    def _with_scenarios(self, title: str, units: Mapping[int, Unit]) -> Case:
        def capital() -> float:
            model = self.stage.rebuilt({}, units)
            coarse = self.capital_of(model)
            # The grid was chosen for the scenarios, and can be too coarse for what is left.
            return coarse if coarse > self.capital_of.car / 2 else self.capital_of.exactly(model)

        return Case.computed(Driver.SCENARIOS, title, capital)

    # Other severities. Each table of `challengers` is a result of `challenger_capital`.

    def total_by_challenger(self, name: str, challengers: pd.DataFrame) -> pd.Series:
        """Return total capital with each of one unit's challengers, or NaN if it was rejected."""
        totals = pd.Series(np.nan, challengers.index)
        for row, challenger in not_rejected(challengers).iterrows():
            totals[row] = self._with_severities("", {name: challenger}).car
        return totals

    def extreme_severities(self, challengers: Mapping[str, pd.DataFrame]) -> list[Case]:
        """Give all units at once their lowest severity of those not rejected, and their highest."""
        cases = []
        for extreme, row in (("lowest", 0), ("highest", -1)):
            picked = {name: not_rejected(table).iloc[row] for name, table in challengers.items()}
            title = f"Every unit under its {extreme} distribution"
            if len(picked) == 1:
                (challenger,) = picked.values()
                title = f"The {extreme}: {challenger['title']}"
            cases.append(self._with_severities(title, picked))
        return cases

    def _with_severities(self, title: str, challengers: Mapping[str, pd.Series]) -> Case:
        fits = {
            name: self.stage.fits[name].having(severity_from_spec(challenger["spec"]))
            for name, challenger in challengers.items()
            if not challenger["chosen"]
        }
        return Case.computed(
            Driver.SEVERITY, title, lambda: self.capital_of(self.stage.rebuilt(fits))
        )

    # Stresses.

    def stress_grid(
        self, rates: Iterable[float], driver: Driver, changes: Iterable[float]
    ) -> pd.DataFrame:
        """Stress every fitted unit at once, and leave the scenarios as they are.

        Parameters
        ----------
        rates
            Relative changes in the number of losses, such as 0.1.
        driver, changes
            `Driver.SIZE` or `Driver.TAIL_WEIGHT`, and the relative changes in it.

        Returns
        -------
        DataFrame
            A `Case` for each of `rates`, down, and each of `changes`, across. Both include 0.
        """
        units = [
            unit
            for unit in self.stage.model.units
            if unit.name in self.stage.fits and not unit.adds_to
        ]
        rates = sorted({0.0, *rates})
        grid: dict[float, list[Case]] = {}
        for change in sorted({0.0, *changes}):
            if driver is Driver.TAIL_WEIGHT and change:
                stressed = [self._with_stretched_tail(unit, 1 + change) for unit in units]
            else:
                stressed = [adjust_unit(unit, 1 + change, "severity") for unit in units]
            grid[change] = [
                Case.computed(
                    driver if change else Driver.RATE,
                    _stress_title(change or rate),
                    partial(self._capital_at_rate, stressed, 1 + rate),
                )
                for rate in rates
            ]
        return pd.DataFrame(grid, rates)

    def _with_stretched_tail(self, unit: Unit, power: float) -> Unit:
        builder = self.stage.builder
        median = float(np.median(self.stage.fits[unit.name].unit.amounts))
        for scaling in builder.scalings:
            if scaling.covers(unit.name):
                median *= scaling.severity
        severity: Severity = Stretched(unit.severity, median, power)
        if unit.name in builder.caps:
            severity = Capped(severity, float(unit.severity.isf(0.0)))
        return replace(unit, severity=severity)

    def _capital_at_rate(self, units: list[Unit], factor: float) -> float:
        """Return capital with `factor` times as many losses.

        A frequency with no rate to scale, such as an empirical one, is replaced by another family.
        The effect of that replacement alone is divided out.
        """

        def capital(changed: list[Unit]) -> float:
            return self.capital_of(self.stage.having({unit.name: unit for unit in changed}))

        stressed = [adjust_unit(unit, factor, "frequency") for unit in units]
        replaced = [
            old if has_rate(old.frequency, factor) else adjust_unit(new, 1 / factor, "frequency")
            for old, new in zip(units, stressed, strict=True)
        ]
        if all(map(operator.is_, replaced, units)):
            return capital(stressed)
        unstressed = capital(replaced)
        return capital(stressed) * capital(units) / unstressed if unstressed else capital(stressed)


def _stress_title(change: float) -> str:
    is_whole_percent = round(100 * change, 9) % 1 == 0
    return formats.change(change, 0 if is_whole_percent else 1)


@dataclass(frozen=True)
class Stretched(Severity):
    """A severity with a heavier or lighter tail: x above `pivot` becomes pivot (x / pivot)^power.

    That multiplies a lognormal's sigma, or a Pareto tail's shape, by `power`.
    """

    severity: Severity
    pivot: float
    power: float

    @np.errstate(over="ignore")
    def _stretch(self, x: ArrayLike, power: float) -> Array:
        x = np.asarray(x, float)
        return np.where(x > self.pivot, self.pivot * np.maximum(x / self.pivot, 1) ** power, x)

    def logpdf(self, x: ArrayLike) -> Array:
        """Return the log density at `x`."""
        original = self._stretch(x, 1 / self.power)
        slope = np.where(original > self.pivot, original / np.asarray(x) / self.power, 1)
        return self.severity.logpdf(original) + np.log(slope)

    def logsf(self, x: ArrayLike) -> Array:
        """Return log P(X > x)."""
        return self.severity.logsf(self._stretch(x, 1 / self.power))

    def isf(self, q: ArrayLike) -> Array:
        """Return the amount that is exceeded with probability `q`."""
        return self._stretch(self.severity.isf(q), self.power)

    @cached_property
    def _far_quantiles(self) -> Array:
        return self.isf(FARTHEST_SURVIVAL * np.exp([1.0, 0.0]))

    def mean_above(self, x: float) -> float:
        """Return E[X; X > x]: by quadrature, and as a power law beyond the farthest quantile."""
        near, far = self._far_quantiles
        shape = float(np.log(far / near))
        if not shape < 1:
            return np.inf
        end = max(far, x)
        pieces = np.geomspace(self.pivot * 1e-9, end, 1000)
        area = integrate(self.sf, np.array([x, end]), pieces)[0]
        return float(x * self.sf(x) + area + end * self.sf(end) * shape / (1 - shape))

    def spec(self) -> dict[str, Any]:
        """Refuse, as a model file cannot hold this distribution."""
        raise NotImplementedError("A stressed distribution is no part of a model file.")

    def brief(self) -> str:
        return f"{self.severity.brief()}, to the power {self.power:g} above {self.pivot:g}"
