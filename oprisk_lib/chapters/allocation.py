"""Chapter 6: capital shared among the units, and then among the Basel cells."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.aggregation import Model, fft
from oprisk_lib.capital import RiskMeasures, rank_by_expected_loss, risk_measures
from oprisk_lib.capital.adjustments import adjusted_cells
from oprisk_lib.capital.allocation import (
    MEASURES,
    METHOD_TITLES,
    SHARE_TOLERANCE,
    UnitShares,
    observed_model,
    share_key,
)
from oprisk_lib.capital.measures import MEASURE_TITLES
from oprisk_lib.capital.policies import insured_parts
from oprisk_lib.capital.settings import AllocationMethod
from oprisk_lib.chapters.common import MOST_ROWS, log_label, panel_grid
from oprisk_lib.data.cells import in_cells
from oprisk_lib.data.describe import CELL, cell_title
from oprisk_lib.data.recorded import coming_weights
from oprisk_lib.distributions import Array
from oprisk_lib.findings import Finding, FindingType
from oprisk_lib.report import Column, Table, style
from oprisk_lib.report.grid import Grid
from oprisk_lib.report.result import Result
from oprisk_lib.representation import Card

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ALLOCATION_UNDEFINED = FindingType(
    "allocation-undefined",
    topic="capital",
    levels=["warning"],
    when="`allocation.method` has no answer, so stand-alone shares are used.",
    advice="Set allocation.method to one that the table of units shows a figure for.",
    effect="none",
    articles=["35(a), (d)"],
)
NEGATIVE_UNEXPECTED_LOSS = FindingType(
    "negative-unexpected-loss",
    topic="capital",
    levels=["warning"],
    when="A cell's capital is under its expected loss.",
    advice=(
        "Do not set such a cell's limits from this allocation alone; compare it with the "
        "allocation by expected shortfall."
    ),
    effect="none",
    articles=["35(a), (d)"],
)
APPETITE_UNDER_EXPECTED_LOSS = FindingType(
    "appetite-under-expected-loss",
    topic="capital",
    levels=["note"],
    when="A cell's appetite is under its expected loss.",
    advice=NEGATIVE_UNEXPECTED_LOSS.advice,
    effect="none",
    articles=["35(a), (d)"],
)


CELL_INDEX = ("business_line", "event_type")
_LABELS: dict[Hashable, Column] = {
    CELL_INDEX: Column("Cell", label=cell_title),
    "business_line": Column("Business line"),
    "event_type": Column("Event type"),
}

LEADING_CELLS = 4
MARKED = ("car", "risk_appetite", "expected_loss")  # In the plot of each leading cell.
HEADINGS = MEASURE_TITLES | {
    "car_by_shortfall": "Capital by shortfall",
    "adjusted_car": "Adjusted capital",
}


class Allocation(Result):
    """Each measure shared out. Every column of amounts adds up to the model's figure.

    Examples
    --------
    >>> from oprisk_lib import LDA, example_table, read_losses
    >>> fitted = LDA(read_losses(example_table(), threshold=10_000)).fit()
    >>> cells = fitted.allocation().by_cell()
    >>> float(cells["car"].sum()) == fitted.capital().car
    True
    """

    def describe(self) -> str:
        """Return a sentence if there is only one cell to allocate to, and otherwise nothing."""
        if len(set().union(*self._fitted.lda.cells.values())) > 1:
            return ""
        capital = self._money(self._fitted.measures.car)
        return f"All losses here are in one cell, which takes the whole capital of {capital}."

    # Among the units.

    def by_unit(self) -> Table | None:
        """Return each unit's share of capital under each method of allocation.

        Returns
        -------
        Table or None
            Indexed by `unit`: its capital under `stand_alone`, `matched_shortfall` and `euler`,
            and what it would need `alone`. None for a model of one unit.
        """
        shares = self._fitted.unit_shares
        if not shares:
            return None
        numbers = shares.capital.assign(alone=shares.alone["car"])
        method = shares.usable(self._fitted.study.allocation.method)
        ranked = numbers.sort_values(method, ascending=False, kind="stable")
        total = ranked.sum(skipna=False).to_dict()
        write, scale = self._money.column(total["alone"] or total[method])
        headings = {"alone": "Capital alone"} | METHOD_TITLES
        note = (
            f"Amounts in {scale}; under each method they add up to capital exactly before rounding."
        )
        if shares.error is not None:
            numbers["euler_error"] = shares.error
            headings["euler_error"] = "Euler's error"
            note += " The error is half the width of a 95% interval."
        return Table(
            numbers,
            columns={"unit": "Unit", **{name: Column(headings[name], write) for name in headings}},
            note=note,
            strong=[-1],
            totals=[total | {"unit": "Total"}],
            shown=numbers.index.get_indexer(ranked.index),
            print_only=[] if shares.error is None else ["euler_error"],
        )

    def describe_units(self) -> str:
        """Return sentences on the method that shares capital among units. Empty for one unit."""
        shares = self._fitted.unit_shares
        if not shares:
            return ""
        method = shares.usable(self._fitted.study.allocation.method)
        text = f"The allocation follows the column headed “{METHOD_TITLES[method]}”. "
        if np.isfinite(shares.matched_level):
            level = formats.level(round(shares.matched_level, 5))
            text += f"The total's expected shortfall equals capital at a level of {level}."
        elif np.isinf(self._fitted.measures.expected_loss):
            text += "No shortfall matches capital, as the mean is infinite."
        else:
            text += "No shortfall matches capital, as even the mean is above it."
        if shares.floored:
            text += (
                f" Euler's contribution is negative for {formats.listing(shares.floored, 4)}, and "
                "is raised to zero at the others' expense."
            )
        return text

    def by_scenario(self) -> Table | None:
        """Return how each unit shares its capital with the scenarios on top of it.

        Returns
        -------
        Table or None
            Indexed by `part`, which is a unit together with its scenarios, and by `unit`, which is
            that unit or one of the scenarios: capital `alone` and as `allocated`. None if no
            scenario has to share.
        """
        fitted = self._fitted
        if not (fitted.split and fitted.split.within):
            return None
        parts = fitted.split.within
        method = fitted.study.allocation.method
        numbers = fitted.split.table(fitted.unit_shares, method, fitted.measures.car)
        write, scale = self._money.column(numbers.max(axis=None))
        return Table(
            numbers,
            columns={
                "part": "Unit",
                "unit": Column(
                    "Losses", label=lambda name: "The unit's own" if name in parts else name
                ),
                "alone": Column("Capital alone", write),
                "allocated": Column("Allocated", write),
            },
            note=f"Amounts in {scale}. A scenario's share goes to its own cell.",
        )

    # Among the cells.

    def by_cell(self) -> Table:
        """Return the measures allocated to each cell that has losses or a scenario.

        Returns
        -------
        Table
            Indexed by `business_line` and `event_type`: `car`, `risk_appetite`, `expected_loss`,
            `unexpected_loss`, `car_by_shortfall`, which is capital shared by the cells' expected
            shortfall, and `adjusted_car`.
        """
        return self._amounts_table(_nonzero(self._cells), CELL_INDEX)

    def by_business_line(self) -> Table:
        """Return the columns of `by_cell`, but for `car_by_shortfall`, by `business_line`."""
        return self._added_up_by("business_line")

    def by_event_type(self) -> Table:
        """Return the columns of `by_cell`, but for `car_by_shortfall`, by `event_type`."""
        return self._added_up_by("event_type")

    def cells_alone(self) -> Table:
        """Return what each cell would need by itself, on its observed losses.

        Returns
        -------
        Table
            Indexed by `business_line` and `event_type`: `car`, `risk_appetite`, `expected_loss`
            and `expected_shortfall`.
        """
        return self._amounts_table(_nonzero(self._fitted.cells_alone), CELL_INDEX, with_total=False)

    def describe_cells(self) -> str:
        """Return sentences on cells that have no losses or have ended, and on zero quantiles."""
        sentences = []
        if len(self._scenario_only_cells):
            names = formats.listing(map(cell_title, self._scenario_only_cells), 4)
            sentences.append(f"These rows hold scenarios alone, and no recorded loss: {names}.")
        if len(self._ended_cells):
            names = formats.listing(map(cell_title, self._ended_cells), 4)
            sentences.append(f"These cells have ended, and so get no capital: {names}.")
        if share_key(self._fitted.cells_alone, "risk_appetite") != "risk_appetite":
            sentences.append(
                "Losses are so rare that a quantile is zero in every cell; it is shared by "
                "shortfall."
            )
        return " ".join(sentences)

    def plot_cells(self) -> Figure:
        """Plot each cell's share of capital at risk as a heat map."""
        return share_heat_map(self._grid, self._fitted.cells["car"])

    def plot_leading_cells(self) -> Figure | None:
        """Plot the annual loss of the four cells with most capital, each on its observed losses.

        Returns None if fewer than two cells have losses.
        """
        cells = self._leading_cells
        if len(cells) < 2:
            return None
        columns = 2 if len(cells) == 4 else len(cells)
        figure, panels = panel_grid(len(cells), columns, margin=0.7, row_height=1.3)
        for axes, (title, (model, measures)) in zip(panels, cells.items(), strict=True):
            values = measures.as_dict()
            marks = {name: np.log10(values[name]) for name in MARKED if values[name] > 0}
            edges = _log_bins(model, list(marks.values()))
            axes.stairs(np.diff(fft.cdf(model, 10**edges)), edges, fill=True, color=style.FILL)
            for name, line in zip(MARKED, style.LINES, strict=False):
                axes.axvline(marks.get(name, np.nan), label=MEASURE_TITLES[name], **line)
            axes.set_title(style.wrapped(title, 100 // columns), size=7)
            axes.set(xlim=edges[[0, -1]], ylim=0)
            style.share_axis(axes.yaxis)
            label = log_label("Annual loss", self._money)
            no_loss = model.chance_of_no_loss()
            if no_loss > 0.001:
                label += f"; no loss in {formats.share(no_loss)} of years"
            style.log_axis(axes.xaxis, style.wrapped(label, 110 // columns), 8 // columns)
        figure.supylabel("Share of years in each bin", size=8)
        style.legend(figure, panels[0])
        return figure

    def ranking(self, most: int | None = None) -> Table | None:
        """Return the cells in order of their expected loss, or only the first `most` of them.

        Returns
        -------
        Table or None
            Indexed by `business_line` and `event_type`: `expected_loss` and its `share` of the
            total. None if there is only one cell.
        """
        ranked = self._ranked
        if len(ranked) < 2:
            return None
        numbers = ranked.assign(
            cumulative=ranked["share"].cumsum(),
            rank=range(1, len(ranked) + 1),
        ).iloc[:most]
        printed = len(numbers) if most else min(len(numbers), MOST_ROWS)
        write, scale = self._money.column(ranked["expected_loss"].sum())
        note = f"Amounts in {scale}."
        if printed < len(ranked):
            note += f" Only the first {printed} are listed."
        return Table(
            numbers,
            columns={
                "rank": "Rank",
                CELL_INDEX: _LABELS[CELL_INDEX],
                "expected_loss": Column("Expected loss", write),
                "share": Column("Share of budget", formats.share),
                "cumulative": Column("Cumulative", formats.share),
            },
            note=note,
            shown=range(printed),
            print_only=["cumulative", "rank"],
        )

    def describe_ranking(self) -> str:
        """Return sentences on how concentrated the expected loss is. Empty for one cell."""
        shares = self._ranked["share"]
        if len(shares) < 2:
            return ""
        needed = formats.part_of(int(shares.cumsum().searchsorted(0.8)) + 1, len(shares), "cell")
        return (
            f"{cell_title(shares.index[0])} comes first, with {formats.share(shares.iloc[0])} of "
            f"the expected loss. It takes {needed} to reach 80%."
        )

    # What the notebook needs to choose its exhibits and captions.

    @property
    def has_cells(self) -> bool:
        """Whether the losses are labelled by business line or event type."""
        return self._grid.has_cells

    @property
    def has_both_sides(self) -> bool:
        """Whether they are labelled by both. If not, one side repeats the table of cells."""
        return self._grid.has_lines and self._grid.has_types

    @property
    def is_adjusted(self) -> bool:
        """Whether any cell's adjusted capital differs from its capital at risk."""
        return bool((self._cells["adjusted_car"] != self._cells["car"]).any())

    @property
    def cells_hold(self) -> str:
        """The end of a caption, which says what a cell must have to be given capital."""
        return "losses or a scenario" if len(self._scenario_only_cells) else "losses"

    @property
    def with_scenarios(self) -> str:
        """The end of a caption, which says whether `cells_alone` counts the scenarios."""
        if self._fitted.split:
            return ", without scenarios"
        return ", with its scenarios" if self._fitted.lda.scenarios else ""

    def brief(self) -> str:
        cells = formats.plural(len(_nonzero(self._cells)), "cell")
        return f"Allocation of {self._money(self._fitted.measures.car)} to {cells}"

    def card(self) -> Card:
        capital = _nonzero(self._cells)["car"].sort_values(ascending=False)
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
        """Every cell's measures and adjusted capital, including the cells that get none."""
        fitted = self._fitted
        lda = fitted.lda
        for name in ("car", "risk_appetite", "expected_loss"):
            assert fitted.cells[name].sum() == getattr(fitted.measures, name)
        parts = insured_parts(lda.study.insurance, fitted.parts, lda.parts_named)
        insured = [cell for part in parts for cell in lda.cells[part]]
        adjusted = adjusted_cells(fitted.cells, fitted.adjustments, lda.capital_factors, insured)
        assert adjusted.sum() == fitted.adjustments.adjusted_car
        return fitted.cells.assign(adjusted_car=adjusted)

    def _added_up_by(self, axis: str) -> Table:
        sums = _nonzero(self._cells)[[*MEASURES, "adjusted_car"]].groupby(axis, sort=False).sum()
        # The sum skips a cell whose unexpected loss is undefined, as its mean is infinite.
        sums.loc[np.isinf(sums["expected_loss"]), "unexpected_loss"] = np.nan
        # The frame follows `by_cell`. The report has Basel's order, which the empty cells keep.
        in_basel_order = self._cells.index.unique(axis).intersection(sums.index, sort=False)
        return self._amounts_table(sums.loc[in_basel_order], axis, order=sums.index)

    def _amounts_table(
        self,
        amounts: pd.DataFrame,
        label: Hashable,
        with_total: bool = True,
        order: pd.Index | None = None,
    ) -> Table:
        """Lay out measures by `label`: a level of the index, or both that make a cell.

        In a long table, the rows with the least capital are printed as one. `order` is that of the
        frame's rows, if it is not the one in which they are printed.
        """
        write, scale = self._money.column(amounts["car"].sum() or amounts["expected_loss"].sum())
        columns = {label: _LABELS[label]}
        for name in amounts:
            if name != "adjusted_car" or self.is_adjusted:
                columns[name] = Column(HEADINGS[name], write)

        def total(title: str, rows: pd.DataFrame) -> dict[Hashable, Any]:
            return {label: title, **rows.sum(skipna=False)}

        totals = []
        printed = amounts.index
        if len(amounts) > MOST_ROWS:
            is_large = amounts["car"].rank(method="first", ascending=False) < MOST_ROWS
            printed = amounts.index[is_large]
            others = amounts[~is_large]
            totals.append(total(f"The other {len(others):,} together", others))
        note = f"Amounts in {scale}."
        if with_total:
            totals.append(total("Total", amounts))
            note = f"Amounts in {scale}; they add up exactly before rounding."
        numbers = amounts if order is None else amounts.loc[order]
        return Table(
            numbers,
            columns=columns,
            note=note,
            strong=[-1] if with_total else [],
            totals=totals,
            shown=numbers.index.get_indexer(printed),
        )

    @cached_property
    def _leading_cells(self) -> dict[str, tuple[Model, RiskMeasures]]:
        """The empirical model and its measures for the cells with most capital, by title."""
        lda = self._fitted.lda
        history = lda.history
        leading = {}
        for cell in self._fitted.cells["car"].sort_values(ascending=False, kind="stable").index:
            losses = history.events[in_cells(history.events, [cell])]
            model = observed_model(history, losses, lda.cell_period, lda.counted_from)
            if model:
                measures = risk_measures(model, lda.study.capital, SHARE_TOLERANCE)
                leading[cell_title(cell)] = model, measures
            if len(leading) == LEADING_CELLS:
                break
        return leading

    @cached_property
    def _scenario_only_cells(self) -> pd.Index:
        cells = self._fitted.cells
        with_losses = self._fitted.lda.history.events.set_index(CELL).index
        return cells.index[cells["car"] > 0].difference(with_losses)

    @cached_property
    def _ended_cells(self) -> pd.Index:
        history = self._fitted.lda.history
        events = history.events
        weights = (
            events.assign(weight=coming_weights(history, events)).groupby(CELL)["weight"].sum()
        )
        return weights.index[weights == 0].difference(_nonzero(self._cells).index)

    @cached_property
    def _grid(self) -> Grid:
        without_losses = self._scenario_only_cells.to_frame(index=False).assign(amount=0.0)
        return Grid.of(pd.concat([self._fitted.lda.history.events, without_losses]))

    @property
    def _ranked(self) -> pd.DataFrame:
        return rank_by_expected_loss(self._fitted.cells, self._fitted.cells_alone)

    def _findings(self) -> Iterator[Finding]:
        fitted = self._fitted
        sharings = [fitted.unit_shares] if fitted.unit_shares else []
        if fitted.split:
            sharings += fitted.split.within.values()
        yield from share_findings(sharings, fitted.study.allocation.method)
        yield from cell_findings(fitted.cells)

    def _record(self) -> dict[str, Any]:
        shares = self._fitted.unit_shares
        method = self._fitted.study.allocation.method
        return {
            "cells": self._cells.reset_index().to_dict("records"),
            "published": {"unit_allocation": shares.record(method)} if shares else {},
        }


def _nonzero(cells: pd.DataFrame) -> pd.DataFrame:
    return cells[cells.fillna(0).any(axis=1)]


def share_heat_map(grid: Grid, capital: pd.Series) -> Figure:
    """Plot each cell's share of `capital`, which is indexed by cell. A zero is left blank."""
    import seaborn  # It takes a second to load, and no other chapter needs it.

    shares = grid.matrix(capital) / (capital.sum() or 1)
    figure, axes = style.new_figure(0.6 + 0.36 * max(len(shares), 2))
    seaborn.heatmap(
        np.sqrt(shares),
        mask=shares == 0,
        annot=shares.map(formats.share),
        fmt="",
        annot_kws={"size": 7, "color": "black"},
        cmap="Blues",
        vmin=0,
        vmax=1.7 * np.sqrt(shares.max(axis=None)) or 1,  # Light enough for black figures.
        cbar=False,
        linewidths=0.5,
        linecolor=style.FILL,
        yticklabels=[style.wrapped(row, 24) for row in shares.index],
        ax=axes,
    )
    axes.set(xlabel="", ylabel="")
    style.footnote(figure, grid.key)
    axes.tick_params(length=0, labeltop=True, labelbottom=False, rotation=0)
    return figure


def _log_bins(model: Model, marks: list[float]) -> Array:
    """Bin edges in logs to base 10, from the mildest years with a loss to beyond the `marks`."""
    high = max([*marks, *(float(np.log10(unit.severity.isf(0.01))) for unit in model.units)])
    tried = np.linspace(high - 5, high, 101)
    no_loss = model.chance_of_no_loss()
    is_reached = fft.cdf(model, 10**tried, 2**15) - no_loss > 0.001 * (1 - no_loss)
    low = min([*marks, float(tried[max(int(is_reached.argmax()) - 1, 0)])])
    margin = 0.05 * (high - low) + 0.01
    return np.linspace(low - margin, high + margin, 61)


def share_findings(sharings: list[UnitShares], method: AllocationMethod) -> list[Finding]:
    """Report it if the study's `method` has no answer for some sharing of capital among units."""
    if all(shares.usable(method) == method for shares in sharings):
        return []
    message = (
        f"The allocation asked for ({METHOD_TITLES[method]}) has no answer for this model, so "
        "capital is shared by stand-alone shares."
    )
    return [Finding.of(ALLOCATION_UNDEFINED, message)]


def cell_findings(cells: pd.DataFrame) -> list[Finding]:
    """Report cells that are allocated less capital, or appetite, than a finite expected loss."""
    finite = cells[np.isfinite(cells["expected_loss"])]
    ranked = finite.sort_values("expected_loss", ascending=False)
    checks = [
        (NEGATIVE_UNEXPECTED_LOSS, "car", "capital, leaving a negative unexpected loss"),
        (APPETITE_UNDER_EXPECTED_LOSS, "risk_appetite", "risk appetite"),
    ]
    found = []
    for kind, measure, words in checks:
        short = ranked.index[ranked[measure] < ranked["expected_loss"]]
        if len(short):
            message = (
                f"In {formats.plural(len(short), 'cell')} the expected loss exceeds the allocated "
                f"{words}: {formats.listing(map(cell_title, short), most=4)}. This can happen when "
                "rare losses dominate the mean, or as each measure is shared out by its own "
                "proportions."
            )
            found.append(Finding.of(kind, message))
    return found
