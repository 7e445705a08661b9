"""The units of measure that a study forms, and whether there are losses enough for them."""

from dataclasses import dataclass

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.data import describe
from oprisk_lib.model.lda import LDA
from oprisk_lib.report.display import ResultFrame
from oprisk_lib.report.grid import Grid
from oprisk_lib.report.result import Findings
from oprisk_lib.report.tables import data as tables
from oprisk_lib.report.tables import units as unit_tables
from oprisk_lib.validation.units import plan_findings


@dataclass(frozen=True)
class Units:
    """How an `LDA` sorts its losses into units of measure."""

    _lda: LDA

    def table(self) -> pd.DataFrame:
        """The units of measure, the costliest first, and whether each is `fitted`."""
        lda = self._lda
        rows = {
            name: (
                len(unit.losses),
                unit.amounts.sum(),
                unit.amounts.max(),
                name in lda.fitted_units,
            )
            for name, unit in lda.units_of_measure.items()
        }
        numbers = pd.DataFrame(rows.values(), list(rows), ["losses", "total", "largest", "fitted"])
        printed = unit_tables.definition(lda.units_of_measure, lda.fitted_units, self._lda.money)
        return ResultFrame(printed, numbers.rename_axis("unit"))

    def mergers(self) -> pd.DataFrame | None:
        """The sparse groups that each unit takes in."""
        units = self._lda.units_of_measure
        is_merged = any(unit.group.merged for unit in units.values())
        return ResultFrame(unit_tables.mergers(units)) if is_merged else None

    def sufficiency_by_line(self) -> pd.DataFrame | None:
        """Each business line's losses, and whether they are `enough` to be modelled alone."""
        has_lines = Grid.of(self._lda.history.events).has_lines
        return self._sufficiency(["business_line"], "Business line") if has_lines else None

    def sufficiency_by_cell(self) -> pd.DataFrame | None:
        """The same for each cell that has losses."""
        has_types = Grid.of(self._lda.history.events).has_types
        return self._sufficiency(describe.CELL, "Cell") if has_types else None

    def findings(self) -> Findings:
        """What a validator should know about the data and the units."""
        return Findings(plan_findings(self._lda))

    def describe_external(self) -> str:
        if not (external := self._lda.external) or not self._lda.study.external:
            return ""
        scale, by_size = self._lda.study.external.scale, self._lda.study.external.own_size
        by = ["the size of their banks"] * bool(by_size) + [f"{scale:g}"] * (scale != 1)
        return (
            f"There are {len(external):,} external losses of "
            f"{external._money.exact(external.threshold)} and more, from "
            f"{formats.day(external.start)} to {formats.day(external.end)}. "
            + (
                f"The study has scaled them by {' and by '.join(by)}."
                if by
                else "They are not scaled."
            )
        )

    def describe_sufficiency(self) -> str:
        history, fewest = self._lda.history, self._lda.study.cells.fewest_losses
        text = f"The study takes {fewest:,} losses as enough to model a group alone. "
        if not Grid.of(history.events).has_cells:
            return text + f"The one cell here has {len(history.events):,}."
        cells = describe.sufficiency(history, describe.CELL, fewest)
        covered = cells.loc[cells["enough"], "total"].sum() / cells["total"].sum()
        reach = formats.part_of(cells["enough"].sum(), len(cells), "cell")
        holding = f", holding {formats.share(covered)} of the total loss" if covered else ""
        return text + f"That is reached in {reach} with losses{holding}."

    def describe_units(self) -> str:
        rule, named, which = self._lda.study.units, "", "Losses"
        how = f"by {rule.sorted_by.replace('_', ' ')}"
        if rule.groups:
            named = f"The study names {formats.plural(len(rule.groups), 'group')}. "
            which = "The other losses"
        return (
            f"{named}{which} are taken {'as one group' if rule.sorted_by == 'group' else how}, and "
            f"a group needs {rule.fewest_losses:,} losses. That gives "
            f"{formats.plural(len(self._lda.units_of_measure), 'unit')}."
        )

    def describe_pivots(self) -> str:
        if self._lda.study.units.sparse != "pivot":
            return ""
        left = formats.listing((f"{name} ({why})" for name, why in self._lda.unpivoted.items()), 3)
        return (
            "A sparse group is not merged if a scenario can be derived for it from the external "
            "losses." + (f" None can for {left}." if left else "")
        )

    def _sufficiency(self, by: list[str], heading: str) -> pd.DataFrame:
        groups = describe.sufficiency(self._lda.history, by, self._lda.study.cells.fewest_losses)
        return ResultFrame(tables.sufficiency(groups, heading, self._lda.money), groups)
