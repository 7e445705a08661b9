"""How far capital rests on what the study states: its scenarios, and its caps on a single loss."""

import math
from collections.abc import Iterator

from oprisk_lib.chapters.common import three_digits
from oprisk_lib.chapters.effects import either_way, of_cases
from oprisk_lib.chapters.severity.caps import cap_findings
from oprisk_lib.findings import Finding, FindingType, Level
from oprisk_lib.model.cases import Driver
from oprisk_lib.model.fitted import FittedModel

MOST = 0.5  # As a share of capital.
FAR_BEYOND = 10  # Times a scenario's worst case.


RESTS_ON_SCENARIO = FindingType(
    "rests-on-scenario",
    topic="sources",
    levels=["warning", "serious"],
    when=(
        "Leaving out one scenario, or all of them, takes off over half of capital. Serious if the "
        "loss that sets capital is over 10 times the scenario's worst case."
    ),
    advice=(
        "Have the workshop review the amounts, and the largest loss that they imply. A rarer point "
        "or a cap limits the extrapolation."
    ),
    effect="either",
    measure=either_way(of_cases(Driver.SCENARIOS, "with scenarios left out or larger")),
    articles=["20(c)"],
    assumption="scenarios",
    summary="",
    priority=355,
)


def reliance_findings(fitted: FittedModel) -> Iterator[Finding]:
    """Report each cap, and the scenarios that make most of capital."""
    yield from cap_findings(fitted)
    if fitted.lda.scenarios:
        yield from _scenario_findings(fitted)


def _scenario_findings(fitted: FittedModel) -> Iterator[Finding]:
    car, money, variants = fitted.measures.car, fitted.money, fitted.variants
    dominant = [one for one in variants.by_scenario if one.without.car < (1 - MOST) * car]
    for one in dominant:
        placed, scenario = one.placed, one.placed.scenario
        times = placed.extrapolation(fitted.level, fitted.builder.caps.get(placed.part, math.inf))
        beyond = f", extrapolated to {three_digits(times)} times its worst case"
        message = (
            f"Most of capital comes from the scenario “{scenario.name}”"
            f"{beyond if times > FAR_BEYOND else ''}. Capital is {money(car, 3)} with it and "
            f"{money(one.without.car, 3)} without. Its worst case is {money(scenario.worst_case)}."
        )
        level: Level = "serious" if times > FAR_BEYOND else "warning"
        yield Finding.of(RESTS_ON_SCENARIO, message, level, unit=scenario.name)

    together = variants.without_scenarios
    if together and not dominant and together.car < (1 - MOST) * car:
        message = (
            f"Most of capital comes from the scenarios together. It is {money(car, 3)} with them "
            f"and {money(together.car, 3)} without."
        )
        yield Finding.of(RESTS_ON_SCENARIO, message)
