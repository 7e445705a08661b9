"""The waterfall from a previous run's capital to this one's."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from oprisk_lib import formats
from oprisk_lib.formats import Money
from oprisk_lib.report import style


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
