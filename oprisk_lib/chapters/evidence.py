"""Experts' estimates beside the loss history, and what each source adds to capital."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.capital.scenarios import Placed
from oprisk_lib.chapters.common import one_decimal, three_digits
from oprisk_lib.chapters.effects import of_stage
from oprisk_lib.data.cells import in_cells
from oprisk_lib.data.describe import years_covered
from oprisk_lib.distributions import Array
from oprisk_lib.findings import Finding, FindingType
from oprisk_lib.fitting.experts import ExpertEstimate, JointDraws
from oprisk_lib.fitting.scenarios import Point
from oprisk_lib.model.challengers import capital_under
from oprisk_lib.model.lda import LDA
from oprisk_lib.model.stages import UnitFit
from oprisk_lib.report import Column, Table
from oprisk_lib.report.result import Result
from oprisk_lib.representation import Card

SCENARIO_RETURN_PERIOD = FindingType(
    "scenario-return-period",
    topic="sources",
    levels=["warning"],
    when=(
        "A worst case is exceeded less often than once in 250 years, or more often than once in 5."
    ),
    advice="Ask the workshop how often it meant, and give that as the scenario's once_in.",
    assumption="scenarios",
)
SCENARIO_MISFIT = FindingType(
    "scenario-misfit",
    topic="sources",
    levels=["warning"],
    when="A scenario's severity misses one of its points by a factor of over 1.5.",
    advice="Try the other family, or review the points and the typical loss.",
    assumption="scenarios",
)
SCENARIO_EVIDENCE = FindingType(
    "scenario-evidence",
    topic="sources",
    levels=["note", "warning", "serious"],
    when=(
        "A scenario is evidence. A warning if experts lower capital; serious if an override "
        "leaves it without effect."
    ),
    advice=(
        "Keep the workshop's reasons. It should not have seen the model's figures, or the losses "
        "count twice."
    ),
    effect="either",
    articles=["20(c)"],
    assumption="scenarios",
    summary="",
    priority=900,
    measure=of_stage("experts", "by all of them"),
)
EVIDENCE_CONFLICT = FindingType(
    "evidence-conflict",
    topic="sources",
    levels=["serious"],
    when=(
        "The gap between an expert and the data has a p-value under 5%. It gives both amounts, "
        "and capital with and without experts."
    ),
    advice=(
        "Ask the workshop what it knows that the losses do not show, and check the losses. Quote "
        "both figures until that is settled."
    ),
    effect="either",
    articles=["26(1)(d)"],
    assumption="scenarios",
    summary="The experts and the losses on record disagree about how large losses can be.",
    priority=890,
)

# The return periods of a worst case, in years, that a workshop can judge.
FEWEST_YEARS = 5
MOST_YEARS = 250
NEVER = 100_000  # Years. No model can tell longer return periods apart.
MISFIT = 1.5  # A factor between a stated worst case and the calibrated one.
CONFLICT = 0.05  # The p-value under which an expert conflicts with the data.


@dataclass(frozen=True)
class _ExpertRow:
    """A row of `Evidence.experts`, which explains the fields. `results.json` has them too."""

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


class Evidence(Result):
    """Scenarios beside the history, and capital as each source of information is added.

    Examples
    --------
    >>> from oprisk_lib import LDA, example_table, read_losses
    >>> expert = {"name": "Workshop", "use": "evidence", "worst_case": 2e7, "once_in": 100}
    >>> losses = read_losses(example_table(), threshold=10_000)
    >>> fitted = LDA(losses, scenarios={"table": [expert | {"within": 2}]}).fit()
    >>> list(fitted.evidence().elements().index)
    ['Internal losses', 'With scenarios as evidence']
    """

    # Every worst case that the study states.

    def scenarios(self) -> Table | None:
        """Set each worst case beside the history. None if the study has no scenarios.

        Returns
        -------
        Table
            By `scenario`, with a row for each `worst_case`: its return period in years as stated,
            `once_in`, and by the `model` of the internal losses; the number of times that it was
            `seen`; and the `calibrated` amount, which can miss it if there are several.
        """
        lda = self._fitted.lda
        units = lda.units_of_measure
        rows = []
        for placed in lda.scenarios:
            scope = {name: in_cells(unit.losses, placed.reach) for name, unit in units.items()}
            for point, calibrated in zip(placed.points, _calibrated(placed), strict=True):
                rows.append(self._beside_history(placed.scenario.name, point, scope, calibrated))
        for expert in lda.expert_estimates:
            scope = {name: np.ones(len(units[name].losses), bool) for name in expert.units}
            rows += [self._beside_history(expert.name, point, scope) for point in expert.points]
        if not rows:
            return None

        numbers = pd.DataFrame(rows).set_index("scenario")
        write, scale = self._money.column(numbers["worst_case"].max())
        columns: dict[str, Column | str] = {
            "scenario": "Scenario",
            "worst_case": Column("Worst case", write),
            "calibrated": Column("As calibrated", write),
            "once_in": Column("Years, by the scenario", _return_period),
            "model": Column("Years, by the history", _return_period),
            "seen": "Times seen",
        }
        misses = (numbers["calibrated"] / numbers["worst_case"] - 1).abs() > 1e-6
        if not misses.any():
            del columns["calibrated"]
        note = (
            f"Amounts in {scale}. The years are those between losses of that size in the "
            "scenario's cells: as it has them, and as the distributions fitted to the bank's own "
            "losses do. A dash marks cells with no such fit. The history is "
            f"{three_digits(years_covered(lda.history))} years long."
        )
        return Table(numbers, columns=columns, note=note)

    def describe_scenarios(self) -> str:
        """Point out worst cases that are implausibly rare or common, or that were not met."""
        return " ".join(finding.message for finding in self._worst_case_findings())

    def _beside_history(
        self, name: str, point: Point, scope: Mapping[str, np.ndarray], calibrated: float = np.nan
    ) -> dict[str, object]:
        """`scope` marks, for each unit, the losses that are in the scenario's cells."""
        units = self._fitted.lda.units_of_measure
        # The cells of a unit share its severity, and divide its rate by their numbers of losses.
        rate = sum(
            fit.unit.losses_per_year
            * scope[unit].mean()
            * float(fit.severity.distribution.sf(point.amount))
            for unit, fit in self._fitted.stages["internal"].fits.items()
            if unit in scope
        )
        return {
            "scenario": name,
            "worst_case": point.amount,
            "once_in": 1 / point.rate,
            "model": 1 / rate if rate else np.nan,
            "seen": sum(np.sum(units[unit].amounts[scope[unit]] >= point.amount) for unit in scope),
            "calibrated": calibrated,
        }

    def _worst_case_findings(self) -> Iterator[Finding]:
        money = self._money
        for placed in self._fitted.lda.scenarios:
            if placed.pivot:  # Its worst case is a quantile of the data, and nobody's estimate.
                continue
            scenario = placed.scenario
            years = 1 / placed.points[-1].rate
            if not FEWEST_YEARS <= round(years, 6) <= MOST_YEARS:
                fault = "too often for a worst case"
                if years > MOST_YEARS:
                    fault = "rarer than a workshop can judge"
                level = scenario.worst_case_level
                reading = f"as the {formats.level(level)} quantile of one loss, " if level else ""
                message = (
                    f"{scenario.name}: {reading}its worst case of {money(scenario.worst_case)} is "
                    f"exceeded once in {three_digits(years)} years, which is {fault}."
                )
                yield Finding.of(SCENARIO_RETURN_PERIOD, message, unit=scenario.name)

            calibrated = _calibrated(placed)
            ratios = calibrated / [point.amount for point in placed.points]
            worst = np.abs(np.log(ratios)).argmax()
            if not 1 / MISFIT <= ratios[worst] <= MISFIT:
                point = placed.points[worst]
                message = (
                    f"{scenario.name}: no {scenario.family} distribution meets all its points. For "
                    f"once in {three_digits(1 / point.rate)} years it states "
                    f"{money(point.amount)}, and the model has {money(calibrated[worst], 3)}."
                )
                yield Finding.of(SCENARIO_MISFIT, message, unit=scenario.name)

    # The scenarios that update the weights of the tails.

    def experts(self) -> Table | None:
        """Set each expert's estimate beside the data's. None if no scenario is used as evidence.

        Returns
        -------
        Table
            By `scenario`, for the loss that comes `once_in` so many years: the amount `stated`,
            `within` a factor; the data's amount `before` any expert, with its 90% interval from
            `low` to `high`; the model's `after` all of them; and the `p_value` of the gap.
            `car_before` and `car_after` add up the stand-alone capital of the units concerned.
        """
        if not self._expert_rows:
            return None
        numbers = pd.DataFrame(self._expert_rows).set_index("scenario")
        write, scale = self._money.estimates(numbers["stated"].median())
        return Table(
            numbers,
            columns={
                "scenario": "Scenario",
                "once_in": Column("Once in years", _return_period),
                "within": Column("Within", "×{:g}".format),
                "stated": Column("Expert", write),
                "before": Column("Data", write),
                "low": Column("From", write),
                "high": Column("To", write),
                "after": Column("Model", write),
                "p_value": Column("p", formats.p_value),
            },
            note=(
                f"Amounts in {scale}: the loss that is exceeded once in so many years, by the "
                "expert, by the data with their 90% interval, and by the model. A low p-value "
                "marks a conflict."
            ),
        )

    @cached_property
    def _comparisons(self) -> dict[ExpertEstimate, list[_ExpertRow]]:
        return {expert: self._compare(expert) for expert in self._fitted.lda.expert_estimates}

    @property
    def _expert_rows(self) -> list[dict[str, Any]]:
        return [asdict(row) for rows in self._comparisons.values() for row in rows]

    def _compare(self, expert: ExpertEstimate) -> list[_ExpertRow]:
        """One for each of the expert's points, unless no averaged tail is left to update."""
        fitted = self._fitted
        fits = [
            fitted.unit_fits[name] for name in expert.units if fitted.unit_fits[name].severity.tails
        ]
        if not fits:
            return []
        draws = JointDraws.of(
            [fit.severity.tails.without_experts for fit in fits if fit.severity.tails],
            [fit.unit.losses_per_year for fit in fits],
        )
        log_amounts = draws.log_amounts(expert.points)
        medians, lows, highs = np.exp(np.quantile(log_amounts, [0.5, 0.05, 0.95], axis=0)).tolist()
        chances = expert.chances_under(log_amounts).mean(axis=0)
        p_values = (2 * np.minimum(chances, 1 - chances)).tolist()
        capitals = []
        for fit in fits:
            severities = [fit.without_experts().severity.distribution, fit.severity.distribution]
            capitals.append(
                capital_under(fit.unit, severities, fit.frequency, fitted.level, fitted.builder)
            )
        car_before, car_after = np.sum(capitals, axis=0).tolist()
        return [
            _ExpertRow(
                scenario=expert.name,
                once_in=1 / point.rate,
                stated=point.amount,
                within=expert.within,
                before=medians[place],
                low=lows[place],
                high=highs[place],
                after=_amount_as_rare(point, fits),
                p_value=p_values[place],
                car_before=car_before,
                car_after=car_after,
            )
            for place, point in enumerate(expert.points)
        ]

    def _expert_finding(self, expert: ExpertEstimate) -> Finding:
        if not self._comparisons[expert]:
            message = f"{expert.name}: no tails are weighed in its units, so it has no effect."
            return Finding.of(SCENARIO_EVIDENCE, message, "serious", unit=expert.name)
        money = self._money
        worst = min(self._comparisons[expert], key=lambda row: row.p_value)
        units = formats.listing(expert.units, 3)
        if len(expert.units) > 1:
            units += ", each by itself,"
        statement = (
            f"It states a loss of {money(worst.stated, 3)} once in {three_digits(worst.once_in)} "
            f"years, where the data give {money(worst.before, 3)} ({money(worst.low, 3)} to "
            f"{money(worst.high, 3)}). The capital of {units} is {money(worst.car_before, 3)} "
            f"without experts and {money(worst.car_after, 3)} with them."
        )
        if worst.p_value < CONFLICT:
            p_value = formats.p_value(worst.p_value)
            message = f"{expert.name} conflicts with the data (p-value {p_value}). {statement}"
            return Finding.of(EVIDENCE_CONFLICT, message, unit=expert.name)
        return Finding.of(
            SCENARIO_EVIDENCE,
            f"{expert.name} is evidence on the tail. {statement}",
            "warning" if worst.car_after < worst.car_before else "note",
            unit=expert.name,
        )

    # The elements of the model: internal losses, external losses, scenarios and scores.

    def elements(self) -> Table | None:
        """Give capital as each source of information is added. None if there is only one.

        Returns
        -------
        Table
            By `model`, each of which has all that those above it have: capital, `car`, and its
            interval from `low` to `high`.
        """
        fitted = self._fitted
        rows = {
            fitted.stages[stage].title: [
                fitted.capital_by_stage[stage],
                interval.low,
                interval.high,
            ]
            for stage, interval in fitted.interval_by_stage.items()
        }
        scored = fitted.adjustments.scored
        if scored is not None and fitted.measures.car:
            factor = scored / fitted.measures.car
            interval = fitted.interval()
            rows["With scores on capital"] = [scored, factor * interval.low, factor * interval.high]
        if len(rows) == 1:
            return None

        numbers = pd.DataFrame(rows, ["car", "low", "high"]).T.rename_axis("model")
        numbers["ratio"] = (numbers["high"] / numbers["low"]).where(numbers["low"] > 0)
        write, scale = self._money.estimates(numbers["car"].iloc[-1])
        confidence = formats.level(fitted.study.sensitivity.confidence)
        return Table(
            numbers,
            columns={
                "model": "Model",
                "car": Column("Capital", write),
                "low": Column("From", write, error="interval"),
                "high": Column("To", write, error="interval"),
                "ratio": Column("To / from", one_decimal, error="interval"),
            },
            note=(
                f"Amounts in {scale}, before insurance, with the {confidence} interval. Each row "
                "has all that the rows above it have."
            ),
            print_only=["ratio"],
        )

    def describe_elements(self) -> str:
        """Name the sources of information that the study does not use. Empty if it uses all."""
        used = further_sources(self._fitted.lda)
        absent = formats.listing(name for name, is_used in used.items() if not is_used)
        return f"The study does without {absent}." if absent else ""

    def brief(self) -> str:
        """Describe the result in one line."""
        lda = self._fitted.lda
        scenarios = len(lda.scenarios) + len(lda.expert_estimates)
        return f"Evidence from {formats.plural(scenarios, 'scenario')}"

    def card(self) -> Card:
        """Return the findings, for display."""
        return Card(self.brief(), {}, [{"Finding": finding.message} for finding in self.findings()])

    def _findings(self) -> Iterator[Finding]:
        yield from self._worst_case_findings()
        yield from map(self._expert_finding, self._comparisons)

    def _record(self) -> dict[str, Any]:
        return {"published": {"evidence": self._expert_rows}} if self._expert_rows else {}


def further_sources(lda: LDA) -> dict[str, bool]:
    """Return whether the model uses each source besides the internal losses, by its name."""
    return {
        "external losses": lda.uses_external,
        "scenarios": bool(lda.scenarios or lda.expert_estimates),
        "business-environment scores": bool(lda.study.environment),
    }


def _calibrated(placed: Placed) -> Array:
    """For each worst case, the amount that the scenario's severity exceeds as often."""
    return placed.unit.severity.isf(np.array([point.rate for point in placed.points]) / placed.rate)


def _amount_as_rare(point: Point, fits: list[UnitFit]) -> float:
    """The amount that these units' losses together exceed at the rate of `point`."""
    logs = np.log(point.amount) + np.linspace(-12, 12, 2401)
    rates = [fit.unit.losses_per_year * fit.severity.distribution.sf(np.exp(logs)) for fit in fits]
    return float(np.exp(np.interp(-point.rate, -np.sum(rates, axis=0), logs)))


def _return_period(years: float) -> str:
    return f"over {NEVER:,}" if years > NEVER else three_digits(years)
