"""How closely the fitted severities follow the losses, to the eye: in the body and in the tail."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from oprisk_lib.chapters.common import log_label, panel_grid
from oprisk_lib.distributions import Array, Severity
from oprisk_lib.fitting import Selection
from oprisk_lib.fitting.distances import probability_pairs
from oprisk_lib.fitting.sample import Sample
from oprisk_lib.fitting.units import UnitOfMeasure
from oprisk_lib.formats import Money, sentence_case
from oprisk_lib.report import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

UNITS_ACROSS = 3
UNITS_ON_A_PAGE = 15


# The candidates of one unit.


def density_plot(sample: Sample, selection: Selection[Severity], money: Money) -> Figure:
    """Draw the leading candidates over a histogram of the logs of the `sample`."""
    figure, axes = style.new_figure(2.7)
    amounts, _ = _points(sample)
    logs = np.log10(amounts)
    bins = int(np.clip(np.sqrt(len(logs)), 10, 70))
    heights, edges = np.histogram(logs, bins, density=True)
    heights *= len(amounts) / len(sample.completed)
    axes.stairs(heights, edges, fill=True, color=style.FILL, label=_observed_label(sample))
    # Differences of the distribution function serve distributions with atoms too.
    limits = 10**edges * np.append(1 - 1e-9, np.ones(bins))
    for (title, severity), line in zip(_leading(selection).items(), style.LINES, strict=False):
        densities = np.diff(severity.cdf(limits)) / np.diff(edges)
        axes.plot((edges[1:] + edges[:-1]) / 2, densities, label=title, **line)
    style.log_axis(axes.xaxis, log_label("Loss", money))
    axes.set(ylabel="Density per factor of ten", ylim=0)
    style.legend(figure, axes, 2)
    return figure


def tail_plot(sample: Sample, selection: Selection[Severity], money: Money) -> Figure:
    """Draw the survival functions of the `sample` and the leading candidates, on log scales."""
    figure, axes = style.new_figure(2.7)
    logs, log_survival = np.log10(_points(sample))
    ranks = _spread_ranks(len(logs), 150)
    observed = log_survival[ranks]
    axes.plot(logs[ranks], observed, label=_observed_label(sample), **style.RINGS)
    grid = np.linspace(logs[0], logs[-1] + 0.1 * np.ptp(logs), 300)
    for (title, severity), line in zip(_leading(selection).items(), style.LINES, strict=False):
        axes.plot(grid, _log_survival(severity, grid), label=title, **line)
    axes.set_ylim(observed[-1] - 1, 0.1)
    style.log_axis(axes.xaxis, log_label("Loss", money))
    _label_chances(axes, np.arange(0, observed[-1] - 1, -1))
    axes.set_ylabel("Chance that a loss is larger")
    style.legend(figure, axes, 2)
    return figure


def pp_plots(sample: Sample, selection: Selection[Severity]) -> Figure:
    """Draw a P-P plot of each candidate. It shows the body's fit, and little of the tail's."""
    figure, panels = _candidate_panels(selection)
    amounts, _ = _points(sample)
    for axes, severity, colour in panels:
        expected, observed = probability_pairs(amounts, severity, 100)
        observed *= len(amounts) / len(sample.completed)
        _against_diagonal(axes, expected, observed, (0, 1), colour)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_ticks([0, 0.5, 1], ["0%", "50%", "100%"])
    figure.supxlabel("The distribution's share of losses up to each amount", size=8)
    figure.supylabel("Observed share", size=8)
    return figure


def qq_plots(sample: Sample, selection: Selection[Severity], money: Money) -> Figure:
    """Draw a Q-Q plot of each candidate, on common log scales."""
    figure, panels = _candidate_panels(selection)
    amounts, survival = _points(sample)
    logs = np.log10(amounts)
    ranks = _spread_ranks(len(logs), 100)
    margin = 0.15 * (np.ptp(logs) or 1)
    limits = logs[0] - margin / 3, logs[-1] + margin
    for axes, severity, colour in panels:
        quantiles = severity.isf(survival[ranks])
        expected = np.clip(np.log10(np.maximum(quantiles, 1e-300)), *limits)
        _against_diagonal(axes, expected, logs[ranks], limits, colour)
        style.log_axis(axes.xaxis, most=2)
        style.log_axis(axes.yaxis, most=3)
    figure.supxlabel(log_label("The distribution's quantile", money), size=8)
    figure.supylabel(log_label("Observed loss", money), size=8)
    return figure


def _points(sample: Sample) -> tuple[Array, Array]:
    """The completed amounts, ascending, and the share beyond each. Lower bounds are left out."""
    size = len(sample.completed)
    known = max(size - sample.unresolved, 1)
    return sample.completed[:known], (size - np.arange(known) - 0.5) / size


def _observed_label(sample: Sample) -> str:
    return "Observed" if sample.censored is None else "Observed, up to where they are censored"


def _leading(selection: Selection[Severity]) -> dict[str, Severity]:
    """By title: the distribution selected, and the other with the lowest BIC in each stage."""
    leading = {f"{sentence_case(selection.chosen.title)} (selected)": selection.distribution}
    ranked = [
        (one.fit, one) for one in selection.candidates if one.fit and np.isfinite(one.fit.bic)
    ]
    stages = set()
    for fit, candidate in sorted(ranked, key=lambda pair: pair[0].bic):
        if candidate is not selection.chosen and candidate.stage not in stages:
            leading[sentence_case(candidate.title)] = fit.distribution
            stages.add(candidate.stage)
    return leading


def _spread_ranks(size: int, number: int) -> np.ndarray:
    """Positions in a sorted sample, thinned in the middle and complete at the top."""
    from_top = size - np.geomspace(1, size, number).astype(int)
    from_bottom = np.geomspace(1, size, number // 4).astype(int) - 1
    return np.union1d(from_top, from_bottom)


def _candidate_panels(
    selection: Selection[Severity],
) -> tuple[Figure, list[tuple[Axes, Severity, str]]]:
    """A figure, and for each fitted candidate its titled axes, its severity and its colour."""
    fitted = [(candidate, candidate.fit) for candidate in selection.candidates if candidate.fit]
    columns = min(len(fitted), 5 if len(fitted) <= 15 else 6)  # So that two figures share a page.
    figure, grid = panel_grid(len(fitted), columns, margin=0.5, row_height=1.25, sharey=True)
    panels = []
    for axes, (candidate, fit) in zip(grid, fitted, strict=True):
        is_chosen = candidate is selection.chosen
        title = sentence_case(candidate.title) + (" (selected)" if is_chosen else "")
        axes.set_title(
            style.wrapped(title, 105 // max(columns, 5), 4),
            size=6.5,
            weight="bold" if is_chosen else "normal",
        )
        panels.append((axes, fit.distribution, style.RED if is_chosen else style.NAVY))
    return figure, panels


def _against_diagonal(axes: Axes, x: Array, y: Array, limits: Any, colour: str) -> None:
    axes.plot(limits, limits, color=style.GREY, linewidth=0.6)
    axes.plot(x, y, ".", color=colour, markersize=2.5, clip_on=False)
    axes.set(xlim=limits, ylim=limits)


# The tails of many units.


def unit_tail_plots(
    units: Mapping[str, UnitOfMeasure],
    severities: Mapping[str, Severity],
    money: Money,
    with_external: Mapping[str, Severity] | None = None,
) -> list[Figure]:
    """Draw a log-log tail plot of each unit's severity, and return the pages.

    `with_external` has the severities that external losses have entered. If it is given, only those
    units are drawn, from the external threshold up.
    """
    names = list(with_external or severities)
    figures = []
    for page in np.array_split(names, math.ceil(len(names) / UNITS_ON_A_PAGE)):
        columns = min(len(page), UNITS_ACROSS)
        margin = 1.7 if columns < UNITS_ACROSS else 0.7
        figure, panels = panel_grid(len(page), columns, margin, row_height=1.45)
        for axes, name in zip(panels, page.tolist(), strict=True):
            axes.set_title(style.wrapped(name, 100 // columns, 3), size=6.5)
            blend = with_external[name] if with_external else None
            _draw_unit_tail(axes, units[name], severities[name], blend)
        figure.supxlabel(log_label("Loss", money), size=8)
        figure.supylabel("Chance that a loss is larger", size=8)
        handles, labels = panels[0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside upper center", ncols=4)
        figures.append(figure)
    return figures


def _draw_unit_tail(
    axes: Axes, unit: UnitOfMeasure, severity: Severity, blend: Severity | None
) -> None:
    amounts = unit.sample.completed
    start = amounts[0]
    largest = amounts[-1]
    least_chance = 0.5 / len(amounts)
    curves = {"Selected distribution": severity}
    if blend and unit.external:
        external = unit.external.sample.completed
        start = unit.external.threshold or start
        reach = max(float(severity.sf(start)), 1e-12)
        crosses = style.RINGS | {"marker": "x", "color": style.GREEN}
        _draw_losses(axes, unit.external.sample, reach, label="External losses", **crosses)
        largest = max(largest, external.max())
        least_chance = min(least_chance, reach * 0.5 / len(external))
        curves = {"Blended distribution": blend, "Own distribution": severity}
    _draw_losses(axes, unit.sample, 1, label="Own losses", **style.RINGS)

    grid = np.linspace(np.log10(start), np.log10(largest) + 0.2, 120)
    for (label, curve), line in zip(curves.items(), style.LINES, strict=False):
        chances = _log_survival(curve, grid)
        axes.plot(grid, chances, label=label, color=line["color"], linestyle=line["linestyle"])

    bottom = np.log10(least_chance) - 0.5
    top = np.log10(max(float(severity.sf(start)), least_chance)) + 0.3
    axes.set(xlim=grid[[0, -1]], ylim=(bottom, top))
    style.log_axis(axes.xaxis, most=3)
    axes.tick_params(labelsize=6)
    decades = np.arange(np.floor(top), bottom, -1)
    _label_chances(axes, decades[:: math.ceil(len(decades) / 4) or 1])


def _draw_losses(axes: Axes, sample: Sample, reach: float, **look: Any) -> None:
    """The largest one by one, and the rest thinned. `reach` is the chance of the smallest."""
    amounts, survival = _points(sample)
    ranks = np.unique(np.geomspace(1, len(amounts), 30).astype(int))
    axes.plot(np.log10(amounts[-ranks]), np.log10(reach * survival[-ranks]), **look)


def _log_survival(severity: Severity, logs: Array) -> Array:
    """Both in logs to base 10. The floor keeps a distribution that ends from breaking its line."""
    return np.maximum(severity.logsf(10**logs), -99) / np.log(10)


def _label_chances(axes: Axes, logs: Array) -> None:
    axes.set_yticks(logs, [f"1 in {style.tick(10**-log)}" for log in logs])
