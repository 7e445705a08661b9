"""Figures of the tail: peaks over threshold, weighed tails, and a log-log plot for each unit."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from oprisk_lib.distributions import Array, Severity
from oprisk_lib.fitting import thresholds
from oprisk_lib.fitting.pooling import WeighedTails
from oprisk_lib.fitting.units import UnitOfMeasure
from oprisk_lib.fitting.weighing import DEPTHS
from oprisk_lib.formats import Money
from oprisk_lib.report import style

COLUMNS, MOST_PANELS = 3, 15


def peaks_over_threshold(
    amounts: ArrayLike, money: Money, threshold: float | None = None
) -> Figure:
    """The mean excess, Hill's estimate and the fitted shape against the threshold."""
    figure, (excess, hill, shape) = style.new_figure(4.1, 3, sharex=True)
    hill.sharey(shape)
    means = thresholds.mean_excess(amounts)
    _draw(excess, "Mean excess", means, np.log10([means.values, means.low, means.high]), threshold)
    if len(means.values):
        style.log_axis(excess.yaxis, style.in_money("Excess", money) + ",\nlog scale", 5)

    curves = {
        (hill, "Hill's estimate"): thresholds.hill(amounts),
        (shape, "Generalised Pareto fit"): thresholds.shape_stability(amounts),
    }
    # The bands of the last few losses would otherwise set the scale.
    shapes = np.concatenate([[0, 1], *(curve.values for curve in curves.values())])
    shape.set_ylim(np.nanmin(shapes) - 0.3, np.nanmax(shapes) + 0.3)
    for (axes, title), curve in curves.items():
        _draw(axes, title, curve, np.array([curve.values, curve.low, curve.high]), threshold)
        axes.axhline(1, color=style.GREY, linewidth=0.6, linestyle=":", label="Infinite mean above")
        axes.set_ylabel("Shape of the tail")
    if len(means.values):
        style.log_axis(shape.xaxis, style.in_money("Threshold", money) + ", log scale")
        style.legend(figure, hill)
    figure.align_ylabels()
    return figure


def weighed(tails: WeighedTails, rate: float, level: float, money: Money) -> Figure:
    """A unit of `rate` losses a year, out to the loss that is as rare as the year of capital."""
    figure, axes = style.new_figure(2.7)
    size, rarest = len(tails.sample), np.log10(1 / (1 - level))
    years = DEPTHS / np.log(10) - np.log10(rate)
    shown = slice(np.searchsorted(years, max(rarest, np.log10(size / rate)) + 0.3) + 1)
    low, median, high = np.quantile(tails.even_curves, [0.05, 0.5, 0.95], axis=0) / np.log(10)
    band = {"color": style.FILL, "linewidth": 0, "label": "Nine tenths of the weight"}
    axes.fill_between(years[shown], low[shown], high[shown], **band)
    ranks = np.unique(np.geomspace(1, size, 120).astype(int))
    seen = np.log10(size / (ranks - 0.5) / rate), np.log10(tails.sample[-ranks])
    axes.plot(*seen, label="Observed", **style.RINGS)
    axes.plot(years[shown], median[shown], label="The median, which is the model", **style.LINES[0])
    axes.axvline(rarest, color=style.GREY, linewidth=0.8, linestyle=":", label="As rare as capital")
    style.log_axis(axes.xaxis, "Years between losses as large, log scale")
    style.log_axis(axes.yaxis, style.in_money("Loss", money) + ", log scale")
    style.legend(figure, axes, 4)
    return figure


def _draw(
    axes: Axes, title: str, curve: thresholds.Curve, heights: Array, threshold: float | None
) -> None:
    axes.set_title(title)
    if not len(curve.thresholds):
        axes.text(0.5, 0.5, "Too few different losses", ha="center", transform=axes.transAxes)
        axes.tick_params(left=False, labelleft=False)
        return
    places, (values, low, high) = np.log10(curve.thresholds), heights
    axes.plot(places, values, ".-", color=style.NAVY, markersize=2, label="Estimate")
    axes.fill_between(places, low, high, color=style.FILL, linewidth=0, label="95% band")
    if threshold:
        axes.axvline(np.log10(threshold), color=style.RED, linestyle="--", label="Tail threshold")


def tails(
    units: Mapping[str, UnitOfMeasure],
    laws: Mapping[str, Severity],
    money: Money,
    blended: Mapping[str, Severity] | None = None,
) -> Iterator[Figure]:
    """Log-log tail plots, a page at a time; with `blended`, from the external threshold up."""
    names = list(blended or laws)
    for page in np.array_split(names, -(-len(names) // MOST_PANELS)):
        columns = min(len(page), COLUMNS)
        rows = -(-len(page) // columns)
        height = 0.7 + 1.45 * rows + (columns < 3)
        figure, panels = style.new_figure(height, rows, columns, squeeze=False)
        for axes in panels.flat[len(page) :]:
            axes.remove()
        for axes, name in zip(panels.flat, page.tolist(), strict=False):
            axes.set_title(style.wrapped(name, 100 // columns, 3), size=6.5)
            _panel(axes, units[name], laws[name], blended[name] if blended else None)
        figure.supxlabel(style.in_money("Loss", money) + ", log scale", size=8)
        figure.supylabel("Chance that a loss is larger", size=8)
        handles, labels = panels.flat[0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside upper center", ncols=4)
        yield figure


def _panel(axes: Axes, unit: UnitOfMeasure, law: Severity, blend: Severity | None) -> None:
    own = unit.sample.completed
    start, top, floor = own[0], own[-1], 0.5 / len(own)
    curves = {"Selected distribution": law}
    if blend and unit.external:
        outside, start = unit.external.sample.completed, unit.external.threshold or start
        reach = max(float(law.sf(start)), 1e-12)
        _dots(
            axes,
            outside,
            reach,
            "External losses",
            style.RINGS | {"marker": "x", "color": style.GREEN},
        )
        top, floor = max(top, outside.max()), min(floor, reach * 0.5 / len(outside))
        curves = {"Blended distribution": blend, "Own distribution": law}
    _dots(axes, own, 1, "Own losses", style.RINGS)
    grid = np.linspace(np.log10(start), np.log10(top) + 0.2, 120)
    for (label, curve), line in zip(curves.items(), style.LINES, strict=False):
        chances = np.maximum(curve.logsf(10**grid), -99) / np.log(10)
        axes.plot(grid, chances, label=label, color=line["color"], linestyle=line["linestyle"])
    highest = np.log10(max(float(law.sf(start)), floor))
    axes.set(xlim=grid[[0, -1]], ylim=(np.log10(floor) - 0.5, highest + 0.3))
    style.log_axis(axes.xaxis, most=3)
    axes.tick_params(labelsize=6)
    places = np.arange(np.floor(highest + 0.3), np.log10(floor) - 0.5, -1)
    places = places[:: -(-len(places) // 4) or 1]
    axes.set_yticks(places, [f"1 in {style.tick(10**-place)}" for place in places])


def _dots(axes: Axes, amounts: Array, reach: float, label: str, look: dict[str, Any]) -> None:
    """The largest losses one by one, and the rest thinned; `reach` is the chance of the first."""
    ranks = np.unique(np.geomspace(1, len(amounts), 30).astype(int))
    logs, chances = np.log10(np.sort(amounts)[-ranks]), reach * (ranks - 0.5) / len(amounts)
    axes.plot(logs, np.log10(chances), label=label, **look)
