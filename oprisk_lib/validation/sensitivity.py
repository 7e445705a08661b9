"""How far capital can be trusted: the range that each source of doubt leaves, and the findings."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from oprisk_lib import formats
from oprisk_lib.aggregation import Model, total
from oprisk_lib.aggregation.coarse_fft import TOLERANCE
from oprisk_lib.findings import Finding
from oprisk_lib.formats import Money
from oprisk_lib.model import cases as kinds
from oprisk_lib.model.cases import Case, measured
from oprisk_lib.model.interval import Interval

NUMERICAL, PARAMETERS, LEVEL = "Numerical error", "Parameter uncertainty", "Confidence level"
DEPENDENCE, OVERALL = "Dependence", "Parameters, threshold and form"
OF_DATA = (kinds.LARGEST, kinds.COLLECTION, kinds.TAIL, kinds.WINDOW)

WIDE, VERY_WIDE = 4.0, 100.0  # The interval's upper end over its lower.
SWAYED = 0.25
MOST_UNSETTLED, MOST_GRID_ERROR, MOST_CORRECTED = 0.1, 0.02, 0.2


@dataclass(frozen=True)
class Range:
    """The least and the most capital that a `driver` gives, the model's own included."""

    driver: str
    low: float
    high: float

    @property
    def ratio(self) -> float:
        return self.high / self.low if self.low else np.inf if self.high else 1.0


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
    return [*interval_findings(car, interval, money), *_one_loss(car, cases, money)]


def interval_findings(car: float, interval: Interval, money: Money) -> list[Finding]:
    return [*_width(car, interval, money), *_soundness(interval)]


def _width(car: float, interval: Interval, money: Money) -> list[Finding]:
    ratio = Range(PARAMETERS, interval.low, interval.high).ratio
    if not ratio > WIDE:
        return []
    given = "Even if the distributions have the right form"
    if interval.covers_form:
        given = "With the doubt over the form of the tail"
    return [
        Finding.of(
            "wide-interval",
            f"The losses barely determine capital. {given}, its "
            f"{formats.level(interval.confidence)} interval runs from {money(interval.low)} to "
            f"{money(interval.high)}, around {money(car)}.",
            "serious" if ratio > VERY_WIDE else "warning",
        )
    ]


def _soundness(interval: Interval) -> list[Finding]:
    count, faults = len(interval.figures), []
    if interval.failed:
        faults.append(f"{interval.failed} of {count} replicates failed. {interval.reasons[0]}")
    if interval.unsettled > MOST_UNSETTLED * interval.fits:
        faults.append(f"{interval.unsettled:,} of {interval.fits:,} refits did not settle.")
    if interval.grid_error > (MOST_CORRECTED if interval.covers_form else MOST_GRID_ERROR):
        faults.append(f"The coarse grid is out by {formats.share(interval.grid_error)} at one end.")
    if not faults:
        return []
    return [
        Finding.of(
            "interval-unsound", "The interval for capital is itself in doubt. " + " ".join(faults)
        )
    ]


def _one_loss(car: float, cases: Iterable[Case], money: Money) -> list[Finding]:
    titles = kinds.without_largest(1), kinds.DOUBLED
    moved = [case for case in cases if case.title in titles and abs(case.car - car) > SWAYED * car]
    if not moved:
        return []
    evidence = formats.listing(
        f"{money(case.car)} {'with ' * (case.title == kinds.DOUBLED)}{case.title.lower()}"
        for case in moved
    )
    message = f"Capital of {money(car)} hangs on one loss. Refitted, it is {evidence}."
    return [Finding.of("one-loss-moves-capital", message)]
