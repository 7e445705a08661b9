"""The units of measure that a study forms, and whether the losses are enough for a model."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.chapters.common import MOST_ROWS, one_decimal, size_column
from oprisk_lib.chapters.effects import OF_ONE_LOSS
from oprisk_lib.data import LossHistory, describe
from oprisk_lib.data.cells import UnitSettings
from oprisk_lib.findings import Finding, Findings, FindingType, Level
from oprisk_lib.formats import Money, listing, plural
from oprisk_lib.model.lda import LDA
from oprisk_lib.report import Column, Table
from oprisk_lib.report.grid import Grid

SHORT_HISTORY = FindingType(
    "short-history",
    topic="data",
    levels=["warning", "serious"],
    when="Under five years of data; serious under three.",
    advice="Treat the capital as provisional, and extend the history.",
    effect="either",
    articles=["29(c)"],
    assumption="enough history",
    summary="",
    priority=40,
)
FEW_LOSSES = FindingType(
    "few-losses",
    topic="data",
    levels=["warning", "serious"],
    when="Under 200 losses; serious under 50.",
    advice="Compare the capital under the rival distributions, and add losses if there are any.",
    effect="either",
    articles=["29(c)"],
    assumption="enough history",
    summary="",
    priority=50,
)
DOMINANT_LOSS = FindingType(
    "dominant-loss",
    topic="data",
    levels=["warning", "serious"],
    when="One loss is 20% of the total; serious from 50%.",
    advice="Confirm its amount and date, and judge whether such a loss can recur.",
    effect="either",
    articles=["31(b), (c)"],
    assumption="enough history",
    summary="",
    priority=60,
    measure=OF_ONE_LOSS,
)
UNITS_MERGED = FindingType(
    "units-merged",
    topic="units",
    levels=["note", "warning"],
    when="Sparse groups were merged; a warning if one was named, or one unit is left.",
    advice=(
        "Check that the losses pooled are alike, or choose the units in the setting units.groups."
    ),
    articles=["30(b)"],
    assumption="like losses",
)
THIN_UNIT = FindingType(
    "thin-unit",
    topic="units",
    levels=["warning", "serious"],
    when=(
        "A unit has under 200 losses. Serious under 50, unless it is pooled and has under 10% of "
        "the total loss."
    ),
    advice="Add external losses or a scenario, or merge it by the setting units.fewest_losses.",
    effect="either",
    articles=["29(c)"],
    assumption="enough history",
    summary="Too few losses are on record to say much about the large ones.",
    priority=630,
)
UNITS_UNUSED = FindingType(
    "units-unused",
    topic="units",
    levels=["warning"],
    when="A top-down study has a `units` section.",
    advice="To use them, set approach to bottom_up.",
    effect="none",
)
UNIT_OVERRIDE = FindingType(
    "unit-override",
    topic="units",
    levels=["warning"],
    when="A unit has its own choices under `units.overrides`.",
    advice="Have the override approved. It sets {choices}.",
    articles=["31(a)"],
)

YEARS_WANTED = 5
LOSSES_WANTED = 200  # With under a quarter of this, the finding is serious.
MATERIAL_SHARE = 0.1  # Of the total loss, for the same finding on a pooled unit.


@dataclass(frozen=True)
class Units:
    """How an `LDA` sorts its losses into units of measure. Make it as `Units(lda)`."""

    _lda: LDA

    def table(self) -> Table:
        """List the units of measure, the costliest first.

        Returns
        -------
        Table
            By `unit`: the number of `losses`, their `total` and the `largest`, and whether the unit
            is `fitted` or left to a scenario.
        """
        lda = self._lda
        numbers = pd.DataFrame(
            {
                "unit": name,
                "losses": len(unit.losses),
                "total": unit.amounts.sum(),
                "largest": unit.amounts.max(),
                "fitted": name in lda.fitted_units,
                "cells": len(unit.losses[describe.CELL].drop_duplicates()),
                "groups_merged": len(unit.group.merged),
            }
            for name, unit in lda.units_of_measure.items()
        )
        write, scale = lda.money.column(numbers["total"].max())
        sources = {True: "its losses", False: "a scenario"}
        return Table(
            numbers.set_index("unit"),
            columns={
                "unit": "Unit",
                "cells": "Cells",
                "groups_merged": "Groups merged",
                "losses": "Losses",
                "total": Column("Total", write),
                "largest": Column("Largest", write),
                "fitted": Column("Distributions from", label=sources.__getitem__),
            },
            note=f"Amounts in {scale}.",
            print_only=["cells", "groups_merged"],
        )

    def mergers(self) -> Table | None:
        """Return the names of the sparse groups `merged` into each `unit`. None if none is."""
        units = self._lda.units_of_measure
        merged = {name: unit.group.merged for name, unit in units.items() if unit.group.merged}
        if not merged:
            return None
        return Table(
            pd.Series(merged).rename_axis("unit").to_frame("merged"),
            columns={
                "unit": "Unit",
                "merged": Column("Sparse groups that it takes in", label="; ".join),
            },
        )

    def sufficiency_by_line(self) -> Table | None:
        """Say which business lines could be modelled alone. None if the losses name no lines.

        Returns
        -------
        Table
            By `business_line`: the number of `losses` and that `per_year`, their `total`, `median`
            and `largest`, and whether they are `enough`.
        """
        if not Grid.of(self._lda.history.events).has_lines:
            return None
        return self._sufficiency_table(["business_line"], {"business_line": "Business line"})

    def sufficiency_by_cell(self) -> Table | None:
        """As `sufficiency_by_line`, for each cell that has losses. None without event types."""
        if not Grid.of(self._lda.history.events).has_types:
            return None
        cell = Column("Cell", label=describe.cell_title)
        return self._sufficiency_table(describe.CELL, {tuple(describe.CELL): cell})

    def describe_sufficiency(self) -> str:
        """Say how many cells have losses enough to be modelled alone."""
        lda = self._lda
        fewest = lda.study.cells.fewest_losses
        text = f"The study takes {fewest:,} losses as enough to model a group alone."
        if not Grid.of(lda.history.events).has_cells:
            return f"{text} The one cell here has {len(lda.history.events):,}."
        cells = self._sufficiency(describe.CELL)
        covered = cells.loc[cells["enough"], "total"].sum() / cells["total"].sum()
        reach = formats.part_of(cells["enough"].sum(), len(cells), "cell")
        holding = f", holding {formats.share(covered)} of the total loss" if covered else ""
        return f"{text} That is reached in {reach} with losses{holding}."

    def describe_units(self) -> str:
        """Say how the losses are grouped, and how many units that gives."""
        rule = self._lda.study.units
        which = "Losses"
        if rule.groups:
            which = f"The study names {plural(len(rule.groups), 'group')}. The other losses"
        how = f"by {rule.sorted_by.replace('_', ' ')}"
        if rule.sorted_by == "group":
            how = "as one group"
        rule_for_few = f"a group needs {self._losses_needed:,} losses"
        if self._losses_needed == 1:
            rule_for_few = "partial pooling lets a group be a unit however few its losses"
        return (
            f"{which} are taken {how}, and {rule_for_few}. That gives "
            f"{plural(len(self._lda.units_of_measure), 'unit')}."
        )

    def describe_pivots(self) -> str:
        """Say which sparse groups get no scenario by the pivot. Empty if the study has no pivot."""
        if self._lda.study.units.sparse != "pivot":
            return ""
        text = (
            "A sparse group is not merged if a scenario can be derived for it from the external "
            "losses."
        )
        left = [f"{name} ({reason})" for name, reason in self._lda.unpivoted.items()]
        if left:
            text += f" None can for {listing(left, 3)}."
        return text

    def describe_external(self) -> str:
        """Say how many external losses there are, and how they are scaled. Empty if none."""
        external = self._lda.external_history
        settings = self._lda.study.external
        if not (external and settings):
            return ""
        factors = []
        if settings.own_size:
            factors.append("the size of their banks")
        if settings.scale != 1:
            factors.append(f"{settings.scale:g}")
        scaling = "They are not scaled."
        if factors:
            scaling = f"The study has scaled them by {' and by '.join(factors)}."
        return (
            f"There are {len(external.events):,} external losses of "
            f"{Money(external.currency).exact(external.threshold)} and more, from "
            f"{formats.day(external.start)} to {formats.day(external.end)}. {scaling}"
        )

    def findings(self) -> Findings:
        """Return all that is known before any fit: on the losses, external losses and units."""
        lda = self._lda
        found = Findings([*lda.history.findings, *_history_findings(lda.history)])
        if lda.external_history:
            found += lda.external_history.findings
        if lda.bottom_up:
            found += self._unit_findings()
        elif lda.study.units != UnitSettings():
            message = (
                "The study defines units of measure, which have no effect in a top-down model."
            )
            found.append(Finding.of(UNITS_UNUSED, message))
        return found

    @property
    def _losses_needed(self) -> int:
        study = self._lda.study
        return study.units.losses_needed(study.severity.is_averaged)

    def _unit_findings(self) -> Iterator[Finding]:
        units = self._lda.fitted_units
        settings = self._lda.study.units
        receivers = [name for name, unit in units.items() if unit.group.merged]
        if receivers:
            groups = [group for unit in units.values() for group in unit.group.merged]
            named = [group for group in groups if group in settings.groups]
            needed = self._losses_needed
            few = f"under {needed:,} losses, or none" if needed > 1 else "no losses"
            message = (
                f"{plural(len(groups), 'group')} had {few} in the periods counted, and went into "
                f"{listing(receivers)}."
            )
            if named:
                message += f" Among them are groups that the study names: {listing(named)}."
            is_material = named or len(units) == 1
            yield Finding.of(UNITS_MERGED, message, "warning" if is_material else "note")

        total = sum(unit.amounts.sum() for unit in units.values())
        has_pool = sum(unit.pool for unit in units.values()) > 1
        for name, unit in units.items():
            size = len(unit.losses)
            if size >= LOSSES_WANTED:
                continue
            message = (
                f"the distributions rest on {size} losses. With so few, the tests of fit "
                "reject almost nothing and the tail is mostly assumption."
            )
            is_serious = size < LOSSES_WANTED / 4
            if has_pool and unit.borrows:
                message = (
                    f"it has {plural(size, 'loss')}, so its tail rests largely on the losses of "
                    "other units and on the priors."
                )
                is_serious = is_serious and unit.amounts.sum() >= MATERIAL_SHARE * total
            level: Level = "serious" if is_serious else "warning"
            yield Finding.of(THIN_UNIT, formats.headed(name, message), level, unit=name)

        for name, override in settings.overrides.items():
            if override.choices:
                message = f"{name}: the study departs from its general choices for this unit."
                choices = listing(override.choices, 12)
                yield Finding.of(UNIT_OVERRIDE, message, unit=name, choices=choices)

    def _sufficiency(self, by: list[str]) -> pd.DataFrame:
        return describe.sufficiency(self._lda.history, by, self._lda.study.cells.fewest_losses)

    def _sufficiency_table(self, by: list[str], label: Mapping[Any, Column | str]) -> Table:
        groups = self._sufficiency(by)
        typical = groups["median"].median()
        note = f"Amounts in {self._lda.money.unit}."
        if len(groups) > MOST_ROWS:
            note += (
                f" The {len(groups) - MOST_ROWS:,} groups with still fewer losses are not listed."
            )
        return Table(
            groups,
            columns={
                **label,
                "losses": "Losses",
                "per_year": Column("Yearly", one_decimal),
                "median": size_column("Median", typical),
                "largest": size_column("Largest", typical),
                "enough": "Enough",
            },
            note=note,
            shown=range(min(len(groups), MOST_ROWS)),
        )


def _history_findings(history: LossHistory) -> Iterator[Finding]:
    """A short window, few losses, or one loss that dominates the rest."""
    years = describe.years_covered(history)
    if years < YEARS_WANTED - 0.01:
        span = "one year" if 0.95 <= years < 1.05 else f"{years:.1f} years"
        yield Finding.of(
            SHORT_HISTORY,
            f"The data cover only {span} ({formats.day(history.start)} to "
            f"{formats.day(history.end)}), against the {YEARS_WANTED} years that a loss "
            "distribution model is expected to rest on. Rare large losses and the variation from "
            "year to year are barely observed.",
            "serious" if years < 3 else "warning",
        )

    amounts = history.events["amount"]
    if len(amounts) < LOSSES_WANTED:
        yield Finding.of(
            FEW_LOSSES,
            f"The model rests on {len(amounts)} losses. With so few, the tests of fit reject "
            "almost nothing and the tail is mostly assumption.",
            "serious" if len(amounts) < LOSSES_WANTED / 4 else "warning",
        )

    largest = history.events.loc[amounts.idxmax()]
    share = largest["amount"] / amounts.sum()
    if share >= 0.2:
        times_the_next = largest["amount"] / amounts.nlargest(2).iloc[1]
        yield Finding.of(
            DOMINANT_LOSS,
            f"One loss dominates: the largest, {Money(history.currency)(largest['amount'])} on "
            f"{formats.day(largest['date'])}, is {share:.0%} of the total and "
            f"{formats.number(times_the_next, 2)} times the next. The fitted tail, the capital and "
            "its allocation all lean on it.",
            "serious" if share >= 0.5 else "warning",
        )
