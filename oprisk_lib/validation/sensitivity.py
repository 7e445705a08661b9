"""How far capital can be trusted: the range that each source of doubt leaves, and the findings."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from oprisk_lib import formats
from oprisk_lib.aggregation import Model, total
from oprisk_lib.aggregation.coarse_fft import TOLERANCE
from oprisk_lib.capital.measures import MEASURE_TITLES
from oprisk_lib.findings import Finding
from oprisk_lib.formats import Money
from oprisk_lib.model.interval import Interval
from oprisk_lib.validation import cases as kinds
from oprisk_lib.validation.cases import Case, measured

NUMERICAL, PARAMETERS, LEVEL = "Numerical error", "Parameter uncertainty", "Confidence level"
DEPENDENCE = "Dependence"
OF_DATA = (kinds.LARGEST, kinds.COLLECTION, kinds.TAIL, kinds.WINDOW)

WIDE, VERY_WIDE = 4.0, 100.0  # The interval's upper end over its lower.
SWAYED = 0.25
MOST_UNSETTLED, MOST_GRID_ERROR = 0.1, 0.02


@dataclass(frozen=True)
class Range:
    """The least and the most capital that a `driver` gives, the model's own included."""

    driver: str
    low: float
    high: float

    @property
    def ratio(self) -> float:
        return self.high / self.low if self.low else np.inf if self.high else 1.0


def numerical_range(model: Model, simulation: Mapping[str, Any], level: float) -> Range:
    """The band of the engine that gave the headline, from what the simulation chapter saved."""
    if model.dependence.is_copula:
        band = next(row for row in simulation["published"]["levels"] if row["level"] == level)
    else:
        wanted = MEASURE_TITLES["car"], "FFT" if simulation["engine"] == "fft" else "Monte Carlo"
        band = next(r for r in simulation["engines"] if (r["measure"], r["engine"]) == wanted)
    return Range(NUMERICAL, band["low"], band["high"])


def level_cases(
    model: Model, levels: Iterable[float], known: Iterable[Mapping[str, float]]
) -> list[Case]:
    """Capital at other `levels`, computed unless it is among the `known` rows."""
    figures = {row["level"]: row["car"] for row in known}

    def case(level: float) -> Case:
        if level in figures:
            return Case(LEVEL, formats.level(level), figures[level])
        return measured(
            LEVEL, formats.level(level), lambda: total.estimate(model, level, TOLERANCE).var.value
        )

    return list(map(case, levels))


def dependence_cases(published: Mapping[str, Any]) -> list[Case]:
    """Capital under each method, as the simulation chapter computed it."""
    return [
        Case(DEPENDENCE, row["title"], row["car"])
        for row in published.get("dependence", {}).get("methods", [])
    ]


def ranges(car: float, numerical: Range, interval: Interval, cases: Iterable[Case]) -> list[Range]:
    """One for each driver that has a figure, the widest first."""
    figures: dict[str, list[float]] = {}
    for case in cases:
        if not np.isnan(case.car):
            figures.setdefault(case.driver, [car]).append(case.car)
    found = [Range(driver, min(own), max(own)) for driver, own in figures.items()]
    found += [Range(PARAMETERS, interval.low, interval.high), numerical]
    return sorted(found, key=lambda one: -one.ratio)


def findings(car: float, interval: Interval, cases: Iterable[Case], money: Money) -> list[Finding]:
    return [*_width(car, interval, money), *_soundness(interval), *_one_loss(car, cases, money)]


def _width(car: float, interval: Interval, money: Money) -> list[Finding]:
    ratio = Range(PARAMETERS, interval.low, interval.high).ratio
    if not ratio > WIDE:
        return []
    return [
        Finding(
            "wide-interval",
            "serious" if ratio > VERY_WIDE else "warning",
            f"The losses barely determine capital. Even if the laws have the right form, its "
            f"{formats.level(interval.confidence)} interval runs from {money(interval.low)} to "
            f"{money(interval.high)}, around {money(car)}.",
            "Quote the interval with the figure. Add years or external losses, or merge units.",
        )
    ]


def _soundness(interval: Interval) -> list[Finding]:
    count, faults = len(interval.figures), []
    if interval.failed:
        faults.append(f"{interval.failed} of {count} replicates failed. {interval.reasons[0]}")
    if interval.unsettled > MOST_UNSETTLED * interval.fits:
        faults.append(f"{interval.unsettled:,} of {interval.fits:,} refits did not settle.")
    if interval.grid_error > MOST_GRID_ERROR:
        faults.append(f"The coarse grid is out by {formats.share(interval.grid_error)} at one end.")
    if not faults:
        return []
    return [
        Finding(
            "interval-unsound",
            "warning",
            "The interval for capital is itself in doubt. " + " ".join(faults),
            "Read it as a rough guide, and prefer laws with fewer parameters.",
        )
    ]


def _one_loss(car: float, cases: Iterable[Case], money: Money) -> list[Finding]:
    titles = kinds.without_largest(1), kinds.DOUBLED
    moved = [case for case in cases if case.title in titles and abs(case.car - car) > SWAYED * car]
    if not moved:
        return []
    evidence = "; ".join(f"{case.title.lower()}, {money(case.car)}" for case in moved)
    return [
        Finding(
            "one-loss-moves-capital",
            "warning",
            f"Capital of {money(car)} hangs on one loss. Refitted, it is: {evidence}.",
            "Check that loss's amount and classification, and expect the next large loss to move "
            "capital as much.",
        )
    ]
