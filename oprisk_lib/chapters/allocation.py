"""Capital shared among the units, and then among the Basel cells."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.aggregation import Model
from oprisk_lib.capital import RiskMeasures, rank_by_expected_loss, risk_measures
from oprisk_lib.capital.adjustments import adjusted_cells
from oprisk_lib.capital.allocation import MEASURES, SHARE_TOLERANCE, empirical_unit, share_key
from oprisk_lib.capital.policies import insured_parts
from oprisk_lib.data.cells import in_cells
from oprisk_lib.data.counts import count_every_loss
from oprisk_lib.data.describe import CELL, cell_title
from oprisk_lib.findings import Finding
from oprisk_lib.report import figures
from oprisk_lib.report.display import ResultFrame
from oprisk_lib.report.grid import Grid
from oprisk_lib.report.result import Result
from oprisk_lib.report.sentences import capital as sentences
from oprisk_lib.report.tables import aggregation
from oprisk_lib.report.tables import capital as tables
from oprisk_lib.representation import Card
from oprisk_lib.validation.capital import share_findings
from oprisk_lib.validation.outcomes import allocation_findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEADING = 4


class Allocation(Result):
    """Each measure shared out. Every column of a table adds up to the model's figure.

    Examples
    --------
    >>> from oprisk_lib import LDA, example_table, read_losses
    >>> fitted = LDA(read_losses(example_table(), threshold=10_000)).fit()
    >>> cells = fitted.allocation().by_cell()
    >>> float(cells["car"].sum()) == fitted.capital().car
    True
    """

    def by_unit(self) -> pd.DataFrame | None:
        """Each of several units' capital by itself, and its share under each method."""
        if not (shares := self._fitted.unit_shares):
            return None
        printed = aggregation.unit_shares(shares, self._fitted.study.allocation.method, self._money)
        return ResultFrame(printed, shares.capital.assign(alone=shares.alone["car"]))

    def by_scenario(self) -> pd.DataFrame | None:
        """Where scenarios are on top of a unit, how its capital is shared with them."""
        work = self._fitted
        if not (work.split and work.split.within):
            return None
        table = work.split.table(work.unit_shares, work.study.allocation.method, work.measures.car)
        return ResultFrame(aggregation.scenario_shares(table, self._money), table)

    def by_cell(self) -> pd.DataFrame:
        """The measures of each cell that has losses or a scenario."""
        return ResultFrame(tables.amounts(self._shown, "Cell", self._money), _used(self._cells))

    def by_business_line(self) -> pd.DataFrame:
        """The cells added up by business line."""
        return self._by("business_line")

    def by_event_type(self) -> pd.DataFrame:
        """The cells added up by event type."""
        return self._by("event_type")

    def cells_alone(self) -> pd.DataFrame:
        """What each cell would need by itself, on its observed losses."""
        alone = self._fitted.cells_alone
        return ResultFrame(tables.amounts(alone, "Cell", self._money, total=False), _used(alone))

    def plot_cells(self) -> "Figure":
        """Each cell's share of capital at risk, as a heat map."""
        return figures.capital.heat_map(self._grid, self._fitted.cells["car"])

    def plot_leading_cells(self) -> "Figure | None":
        """The annual loss of the four cells with most capital, each on its observed losses."""
        leading = self._leading
        return figures.capital.cell_losses(leading, self._money) if len(leading) > 1 else None

    def ranking(self, most: int | None = None) -> pd.DataFrame | None:
        """Several cells, or the first `most`, by their `share` of the expected loss."""
        ranked = self._ranked
        printed = tables.ranking(ranked, self._money, most or tables.MOST_ROWS)
        return ResultFrame(printed, ranked.iloc[:most]) if len(ranked) > 1 else None

    @property
    def has_cells(self) -> bool:
        """Whether the losses are labelled by business line or event type."""
        return self._grid.has_cells

    @property
    def has_both_sides(self) -> bool:
        """Whether they are labelled by both. If not, one side repeats the table of cells."""
        return self._grid.has_lines and self._grid.has_types

    @property
    def cells_hold(self) -> str:
        """For a caption: what a cell must have to be given capital."""
        return "losses or a scenario" if len(self._unseen) else "losses"

    @property
    def with_scenarios(self) -> str:
        """For a caption: whether a cell's own measures count scenarios."""
        if self._fitted.split:
            return ", without scenarios"
        return ", with its scenarios" if self._fitted.lda.scenarios else ""

    def describe(self) -> str:
        if len(set().union(*self._fitted.lda.cells.values())) > 1:
            return ""
        capital = self._money(self._fitted.measures.car)
        return f"All losses here are in one cell, which takes the whole capital of {capital}."

    def describe_units(self) -> str:
        work = self._fitted
        method = work.study.allocation.method
        return sentences.shares(work.unit_shares, method, work.measures) if work.unit_shares else ""

    def describe_cells(self) -> str:
        text = []
        if len(self._unseen):
            alone = formats.listing(map(cell_title, self._unseen), 4)
            text.append(f"These rows hold scenarios alone, and no recorded loss: {alone}.")
        if share_key(self._fitted.cells_alone, "risk_appetite") != "risk_appetite":
            text.append(
                "Losses are so rare that a quantile is zero in every cell; it is shared by "
                "shortfall."
            )
        if self._shown is self._cells:
            text.append(
                "In the adjusted capital each cell bears its own score and expected loss, where "
                "the study counts them, and insured cells share any relief in proportion to their "
                "capital."
            )
        return " ".join(text)

    def describe_ranking(self) -> str:
        if len(shares := self._ranked["share"]) < 2:
            return ""
        needed = formats.part_of(int(shares.cumsum().searchsorted(0.8)) + 1, len(shares), "cell")
        return (
            f"{cell_title(shares.index[0])} comes first, with {formats.share(shares.iloc[0])} of "
            f"the expected loss. It takes {needed} to reach 80%."
        )

    def brief(self) -> str:
        cells = formats.plural(len(_used(self._cells)), "cell")
        return f"Allocation of {self._money(self._fitted.measures.car)} to {cells}"

    def card(self) -> Card:
        capital = _used(self._cells)["car"].sort_values(ascending=False)
        rows = [
            {
                "Cell": cell_title(cell),
                "Capital at risk": formats.amount(car),
                "Share": formats.share(car / (capital.sum() or 1)),
            }
            for cell, car in capital.head(10).items()
        ]
        return Card(self.brief(), {"Shown": "the ten largest"} if len(capital) > 10 else {}, rows)

    @cached_property
    def _cells(self) -> pd.DataFrame:
        work, lda = self._fitted, self._fitted.lda
        for name in ("car", "risk_appetite", "expected_loss"):
            assert work.cells[name].sum() == getattr(work.measures, name)
        insured = insured_parts(lda.study.insurance, work.parts, lda.parts_named)
        cells = [cell for name in insured for cell in lda.cells[name]]
        adjusted = adjusted_cells(work.cells, work.adjustments, lda.capital_factors, cells)
        assert adjusted.sum() == work.adjustments.adjusted_car
        return work.cells.assign(adjusted_car=adjusted)

    @property
    def _shown(self) -> pd.DataFrame:
        is_adjusted = (self._cells["adjusted_car"] != self._cells["car"]).any()
        return self._cells if is_adjusted else self._fitted.cells

    @cached_property
    def _leading(self) -> dict[str, tuple[Model, RiskMeasures]]:
        lda, leading = self._fitted.lda, {}
        events, window = lda.history.events, (lda.counted_from, lda.history.end)
        for cell in self._fitted.cells["car"].sort_values(ascending=False, kind="stable").index:
            losses = events[in_cells(events, [cell])]
            counts = count_every_loss(losses["date"], *window, lda.period, lda.history.year_end)
            if counts.any():
                model = Model((empirical_unit("cell", losses["amount"], counts, lda.period),))
                measures = risk_measures(model, lda.study.capital, SHARE_TOLERANCE)
                leading[cell_title(cell)] = model, measures
            if len(leading) == LEADING:
                break
        return leading

    @cached_property
    def _unseen(self) -> pd.Index:
        """The cells that have capital from a scenario, and no losses."""
        cells, events = self._fitted.cells, self._fitted.lda.history.events
        return cells.index[cells["car"] > 0].difference(events.set_index(CELL).index)

    @cached_property
    def _grid(self) -> Grid:
        unseen = self._unseen.to_frame(index=False).assign(amount=0.0)
        return Grid.of(pd.concat([self._fitted.lda.history.events, unseen]))

    @property
    def _ranked(self) -> pd.DataFrame:
        return rank_by_expected_loss(self._fitted.cells, self._fitted.cells_alone)

    def _by(self, axis: str) -> pd.DataFrame:
        cells = _used(self._cells)[[*MEASURES, "adjusted_car"]]
        sums = cells.groupby(axis, sort=False).sum(min_count=1)
        return ResultFrame(tables.totals(self._shown, axis, self._money), sums)

    def _findings(self) -> Iterator[Finding]:
        work = self._fitted
        every = [work.unit_shares, *(work.split.within.values() if work.split else ())]
        method = work.study.allocation.method
        yield from [one for shares in every if shares for one in share_findings(shares, method)][:1]
        yield from allocation_findings(self._fitted.cells)

    def _record(self) -> dict[str, Any]:
        shares, method = self._fitted.unit_shares, self._fitted.study.allocation.method
        return {
            "cells": self._cells.reset_index().to_dict("records"),
            "published": {"unit_allocation": shares.record(method)} if shares else {},
        }


def _used(cells: pd.DataFrame) -> pd.DataFrame:
    return cells[cells.fillna(0).any(axis=1)]
