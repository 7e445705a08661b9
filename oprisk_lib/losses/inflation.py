"""A price index, and the factors that restate each month's money in the reference month's."""

from dataclasses import dataclass

import numpy as np

from oprisk_lib.errors import InputError
from oprisk_lib.findings import catalogue
from oprisk_lib.formats import listing
from oprisk_lib.losses.account import Account
from oprisk_lib.losses.columns import DATE_TESTS, holds_numbers
from oprisk_lib.losses.settings import PriceIndex
from oprisk_lib.losses.side_tables import Series, SideTable, read_series
from oprisk_lib.losses.window import Window
from oprisk_lib.reading.headings import says
from oprisk_lib.reading.table import Column

_LONGEST_GAP = {1: 3, 3: 1, 12: 1}  # Missing values in a row that are bridged, by months a value.
# Ratios between consecutive values. No price level moves as the first pair; few as the second.
_IMPOSSIBLE_MOVE = (0.8, 20.0)
_SUSPECT_MOVE = {1: (0.95, 1.1), 3: (0.95, 1.2), 12: (0.95, 1.5)}


@dataclass(frozen=True)
class Indexation:
    """`factors` has one for each month of the window, from `first_month` on."""

    reference_month: str
    first_month: np.datetime64
    factors: np.ndarray

    def on(self, dates: np.ndarray) -> np.ndarray:
        return self.factors[(dates.astype("M8[M]") - self.first_month).astype(int)]


def read_indexation(
    settings: PriceIndex, window: Window, loss_months: int, account: Account
) -> Indexation:
    """Losses known only to a period of `loss_months` take that period's mean price level."""
    series = _read_series(settings, account)
    first, last = np.datetime64(window.start, "M"), np.datetime64(window.end, "M")
    reference = np.datetime64(settings.reference) if settings.reference else last
    months = np.arange(first, last + 1).astype(int)
    levels = _levels(series, np.append(months, reference.astype(int)) // series.months, account)
    _, period = np.unique(months // max(loss_months, 1), return_inverse=True)
    mean_levels = np.bincount(period, levels[:-1]) / np.bincount(period)
    return Indexation(str(reference), first, levels[-1] / mean_levels[period])


def _read_series(settings: PriceIndex, account: Account) -> Series:
    side = SideTable(settings.file, settings, settings.columns, "data.price_index", "index")
    side.casting.require("date", *DATE_TESTS)

    def could_be_level(column: Column) -> bool:
        is_other = "%" in column.name or says(column.name, "change")
        return not is_other and holds_numbers(column)

    column = side.casting.require(
        "index",
        lambda column: says(column.name, "index") and could_be_level(column),
        lambda column: not says(column.name, "period") and could_be_level(column),
    )
    return read_series(side, column, "Price index", account, any_scale=True)


def _levels(series: Series, wanted: np.ndarray, account: Account) -> np.ndarray:
    """Short gaps are bridged at a constant rate of inflation; nothing is extrapolated."""
    periods = series.periods
    missing = np.setdiff1d(wanted, periods)
    beyond = missing[(missing < periods[0]) | (missing > periods[-1])]
    if len(beyond):
        raise InputError(
            f"{series.name} runs from {series.label(periods[0])} to {series.label(periods[-1])} "
            f"and lacks {listing(map(series.label, beyond))}. Extend data.price_index.file, or "
            "keep data.start, data.end and data.price_index.reference within it."
        )
    after = np.searchsorted(periods, missing)
    too_long = periods[after] - periods[after - 1] - 1 > _LONGEST_GAP[series.months]
    if too_long.any():
        raise InputError(
            f"{series.name} lacks {listing(map(series.label, missing[too_long]))}, too long a gap "
            "to interpolate. Add the values to data.price_index.file."
        )
    if len(missing):
        account.find(
            "price-index-interpolated",
            f"The price index has no value for {listing(map(series.label, missing), 12)}; it was "
            "interpolated between its neighbours at a constant rate of inflation.",
        )
    _check_moves(series, wanted, account)
    levels = np.exp(np.interp(wanted, periods, np.log(series.levels)))
    published = np.isin(wanted, periods)
    levels[published] = series.levels[np.searchsorted(periods, wanted[published])]
    return levels


def _check_moves(series: Series, wanted: np.ndarray, account: Account) -> None:
    """A leap betrays a change of base, a slipped decimal mark, or rates in place of levels."""
    used = (series.periods[1:] > wanted.min()) & (series.periods[:-1] < wanted.max())
    moves = series.levels[1:] / series.levels[:-1]

    def leap(low: float, high: float) -> str | None:
        for at in np.flatnonzero(used & ((moves < low) | (moves > high))):
            return (
                f"The price index in {series.name} moves from {series.levels[at]:g} to "
                f"{series.levels[at + 1]:g} in {series.label(series.periods[at + 1])}."
            )
        return None

    if message := leap(*_IMPOSSIBLE_MOVE):
        raise InputError(f"{message} {catalogue()['price-index-leaps'].advice}")
    if message := leap(*_SUSPECT_MOVE[series.months]):
        account.find("price-index-leaps", message)
