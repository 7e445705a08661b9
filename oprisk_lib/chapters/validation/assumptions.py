"""Whether periods and losses are independent and alike, as summing them to a year assumes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.chapters.effects import of_assumption
from oprisk_lib.data.unstated_thresholds import STEP_FINDINGS
from oprisk_lib.findings import Finding, FindingType
from oprisk_lib.model.assumptions import MOST_LAGS, Check, check_counts, check_sizes
from oprisk_lib.model.backtests import at_least
from oprisk_lib.report import Column, Table
from oprisk_lib.report.result import Result

SERIAL_CORRELATION = FindingType(
    "serial-correlation",
    topic="validation",
    levels=["note", "warning"],
    when=(
        "A unit's counts are correlated from period to period; a note if its capital would move "
        "by under 2%."
    ),
    advice=(
        "If frequency.year_variance is none, set it to auto. Otherwise look for what the busy "
        "spells had in common."
    ),
    effect="either",
    measure=of_assumption("if allowed for"),
    articles=["30(b)", "34(c)"],
    assumption="steady counts",
    summary="Busy and quiet spells persist, which the model ignores.",
    priority=760,
)
TREND = FindingType(
    "trend",
    topic="validation",
    levels=["note", "warning"],
    when="A unit's counts have a trend; a note if its capital would move by under 2%.",
    advice=(
        "Check that collection has not changed, and set frequency.start after any change. To "
        "follow the trend, set frequency.trend to auto."
    ),
    effect="either",
    measure=of_assumption("at the latest rate of losses"),
    articles=["30(b)"],
    assumption="steady counts",
    summary="The number of losses has changed over time, which the model ignores.",
    priority=740,
)
SEASONALITY = FindingType(
    "seasonality",
    topic="validation",
    levels=["note", "warning"],
    when="A unit's counts follow the seasons; a note if its capital would move by under 2%.",
    advice="Look for bookings at closing dates, and keep the window to whole years.",
    effect="either",
    measure=of_assumption("if allowed for"),
    articles=["30(b)"],
    assumption="steady counts",
    summary="Losses follow the seasons, which the model ignores.",
    priority=770,
)
SIZE_TREND = FindingType(
    "size-trend",
    topic="validation",
    levels=["note", "warning"],
    when=(
        "A unit's sizes have a trend; a note if the forecast follows it, or if capital would move "
        "by under 2%."
    ),
    advice="Check the price index, and whether the threshold or the business has changed.",
    effect="either",
    measure=of_assumption("at the latest size of losses"),
    articles=["29(g)", "30(b)"],
    assumption="steady sizes",
    summary="The size of losses has changed over time, which the model ignores.",
    priority=750,
)
COUNT_SIZE_DEPENDENCE = FindingType(
    "count-size-dependence",
    topic="validation",
    levels=["note", "warning"],
    when=(
        "A unit's sizes depend on its counts; a note if the forecast allows for it, or if the "
        "correlation is under +0.05."
    ),
    advice=(
        "If it is positive, bad years are understated. Join the losses of one cause by the "
        "setting data.columns.event_id, or model the kinds of loss apart."
    ),
    effect="either",
    articles=["30(b)", "34(c)"],
    assumption="independent sizes",
    summary="Busy spells bring larger losses, which the model ignores.",
    priority=780,
)


# A failed test is a warning, and not a note, from this move in capital. For the one test that has
# no such move, it is from this correlation.
MATERIAL_MOVE = 0.02
MATERIAL_CORRELATION = 0.05

# What the column "Fails" has for each verdict.
FAILS: dict[str, Any] = {"failed": "yes", "passed": "no", "not_tested": None}


@dataclass(frozen=True)
class AssumptionTest:
    """How the report words one test: its `title`, the `fault` it finds, and its `statistic`."""

    finding: FindingType
    title: str
    fault: str
    statistic: str


# By the id of the test, which is also that of its finding.
TESTS = {
    "serial-correlation": AssumptionTest(
        SERIAL_CORRELATION,
        title="Serial correlation",
        fault=f"the counts show serial correlation within {MOST_LAGS} periods",
        statistic="correlation between one period's count and the next",
    ),
    "trend": AssumptionTest(
        TREND,
        title="Trend in counts",
        fault="the counts show a trend",
        statistic="correlation of the count with time",
    ),
    "seasonality": AssumptionTest(
        SEASONALITY,
        title="Seasonality",
        fault="the counts follow the seasons",
        statistic="multiple correlation of the count with the time of year",
    ),
    "size-trend": AssumptionTest(
        SIZE_TREND,
        title="Trend in sizes",
        fault="the sizes of the losses show a trend",
        statistic="rank correlation of a loss's size with its date",
    ),
    "count-size-dependence": AssumptionTest(
        COUNT_SIZE_DEPENDENCE,
        title="Counts against sizes",
        fault="the sizes of the losses depend on how many there are",
        statistic="rank correlation of a loss's size with its period's count, net of time",
    ),
}


class AssumptionsSection(Result):
    """The methods of `Validation` on the five tests of each unit's assumptions."""

    def assumptions(self, unit: str | None = None) -> Table:
        """Return the five tests of one unit.

        Parameters
        ----------
        unit
            The name of a fitted unit of measure. It can be left out if the model has only one.

        Returns
        -------
        Table
            Indexed by `test`: its `statistic`, which is a correlation, its `p_value`, whether it
            `failed`, and the relative `move` in the unit's capital if the fault were allowed for.
            The `p_value` is NaN if the data allow no such test.
        """
        checks = self._checks[self._name(unit)]
        numbers = pd.DataFrame(check.record() | {"verdict": check.verdict} for check in checks)
        titles = {test: wording.title for test, wording in TESTS.items()}
        remedies = [
            f"For {titles[check.test].lower()}, capital is taken {check.remedy}."
            for check in checks
            if check.remedy
        ]
        allowed = [titles[check.test].lower() for check in checks if check.allowance]
        if allowed:
            remedies.append(f"The forecast allows for {formats.listing(allowed)}.")
        obstacles = [
            f"{titles[check.test]} is not tested, as {check.obstacle}."
            for check in checks
            if check.obstacle
        ]
        return Table(
            numbers.set_index("test"),
            columns={
                "test": Column("Test", label=titles.__getitem__),
                "statistic": Column("Correlation", partial(formats.fixed, decimals=3)),
                "p_value": Column("p-value", formats.p_value),
                "verdict": Column("Fails", label=FAILS.__getitem__),
                "move": Column("Capital would move by", formats.change),
            },
            note=" ".join(remedies + obstacles),
            print_only=["verdict"],
        )

    def other_units(self) -> Table | None:
        """Return the p-values of the same tests for the units that the report does not detail.

        Returns
        -------
        Table or None
            Indexed by `unit`: a column for each test, under its id, and the number `failed`. None
            if the report shows every unit in full.
        """
        rows = []
        for unit, checks in self._checks.items():
            if unit not in self.detailed_units:
                p_values: dict[str, float] = {check.test: check.p_value for check in checks}
                rows.append({"unit": unit, **p_values, "failed": sum(one.failed for one in checks)})
        if not rows:
            return None
        numbers = pd.DataFrame(rows).set_index("unit")
        tests = {test: Column(one.title, formats.p_value) for test, one in TESTS.items()}
        return Table(
            numbers,
            columns={"unit": "Unit", **tests, "failed": "Tests failed"},
            note=(
                "A unit that fails a test is in bold. A dash means that its data allow no such "
                "test."
            ),
            strong=np.flatnonzero(numbers["failed"]),
        )

    def describe_assumptions(self) -> str:
        """Return sentences on how many tests failed, and how many would by chance."""
        units = self._fitted.lda.fitted_units
        significance = {name: unit.fit_tests.significance for name, unit in units.items()}
        return describe_false_alarms(self._checks, significance)

    @cached_property
    def _checks(self) -> dict[str, list[Check]]:
        fitted = self._fitted
        modelled = {unit.name: unit for unit in fitted.stages["internal"].model.units}
        checks = {}
        for name, data in fitted.lda.fitted_units.items():
            unit = fitted.builder.scaled(modelled[name])
            checks[name] = check_counts(unit, data, fitted.level, name in self.detailed_units)
            if self._has_unstated_threshold_step:
                why = "a change of threshold that the study does not state would fail it"
                checks[name].append(Check("size-trend", obstacle=why))
                checks[name].append(Check("count-size-dependence", obstacle=why))
            else:
                checks[name] += check_sizes(data)
        return checks

    @property
    def _has_unstated_threshold_step(self) -> bool:
        found = self._fitted.lda.history.findings
        return any(one.id in STEP_FINDINGS and one.level == "serious" for one in found)

    def _assumption_findings(self) -> Iterator[Finding]:
        for unit, checks in self._checks.items():
            for finding in assumption_findings(unit, checks):
                if finding.id == TREND.id and self._has_unstated_threshold_step:
                    caution = "Disregard that move until the change of threshold is stated."
                    finding = replace(finding, message=f"{finding.message} {caution}")
                yield finding


def describe_false_alarms(
    checks: Mapping[str, list[Check]], significance: Mapping[str, float]
) -> str:
    """Compare the number of failed tests with chance. Both arguments are keyed by unit."""
    levels = [significance[unit] for unit in checks for one in checks[unit] if not one.obstacle]
    failed = sum(one.failed for unit in checks for one in checks[unit])
    expected = sum(levels)
    text = (
        f"Of {formats.plural(len(levels), 'test')}, {failed or 'none'} failed. A test can fail by "
        f"chance alone: the number of such false alarms to expect here is {expected:.2g}."
    )
    if not failed:
        return text
    chance = at_least(failed, len(levels), expected / len(levels))
    odds = "under 0.1%" if chance < 0.001 else f"about {formats.share(chance)}"
    return f"{text} If every assumption held, the chance of {failed} or more would be {odds}."


def assumption_findings(unit: str, checks: list[Check]) -> Iterator[Finding]:
    """Report each of the `checks` that the unit of this name failed."""
    for check in checks:
        if not check.failed:
            continue
        wording = TESTS[check.test]
        unallowed = "" if check.allowance else ", which the model does not allow for"
        message = (
            f"{wording.fault}{unallowed} (the {wording.statistic} is "
            f"{formats.fixed(check.statistic, 3)}, p-value {formats.p_value(check.p_value)})."
        )
        if check.allowance:
            message += f" {check.allowance}"
        elif np.isfinite(check.move):
            message += f" Its capital would move by {formats.change(check.move)} {check.remedy}."
        if check.allowance:
            is_material = False
        elif check.remedy:
            is_material = np.isnan(check.move) or abs(check.move) >= MATERIAL_MOVE
        else:
            is_material = check.statistic >= MATERIAL_CORRELATION
        yield Finding.of(
            wording.finding,
            formats.headed(unit, message),
            "warning" if is_material else "note",
            unit=unit,
        )
