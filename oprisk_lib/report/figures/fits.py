"""Figures that set fitted distributions against the data."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from oprisk_lib.capital.basis import model_unit, with_moments
from oprisk_lib.chapters.eda.cells import count_histogram
from oprisk_lib.data.counts import PERIODS_PER_YEAR
from oprisk_lib.distributions import Counts, Frequency, Severity
from oprisk_lib.fitting import Selection
from oprisk_lib.fitting.units import UnitOfMeasure
from oprisk_lib.formats import sentence_case
from oprisk_lib.report import style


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
