"""Scenarios that add losses: on top of a unit's, in their place, or alone.

Those that only update a fitted tail are in `chapters.evidence`.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.capital.scenarios import Placed
from oprisk_lib.chapters.common import size_column, three_digits
from oprisk_lib.chapters.selections import DISTRIBUTION, parameter_heading
from oprisk_lib.data.describe import cell_title
from oprisk_lib.findings import Finding, FindingType, Level
from oprisk_lib.formats import Money, headed
from oprisk_lib.model.lda import LDA
from oprisk_lib.report import Column, Table

SCENARIO_INFINITE_MEAN = FindingType(
    "scenario-infinite-mean",
    topic="sources",
    levels=["serious"],
    when="A log-logistic scenario has no mean.",
    advice="Review the two amounts, or use the lognormal.",
    effect="either",
    articles=["32(h)"],
    assumption="scenarios",
    summary="A scenario is so extreme that the model has no average yearly loss.",
    priority=360,
)
SCENARIO_REPLACES_HISTORY = FindingType(
    "scenario-replaces-history",
    topic="sources",
    levels=["note", "warning", "serious"],
    when=(
        "A scenario stands in for losses; serious if it gives the largest of them a chance under "
        "1%."
    ),
    advice="Have the business confirm the typical loss and the worst case.",
    effect="either",
    articles=["29(f)"],
    assumption="scenarios",
    summary="A scenario is used in place of losses that really happened.",
    priority=600,
)
SCENARIO_TOO_RARE = FindingType(
    "scenario-too-rare",
    topic="sources",
    levels=["warning"],
    when="A unit of scenarios has a loss under ten times as often as capital is exceeded.",
    advice="Compare capital under independence, or name a cell that is in a larger unit.",
    effect="low",
    assumption="scenarios",
)

RARE_SCENARIO = 10  # Times the chance that capital is exceeded.


def scenario_table(scenarios: list[Placed], money: Money) -> Table:
    """Tabulate what each scenario states, and its place in the model."""
    numbers = pd.DataFrame(
        {
            "scenario": placed.scenario.name,
            "frequency": placed.rate,
            "typical_loss": placed.scenario.typical_loss,
            "typical": placed.scenario.typical,
            "worst_case": placed.scenario.worst_case,
            "worst_case_level": placed.scenario.worst_case_level or np.nan,
            "once_in": 1 / placed.points[-1].rate,
            "use": _use(placed),
        }
        for placed in scenarios
    )
    least = numbers["typical_loss"].min()
    columns: dict[str, Column | str] = {
        "scenario": "Scenario",
        "frequency": Column("Losses a year", three_digits),
        "typical_loss": size_column("Typical loss", least),
        "typical": "Read as",
        "worst_case": size_column("Worst case", least),
        "worst_case_level": Column("At level", formats.level),
        "once_in": Column("Once in years", three_digits),
        "use": "Use",
    }
    if numbers["worst_case_level"].isna().all():
        del columns["worst_case_level"]
    return Table(numbers.set_index("scenario"), columns=columns, note=f"Amounts in {money.unit}.")


def _use(placed: Placed) -> str:
    if placed.stands_in:
        return "By the pivot" if placed.pivot else f"Instead of {placed.part}"
    if placed.leads:
        return f"Alone in {cell_title(placed.cell)}"
    return f"On top of {placed.part}"


def severity_table(scenarios: list[Placed], money: Money) -> Table:
    """Tabulate the severity that is calibrated to each scenario."""
    names = pd.Index([placed.scenario.name for placed in scenarios], name="scenario")
    numbers = pd.DataFrame([placed.unit.severity.spec() for placed in scenarios], names)
    parameters = {name: parameter_heading(name) for name in numbers if name != "family"}
    numbers["expected_loss"] = [placed.unit.expected_loss() for placed in scenarios]
    return Table(
        numbers,
        columns={
            "scenario": "Scenario",
            "family": DISTRIBUTION,
            **parameters,
            "expected_loss": Column("Expected loss a year", kind="amount"),
        },
        note=f"Amounts in {money.unit}.",
    )


def scenario_findings(lda: LDA) -> Iterator[Finding]:
    """Report a scenario that has an infinite mean, replaces recorded losses, or is too rare."""
    level = lda.study.capital.level
    for placed in lda.scenarios:
        scenario = placed.scenario
        severity = placed.unit.severity
        if scenario.typical_loss and np.isinf(severity.mean()):
            message = (
                f"{scenario.name}: the worst case is "
                f"{three_digits(scenario.worst_case / scenario.typical_loss)} times the typical "
                "loss, which gives a log-logistic distribution an infinite mean."
            )
            yield Finding.of(SCENARIO_INFINITE_MEAN, message, unit=scenario.name)

        if placed.stands_in:
            amounts = lda.units_of_measure[placed.part].amounts
            is_unlikely = len(amounts) * float(severity.sf(amounts.max())) < 0.01
            source = f"external losses and {placed.pivot}" if placed.pivot else "the study"
            remark = ", which the scenario makes very unlikely" if is_unlikely else ""
            message = (
                f"a scenario from {source} stands in for its "
                f"{formats.plural(len(amounts), 'loss')}. Its worst case is "
                f"{lda.money(scenario.worst_case)}, and its largest loss "
                f"{lda.money(amounts.max())}{remark}."
            )
            usual: Level = "note" if placed.pivot else "warning"
            yield Finding.of(
                SCENARIO_REPLACES_HISTORY,
                headed(placed.part, message),
                "serious" if is_unlikely else usual,
                unit=scenario.name,
            )

        rate = sum(other.rate for other in lda.scenarios if other.part == placed.part)
        if placed.leads and rate < RARE_SCENARIO * (1 - level):
            message = (
                f"it has a loss once in {three_digits(1 / rate)} years, so its own "
                f"{formats.level(level)} quantile says little or nothing of its worst case. A sum "
                "of quantiles can miss such risks."
            )
            yield Finding.of(SCENARIO_TOO_RARE, headed(placed.part, message), unit=scenario.name)
