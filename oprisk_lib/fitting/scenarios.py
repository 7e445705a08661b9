"""A severity from a typical loss and a worst case (Jöhnemark 2012, sections 2.6 and 4.3).

For a sparse unit, those two figures can come from external losses, through a pivot.
The pivot is another unit that has enough internal losses. The sparse unit's quantiles are assumed
to be in the same ratio to the pivot's in this bank as at other banks.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import AliasChoices, Field, model_validator
from scipy.optimize import brentq, minimize_scalar
from scipy.special import logit, ndtri

from oprisk_lib.distributions import Array, Lognormal, Severity
from oprisk_lib.distributions.families import LogLogistic
from oprisk_lib.errors import InputError
from oprisk_lib.findings import Finding
from oprisk_lib.fitting.sample import Sample
from oprisk_lib.fitting.severity import fit_between
from oprisk_lib.formats import listing, number
from oprisk_lib.reading.dialect import Dialect, TableFile, Text
from oprisk_lib.reading.layout import TOTAL_WORD
from oprisk_lib.reading.records import read_records
from oprisk_lib.reading.table import matches
from oprisk_lib.schema import MOST_UNITS, Section

ScenarioFamily = Literal["lognormal", "loglogistic"]
Typical = Literal["mode", "median"]

MOST_SPREAD_ERROR = 1.5
GOLDEN_RATIO = (1 + 5**0.5) / 2


class Point(NamedTuple):
    """Losses over an `amount` come at a `rate` a year."""

    amount: float
    rate: float


class Scenario(Section):
    """`frequency` is in losses a year. Any `family`, `typical` or level left out is the study's.

    The worst case is exceeded `once_in` so many years, or is the median of the `worst_in` so many
    years, or is the `worst_case_level` quantile of one loss. The amounts are right `within` a
    factor, nine times in ten. A `confirmed` scenario may reach far beyond its worst case.
    """

    name: Text = Field(validation_alias=AliasChoices("name", "scenario"))
    business_line: Text | None = None
    event_type: Text | None = None
    frequency: float | None = Field(None, gt=0, le=1e7)
    typical_loss: float | None = Field(None, gt=0)
    worst_case: float = Field(gt=0)
    use: Literal["on_top", "instead", "evidence"] = "on_top"
    family: ScenarioFamily | None = None
    typical: Typical | None = None
    worst_case_level: float | None = Field(None, gt=0.5, lt=1)
    once_in: float | None = Field(
        None,
        gt=0,
        le=1e6,
        validation_alias=AliasChoices("once_in", "once in years", "return period"),
    )
    worst_in: float | None = Field(None, gt=0, le=1e6)
    within: float | None = Field(None, ge=1.1, le=1000)
    confirmed: bool | None = None

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        if matches(pd.Series([self.name]), TOTAL_WORD).item():
            raise ValueError(
                f"'{self.name}' reads as a sum of the other scenarios, which would count them "
                "twice. Remove it, or rename it if it is a scenario."
            )
        fault = next(self._faults(), None)
        if fault:
            raise ValueError(f"the scenario '{self.name}' {fault}")
        return self

    def _faults(self) -> Iterator[str]:
        readings = [
            key for key in ("worst_case_level", "once_in", "worst_in") if getattr(self, key)
        ]
        if len(readings) > 1:
            yield f"reads its worst case in more than one way: {listing(readings)}. Keep one."
        if self.typical_loss and self.worst_case <= self.typical_loss:
            yield (
                f"has a worst case of {self.worst_case:,.10g}, which is not above its typical loss "
                f"of {self.typical_loss:,.10g}. Correct one of them."
            )
        if self.use == "evidence":
            if not self.points:
                yield "is evidence, so it needs once_in: the years between losses that large."
            if not self.within:
                yield (
                    "is evidence, so it needs within: the factor that its worst case is right "
                    "within, nine times in ten."
                )
            return
        if not self.typical_loss:
            yield "has no typical_loss. Give it, or set its use to evidence."
        if self.frequency is None and self.use == "on_top":
            yield "has no frequency. Give its losses a year."

    @property
    def points(self) -> tuple[Point, ...]:
        """Each worst case that is stated with a span of years, as an amount and an annual rate."""
        if self.worst_in:  # There is an even chance that no loss in that span exceeds it.
            return (Point(self.worst_case, float(np.log(2)) / self.worst_in),)
        return (Point(self.worst_case, 1 / self.once_in),) if self.once_in else ()


class MultiPointScenario(Scenario):
    """A scenario that was stated in several rows: its rarest worst case, and `lesser` ones."""

    lesser: tuple[Point, ...]

    @property
    def points(self) -> tuple[Point, ...]:
        return (*self.lesser, *super().points)


class ScenarioSettings(Dialect):
    """With no `typical`, a lognormal's typical loss is its mode and a log-logistic's its median."""

    file: TableFile | None = None
    table: list[Scenario] = Field([])
    family: ScenarioFamily = "lognormal"
    typical: Typical | None = None
    worst_case_level: float = Field(0.99, gt=0.5, lt=1)
    within: float = Field(2.0, ge=1.1, le=1000)
    confirmed: bool = False

    def complete(self, scenario: Scenario) -> Scenario:
        """A copy of `scenario` that has the study's choices wherever it makes none."""
        family = scenario.family or self.family
        usual = "mode" if family == "lognormal" else "median"
        choices = {
            "family": family,
            "typical": scenario.typical or self.typical or usual,
            "within": scenario.within or self.within,
            "confirmed": self.confirmed if scenario.confirmed is None else scenario.confirmed,
        }
        level = None if scenario.points else scenario.worst_case_level or self.worst_case_level
        return scenario.model_copy(update=choices | {"worst_case_level": level})


def read_scenarios(settings: ScenarioSettings, currency: str | None) -> list[Scenario]:
    """The scenarios of the file and then of the study, completed. Rows of one name are joined.

    The file's amounts must be in `currency`, if one is given.
    """
    listed, _ = _read_file(settings, currency)
    rows: dict[str, list[Scenario]] = {}
    for scenario in [*listed, *settings.table]:
        rows.setdefault(scenario.name, []).append(settings.complete(scenario))
    if len(rows) > MOST_UNITS:
        raise InputError(
            f"There are {len(rows):,} scenarios, where the limit is {MOST_UNITS:,}. Check that "
            "scenarios.file is no loss file, or join those that are alike."
        )
    return [group[0] if len(group) == 1 else _join_rows(group) for group in rows.values()]


def _join_rows(rows: list[Scenario]) -> MultiPointScenario:
    name = rows[0].name
    if not all(row.points for row in rows):
        raise InputError(
            f"Two scenarios are called '{name}'. Rename or remove one. If they are points of one "
            "scenario, give each its once_in."
        )
    for key in Scenario.model_fields:
        differs = len({getattr(row, key) for row in rows}) > 1
        if differs and key not in ("worst_case", "once_in", "worst_in"):
            raise InputError(
                f"The rows of the scenario '{name}' differ in {key}. Give the same in each, or "
                "rename one."
            )
    rows = sorted(rows, key=lambda row: row.worst_case)
    points = [row.points[0] for row in rows]
    if any(a.amount == b.amount or a.rate <= b.rate for a, b in pairwise(points)):
        raise InputError(
            f"In the scenario '{name}', a larger worst case must be a rarer one. Correct its rows."
        )
    return MultiPointScenario(**dict(rows[-1]), lesser=tuple(points[:-1]))


def reading_findings(settings: ScenarioSettings | None) -> list[Finding]:
    """The findings on how the scenario file was read, such as its encoding or its sheet."""
    return _read_file(settings, None)[1] if settings else []


def _read_file(
    settings: ScenarioSettings, currency: str | None
) -> tuple[list[Scenario], list[Finding]]:
    if not settings.file:
        return [], []
    return read_records(settings.file, settings, "scenarios", Scenario, currency)


def stated_points(scenario: Scenario, rate: float) -> tuple[Point, ...]:
    """The worst cases of a completed `scenario` with `rate` losses a year, however stated."""
    level = scenario.worst_case_level
    if level:
        return (Point(scenario.worst_case, rate * (1 - level)),)
    return scenario.points


def calibrate(scenario: Scenario, rate: float | None = None) -> Severity:
    """The severity that has the typical loss and worst case of a completed `scenario`.

    Several worst cases are fitted by least squares in their logs. `rate`, in losses a year,
    replaces the scenario's frequency.
    """
    if scenario.worst_case_level:
        return _through(scenario, scenario.worst_case, scenario.worst_case_level)
    rate = rate or scenario.frequency
    assert rate
    amounts, rates = np.transpose(scenario.points)
    chances = rates / rate
    if chances[0] >= 0.5:
        raise InputError(
            f"The scenario '{scenario.name}' has a loss once in {number(1 / rate, 3)} years, and "
            f"one over {amounts[0]:,.10g} once in {number(1 / rates[0], 3)}. A worst case must be "
            "over twice as rare as a loss. Raise its frequency, or its span of years."
        )
    level = 1 - chances[-1]
    if len(amounts) == 1:
        return _through(scenario, scenario.worst_case, level)

    def misfit(log_worst: float) -> float:
        fitted = _through(scenario, np.exp(log_worst), level).isf(chances)
        return float(np.sum(np.log(fitted / amounts) ** 2))

    # The best lies among the severities that each meet one of the points.
    alone = [_through(scenario, x, 1 - p) for x, p in zip(amounts, chances, strict=True)]
    ends = np.log([one.isf(chances[-1]) for one in alone])
    best = minimize_scalar(misfit, bounds=(ends.min(), ends.max()), options={"xatol": 1e-10})
    return _through(scenario, float(np.exp(best.x)), level)


def misstated(
    scenario: Scenario, rate: float, count: int, rng: np.random.Generator
) -> list[Severity]:
    """`count` severities that a completed `scenario` could have, given the error in its amounts.

    The typical loss and the worst case each have a lognormal error, as its `within` implies.
    Amounts that are close cannot err independently, so the log of their ratio moves by a factor of
    `MOST_SPREAD_ERROR` at most. The errors lie on a lattice, and only their order is random.
    """
    assert scenario.typical_loss
    assert scenario.within
    chance = stated_points(scenario, rate)[-1].rate / rate
    worst = float(calibrate(scenario, rate).isf(chance))
    spread = np.log(worst / scenario.typical_loss)
    ranks = rng.permutation(count) + 0.5
    of_worst, of_typical = ndtri([ranks / count, ranks * GOLDEN_RATIO % 1]) / ndtri(0.95)
    worst_cases = worst * scenario.within**of_worst
    spreads = spread + np.log(scenario.within) * (of_worst - of_typical)
    spreads = np.clip(spreads, spread / MOST_SPREAD_ERROR, spread * MOST_SPREAD_ERROR)
    return [
        _through(scenario.model_copy(update={"typical_loss": typical}), amount, 1 - chance)
        for amount, typical in zip(worst_cases, worst_cases / np.exp(spreads), strict=True)
    ]


def _through(scenario: Scenario, worst_case: float, level: float) -> Severity:
    assert scenario.typical_loss
    typical = scenario.typical_loss
    spread = np.log(worst_case / scenario.typical_loss)
    if scenario.family == "lognormal":
        z = ndtri(level)
        if scenario.typical == "median":
            return Lognormal(float(np.log(typical)), float(spread / z))
        sigma = float(spread / (np.sqrt(spread + z * z / 4) + z / 2))
        return Lognormal(float(np.log(typical) + sigma**2), sigma)
    odds = logit(level)
    if scenario.typical == "median":
        return LogLogistic(float(odds / spread), typical)
    # With 1 / shape = tanh(t), the mode is scale exp(-2 t tanh(t)).
    t = brentq(lambda t: np.tanh(t) * (odds + 2 * t) - spread, 0, spread + 1, xtol=1e-15)
    return LogLogistic(float(1 / np.tanh(t)), float(typical * np.exp(2 * t * np.tanh(t))))


FEWEST_SHARED = 10  # The pivot's internal losses that must reach the external threshold.


def by_pivot(internal_pivot: Array, external_pivot: Array, external: Array, level: float) -> Array:
    """The unit's median and `level` quantile, where all samples have the bank's threshold.

    Each is that of the unit's `external` losses, times the ratio of the pivot's internal quantile
    to its external one.
    """
    levels = [0.5, level]
    product = np.quantile(internal_pivot, levels) * np.quantile(external, levels)
    return product / np.quantile(external_pivot, levels)


def across_thresholds(
    internal_pivot: Sample, external_pivot: Sample, internal: Sample, external: Sample, level: float
) -> Array:
    """As `by_pivot`, where the external losses have a higher threshold than the `internal` ones.

    Quantiles from different thresholds cannot be compared. So the pivots are compared above the
    external threshold only, and the log excesses of the unit's `external` losses are scaled by the
    result. A lognormal is fitted to those and to the unit's internal losses, which alone reach down
    to its threshold.
    """
    stretch = _stretch(internal_pivot, external_pivot)
    floors = external.thresholds
    stretched = floors * (external.amounts / floors) ** stretch
    both = Sample.of(
        np.append(internal.amounts, stretched),
        internal.threshold,
        np.append(internal.thresholds, floors),
        censored=np.append(internal.is_censored, external.is_censored),
    )
    return fit_between(both, "lognormal", internal.threshold).distribution.ppf(
        np.array([0.5, level])
    )


def _stretch(internal: Sample, external: Sample) -> float:
    """The ratio of the mean log excesses, shrunk towards 1 by as much as chance would explain."""
    start = external.threshold
    if not start:
        return 1.0
    logs = [np.log(one.completed[one.completed >= start] / start) for one in (internal, external)]
    gap = np.log(logs[0].mean() / logs[1].mean())
    noise = sum(one.var(ddof=1) / (len(one) * one.mean() ** 2) for one in logs)
    return float(np.exp(gap - noise / gap)) if gap**2 > noise else 1.0
