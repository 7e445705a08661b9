"""The spread of capital over bootstrap replicates, and over everything that was changed."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from oprisk_lib import formats
from oprisk_lib.formats import Money
from oprisk_lib.model.cases import CASCADE, LAW, PRIORS, driver_title
from oprisk_lib.model.interval import Interval
from oprisk_lib.report import style
from oprisk_lib.validation.sensitivity import (
    DEPENDENCE,
    NUMERICAL,
    OF_DATA,
    OVERALL,
    PARAMETERS,
    Range,
)

REACH = 3.0  # Powers of ten drawn on either side of capital.
_KINDS = {
    NUMERICAL: ("Computation", style.HOLLOW),
    PARAMETERS: ("Sampling", style.STRIPED),
    OVERALL: ("Sampling", style.STRIPED),
    **dict.fromkeys([LAW, PRIORS, CASCADE, DEPENDENCE], ("Model choice", style.CROSSED)),
} | dict.fromkeys(OF_DATA, ("Refitted to other data", style.DARK))
_CHOSEN = "A step of chosen size", style.LIGHT


def replicates(interval: Interval, car: float, money: Money) -> Figure:
    figure, axes = style.new_figure(2.3)
    known = interval.figures[~np.isnan(interval.figures)]
    axes.hist(_places(interval.centring * known, car), 30, color=style.FILL, label="Replicates")
    axes.axvline(np.log10(car), label="Capital", **style.LINES[0])
    label = f"{formats.level(interval.confidence)} interval"
    ends = _places([interval.low, interval.high], car)
    axes.vlines(ends, 0, 1, transform=axes.get_xaxis_transform(), label=label, **style.LINES[1])
    _capital_axis(axes.xaxis, money)
    style.amount_axis(axes.yaxis, "Replicates", whole=True)
    style.legend(figure, axes)
    return figure


def tornado(ranges: Sequence[Range], car: float, money: Money) -> Figure:
    """A bar that runs out of reach is cut short, and keeps its true label."""
    # With no rival distribution, a bar of no length would pass for no doubt.
    ranges = [one for one in ranges if one.driver != LAW or one.ratio > 1]
    figure, axes = style.new_figure(1.0 + 0.21 * len(ranges))
    named = set()
    for row, one in enumerate(ranges):
        kind, look = _KINDS.get(one.driver, _CHOSEN)
        low, high = _places([one.low, one.high], car)
        axes.barh(row, high - low, 0.62, low, label=None if kind in named else kind, **look)
        named.add(kind)
        for place, amount, side, gap in ((low, one.low, "right", -4), (high, one.high, "left", 4)):
            where = {"textcoords": "offset points", "ha": side, "va": "center", "size": 7}
            axes.annotate(formats.amount(amount, 3), (place, row), (gap, 0), **where)
    axes.axvline(np.log10(car), color="black", linewidth=0.6)
    axes.set_yticks(range(len(ranges)), [driver_title(one.driver) for one in ranges])
    axes.tick_params(axis="y", length=0)
    axes.invert_yaxis()
    axes.use_sticky_edges = False
    axes.margins(x=0.12)
    _capital_axis(axes.xaxis, money)
    style.legend(figure, axes, 5)
    return figure


def _capital_axis(axis: Axis, money: Money) -> None:
    """Over a narrow range, evenly spaced amounts keep the labels apart."""
    style.log_axis(axis, style.in_money("Capital", money) + ", log scale")
    low, high = 10.0 ** np.asarray(axis.get_view_interval())
    if high < 4 * low:
        amounts = np.asarray(MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(low, high))
        amounts = amounts[(amounts >= low) & (amounts <= high)]
        axis.set_ticks(np.log10(amounts), list(map(style.tick, amounts)))


def _places(amounts: Sequence[float] | np.ndarray, car: float) -> np.ndarray:
    return np.log10(np.clip(amounts, car / 10**REACH, car * 10**REACH))
