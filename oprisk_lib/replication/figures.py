"""The replication report's figures."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from oprisk_lib.distributions import Array
from oprisk_lib.replication.comparison import STANDARD_ERRORS, FigureComparison
from oprisk_lib.report.style import (
    FILL,
    GREY,
    NAVY,
    RED,
    legend,
    log_ticks,
    new_figure,
    tick,
)

FURTHEST = 5  # Standard errors. Larger differences are piled at the ends of the histogram.


def surface(
    cells: Sequence[FigureComparison],
    rates: Sequence[float],
    values: Sequence[float],
    parameter: str,
) -> Figure:
    """Capital over rate and one severity parameter, on log axes. `cells` go rate by rate."""
    across, along = np.meshgrid(np.log10(values), np.log10(rates))
    ours = np.log10([cell.ours.computed.number for cell in cells]).reshape(across.shape)
    # A misprint is drawn where its cause puts it.
    printed = ours + np.log10(
        [cell.closest.printed.number / cell.closest.computed.number for cell in cells]
    ).reshape(across.shape)
    figure, axes = new_figure(3.7, subplot_kw={"projection": "3d", "computed_zorder": False})
    axes.plot_surface(across, along, ours, color=FILL, edgecolor=NAVY, linewidth=0.6, shade=False)
    axes.scatter(
        across,
        along,
        printed,
        color=RED,
        edgecolor="black",
        lw=0.4,
        s=14,
        depthshade=False,
    )
    axes.set_xticks(np.log10(values), _spaced(values))
    axes.set_yticks(np.log10(rates), _spaced(rates))
    axes.set_zticks(*log_ticks(ours.min(), ours.max(), 6))
    axes.set(xlabel=parameter, ylabel="Losses a year")
    axes.set_zlabel("Capital at 99.9%", labelpad=14)
    axes.tick_params(axis="z", pad=7)
    axes.view_init(elev=20, azim=-60 if ours[0, 0] > ours[0, -1] else -120)
    axes.set_box_aspect((4, 4, 3), zoom=0.95)
    keys = [
        Patch(facecolor=FILL, edgecolor=NAVY),
        Line2D([], [], color=RED, marker="o", mec="black", mew=0.4, ms=4, lw=0),
    ]
    figure.legend(keys, ["Ours, by the FFT", "Printed"], loc="outside lower center", ncols=2)
    return figure


def _spaced(values: Sequence[float]) -> list[str]:
    """Labels for a log axis, less each that would touch the next."""
    logs = np.log10(values)
    has_room = np.diff(logs, append=np.inf) > 0.16 * np.ptp(logs)
    return [tick(value) if room else "" for value, room in zip(values, has_room, strict=True)]


def scatter_of_differences(scores: Array) -> Figure:
    """Differences in standard errors, beside the normal curve that chance alone would give."""
    figure, axes = new_figure(2.2)
    edges = np.arange(-FURTHEST, FURTHEST + 0.25, 0.5)
    piled = np.clip(scores, -FURTHEST, FURTHEST)
    axes.hist(piled, edges, color=FILL, edgecolor=NAVY, linewidth=0.5, label="Printed figures")
    line = np.linspace(-FURTHEST, FURTHEST, 200)
    normal = len(scores) * np.diff(edges)[0] * np.exp(-(line**2) / 2) / np.sqrt(2 * np.pi)
    axes.plot(line, normal, color=RED, label="Chance alone")
    limits = (-STANDARD_ERRORS, STANDARD_ERRORS)
    height = axes.get_ylim()[1]
    axes.vlines(limits, 0, height, color=GREY, linestyle=":", label="Limits of the rule")
    axes.set_xlabel(
        f"Printed less ours, in standard errors; the end bars hold all beyond {FURTHEST}"
    )
    axes.set_ylabel("Figures")
    legend(figure, axes)
    return figure
