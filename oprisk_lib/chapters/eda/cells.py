"""The losses of each Basel cell and business line: their totals, and their histograms."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from oprisk_lib import formats
from oprisk_lib.chapters.common import log_label, panel_grid
from oprisk_lib.data import LossHistory, describe
from oprisk_lib.data.recorded import recorded_counts, recorded_time
from oprisk_lib.distributions import Array, Counts
from oprisk_lib.formats import Money
from oprisk_lib.report import Column, Table, style
from oprisk_lib.report.grid import Grid

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Histogram = tuple[Array, Array]  # Heights and edges.


def cell_table(history: LossHistory, of_amounts: bool) -> Table | None:
    """Tabulate the number of losses in each cell, or their amounts. None if there are no cells."""
    grid = Grid.of(history.events)
    if not grid.has_cells:
        return None
    by_cell = describe.by_cell(history.events)["total" if of_amounts else "losses"]
    write: formats.Format = formats.count
    note = grid.key
    if of_amounts:
        write, scale = Money(history.currency).column(by_cell.sum())
        note = f"Amounts in {scale}. {note}".strip()

    numbers = grid.matrix(by_cell)
    columns = {code: Column(code, write) for code in numbers}
    if grid.has_types:
        numbers["total"] = numbers.sum(axis=1)
        columns["total"] = Column("Total", write)
    return Table(
        numbers,
        columns={"business_line": "Business line", **columns},
        note=note,
        totals=[{"business_line": "Total", **numbers.sum()}] if grid.has_lines else [],
        strong=[-1] if grid.has_lines else [],
        print_only=["total"] if grid.has_types else [],
    )


def histograms_by_cell(history: LossHistory, period: str | None = None) -> Figure | None:
    """Draw a small histogram in each cell: of the amounts, or of the counts in a `period`."""
    grid = Grid.of(history.events)
    if not grid.has_cells:
        return None
    rows = grid.row_titles
    columns = list(grid.codes.values())
    figure, axes = style.new_figure(0.55 + 0.42 * max(len(rows), 2))

    # One set of axes holds them all, as 56 subplots are slow to draw. A cell is a unit square.
    for (line, code), losses in history.events.groupby(grid.place(history.events)):
        if period:
            heights, edges = _period_histogram(history, losses, period)
            label = f"0 to {edges[-1] - 0.5:,.0f}"
        else:
            heights, edges = _amount_histogram(history, losses, 24)
            label = formats.count(len(losses))
        left = columns.index(code)
        floor = rows.index(line) + 1
        places = left + 0.04 + 0.92 * (edges - edges[0]) / np.ptp(edges)
        tops = floor - 0.68 * np.append(heights, 0) / heights.max()
        axes.fill_between(places, floor, tops, step="post", color=style.NAVY, linewidth=0)
        axes.text(
            left + 0.96, floor - 0.94, label, ha="right", va="top", size=5.5, color=style.GREY
        )

    axes.hlines(range(len(rows) + 1), 0, len(columns), style.FILL, linewidth=0.5, clip_on=False)
    axes.vlines(range(len(columns) + 1), 0, len(rows), style.FILL, linewidth=0.5, clip_on=False)
    axes.set(xlim=(0, len(columns)), ylim=(len(rows), 0), frame_on=False)
    axes.set_xticks(np.arange(len(columns)) + 0.5, columns)
    axes.set_yticks(np.arange(len(rows)) + 0.5, [style.wrapped(row, 16) for row in rows])
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    if period:
        across = f"the number of losses in a {period} runs over the range in its corner."
    else:
        least, most = map(Money(history.currency), history.events["amount"].agg(["min", "max"]))
        across = (
            f"amounts run from {least} to {most} on a log scale. Its corner gives the number of "
            "losses."
        )
    style.footnote(figure, f"Across each cell, {across} {grid.key}")
    return figure


def histograms_by_line(history: LossHistory, period: str | None = None) -> Figure | None:
    """Draw a histogram for each business line: of the amounts, or of the counts in a `period`."""
    grid = Grid.of(history.events)
    if not grid.has_lines:
        return None
    groups = dict(list(history.events.groupby(grid.place(history.events)[0])))
    lines = [line for line in grid.row_titles if line in groups]
    columns = min(len(lines), 4)
    figure, panels = panel_grid(len(lines), columns, margin=0.3, row_height=1.15)
    for axes, line in zip(panels, lines, strict=True):
        axes.set_title(style.wrapped(line, 22), size=7)
        if period:
            heights, edges = _period_histogram(history, groups[line], period)
            axes.stairs(heights, edges, fill=True, color=style.NAVY)
            axes.locator_params(nbins=3, integer=True, axis="x")
            style.share_axis(axes.yaxis)
        else:
            heights, edges = _amount_histogram(history, groups[line], 30)
            axes.stairs(heights, edges, fill=True, color=style.NAVY)
            style.log_axis(axes.xaxis, most=3)
            style.amount_axis(axes.yaxis, whole=True)
    amounts = log_label("Loss", Money(history.currency))
    figure.supxlabel(f"Losses a {period}" if period else amounts, size=8)
    figure.supylabel(f"Share of {period}s" if period else "Losses", size=8)
    return figure


def count_histogram(counts: Counts, most_bins: int) -> Histogram:
    """Return the share of the `counts` in each bin. The bins hold equally many whole numbers."""
    width = math.ceil((counts.max() + 1) / most_bins)
    edges = np.arange(0, max(counts.max(), 4) + width + 1, width) - 0.5
    return np.histogram(counts, edges)[0] / len(counts), edges


def _amount_histogram(history: LossHistory, losses: pd.DataFrame, bins: int) -> Histogram:
    """Of the logs, over the range of the whole history so that groups can be compared."""
    low, high = np.log10(history.events["amount"].agg(["min", "max"]).to_numpy())
    return np.histogram(np.log10(losses["amount"]), bins, (low - 1e-9, high + 1e-9))


def _period_histogram(history: LossHistory, losses: pd.DataFrame, period: str) -> Histogram:
    counts = recorded_counts(history, losses, recorded_time(history, losses), period).dropna()
    if counts.empty:  # They were recorded for less than one period.
        return count_histogram(np.array([len(losses)]), 20)
    return count_histogram(counts.to_numpy(int), 20)
