"""Scenarios beside the history: how often each says a loss comes, and how often the data do."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from oprisk_lib import formats
from oprisk_lib.capital.scenarios import Placed
from oprisk_lib.data.cells import in_cells
from oprisk_lib.distributions import Array
from oprisk_lib.findings import Finding, about
from oprisk_lib.fitting.evidence import Draws, View
from oprisk_lib.fitting.scenarios import Point
from oprisk_lib.formats import Money
from oprisk_lib.model.fitted import FittedModel
from oprisk_lib.model.lda import LDA
from oprisk_lib.model.rivals import capital_under
from oprisk_lib.model.stages import UnitFit

PLAUSIBLE_YEARS = (5, 250)  # Between worst cases. A workshop can judge no rarer one.
MISFIT = 1.5  # A factor between a stated worst case and the calibrated one.
CONFLICT = 0.05  # The chance of a gap as wide between expert and data, were both sound.


def against_history(lda: LDA, fits: Mapping[str, UnitFit]) -> pd.DataFrame:
    """A row for each worst case that the study states. `fits` are of the bank's own losses."""

    def row(name: str, point: Point, inside: dict[str, NDArray[np.bool_]]) -> dict[str, object]:
        # The cells of a unit share its severity, and its rate by their numbers of losses.
        rate = sum(
            fit.unit.losses_per_year * inside[unit].mean() * float(fit.own.law.sf(point.amount))
            for unit, fit in fits.items()
            if unit in inside
        )
        seen = (
            lda.units_of_measure[unit].amounts[own] >= point.amount for unit, own in inside.items()
        )
        stated = {"scenario": name, "worst_case": point.amount, "once_in": 1 / point.rate}
        return stated | {"model": 1 / rate if rate else np.nan, "seen": sum(map(np.sum, seen))}

    rows = []
    for one in lda.scenarios:
        inside = {
            name: in_cells(unit.losses, one.reach) for name, unit in lda.units_of_measure.items()
        }
        for point, met in zip(one.points, calibrated(one), strict=True):
            rows.append(row(one.scenario.name, point, inside) | {"calibrated": met})
    for view in lda.views:
        inside = {
            name: np.ones(len(lda.units_of_measure[name].losses), bool) for name in view.units
        }
        rows += [row(view.name, point, inside) | {"calibrated": np.nan} for point in view.points]
    return pd.DataFrame(rows)


def calibrated(placed: Placed) -> Array:
    """For each worst case, the amount that the scenario's severity exceeds as often."""
    return placed.unit.severity.isf(np.array([one.rate for one in placed.points]) / placed.rate)


def reading_findings(scenarios: list[Placed], money: Money) -> Iterator[Finding]:
    """On how the worst cases were read. A pivot's is only a quantile."""
    for one in (one for one in scenarios if not one.pivot):
        name, found = one.scenario.name, []
        years = 1 / one.points[-1].rate
        if not PLAUSIBLE_YEARS[0] <= round(years, 6) <= PLAUSIBLE_YEARS[1]:
            how = (
                "rarer than a workshop can judge"
                if years > PLAUSIBLE_YEARS[1]
                else "too often for a worst case"
            )
            level = one.scenario.worst_case_level
            read = f"as the {formats.level(level)} quantile of one loss, " if level else ""
            message = (
                f"{name}: {read}its worst case of {money(one.scenario.worst_case)} is exceeded "
                f"once in {formats.number(years, 3)} years, which is {how}."
            )
            found.append(Finding.of("scenario-return-period", message))
        stated, met = np.array([point.amount for point in one.points]), calibrated(one)
        worst = np.abs(np.log(met / stated)).argmax()
        if not 1 / MISFIT <= met[worst] / stated[worst] <= MISFIT:
            message = (
                f"{name}: no {one.scenario.family} distribution meets all its points. For once in "
                f"{formats.number(1 / one.points[worst].rate, 3)} years it states "
                f"{money(stated[worst])}, and the model has {money(met[worst], 3)}."
            )
            found.append(Finding.of("scenario-misfit", message))
        yield from about(name, found)


@dataclass(frozen=True)
class Hearing:
    """One point of an expert's beside the data. Amounts are of the loss that is as rare.

    The data give `before`, within a 90% interval from `low` to `high`; with all the experts, the
    model has `after`. The capitals are those of the units concerned, each by itself, summed.
    """

    scenario: str
    once_in: float
    stated: float
    within: float
    before: float
    low: float
    high: float
    after: float
    p_value: float
    car_before: float
    car_after: float


def hearings(view: View, work: FittedModel) -> list[Hearing]:
    """There are none if an override has left none of its units to weigh their tails."""
    fits = [work.unit_fits[name] for name in view.units]
    tails = {fit: fit.own.tails for fit in fits if fit.own.tails}
    if not tails:
        return []
    rates = [fit.unit.losses_per_year for fit in tails]
    draws = Draws.of([one.without_experts for one in tails.values()], rates)
    before = draws.log_amounts(view.points)
    under = view.chances_under(before).mean(axis=0)
    figures = [
        *np.exp(np.quantile(before, [0.5, 0.05, 0.95], axis=0)),
        [_as_rare(point, list(tails)) for point in view.points],
        2 * np.minimum(under, 1 - under),
    ]
    laws = {fit: [fit.without_experts().own.law, fit.own.law] for fit in tails}
    how = work.level, work.builder
    capital = np.sum([capital_under(f.unit, laws[f], f.frequency, *how) for f in laws], axis=0)
    return [
        Hearing(view.name, 1 / point.rate, point.amount, view.within, *own, *capital.tolist())
        for point, own in zip(view.points, np.transpose(figures).tolist(), strict=True)
    ]


def _as_rare(point: Point, fits: list[UnitFit]) -> float:
    grid = np.log(point.amount) + np.linspace(-12, 12, 2401)
    rates = np.sum(
        [one.unit.losses_per_year * one.own.law.sf(np.exp(grid)) for one in fits], axis=0
    )
    return float(np.exp(np.interp(-point.rate, -rates, grid)))


def evidence_findings(view: View, heard: list[Hearing], money: Money) -> list[Finding]:
    if not heard:
        message = f"{view.name}: no tails are weighed in its units, so it has no effect."
        return about(view.name, [Finding.of("scenario-evidence", message, "serious")])
    one = min(heard, key=lambda one: one.p_value)
    figures = (
        f"a loss of {money(one.stated, 3)} once in {formats.number(one.once_in, 3)} years, where "
        f"the data give {money(one.before, 3)} ({money(one.low, 3)} to {money(one.high, 3)}). "
        f"The capital of {formats.listing(view.units, 3)}, each by itself, is "
        f"{money(one.car_before, 3)} without experts and {money(one.car_after, 3)} with them."
    )
    if len(view.units) == 1:
        figures = figures.replace(", each by itself,", "")
    if one.p_value < CONFLICT:
        message = (
            f"{view.name} conflicts with the data (p-value {formats.p_value(one.p_value)}). It "
            f"states {figures}"
        )
        return about(view.name, [Finding.of("evidence-conflict", message)])
    is_lower = one.car_after < one.car_before
    message = f"{view.name} is evidence on the tail. It states {figures}"
    return about(
        view.name, [Finding.of("scenario-evidence", message, "warning" if is_lower else "note")]
    )
