"""Figures about capital: the annual loss, its allocation, and what it is compared with."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from oprisk_lib import formats
from oprisk_lib.capital import RiskMeasures
from oprisk_lib.capital.measures import MEASURE_TITLES
from oprisk_lib.formats import Money
from oprisk_lib.report import style

MARKED = ("car", "risk_appetite", "expected_loss", "expected_shortfall")


def observed_years(
    years: pd.DataFrame, measures: RiskMeasures, empirical: RiskMeasures, money: Money
) -> Figure:
    """On a log scale where the measures would otherwise flatten the years."""
    figure, axes = style.new_figure(2.3)
    levels = {MEASURE_TITLES[name]: getattr(measures, name) for name in MARKED[:3]}
    levels["Empirical capital at risk"] = empirical.car
    totals, complete = years["total"].to_numpy(), years["complete"].to_numpy()
    drawn = np.array([*totals, *filter(np.isfinite, levels.values())])
    logarithmic = drawn.min() > 0 and drawn.max() > 5 * np.median(totals)
    place = np.log10 if logarithmic else np.asarray
    for label, among, fill in (("Year", complete, style.NAVY), ("Part year", ~complete, "white")):
        if among.any():
            points = np.flatnonzero(among), place(totals[among])
            axes.plot(*points, "o", color=style.NAVY, mfc=fill, ms=5, label=label, zorder=3)
    for (title, value), line in zip(levels.items(), style.LINES, strict=False):
        if np.isfinite(value):
            axes.axhline(place(value), label=title, **line)
    every = -(-len(years) // 16)
    axes.set_xticks(np.arange(len(years))[::every], years.index[::every])
    axes.set_xlim(-1, len(years))
    label = style.in_money("Annual loss", money)
    if logarithmic:
        style.log_axis(axes.yaxis, f"{label}, log scale")
    else:
        axes.set_ylim(-0.02 * drawn.max(), 1.05 * drawn.max())
        style.amount_axis(axes.yaxis, label)
    style.legend(figure, axes, 6)
    return figure


def waterfall(bridge: dict[str, Any], title: str, money: Money) -> Figure:
    """The steps that are not zero. The axis starts at zero, so that no move looks larger."""
    steps = [step for step in bridge["steps"] if step["change"]]
    sizes = np.array([step["change"] for step in steps])
    levels = bridge["before"] + np.cumsum([0, *sizes])
    heights, places = [bridge["before"], *sizes, bridge["after"]], np.arange(len(steps) + 2)
    bottoms = np.array([0, *levels[:-1], 0])
    looks = [
        style.DARK,
        *(style.STRIPED if size > 0 else style.LIGHT for size in sizes),
        style.DARK,
    ]
    figure, axes = style.new_figure(2.9)
    for place, height, bottom, look in zip(places, heights, bottoms, looks, strict=True):
        axes.bar(place, height, 0.6, bottom, **look)
    axes.hlines(levels, places[:-1] - 0.3, places[1:] + 0.3, color=style.GREY, linewidth=0.5)

    tops = np.maximum(bottoms, bottoms + heights)
    for place, height, top in zip(places, heights, tops, strict=True):
        text = "+" * bool(0 < place <= len(steps) and height > 0) + formats.amount(height)
        axes.annotate(text, (place, top), (0, 3), textcoords="offset points", ha="center", size=7)
    labels = ["Previous run", *(step["title"] for step in steps), "This run"]
    axes.set_xticks(places, [style.wrapped(label, 11, 3) for label in labels])
    axes.tick_params(axis="x", length=0)
    axes.set_ylim(min(levels.min(), 0), 1.1 * tops.max() or 1)
    style.amount_axis(axes.yaxis, style.in_money(title, money))
    return figure
