"""Forecasts from a rolling origin, and exact tests of how often they were exceeded."""

import datetime as dt
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtr, bdtrc

from oprisk_lib.aggregation import Model, Unit, fft
from oprisk_lib.capital.adjustments import adjust_unit
from oprisk_lib.capital.basis import model_unit, with_mean, with_moments, with_rate, with_spread
from oprisk_lib.data import LossHistory
from oprisk_lib.data.counts import FEWEST_LOSSES, FEWEST_PERIODS, PERIODS_PER_YEAR, period_edges
from oprisk_lib.data.window import period_bounds
from oprisk_lib.distributions import Frequency, Truncated
from oprisk_lib.errors import RunError
from oprisk_lib.fitting.sample import JUST_UNDER
from oprisk_lib.fitting.units import UnitOfMeasure
from oprisk_lib.model.refit import refit
from oprisk_lib.model.stages import ChosenSeverity, UnitBuilder, UnitFit
from oprisk_lib.workers import Workers

MONTHS = {"quarter": 3, "year": 12}
FIRST_YEARS = 2  # Of history before the first origin.
MOST_YEARS = 12  # Of origins, so that a long history does not cost without limit.
QUANTILES = {"q05": 0.05, "q50": 0.5, "q95": 0.95, "q99": 0.99}
COLUMNS = ["horizon", "origin", "units", "total", "left_out", "percentile", *QUANTILES]
FEWEST_POINTS = 2**12
MOST_POINTS = 2**20
MOST_BLUR = 0.1  # The grid's rounding of a total, over the forecast's interquartile range.

# Why a unit can have no forecast at an origin.
FEW_LOSSES = f"under {FEWEST_LOSSES} earlier losses"
FEW_COUNTS = "too short a record of counts"
BY_YEAR = "counts by the year alone"
NOT_RECORDED = "no time in which the modelled losses were recorded"
NO_FIT = "a distribution that could not be refitted"

Job = tuple[pd.Timestamp, list[str]]  # An origin, and the horizons forecast from it.
Span = tuple[pd.Timestamp, pd.Timestamp]  # A first day, and the day after the last.

LEVELS = (0.5, 0.9, 0.95, 0.99)
WRONG_BY = 5  # The factor on the rate of exceedance against which power is stated.


@dataclass(frozen=True, eq=False)
class Subject:
    """A unit to backtest: its losses, and either their fit or the scenario that replaces it."""

    data: UnitOfMeasure
    source: UnitFit | Unit
    further_scenarios: tuple[Unit, ...] = ()  # If several stand in for the unit.

    def between(
        self, start: pd.Timestamp, end: pd.Timestamp, past: UnitOfMeasure | None = None
    ) -> float:
        """Return the total of the losses from `start` to the eve of `end`.

        Given the `past` that a forecast was made from, only the losses that it covers count.
        """
        losses = self.data.losses
        dates = losses["date"].to_numpy()
        amounts = self.data.amounts
        kept = (dates >= start.asm8) & (dates < end.asm8)
        if past:
            kept &= amounts >= past.thresholds_between(start, end).max()
        if past and past.coverage is not None:
            kept &= losses["segment"].isin(past.forecast.totals.segment_weights.index).to_numpy()
        return float(amounts[kept].sum())

    def as_recorded(self, unit: Unit) -> Unit:
        """Return the forecast `unit` with its losses censored as those on record are."""
        sample = self.data.sample
        if sample.censored is None:
            return unit
        return replace(unit, severity=sample.as_recorded(unit.severity))

    def before(self, origin: pd.Timestamp) -> UnitOfMeasure:
        """Return the unit as it was known on the eve of `origin`.

        Experts and external losses are left out, as they have the benefit of hindsight.
        """
        return self.data.without_evidence().during(None, origin)


@dataclass(frozen=True, eq=False)
class Forecasts:
    """The forecasts of a backtest, and the reasons for those that could not be made.

    Attributes
    ----------
    table
        A row for each horizon and origin, with the `COLUMNS`. `total` is the amount lost in the
        period by the `units` that had a forecast, and `left_out` that lost by the others.
    obstacles
        For each horizon that has no forecast at all, the reason.
    omissions
        How often a unit was left out of a forecast, by reason.
    gaps
        How many periods had no forecast for any unit, by reason.
    """

    table: pd.DataFrame
    obstacles: dict[str, str]
    omissions: dict[str, int]
    gaps: dict[str, int]

    def by_horizon(self) -> dict[str, pd.DataFrame]:
        """Return the rows of each horizon that has any, the quarters first."""
        return {str(name): rows for name, rows in self.table.groupby("horizon", sort=True)}


def subjects_of(
    units: Mapping[str, UnitOfMeasure], recorded: Model, counts: Mapping[str, Frequency]
) -> list[Subject]:
    """Return a subject for each unit of `recorded`, the model of the losses that the bank records.

    `counts` has each fitted unit's frequency for one period. A scenario stands in for any other
    unit. Refits use the internal losses alone, and give a tail its share of their number.
    """

    def subject(one: Unit) -> Subject:
        unit = units[one.name]
        if one.name not in counts:
            further = (other for other in recorded.units if other.adds_to == one.name)
            return Subject(unit, one, tuple(further))
        by_count = unit.severity.model_copy(update={"tail_weight": "count"})
        unit = replace(unit, severity=by_count, external=None)
        is_shared = by_count.shared_tail and not by_count.is_averaged
        form = ChosenSeverity(one.severity, "body+tail" if is_shared else "")
        return Subject(unit, UnitFit(unit, counts[one.name], form))

    return [subject(one) for one in recorded.units if not one.adds_to]


def origins(history: LossHistory) -> dict[str, list[pd.Timestamp]]:
    """Return the first days of each horizon's periods, which are counted back from the end."""
    step = "year" if history.finest_period == "year" else "quarter"
    edges = period_edges(history.start, history.end, step, history.year_end)
    if edges.empty:
        return {horizon: [] for horizon in MONTHS}
    first = pd.Timestamp(history.start) + pd.DateOffset(years=FIRST_YEARS)
    edges = edges[edges >= max(first, edges[-1] - pd.DateOffset(years=MOST_YEARS))]
    years = edges[::-1][:: PERIODS_PER_YEAR[step]][1:][::-1]
    quarters = list(edges[:-1]) if step == "quarter" else []
    return {"quarter": quarters, "year": list(years)}


def backtest(
    subjects: Sequence[Subject],
    history: LossHistory,
    workers: Workers | None = None,
    builder: UnitBuilder | None = None,
) -> Forecasts:
    """Refit at each origin, and place the total that followed in the forecast of it.

    Every forecast is scaled by the `builder`'s overrides. Its scores and caps do not apply.
    """
    starts = origins(history)
    days = sorted({day for horizon in starts for day in starts[horizon]})
    jobs = [(day, [horizon for horizon in MONTHS if day in starts[horizon]]) for day in days]
    results = (workers or Workers()).map(
        partial(_at_origin, subjects, builder or UnitBuilder()), jobs
    )
    rows = [row for at_origin in results for row in at_origin]
    made = [row for row in rows if "percentile" in row]
    obstacles = {}
    for horizon in MONTHS:
        reasons = {why for row in rows if row["horizon"] == horizon for why in row["omissions"]}
        if any(row["horizon"] == horizon for row in made):
            continue
        if horizon == "quarter" and history.finest_period == "year":
            obstacles[horizon] = "the losses are dated only to the year"
        elif not starts[horizon]:
            obstacles[horizon] = (
                f"the history is too short for {FIRST_YEARS} years to fit and a {horizon} to test"
            )
        elif reasons:
            obstacles[horizon] = f"every origin had {_either(reasons)}"
        else:
            obstacles[horizon] = "scenarios stand in for every unit, so nothing can be refitted"
    omissions = Counter(why for row in made for why in row["omissions"])
    missed = (row for row in rows if "percentile" not in row and row["horizon"] not in obstacles)
    gaps = Counter(_either(row["omissions"]) for row in missed)
    return Forecasts(pd.DataFrame(made, columns=COLUMNS), obstacles, omissions, gaps)


def place(model: Model, total: float) -> dict[str, float]:
    """Return the model's `QUANTILES`, and as `percentile` its chance of less than `total`."""
    no_loss = model.chance_of_no_loss()
    levels = np.array([0.25, 0.75, *QUANTILES.values()])
    span = fft.find_span(model, 1 - 0.01 * (1 - no_loss))
    points = FEWEST_POINTS
    while True:
        grid = fft.Lattice(span / points, fft.compound(model, span / points, points))
        low, high = grid.quantiles(no_loss + (1 - no_loss) * levels[:2])
        # Splitting a loss x between grid points adds a variance of at most min(x, step / 4) step.
        blur = np.sqrt(grid.step * min(high, model.losses_per_year * grid.step / 4)) + grid.step
        if blur <= MOST_BLUR * (high - low) or points >= MOST_POINTS:
            break
        points *= 4
    quantiles = np.where(levels > no_loss, grid.quantiles(levels), 0)[2:]
    if total > span / fft.HEADROOM or 0 < total < 20 * grid.step:
        step = 2 * total / points
        grid = fft.Lattice(step, fft.compound(model, step, points))
    percentile = float(np.clip(grid.cdf(np.array(total)), 0, 1)) if total else 0.0
    return {"percentile": percentile} | dict(zip(QUANTILES, quantiles.tolist(), strict=True))


def _either(reasons: Iterable[str]) -> str:
    return ", or ".join(sorted(set(reasons)))


def _refitted(subjects: Sequence[Subject], origin: pd.Timestamp) -> list[UnitFit | Unit | str]:
    """For each subject, what would have been fitted on the eve of `origin`, or why nothing."""
    fits = {one.data.name: one.source for one in subjects if isinstance(one.source, UnitFit)}
    past = {one.data.name: one.before(origin) for one in subjects if one.data.name in fits}
    result = refit(fits, past)
    pooled_losses = sum(len(unit.losses) for unit in past.values() if unit.pool)

    def outcome(subject: Subject) -> UnitFit | Unit | str:
        if isinstance(subject.source, Unit):
            return subject.source if origin.date() >= subject.data.counted_from else FEW_COUNTS
        unit = past[subject.data.name]
        if (pooled_losses if unit.borrows else len(unit.losses)) < FEWEST_LOSSES:
            return FEW_LOSSES
        fewest = max(PERIODS_PER_YEAR[unit.period], FEWEST_PERIODS)
        if len(unit.counts) < fewest or not unit.counts.any():
            return FEW_COUNTS
        return NO_FIT if unit.name in result.faults else result.fits[unit.name][0]

    return list(map(outcome, subjects))


def _forecast_units(source: UnitFit | Unit, horizon: str, span: Span) -> list[Unit]:
    """Return units whose annual loss is the total that could be recorded over `span`.

    Daily and weekly counts are scaled to the span's exact length.
    """
    if isinstance(source, Unit):
        return [replace(source, periods_per_year=source.periods_per_year * MONTHS[horizon] / 12)]
    unit = source.unit
    frequency = source.frequency
    severity = source.severity.distribution
    calendar = PERIODS_PER_YEAR[unit.period] * MONTHS[horizon] / 12
    days = (span[1] - span[0]).days
    periods = {"day": days, "week": days / 7}.get(unit.period, calendar)
    factor, spread = 1.0, 0.0
    if unit.rate:
        factor, spread = unit.rate.between(*span)
        factor *= unit.rate.totals.share_covered(*span)
        mean = factor * unit.rate.coming(severity) / PERIODS_PER_YEAR[unit.period]
        if not mean:
            return []
        frequency = with_mean(frequency, mean)
        if horizon == "quarter" and not unit.frequency.uses_periods:
            frequency = unit.rate.period_counts(mean)  # Quarters differ more than years do.
    whole, part = divmod(periods, 1)
    if horizon == "year" and unit.frequency.year != "independent_periods":
        year = model_unit(unit, frequency, severity, recorded=True)
        units = [adjust_unit(year, factor, "frequency")]
    elif frequency.divisible or not part:
        units = [Unit(unit.name, frequency, severity, periods)]
    else:
        rest = with_moments(part * frequency.mean(), part * frequency.variance())
        units = [Unit(unit.name, frequency, severity, whole), Unit(unit.name, rest, severity)]
    least = float(unit.thresholds_between(*span).max())
    if least > unit.threshold:
        larger = Truncated(severity, least * JUST_UNDER)
        share = float(np.exp(larger.log_mass))
        units = [
            replace(one, frequency=with_rate(one.frequency, share), severity=larger)
            for one in units
            if share
        ]
    return [with_spread(one, spread) for one in units]


def _forecast_row(
    subjects: Sequence[Subject],
    sources: Sequence[UnitFit | Unit | str],
    builder: UnitBuilder,
    horizon: str,
    origin: pd.Timestamp,
) -> dict[str, Any]:
    """Return one row of `Forecasts.table`, which lacks a `percentile` if there is no forecast.

    A unit with no forecast is left out of the outcome too. Where thresholds or coverage differ,
    forecast and outcome are of the losses that both the past and the period could have recorded.
    """
    span = origin, origin + pd.DateOffset(months=MONTHS[horizon])
    row: dict[str, Any] = {
        "horizon": horizon,
        "origin": origin,
        "omissions": [],
        "units": 0,
        "total": 0.0,
        "left_out": 0.0,
    }
    units: list[Unit] = []
    any_fitted = False
    for subject, source in zip(subjects, sources, strict=True):
        is_fitted = isinstance(subject.source, UnitFit)
        if horizon == "quarter" and subject.data.period == "year" and is_fitted:
            source = BY_YEAR
        if isinstance(source, str):
            row["omissions"].append(source)
            row["left_out"] += subject.between(*span)
            continue
        for one in (source, *subject.further_scenarios):
            units += map(
                subject.as_recorded, map(builder.scaled, _forecast_units(one, horizon, span))
            )
        any_fitted |= is_fitted
        row["units"] += 1
        row["total"] += subject.between(*span, source.unit if isinstance(source, UnitFit) else None)
    if any_fitted and not units:
        row["omissions"].append(NOT_RECORDED)
    elif any_fitted:
        try:
            row |= place(Model(tuple(units)), row["total"])
        except RunError:
            row["omissions"].append("a forecast beyond what can be computed")
    return row


def _at_origin(subjects: Sequence[Subject], builder: UnitBuilder, job: Job) -> list[dict[str, Any]]:
    origin, horizons = job
    refitted = _refitted(subjects, origin)
    return [_forecast_row(subjects, refitted, builder, horizon, origin) for horizon in horizons]


def percentile_in_sample(subjects: Sequence[Subject], builder: UnitBuilder, year: int) -> float:
    """Return the percentile of a financial year's total, at that year's rate and thresholds.

    Nothing is refitted. It is NaN if the distribution cannot be computed.
    """
    sources = [subject.source for subject in subjects]
    start, _ = period_bounds(dt.date(year, 1, 1), 12, subjects[0].data.year_end)
    row = _forecast_row(subjects, sources, builder, "year", pd.Timestamp(start))
    return row.get("percentile", np.nan)


def at_least(times: int, trials: int, chance: float) -> float:
    """Return the binomial probability of at least `times` successes in `trials`."""
    return float(bdtrc(times - 1, trials, chance)) if times <= trials else 0.0


def coverage(forecasts: Forecasts, capital_level: float, significance: float) -> pd.DataFrame:
    """Test how often the forecasts' quantiles were exceeded, in a row for each horizon and level.

    `p_many` and `p_few` are the binomial chances of at least, and of at most, the number
    `exceeded`. The test fails from `fails_from` exceedances, and `power` is the chance of so many
    if they come `WRONG_BY` times too often.
    """
    rows = []
    for horizon, table in forecasts.by_horizon().items():
        size = len(table)
        for level in sorted({*LEVELS, capital_level}):
            exceeded = int((table["percentile"] > level).sum())
            rate = 1 - level
            fails = next(k for k in range(1, size + 2) if at_least(k, size, rate) <= significance)
            power = at_least(fails, size, WRONG_BY * rate) if WRONG_BY * rate < 1 else np.nan
            rows.append(
                {
                    "horizon": horizon,
                    "level": level,
                    "forecasts": size,
                    "expected": size * rate,
                    "exceeded": exceeded,
                    "p_many": at_least(exceeded, size, rate),
                    "p_few": float(bdtr(exceeded, size, rate)),
                    "fails_from": fails if fails <= size else np.nan,
                    "power": power,
                }
            )
    return pd.DataFrame(rows)


def published(forecasts: Forecasts, tests: pd.DataFrame) -> dict[str, Any]:
    """Return `backtest` of results.json. `tests` is the result of `coverage`."""
    rows = forecasts.table.sort_values(["horizon", "origin"]).to_dict("records")
    return {
        "forecasts": [row | {"origin": row["origin"].date().isoformat()} for row in rows],
        "coverage": tests.to_dict("records"),
        "not_tested": forecasts.obstacles,
    }
