"""What a validator should know about external losses, scenarios and scores."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.capital.scenarios import Placed
from oprisk_lib.findings import Finding, about
from oprisk_lib.fitting.units import UnitOfMeasure
from oprisk_lib.formats import Money, listing, plural

RARE_SCENARIO = 10  # Times the chance that capital is exceeded.
MATERIAL_FALL = 0.02


def scenario_findings(
    scenarios: list[Placed], units: dict[str, UnitOfMeasure], level: float, money: Money
) -> list[Finding]:
    found = []
    for placed in scenarios:
        scenario, law, here = placed.scenario, placed.unit.severity, list[Finding]()
        if scenario.typical_loss and np.isinf(law.mean()):
            here.append(
                Finding.of(
                    "scenario-infinite-mean",
                    f"{scenario.name}: the worst case is "
                    f"{formats.number(scenario.worst_case / scenario.typical_loss, 3)} times the "
                    "typical loss, which gives a log-logistic distribution an infinite mean.",
                )
            )
        if placed.stands_in:
            amounts = units[placed.part].amounts
            unlikely = len(amounts) * float(law.sf(amounts.max())) < 0.01
            source = f"external losses and {placed.pivot}" if placed.pivot else "the study"
            here.append(
                Finding.of(
                    "scenario-replaces-history",
                    formats.headed(
                        placed.part,
                        f"a scenario from {source} stands in for its "
                        f"{plural(len(amounts), 'loss')}. Its worst case is "
                        f"{money(scenario.worst_case)}, and its largest loss {money(amounts.max())}"
                        + ", which the scenario makes very unlikely" * unlikely
                        + ".",
                    ),
                    "serious" if unlikely else "note" if placed.pivot else "warning",
                )
            )
        rate = sum(other.rate for other in scenarios if other.part == placed.part)
        if placed.leads and rate < RARE_SCENARIO * (1 - level):
            here.append(
                Finding.of(
                    "scenario-too-rare",
                    formats.headed(
                        placed.part,
                        f"it has a loss once in {formats.number(1 / rate, 3)} years, so "
                        f"its own {formats.level(level)} quantile says little or nothing of its "
                        "worst case. A sum of quantiles can miss such risks.",
                    ),
                )
            )
        found += about(scenario.name, here)
    return found


def score_findings(scores: pd.DataFrame, adjusts: str) -> list[Finding]:
    """`scores` is the result of `scores.score_table`."""
    capped = scores.index[scores["asks"] != scores["applied"]]
    least, most = (formats.change(change) for change in scores["applied"].agg(["min", "max"]))
    return [
        Finding.of(
            "environment-scores",
            f"Business-environment scores change the {adjusts} of the scored cells by "
            + (least if least == most else f"{least} to {most}")
            + "."
            + f" The cap holds back the scores of {listing(capped)}." * bool(len(capped)),
            "warning" if len(capped) or (scores["applied"] < 0).any() else "note",
        )
    ]


def stage_findings(staged: Mapping[str, float], money: Money) -> list[Finding]:
    """`staged` is capital as each source of information is added."""
    (_, before), *later = staged.items()
    if not later or later[0][0] != "external" or later[0][1] >= (1 - MATERIAL_FALL) * before:
        return []
    return [
        Finding.of(
            "external-lowers-capital",
            f"The external losses lower capital from {money(before)} to {money(later[0][1])}, as "
            "their tail is lighter than that fitted to the bank's own.",
        )
    ]
