"""Allocation of the entity's risk measures to its cells."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from oprisk_lib.aggregation import Model, Unit
from oprisk_lib.capital.measures import CapitalSettings, RiskMeasures, risk_measures
from oprisk_lib.capital.scenarios import Placed
from oprisk_lib.data import LossHistory
from oprisk_lib.data.cells import Cell
from oprisk_lib.data.counts import PERIODS_PER_YEAR, count_every_loss
from oprisk_lib.data.describe import CELL, all_cells
from oprisk_lib.distributions import Array, Empirical, EmpiricalCounts, truncate
from oprisk_lib.workers import Workers

MEASURES = ["car", "risk_appetite", "expected_loss", "unexpected_loss"]
SHARE_TOLERANCE = 1e-3


def empirical_unit(name: str, amounts: ArrayLike, counts: ArrayLike, period: str) -> Unit:
    """A unit that resamples the observed `amounts`, and the `counts` for each `period`."""
    frequency = EmpiricalCounts(np.asarray(counts).tolist())
    return Unit(name, frequency, Empirical(amounts), PERIODS_PER_YEAR[period])


def cell_measures(
    history: LossHistory,
    period: str,
    settings: CapitalSettings,
    workers: Workers | None = None,
    counted_from: dt.date | None = None,
    scenarios: Sequence[Placed] = (),
) -> pd.DataFrame:
    """Each cell's stand-alone risk measures, from its observed losses. Zero if it has none.

    All the losses of `history` supply amounts, but only those from `counted_from` on are counted,
    by `period`. Each of the `scenarios` that adds to the history counts in its cell. The result has
    a row for each cell and a column for each field of `RiskMeasures`.
    """
    start = counted_from or history.start
    models: dict[Cell, Model] = {}
    for cell, losses in history.events.groupby(CELL):
        counts = count_every_loss(losses["date"], start, history.end, period, history.year_end)
        if counts.any():
            models[cell] = Model((empirical_unit("cell", losses["amount"], counts, period),))
    for placed in scenarios:
        if not placed.stands_in:
            units = models.get(placed.cell, Model(())).units
            models[placed.cell] = Model((*units, _with_finite_mean(placed.unit)))
    measure = partial(risk_measures, settings=settings, tolerance=SHARE_TOLERANCE)
    results = (workers or Workers()).map(measure, list(models.values()))
    table = pd.DataFrame(map(asdict, results), pd.MultiIndex.from_tuples(models, names=CELL))
    cells = all_cells(history.events)
    return table.reindex(cells.append(table.index.difference(cells)), fill_value=0.0)


def _with_finite_mean(unit: Unit) -> Unit:
    """Shares need finite measures, so a severity with no mean is truncated at 1 in a million."""
    severity = unit.severity
    finite = (
        severity
        if np.isfinite(severity.mean())
        else truncate(severity, upper=float(severity.isf(1e-6)))
    )
    return Unit(unit.name, unit.frequency, finite)


def allocate(total: RiskMeasures, stand_alone: pd.DataFrame) -> pd.DataFrame:
    """Allocate each measure of `total` in proportion to the cells' `stand_alone` measures.

    `car_by_shortfall` is capital in proportion to expected shortfall. Unexpected loss is capital
    less expected loss, so a cell's can be negative.
    """
    keys = {name: share_key(stand_alone, name) for name in MEASURES[:3]}
    table = pd.DataFrame(
        {name: apportion(getattr(total, name), stand_alone[key]) for name, key in keys.items()},
        index=stand_alone.index,
    )
    table["unexpected_loss"] = _unexpected(table)
    table["car_by_shortfall"] = apportion(total.car, stand_alone["expected_shortfall"])
    return table


def allocate_within_units(
    total: RiskMeasures,
    units: pd.DataFrame,
    cells: Mapping[str, Sequence[tuple[str, str]]],
    stand_alone: pd.DataFrame,
) -> pd.DataFrame:
    """Allocate `total` first to units, and then within each unit to its `cells`.

    `units` has each unit's weight for each measure. A unit's amount is shared in proportion to its
    cells' `stand_alone` measures, or equally if those are all zero.
    """
    held = pd.MultiIndex.from_tuples([c for name in units.index for c in cells[name]], names=CELL)
    index = stand_alone.index.append(held.unique().difference(stand_alone.index))
    weights = pd.DataFrame(0.0, index, stand_alone.columns)
    for name, unit in units.iterrows():
        members = stand_alone.reindex(list(cells[str(name)]), fill_value=0.0)
        for measure in weights.columns:
            shares = proportions(members, measure).loc[lambda share: share > 0]
            weights.loc[shares.index, measure] += unit[measure] * shares
    table = allocate(total, weights)
    if np.isinf(total.expected_loss):  # The units whose mean is finite keep it.
        table["expected_loss"] = weights["expected_loss"]
        table["unexpected_loss"] = _unexpected(table)
    return table


def proportions(stand_alone: pd.DataFrame, measure: str) -> pd.Series:
    """Each row's share of `measure` in `stand_alone`, or equal shares if all are zero."""
    key = stand_alone[share_key(stand_alone, measure)]
    return key / key.sum() if key.any() else key + 1 / len(key)


def _unexpected(table: pd.DataFrame) -> pd.Series:
    return (table["car"] - table["expected_loss"]).where(np.isfinite(table["expected_loss"]))


def rank_by_expected_loss(allocation: pd.DataFrame, stand_alone: pd.DataFrame) -> pd.DataFrame:
    """The cells of `allocation` that have losses, by descending `share` of expected loss.

    If the allocated expected loss is infinite, the shares are of that in `stand_alone`.
    """
    means = allocation["expected_loss"]
    if np.isinf(means).any():
        means = stand_alone["expected_loss"].reindex(means.index, fill_value=0.0)
    share = means / means.sum()
    table = allocation[["expected_loss"]].assign(share=share)
    return table[share > 0].sort_values("share", ascending=False, kind="stable")


def share_key(stand_alone: pd.DataFrame, measure: str) -> str:
    """The column of `stand_alone` to allocate `measure` by: itself, unless it is all zero."""
    return measure if stand_alone[measure].any() else "expected_shortfall"


def apportion(total: float, weights: ArrayLike) -> Array:
    """Split `total` in proportion to `weights`, into parts that add up exactly in any order."""
    weights = np.asarray(weights, float)
    if np.isinf(total) or not total:
        return np.where(weights > 0, total, 0.0)
    # Whole multiples of the total's last binary digit add without rounding.
    grain = np.spacing(total)
    parts = np.floor(total / grain * (weights / weights.sum())).astype(np.int64)
    parts[weights.argmax()] += int(total / grain) - parts.sum()
    return parts * grain
