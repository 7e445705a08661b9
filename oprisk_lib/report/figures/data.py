"""Figures about the losses."""

import numpy as np
import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from oprisk_lib import formats
from oprisk_lib.data import LossHistory
from oprisk_lib.data.counts import count_losses
from oprisk_lib.distributions import Array, Counts
from oprisk_lib.formats import Money
from oprisk_lib.report import style
from oprisk_lib.report.grid import Grid

Histogram = tuple[Array, Array]  # Heights and edges.
MOST_DOTS = 1000


def over_time(history: LossHistory, period: str) -> Figure:
    """The count in each period, above the largest losses at their dates."""
    figure, (top, bottom) = style.new_figure(3.0, 2, sharex=True)
    events = history.events
    counts = count_losses(events["date"], history.start, history.end, period, history.year_end)
    top.plot(counts.index, counts, color=style.NAVY, linewidth=0.7, marker="." * (len(counts) < 60))
    top.set_ylim(0)
    style.amount_axis(top.yaxis, f"Losses a {period}", whole=True)
    largest = events.nlargest(1000, "amount")
    bottom.plot(largest["date"], np.log10(largest["amount"]), ".", color=style.NAVY, markersize=2.5)
    bottom.set_title(f"The {len(largest):,} largest losses" if len(largest) < len(events) else "")
    style.log_axis(
        bottom.yaxis, style.in_money("Loss", Money(history.currency)) + ", log scale", most=5
    )
    bottom.xaxis.set_major_locator(locator := AutoDateLocator())
    bottom.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    return figure


def thresholds(history: LossHistory) -> Figure:
    """The smaller losses at their dates, as booked, above the thresholds that the study states."""
    figure, axes = style.new_figure(2.4)
    events, steps = history.events, history.thresholds
    shown = events[:: len(events) // 2500 + 1]
    axes.plot(
        shown["date"],
        np.log10(shown["nominal"]),
        ".",
        color=style.NAVY,
        markersize=1.5,
        label="Losses",
    )
    if steps is None:
        first = {"group": "", "start": pd.Timestamp(history.start)}
        steps = pd.DataFrame([first | {"nominal": history.nominal_threshold}])
    for number, (_, own) in enumerate(steps[steps["nominal"] > 0].groupby("group")):
        days, amounts = (
            [*own["start"], pd.Timestamp(history.end)],
            np.log10(own["nominal"].to_numpy()),
        )
        label = None if number else "Stated threshold"
        axes.step(days, [*amounts, amounts[-1]], where="post", label=label, **style.LINES[0])
    top = max(
        np.log10(events["nominal"].quantile(0.9)), np.log10(steps["nominal"].max() or 1e-300) + 0.3
    )
    axes.set_ylim(axes.dataLim.y0 - 0.1, top + 0.1)
    style.log_axis(axes.yaxis, style.in_money("Loss", Money(history.currency)) + ", log scale", 5)
    axes.xaxis.set_major_locator(locator := AutoDateLocator())
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    style.legend(figure, axes, 2)
    return figure


def against_external(
    own: pd.DataFrame, external: pd.DataFrame, quantiles: pd.DataFrame | None, money: Money
) -> Figure:
    """The losses at their dates, beside a Q-Q plot if there are `quantiles`."""
    ratios = [1] if quantiles is None else [3, 2]
    figure, panels = style.new_figure(2.6, 1, len(ratios), width_ratios=ratios, squeeze=False)
    dated, paired = panels[0, 0], panels[0, -1]
    series = (
        ("External losses", external, style.RINGS | {"alpha": 0.5}),
        ("Own losses", own, {"marker": ".", "ls": "", "color": style.RED, "ms": 3}),
    )
    cut = pd.concat([own["amount"], external["amount"]]).nlargest(MOST_DOTS).min()
    for label, losses, look in series:
        shown = losses[losses["amount"] >= cut].nlargest(MOST_DOTS, "amount")
        dated.plot(shown["date"], np.log10(shown["amount"]), label=label, **look)
    is_cut = len(own) + len(external) > MOST_DOTS
    dated.set_title(f"Over time, from {money(cut, 3)} up" if is_cut else "Over time")
    dated.xaxis.set_major_locator(locator := AutoDateLocator())
    dated.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    style.log_axis(dated.yaxis, style.in_money("Loss", money) + ", log scale", 5)
    style.legend(figure, dated)
    if quantiles is not None:
        logs = np.log10(quantiles)
        ends = [logs.min(axis=None), logs.max(axis=None)]
        paired.plot(ends, ends, **style.LINES[1])
        paired.plot(logs["own"], logs["external"], **style.RINGS)
        paired.set_title("Q-Q plot")
        style.log_axis(paired.xaxis, style.in_money("Own", money) + ", log scale", 3)
        style.log_axis(paired.yaxis, style.in_money("External", money) + ", log scale", 5)
    return figure


def count_histogram(counts: Counts, most_bins: int) -> Histogram:
    """Shares of periods, in bins that each hold equally many whole numbers."""
    width = -(-(int(counts.max()) + 1) // most_bins)
    edges = np.arange(0, max(counts.max(), 4) + width + 1, width) - 0.5
    return np.histogram(counts, edges)[0] / len(counts), edges


def _amount_histogram(history: LossHistory, losses: pd.DataFrame, bins: int) -> Histogram:
    span = np.log10(history.events["amount"].agg(["min", "max"]).to_numpy())
    return np.histogram(np.log10(losses["amount"]), bins, (span[0] - 1e-9, span[1] + 1e-9))


def _period_histogram(history: LossHistory, losses: pd.DataFrame, period: str) -> Histogram:
    counts = count_losses(losses["date"], history.start, history.end, period, history.year_end)
    return count_histogram(counts.to_numpy(), 20)


def by_cell(history: LossHistory, grid: Grid, period: str | None = None) -> Figure:
    """A small histogram in each cell: of amounts, or of counts if a `period` is given."""
    rows, columns = grid.row_titles, list(grid.codes.values())
    figure, axes = style.new_figure(0.55 + 0.42 * max(len(rows), 2))
    for (line, code), losses in history.events.groupby(grid.place(history.events)):
        if period:
            heights, edges = _period_histogram(history, losses, period)
            label = f"0 to {edges[-1] - 0.5:,.0f}"
        else:
            heights, edges = _amount_histogram(history, losses, 24)
            label = formats.count(len(losses))
        left, floor = columns.index(code), rows.index(line) + 1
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
    least, most = map(Money(history.currency), history.events["amount"].agg(["min", "max"]))
    across = (
        f"amounts run from {least} to {most} on a log scale. Its corner gives the number of losses."
    )
    if period:
        across = f"the number of losses in a {period} runs over the range in its corner."
    style.footnote(figure, f"Across each cell, {across} {grid.key}")
    return figure


def by_line(history: LossHistory, grid: Grid, period: str | None = None) -> Figure:
    """A histogram for each business line: of amounts, or of counts if a `period` is given."""
    groups = dict(list(history.events.groupby(grid.place(history.events)[0])))
    lines = [line for line in grid.row_titles if line in groups]
    columns = min(len(lines), 4)
    rows = -(-len(lines) // columns)
    figure, panels = style.new_figure(0.3 + 1.15 * rows, rows, columns, squeeze=False)
    for axes in panels.flat[len(lines) :]:
        axes.remove()
    for axes, line in zip(panels.flat, lines, strict=False):
        axes.set_title(style.wrapped(line, 22), size=7)
        if period:
            axes.stairs(
                *_period_histogram(history, groups[line], period), fill=True, color=style.NAVY
            )
            axes.locator_params(nbins=3, integer=True, axis="x")
            style.share_axis(axes.yaxis)
        else:
            axes.stairs(*_amount_histogram(history, groups[line], 30), fill=True, color=style.NAVY)
            style.log_axis(axes.xaxis, most=3)
            style.amount_axis(axes.yaxis, whole=True)
    across = style.in_money("Loss", Money(history.currency)) + ", log scale"
    figure.supxlabel(f"Losses a {period}" if period else across, size=8)
    figure.supylabel(f"Share of {period}s" if period else "Losses", size=8)
    return figure
