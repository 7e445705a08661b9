"""Allocation of capital to units and cells: by stand-alone shares, matched shortfall or Euler."""

import datetime as dt
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.fft import irfft, rfft
from scipy.optimize import brentq

from oprisk_lib import formats
from oprisk_lib.aggregation import Model, Unit, fft, formulas, total
from oprisk_lib.aggregation.fft import Marginal
from oprisk_lib.capital.measures import CapitalSettings, RiskMeasures, risk_measures
from oprisk_lib.capital.scenarios import Placed
from oprisk_lib.capital.settings import AllocationMethod
from oprisk_lib.data import LossHistory
from oprisk_lib.data.cells import Cell
from oprisk_lib.data.counts import FEWEST_PERIODS, PERIODS_PER_YEAR, count_every_loss
from oprisk_lib.data.describe import CELL, all_cells
from oprisk_lib.data.recorded import continuing_by_time, recorded_counts
from oprisk_lib.data.timeline import Timeline, day_numbers
from oprisk_lib.distributions import Array, Empirical, EmpiricalCounts, Poisson, truncate
from oprisk_lib.representation import Card, Shown
from oprisk_lib.workers import Workers

MEASURES = ["car", "risk_appetite", "expected_loss", "unexpected_loss"]
SHARE_TOLERANCE = 1e-3
# A segment's counts are resampled if its whole periods hold this share of its losses.
RESAMPLED_SHARE = 0.9


def empirical_unit(name: str, amounts: ArrayLike, counts: ArrayLike, period: str) -> Unit:
    """A unit that resamples the observed `amounts`, and the `counts` for each `period`."""
    frequency = EmpiricalCounts(np.asarray(counts).tolist())
    return Unit(name, frequency, Empirical(amounts), PERIODS_PER_YEAR[period])


def observed_model(
    history: LossHistory, losses: pd.DataFrame, period: str | None, counted_from: dt.date
) -> Model | None:
    """A model that resamples some `losses` of the `history`. None if it would have no loss.

    Each segment that continues is counted by `period`, from `counted_from` on, in the time that it
    was recorded. One that has ended adds nothing. With no `period`, its count is Poisson.
    """
    window = Timeline.between(counted_from, history.end)
    units: list[Unit] = []
    for recorded, members in continuing_by_time(history, losses).items():
        time = recorded & window
        counted = int(time.holds(day_numbers(members["date"])).sum())
        if not counted:
            continue
        name = f"losses {len(units) + 1}"
        amounts = members["amount"]
        unit = Unit(name, Poisson(counted / time.years), Empirical(amounts))
        if period and time == window:
            dates = members["date"]
            every = count_every_loss(dates, counted_from, history.end, period, history.year_end)
            unit = empirical_unit(name, amounts, every, period)
        elif period:
            counts = recorded_counts(history, members, time, period).dropna().astype(int)
            if len(counts) >= FEWEST_PERIODS and counts.sum() >= RESAMPLED_SHARE * counted:
                unit = empirical_unit(name, amounts, counts, period)
        units.append(unit)
    return Model(tuple(units)) if units else None


def cell_measures(
    history: LossHistory,
    period: str | None,
    settings: CapitalSettings,
    workers: Workers | None = None,
    counted_from: dt.date | None = None,
    scenarios: Sequence[Placed] = (),
) -> pd.DataFrame:
    """Each cell's stand-alone risk measures, from its observed losses. Zero if it has none.

    A cell's losses make an `observed_model`: all supply amounts, but only those from `counted_from`
    on are counted. Each of the `scenarios` that adds to the history counts in its cell. The result
    has a row for each cell and a column for each field of `RiskMeasures`.
    """
    start = counted_from or history.start
    models: dict[Cell, Model] = {}
    for cell, losses in history.events.groupby(CELL):
        model = observed_model(history, losses, period, start)
        if model:
            models[cell] = model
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


METHOD_TITLES: dict[str, str] = {
    "stand_alone": "Stand-alone shares",
    "matched_shortfall": "Matched shortfall",
    "euler": "Euler",
}

SHARED = ("car", "risk_appetite", "expected_shortfall")

LOWEST_LEVEL = 1e-4
EULER_POINTS = 2**17
EULER_WINDOW = 64  # Grid points on either side of capital, which is a thousandth of it.
FEWEST_NEIGHBOURS = 25
MOST_NEIGHBOURS = 2000


@dataclass(frozen=True)
class UnitShares(Shown):
    """The allocation of capital to the parts of a model, by each method.

    Attributes
    ----------
    alone
        Each part's stand-alone risk measures.
    capital
        A column for each method. It is NaN where the method has no answer.
    appetite
        Each part's stand-alone quantile at the level of the risk appetite.
    matched_level
        The level at which the total's expected shortfall equals its capital.
    error
        The half-widths of 95% intervals for Euler's figures, if they were simulated.
    floored
        The parts whose Euler contribution was negative, and was raised to zero.
    """

    alone: pd.DataFrame
    capital: pd.DataFrame
    appetite: pd.Series
    matched_level: float
    error: pd.Series | None
    floored: list[str]

    def usable(self, method: AllocationMethod) -> AllocationMethod:
        """`method` if it has an answer, or else "stand_alone"."""
        return method if self.capital[method].notna().all() else "stand_alone"

    def record(self, method: AllocationMethod) -> dict[str, Any]:
        """The allocation as results.json has it, where the study chose this `method`."""
        units = self.capital.assign(euler_error=np.nan if self.error is None else self.error)
        facts = {"method": self.usable(method), "matched_level": self.matched_level}
        return facts | {"units": units.reset_index().to_dict("records")}

    def weights(self, method: AllocationMethod) -> pd.DataFrame:
        """Each part's weight in the allocation of each measure, under `method`."""
        capital = self.capital[self.usable(method)]
        shortfall = self.alone["expected_shortfall"]
        return self.alone.assign(
            car=capital,
            risk_appetite=self.appetite,
            expected_shortfall=shortfall if np.isfinite(shortfall).all() else capital,
        )

    def brief(self) -> str:
        return f"Capital shared among {len(self.capital)} units"

    def card(self) -> Card:
        rows = [
            {"Unit": str(name)} | {METHOD_TITLES[m]: formats.amount(x) for m, x in row.items()}
            for name, row in self.capital.iterrows()
        ]
        return Card(self.brief(), {}, rows)


@dataclass(frozen=True)
class Split:
    """The allocation within each part that has scenarios on top of its fitted unit.

    `within` has the shares of each such part's units. `cells` has the cells of each part and of
    each scenario in one. `observed` has the cells' measures from their losses alone.
    """

    within: dict[str, UnitShares]
    cells: dict[str, list[Cell]]
    observed: pd.DataFrame

    def weights(self, shares: UnitShares | None, method: AllocationMethod) -> pd.DataFrame:
        """The parts' `shares.weights(method)`, with a split part's row replaced by its units'."""
        method = shares.usable(method) if shares else method
        inner = {name: inside.weights(method) for name, inside in self.within.items()}
        if shares is None:
            (only,) = inner.values()
            return only
        parts = shares.weights(method)
        for name, inside in inner.items():
            # Each unit keeps its expected loss, which may be infinite.
            inner[name] = inside.assign(
                **{key: parts.loc[name, key] * proportions(inside, key) for key in SHARED}
            )
        return pd.concat([inner.get(name, parts.loc[[name]]) for name in parts.index])

    def table(
        self, shares: UnitShares | None, method: AllocationMethod, car: float
    ) -> pd.DataFrame:
        """The capital of each unit of a split part: `alone`, and as `allocated` out of `car`."""
        allocated = self.weights(shares, method)["car"]
        allocated[:] = apportion(car, allocated) if allocated.any() else 0.0
        alone = pd.concat({part: inside.alone["car"] for part, inside in self.within.items()})
        table = alone.rename_axis(["part", "unit"]).to_frame("alone")
        return table.assign(allocated=allocated[alone.index.get_level_values(1)].to_numpy())


def crowded(scenarios: Sequence[Placed], cells: Mapping[str, Sequence[Cell]]) -> list[Placed]:
    """The `scenarios` on top whose cell is one of several `cells` of some part."""
    shared = {cell for members in cells.values() if len(members) > 1 for cell in members}
    return [one for one in scenarios if not one.stands_in and one.cell in shared]


def split_scenarios(
    model: Model,
    scenarios: Sequence[Placed],
    cells: Mapping[str, list[Cell]],
    observed: pd.DataFrame,
    settings: CapitalSettings,
) -> Split:
    """Allocate each part of `model` between its fitted unit and the `scenarios` on top.

    A scenario is compared with the fitted unit, and not with the cells' `observed` measures,
    because those have no tail beyond the largest loss.
    """
    within = {}
    held = dict(cells)
    homes = {one.unit.name: [one.cell] for one in scenarios if not one.leads}
    for name, part in model.parts().items():
        if len(part.units) == 1 or len(cells[name]) == 1:
            continue
        apart = Model(tuple(replace(unit, adds_to=None) for unit in part.units))
        shares = unit_shares(apart, risk_measures(part, settings), settings)
        if shares:
            within[name] = shares
        held |= {unit.name: homes[unit.name] for unit in part.units if unit.adds_to}
    return Split(within, held, observed)


def to_cells(
    measures: RiskMeasures,
    shares: UnitShares | None,
    method: AllocationMethod,
    cells: Mapping[str, Sequence[tuple[str, str]]],
    stand_alone: pd.DataFrame,
    split: Split | None = None,
) -> pd.DataFrame:
    """Allocate the `measures` to cells, through the units' `shares` under `method`.

    `cells` has the cells of each unit, and `stand_alone` their measures. `shares` is None for a
    model of one part. `split` is the result of `split_scenarios`, if there are any.
    """
    if split:
        weights = split.weights(shares, method)
        return allocate_within_units(measures, weights, split.cells, split.observed)
    if shares is None:
        return allocate(measures, stand_alone)
    return allocate_within_units(measures, shares.weights(method), cells, stand_alone)


def unit_shares(
    model: Model, measures: RiskMeasures, settings: CapitalSettings, workers: Workers | None = None
) -> UnitShares | None:
    """Allocate the `measures` of `model` to its parts by each method. None if it has one part."""
    parts = model.parts()
    car = measures.car
    level = settings.level
    if len(parts) == 1:
        return None
    names = pd.Index(parts, name="unit")
    alone = pd.DataFrame([asdict(risk_measures(part, settings)) for part in parts.values()], names)
    quantiles = alone["car"].to_numpy()
    error = None
    shortfall: Callable[[float], float]
    if model.dependence.is_copula:
        euler, spread, shortfall = _by_simulation(model, car, level, workers)
        error = pd.Series(spread, names)
    elif model.dependence.is_formula:
        euler = _formula_slopes(model, quantiles)
        shortfall = partial(_formula_shortfall, model)
    else:
        euler = _by_transform(model, car)
        shortfall = partial(_independent_shortfall, model)

    matched = matched_level(shortfall, car, level) if measures.expected_loss < car else np.nan
    weights = {
        "stand_alone": _quantiles(model, level),
        "matched_shortfall": _shortfalls(model, matched) if np.isfinite(matched) else None,
        "euler": np.maximum(euler, 0) if euler.max() > 0 or not car else None,
    }
    capital = {
        method: np.nan if shares is None else apportion(car, shares)
        for method, shares in weights.items()
    }
    return UnitShares(
        alone,
        pd.DataFrame(capital, names),
        pd.Series(_quantiles(model, settings.appetite_level), names),
        matched,
        error,
        list(names[euler < -1e-6 * np.abs(euler).sum()]),
    )


def matched_level(shortfall: Callable[[float], float], car: float, level: float) -> float:
    """The level, up to `level`, at which the function `shortfall` equals `car`.

    See Jöhnemark (2012), section 4.6.
    """
    if shortfall(level) <= car:
        return level
    if shortfall(LOWEST_LEVEL) >= car:
        return LOWEST_LEVEL
    return float(brentq(lambda trial: shortfall(trial) / car - 1, LOWEST_LEVEL, level, xtol=1e-9))


def _quantiles(model: Model, level: float) -> Array:
    """The parts' stand-alone quantiles at `level`.

    If all are zero, the parts may still need capital together. They are then measured at the level
    that leaves each an equal share of the tail probability.
    """
    for trial in (level, 1 - (1 - level) / len(model.parts())):
        found = np.array([part.var.value for part in total.stand_alone(model, trial).values()])
        if found.any():
            break
    return found


def _shortfalls(model: Model, level: float) -> Array:
    return np.array([Marginal.of(part).shortfall(level) for part in model.parts().values()])


def _formula_shortfall(model: Model, level: float) -> float:
    return formulas.formula(model)(_shortfalls(model, level))


def _independent_shortfall(model: Model, level: float) -> float:
    return Marginal.of(model).shortfall(level)


def _formula_slopes(model: Model, quantiles: Array) -> Array:
    if model.dependence.method == "sum":
        return quantiles
    matrix = formulas.correlations(model)
    return formulas.contributions(quantiles, formulas.part_means(model), matrix)


def _by_transform(model: Model, car: float) -> Array:
    """E[S_i | S = car] for independent parts: x f_i(x) convolved with the others' density."""
    parts = list(model.parts().values())
    if not car:
        return np.zeros(len(parts))
    step = 2 * car / EULER_POINTS
    places = np.arange(EULER_POINTS)
    damping = fft.tilt(EULER_POINTS)
    densities = [damping * fft.compound(part, step, EULER_POINTS) for part in parts]
    later = [np.ones(EULER_POINTS // 2 + 1, complex)]
    for tilted in densities[:0:-1]:
        later.append(later[-1] * rfft(tilted))
    near = np.abs(places - EULER_POINTS // 2) <= EULER_WINDOW
    earlier = later[0]
    weights = []
    for tilted in densities:
        weighted = irfft(rfft(places * tilted) * earlier * later.pop(), EULER_POINTS)
        weights.append(np.sum(weighted[near] / damping[near]))
        earlier = earlier * rfft(tilted)
    return np.maximum(weights, 0)


def _by_simulation(
    model: Model, car: float, level: float, workers: Workers | None
) -> tuple[Array, Array, Callable[[float], float]]:
    """The parts' mean shares in the years nearest to capital, their errors, and the shortfall."""
    from oprisk_lib.aggregation import copula

    years = model.dependence.years
    wanted = int(np.clip(years * (1 - level) / 2, FEWEST_NEIGHBOURS, MOST_NEIGHBOURS))
    simulation, kept = copula.simulate_keeping(model, partial(_spare, car, wanted, years), workers)
    losses = _nearest(np.concatenate(kept, axis=1), car, wanted)
    shares = losses / losses.sum(axis=0) if losses.size else np.zeros((len(losses), 1))
    error = 1.96 * car * shares.std(axis=1) / np.sqrt(shares.shape[1])
    return (
        shares.mean(axis=1),
        error,
        lambda trial: simulation.estimate(trial).expected_shortfall.value,
    )


def _spare(car: float, wanted: int, years: int, losses: Array) -> Array:
    """A block keeps far more than its likely part of the years `wanted`."""
    return _nearest(losses, car, 3 * wanted * losses.shape[1] // years + 20)


def _nearest(losses: Array, car: float, each_side: int) -> Array:
    totals = losses.sum(axis=0)
    order = np.argsort(totals, kind="stable")
    order = order[totals[order] > 0]
    middle = int(np.searchsorted(totals[order], car))
    return losses[:, order[max(middle - each_side, 0) : middle + each_side]]
