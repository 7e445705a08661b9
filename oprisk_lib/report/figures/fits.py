"""Figures that set fitted distributions against the data."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from oprisk_lib.capital.basis import model_unit, with_moments
from oprisk_lib.chapters.eda.cells import count_histogram
from oprisk_lib.data.counts import PERIODS_PER_YEAR
from oprisk_lib.distributions import Array, Counts, Frequency, Severity
from oprisk_lib.fitting import Selection
from oprisk_lib.fitting.distances import probability_pairs
from oprisk_lib.fitting.units import UnitOfMeasure
from oprisk_lib.formats import Money, sentence_case
from oprisk_lib.report import style


def _leading(selection: Selection[Severity]) -> dict[str, Severity]:
    """The distribution selected, and the lowest BIC of each parametric stage."""
    laws = {f"{sentence_case(selection.chosen.title)} (selected)": selection.law}
    fitted = [(c.fit, c) for c in selection.candidates if c.fit and np.isfinite(c.fit.bic)]
    stages = set()
    for fit, candidate in sorted(fitted, key=lambda pair: pair[0].bic):
        if candidate is not selection.chosen and candidate.stage not in stages:
            laws[sentence_case(candidate.title)] = fit.distribution
            stages.add(candidate.stage)
    return laws


def _spread_ranks(size: int, number: int) -> Array:
    """Positions in a sorted sample, thinned in the middle and complete at the top."""
    from_top = size - np.geomspace(1, size, number).astype(int)
    return np.unique(np.concatenate([from_top, np.geomspace(1, size, number // 4).astype(int) - 1]))


def density(amounts: ArrayLike, selection: Selection[Severity], money: Money) -> Figure:
    figure, axes = style.new_figure(2.7)
    logs = np.log10(amounts)
    bins = int(np.clip(np.sqrt(len(logs)), 10, 70))
    heights, edges = np.histogram(logs, bins, density=True)
    axes.stairs(heights, edges, fill=True, color=style.FILL, label="Observed")
    for (title, law), line in zip(_leading(selection).items(), style.LINES, strict=False):
        # Differences of the distribution function serve distributions with atoms too.
        limits = 10**edges * np.append(1 - 1e-9, np.ones(bins))
        shares = np.diff(law.cdf(limits)) / np.diff(edges)
        axes.plot((edges[1:] + edges[:-1]) / 2, shares, label=title, **line)
    style.log_axis(axes.xaxis, style.in_money("Loss", money) + ", log scale")
    axes.set(ylabel="Density per factor of ten", ylim=0)
    style.legend(figure, axes, 2)
    return figure


def tail(amounts: ArrayLike, selection: Selection[Severity], money: Money) -> Figure:
    figure, axes = style.new_figure(2.7)
    logs = np.log10(np.sort(amounts))
    size, ranks = len(logs), _spread_ranks(len(logs), 150)
    observed = np.log10((size - ranks - 0.5) / size)
    axes.plot(logs[ranks], observed, label="Observed", **style.RINGS)
    grid = np.linspace(logs[0], logs[-1] + 0.1 * np.ptp(logs), 300)
    for (title, law), line in zip(_leading(selection).items(), style.LINES, strict=False):
        axes.plot(grid, np.maximum(law.logsf(10**grid), -99) / np.log(10), label=title, **line)
    axes.set_ylim(observed[-1] - 1, 0.1)
    style.log_axis(axes.xaxis, style.in_money("Loss", money) + ", log scale")
    axes.set_yticks(
        places := np.arange(0, observed[-1] - 1, -1), [f"1 in {style.tick(10**-p)}" for p in places]
    )
    axes.set_ylabel("Chance that a loss is larger")
    style.legend(figure, axes, 2)
    return figure


def _panels(selection: Selection[Severity]) -> tuple[Figure, list[tuple[Any, Severity, str]]]:
    """A figure with titled axes for each fitted candidate, beside its severity and its colour."""
    fitted = [(c, c.fit) for c in selection.candidates if c.fit]
    columns = min(len(fitted), 5 if len(fitted) <= 15 else 6)  # So that two figures share a page.
    rows = -(-len(fitted) // columns)
    figure, grid = style.new_figure(0.5 + 1.25 * rows, rows, columns, sharey=True, squeeze=False)
    for axes in grid.flat[len(fitted) :]:
        axes.remove()
    panels = []
    for axes, (candidate, fit) in zip(grid.flat, fitted, strict=False):
        chosen = candidate is selection.chosen
        title = style.wrapped(
            sentence_case(candidate.title) + " (selected)" * chosen, 105 // max(columns, 5), 4
        )
        axes.set_title(title, size=6.5, weight="bold" if chosen else "normal")
        panels.append((axes, fit.distribution, style.RED if chosen else style.NAVY))
    return figure, panels


def _against_diagonal(axes: Any, x: Array, y: Array, limits: Any, colour: str) -> None:
    axes.plot(limits, limits, color=style.GREY, linewidth=0.6)
    axes.plot(x, y, ".", color=colour, markersize=2.5, clip_on=False)
    axes.set(xlim=limits, ylim=limits)


def quantiles(amounts: ArrayLike, selection: Selection[Severity], money: Money) -> Figure:
    """A Q-Q plot of each candidate, on common log scales."""
    figure, panels = _panels(selection)
    logs = np.log10(np.sort(amounts))
    ranks, margin = _spread_ranks(len(logs), 100), 0.15 * (np.ptp(logs) or 1)
    limits = logs[0] - margin / 3, logs[-1] + margin
    for axes, law, colour in panels:
        expected = law.isf((len(logs) - ranks - 0.5) / len(logs))
        expected = np.clip(np.log10(np.maximum(expected, 1e-300)), *limits)
        _against_diagonal(axes, expected, logs[ranks], limits, colour)
        style.log_axis(axes.xaxis, most=2)
        style.log_axis(axes.yaxis, most=3)
    figure.supxlabel(style.in_money("The distribution's quantile", money) + ", log scale", size=8)
    figure.supylabel(style.in_money("Observed loss", money) + ", log scale", size=8)
    return figure


def probabilities(amounts: ArrayLike, selection: Selection[Severity]) -> Figure:
    """A P-P plot of each candidate. It shows the body's fit, and next to nothing of the tail's."""
    figure, panels = _panels(selection)
    sample, ticks = np.sort(amounts), ([0, 0.5, 1], ["0%", "50%", "100%"])
    for axes, law, colour in panels:
        _against_diagonal(axes, *probability_pairs(sample, law, 100), (0, 1), colour)
        axes.set_xticks(*ticks)
        axes.set_yticks(*ticks)
    figure.supxlabel("The distribution's share of losses up to each amount", size=8)
    figure.supylabel("Observed share", size=8)
    return figure


def counts(observed: Counts, selection: Selection[Frequency], period: str) -> Figure:
    figure, axes = style.new_figure(2.6)
    heights, edges = count_histogram(observed, int(np.clip(2 * np.sqrt(len(observed)), 12, 40)))
    axes.stairs(heights, edges, fill=True, color=style.FILL, label="Observed")
    drawn = [c for c in selection.candidates if c.tests or c is selection.chosen]
    drawn.sort(key=lambda candidate: candidate is not selection.chosen)
    for candidate, line in zip(drawn, style.LINES, strict=False):
        if candidate.fit:
            shares = -np.diff(candidate.fit.distribution.sf(edges[1:] - 0.5), prepend=1)
            title = sentence_case(candidate.title) + " (selected)" * (candidate is selection.chosen)
            axes.plot((edges[1:] + edges[:-1]) / 2, shares, label=title, **line)
    style.amount_axis(axes.xaxis, f"Losses a {period}", whole=True)
    axes.set_ylim(0, min(axes.get_ylim()[1], 2.5 * heights.max()))
    style.share_axis(axes.yaxis, f"Share of {period}s")
    style.legend(figure, axes, 5)
    return figure


def rate(unit: UnitOfMeasure, frequency: Frequency, severity: Severity) -> Figure:
    """Each calendar year's count, at a yearly rate, with the fitted level and the coming year."""
    figure, axes = style.new_figure(2.2)
    fitted, yearly = unit.fitted_rate, PERIODS_PER_YEAR[unit.period]
    periods, level = fitted.periods, yearly * fitted.past(severity)
    days = periods.edges.append(pd.DatetimeIndex([periods.end]))
    *edges, end = days.year + (days.day_of_year - 1) / (365 + days.is_leap_year)
    bounds = np.array(edges)[np.flatnonzero(np.diff(periods.years, prepend=-1, append=-1))]
    sizes = np.bincount(periods.years)
    recorded = yearly * periods.by_year(unit.counts) / sizes
    bars = bounds[:-1] + 0.04 * np.diff(bounds), 0.92 * np.diff(bounds)
    axes.bar(bars[0], recorded, bars[1], align="edge", color=style.FILL, label="Recorded")
    if periods.recording:
        hidden = periods.by_year(level * (1 - periods.shares(severity))) / sizes
        look = style.HOLLOW | {"hatch": "////", "label": "Estimated, under a higher threshold"}
        axes.bar(bars[0], hidden, bars[1], recorded, align="edge", **look)
    axes.stairs(level, edges, baseline=None, label="Fitted level", **style.LINES[0])
    year = model_unit(unit, frequency, severity, recorded=True)
    mean, variance = year.losses_per_year, year.frequency.variance() * year.periods_per_year
    counts, law = np.arange(int(mean + 5 * np.sqrt(variance)) + 2), with_moments(mean, variance)
    low, high = np.searchsorted(-law.sf(counts), [-0.95, -0.05])
    axes.vlines(end + 0.5, low, high, color=style.NAVY, label="Coming year, 5% to 95%")
    axes.plot(end + 0.5, mean, "o", color=style.NAVY, ms=4)
    axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    axes.xaxis.set_major_formatter(lambda year, _: f"{year:.0f}")
    style.amount_axis(axes.yaxis, "Losses a year")
    axes.set_ylim(0)
    style.legend(figure, axes, 4)
    return figure
