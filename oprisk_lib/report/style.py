"""One look for every figure. Series differ in dash or hatch as well as colour, to read in grey."""

from __future__ import annotations

import re
import textwrap
from functools import cache
from itertools import count
from typing import TYPE_CHECKING, Any

import numpy as np

from oprisk_lib import formats
from oprisk_lib.formats import Money
from oprisk_lib.report.display import bundle

if TYPE_CHECKING:  # matplotlib is slow to load, so it is imported only to draw.
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

WIDTH = 6.7  # Inches: the PDF's text width.
NAVY = "#1f4e79"
FILL = "#b9cde3"
GREY = "#5a6472"
# From Okabe and Ito's palette, for readers who are colour-blind.
RED = "#d55e00"
GREEN = "#009e73"
PINK = "#cc79a7"

# Keyword arguments for lines, and then for bars and areas.
LINES: list[dict[str, Any]] = [
    {"color": RED, "linestyle": "-", "linewidth": 1.6},
    {"color": NAVY, "linestyle": "--"},
    {"color": GREEN, "linestyle": "-."},
    {"color": "black", "linestyle": ":", "linewidth": 1.3},
    {"color": PINK, "linestyle": (0, (6, 1, 1, 1, 1, 1))},
]
DARK: dict[str, Any] = {"facecolor": NAVY, "edgecolor": NAVY}
LIGHT: dict[str, Any] = {"facecolor": FILL, "edgecolor": NAVY}
STRIPED: dict[str, Any] = {"facecolor": "#f5c9a6", "edgecolor": RED, "hatch": "/////"}
CROSSED: dict[str, Any] = {"facecolor": "white", "edgecolor": GREEN, "hatch": "xxxxx"}
HOLLOW: dict[str, Any] = {"facecolor": "white", "edgecolor": GREY}
# Observed losses are rings, through which a fitted line stays visible.
RINGS: dict[str, Any] = {"marker": "o", "ls": "", "color": GREY, "mfc": "none", "mew": 0.6, "ms": 3}

STYLE: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.linewidth": 0.6,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "lines.linewidth": 1.1,
    "patch.linewidth": 0.6,
    "hatch.linewidth": 0.5,
    "legend.frameon": False,
    "legend.fontsize": 7,
    "text.parse_math": False,  # A dollar sign in a label is a dollar sign.
    "svg.hashsalt": "oprisk",
}


@cache
def _figure_class() -> type[Figure]:
    from matplotlib.figure import Figure

    class Plot(Figure):
        """A figure that shows itself in a cell, although pyplot does not know of it."""

        def _repr_html_(self) -> str:
            return bundle(self)[0]["text/html"]

    return Plot


def new_figure(
    height: float, rows: int = 1, columns: int = 1, **sharing: Any
) -> tuple[Figure, Any]:
    """Return a figure as wide as the page and `height` inches tall, and its grid of axes.

    `sharing` is passed to `Figure.subplots`. The house style stays set for any later plot.
    """
    import matplotlib

    matplotlib.rcParams.update(STYLE)
    figure = _figure_class()((WIDTH, height), layout="constrained")
    return figure, figure.subplots(rows, columns, **sharing)


def legend(figure: Figure, axes: Axes, columns: int = 4) -> None:
    """Put the legend of `axes` under the figure, where it can cover nothing."""
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=columns)


def footnote(figure: Figure, text: str) -> None:
    """Put `text` under the figure, wrapped so that even a line of capitals fits the page."""
    figure.supxlabel(wrapped(text, 100, 9), size=6.5, color=GREY)


def tick(value: float, _: object = None) -> str:
    """Write a round amount without trailing zeros, as '2m'. It can serve as a tick formatter."""
    trimmed = re.sub(r"\.0+(?!\d)|(\.\d*[1-9])0+(?!\d)", r"\1", formats.amount(value))
    return trimmed.removeprefix("1×")


def _round_ticks(axis: Axis, whole: bool = False) -> None:
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=whole))


def amount_axis(axis: Axis, label: str = "", whole: bool = False) -> None:
    """Give an axis of amounts round ticks and a `label`. With `whole`, ticks are whole numbers."""
    _round_ticks(axis, whole)
    axis.set_major_formatter(tick)
    axis.set_label_text(label)


def share_axis(axis: Axis, label: str = "") -> None:
    """Give an axis of fractions round ticks in percent, and a `label`."""
    _round_ticks(axis)
    axis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    axis.set_label_text(label)


def date_axis(axis: Axis) -> None:
    """Give an axis of dates short labels."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    locator = AutoDateLocator()
    axis.set_major_locator(locator)
    axis.set_major_formatter(ConciseDateFormatter(locator))


def log_ticks(low: float, high: float, most: int) -> tuple[Any, list[str]]:
    """Return the positions and labels of round amounts, about `most` at the most.

    `low`, `high` and the positions are logarithms to base 10.
    """
    decades = np.arange(np.floor(low), np.ceil(high) + 1)
    for steps in ([1], [1, 2, 5], np.arange(1, 10), np.arange(1, 10, 0.1)):
        places = (decades[:, None] + np.log10(steps)).ravel()
        places = places[(places >= low) & (places <= high)]
        if len(places) >= 3:
            break
    room = (high - low) / (most + 0.5)
    strides = (places[::stride] for stride in count(1))
    places = next(kept for kept in strides if (np.diff(kept) >= room).all())
    return places, [tick(10**place) for place in places]


def log_axis(axis: Axis, label: str = "", most: int = 8) -> None:
    """Label an axis on which logs to base 10 were drawn. Call it once the limits are set."""
    axis.set_ticks(*log_ticks(*axis.get_view_interval(), most))
    axis.set_label_text(label)


def in_money(label: str, money: Money) -> str:
    """Add the currency, if it is known, to the `label` of an axis."""
    return f"{label} ({money.currency})" if money.currency else label


def wrapped(label: str, width: int, lines: int = 2) -> str:
    """Wrap a label to at most `lines` lines of `width` characters.

    One that is too long loses its middle, as similar labels often differ at the end.
    """
    whole = textwrap.wrap(label, width)
    if len(whole) <= lines:
        return "\n".join(whole)
    rest = " ".join(whole[lines - 1 :])
    start = textwrap.wrap(rest, 2 * width // 5)[0] if lines == 1 else ""
    end = rest[len(start) + 1 - width :]
    return "\n".join([*whole[: lines - 1], f"{start}…{end.partition(' ')[2] or end}"])
