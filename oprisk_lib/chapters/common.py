"""The columns, phrases and parts of plots that several chapters use."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.formats import Money
from oprisk_lib.report import Column, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_ROWS = 80  # That a long table prints.
UNNAMED_INDEX = (None,)  # The key, in a table's `columns`, of an index that has no name.

three_digits = partial(formats.number, digits=3)
one_decimal = partial(formats.fixed, decimals=1)


# Tables.


def frame_of(rows: Mapping[str, Mapping[str, object]], index: str) -> pd.DataFrame:
    """Make a frame from `rows` by their labels, and name its `index`."""
    return pd.DataFrame(rows.values(), pd.Index(list(rows), name=index))


def in_words(name: str) -> str:
    """Write an id as a label: "not_tested" gives "Not tested"."""
    return name.replace("_", " ").capitalize()


def p_value_column(heading: str) -> Column:
    """Return a column of bootstrap p-values, which `verify` allows their sampling error."""
    return Column(heading, formats.p_value, error="p_value")


def size_column(heading: str, typical: float) -> Column:
    """Return a column of single losses, with the decimals that a `typical` one needs.

    They span too many powers of ten to be printed in thousands.
    """
    return Column(heading, formats.like(typical), kind="amount")


def year_column(years: pd.DataFrame) -> Column:
    """Return the column for the index of `years`. It marks those that are not `complete`."""

    def label(year: int) -> str:
        return str(year) if years.loc[year, "complete"] else f"{year} (part)"

    return Column("Year", label=label)


# Phrases.

# The words that findings of different modules share.
OVERRIDE_ADVICE = "Have the override and its reason approved."
SIMULATION_ADVICE = "Raise the setting simulation.years."
TAIL_DEPENDENCE_ADVICE = (
    "Set dependence.method to student_t with few degrees of freedom, or to sum."
)
TAIL_DEPENDENCE_SUMMARY = "The model makes little allowance for extreme years striking everywhere."


def between(low: float, high: float, money: Money) -> str:
    """Write a range of estimates, such as 'from EUR 8.12m to EUR 12.3m'."""
    return f"from {money(low, 3)} to {money(high, 3)}"


def between_or_upwards(low: float, high: float, money: Money) -> str:
    """As `between`, but an infinite upper end gives 'from EUR 8.12m upwards'."""
    return f"from {money(low, 3)} upwards" if math.isinf(high) else between(low, high, money)


# Plots.


def log_label(label: str, money: Money) -> str:
    """Return the label of a logarithmic axis of amounts, such as 'Loss (EUR), log scale'."""
    return f"{style.in_money(label, money)}, log scale"


def panel_grid(
    count: int, columns: int, margin: float, row_height: float, **sharing: Any
) -> tuple[Figure, list[Axes]]:
    """Return a figure with `count` panels in rows of `columns`, and the panels in reading order.

    `margin` and `row_height` are in inches, and `sharing` is passed to `Figure.subplots`.
    """
    rows = math.ceil(count / columns)
    height = margin + row_height * rows
    figure, grid = style.new_figure(height, rows, columns, squeeze=False, **sharing)
    for axes in grid.flat[count:]:
        axes.remove()
    return figure, list(grid.flat[:count])


def year_axis(axes: Axes) -> None:
    """Mark whole years on the horizontal axis, on which time is in years with fractions."""
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.xaxis.set_major_formatter(lambda year, _: f"{year:.0f}")
