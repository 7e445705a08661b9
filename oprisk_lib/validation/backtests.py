"""Forecasts from a rolling origin, and exact tests of how often they were exceeded."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtr, bdtrc

from oprisk_lib import formats
from oprisk_lib.aggregation import Model, Unit, fft, lattice
from oprisk_lib.capital.basis import model_unit, with_moments
from oprisk_lib.distributions import (
    Affine,
    Array,
    Family,
    Frequency,
    Pareto,
    Severity,
    Splice,
    Truncated,
)
from oprisk_lib.errors import InputError, RunError
from oprisk_lib.findings import Finding
from oprisk_lib.fitting.refit import joint_of, refit_frequency, refit_severity
from oprisk_lib.fitting.units import UnitOfMeasure, tail_pools
from oprisk_lib.formats import listing, plural
from oprisk_lib.losses import LossHistory
from oprisk_lib.losses.counts import FEWEST_LOSSES, FEWEST_PERIODS, PERIODS_PER_YEAR, period_edges
from oprisk_lib.representation import Card, Shown
from oprisk_lib.validation.assumptions import unit_periods
from oprisk_lib.workers import Workers

MONTHS = {"quarter": 3, "year": 12}
FIRST_YEARS = 2  # Of history before the first origin.
MOST_YEARS = 12  # Of origins, so that a long history does not cost without limit.
QUANTILES = {"q05": 0.05, "q50": 0.5, "q95": 0.95, "q99": 0.99}
COLUMNS = ["horizon", "origin", "units", "total", "left_out", "percentile", *QUANTILES]
FEWEST_POINTS, MOST_POINTS = 2**12, 2**20
MOST_BLUR = 0.1  # The grid's rounding of a total, over the forecast's interquartile range.

FEW_LOSSES = f"under {FEWEST_LOSSES} earlier losses"
FEW_COUNTS = "too short a record of counts"
BY_YEAR = "counts by the year alone"
NO_FIT = "a law that could not be refitted"

Laws = tuple[Frequency, Severity] | Unit
Job = tuple[pd.Timestamp, list[str]]  # An origin, and the horizons forecast from it.

LEVELS = (0.5, 0.9, 0.95, 0.99)
WRONG_BY = 5  # The factor on the rate of exceedance against which power is stated.
BEYOND_DOUBT = 1e-5  # Far out, as forecasts ignore the error in their own parameters.
TEST_COLUMNS = [
    *("horizon", "level", "forecasts", "expected", "exceeded"),
    *("p_many", "p_few", "fails_from", "power"),
]


@dataclass(frozen=True, eq=False)
class Subject:
    """A unit's losses with the laws selected for them, or with the scenario that stands in.

    `sharing` are the units to whose pooled losses its tail is fitted, if it shares one.
    """

    data: UnitOfMeasure
    laws: Laws
    sharing: Sequence[UnitOfMeasure] = ()


@dataclass(frozen=True, eq=False)
class Backtest(Shown):
    """`forecasts` has a row for each horizon and origin, with the `total` that followed.

    `left_out` is the amount lost by units that had no forecast there, and `omissions` counts those
    cases by reason. `gaps` counts the periods for which no unit had one, and `obstacles` says why
    a horizon has no forecast at all.
    """

    forecasts: pd.DataFrame
    obstacles: dict[str, str]
    omissions: dict[str, int]
    gaps: dict[str, int]

    def by_horizon(self) -> dict[str, pd.DataFrame]:
        return {str(name): rows for name, rows in self.forecasts.groupby("horizon", sort=True)}

    def brief(self) -> str:
        return f"Backtest of {formats.plural(len(self.forecasts), 'forecast')}"

    def card(self) -> Card:
        rows = [
            {
                "Horizon": row.horizon,
                "From": f"{row.origin:%Y-%m-%d}",
                "Median forecast": formats.amount(row.q50),
                "Lost": formats.amount(row.total),
                "Percentile": formats.share(row.percentile),
            }
            for row in self.forecasts.sort_values(["horizon", "origin"]).itertuples()
        ]
        untested = {f"Not by {horizon}": why for horizon, why in self.obstacles.items()}
        return Card(self.brief(), untested, rows)


def subjects_of(
    units: Mapping[str, UnitOfMeasure], recorded: Model, counts: Mapping[str, Frequency]
) -> list[Subject]:
    """`counts` has each fitted unit's law for one period; a scenario stands in for any other."""
    pools = [pool.units for pool in tail_pools(units[name] for name in counts)]
    sharing = {unit.name: pool for pool in pools if len(pool) > 1 for unit in pool}
    return [
        Subject(
            units[one.name],
            (counts[one.name], one.severity) if one.name in counts else one,
            sharing.get(one.name, ()),
        )
        for one in recorded.units
    ]


def origins(history: LossHistory) -> dict[str, list[pd.Timestamp]]:
    """For each horizon, the first days of spans that do not overlap, counted back from the end."""
    step = "year" if history.finest_period == "year" else "quarter"
    edges = period_edges(history.start, history.end, step)
    if edges.empty:
        return {horizon: [] for horizon in MONTHS}
    first = pd.Timestamp(history.start) + pd.DateOffset(years=FIRST_YEARS)
    edges = edges[edges >= max(first, edges[-1] - pd.DateOffset(years=MOST_YEARS))]
    years = edges[::-1][:: PERIODS_PER_YEAR[step]][1:][::-1]
    return {"quarter": list(edges[:-1]) * (step == "quarter"), "year": list(years)}


def backtest(
    subjects: Sequence[Subject], history: LossHistory, workers: Workers | None = None
) -> Backtest:
    """Refit at each origin, and place the total that followed in the forecast of it."""
    starts = origins(history)
    days = sorted({day for own in starts.values() for day in own})
    jobs = [(day, [horizon for horizon in MONTHS if day in starts[horizon]]) for day in days]
    views = [_View(subject) for subject in subjects]
    results = (workers or Workers()).map(partial(_at_origin, views), jobs)
    rows = [row for own in results for row in own]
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
    return Backtest(pd.DataFrame(made, columns=COLUMNS), obstacles, omissions, gaps)


def place(model: Model, total: float) -> dict[str, float]:
    """The `percentile`, which is the model's chance of less than `total`, and its `QUANTILES`."""
    no_loss, levels = model.chance_of_no_loss(), np.array([0.25, 0.75, *QUANTILES.values()])
    span = lattice.find_span(model, 1 - 0.01 * (1 - no_loss), fft.compound)
    points = FEWEST_POINTS
    while True:
        grid = lattice.Lattice(span / points, fft.compound(model, span / points, points))
        low, high = grid.quantiles(no_loss + (1 - no_loss) * levels[:2])
        # Splitting a loss x between grid points adds a variance of at most min(x, step / 4) step.
        blur = np.sqrt(grid.step * min(high, model.losses_per_year * grid.step / 4)) + grid.step
        if blur <= MOST_BLUR * (high - low) or points >= MOST_POINTS:
            break
        points *= 4
    quantiles = np.where(levels > no_loss, grid.quantiles(levels), 0)[2:]
    if total > span / lattice.HEADROOM or 0 < total < 20 * grid.step:
        step = 2 * total / points
        grid = lattice.Lattice(step, fft.compound(model, step, points))
    percentile = float(np.clip(grid.cdf(np.array(total)), 0, 1)) if total else 0.0
    return {"percentile": percentile} | dict(zip(QUANTILES, quantiles.tolist(), strict=True))


def _either(reasons: Iterable[str]) -> str:
    return ", or ".join(sorted(set(reasons)))


def _is_bare_tail(law: Severity, unit: UnitOfMeasure) -> bool:
    """A unit whose every loss is above the joint has a tail, and no body."""
    if isinstance(law, Pareto) and not unit.severity.shared_tail:
        return False  # It starts at the smallest loss, which is no joint.
    if isinstance(law, Truncated):
        return law.threshold > unit.threshold
    return isinstance(law, Family | Affine) and joint_of(law) > unit.threshold


class _View:
    """A subject's losses and counts, arranged so that any date can cut them."""

    def __init__(self, subject: Subject) -> None:
        self.data, self.laws, self.sharing = subject.data, subject.laws, subject.sharing
        self.dates, self.amounts = self.data.losses["date"].to_numpy(), self.data.amounts
        self.period_ends = unit_periods(self.data)[1:]

    def between(self, start: pd.Timestamp, end: pd.Timestamp) -> Array:
        return self.amounts[(self.dates >= start.to_numpy()) & (self.dates < end.to_numpy())]

    def refit(self, origin: pd.Timestamp) -> Laws | str:
        """The laws as they would have been fitted on the eve of `origin`, or why there are none."""
        if isinstance(self.laws, Unit):
            return self.laws if origin.date() >= self.data.counted_from else FEW_COUNTS
        amounts = self.amounts[self.dates < origin.to_numpy()]
        counts = self.data.counts[self.period_ends <= origin]
        fewest = max(PERIODS_PER_YEAR[self.data.period], FEWEST_PERIODS)
        if len(amounts) < FEWEST_LOSSES:
            return FEW_LOSSES
        if len(counts) < fewest or not counts.any():
            return FEW_COUNTS
        (frequency, law), tail = self.laws, None
        try:
            if self.sharing and isinstance(law, Splice):
                tail = self._refit_tail(law.components[1], origin)
            if _is_bare_tail(law, self.data):
                sizes = self._refit_tail(law, origin)
            else:
                sizes = refit_severity(law, amounts, self.data.threshold, tail)
        except InputError:
            return NO_FIT
        return refit_frequency(frequency, counts), sizes

    def _refit_tail(self, tail: Severity, origin: pd.Timestamp) -> Severity:
        pooled, joint = self.pooled, joint_of(tail)
        known = pooled["amount"][(pooled["date"] < origin) & (pooled["amount"] > joint)]
        return refit_severity(tail, known, joint)

    @cached_property
    def pooled(self) -> pd.DataFrame:
        return pd.concat(unit.losses[["date", "amount"]] for unit in self.sharing or [self.data])

    def ahead(self, laws: Laws, horizon: str, days: int) -> list[Unit]:
        """Units whose year is the horizon. Days and weeks are matched to its exact length."""
        if isinstance(laws, Unit):
            periods = laws.periods_per_year * MONTHS[horizon] / 12
            return [Unit(laws.name, laws.frequency, laws.severity, periods)]
        if horizon == "year" and self.data.frequency.year != "independent_periods":
            return [model_unit(self.data, *laws, recorded=True)]
        (frequency, severity), name, period = laws, self.data.name, self.data.period
        calendar = PERIODS_PER_YEAR[period] * MONTHS[horizon] / 12
        periods = {"day": days, "week": days / 7}.get(period, calendar)
        whole, part = divmod(periods, 1)
        if frequency.divisible or not part:
            return [Unit(name, frequency, severity, periods)]
        rest = with_moments(part * frequency.mean(), part * frequency.variance())
        return [Unit(name, frequency, severity, whole), Unit(name, rest, severity)]


def _at_origin(views: list[_View], job: Job) -> list[dict[str, Any]]:
    """A unit with no forecast is left out of the outcome too. The past alone decides that."""
    origin, horizons = job
    refitted, rows = [view.refit(origin) for view in views], []
    for horizon in horizons:
        end = origin + pd.DateOffset(months=MONTHS[horizon])
        row: dict[str, Any] = {"horizon": horizon, "origin": origin, "omissions": []}
        row |= {"units": 0, "total": 0.0, "left_out": 0.0}
        units, any_refitted = [], False
        for view, laws in zip(views, refitted, strict=True):
            lost = float(view.between(origin, end).sum())
            if horizon == "quarter" and view.data.period == "year" and isinstance(view.laws, tuple):
                laws = BY_YEAR
            if isinstance(laws, str):
                row["omissions"].append(laws)
                row["left_out"] += lost
            else:
                units += view.ahead(laws, horizon, (end - origin).days)
                any_refitted |= isinstance(laws, tuple)
                row["units"] += 1
                row["total"] += lost
        if any_refitted:
            try:
                row |= place(Model(tuple(units)), row["total"])
            except RunError:
                row["omissions"] += ["a forecast beyond what can be computed"]
        rows.append(row)
    return rows


def at_least(times: int, trials: int, chance: float) -> float:
    """The binomial chance of so many successes or more."""
    return float(bdtrc(times - 1, trials, chance)) if times <= trials else 0.0


def coverage(backtest: Backtest, capital_level: float, significance: float) -> pd.DataFrame:
    """For each horizon and level, the exceedances and the chances of as many, and of as few.

    The test `fails_from` that many. `power` is the chance of it at `WRONG_BY` times the rate.
    """
    rows = []
    for horizon, forecasts in backtest.by_horizon().items():
        size = len(forecasts)
        for level in sorted({*LEVELS, capital_level}):
            seen, rate = int((forecasts["percentile"] > level).sum()), 1 - level
            fails = next(k for k in range(1, size + 2) if at_least(k, size, rate) <= significance)
            power = at_least(fails, size, WRONG_BY * rate) if WRONG_BY * rate < 1 else np.nan
            chances = at_least(seen, size, rate), float(bdtr(seen, size, rate))
            limit = fails if fails <= size else np.nan
            rows.append((horizon, level, size, size * rate, seen, *chances, limit, power))
    return pd.DataFrame(rows, columns=TEST_COLUMNS)


def findings(backtest: Backtest, tests: pd.DataFrame, significance: float) -> list[Finding]:
    """`tests` is the result of `coverage`."""
    if backtest.forecasts.empty:
        return [
            Finding(
                "no-backtest",
                "warning",
                f"The model has not been tested out of sample, as {backtest.obstacles['year']}.",
                "Rely on the tests of fit and the sensitivity chapter until the history allows it.",
            )
        ]
    found = []
    if len(failed := tests[tests["p_many"] <= significance].sort_values("p_many", kind="stable")):
        found.append(
            Finding(
                "backtest-failed",
                "serious" if failed["p_many"].min() <= BEYOND_DOUBT else "warning",
                f"Out of sample, losses exceeded the forecasts too often: "
                f"{_evidence(failed, 'p_many')}.",
                "Look at those periods for a rising trend, a tail that is too light, or losses "
                "that come together.",
            )
        )
    # A total of zero exceeds nothing, so few exceedances are no fault where it is the median.
    positive = backtest.forecasts.groupby("horizon")["q50"].min() > 0
    medians = tests[(tests["level"] == 0.5) & tests["horizon"].map(positive)]
    if len(low := medians[medians["p_few"] <= significance]):
        found.append(
            Finding(
                "backtest-overstates",
                "warning",
                f"Out of sample, the forecasts were too high: {_evidence(low, 'p_few')}.",
                "Look for a falling trend, for recent losses not yet recorded, or for a tail "
                "that is too heavy.",
            )
        )
    return found


def published(backtest: Backtest, tests: pd.DataFrame) -> dict[str, Any]:
    """The backtest as results.json has it."""
    rows = backtest.forecasts.sort_values(["horizon", "origin"]).to_dict("records")
    return {
        "forecasts": [row | {"origin": row["origin"].date().isoformat()} for row in rows],
        "coverage": tests.to_dict("records"),
        "not_tested": backtest.obstacles,
    }


def _evidence(tests: pd.DataFrame, p_value: str) -> str:
    cases = (
        f"{row['exceeded']} of {plural(row['forecasts'], row['horizon'])} exceeded the "
        f"{formats.level(row['level'])} quantile, against {formats.number(row['expected'], 2)} "
        f"expected (p-value {formats.p_value(row[p_value])})"
        for row in tests.to_dict("records")
    )
    return listing(cases, 2)
