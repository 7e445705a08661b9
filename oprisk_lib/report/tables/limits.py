"""Tables of the model as adopted and of what it assumes, with the evidence on each assumption."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.aggregation import Model
from oprisk_lib.findings import Finding, worst_first
from oprisk_lib.report.table import Table

Laws = Mapping[str, Mapping[str, Any]]


@dataclass(frozen=True)
class Premise:
    """What the model assumes, and the `ids` of the findings that bear on it.

    With no `chapter`, nothing in the run tests it.
    """

    text: str
    chapter: str = ""
    evidence: str = ""
    ids: str = ""


def units(model: Model, severities: Laws, frequencies: Laws, is_scored: bool) -> Table:
    """A unit that has no entry among the fitted distributions is a scenario."""

    def title(laws: Laws, name: str) -> str:
        return formats.sentence_case(laws[name]["title"]) if name in laws else "From a scenario"

    rows = [
        (one.name, title(severities, one.name), title(frequencies, one.name), one.losses_per_year)
        for one in model.units
    ]
    frame = pd.DataFrame(rows, columns=["Unit", "Severity", "Frequency", "Losses a year"])
    note = "A scenario on top of a unit has its own row." * (len(rows) > len(model.parts()))
    note += " Losses a year are after the business-environment scores." * is_scored
    return Table(frame, {"Losses a year": lambda rate: formats.number(rate, 3)}, note.strip())


def premises(assumed: Iterable[Premise], findings: Iterable[Finding]) -> Table:
    rows, findings = list[tuple[str, ...]](), worst_first(findings)
    for one in assumed:
        raised = [finding for finding in findings if finding.id in one.ids.split()]
        outcome = "No finding" if one.chapter else "Not tested"
        evidence = one.evidence
        if raised:
            outcome = raised[0].level.capitalize()
            evidence += f" See {', '.join(dict.fromkeys(finding.id for finding in raised))}."
        rows.append((one.text, one.chapter or "Nowhere", outcome, evidence.strip()))
    frame = pd.DataFrame(rows, columns=["Assumption", "Tested in", "Outcome", "Evidence"])
    note = "The outcome is the level of the worst finding; the names are those of the register."
    return Table(frame, note=note, strong=frame.index[frame["Outcome"] == "Serious"])


def fits_passed(severities: Laws) -> str:
    chosen = [law for unit in severities.values() for law in unit["rivals"] if law["chosen"]]
    passed = sum(law["plausible"] for law in chosen)
    if len(chosen) == 1:
        return f"The distribution selected {'passes' if passed else 'does not pass'} every test."
    return (
        "The distribution selected passes every test in "
        f"{formats.part_of(passed, len(chosen), 'unit')}."
    )


def tested(text: str, checks: Iterable[Mapping[str, Any]], ids: str) -> Premise:
    """A premise that the validation's tests of these `ids` bear on, if any could be made."""
    made = [one for one in checks if one["test"] in ids.split() and not math.isnan(one["p_value"])]
    if not made:
        return Premise(text, evidence="The data allow no test.")
    failed = sum(one["failed"] for one in made)
    tests = formats.part_of(failed or len(made), len(made), "test")
    return Premise(text, "Validation", f"It {'fails' if failed else 'passes'} {tests}.", ids)


def forecasts(backtest: Mapping[str, Any]) -> str:
    """How the forecasts of the shortest horizon did, at the level nearest to 95%."""
    if not backtest["coverage"]:
        return "No forecast could be tested."
    row = min(backtest["coverage"], key=lambda row: (abs(row["level"] - 0.95), -row["forecasts"]))
    return (
        f"Losses exceeded the forecast's {formats.level(row['level'])} quantile in "
        f"{formats.part_of(row['exceeded'], row['forecasts'], row['horizon'])}, against "
        f"{formats.number(row['expected'], 2)} expected."
    )


def sign_off(roles: Iterable[str], meaning: str) -> Table:
    frame = pd.DataFrame({"Role": list(roles), "Name": "", "Date": "", "Signature": ""})
    return Table(frame, note=meaning, blank=True)


def register(findings: Iterable[Finding]) -> Table:
    """Every finding in a row of its own, where the printed register joins those alike."""
    rows = [(f.level.capitalize(), f.id, f.unit or "", f.message, f.advice) for f in findings]
    columns = ["Level", "Reference", "Unit", "Finding", "What to do"]
    return Table(pd.DataFrame(rows, columns=columns))
