"""The summary's picture: capital beside the years observed, and where the risk lies."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from oprisk_lib import formats
from oprisk_lib.formats import Money
from oprisk_lib.report import style

MOST_YEARS = 6  # That are labelled.
FLATTENED = 30  # Times the worst year. Beyond that, only a log scale shows the years.


def overview(
    years: pd.DataFrame,
    car: float,
    interval: tuple[float, float, float] | None,
    shares: pd.Series,
    money: Money,
    is_low: bool = False,
) -> Figure:
    """`interval` is its two ends and its confidence. `shares` of capital go by their labels.

    One that `is_low` leaves more of the page to the findings.
    """
    height, most = (2.0, 5) if is_low else (2.7, 7)
    if len(shares) > 1:
        figure, (axes, beside) = style.new_figure(height, 1, 2)
        _shares(beside, shares, most)
    else:
        figure, axes = style.new_figure(height)
    _capital(axes, years, car, interval, money)
    style.legend(figure, axes)
    return figure


def _capital(
    axes: Axes,
    years: pd.DataFrame,
    car: float,
    interval: tuple[float, float, float] | None,
    money: Money,
) -> None:
    totals, complete = years["total"].to_numpy(), years["complete"].to_numpy()
    low, high, confidence = interval or (car, car, 0)
    drawn = np.array([one for one in (*totals, low, car, high) if 0 < one < np.inf])
    logarithmic = drawn.max() > FLATTENED * totals.max()

    def place(amounts: object) -> np.ndarray:
        values = np.asarray(amounts, dtype=float)
        return np.log10(np.maximum(values, drawn.min() / 3)) if logarithmic else values

    bottom = float(place(0))
    reach = float(place(drawn.max())) - bottom
    top = bottom + reach * (1.1 if np.isfinite(high) else 1.4)
    for label, among, look in (("Year", complete, "DARK"), ("Part year", ~complete, "HOLLOW")):
        if among.any():
            bars = np.flatnonzero(among), place(totals[among]) - bottom, 0.7, bottom
            axes.bar(*bars, label=f"{label}'s losses", **getattr(style, look))
    span = max(len(years), 5)
    at = len(years) - 0.5 + 0.17 * span
    axes.hlines(place(car), -0.7, at, color=style.RED, linestyle="--", linewidth=0.8)
    axes.plot(at, place(car), "D", color=style.RED, ms=5, label="Capital at risk", zorder=3)
    labels = [(float(place(car)), formats.amount(car), "bold")]
    if low < high:
        start, end = np.minimum(place([low, high]), top)
        label = f"{formats.level(confidence)} interval"
        axes.bar(at, end - start, 0.05 * span, start, label=label, **style.LIGHT)
        # An end that lies near capital is written a line away from it.
        line, middle = 0.1 * (top - bottom), labels[0][0]
        upper = formats.amount(high, 3) if np.isfinite(high) else "no limit"
        labels += [(min(start, middle - line), formats.amount(low, 3), "normal")]
        labels += [(max(end, middle + line), upper, "normal")]
    lift = max(bottom + 0.04 * reach - min(height for height, *_ in labels), 0)
    for height, text, weight in labels:
        axes.text(at + 0.045 * span, height + lift, text, va="center", size=7, weight=weight)
    every = -(-len(years) // MOST_YEARS)
    ticks = [*np.arange(len(years))[::every], at]
    axes.set_xticks(ticks, [*map(str, years.index[::every]), "Coming\nyear"])
    axes.set(xlim=(-0.7, at + 0.3 * span), ylim=(bottom, top))
    axes.set_title("Capital against the years observed")
    label = style.in_money("Annual loss", money)
    if logarithmic:
        style.log_axis(axes.yaxis, f"{label},\nlog scale", 5)
    else:
        style.amount_axis(axes.yaxis, label)


def _shares(axes: Axes, shares: pd.Series, most: int) -> None:
    ranked = shares.sort_values(ascending=False, kind="stable")
    shown = ranked if len(ranked) <= most else ranked.iloc[: most - 1]
    labels, values = list(shown.index), list(shown)
    if others := len(ranked) - len(shown):
        labels, values = [*labels, f"The other {others}"], [*values, ranked.iloc[-others:].sum()]
    bars = axes.barh(range(len(values)), values, 0.36, **style.LIGHT)
    axes.bar_label(bars, list(map(formats.share, values)), padding=3, size=7)
    for place, label in enumerate(labels):
        capitals = sum(sign.isalpha() and not sign.islower() for sign in label) / len(label)
        text = style.wrapped(label, round(68 - 28 * capitals), 1)
        axes.text(0, place - 0.24, text, size=6, va="bottom", in_layout=False)
    axes.set(xlim=(0, 1.2 * max(values)), ylim=(max(len(values), 4) - 0.7, -0.7))
    axes.set_title("Where the risk lies: share of capital")
    axes.set_axis_off()
