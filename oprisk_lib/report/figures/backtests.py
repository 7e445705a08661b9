"""The backtest's forecasts, and the totals that followed."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from oprisk_lib.formats import Money
from oprisk_lib.model.backtests import MONTHS, Backtest
from oprisk_lib.report import style


def forecasts(backtest: Backtest, money: Money) -> Figure:
    """A panel for each horizon. Each forecast spans the period that it is of."""
    horizons = backtest.by_horizon()
    figure, panels = style.new_figure(0.5 + 1.4 * len(horizons), len(horizons), sharex=True)
    for axes, (horizon, rows) in zip(np.atleast_1d(panels), horizons.items(), strict=True):
        _panel(axes, rows, MONTHS[horizon] / 12, money)
        axes.set_title(f"The next {horizon}")
    axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    axes.xaxis.set_major_formatter(lambda year, _: f"{year:.0f}")
    style.legend(figure, axes, 5)
    return figure


def _panel(axes: Axes, rows: pd.DataFrame, years: float, money: Money) -> None:
    starts = (rows["origin"].dt.year + (rows["origin"].dt.month - 1) / 12).to_numpy()
    amounts = rows[["q05", "q50", "q95", "q99", "total"]].to_numpy().T
    logarithmic = amounts.min() > 0 and amounts.max() > 20 * amounts.min()
    low, median, high, top, total = np.log10(amounts) if logarithmic else amounts
    left, middles, right = (starts + share * years for share in (0.04, 0.5, 0.96))
    axes.use_sticky_edges = False
    axes.bar(middles, high - low, right - left, low, color=style.FILL, label="Forecast, 5% to 95%")
    axes.hlines(median, left, right, color=style.GREY, linewidth=0.8, label="Median")
    axes.hlines(top, left, right, color=style.RED, linestyle=":", label="99% quantile")
    above = (rows["percentile"] > 0.95).to_numpy()
    axes.plot(middles[~above], total[~above], "o", color=style.NAVY, ms=3, label="Outcome")
    axes.plot(middles[above], total[above], "^", color=style.RED, ms=5, label="Outcome above 95%")
    label = style.in_money("Total loss", money)
    if logarithmic:
        style.log_axis(axes.yaxis, f"{label}, log scale", most=6)
    else:
        axes.set_ylim(bottom=max(axes.get_ylim()[0], -0.03 * amounts.max()))
        style.amount_axis(axes.yaxis, label)
